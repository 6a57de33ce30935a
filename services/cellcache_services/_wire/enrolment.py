"""What agents and the coordinator tell each other."""

import hashlib
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from cellcache._arrays import Flags
from cellcache._randomised.lottery import Lottery
from cellcache._seeds import stable_hash
from cellcache_services._wire.messages import Address, Count, Frozen
from cellcache_services._wire.policy import Policy


class Neighbour(Frozen):
    id: str
    earlier: bool  # in the network's order, which round robin follows
    covers: str  # which of the station's regions it covers too: one bit each, in hexadecimal

    def covered(self, regions: int) -> Flags:
        return np.unpackbits(np.frombuffer(bytes.fromhex(self.covers), np.uint8), count=regions).view(np.bool_)


class Start(Frozen):
    """What a station takes up on first reaching this epoch or a later one: its part of a plan, or most-popular."""

    epoch: Count
    items: tuple[str, ...] | None


class Purges(Frozen):
    """Each purged item, with the epoch of its purge. A station that missed forgotten ones drops everything."""

    items: dict[str, Count] = Field(default_factory=dict)
    forgotten_through: Count = 0


class StationConfig(Frozen):
    """All that a station knows: its own regions, its neighbours and the head of the catalog."""

    station: str
    epoch: Count
    revision: str  # tells apart equal epochs of different Redis databases
    policy: Policy
    full_capacity: Count
    capacity: Count  # what the pinned items leave
    shares: tuple[float, ...]
    neighbours: tuple[Neighbour, ...]
    items: tuple[str, ...]
    popularity: tuple[float, ...]
    sizes: tuple[int, ...] | None = None
    capacity_in_bytes: bool = False
    pinned: tuple[str, ...] = ()
    banned: tuple[str, ...] = ()
    purges: Purges = Purges()
    station_count: Count
    item_count: Count
    typical_worth: float
    start: Start | None = None
    lottery: Lottery | None = None


class Shard(Frozen):
    """One of `count` equal parts of the stations that no agent asks for by name."""

    index: Count
    count: Count

    @model_validator(mode="after")
    def _check_index(self) -> Self:
        if self.index >= self.count:
            raise ValueError("a shard's index runs from 0 to one less than the count")
        return self

    def includes(self, station: str) -> bool:
        return stable_hash(station) % self.count == self.index


class Registration(Frozen):
    process: str = Field(pattern=r"^[0-9a-f]{1,32}$")
    url: Address
    stations: tuple[str, ...] = ()
    shard: Shard | None = None
    epoch: int = Field(0, ge=0, lt=10**12)
    revision: str = ""
    configured: tuple[str, ...] = Field((), description="The stations that already run that epoch")
    kept: dict[str, str] = Field(default_factory=dict, description="The digest of each part of its backup")
    kept_at: float = Field(0, description="When the scenario in its backup was last changed")
    wait_s: float = Field(0, ge=0, le=5, description="How long to wait for news before answering")

    def asks_for(self, station: str) -> bool:
        return station in self.stations or (self.shard is not None and self.shard.includes(station))


class Assignment(Frozen):
    #: The stations to run, each with the highest incarnation reported for it. None until there is a network.
    stations: dict[str, Count] | None
    refused: dict[str, str] = Field(default_factory=dict)  # with the reason
    configs: tuple[StationConfig, ...] = ()
    addresses: dict[str, Address] = Field(default_factory=dict)
    #: The parts of the scenario that differ from the agent's backup, if it is one of the few that keep one.
    backup: dict[str, str] = Field(default_factory=dict)
    #: Redis has lost something that the agent's backup has.
    wants_backup: bool = False


class Backup(Frozen):
    parts: dict[str, str]


def digest_of(part: str) -> str:
    return hashlib.blake2b(part.encode(), digest_size=8).hexdigest()


class Holdings(Frozen):
    held: tuple[str, ...] = ()
    failed: dict[str, str] = Field(default_factory=dict)  # with the reason
    unkeepable: tuple[str, ...] = ()  # of those, the ones that no retry will bring
    purged_through: Count = 0


class RequestCounts(Frozen):
    items: dict[str, tuple[Count, Count]]  # requests, and the size or 0


class Report(Frozen):
    """A station's state, as the monitor reads it from Redis."""

    station: str
    epoch: Count
    incarnation: Count
    version: Count
    clock: Count
    wanted: tuple[str, ...]
    moves: Count  # in this epoch
    reason: str  # for the last change of `wanted`
    #: If the station has no gain left, the `view_token`s of the live neighbours it judged by, XOR-ed, in hex.
    settled_on: str | None = Field(pattern=r"^[0-9a-f]{1,16}$")
    holdings: Holdings | None = None  # None without an origin


def view_token(station: str, incarnation: int, version: int) -> int:
    return stable_hash(station, incarnation, version)
