"""Hits from memory. The pipeline's answer to a plain request is kept, and given again to the same request.

1. Only the pipeline decides what a request gets. This file keeps its answer for as long as it would not change.
2. An answer goes when its item changes in the store, and all go when the hosts, the key rules or the policy change.
3. Every hit is counted, as demand and in the totals. Past `OBSERVED_PER_S`, the policy hears of a sample of them, and
   the rest are counted in bulk a moment later.
"""

from __future__ import annotations

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace

from cellcache_agent._http import http_rules
from cellcache_agent._policy.interface import Reach
from cellcache_agent._proxy.deliver import must_decode
from cellcache_agent._proxy.exchange import Copy, Exchange
from cellcache_agent._proxy.observe import Observer
from cellcache_agent._proxy.reach import reach_at_door
from cellcache_agent._proxy.reach_table import ReachTable
from cellcache_agent._proxy.request import Client
from cellcache_agent._proxy.responses import StoredResponse
from cellcache_agent._station.caches import Caches
from cellcache_agent._store.memory_tier import HeldResponse
from cellcache_agent._types import Activity, Clock, Outcome, Recorder, Reuse, SourceLostError

MAX_BODY_BYTES, OBSERVED_PER_S = 2**21, 1_000
#: A body may take this share of the budget, and one item may answer this many kinds of request.
_MOST_SHARE, _MOST_KEYS_EACH = 1 / 16, 16
_COUNT_EVERY_S, _MOST_READ_AT_ONCE, _REMEMBERED_MISSES = 0.1, 2, 64


class MemoryHits:
    """Fills the memory tier from the pipeline's hits, and accounts for the hits on it."""

    def __init__(
        self, caches: Caches, observer: Observer, table: ReachTable, record: Recorder, clock: Clock, logs_each: bool
    ) -> None:
        """With `logs_each`, every hit gets an outcome of its own, as the access log needs."""
        self.tier, self._caches, self._observer, self._table = caches.memory, caches.by_station, observer, table
        self._record, self._clock, self._logs_each = record, clock, logs_each
        self._uncounted: list[HeldResponse] = []
        self._samples_left, self._is_count_due = OBSERVED_PER_S * _COUNT_EVERY_S, False
        self._lately_missed: dict[Hashable, None] = {}
        self._reading: set[asyncio.Task[None]] = set()

    # Keeping

    def offer(self, exchange: Exchange, found: Copy, response: StoredResponse) -> None:
        """Keep a fresh hit, if the same request would get it again with no help from the network."""
        request, cache, entry = exchange.request, exchange.cache, found.entry
        if request.memory_key is None or cache is not found.cache or cache.policy.polls or cache.policy.routes_hits:
            return
        if entry.status != 200 or entry.selector or request.redirected or must_decode(request, entry.headers):
            return
        if entry.size > min(MAX_BODY_BYTES, _MOST_SHARE * self.tier.budget_bytes):
            return
        if self.tier.count_of(request.station, found.item) >= _MOST_KEYS_EACH:
            return
        stated_s = http_rules.stated_lifetime_s(entry.headers, entry.born) if "cookie" in request.headers else None
        times = (entry.born, entry.expires, min(entry.expires, math.inf if stated_s is None else entry.born + stated_s))
        outcome = Outcome(Activity.REQUEST, request.station, exchange.key, "local", "hit", host=request.behaviour.label)
        outcome.status, outcome.hit, outcome.result, outcome.reuse, outcome.method = (
            200,
            True,
            "hit",
            Reuse.PLANS,
            "GET",
        )
        outcome.size = outcome.body_bytes = entry.size
        head = _head_with_places(response.headers | {"content-length": str(entry.size)}, response.reason)
        held = HeldResponse(request.station, found.item, head, response.body or b"", *times, outcome)
        if response.body is not None:
            self.tier.put(request.memory_key, held)
        elif not request.client.behind_nginx:
            self._read_if_hot(request.memory_key, held, found)

    def _read_if_hot(self, key: Hashable, held: HeldResponse, found: Copy) -> None:
        """Read a larger body in the background, if it was asked for twice in a short while."""
        if key not in self._lately_missed:
            self._lately_missed[key] = None
            if len(self._lately_missed) > _REMEMBERED_MISSES:
                del self._lately_missed[next(iter(self._lately_missed))]
        elif len(self._reading) < _MOST_READ_AT_ONCE:
            del self._lately_missed[key]
            basis = (found.cache.store.rows.get(found.item), found.cache.config)
            self._reading.add(task := asyncio.create_task(self._read(key, held, found, basis)))
            task.add_done_callback(self._reading.discard)

    async def _read(self, key: Hashable, held: HeldResponse, found: Copy, basis: tuple[object, object]) -> None:
        cache, body, size = found.cache, bytearray(), found.entry.size
        if file := cache.store.open(found.item, found.entry):
            with suppress(SourceLostError):
                try:
                    while len(body) < size:
                        body += await file.read(len(body), size - len(body))
                finally:
                    file.release()
                is_unchanged = cache.store.rows.get(found.item) is basis[0] and cache.config is basis[1]
                if is_unchanged and self._caches.get(held.station) is cache:
                    self.tier.put(key, replace(held, body=bytes(body)))

    # Accounting

    def note(self, held: HeldResponse, who: Callable[[], tuple[Client, Mapping[str, str]]]) -> None:
        """Account for a hit. `who` gives its client and headers, and is called only if they are needed."""
        held.was_used = True
        if not self._is_count_due:
            self._is_count_due = True
            asyncio.get_running_loop().call_later(_COUNT_EVERY_S, self.count_the_rest)
        if self._samples_left > 0 or self._logs_each:
            return self._note_in_full(held, *who())
        if not held.uncounted_hits:
            self._uncounted.append(held)
        held.uncounted_hits += 1
        return None

    def _note_in_full(self, held: HeldResponse, client: Client, headers: Mapping[str, str]) -> None:
        outcome, cache = copy(held.outcome), self._caches[held.station]
        outcome.client = client.address
        outcome.referer, outcome.user_agent = headers.get("referer", "-"), headers.get("user-agent", "-")
        if self._samples_left > 0:
            self._samples_left -= 1
            reach = reach_at_door(client, cache, self._table) if cache.policy.learns_reach else None
            self._observer.count(outcome, reach)
            if report := self._observer.report(outcome, cache, reach or Reach({}), None):
                self._observer.reports.deliver_here(report, None)
        else:
            self._observer.counts.count_demand(outcome)
        self._record(outcome)

    def count_the_rest(self) -> None:
        uncounted, self._uncounted, self._is_count_due = self._uncounted, [], False
        self._samples_left = OBSERVED_PER_S * _COUNT_EVERY_S
        totals: dict[tuple[str, str], Outcome] = {}
        items: Counter[tuple[str, int]] = Counter()
        for held in uncounted:
            hits, one, held.uncounted_hits = held.uncounted_hits, held.outcome, 0
            if (total := totals.get((one.station, one.host))) is None:
                total = totals[one.station, one.host] = replace(one, body_bytes=0, times=0)
            total.times, total.body_bytes = total.times + hits, total.body_bytes + hits * one.size
            items[one.key.item, one.size] += hits
        self._observer.counts.count_hits(items)
        for total in totals.values():
            self._record(total)


def _head_with_places(headers: Mapping[str, str], reason: str) -> bytes:
    fields = {name.replace("%", "%%"): text.replace("%", "%%") for name, text in headers.items()}
    fields["age"], fields["cache-status"] = "%(age)d", fields["cache-status"].removesuffix(reason) + "hit; ttl=%(ttl)d"
    return "".join(["HTTP/1.1 200 OK\r\n", *map("%s: %s\r\n".__mod__, fields.items()), "\r\n"]).encode("latin-1")
