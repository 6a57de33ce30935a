"""The content route: a hit here, a redirect to a hit in reach, or a miss from the origin."""

from __future__ import annotations

import random
import re
from collections.abc import Mapping
from urllib.parse import quote, unquote

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from cellcache._demand import MAX_ITEM_LENGTH
from cellcache_agent._cluster.counting import Counts
from cellcache_agent._host import Host
from cellcache_agent._serving.freshness import why_not_shared
from cellcache_agent._serving.lookups import Lookups
from cellcache_agent._serving.origin import FetchError, length_of
from cellcache_agent._serving.responses import from_file, relay
from cellcache_agent._storage.caches import Caches
from cellcache_services._http.problems import problem
from cellcache_services._wire.messages import Found, Notice

_ROUTE = re.compile(r"/v1/stations/([^/]+)/content/(.+)", re.DOTALL)
#: Marks a request that another station has counted already. It is not redirected again.
_REDIRECTED = "cellcache-redirected"
_FORWARDED = ("range", "if-range", "if-none-match", "if-modified-since")


class Serving(Response):
    """It answers for itself, because a miss holds its download open until the last byte is sent."""

    def __init__(self, host: Host, caches: Caches, reach: Lookups, counts: Counts) -> None:
        super().__init__()
        self._host, self._caches, self._reach, self._counts = host, caches, reach, counts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = _Request(scope)
        station, item = request.station, request.item
        if station not in self._host.stations or station not in self._caches.by_station:
            raise HTTPException(404, f"this agent does not run a station {station!r}")
        online = self._caches.online.get(station) if request.counts else None
        others = [] if request.redirected or (online and online.policy.single) else self._others(request)
        found = await self._reach.look_up([station, *others], item) if online else {}

        cache = self._caches.by_station[station]
        entry = await cache.usable(item)
        answer = entry and from_file(cache.store.path(entry.file), entry, request.headers, scope["method"])
        size = entry.size if entry else 0
        if not answer:
            peers = self._host.stations[station].peers.by_id
            likely = [name for name in others if peers[name].wants(item) or name in self._caches.online]
            found = found or await self._reach.look_up(likely, item)
            if holders := [name for name, (has, _) in found.items() if has.held and name != station]:
                has, url = found[holder := random.choice(holders)]
                answer, size = _redirect(url, holder, item), has.size or 0
        if answer:
            await self._note(request, found, size, hit=True, keepable=True)
            return await answer(scope, receive, send)
        return await self._miss(request, found, scope, receive, send)

    def _others(self, request: _Request) -> list[str]:
        """Those named by `X-Reach` that are live neighbours. No other name leads anywhere."""
        peers, listed = self._host.stations[request.station].peers.by_id, request.headers.get("x-reach")
        names = [name.strip() for name in listed.split(",")] if listed else []
        known = dict.fromkeys(name if name in peers else unquote(name) for name in names)
        return [name for name in known if name in peers and not peers[name].dead]

    async def _miss(
        self, request: _Request, found: Mapping[str, tuple[Found, str]], scope: Scope, receive: Receive, send: Send
    ) -> None:
        forwarded = {name: value for name in _FORWARDED if (value := request.headers.get(name, "")).isascii() and value}
        try:
            async with self._caches.fetches.read(request.item, forwarded, scope["method"]) as reader:
                headers = reader.response.headers
                whole = headers.get("content-range", "").rpartition("/")[2]
                size = int(whole) if whole.isdecimal() and len(whole) < 15 else length_of(headers) or 0
                await self._note(request, found, size, hit=False, keepable=not why_not_shared(headers))
                await relay(reader, scope, receive, send)
        except FetchError as error:
            await problem(error.status, str(error), {"X-Cache": "MISS"})(scope, receive, send)

    async def _note(
        self, request: _Request, found: Mapping[str, tuple[Found, str]], size: int, hit: bool, keepable: bool
    ) -> None:
        """Count the request once, and under an online policy tell the stations in reach."""
        counted = request.counts and self._counts.add(
            request.item if keepable else None, size, hit, request.headers.get("x-request-id")
        )
        if counted and keepable and request.station in self._caches.online:
            holders = [name for name, (has, _) in found.items() if has.size is not None]
            chosen = random.choice(holders) if holders else request.station
            to = tuple(found) or (request.station,)
            await self._reach.tell(
                Notice(to=to, item=request.item, size=size, copies=len(holders), in_reach=len(to), chosen=chosen)
            )


class _Request:
    def __init__(self, scope: Scope) -> None:
        # The raw path, because an escaped slash in a station's id is part of the id.
        route, query = (
            _ROUTE.search(scope["raw_path"].decode(errors="replace")),
            scope["query_string"].decode(errors="replace"),
        )
        if route is None:
            raise HTTPException(404, "name a station and an item")
        self.headers, self.redirected = Headers(scope=scope), query == _REDIRECTED
        self.station, self.item = (
            unquote(route[1]),
            unquote(route[2]) + (f"?{query}" if query and not self.redirected else ""),
        )
        if len(self.item) > MAX_ITEM_LENGTH:
            raise HTTPException(414, f"an item's id has at most {MAX_ITEM_LENGTH:,} characters")
        continued = not self.headers.get("range", "bytes=0-").startswith("bytes=0-")
        #: Whether it is a new request by a user.
        self.counts = scope["method"] == "GET" and not (self.redirected or continued)


def _redirect(url: str, station: str, item: str) -> Response:
    location = f"{url}/v1/stations/{quote(station, safe='')}/content/{quote(item, safe='')}?{_REDIRECTED}"
    return Response(None, 307, {"location": location, "x-cache": "HIT", "cache-control": "no-store"})
