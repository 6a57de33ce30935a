"""Looks after all of an agent's content: starts fills when stations have settled, checks files, and reports."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Iterator
from functools import partial

from cellcache_agent._host import Host
from cellcache_agent._machine import rules
from cellcache_agent._machine.events import Admitted
from cellcache_agent._machine.station import Station
from cellcache_agent._metrics import HELD_BYTES
from cellcache_agent._serving import http_rules
from cellcache_agent._serving.downloads import Download
from cellcache_agent._storage.adaptive_cache import AdaptiveCache
from cellcache_agent._storage.disk_store import DiskStore, Index
from cellcache_agent._storage.eviction import OnlineCache
from cellcache_agent._storage.fills import Supply
from cellcache_agent._storage.retirement import tend_retired
from cellcache_agent._storage.station_cache import StationCache
from cellcache_services._wire.config import StationConfig
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.messages import Found, Heard, Notice, StoredCopy
from cellcache_services._wire.policy import OUTAGE_PATIENCE
from cellcache_services._wire.reports import Cause, Condition

_PASS_S = 0.25
_FILES_A_SECOND = 1_000
_SCRUB_EVERY_S, _SCRUB_BYTES_PER_S = 86_400, 20e6
_ADMISSION_WAIT_S = 0.3
_LOG_EVERY_S = 60.0


class Caches:
    """The caches of all of this agent's stations."""

    def __init__(self, host: Host, index: Index, supply: Supply, keep_retired_s: float) -> None:
        self.by_station: dict[str, StationCache] = {}
        #: Of the stations whose policy follows requests: what each has admitted.
        self.online: dict[str, OnlineCache | AdaptiveCache] = {}
        self._host, self._reporter, self._index, self._pacing = host, host.reporter, index, supply.pacing
        self._supply, self._slots, self._keep_retired_s = supply, supply.slots, keep_retired_s
        self._hosts = tuple(sorted(supply.downloads.origins.hosts))
        self._failing_logged_at = -_LOG_EVERY_S
        #: When each station last began to fill: the epoch, and since when all near it had been still.
        self._filled: dict[str, tuple[int, float | None]] = {}
        #: Under `adaptive`: the same when each station last took up its plan, and whether it might fetch then.
        self._plans_taken: dict[str, object] = {}
        host.on_configured = self._configure
        HELD_BYTES.set_function(lambda: sum(cache.store.bytes for cache in self.by_station.values()))

    def _configure(self, config: StationConfig) -> ItemSet | None:
        """Returns what an online policy that now ends had admitted."""
        name, before = config.station, None
        if name in self.by_station:
            before = self.by_station[name].config
        else:
            self.by_station[name] = StationCache(self._index, name, self._supply)
            self.by_station[name].on_growth = partial(self._resize, name)
            self._reporter.holders[name] = self.by_station[name].tracked
            if self.by_station[name].store.rows and name in self._host.saved:
                self._filled[name] = (self._host.saved[name].epoch, None)
        cache, online, policy = self.by_station[name], self.online.pop(name, None), config.policy.online()
        for item in cache.configure(config):
            if online:  # so it comes back only if users ask for it again
                online.discard(item)
        self._slots.serve(())  # until the next pass has seen who may still fetch
        if online and before and _follows_alike(before, config):
            self.online[name] = online
            online.configure(config)
            self._follow(online, cache)
            if _pins_of(before) == _pins_of(config):
                return None
        else:
            cache.tracked.toggle_admitted(admitted := cache.tracked.holdings.admitted.copy())
            if not config.policy.follows_requests():
                return admitted
            held = online.sizes() if online else [(item, row[0]) for item, row in cache.store.rows.items()]
            online = self.online[name] = OnlineCache(config, policy) if policy else AdaptiveCache(config)
            for item, size in held:
                online.admit(item, size)
            self._follow(online, cache)
        cache.want(config.pinned | config.catalog.set_of(item for item, _ in online.sizes()))
        return None

    async def find(self, station: str, item: str, describe: bool = False) -> Found:
        cache, online = self.by_station[station], self.online.get(station)
        item = cache.own_id(item)
        if describe and (stored := cache.store.whole(item)):
            copy = StoredCopy(size=stored.size, age_s=time.time() - stored.born, fresh_s=stored.expires - time.time())
            return Found(held=True, size=stored.size, copy_of=copy)
        entry = await cache.whole_soon(item, _ADMISSION_WAIT_S if isinstance(online, OnlineCache) else 0)
        if entry and http_rules.can_be_used_again(entry, time.time()):
            return Found(held=True, size=entry.size)
        bid = online.bid(item) if isinstance(online, AdaptiveCache) else 0
        return Found(held=False, size=online and online.size_of(item), bid=bid)

    def has(self, station: str, item: str) -> bool:
        """Whether a policy that follows requests has admitted it."""
        return (online := self.online.get(station)) is not None and online.size_of(item) is not None

    def notice(self, station: str, notice: Notice, download: Download | None = None) -> None:
        if isinstance(online := self.online.get(station), OnlineCache):
            cache = self.by_station[station]
            if (item := cache.own_id(notice.item)) != notice.item:
                notice = notice.model_copy(update={"item": item})
            admitted = online.react(notice)
            self._follow(online, cache)
            if admitted:
                self._fill(cache, item, download)

    def hear(self, heard: Heard, download: Download | None = None) -> bool:
        """For those of its stations that are here. True if one of them had the item."""
        had = False
        for station, part in heard.parts.items():
            if isinstance(online := self.online.get(station), AdaptiveCache):
                cache = self.by_station[station]
                had |= (known := online.size_of(item := cache.own_id(heard.item)) is not None)
                admitted = online.hear(item, heard.size, part, self._may_fetch(cache))
                self._follow(online, cache)
                if admitted or (known and download and cache.wants(item)):
                    self._fill(cache, item, download)
        return had

    def _fill(self, cache: StationCache, item: str, download: Download | None) -> None:
        if item not in cache.store.rows and cache.config.policy.fill and (download or not self._slots.full):
            cache.fill(item, download)

    def invalidate(self, station: str, item: str) -> None:
        """The origin has changed it. A plan fetches it again; an online policy waits until it is asked for."""
        if cache := self.by_station.get(station):
            cache.purge(item)
            if online := self.online.get(station):
                for each in cache.config.shared.all_ids_of(item):
                    online.discard(each)
                self._follow(online, cache)

    def _resize(self, station: str, item: str, size: int) -> None:
        if (online := self.online.get(station)) and online.size_of(item) is not None:
            online.discard(item)
            online.admit(item, size)
            self._follow(online, self.by_station[station])

    @staticmethod
    def _follow(online: OnlineCache | AdaptiveCache, cache: StationCache) -> None:
        if names := online.take_toggled():
            cache.toggle_wanted(toggled := cache.config.catalog.set_of(names))
            if isinstance(online, OnlineCache):  # under `adaptive`, what a station is said to want is its plan
                cache.tracked.toggle_admitted(toggled)

    async def run(self) -> None:
        while True:
            began = time.monotonic()
            for name in self.by_station.keys() - self._host.stations.keys():
                self.by_station.pop(name).stop()
                self.online.pop(name, None)
                self._filled.pop(name, None)
                self._plans_taken.pop(name, None)
                del self._reporter.holders[name]
            if self._host.knows_its_stations:
                tend_retired(self._index, self.by_station, 0 if self._supply.disk.is_short else self._keep_retired_s)
            troubles = self._troubles()
            self._slots.serve(
                cache.fill_next
                for name, cache in self.by_station.items()
                if self._tend(self._host.stations[name], cache, troubles)
            )
            await asyncio.sleep(max(_PASS_S, min(5 * (time.monotonic() - began), 2)))

    def _troubles(self) -> dict[Cause, str]:
        reasons: dict[Cause, str | None] = {
            "origin": self._supply.downloads.origins.health.reason,
            "disk": self._host.disk.reason,
        }
        return {cause: reason for cause, reason in reasons.items() if reason}

    def _log_failures(self, cache: StationCache) -> None:
        if (failed := cache.tracked.holdings.failed) and time.monotonic() > self._failing_logged_at + _LOG_EVERY_S:
            self._failing_logged_at, (item, failure) = time.monotonic(), next(iter(failed.items()))
            logging.getLogger("cellcache").warning(
                "station %r cannot fetch %d of its items, such as %.200r: %s",
                *(cache.config.station, len(failed), item, failure.reason),
            )

    def _tend(self, station: Station, cache: StationCache, troubles: dict[Cause, str]) -> bool:
        """True if the station may fetch."""
        online, tracked = self.online.get(station.name), cache.tracked
        if online:
            for item in [item for item, failure in tracked.holdings.failed.items() if failure.lasting]:
                (online.give_up if isinstance(online, AdaptiveCache) else online.discard)(item)
            self._follow(online, cache)
        ready = station.config.policy.fill and (
            online is not None or (self._settled(station) and self._may_fetch(cache))
        )
        if ready:
            if not online:
                cache.want(station.state.offer.wanted)
            cache.tidy()
        self._log_failures(cache)
        if (cache.store.bytes, troubles) != ((told := tracked.holdings.condition).held_bytes, told.troubles):
            tracked.describe(Condition(held_bytes=cache.store.bytes, troubles=troubles, hosts=self._hosts))
        if tracked.has_news:
            tracked.has_news = False
            self._reporter.repeat(station.name)
        if self._reporter.protocol == 1 and cache.admissions_told != tracked.holdings.admissions:
            cache.admissions_told = tracked.holdings.admissions
            self._host.post(station.name, Admitted())
        return ready

    def _settled(self, station: Station) -> bool:
        """The whole network has converged since this station last saw a move; or all nearby has long been still."""
        policy, since, epoch = station.config.policy, station.quiet_since, station.state.epoch
        if since is None:
            return False
        filled = self._filled.get(station.name, (0, None))
        converged_in, heard_at = self._reporter.converged
        confirmed = converged_in == epoch and heard_at > since + policy.heartbeat_s / 2
        # A second move in one epoch follows a failure, which may pass.
        still_s = (OUTAGE_PATIENCE if filled[0] == epoch else 2) * policy.dead_s + 10 * policy.turn_s
        if confirmed or time.monotonic() > since + still_s:
            self._filled[station.name] = filled = (epoch, since)
        return filled == (epoch, since)

    async def take_plans(self) -> None:
        """Under `adaptive`, a plan is not fetched as it stands. Once it has settled, it adds to what items earn."""
        while True:
            await asyncio.sleep(_PASS_S)
            for name, online in list(self.online.items()):
                station, cache = self._host.stations.get(name), self.by_station.get(name)
                if not (isinstance(online, AdaptiveCache) and station and cache and self._settled(station)):
                    continue
                if self._plans_taken.get(name) != (now := (self._filled[name], self._may_fetch(cache))):
                    self._plans_taken[name], question = now, station.question()
                    quick = rules.decides_quickly(question.config)
                    numbers, gains = question.gains() if quick else await asyncio.to_thread(question.gains)
                    for _ in online.take_plan(question.config, numbers, gains, may_fetch=now[1]):
                        await asyncio.sleep(0)

    def _may_fetch(self, cache: StationCache) -> bool:
        """For a plan."""
        holds_still = cache.store.rows and time.time() < cache.config.terms.hold_until
        return cache.config.policy.fill and self._pacing.open and not holds_still

    async def inspect(self) -> None:
        """Notice files that were removed or changed."""
        while True:
            for number, (store, item) in enumerate(self._all_items(), 1):
                if not store.whole(item):
                    await store.verify(item)
                if number % 20 == 0:
                    await asyncio.sleep(20 / _FILES_A_SECOND)
            await asyncio.sleep(0.5)

    async def scrub(self) -> None:
        """Notice damage that left no trace in a file's size or times."""
        while True:
            await asyncio.sleep(_SCRUB_EVERY_S)
            for store, item in self._all_items():
                if entry := store.entry(item):
                    await store.verify(item)
                    await asyncio.sleep(entry.size / _SCRUB_BYTES_PER_S)

    def _all_items(self) -> Iterator[tuple[DiskStore, str]]:
        for cache in list(self.by_station.values()):
            for item in list(cache.store.rows):
                yield cache.store, item


def _pins_of(config: StationConfig) -> object:
    return config.terms.pinned, config.site.pinned, bool(config.pinned)


def _follows_alike(before: StationConfig, after: StationConfig) -> bool:
    """Whether what a station has learnt from requests still holds."""

    def rules_of(config: StationConfig) -> object:
        policy = config.policy
        return config.terms.capacity_in_bytes, policy.follows_requests(), policy.online() or policy.aim()

    return rules_of(before) == rules_of(after)
