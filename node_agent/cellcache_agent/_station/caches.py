"""Looks after all of an agent's content: starts fills when stations have settled, checks files, and reports."""

from __future__ import annotations

import asyncio
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass

from cellcache_agent._machine import rules
from cellcache_agent._machine.events import Admitted, DiskFull
from cellcache_agent._machine.station import Station
from cellcache_agent._metrics import HELD_BYTES
from cellcache_agent._peers.peers import Peers
from cellcache_agent._policy.interface import Plan
from cellcache_agent._station.cache import StationCache
from cellcache_agent._station.fills import Filler
from cellcache_agent._station.host import Host
from cellcache_agent._station.neighbours import Neighbours
from cellcache_agent._store.content_folder import ContentFolder
from cellcache_agent._store.memory_tier import MemoryTier
from cellcache_agent._store.retirement import tend_retired
from cellcache_agent._store.store import Store
from cellcache_agent._waiting import sleep_until
from cellcache_services._wire.config import StationConfig
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.policy import OUTAGE_PATIENCE
from cellcache_services._wire.reports import Cause, Condition

_PASS_S = 0.25
#: Once nothing has happened for a while, passes are rarer.
_IDLE_AFTER_S, _IDLE_PASS_S = 5.0, 1.0
#: A purge pauses this long after as much work. A request takes several turns of the event loop, so one would not do.
_PURGE_PAUSE_S = 0.001
_FILES_A_SECOND, _INSPECTION_PAUSE_S = 1_000, 2.0
_SCRUB_EVERY_S, _SCRUB_BYTES_PER_S = 86_400, 20e6
_LOG_EVERY_S = 60.0


@dataclass
class _Progress:
    """The progress of one station's cache in following its state machine."""

    #: The epoch in which the station last began to fill, and the time since which its neighbourhood had been quiet.
    filled: tuple[int, float | None] = (0, None)
    #: The conditions under which its policy was last given the plan.
    plan_taken: object = None
    #: The incarnation and epoch in which its machine was told that the disk is full, if it was.
    held_back_in: tuple[int, int] | None = None
    admissions_told: int = 0  # to a protocol 1 coordinator


class Caches:
    """The caches of all of this agent's stations."""

    def __init__(
        self, host: Host, folder: ContentFolder, filler: Filler, peers: Peers, memory: MemoryTier, keep_retired_s: float
    ) -> None:
        self.memory = memory
        self.by_station: dict[str, StationCache] = {}
        #: Set when there may be something to tell the neighbours.
        self.has_news = asyncio.Event()
        self._host, self._reporter, self._folder, self._peers = host, host.reporter, folder, peers
        self._filler, self._clock, self._keep_retired_s = filler, filler.clock, keep_retired_s
        self._origins = filler.origins
        self._progress: dict[str, _Progress] = {}
        self._slow_plans: dict[str, Plan] = {}
        self._has_slow_plans = asyncio.Event()
        self._failing_logged_at = self._news_at = -math.inf
        self._wake = asyncio.Event()
        host.on_configured, host.before_configuring = self._configure, self._purge_ahead
        HELD_BYTES.set_function(lambda: sum(cache.store.bytes for cache in self.by_station.values()))

    async def _purge_ahead(self, config: StationConfig) -> None:
        """Carry out a coming configuration's purges between users' requests.

        Not if it has other hosts: a copy that was fetched meanwhile would still be from the old origin.
        """
        cache = self.by_station.get(config.station)
        if cache and config.epoch > cache.config.epoch and config.shared.hosts_digest == self._origins.hosts_digest:
            paused_at = self._clock.monotonic()
            for _ in cache.purge_in_steps(config.shared):
                is_due = self._clock.monotonic() > paused_at + _PURGE_PAUSE_S
                await asyncio.sleep(_PURGE_PAUSE_S * is_due)
                paused_at = self._clock.monotonic() if is_due else paused_at

    def _close(self, name: str) -> None:
        if cache := self.by_station.pop(name, None):
            cache.contents.stop()
            self.memory.clear()
            del self._progress[name]
            self._reporter.follow(name, None)

    def _configure(self, config: StationConfig) -> ItemSet | None:
        name, table = config.station, self._origins.table
        self._origins.use(config.shared)
        before = self.by_station[name].config if name in self.by_station else None
        if table is not self._origins.table or before is None or _ways_of(before) != _ways_of(config):
            self.memory.clear()
        if not self._origins.table.has_origins:  # the station then only decides what to hold
            self._close(name)
            return None
        if name not in self.by_station:
            store, self._progress[name] = Store(self._folder, name), _Progress()
            neighbours = Neighbours(self._host.stations, self.by_station, self._peers)
            self.by_station[name] = StationCache(
                name, store, self._filler, neighbours, self._peers, self.has_news, self.memory
            )
            self._reporter.follow(name, self.by_station[name].contents.tracked)
            if store.rows and name in self._host.saved:
                self._progress[name].filled = (self._host.saved[name].epoch, None)
        self._progress[name].plan_taken = None
        self._filler.slots.serve(())  # until the next pass decides which stations may fetch
        self._wake.set()
        return self.by_station[name].configure(config)

    async def run(self) -> None:
        while True:
            began = self._clock.monotonic()
            for name in self.by_station.keys() - self._host.stations.keys():
                self._close(name)
            if self._host.knows_its_stations:
                grace_s = 0 if self._filler.disk.is_short else self._keep_retired_s
                tend_retired(self._folder, self._host.stations, grace_s, self._clock.wall())
            troubles = self._troubles()
            self._filler.slots.serve(
                cache.contents.fill_next
                for name, cache in self.by_station.items()
                if self._tend(self._host.stations[name], cache, troubles)
            )
            self._wake.clear()
            pause_s = max(_PASS_S, min(5 * (self._clock.monotonic() - began), 2))
            if self._is_idle_since(began - _IDLE_AFTER_S):
                await sleep_until(self._wake, max(pause_s, _IDLE_PASS_S))
            else:
                await asyncio.sleep(pause_s)

    def _is_idle_since(self, time: float) -> bool:
        quiet = (station.quiet_since for station in self._host.stations.values())
        return self._news_at < time and all(since is not None and since < time for since in quiet)

    def _troubles(self) -> dict[Cause, str]:
        reasons: dict[Cause, str | None] = {
            "origin": self._origins.health.reason,
            "disk": self._host.disk.reason or self._filler.disk.outage.reason,
        }
        return {cause: reason for cause, reason in reasons.items() if reason}

    def _tend(self, station: Station, cache: StationCache, troubles: dict[Cause, str]) -> bool:
        """Bring a station's cache up to date and report on it. Return whether the station may fetch."""
        policy = cache.config.policy
        cache.follow_disk()
        self._hold_back(station, cache)
        is_settled = cache.policy.takes_plans and self._is_settled(station)
        if is_settled:
            self._offer_plan(station, cache)
        ready = policy.fill and (policy.follows_requests() or (is_settled and cache.may_fetch_a_plan))
        if ready:
            cache.contents.tidy()
        self._report(station, cache, troubles)
        return ready

    def _hold_back(self, station: Station, cache: StationCache) -> None:
        """Tell a station that its disk is full, once that has outlasted most outages, or that it has room again.

        Its neighbours then plan around the items that it lacks.
        """
        config, disk, progress = cache.config, self._filler.disk, self._progress[station.name]
        if not (disk.is_full or progress.held_back_in):
            return
        lasts = self._clock.monotonic() > disk.changed_at + OUTAGE_PATIENCE * config.policy.dead_s
        negotiates = rules.negotiates(config) and config.site.drawn is None
        holds_back = negotiates and (disk.is_full if lasts else progress.held_back_in is not None)
        now_in = (station.state.incarnation, station.state.epoch) if holds_back else None
        if now_in != progress.held_back_in:
            progress.held_back_in = now_in
            self._host.post(station.name, DiskFull(cache.contents.tracked.holdings.held if holds_back else None))

    def _is_settled(self, station: Station) -> bool:
        """Return whether the station's plan is stable enough to fetch.

        It is if the network has converged since the station last saw a move, or its neighbourhood has long been quiet.
        """
        policy, since, epoch = station.config.policy, station.quiet_since, station.state.epoch
        if since is None:
            return False
        progress = self._progress[station.name]
        converged_in, heard_at = self._reporter.converged
        confirmed = converged_in == epoch and heard_at > since + policy.heartbeat_s / 2
        # A second move in one epoch follows a failure, which may be brief, so wait longer.
        still_s = (OUTAGE_PATIENCE if progress.filled[0] == epoch else 2) * policy.dead_s + 10 * policy.turn_s
        if confirmed or self._clock.monotonic() > since + still_s:
            progress.filled = (epoch, since)
        return progress.filled == (epoch, since)

    def _offer_plan(self, station: Station, cache: StationCache) -> None:
        progress, may_fetch = self._progress[station.name], cache.may_fetch_a_plan
        if progress.plan_taken != (now := (progress.filled, may_fetch, cache.policy.disk_is_full)):
            progress.plan_taken, plan = now, Plan(cache.config, station.state.offer.wanted, may_fetch)
            if cache.policy.needs_gains:
                self._slow_plans[station.name] = plan
                self._has_slow_plans.set()
            else:
                for decisions in cache.policy.on_plan(plan):
                    cache.carry_out(decisions)

    async def take_slow_plans(self) -> None:
        """Works out a plan's gains and hands it over in steps, so that users and other stations never wait for it."""
        while True:
            await self._has_slow_plans.wait()
            self._has_slow_plans.clear()
            while self._slow_plans:
                plan = self._slow_plans.pop(name := next(iter(self._slow_plans)))
                if (cache := self.by_station.get(name)) and (station := self._host.stations.get(name)):
                    await self._take_slow_plan(plan, station.question(), cache)

    @staticmethod
    async def _take_slow_plan(plan: Plan, question: rules.Question, cache: StationCache) -> None:
        policy, is_quick = cache.policy, rules.decides_quickly(question.config)
        gains = question.gains() if is_quick else await asyncio.to_thread(question.gains)
        for decisions in policy.on_plan(plan._replace(config=question.config, gains=gains)):
            if cache.policy is not policy:
                return
            cache.carry_out(decisions)
            await asyncio.sleep(0)

    def _report(self, station: Station, cache: StationCache, troubles: dict[Cause, str]) -> None:
        tracked, progress = cache.contents.tracked, self._progress[station.name]
        holdings = tracked.holdings
        if holdings.failed and self._clock.monotonic() > self._failing_logged_at + _LOG_EVERY_S:
            self._failing_logged_at, (item, failure) = self._clock.monotonic(), next(iter(holdings.failed.items()))
            logging.getLogger("cellcache").warning(
                "station %r cannot fetch %d of its items, such as %.200r: %s",
                *(station.name, len(holdings.failed), item, failure.reason),
            )
        told, held, digest = holdings.condition, cache.store.bytes, self._origins.hosts_digest
        if (held, troubles, digest) != (told.held_bytes, told.troubles, told.hosts_digest):
            hosts = self._origins.flag_hosts
            tracked.describe(Condition(held_bytes=held, troubles=troubles, hosts=hosts, hosts_digest=digest))
        if tracked.has_news:
            tracked.has_news, self._news_at = False, self._clock.monotonic()
            self._reporter.repeat(station.name)
        if self._reporter.protocol == 1 and progress.admissions_told != holdings.admissions:
            progress.admissions_told = holdings.admissions
            self._host.post(station.name, Admitted())

    async def inspect(self) -> None:
        """Notices files that were removed or changed."""
        while True:
            for number, (store, item) in enumerate(self._all_items(), 1):
                if not store.lookup(item):
                    await store.verify(item)
                if number % 20 == 0:
                    await asyncio.sleep(20 / _FILES_A_SECOND)
            await asyncio.sleep(_INSPECTION_PAUSE_S)

    async def scrub(self) -> None:
        """Notices damage that left no trace in a file's size or times."""
        while True:
            await asyncio.sleep(_SCRUB_EVERY_S)
            for store, item in self._all_items():
                if entry := store.entry(item):
                    await store.verify(item)
                    await asyncio.sleep(entry.size / _SCRUB_BYTES_PER_S)

    def _all_items(self) -> Iterator[tuple[Store, str]]:
        for cache in list(self.by_station.values()):
            for item in list(cache.store.rows):
                yield cache.store, item


def _ways_of(config: StationConfig) -> object:
    """Return what decides how a station answers a hit, besides its store and the hosts."""
    return config.policy, config.feature_level, config.terms.capacity_in_bytes
