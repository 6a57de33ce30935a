"""One station's cache: its policy decides, and its contents carry the decisions out."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Iterator, Sequence

from cellcache._model.keys import Keying, plain_name_of
from cellcache._model.slices import object_of
from cellcache_agent._http import http_rules
from cellcache_agent._peers.peers import Peers
from cellcache_agent._policy.interface import NO_DECISIONS, CachePolicy, Decisions, Reach
from cellcache_agent._policy.registry import carries_on, policy_for
from cellcache_agent._station.contents import Contents
from cellcache_agent._station.descriptions import copy_in, slices_in
from cellcache_agent._station.downloads import Download
from cellcache_agent._station.fills import Filler
from cellcache_agent._station.neighbours import Neighbours
from cellcache_agent._station.purging import Purger
from cellcache_agent._station.summariser import Summariser
from cellcache_agent._store.memory_tier import MemoryTier
from cellcache_agent._store.store import Store
from cellcache_agent._types import CacheKey, Reason
from cellcache_services._wire.config import Epoch, StationConfig
from cellcache_services._wire.features import Feature
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.messages import Found, Notice
from cellcache_services._wire.reports import Failure

#: If every request is polled, a station waits this long for a newly admitted item before it reports a miss.
_ADMISSION_WAIT_S = 0.3
#: A capacity in bytes counts bodies. Block rounding and the index may add these bytes or this share, whichever is more.
_OVERHEAD_BYTES, _OVERHEAD_SHARE = 2**22, 0.25
_CHANGED = Reason("it changed at the origin, and nobody has asked for it here since")


class StationCache:
    """One station's policy and contents. `configure` must be called before any other method."""

    config: StationConfig
    policy: CachePolicy

    def __init__(
        self,
        name: str,
        store: Store,
        filler: Filler,
        neighbours: Neighbours,
        peers: Peers,
        has_news: asyncio.Event,
        memory: MemoryTier,
    ) -> None:
        """Create the cache. It sets `has_news` whenever its summary may have changed."""
        self.store, self.contents = store, Contents(store, filler, self)
        self.neighbours, self.summariser = neighbours, Summariser(name, store, filler.random)
        self._filler, self._peers, self._purger = filler, peers, Purger(self.contents, filler)
        self._name, self._has_news, self._memory = name, has_news, memory

    def configure(self, config: StationConfig) -> ItemSet | None:
        """Apply a configuration. If that ends an online policy, return the items that the policy had admitted."""
        before: StationConfig | None = getattr(self, "config", None)
        self.config, contents = config, self.contents
        self._may_summarise = config.may_use(Feature.SUMMARIES)
        #: A slot holds an object of any size, so slicing would only shrink the cache.
        self.may_slice = config.may_use(Feature.SLICES) and config.terms.capacity_in_bytes
        self.keeps_variants = config.may_use(Feature.VARIANTS)
        self.neighbours.configure(config)
        self.summariser.configure(config)
        self._has_news.set()
        self._discard(contents.configure(config))
        for _ in self.purge_in_steps(config.shared):
            pass
        contents.shrink()
        follows, ended = config.policy.follows_requests(), None
        if before and carries_on(before, config):
            self.carry_out(self.policy.configure(config))
            if _pins_of(before) == _pins_of(config):
                return None
        else:
            contents.tracked.toggle_admitted(ended := contents.tracked.holdings.admitted.copy())
            followed = before is not None and before.policy.follows_requests()
            held = self.policy.admitted if followed else {item: row[0] for item, row in self.store.rows.items()}
            self.policy = policy_for(config)
            self.policy.disk_is_full = self._filler.disk.is_full
            for item, size in held.items() if follows else ():
                self.policy.adopt(item, size)
            self._report_admitted(config.catalog.set_of(self.policy.admitted), ItemSet())
        if not follows:
            return ended
        contents.want(config.pinned | config.catalog.set_of(self.policy.admitted))
        return None

    def purge_in_steps(self, shared: Epoch) -> Iterator[None]:
        return map(self._discard, self._purger.steps(shared))

    def _discard(self, items: Iterable[str]) -> None:
        """Tell the policy of dropped items, so that they come back only if users ask for them again."""
        if hasattr(self, "policy") and (evicted := [e for item in items for e in self.policy.discard(item).evict]):
            self.carry_out(Decisions(evict=evicted))

    def carry_out(self, decisions: Decisions) -> None:
        if decisions.want is not None:
            self.contents.want(decisions.want)
        elif decisions is not NO_DECISIONS:
            more, fewer = map(self.config.catalog.set_of, (decisions.admit, decisions.evict))
            self.contents.change_wanted(more, fewer)
            self._report_admitted(more, fewer)

    def _report_admitted(self, more: ItemSet, fewer: ItemSet) -> None:
        """Report changes to the admitted items, unless the station negotiates and so reports only its plan."""
        if not self.config.policy.traits.negotiated:
            tracked = self.contents.tracked
            tracked.toggle_admitted((more - tracked.holdings.admitted) | (fewer & tracked.holdings.admitted))

    def follow_disk(self) -> None:
        """Tell the policy whether the disk is full. If so, give up the items whose retry could be minutes away."""
        self.policy.disk_is_full = self._filler.disk.is_full
        if self.summariser.summary.take_misses(self.takes_misses):
            self._has_news.set()
        if self.policy.disk_is_full:
            for item in sorted(self.contents.tracked.holdings.failed.keys() & self.policy.admitted.keys()):
                self.carry_out(self.policy.discard(item))

    @property
    def may_fetch_a_plan(self) -> bool:
        holds_still = self.store.rows and self._filler.clock.wall() < self.config.terms.hold_until
        return self.config.policy.fill and self._filler.pacing.open and not holds_still

    # Routing

    @property
    def has_summaries(self) -> bool:
        """True if this station and its neighbours send each other their summaries."""
        return self.policy.uses_summaries and self._may_summarise

    @property
    def takes_misses(self) -> bool:
        return self.config.site.full_capacity > 0 and not self._filler.disk.is_full

    def has(self, key: CacheKey) -> bool:
        """Return whether the station holds the item, or is fetching it."""
        return (item := self.id_for(*key)) in self.store.rows or item in self.contents.filling

    def holds_as_pin(self, key: CacheKey) -> bool:
        return bool(self.store.trusted_entries(key.item)) and self.config.catalog.key(key.item) in self.config.pinned

    def wants_whole(self, key: CacheKey) -> bool:
        """Return whether a pin, the plan or the policy waits for the object as one item."""
        return key.item not in self.store.rows and bool(
            self.contents.wants(key.item) or self.neighbours.wanting(key, ())
        )

    def survey_plans(self, keys: Iterable[CacheKey], reach: Reach) -> None:
        """Fill in which stations in reach want any of these items, and which can take no miss. None is asked."""
        keys = keys if self.config.policy.fill else ()
        reach.wanting = [name for key in keys for name in self.neighbours.wanting(key, reach.others)]
        reach.unfit = self.neighbours.unfit(reach.others)

    # Names

    def key_for(self, name: str, rules: Keying | None = None) -> CacheKey:
        """Make the cache key for a request target or a plain name. A caller that knows its `rules` saves a search."""
        url = (rules or self.config.shared.keys).key_of(name)
        is_plain = name[0] != "/" and name == plain_name_of(url)
        return CacheKey(url, self.id_for(url, name if is_plain else url))

    def id_for(self, url: str, otherwise: str) -> str:
        """Returns the id that this station has for a key's URL, or else the one that the network has."""
        rows, shared = self.store.rows, self.config.shared
        if url in rows:
            return url
        for name in shared.spellings(url):
            if name in rows or name in self.contents.filling:
                return name
        return shared.id_for(url) or otherwise

    def _own_id(self, item: str) -> str:
        """Translates the id by which another station names an item."""
        return self.id_for(self.config.shared.keys.key_of(item), item)

    # Calls from other stations

    async def find(self, item: str, describe: bool = False) -> Found:
        """Answer a lookup. One for a slice is answered by the whole object too, if the station has that."""
        whole, now = self._own_id(object_of(item)), self._filler.clock.wall()
        url = self.config.shared.keys.key_of(whole)
        slices = slices_in(self.store, url, now) if describe else None
        if describe and (copy := copy_in(self.store, whole, now)):
            return Found(held=True, size=copy.size, copy_of=copy, slices=slices)
        is_slice = item != object_of(item) and not self._has_admitted(whole)
        item = item if is_slice else whole
        await self.contents.wait_for_fill(item, _ADMISSION_WAIT_S if self.policy.polls else 0)
        if (entry := self.store.lookup(item)) and http_rules.can_be_used_again(entry, now):
            return Found(held=True, size=entry.size, is_slice=is_slice)
        why = self._filler.reasons.of(self.config.station, url) if describe else None
        size, bid = self.policy.admitted.get(item), self.policy.bid(item)
        return Found(held=False, size=size, bid=bid, not_kept=why, slices=slices)

    def _has_admitted(self, item: str) -> bool:
        return item in self.store.rows or item in self.policy.admitted

    def on_notice(self, notice: Notice, download: Download | None) -> None:
        item = self._own_id(notice.item)
        if (item, size := self._size_here(item, notice.size)) != (notice.item, notice.size):
            notice = notice.model_copy(update={"item": item, "size": size})
        self._keep(item, self.policy.on_notice(notice), download, may_be_near=notice.copies > 0)

    def on_heard(self, item: str, size: int, role: int, download: Download | None) -> bool:
        """Pass a reported request to the policy. Return whether the station had already admitted the item."""
        had = (item := self._own_id(item)) in self.policy.admitted
        decisions = self.policy.on_heard(item, self._size_here(item, size), role, self.may_fetch_a_plan)
        self._keep(item, decisions, download, may_be_near=True)
        return had

    def _size_here(self, item: str, size: int) -> int:
        """Return the room that a requested item takes. A request tells the size of just one variant."""
        held = self.store.size_of(item)
        return held if held not in (0, size) and any("vary" in e.headers for e in self.store.entries(item)) else size

    def _keep(self, item: str, decisions: Decisions, download: Download | None, may_be_near: bool) -> None:
        """Carry out the decisions, and fetch the requested item at once if it is due. Others wait in the backlog."""
        self.carry_out(decisions)
        is_due = item in self.policy.admitted if download else item in decisions.admit and not self._filler.slots.full
        if is_due and item not in self.store.rows and self.config.policy.fill:
            self.contents.fill(item, download, may_be_near)

    def invalidate(self, item: str, etag: str | None = None) -> None:
        """Drop an object that changed at the origin, with its slices; or only the copies that have this `etag`.

        A plan fetches it again; an online policy waits for a request.
        """
        self._filler.downloads.forget(url := self.config.shared.keys.key_of(item := object_of(item)), etag)
        ids = sorted(self.config.shared.all_ids_of(item)) + self.contents.slices_of([url])
        ids = [each for each in ids if etag is None or self.contents.has_validator(each, etag)]
        if self.contents.drop_all(ids):
            self._filler.reasons.note(self.config.station, url, _CHANGED)
        self._discard(ids)

    # Callbacks from the contents

    def on_growth(self, item: str, size: int) -> None:
        if item in self.policy.admitted:
            self.carry_out(self.policy.adopt(item, size))

    def on_change(self, items: Sequence[str]) -> None:
        self._memory.forget(self._name, items)
        self.summariser.note(items)
        self._has_news.set()

    def on_stored(self) -> None:
        """Evict while tiny items take far more disk than their bodies. A plan is exempt, as its items are fixed."""
        if self.config.terms.capacity_in_bytes:
            capacity = self.config.site.full_capacity
            most = capacity + max(_OVERHEAD_BYTES, _OVERHEAD_SHARE * capacity)
            while self.store.disk_bytes > most and self.policy.admitted:
                if not self.contents.backlog.surplus:
                    self.carry_out(self.policy.evict_one())
                self.contents.drop_surplus()

    def on_failure(self, item: str, failure: Failure) -> None:
        """Discard an item that cannot be stored. While the station claims it, no neighbour would keep it either."""
        self.policy.disk_is_full = self._filler.disk.is_full
        if failure.lasting or failure.cause == "disk":
            self.carry_out(self.policy.discard(item, for_good=failure.lasting))

    async def holders_elsewhere(self, key: CacheKey) -> list[str]:
        # A neighbour of the first release would send a body without its metadata, which could not be stored.
        if not self.config.may_use(Feature.NEIGHBOUR_FILLS):
            return []
        reach = Reach(self.neighbours.in_reach(self.neighbours.overlapping))
        if self.policy.polls:
            polled = await self._peers.look_up(self.neighbours.of_other_agents(reach.others), key.item)
            reach.holders = [name for name, each in polled.items() if each.found.held]
        elif self.policy.uses_summaries:
            reach.holders = self.neighbours.holders(key, reach.others)
            self.survey_plans([key], reach)
        # A summary may be late. The stations that should have fetched the item lately are then the next best guesses.
        holders, reach.holders, random = reach.holders, [], self._filler.random.random
        likely = [*holders, *(name for name in reach.others if name in reach.wanting)]
        likely.sort(key=lambda name: (name not in holders, reach.others[name], random()))
        if self.policy.uses_summaries and (home := self.policy.by_the_rule(key, reach)):
            likely.append(home.station)
        return self.neighbours.of_other_agents(dict.fromkeys(likely))


def _pins_of(config: StationConfig) -> object:
    return config.terms.pinned, config.site.pinned, bool(config.pinned)
