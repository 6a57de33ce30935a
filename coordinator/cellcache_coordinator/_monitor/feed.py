"""Reads stations' reports from Redis: the news as it comes, and their logs where the news does not suffice."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterable
from itertools import islice
from typing import NamedTuple

from cellcache_coordinator._monitor.ledger import Ledger
from cellcache_services import _redis
from cellcache_services._redis_types import Redis
from cellcache_services._wire.released import ReleasedReport
from cellcache_services._wire.reports import LogEntry, log_name

_MAX_READ = 2_000
_BLOCK_MS = 200  # well under the socket timeout
_START, _FULL_READ_BYTES = "0-0", 2**22

# Takes each station with the log and the length that we know. Returns how many it did, and the entries we lack.
_READ_LOGS = f"""
local entries, size = {{}}, 0
for i = 1, #ARGV, 3 do
    if size > {_FULL_READ_BYTES} then return {{(i - 1) / 3, entries}} end
    local first = redis.call('HGET', KEYS[1], ARGV[i]) == ARGV[i + 1] and ARGV[i + 2] or 0
    for _, entry in ipairs(redis.call('LRANGE', '{_redis.LOG}' .. ARGV[i], first, -1)) do
        entries[#entries + 1], size = entry, size + #entry
    end
end
return {{#ARGV / 3, entries}}
"""

# Forgets the stations only if the network has not changed since, as a new one may have them again.
_FORGET = f"""
if redis.call('HGET', KEYS[1], 'revision') ~= ARGV[1] then return 0 end
for i = 2, #ARGV do
    redis.call('DEL', '{_redis.LOG}' .. ARGV[i])
    redis.call('HDEL', KEYS[2], ARGV[i])
    redis.call('HDEL', KEYS[3], ARGV[i])
end
return 1
"""


class News(NamedTuple):
    """What one read of the streams brought."""

    entries: list[LogEntry]
    #: Stations with an entry that was too long for the stream.
    stations: set[str]
    more: bool


class Feed:
    """Keeps the monitor's place in the streams."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._read_logs, self._forget = redis.register_script(_READ_LOGS), redis.register_script(_FORGET)
        self._positions = dict.fromkeys((_redis.CHANGES, _redis.NEWS), _START)

    async def begin(self, ledger: Ledger) -> None:
        """Read where every station stands, and take the news from there."""
        async with self._redis.pipeline() as snapshot:
            for stream in self._positions:
                snapshot.xrevrange(stream, count=1)
            *lasts, reports, stations = await snapshot.hvals(_redis.REPORTS).hkeys(_redis.LOGS).execute()
        self._positions = {s: last[0][0] if last else _START for s, last in zip(self._positions, lasts, strict=True)}
        for report in reports:
            ledger.take(_released_entry(report))
        async for entries in self.missing(ledger, stations):
            for entry in entries:
                ledger.take(entry)

    async def news(self) -> News | None:
        """None if some may have been trimmed away unread."""
        # From the last entry read, inclusive: if that one was trimmed away, others may have been.
        async with self._redis.pipeline(transaction=False) as both:
            for stream, position in self._positions.items():
                both.xrange(stream, position, count=_MAX_READ)
            batches = await both.execute()
        news = News([], set(), any(len(batch) == _MAX_READ for batch in batches))
        for (stream, position), batch in zip(self._positions.items(), batches, strict=True):
            if (len(batch) == _MAX_READ) if position == _START else (not batch or batch[0][0] != position):
                return None
            for _, fields in batch[position != _START :]:
                if "station" in fields:
                    news.stations.add(fields["station"])
                elif "entry" in fields:
                    news.entries.append(LogEntry.model_validate_json(fields["entry"]))
                else:
                    news.entries.append(_released_entry(fields["report"]))
            self._positions[stream] = batch[-1][0] if batch else position
        return news

    async def wait(self) -> None:
        """Until there is news, or for a moment."""
        await self._redis.xread(self._positions, count=1, block=_BLOCK_MS)

    async def missing(self, ledger: Ledger, stations: Iterable[str]) -> AsyncIterator[list[LogEntry]]:
        """The entries of these stations' logs that the ledger lacks, some megabytes at a time."""
        waiting = list(stations)
        while waiting:
            arguments: list[str | int] = []
            for name in islice(waiting, _MAX_READ):
                known = ledger.accounts.get(name)
                arguments += (name, log_name(known.process, known.log), known.index + 1) if known else (name, "", 0)
            done, texts = await self._read_logs([_redis.LOGS], arguments)
            del waiting[:done]
            yield list(map(LogEntry.model_validate_json, texts))

    async def forget(self, stations: list[str], revision: str) -> bool:
        """False if the scenario has changed since that revision, and may have them again."""
        return bool(await self._forget([_redis.SCENARIO, _redis.LOGS, _redis.REPORTS], [revision, *stations]))


def _released_entry(text: str) -> LogEntry:
    process, _, report = text.partition(" ")
    return ReleasedReport.model_validate_json(report).translated(process)
