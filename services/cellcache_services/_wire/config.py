"""A station's configuration, in three parts that change at different rates: the catalog, the terms and its site."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from cellcache._arrays import Flags, Ints
from cellcache._model.keys import NO_RULES, KeyRules, plain_name_of
from cellcache._model.selection import Pattern, Selection
from cellcache._model.slices import object_of
from cellcache_services._wire.catalog import Catalog
from cellcache_services._wire.documents import Document
from cellcache_services._wire.features import Feature, Level, level_of
from cellcache_services._wire.host_table import HostTable
from cellcache_services._wire.hosts import StoredHosts
from cellcache_services._wire.items import Items, ItemSet
from cellcache_services._wire.messages import PROTOCOL, Count, Frozen
from cellcache_services._wire.policy import Policy, ReceivedPolicy

_Weight = Annotated[Count, Field(exclude_if=lambda weight: weight == 1)]
_Cost = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Sweep(Frozen):
    """A purge of every item that matches a prefix or a pattern."""

    epoch: Count
    prefixes: tuple[str, ...] = ()
    patterns: tuple[Pattern, ...] = ()
    #: The stations that cannot run such purges and were sent the matching names. A released coordinator omits it.
    named_for: tuple[str, ...] | None = None
    #: If given, only copies with one of these tags match. The prefix is then empty, so a released agent drops all.
    tags: tuple[str, ...] = Field((), exclude_if=lambda tags: not tags)


class Purges(Frozen):
    """The purged items, each with its purge's epoch. A station that missed a forgotten purge drops everything."""

    items: dict[str, Count] = Field(default_factory=dict)
    sweeps: tuple[Sweep, ...] = ()
    forgotten_through: Count = 0
    #: The epochs of the purges that only mark copies as stale. A released agent drops those copies.
    soft: tuple[Count, ...] = Field((), exclude_if=lambda epochs: not epochs)
    #: For an item whose latest purge is soft, the epoch of an earlier one that was not.
    hard_before: dict[str, Count] = Field(default_factory=dict, exclude_if=lambda epochs: not epochs)

    @cached_property
    def latest(self) -> int:
        return max([self.forgotten_through, *self.items.values(), *(sweep.epoch for sweep in self.sweeps)])


class DemandScale(Frozen):
    """The scale of the demand and how long it can be trusted, for `adaptive`."""

    #: Turns an item's value in the catalog into its share of all requests, times what one hit on it is worth.
    scale: float = 1.0
    #: The number of requests for which the demand is expected to hold. None for a demand that an operator set.
    horizon: float | None = None


class Terms(Frozen):
    """The configuration that all stations share in one epoch."""

    protocol: int = PROTOCOL  # of the coordinator that set them, and so of the reports that it reads
    epoch: Count
    revision: str  # tells apart equal epochs of different Redis databases
    policy: ReceivedPolicy
    catalog: str = ""  # the digest to fetch it by
    network: str = ""  # while this stays the same, so does every site's `surroundings`
    draws: str = ""  # while this stays the same, so does every site's `drawn`
    capacity_in_bytes: bool = False
    pinned: tuple[str, ...] = ()
    #: The room that is set aside for each item that is pinned at any station: its bytes, or one slot.
    pin_sizes: dict[str, Count] = Field(default_factory=dict)
    banned: tuple[str, ...] = ()
    banned_prefixes: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()  # no plan gives them room: they cannot be kept, or have a banned prefix
    purges: Purges = Purges()
    key_rules: KeyRules = NO_RULES
    #: The digest to fetch the hosts by. With none, an agent keeps those that it has.
    hosts: str | None = None
    station_count: Count
    item_count: Count
    typical_worth: float
    #: On first reaching this epoch or a later one, a station starts afresh from its site's `start`.
    start_epoch: Count = 0
    #: Whether a site's `drawn` is its part of a plan.
    planned: bool = False
    #: Until this time, a station replaces nothing for a plan, so that an undo would have nothing to fetch.
    hold_until: float = 0
    foresight: DemandScale = DemandScale()


class Neighbour(Frozen):
    """A station that shares users with this one, and the regions in which it does."""

    id: str
    earlier: bool  # in the network's order, which round robin follows
    covers: str  # which of the station's regions it covers too: one bit each, in hexadecimal
    #: False if they overlap only by the learnt reach. Such a neighbour is negotiated with, but never asked for content.
    mapped: bool = Field(True, exclude_if=bool)
    #: Its weight in hashing: its capacity in the network's file, or 1 if all nearby stations have the same.
    weight: _Weight = 1
    #: The cost of the cheapest path to it, or 0 if their coverage overlaps. It may be dearer than the origin.
    cost: _Cost = Field(0.0, exclude_if=lambda cost: not cost)


class Surroundings(Frozen):
    """A station's regions and neighbours."""

    shares: tuple[float, ...]  # the share of the users in each of the station's regions
    neighbours: tuple[Neighbour, ...]
    weight: _Weight = 1  # the station's own, as in `Neighbour`
    #: What a request to the origin costs from this station; None in a network without links.
    origin_cost: _Cost | None = Field(None, exclude_if=lambda cost: cost is None)

    def covers(self) -> Flags:
        """Return which of the station's regions each neighbour covers, with a row for each neighbour."""
        bits = np.frombuffer(bytes.fromhex("".join(neighbour.covers for neighbour in self.neighbours)), np.uint8)
        rows = bits.reshape(len(self.neighbours), -(-len(self.shares) // 8))
        return np.unpackbits(rows, axis=1, count=len(self.shares)).view(np.bool_)


class Site(Frozen):
    """The configuration of one station. The coordinator leaves out the large fields that the agent already has."""

    station: str
    full_capacity: Count
    capacity: Count  # the room that the pinned items leave
    pinned: tuple[str, ...] = ()  # in addition to the items pinned at every station
    head: Count  # the number of leading catalog items that it must consider
    surroundings: Surroundings | None = None
    start: Items | None = None  # its part of a plan; without one, most-popular
    drawn: Items | None = None  # under a randomised policy
    #: The network's feature level. It is not in the terms, since a new epoch would make released agents anneal anew.
    feature_level: Level | None = None
    #: True if an operator has taken it out of service. A station may also have no capacity and still serve users.
    drained: bool = Field(False, exclude_if=lambda drained: not drained)


class HostsDocument(NamedTuple):
    """The hosts, and the document in which they travel."""

    stored: StoredHosts
    document: Document

    @classmethod
    def read(cls, document: Document) -> HostsDocument:
        return cls(StoredHosts.read(document.content()), document)


@dataclass(frozen=True)
class Epoch:
    """The terms with their catalog and hosts, shared by all the stations of an agent."""

    terms: Terms
    document: Document  # of the terms, as the coordinator wrote them
    catalog: Catalog
    hosts: HostsDocument | None = None

    @classmethod
    def of(cls, terms: Terms, catalog: Catalog, hosts: HostsDocument | None = None) -> Epoch:
        terms = terms.model_copy(update={"catalog": catalog.document.digest, "hosts": hosts and hosts.document.digest})
        return cls(terms, Document.of(terms.model_dump_json().encode()), catalog, hosts)

    @property
    def hosts_digest(self) -> str:
        return self.hosts.document.digest if self.hosts else ""

    @cached_property
    def keys(self) -> HostTable:
        """The rules that give each id its key."""
        return HostTable(self.hosts and self.hosts.stored, self.terms.key_rules)

    @cached_property
    def pinned(self) -> ItemSet:
        return self.catalog.set_of(self.terms.pinned)

    @cached_property
    def left_out(self) -> ItemSet:
        """The items that no station chooses, because they are pinned, banned or absent."""
        return self.catalog.set_of((*self.terms.pinned, *self.terms.banned, *self.terms.absent))

    def spellings(self, key: str) -> list[str]:
        """Return the ids that may stand for a key in this network."""
        plain = plain_name_of(key) if key.startswith("/") else key.replace("http", "https", 1)
        return [key, *filter(None, [plain]), *self.catalog.respelled.get(key, ()), *self._pins_by_key.get(key, ())]

    def id_for(self, key: str) -> str | None:
        """Return the id under which a pin or the catalog has this key, or None."""
        if pins := self._pins_by_key.get(key):
            return pins[0]
        return next((name for name in self.spellings(key) if isinstance(self.catalog.key(name), int)), None)

    def all_ids_of(self, item: str) -> set[str]:
        return {item, *self.spellings(self.keys.key_of(item)), NO_RULES.key_of(item)}

    @cached_property
    def _pins_by_key(self) -> dict[str, tuple[str]]:
        return {self.keys.key_of(item): (item,) for item in (*self.terms.pin_sizes, *self.terms.pinned)}

    @cached_property
    def banned_ids(self) -> set[str]:
        return {each for item in self.terms.banned for each in self.all_ids_of(item)}

    @cached_property
    def banned_by_prefix(self) -> Selection:
        return Selection(prefixes=self.terms.banned_prefixes)

    def is_banned(self, item: str) -> bool:
        is_named = object_of(item) in self.banned_ids
        return is_named or bool(self.terms.banned_prefixes and item in self.banned_by_prefix)

    def size_planned_for(self, item: str) -> int | None:
        """Return the size in bytes that the plan assumes for an item, or None if it has none."""
        if self.terms.capacity_in_bytes and item in self.terms.pin_sizes:
            return self.terms.pin_sizes[item]
        key, sizes = self.catalog.key(item), self.catalog.sizes
        return None if sizes is None or isinstance(key, str) else int(sizes[key])


@dataclass(frozen=True)
class StationConfig:
    """A station's whole configuration: the shared epoch and its own site."""

    shared: Epoch
    site: Site

    def __post_init__(self) -> None:
        sets = [items for items in (self.site.start, self.site.drawn) if items]
        if self.site.head > len(self.catalog) or not all(items.fits(len(self.catalog)) for items in sets):
            raise ValueError(f"the configuration of {self.station!r} does not fit its catalog")
        if self.site.surroundings is None:
            raise ValueError(f"the configuration of {self.station!r} lacks its surroundings")

    @property
    def station(self) -> str:
        return self.site.station

    @property
    def terms(self) -> Terms:
        return self.shared.terms

    @property
    def epoch(self) -> int:
        return self.shared.terms.epoch

    @property
    def policy(self) -> Policy:
        return self.shared.terms.policy

    @property
    def catalog(self) -> Catalog:
        return self.shared.catalog

    @property
    def feature_level(self) -> int:
        return level_of(self.site.feature_level, self.terms.protocol)

    def may_use(self, feature: Feature) -> bool:
        """Return whether every agent of the network supports the feature."""
        return feature.works_at(self.feature_level)

    @property
    def surroundings(self) -> Surroundings:
        assert self.site.surroundings is not None
        return self.site.surroundings

    @property
    def pinned(self) -> ItemSet:
        """The items pinned at this station. A station with no capacity is out of service, and has none."""
        if not self.site.full_capacity:
            return ItemSet()
        return self.shared.pinned | self.pinned_here if self.site.pinned else self.shared.pinned

    @cached_property
    def pinned_here(self) -> ItemSet:
        """The items pinned at this station in particular, as opposed to at every station."""
        return self.catalog.set_of(self.site.pinned)

    def room_for(self, size: int) -> int:
        """Return the capacity that an item of this size takes."""
        return max(1, size) if self.terms.capacity_in_bytes else 1

    def may_admit(self, item: str) -> bool:
        """Return whether an online policy may admit the item. It may not if it is banned, or has room as a pin."""
        return not (item in self.never_admitted or self.shared.is_banned(item))

    @cached_property
    def never_admitted(self) -> set[str]:
        return {*self.shared.banned_ids, *self.terms.pinned, *self.site.pinned}

    @property
    def sizes(self) -> Ints:
        """The capacity that each item of the catalog takes."""
        sizes = self.catalog.sizes
        return sizes if self.terms.capacity_in_bytes and sizes is not None else self.catalog.slots
