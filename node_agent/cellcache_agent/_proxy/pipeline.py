"""The steps of a request, from top to bottom.

1. **Key.** The request gets its key and its deadline. Neither changes afterwards. A rule may bypass steps 2, 3 and 6.
2. **Look up** the station's own copy. A policy that routes hits may first send the request to another station.
3. **Route** a miss: to a neighbour that is believed to hold the object, or else through the one that is to keep it.
4. **Fetch** from the origin, joining a download that is under way, or have the origin confirm a stale copy.
5. **Observe.** The outcome is counted as demand, and the policy tells the stations in reach of it.
6. **Store** the download, if the station wants the object.
7. **Deliver** the response.
8. **Record** the outcome, for the metrics, the access log and the savings.

The first of steps 2 to 4 that has a response ends the search, and every response goes through steps 5 to 8.

For a large object, steps 2 to 6 find just one slice. Step 7 then repeats them for each further slice that it needs.
A plain hit may be kept in memory, and the same request then gets it again without these steps.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field
from functools import partial

from cellcache._model.demand import MAX_ITEM_LENGTH
from cellcache._model.slices import Slice
from cellcache_agent._http import http_rules, slicing
from cellcache_agent._http.fields import without
from cellcache_agent._http.http_rules import Use
from cellcache_agent._peers.peers import WAIT_S
from cellcache_agent._policy.interface import Reach
from cellcache_agent._proxy.deliver import ResponseWriter
from cellcache_agent._proxy.exchange import Copy, Exchange, key_for
from cellcache_agent._proxy.fetch import Fetcher, is_passed_on
from cellcache_agent._proxy.memory_hits import MemoryHits
from cellcache_agent._proxy.observe import Observer
from cellcache_agent._proxy.request import Entrance, Request
from cellcache_agent._proxy.responses import ErrorResponse, Response, StoredResponse
from cellcache_agent._proxy.revalidation_limit import RevalidationLimit
from cellcache_agent._proxy.route import Router
from cellcache_agent._proxy.sliced import SlicedResponse
from cellcache_agent._station.caches import Caches
from cellcache_agent._station.recent_reasons import RecentReasons
from cellcache_agent._types import (
    Activity,
    CacheResult,
    Clock,
    FetchError,
    Outcome,
    Recorder,
    Reuse,
    SourceLostError,
    Version,
)
from cellcache_agent._upstream.origins import Origins

_LONGEST_SLICED_KEY = MAX_ITEM_LENGTH - 40  # a slice's id is longer by its bytes


@dataclass(frozen=True)
class Pipeline:
    """Serves the requests of all of an agent's stations, by whichever way they came in."""

    caches: Caches
    router: Router
    fetcher: Fetcher
    origins: Origins
    observer: Observer
    memory: MemoryHits
    record: Recorder
    reasons: RecentReasons
    clock: Clock
    slice_bytes: int
    _revalidations: RevalidationLimit = field(default_factory=RevalidationLimit)

    async def serve(self, request: Request, writer: ResponseWriter) -> None:
        exchange = self._begin(request, began := self.clock.monotonic())
        response, outcome = await self._respond(exchange)
        outcome.head_s = self.clock.monotonic() - began
        if response.slice and request.is_users:
            further, outdate = partial(self._open_slice, exchange), partial(self.fetcher.outdate_version, exchange)
            response = SlicedResponse(exchange, self.origins, response, outcome.head_s, further, outdate)
        try:
            await response.deliver(writer)
        except (FetchError, SourceLostError) as error:
            logging.getLogger("cellcache").warning("a response was cut short: %s", error)
        finally:  # also for a response that the agent's shutdown cuts
            response.close()
            if request.is_users and writer.status:
                if isinstance(response, SlicedResponse):
                    response.sum_up(outcome)
                outcome.status, outcome.body_bytes = writer.status, writer.bytes_sent
                outcome.content_range = writer.headers.get("content-range", "")
                outcome.duration_s = self.clock.monotonic() - began
                self.record(outcome)

    async def _respond(self, exchange: Exchange) -> tuple[Response, Outcome]:
        """Take steps 2 to 6. The caller must close the response."""
        try:
            response = await self._find(exchange)
        except FetchError as error:
            response = ErrorResponse(exchange, error)
        outcome = self._outcome_of(exchange, response)
        if response.not_kept:
            self.reasons.note(exchange.request.station, exchange.key.url, response.not_kept)
        try:
            if _is_demand(exchange, response):
                await self._observe(exchange, response, outcome)
            response.store()
        except BaseException:
            response.close()
            raise
        return response, outcome

    async def _open_slice(self, first: Exchange, part: Slice, span: tuple[int, int], version: Version) -> Response:
        """Respond to a later part of a request. The first has met its conditions and got the origin's consent."""
        asked = first.request
        headers = slicing.with_range(without(asked.headers, "cache-control", "pragma", *http_rules.CONDITIONS), *span)
        client = asked.client._replace(behind_nginx=False)
        request = asked._replace(
            headers=headers, client=client, redirected=False, slice=part, version=version, memory_key=None
        )
        cache, deadline = self.caches.by_station.get(asked.station), self._deadline(request, self.clock.monotonic())
        exchange = Exchange(request, cache, first.key, False, math.inf, deadline, self.clock, part)
        return (await self._respond(exchange))[0]

    def _begin(self, request: Request, now: float) -> Exchange:
        cache = self.caches.by_station.get(request.station)
        rules = request.behaviour.keys
        key = key_for(request.name, cache, rules if request.entrance is Entrance.DOOR else None)
        if "cookie" in request.headers:
            request = _without_idle_cookies(request)
        max_age_s = http_rules.max_age_asked_s(request.headers)
        if max_age_s < math.inf and not self._revalidations.allows(key.url, now):
            max_age_s = math.inf
        signed = request.version is None and rules.needs_the_origins_consent(key.url)
        exchange = Exchange(
            request, cache, key, signed, max_age_s, self._deadline(request, now), self.clock, request.slice
        )
        if request.is_users and self.slice_bytes and cache and cache.may_slice and _may_be_sliced(exchange):
            exchange.slice = slicing.first_slice(request.headers if request.method == "GET" else {}, self.slice_bytes)
        return exchange

    def _deadline(self, request: Request, now: float) -> float:
        # The origin gets its full timeout even after a neighbour has timed out.
        return now + (self.origins.timeout_s + WAIT_S if request.within_s is None else request.within_s)

    async def _find(self, exchange: Exchange) -> Response:
        if len(exchange.key.url) > MAX_ITEM_LENGTH:
            raise FetchError(f"a key has at most {MAX_ITEM_LENGTH:,} characters", 414)
        if is_passed_on(exchange.request):
            return await self.fetcher.pass_on(exchange)

        table, request = self.origins.table, exchange.request
        found = await self._look_up(exchange) or await self.router.route_miss(exchange)
        if not isinstance(found, Copy):
            return found or await self.fetcher.fetch(exchange, None)
        if table is not self.origins.table and not self.origins.is_in_force(request.behaviour, request.target):
            return await self.fetcher.fetch(exchange, None)
        if found.use is Use.ONCE_CONFIRMED:
            return await self.fetcher.fetch(exchange, found)
        if found.use is Use.WHILE_CONFIRMING:
            self.fetcher.refresh_later(exchange, found)
        reason = f"hit; ttl={int(found.entry.expires - self.clock.wall())}"
        result: CacheResult = "hit" if found.use is Use.AS_IT_IS else "stale"
        stored = StoredResponse.open(exchange, self.origins, found, reason, result)
        if stored and found.use is Use.AS_IT_IS:
            self.memory.offer(exchange, found, stored)
        return stored or await self.fetcher.fetch(exchange, None)

    async def _look_up(self, exchange: Exchange) -> Response | Copy | None:
        if (cache := exchange.cache) is None:
            return None
        if cache.policy.routes_hits and exchange.request.is_users:
            return await self.router.route_to_home(exchange, cache)
        if cache.policy.polls and exchange.may_be_demand:
            await self.router.poll(exchange)
        return await exchange.copy_at(cache)

    def _outcome_of(self, exchange: Exchange, response: Response) -> Outcome:
        request = exchange.request
        return Outcome(
            Activity.REQUEST,
            request.station,
            exchange.slice_key if response.slice else exchange.key,
            # For the station that the user first asked, a redirected request was served by a neighbour.
            "neighbour" if request.redirected and response.source == "local" else response.source,
            response.reason,
            host=request.behaviour.label,
            size=response.size,
            is_new=request.is_new and request.version is None,
            via=response.via,
            hit=response.hit,
            collapsed=response.collapsed,
            result=response.result,
            reuse=response.reuse,
            role=request.role,
            method=request.method,
            client=request.client.address,
            referer=request.headers.get("referer", "-"),
            user_agent=request.headers.get("user-agent", "-"),
            request_id=request.client.request_id,
        )

    async def _observe(self, exchange: Exchange, response: Response, outcome: Outcome) -> None:
        request, cache = exchange.request, exchange.cache
        if request.is_users:  # a neighbour counts the requests that it relays
            reach = self.router.reach_of(exchange) if cache and cache.policy.learns_reach else None
            if not self.observer.count(outcome, reach):
                return
        if cache is None or (outcome.reuse is Reuse.NOTHING and (response.download or not outcome.hit)):
            return
        if report := self.observer.report(outcome, cache, exchange.reach or Reach({}), exchange.route):
            download = response.download if response.download and response.download.can_be_kept else None
            await self.observer.reports.deliver(report, download)


def _may_be_sliced(exchange: Exchange) -> bool:
    is_cached = not is_passed_on(exchange.request)
    return is_cached and not exchange.has_own_signature and len(exchange.key.url) <= _LONGEST_SLICED_KEY


def _is_demand(exchange: Exchange, response: Response) -> bool:
    """Return whether a request counts for the item that answers it.

    A later range of a whole object does not, unless the object is as small as a slice, which a miss fetches in full.
    """
    request = exchange.request
    if response.is_error or not exchange.may_be_demand:
        return False
    if response.slice or request.version:
        return response.slice is not None
    is_small = exchange.slice is not None and 0 < response.size <= exchange.slice.end - exchange.slice.first
    return request.is_new or (is_small and (response.download is None or response.download.can_be_kept))


def _without_idle_cookies(request: Request) -> Request:
    """Remove the cookies that do not matter. A host's rules leave a request that changes something as it is."""
    behaviour = request.behaviour
    if not (behaviour.keys.drop_cookies or (behaviour.filters_cookies and request.method in ("GET", "HEAD"))):
        return request
    headers = dict(request.headers)
    cookies = filter(None, map(str.strip, headers.pop("cookie").split(";")))
    if not behaviour.keys.drop_cookies and (kept := "; ".join(filter(behaviour.cookie_matters, cookies))):
        headers["cookie"] = kept
    # The key says only that there are cookies, and another user's may be ones that matter.
    is_alike = behaviour.keys.drop_cookies or "cookie" in headers
    return request._replace(headers=headers, memory_key=request.memory_key if is_alike else None)
