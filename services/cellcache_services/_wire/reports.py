"""The reports that agents write to Redis: their stations' states, as differences, and counts of requests."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeVar

from pydantic import Field

from cellcache._seeds import stable_hash
from cellcache_services._wire.features import Level
from cellcache_services._wire.items import Items, ItemSet
from cellcache_services._wire.messages import Count, Frozen


class NegotiationStatus(Frozen):
    """A station's state in the negotiation."""

    station: str
    epoch: Count
    incarnation: Count
    version: Count
    clock: Count
    moves: Count  # in this epoch
    reason: str  # for the last change of what it wants
    #: If the station has no gain left, the `view_token`s of the live neighbours it judged by, XOR-ed, in hex.
    settled_on: str | None = Field(pattern=r"^[0-9a-f]{1,16}$")


def view_token(station: str, incarnation: int, version: int) -> int:
    return stable_hash(station, incarnation, version)


#: The cause of a failure: the origin, the disk, sizes that were planned too low, or the item itself.
Cause = Literal["origin", "disk", "room", "item"]
#: The number of purges for which a station remembers how many copies it dropped.
REMEMBERED_PURGES = 100
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Failure(NamedTuple):
    """The reason why a station could not fetch an item."""

    reason: str
    lasting: bool  # no retry will bring the item
    cause: Cause = "origin"


def put(table: dict[_Key, _Value], key: _Key, value: _Value | None) -> bool:
    """Set a key, or remove it if `value` is None. Return whether that changed the table."""
    before = table.get(key)
    if value is None:
        table.pop(key, None)
    else:
        table[key] = value
    return before != value


class Condition(Frozen):
    """The condition of a station's disk and agent. It is small, so it is always reported whole."""

    held_bytes: Count | None = None  # a released agent does not say
    troubles: dict[Cause, str] = Field(default_factory=dict)
    hosts: tuple[str, ...] = ()  # the hosts to which the agent's flags give an origin of their own
    hosts_digest: str = ""  # of the network's hosts, as the agent has them


class AgentSetup(Frozen):
    """The flags and the disk of an agent, as far as they can conflict with the network's settings."""

    #: The URLs of `--origin` and `--route`, by host and prefix as in `two.example/live/`.
    routes: dict[str, str] = Field(default_factory=dict)
    #: These two are given only if a flag set them.
    default_ttl: float | None = None
    stale_if_down: float | None = None
    has_doors: bool = False
    slice_bytes: Count | None = None  # 0 if it does not slice
    disk_bytes: Count | None = None  # the size of the file system that holds the content


class HoldingsChange(Frozen):
    """A change to a station's holdings. In the tables, None marks a removed entry."""

    held: Items = Field(default_factory=ItemSet)
    admitted: Items = Field(default_factory=ItemSet)
    failed: dict[str, Failure | None] = Field(default_factory=dict)
    sizes: dict[str, Count | None] = Field(default_factory=dict)
    purged: dict[int, Count | None] = Field(default_factory=dict)
    admissions: Count = 0
    purged_through: Count = 0
    condition: Condition = Condition()


@dataclass
class Holdings:
    """The disk contents of a station that has an origin."""

    held: ItemSet = field(default_factory=ItemSet)
    #: The items that an online policy wants. Neighbours have no use for them, so they are not negotiated.
    admitted: ItemSet = field(default_factory=ItemSet)
    failed: dict[str, Failure] = field(default_factory=dict)
    #: The true sizes of items for which the plan has a wrong one.
    sizes: dict[str, int] = field(default_factory=dict)
    #: The number of copies that each purge dropped, by the purge's epoch.
    purged: dict[int, int] = field(default_factory=dict)
    condition: Condition = field(default_factory=Condition)
    #: The number of changes to `admitted`. It is added to the version that users see.
    admissions: int = 0
    purged_through: int = 0

    def apply(self, change: HoldingsChange) -> None:
        self.held.apply(change.held)
        self.admitted.apply(change.admitted)
        for item, failure in change.failed.items():
            put(self.failed, item, failure)
        for item, size in change.sizes.items():
            put(self.sizes, item, size)
        for epoch, count in change.purged.items():
            put(self.purged, epoch, count)
        self.admissions, self.purged_through = change.admissions, change.purged_through
        self.condition = change.condition

    def copy(self) -> Holdings:
        """Copy the parts that a listing reads, and share the rest."""
        return replace(self, held=self.held.copy(), admitted=self.admitted.copy(), failed=dict(self.failed))


class LogEntry(Frozen):
    """One entry of a station's log in Redis. Each set is the difference from the entry before, or from nothing."""

    process: str
    log: Count  # a process gives each new log a higher number
    index: Count  # in the log
    standing: NegotiationStatus
    catalog: str  # its `numbering`, the same all through a log
    wanted: Items
    holdings: HoldingsChange | None = None  # None without an origin
    #: In a log's first entry: the agent's feature level, or its coordinator's if that is lower.
    feature_level: Level | None = None
    setup: AgentSetup | None = None  # in a log's first entry, unless its agent is a released one


def log_name(process: str, log: int) -> str:
    return f"{process} {log}"


class RequestCounts(Frozen):
    """An agent's requests since its last report, by item and by the stations in reach."""

    items: dict[str, tuple[Count, Count]]  # requests, and the size or 0
    #: Under `adaptive`: the stations that users reached together, and how often.
    reach: list[tuple[tuple[str, ...], Count]] = Field(default_factory=list, exclude_if=lambda sets: not sets)
