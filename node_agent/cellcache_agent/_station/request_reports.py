"""Tells the stations in a user's reach of each request, under a policy that follows requests."""

from __future__ import annotations

import asyncio
import math
from collections import Counter

from cellcache_agent._peers.peers import Peers
from cellcache_agent._policy.interface import RequestReport
from cellcache_agent._station.caches import Caches
from cellcache_agent._station.downloads import Download
from cellcache_agent._station.hearsay import GATHER_S, Hearsay
from cellcache_agent._types import Clock
from cellcache_services._wire.hearsay import ReportedRequest, RequestBatch, RequestBatchReply
from cellcache_services._wire.messages import Notice

#: The hits on one item that count in `GATHER_S`. An item with more is kept anyway, and more would slow the door.
_MOST_HITS_EACH = 4


class RequestReports:
    """Delivers the reports of requests to the stations in reach.

    A notice is delivered before the user is served. A `ReportedRequest` goes to other agents later, in a batch.
    """

    def __init__(self, caches: Caches, peers: Peers, hearsay: Hearsay, clock: Clock) -> None:
        self._caches, self._peers, self._hearsay, self._clock = caches.by_station, peers, hearsay, clock
        self._hits: Counter[tuple[str, str]] = Counter()
        self._counted_until = -math.inf

    def is_hot(self, station: str, item: str) -> bool:
        """Count a hit, and return whether the item has had so many just now that this one need not be reported."""
        if not self._hearsay.has_recipients:
            return False
        if (now := self._clock.monotonic()) >= self._counted_until:
            self._hits, self._counted_until = Counter(), now + GATHER_S
        self._hits[station, item] += 1
        return self._hits[station, item] > _MOST_HITS_EACH

    def deliver_here(self, report: RequestReport, download: Download | None) -> None:
        """Deliver all that needs no wait. A station of this agent that admits the item keeps the `download`, if any."""
        if heard := report.heard:
            self._hear(heard, download)
            elsewhere = {name: role for name, role in heard.parts.items() if name not in self._caches}
            self._hearsay.tell(ReportedRequest(heard.item, heard.size, elsewhere))
        if report.notice:
            self.receive_notice(report.notice, download)

    async def deliver(self, report: RequestReport, download: Download | None) -> None:
        self.deliver_here(report, download)
        if (notice := report.notice) and (
            agents := self._peers.by_agent(n for n in notice.to if n not in self._caches)
        ):
            posts = (
                self._peers.post(url, "notices", notice.model_copy(update={"to": to})) for url, to in agents.items()
            )
            await asyncio.gather(*posts)

    def receive_notice(self, notice: Notice, download: Download | None = None) -> None:
        for cache in filter(None, map(self._caches.get, notice.to)):
            cache.on_notice(notice, download)

    def receive_batch(self, batch: RequestBatch) -> RequestBatchReply:
        lacks = [each.station for each in batch.summaries if not self._peers.beliefs.update(each)]
        return RequestBatchReply(had=[at for at, heard in enumerate(batch.requests) if self._hear(heard)], lacks=lacks)

    def _hear(self, heard: ReportedRequest, download: Download | None = None) -> bool:
        """Pass a reported request to its stations in this agent. Return whether one of them had the item."""
        had = False
        for station, role in heard.parts.items():
            if cache := self._caches.get(station):
                had |= cache.on_heard(heard.item, heard.size, role, download)
        return had
