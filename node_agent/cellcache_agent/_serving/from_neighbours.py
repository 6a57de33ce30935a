"""Serving a request through another station: by a redirect, by a relay, or by handing a miss over."""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator
from dataclasses import replace

from cellcache_agent._serving import http_rules
from cellcache_agent._serving.following import Following, Keeper
from cellcache_agent._serving.neighbours import Neighbours, Sighting
from cellcache_agent._serving.origin import Answer, Fetch, FetchError, Origins, Payer, as_fetch_error
from cellcache_agent._serving.reach import Reach, redirect_to
from cellcache_agent._serving.request import Entrance, GoodFor, UserRequest
from cellcache_agent._serving.responses import RELAYED_DATE, RELAYED_GOOD_FOR, own_headers
from cellcache_agent._serving.resuming import resumed
from cellcache_agent._serving.spool import SourceLostError
from cellcache_agent._serving.visit import Copy, Counting, Visit, copy_at, for_origin, good_for_status
from cellcache_agent._storage.caches import Caches


class FromNeighbours:
    """The engine's second choice, after the station's own copy."""

    def __init__(
        self,
        caches: Caches,
        neighbours: Neighbours,
        following: Following,
        reach: Reach,
        counting: Counting,
        origins: Origins,
    ) -> None:
        self._caches, self._neighbours, self._following, self._reach = caches, neighbours, following, reach
        self._counting, self._origins = counting, origins

    async def serve(self, visit: Visit, adaptive: bool) -> Copy | bool:
        """A copy in this agent; or else whether the request has been answered."""
        request = visit.request
        if adaptive:
            visit.sightings = await self._neighbours.look_up(self._reach.others(request)[0], request.item)
        others, within_reach = self._reach.likely_holders(request, visit.sightings)
        if within_reach and others:
            sightings = visit.sightings or await self._neighbours.look_up(others, request.item)
            others = [name for name in others if name in sightings and sightings[name].found.held]
            if others and await self._redirect(visit, others[0], sightings[others[0]]):
                return True
        at_door = request.entrance is Entrance.DOOR
        if at_door and (found := await self._copy_in_this_agent(others, request) or await self._relay(visit, others)):
            return found
        if adaptive and visit.to_count:
            visit.keeper = self._following.highest_bidder(request, visit.sightings)
        return await self.hand_over(visit)

    async def _redirect(self, visit: Visit, holder: str, sighting: Sighting) -> bool:
        if (headers := redirect_to(holder, sighting.agent, request := visit.request)) is None:
            return False
        await self._counting.count(visit, sighting.found.size or 0, True, GoodFor.PLANS)
        own_headers(headers, request, self._origins.via, True, "fwd=uri-miss; detail=redirect")
        await visit.reply.whole(307, headers)
        return True

    async def hand_over(self, visit: Visit) -> bool:
        """To a keeper in another agent, so that the download passes through it. If that fails, the station keeps it."""
        request, keeper = visit.request, visit.keeper
        if keeper is None or keeper.station in self._caches.by_station:
            return False
        # The answer to such a request can seldom be shared, and credentials should travel no further than they must.
        if not http_rules.has_credentials(request.headers) and await self._relay(visit, [keeper.station], True):
            return True
        visit.keeper = Keeper(request.station)
        return False

    async def _relay(self, visit: Visit, stations: list[str], hands_over: bool = False) -> bool:
        request, remote = visit.request, [name for name in stations if name not in self._caches.by_station]
        passed = replace(request, headers=for_origin(request)) if hands_over else request
        fetch_s = self._origins.timeout_s if hands_over else None
        if not remote or (answer := await self._neighbours.relay(remote, passed, fetch_s)) is None:
            return False
        try:
            headers = http_rules.end_to_end(answer.headers)
            headers["date"] = headers.pop(RELAYED_DATE) or headers["date"]
            part = http_rules.part_of(headers) if answer.status == 206 else None
            size, hit = (part[2] if part else http_rules.length_of(answer.headers)), headers.get("x-cache") == "HIT"
            told = headers.pop(RELAYED_GOOD_FOR, "")
            good_for = GoodFor(told) if told in [*GoodFor] else good_for_status(answer.status)
            await self._counting.count(visit, size or 0, hit, good_for)
            visit.source = "neighbour" if hit else "origin"
            own_headers(headers, request, self._origins.via, hit, "fwd=uri-miss; detail=neighbour")
            pieces = _relayed(answer, resumable=bool(part) or answer.status == 200)
            first, end = part[:2] if part else (0, math.inf if size is None else size)
            fetch = Fetch(request.host, request.target, for_origin(request), payer=Payer(request.station))
            await visit.reply.stream(
                answer.status, headers, resumed(pieces, headers, first, end, self._origins, fetch), answer.personal
            )
        finally:
            answer.close()
        return True

    async def _copy_in_this_agent(self, stations: list[str], request: UserRequest) -> Copy | None:
        for cache in filter(None, map(self._caches.by_station.get, stations)):
            if copy := await copy_at(cache, request):
                return copy
        return None


async def _relayed(answer: Answer, resumable: bool) -> AsyncGenerator[bytes]:
    try:
        with as_fetch_error("a neighbour"):
            while piece := await answer.next_piece():
                yield piece
    except FetchError as error:
        raise SourceLostError if resumable else error from None
