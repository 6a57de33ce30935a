"""Follows what agents write to Redis, and keeps the status and its history current."""

from __future__ import annotations

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from fastapi import HTTPException
from redis.asyncio import Redis

from cellcache import InputError
from cellcache_coordinator._monitor.journal import Journal
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._scenario.scenario import Analysis
from cellcache_coordinator._scenario.store import Store
from cellcache_services import _redis
from cellcache_services._http.health import Outage, Pulse
from cellcache_services._wire.views import Status

_MAX_READ = 2_000
_BLOCK_MS = 200  # well under the socket timeout
_GATHER_S = 0.02
_RETRY_S, _FRESH_S = 0.5, 2.0
_STALL_S = 120.0  # reading and analysing a very large network takes a minute

_LEAD_MS = 3_000
_MEASURED_OVER_S, _FEWEST_REQUESTS = 60, 100

# A lapsed lease is removed, so that its agent finds it gone if it comes back, and reports everything again.
_LOOK_AROUND = (
    _redis.LUA_NOW_MS
    + f"""
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now_ms)
local leads = (redis.call('GET', KEYS[2]) or ARGV[1]) == ARGV[1]
if leads and redis.call('PTTL', KEYS[2]) < {_LEAD_MS - 500} then
    redis.call('SET', KEYS[2], ARGV[1], 'PX', {_LEAD_MS})
end
return {{redis.call('ZRANGE', KEYS[1], 0, -1), leads and 1 or 0, redis.call('HMGET', KEYS[3], 'requests', 'hits')}}
"""
)


class Monitor:
    def __init__(self, redis: Redis, store: Store) -> None:
        self.outage = Outage("Redis")
        self.status = Status(state="stale", time=time.time())
        self.tally: NetworkState | None = None
        self.closing = False
        self._redis: Any = redis
        self._store = store
        #: Whether this coordinator does the background work.
        self.leads = False
        self.journal, self.pulse = Journal(redis), Pulse("the monitor", _STALL_S)
        self._look_around, self._name = redis.register_script(_LOOK_AROUND), secrets.token_hex(8)
        self._revision: str | None = None
        self._epoch, self._position = 0, "0-0"
        self._traffic: deque[tuple[float, int, int]] = deque(maxlen=_MEASURED_OVER_S)
        self._updating = asyncio.Lock()
        self._changed = asyncio.Event()

    def current(self) -> NetworkState:
        if self.tally is None:
            raise HTTPException(409, "there is no network yet: PUT /v1/network and /v1/demand first")
        return self.tally

    async def fresh_status(self) -> Status:
        """After a pause of this process, the last status must not pass for the present."""

        def fresh() -> bool:
            return self.status.state == "stale" or time.time() < self.status.time + _FRESH_S

        await self.wait_until(fresh, _FRESH_S)
        return self.status if fresh() else self.status.model_copy(update={"state": "stale"})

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
            self.pulse.beat()
            try:
                if not await self.update():
                    await self._redis.xread({_redis.CHANGES: self._position}, count=1, block=_BLOCK_MS)
                    await asyncio.sleep(_GATHER_S if self.tally else _RETRY_S)
            except (*_redis.UNAVAILABLE, InputError) as error:
                self.outage.began(error)
                self._revision, self.leads = None, False  # Redis may come back with other contents
                self._publish(self.status.model_copy(update={"state": "stale"}))
                await asyncio.sleep(_RETRY_S)

    async def update(self) -> bool:
        """Catch up with Redis. True if there is more to read at once."""
        async with self._updating:
            if await self._store.part("revision") != self._revision:
                await self._reload()
            self.outage.ended()
            if self.tally is None:
                self._publish(Status(state="empty", time=time.time(), epoch=self._epoch))
                return False
            # From the last entry read, inclusive: if that one was trimmed away, others may have been.
            entries = await self._redis.xrange(_redis.CHANGES, self._position, count=_MAX_READ)
            if self._position != "0-0" and (not entries or entries[0][0] != self._position):
                self._revision = None
                return True
            alive, leads, traffic = await self._look_around(
                [_redis.LEASES, _redis.LEADER, _redis.TRAFFIC], [self._name]
            )
            self.leads = bool(leads)
            self.tally.set_alive(set(alive))
            self.tally.fold(fields["report"] for position, fields in entries if position != self._position)
            self._position = entries[-1][0] if entries else self._position
            behind, status = len(entries) == _MAX_READ, self.tally.status(time.time())
            state = "converging" if behind and status.state == "converged" else status.state
            status = status.model_copy(
                update={"state": state, **self._measured(*(int(count or 0) for count in traffic))}
            )
            if self.leads:
                await self.journal.record(status, self.tally)
            self._publish(status)
            return behind

    def _measured(self, requests: int, hits: int) -> dict[str, object]:
        samples, now = self._traffic, time.monotonic()
        if not samples or now >= samples[-1][0] + 1:
            samples.append((now, requests, hits))
        asked, found = requests - samples[0][1], hits - samples[0][2]
        return {
            "requests": requests,
            "hits": hits,
            "measured_hit_ratio": found / asked if 0 <= found <= asked >= _FEWEST_REQUESTS else None,
        }

    async def _reload(self) -> None:
        revision, epoch, scenario = await self._store.load()
        async with self._redis.pipeline() as snapshot:
            reports, last = await snapshot.hvals(_redis.REPORTS).xrevrange(_redis.CHANGES, count=1).execute()
        tally = NetworkState(scenario) if scenario else None
        if tally:
            tally.set_alive(set(await self._redis.zrange(_redis.LEASES, 0, -1)))
            await asyncio.to_thread(tally.fold, reports)
        self.tally, self._revision, self._epoch, self._position = tally, revision, epoch, last[0][0] if last else "0-0"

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
