"""Counts requests in bounded memory, and reports each count to Redis exactly once."""

from __future__ import annotations

import asyncio
import itertools
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TypeVar

from cellcache._model.demand import MAX_ITEM_LENGTH, MAX_SIZE
from cellcache_agent._metrics import REQUESTS
from cellcache_agent._types import Activity, Outcome, Reuse
from cellcache_services import _redis
from cellcache_services._http.health import Outage
from cellcache_services._redis_types import Redis
from cellcache_services._wire.link_counters import link_field
from cellcache_services._wire.reports import RequestCounts

MAX_ITEMS, MAX_REQUEST_IDS = 10_000, 50_000
_FLUSH_S = 0.5
# Small reports help on a slow link: the totals wait behind at most 64 kB of names, and a break costs no more.
_ENTRIES_A_REPORT = 16
_BYTES_BESIDE_A_NAME = 30
_Counted = TypeVar("_Counted")

# Arguments: the process, the report's number, the number of counters, each counter with its increase, and the counts by
# item. A report whose reply was lost is resent under the same number, and the script ignores the duplicate.
_REPORT = f"""
if tonumber(redis.call('GET', KEYS[1]) or 0) >= tonumber(ARGV[2]) then return end
redis.call('SET', KEYS[1], ARGV[2], 'EX', 86400)
local last = 3 + 2 * ARGV[3]
for i = 4, last, 2 do
    redis.call('HINCRBY', KEYS[2], ARGV[i], ARGV[i + 1])
end
for i = last + 1, #ARGV do
    redis.call('XADD', KEYS[3], 'MAXLEN', '~', {_redis.MAX_REQUEST_REPORTS}, '*',
        'format', {_redis.COUNTS_FORMAT}, 'process', ARGV[1], 'counts', ARGV[i])
end
"""
_HITS, _MISSES = REQUESTS.labels("hit"), REQUESTS.labels("miss")


class Counts:
    """The requests and bytes that are not yet reported."""

    def __init__(self, redis: Redis, process: str, has_links: Callable[[str], bool] = lambda station: False) -> None:
        """Create the counts. What a station gets from each neighbour is counted only if it `has_links`."""
        self._has_links = has_links
        self._report, self._process = redis.register_script(_REPORT), process
        self._items: dict[str, tuple[int, int]] = {}
        self._reach: Counter[tuple[str, ...]] = Counter()
        self._requests = self._hits = 0
        #: Requests and bytes, by station and flow.
        self._flows: dict[tuple[str, str], list[int]] = defaultdict(lambda: [0, 0])
        #: The same, by station and the neighbour that they came through.
        self._carried: dict[tuple[str, str], list[int]] = defaultdict(lambda: [0, 0])
        self._outage = Outage("Redis, for the counts of requests,")
        self._seen: dict[int, None] = {}
        self._seen_before: dict[int, None] = {}
        self._numbers, self._entries = itertools.count(1), deque[str]()
        self._unsent: list[int | str] = []

    def count_demand(self, outcome: Outcome) -> bool:
        """Counts a user's request once its source is decided. Returns False for a retry, which does not count."""
        item = outcome.key.item if outcome.reuse is Reuse.PLANS else None  # uncacheable items are not demand
        if outcome.request_id:
            if (key := hash((outcome.request_id, item))) in self._seen or key in self._seen_before:
                return False
            if 2 * len(self._seen) >= MAX_REQUEST_IDS:
                self._seen, self._seen_before = {}, self._seen
            self._seen[key] = None
        if outcome.is_new:
            self._requests, self._hits = self._requests + 1, self._hits + outcome.hit
            (_HITS if outcome.hit else _MISSES).inc()
        if (stations := tuple(sorted(outcome.reach))) and (len(self._reach) < MAX_ITEMS or stations in self._reach):
            self._reach[stations] += 1
        if item and len(item) <= MAX_ITEM_LENGTH:
            self._count_item(item, outcome.size, 1)
        return True

    def count_hits(self, hits: Counter[tuple[str, int]]) -> None:
        """Count users' hits in bulk, given by item and size."""
        self._requests, self._hits = self._requests + (total := hits.total()), self._hits + total
        _HITS.inc(total)
        for (item, size), times in hits.items():
            self._count_item(item, size, times)

    def _count_item(self, item: str, size: int, times: int) -> None:
        if len(self._items) >= MAX_ITEMS and item not in self._items:
            self._items = dict(sorted(self._items.items(), key=lambda pair: -pair[1][0])[: MAX_ITEMS // 2])
        count, known = self._items.get(item, (0, 0))
        self._items[item] = (count + times, size if 0 < size <= MAX_SIZE else known)

    def record(self, outcome: Outcome) -> None:
        """Adds a finished request or fetch to the totals from which savings are worked out."""
        station, is_request = outcome.station, outcome.activity is Activity.REQUEST
        if outcome.activity is Activity.ORIGIN_FETCH:
            for flow in ("backhaul", "fills")[: 1 + outcome.for_fill]:
                self._flows[station, flow][0] += 1
                self._flows[station, flow][1] += outcome.body_bytes
            return
        if is_request and outcome.source:
            self._flows[station, outcome.source][0] += outcome.times
        for (source, via), size in outcome.bytes_by_source():
            if is_request:
                self._flows[station, source][1] += size
            if via and self._has_links(station):
                self._carried[station, via][0] += is_request
                self._carried[station, via][1] += size

    def _take_counters(self) -> list[int | str]:
        counters = Counter({"requests": self._requests, "hits": self._hits})
        for (station, flow), counts in self._flows.items():
            for unit, count in zip(("requests", "bytes"), counts, strict=True):
                counters[f"{flow}_{unit}"] += count
                counters[f"{flow}_{unit}:{station}"] += count
        for pair, (requests, size) in self._carried.items():
            counters.update({link_field("requests", *pair): requests, link_field("bytes", *pair): size})
        self._flows.clear()
        self._carried.clear()
        self._requests = self._hits = 0
        return [len(counters), *(each for pair in counters.items() for each in pair)]

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_FLUSH_S)
                await self._flush()
        finally:  # the agent is stopping
            with suppress(TimeoutError):
                async with asyncio.timeout(_FLUSH_S):
                    await self._flush()

    async def _flush(self) -> None:
        """Sends what has been counted. After a failure, the next call carries on with the same report."""
        if not self._entries:
            self._entries.extend(_entries(self._items, self._reach))
            self._items, self._reach = {}, Counter()
        has_totals = bool(self._requests or self._flows or self._carried)
        while self._unsent or self._entries or has_totals:
            if not self._unsent:
                some = [self._entries.popleft() for _ in range(min(len(self._entries), _ENTRIES_A_REPORT))]
                self._unsent, has_totals = [self._process, next(self._numbers), *self._take_counters(), *some], False
            try:
                await self._report([_redis.COUNTED + self._process, _redis.TRAFFIC, _redis.REQUESTS], self._unsent)
            except _redis.UNAVAILABLE as error:
                return self._outage.began(error)
            self._outage.ended()
            self._unsent = []
        return None


def _entries(items: dict[str, tuple[int, int]], reach: Counter[tuple[str, ...]]) -> Iterator[str]:
    for part in _in_parts(items.items(), lambda pair: pair[0]):
        yield RequestCounts(items=dict(part)).model_dump_json()
    for sets in _in_parts(reach.items(), lambda pair: '","'.join(pair[0])):
        yield RequestCounts(items={}, reach=sets).model_dump_json()


def _in_parts(counts: Iterable[_Counted], name_of: Callable[[_Counted], str]) -> Iterator[list[_Counted]]:
    """Split the counts into small parts, so that the stream's limit on entries also limits its bytes."""
    part: list[_Counted] = []
    size = 0
    for counted in counts:
        cost = len(name_of(counted).encode(errors="replace")) + _BYTES_BESIDE_A_NAME
        if part and size + cost > _redis.FULL_COUNTS_BYTES:
            yield part
            part, size = [], 0
        part.append(counted)
        size += cost
    if part:
        yield part
