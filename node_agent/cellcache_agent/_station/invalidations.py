"""When a user changes an object through a door, its station and every neighbour drop their copies (RFC 9111, 4.4).

An invalidation is state and not a message: it stays in the log until each neighbour has confirmed it. A station that
is cut off goes on serving what it has, and catches up within `REPAIRED_WITHIN_S` of being reachable again.
"""

from __future__ import annotations

import asyncio
from collections import defaultdict

from cellcache_agent._metrics import INVALIDATIONS_OWED
from cellcache_agent._peers.peers import WAIT_S, Peers
from cellcache_agent._station.cache import StationCache
from cellcache_agent._station.caches import Caches
from cellcache_agent._station.host import Host
from cellcache_agent._store.disk_writer import DiskWriter
from cellcache_agent._store.invalidation_log import InvalidationLog, LoggedInvalidation
from cellcache_agent._types import CacheKey, Clock
from cellcache_services._wire.messages import Invalidation

_REPAIR_EVERY_S, _AT_ONCE = 1.0, 32
#: This holds for up to `_AT_ONCE` invalidations. Each further batch takes one more round trip.
REPAIRED_WITHIN_S = _REPAIR_EVERY_S + 2 * WAIT_S
_NO_CONTENT_ROUTES = 404  # the status from an agent that has no origin, or is of the first release


class Invalidations:
    """Makes, receives and repairs invalidations."""

    def __init__(
        self, log: InvalidationLog, host: Host, caches: Caches, peers: Peers, writer: DiskWriter, clock: Clock
    ) -> None:
        self._log, self._host, self._caches, self._peers = log, host, caches.by_station, peers
        self._writer, self._clock = writer, clock
        INVALIDATIONS_OWED.set_function(lambda: len(log.owed))

    async def announce(self, station: str, key: CacheKey) -> None:
        """Invalidate an object at a station and its neighbours.

        Return once the reachable neighbours have dropped their copies, and the others are in the log.
        """
        if (cache := self._caches.get(station)) is None:  # it is announced when the station has its configuration
            self._log.add(key, [station], self._clock.wall())
            return await self._log.save()
        here, elsewhere = self._around(cache)
        logged = self._log.add(key, elsewhere, self._clock.wall())
        agents = self._peers.by_agent(sorted(logged.owed_to))
        await asyncio.gather(self._drop(here, key.item), *(self._send(*each, logged) for each in agents.items()))
        return await self._log.save() if logged.owed_to else None

    async def announce_version(self, station: str, key: CacheKey, etag: str) -> None:
        """Drop the copies of an outdated version at a station and its neighbours, so that the user's next try succeeds.

        This is not logged. A copy that it misses is still within its lifetime, and is found out in the same way.
        """
        if cache := self._caches.get(station):
            here, elsewhere = self._around(cache)
            agents = self._peers.by_agent(elsewhere).items()
            posts = (
                self._peers.post(url, "invalidations", Invalidation(to=to, item=key.item, etag=etag))
                for url, to in agents
            )
            await asyncio.gather(self._drop(here, key.item, etag), *posts)

    def _around(self, cache: StationCache) -> tuple[list[StationCache], list[str]]:
        """Return a station and its neighbours in this agent, and the names of its other neighbours."""
        names = [each.id for each in cache.config.surroundings.neighbours]
        return [cache, *filter(None, map(self._caches.get, names))], [n for n in names if n not in self._caches]

    async def receive(self, invalidation: Invalidation) -> bool:
        """Apply another agent's invalidation. Return False if a station is not running here, so the sender retries."""
        here = list(filter(None, map(self._caches.get, invalidation.to)))
        if here:
            if invalidation.etag is None:
                self._log.add(here[0].key_for(invalidation.item), (), self._clock.wall())
            await self._drop(here, invalidation.item, invalidation.etag)
        return len(here) == len(invalidation.to)

    async def _drop(self, caches: list[StationCache], item: str, etag: str | None = None) -> None:
        """Drop the copies and wait for the disk. Otherwise a copy could come back after a restart."""
        for cache in caches:
            cache.invalidate(item, etag)
        await self._writer.flush()

    async def _send(self, url: str, stations: tuple[str, ...], logged: LoggedInvalidation) -> bool:
        status, _ = await self._peers.post(url, "invalidations", Invalidation(to=stations, item=logged.key.item))
        if is_done := status in (204, _NO_CONTENT_ROUTES):
            self._log.confirm(logged, stations)
        return is_done

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_REPAIR_EVERY_S)
                self._log.expire(self._clock.wall())
                if self._log.owed and self._caches:
                    await asyncio.gather(*(self._repair(*each) for each in self._owed_by_station().items()))
                await self._log.save()
        finally:
            await self._log.save()

    def _owed_by_station(self) -> dict[str, list[LoggedInvalidation]]:
        owed = defaultdict(list)
        for logged in self._log.owed.values():
            for name in logged.owed_to:
                owed[name].append(logged)
        return owed

    async def _repair(self, station: str, owed: list[LoggedInvalidation]) -> None:
        """Resend the invalidations that a station has not confirmed, even if its agent is shunned.

        Nothing is owed to a station that has left the neighbourhood.
        """
        is_neighbour = any(station in each.peers.by_id for each in self._host.stations.values())
        if cache := self._caches.get(station):  # it has been configured since, or has moved to this agent
            for logged in owed:
                self._log.confirm(logged, [station])
                await self.announce(station, cache.key_for(logged.key.item))
        elif self._host.knows_its_stations and not is_neighbour:
            for logged in owed:
                self._log.confirm(logged, [station])
        elif url := self._peers.addresses.get(station):
            for first in range(0, len(owed), _AT_ONCE):
                some = owed[first : first + _AT_ONCE]
                if not all(await asyncio.gather(*(self._send(url, (station,), each) for each in some))):
                    return
