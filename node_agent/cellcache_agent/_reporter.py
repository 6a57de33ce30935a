"""Writes stations' reports to Redis, and renews the lease that tells the monitor this agent is alive."""

from __future__ import annotations

import asyncio
from collections import deque
from contextlib import suppress

from redis.asyncio import Redis

from cellcache_services import _redis
from cellcache_services._enrolment import Report
from cellcache_services._policy import Policy
from cellcache_services._server import Outage

_MAX_QUEUED = 20_000
_MAX_WRITE = 1_000
_GATHER_S = 0.02

# An older incarnation never overwrites a newer one. Returns 1 if Redis had no lease for this process.
_WRITE = (
    _redis.LUA_NOW_MS
    + f"""
local unknown = redis.call('ZADD', KEYS[1], now_ms + ARGV[2], ARGV[1])
for i = 3, #ARGV, 3 do
    if tonumber(ARGV[i + 1]) >= tonumber(redis.call('HGET', KEYS[2], ARGV[i]) or 0) then
        local entry = ARGV[1] .. ' ' .. ARGV[i + 2]
        redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1])
        redis.call('HSET', KEYS[3], ARGV[i], entry)
        redis.call('XADD', KEYS[4], 'MAXLEN', '~', {_redis.MAX_CHANGES}, '*', 'report', entry)
    end
end
return unknown
"""
)


class Reporter:
    def __init__(self, redis: Redis, process: str) -> None:
        self.outage = Outage("Redis")
        self.policy = Policy()
        self._write = redis.register_script(_WRITE)
        self._process = process
        self._queue: deque[Report] = deque()
        self._latest: dict[str, Report] = {}
        self._wake = asyncio.Event()

    def submit(self, report: Report) -> None:
        self._latest[report.station] = report
        self._queue.append(report)
        if len(self._queue) > _MAX_QUEUED + len(self._latest):
            self.start_afresh()
        self._wake.set()

    def forget(self, station: str) -> None:
        self._latest.pop(station, None)

    def start_afresh(self) -> None:
        """Skip the steps between, and write where every station stands now."""
        self._queue = deque(self._latest.values())

    async def run(self) -> None:
        while True:
            self._wake.clear()
            try:
                await self._flush()
                self.outage.ended()
            except _redis.UNAVAILABLE as error:
                self.outage.began(error)
                await asyncio.sleep(self.policy.heartbeat_s / 2)
                self.start_afresh()
            if not self._queue:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), self.policy.heartbeat_s / 2)
                await asyncio.sleep(_GATHER_S)

    async def _flush(self) -> None:
        reports = [self._queue.popleft() for _ in range(min(len(self._queue), _MAX_WRITE))]
        arguments: list[str | int] = [self._process, round(self.policy.suspect_s * 1000)]
        for report in reports:
            arguments += (report.station, report.incarnation, report.model_dump_json())
        if await self._write([_redis.LEASES, _redis.INCARNATIONS, _redis.REPORTS, _redis.CHANGES], arguments):
            self._queue.extend(self._latest.values())  # Redis may have lost them
