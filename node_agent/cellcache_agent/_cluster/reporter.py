"""Writes stations' reports to Redis, and renews the lease that tells the monitor this agent is alive."""

from __future__ import annotations

import asyncio
import time
from collections import deque
from contextlib import suppress

from redis.asyncio import Redis

from cellcache_services import _redis
from cellcache_services._http.health import Outage
from cellcache_services._wire.enrolment import Holdings, Report
from cellcache_services._wire.policy import Policy

_MAX_QUEUED = 20_000
_MAX_WRITE = 1_000
_GATHER_S = 0.02

# An older incarnation never overwrites a newer one. Returns 1 if Redis had no lease for this process, and the
# epoch in which the network is converged.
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
return {{unknown, tonumber(redis.call('GET', KEYS[5]) or 0)}}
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
        self._holdings: dict[str, Holdings] = {}
        self._wake = asyncio.Event()
        #: The epoch in which the monitor calls the network converged, or 0; and when that was heard.
        self.converged = (0, 0.0)

    def hold(self, station: str, holdings: Holdings) -> None:
        if holdings != self._holdings.get(station):
            self._holdings[station] = holdings
            if station in self._latest:
                self.submit(self._latest[station])

    def submit(self, report: Report) -> None:
        if report.station in self._holdings:
            report = report.model_copy(update={"holdings": self._holdings[report.station]})
        self._latest[report.station] = report
        self._queue.append(report)
        if len(self._queue) > _MAX_QUEUED + len(self._latest):
            self.start_afresh()
        self._wake.set()

    def forget(self, station: str) -> None:
        self._latest.pop(station, None)
        self._holdings.pop(station, None)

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
        keys, asked_at = (
            [_redis.LEASES, _redis.INCARNATIONS, _redis.REPORTS, _redis.CHANGES, _redis.CONVERGED],
            time.monotonic(),
        )
        unknown, epoch = await self._write(keys, arguments)
        self.converged = (epoch, asked_at)
        if unknown:
            self._queue.extend(self._latest.values())  # Redis may have lost them
