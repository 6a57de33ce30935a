"""Looks after all of an agent's content: starts fills when stations have settled, checks files, and reports."""

from __future__ import annotations

import asyncio
import time
from itertools import islice

from cellcache_agent._cluster.reporter import Reporter
from cellcache_agent._host import Host
from cellcache_agent._machine.events import Wanted
from cellcache_agent._machine.station import Station
from cellcache_agent._metrics import HELD_BYTES
from cellcache_agent._serving.fetches import Fetches
from cellcache_agent._storage.disk_store import DiskStore, Index
from cellcache_agent._storage.eviction import OnlineCache
from cellcache_agent._storage.pacing import Pacing
from cellcache_agent._storage.station_cache import StationCache
from cellcache_services._wire.enrolment import StationConfig
from cellcache_services._wire.messages import Found, Notice

MAX_FILLS, MAX_ONLINE_FILLS = 8, 64
_PASS_S, _BUSY_PASS_S = 0.25, 0.01
_FILES_A_SECOND = 2_000
_SCRUB_EVERY_S, _SCRUB_BYTES_PER_S = 86_400, 20e6
_ADMISSION_WAIT_S = 0.3


class Caches:
    def __init__(
        self, host: Host, reporter: Reporter, index: Index, fetches: Fetches, pacing: Pacing, default_ttl_s: float
    ) -> None:
        self.stocks: dict[str, StationCache] = {}
        self.online: dict[str, OnlineCache] = {}
        self.fetches = fetches
        self._host, self._reporter, self._index, self._pacing, self._default_ttl_s = (
            host,
            reporter,
            index,
            pacing,
            default_ttl_s,
        )
        host.on_configured = self._configure
        HELD_BYTES.set_function(lambda: sum(stock.shelf.bytes for stock in self.stocks.values()))

    def _configure(self, config: StationConfig) -> None:
        name = config.station
        if name not in self.stocks:
            self.stocks[name] = StationCache(
                DiskStore(self._index, name), self.fetches, self._pacing, self._default_ttl_s
            )
        stock, before = self.stocks[name], self.online.pop(name, None)
        stock.configure(config)
        if policy := config.policy.online():
            held = before.sizes() if before else [(item, entry.size) for item, entry in stock.shelf.entries.items()]
            self.online[name] = OnlineCache(config, policy, held)
            stock.want(self.online[name].wanted())

    async def find(self, station: str, item: str) -> Found:
        stock, cache = self.stocks[station], self.online.get(station)
        entry = await stock.usable(item, _ADMISSION_WAIT_S if cache else 0)
        return Found(held=entry is not None, size=entry.size if entry else cache and cache.size_of(item))

    def notice(self, station: str, notice: Notice) -> None:
        if (cache := self.online.get(station)) and cache.react(notice):
            stock = self.stocks[station]
            stock.want(cache.wanted())
            if self._fills() < MAX_ONLINE_FILLS and stock.config.policy.fill:
                stock.fill(notice.item)

    def _fills(self) -> int:
        return sum(len(stock.filling) for stock in self.stocks.values())

    async def run(self) -> None:
        while True:
            for name in self.stocks.keys() - self._host.stations.keys():
                retired = self.stocks.pop(name)
                self.online.pop(name, None)
                retired.want(())
                retired.tidy()
            began, waiting = time.monotonic(), False
            for name, stock in self.stocks.items():
                waiting |= self._tend(self._host.stations[name], stock)
                self._reporter.hold(name, stock.holdings())
            await asyncio.sleep(max(_BUSY_PASS_S if waiting else _PASS_S, 5 * (time.monotonic() - began)))

    def _tend(self, station: Station, stock: StationCache) -> bool:
        """True if there is more to fetch than can start now."""
        cache = self.online.get(station.name)
        if cache:
            for item in stock.holdings().unkeepable:
                cache.discard(item)
            if set(cache.wanted()) != set(station.state.wanted):
                self._host.post(station.name, Wanted(cache.wanted()))
        ready = station.config.policy.fill and (cache is not None or (self._settled(station) and self._pacing.open))
        if ready:
            stock.want(cache.wanted() if cache else station.state.wanted)
            stock.tidy()
        due = stock.due(fetching=ready)
        for item in islice(due, max(0, MAX_FILLS - self._fills()) if due else 0):
            stock.fill(item)
        return bool(due)

    def _settled(self, station: Station) -> bool:
        """The whole network has converged since this station last saw a move; or all nearby has long been still."""
        policy, since = station.config.policy, station.quiet_since
        if since is None:
            return False
        epoch, heard_at = self._reporter.converged
        confirmed = epoch == station.state.epoch and heard_at > since + policy.heartbeat_s / 2
        return confirmed or time.monotonic() > since + 2 * policy.dead_s + 10 * policy.turn_s

    async def inspect(self) -> None:
        """Notice files that were removed or changed."""
        while True:
            listed = [(stock.shelf, item) for stock in self.stocks.values() for item in stock.shelf.entries]
            for number, (shelf, item) in enumerate(listed, 1):
                if not shelf.whole(item) and item in shelf.entries:
                    await shelf.verify(item)
                if number % 100 == 0:
                    await asyncio.sleep(100 / _FILES_A_SECOND)
            await asyncio.sleep(0.5)

    async def scrub(self) -> None:
        """Notice damage that left no trace in a file's size or times."""
        while True:
            await asyncio.sleep(_SCRUB_EVERY_S)
            for shelf, item in [(stock.shelf, item) for stock in self.stocks.values() for item in stock.shelf.entries]:
                if entry := shelf.entries.get(item):
                    await shelf.verify(item)
                    await asyncio.sleep(entry.size / _SCRUB_BYTES_PER_S)
