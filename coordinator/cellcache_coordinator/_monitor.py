"""Follows what agents write to Redis, and keeps the status and its history current."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from fastapi import HTTPException
from redis.asyncio import Redis

from cellcache_coordinator._scenario import Analysis
from cellcache_coordinator._store import Store
from cellcache_coordinator._tally import Tally
from cellcache_services import _redis
from cellcache_services._server import Outage
from cellcache_services._views import HistoryPoint, Status

_MAX_READ = 2_000
_BLOCK_MS = 200  # well under the socket timeout
_GATHER_S = 0.02
_RETRY_S = 0.5

# A lapsed lease is removed, so that its agent finds it gone if it comes back, and reports everything again.
_LIVE_PROCESSES = (
    _redis.LUA_NOW_MS
    + """
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now_ms)
return redis.call('ZRANGE', KEYS[1], 0, -1)
"""
)


class Monitor:
    def __init__(self, redis: Redis, store: Store) -> None:
        self.outage = Outage("Redis")
        self.status = Status(state="stale", time=time.time())
        self.tally: Tally | None = None
        self.closing = False
        self._redis: Any = redis
        self._store = store
        self._live_processes = redis.register_script(_LIVE_PROCESSES)
        self._revision: str | None = None
        self._position = "0-0"
        self._recorded: object = None
        self._updating = asyncio.Lock()
        self._changed = asyncio.Event()

    def current(self) -> Tally:
        if self.tally is None:
            raise HTTPException(409, "there is no network yet: PUT /v1/network and /v1/demand first")
        return self.tally

    async def certify(self) -> None:
        """Tighten the upper bound of each new network and demand, while all else goes on."""
        done = None
        while True:
            analysis = self.tally.scenario.analysis if self.tally else None
            if analysis is not None and analysis is not done:
                await asyncio.to_thread(analysis.tighten, partial(self._has_left, analysis))
            done = analysis
            await asyncio.sleep(_RETRY_S)

    def _has_left(self, analysis: Analysis) -> bool:
        return self.closing or self.tally is None or self.tally.scenario.analysis is not analysis

    async def run(self) -> None:
        while True:
            try:
                if not await self.update():
                    await self._redis.xread({_redis.CHANGES: self._position}, count=1, block=_BLOCK_MS)
                    await asyncio.sleep(_GATHER_S if self.tally else _RETRY_S)
            except _redis.UNAVAILABLE as error:
                self.outage.began(error)
                self._revision = None  # Redis may come back with other contents
                self._publish(self.status.model_copy(update={"state": "stale"}))
                await asyncio.sleep(_RETRY_S)

    async def update(self) -> bool:
        """Catch up with Redis. True if there is more to read at once."""
        async with self._updating:
            if await self._store.revision() != self._revision:
                await self._reload()
            self.outage.ended()
            if self.tally is None:
                self._publish(Status(state="empty", time=time.time()))
                return False
            # From the last entry read, inclusive: if that one was trimmed away, others may have been.
            entries = await self._redis.xrange(_redis.CHANGES, self._position, count=_MAX_READ)
            if self._position != "0-0" and (not entries or entries[0][0] != self._position):
                self._revision = None
                return True
            self.tally.set_alive(set(await self._live_processes([_redis.LEASES])))
            self.tally.fold(fields["report"] for position, fields in entries if position != self._position)
            self._position = entries[-1][0] if entries else self._position
            behind = len(entries) == _MAX_READ
            status = self.tally.status(time.time())
            if behind and status.state == "converged":
                status = status.model_copy(update={"state": "converging"})
            await self._record(status)
            self._publish(status)
            return behind

    async def _reload(self) -> None:
        revision, scenario = await self._store.load()
        async with self._redis.pipeline() as snapshot:
            reports, last = await snapshot.hvals(_redis.REPORTS).xrevrange(_redis.CHANGES, count=1).execute()
        tally = Tally(scenario) if scenario else None
        if tally:
            alive = set(await self._live_processes([_redis.LEASES]))
            tally.set_alive(alive)
            await asyncio.to_thread(tally.fold, reports)
        self.tally, self._revision, self._position = tally, revision, last[0][0] if last else "0-0"

    async def _record(self, status: Status) -> None:
        news = (status.epoch, status.state, status.miss_probability, status.stations_live)
        if news != self._recorded and (status.state != "waiting" or self._recorded):
            point = HistoryPoint.model_validate(status, from_attributes=True).model_dump_json()
            await self._redis.xadd(_redis.HISTORY, {"point": point}, maxlen=_redis.MAX_HISTORY)
            self._recorded = news

    async def history(self, limit: int) -> list[HistoryPoint]:
        entries = await self._redis.xrevrange(_redis.HISTORY, count=limit)
        return [HistoryPoint.model_validate_json(fields["point"]) for _, fields in reversed(entries)]

    def _publish(self, status: Status) -> None:
        self.status = status
        self._changed.set()
        self._changed = asyncio.Event()

    async def wait_until(self, condition: Callable[[], bool], timeout_s: float) -> None:
        """Return when the condition holds, the time is up, or the server is shutting down."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not (self.closing or condition()):
                    await self._changed.wait()

    def close(self) -> None:
        self.closing = True
        self._changed.set()
