"""The routing step: serving a request through another station, by a redirect, a relay, or handing it over."""

from __future__ import annotations

import math
from urllib.parse import quote

from cellcache_agent._http import http_rules
from cellcache_agent._peers.relay import Relay
from cellcache_agent._policy.interface import Reach, Route
from cellcache_agent._proxy.exchange import Copy, Exchange
from cellcache_agent._proxy.reach import reach_of
from cellcache_agent._proxy.reach_table import ReachTable
from cellcache_agent._proxy.request import REDIRECTED, Entrance, Request, marked
from cellcache_agent._proxy.responses import RedirectResponse, RelayedResponse, Response
from cellcache_agent._station.cache import StationCache
from cellcache_agent._station.caches import Caches
from cellcache_agent._station.lookups import Lookups
from cellcache_agent._types import DeclinedError
from cellcache_agent._upstream.origins import Origins
from cellcache_services._wire.messages import LookupAnswer

#: A request goes to a second station only if the first was wrongly believed to hold the item.
_MOST_STATIONS_ASKED = 2
#: A station that has named no door is relayed to for this long, without the lookup that precedes a redirect.
_DOORLESS_S = 60.0


class Router:
    """Carries out the routes that a policy chooses. Each returns a response, a copy in this agent, or None."""

    def __init__(self, caches: Caches, lookups: Lookups, relay: Relay, table: ReachTable, origins: Origins) -> None:
        self._caches, self._lookups, self._relay = caches.by_station, lookups, relay
        self._table, self._origins = table, origins
        self._doorless_until: dict[str, float] = {}

    def reach_of(self, exchange: Exchange) -> Reach:
        """Return the user's reach. It is computed on first use, because most hits do not need it."""
        if exchange.reach is None:
            exchange.reach = reach_of(exchange.request, exchange.cache, self._table)
        return exchange.reach

    async def poll(self, exchange: Exchange) -> None:
        """Asks the stations in reach what they have of the object."""
        reach = self.reach_of(exchange)
        if reach.others:
            item = exchange.slice_key.item
            exchange.polled = await self._lookups.ask([*reach.others], item, exchange.request.behaviour)
            reach.found = {name: result.found for name, result in exchange.polled.items()}
            reach.holders = [name for name, found in reach.found.items() if found.held]

    async def route_to_home(self, exchange: Exchange, cache: StationCache) -> Response | Copy | None:
        """Get the response or copy from the item's home. Under a policy that routes hits, no other copy counts."""
        route = exchange.route = cache.policy.route(exchange.routed_key, self.reach_of(exchange))
        if route and route.station not in self._caches:
            if not _has_credentials(exchange) and (response := await self._relayed(exchange, route, handed_over=True)):
                return response
            route = exchange.route = Route(cache.config.station)
        return await exchange.copy_at(self._caches[route.station] if route else cache)

    async def route_miss(self, exchange: Exchange) -> Response | Copy | None:
        request, cache = exchange.request, exchange.cache
        if not request.is_users:
            self._check_handed_over(exchange)
        if cache is None or not request.is_users or not (cache.policy.polls or cache.policy.uses_summaries):
            return None
        if cache.holds_as_pin(exchange.key):  # so it lacks only this variant, and must keep that too
            return None
        reach = await self._surveyed(exchange, cache)
        for _ in range(_MOST_STATIONS_ASKED if reach.others else 0):
            if cache.has_summaries and not reach.holders:
                is_later = exchange.slice and (exchange.slice.first or request.version)
                cache.survey_plans({exchange.slice_key, *[exchange.key] * (not is_later)}, reach)
            route = exchange.route = cache.policy.route(exchange.routed_key, reach)
            if route is None or (route.station in self._caches and not route.holds):
                break
            if found := await self._follow(exchange, route):
                return found
            exchange.route = None  # this station then fetches the item, and may keep it
            if not route.holds:
                break
            reach.holders.remove(route.station)
        return await exchange.copy_at(cache)  # our own copy may have arrived in the meantime

    def _check_handed_over(self, exchange: Exchange) -> None:
        """Refuse a neighbour's miss unless it was handed over and this station can fetch and keep the object.

        After a refusal, the neighbour fetches the object itself.
        """
        if not exchange.request.handed_over:
            raise DeclinedError("the station does not hold it", 404)
        is_cut_off = self._origins.health.all_fail(exchange.request.behaviour.origins)
        if is_cut_off or (exchange.cache and exchange.cache.policy.disk_is_full):
            raise DeclinedError("the station cannot take it now", 404)

    async def _surveyed(self, exchange: Exchange, cache: StationCache) -> Reach:
        """Return the reach, with what its stations have of the object. Released agents send no summaries."""
        reach, key = self.reach_of(exchange), exchange.key
        if not reach.others:
            return reach
        if cache.has_summaries:
            reach.holders = cache.neighbours.holders(key, reach.others)
            if exchange.slice:
                exchange.slice_holders = cache.neighbours.holders(exchange.slice_key, reach.others)
                reach.holders += [name for name in exchange.slice_holders if name not in reach.holders]
        elif not cache.config.policy.follows_requests():
            reach.holders = [name for name in cache.neighbours.wanting(key, reach.others) if name in reach.others]
        elif exchange.polled is None:
            await self.poll(exchange)
        if exchange.polled is not None and cache.policy.uses_summaries:
            reach.wanting = [name for name, found in reach.found.items() if found.size is not None]
            reach.unfit = cache.neighbours.unfit(reach.others) | (reach.others.keys() - reach.found.keys())
        return reach

    async def _follow(self, exchange: Exchange, route: Route) -> Response | Copy | None:
        """Get the object from a holder, or hand the request over to the station that is to keep the object."""
        request, name, reach = exchange.request, route.station, self.reach_of(exchange)
        # The response to such a request can seldom be shared, and credentials should travel no further than they must.
        if not route.holds and _has_credentials(exchange):
            return None
        # A station that wants the object may have it by now.
        if (route.holds or name in reach.wanting) and self._may_redirect(exchange, name):
            polled = exchange.polled or await self._lookups.ask([name], exchange.key.item, request.behaviour)
            if name not in polled or (route.holds and not polled[name].found.held):
                return None
            found, agent = polled[name]
            if name not in agent.doors:
                self._doorless_until[name] = exchange.clock.monotonic() + _DOORLESS_S
            if found.held and not found.is_slice and (headers := _redirect_headers(name, agent, exchange)):
                return RedirectResponse(exchange, self._origins, headers, found.size or 0)
        if sibling := self._caches.get(name):
            return await exchange.copy_at(sibling)
        return await self._relayed(exchange, route, handed_over=not route.holds and exchange.may_be_demand)

    def _may_redirect(self, exchange: Exchange, station: str) -> bool:
        reach, request = self.reach_of(exchange), exchange.request
        # A door puts a sliced response together itself.
        if not reach.is_known or reach.others[station] or request.version or station in exchange.slice_holders:
            return False
        has_door = exchange.clock.monotonic() > self._doorless_until.get(station, -math.inf)
        return request.entrance is not Entrance.DOOR or (has_door and _survives_a_redirect(request))

    async def _relayed(self, exchange: Exchange, route: Route, handed_over: bool) -> Response | None:
        request, cache = exchange.request, exchange.cache
        fetch = exchange.fetch()
        forwarded = {name: text for name, text in fetch.headers.items() if handed_over and name == "x-forwarded-for"}
        fetch = fetch._replace(headers={**request.headers, **forwarded}, slice=exchange.slice, version=request.version)
        role = route.role if exchange.may_be_demand and cache and cache.has_summaries else None
        if (relayed := await self._relay.open([route.station], fetch, exchange.deadline, handed_over, role)) is None:
            return None
        route.is_told = handed_over or role is not None
        return RelayedResponse(exchange, self._origins, relayed)


def _has_credentials(exchange: Exchange) -> bool:
    return http_rules.has_credentials(exchange.request.headers)


def _survives_a_redirect(request: Request) -> bool:
    """Browsers drop credentials on the way to another host, and hide the page's origin from it."""
    is_fragile = request.behaviour.host or not request.headers.keys().isdisjoint(("origin", "cookie"))
    return not (is_fragile or http_rules.has_credentials(request.headers))


def _redirect_headers(station: str, agent: LookupAnswer, exchange: Exchange) -> dict[str, str] | None:
    """Returns the headers of a 307 to a holder, or None if the user came by a door and the holder has none."""
    request, item = exchange.request, exchange.key.item
    headers = {"cache-control": "no-store", "content-length": "0"}
    if request.entrance is Entrance.DOOR:
        door = agent.doors.get(station)
        return headers | {"location": door + marked(request.written)} if door else None
    # An agent of the first release unescapes the whole id, and knows the mark only as the whole query.
    as_written = agent.protocol > 1 or (not ({*request.written} & {*"%?"}) and request.written == item)
    rest = marked(request.written) if as_written else f"{quote(item, safe='')}?{REDIRECTED}"
    headers["location"] = f"{agent.public_url}/v1/stations/{quote(station, safe='')}/content/{rest}"
    return headers | ({"access-control-allow-origin": "*"} if "origin" in request.headers else {})
