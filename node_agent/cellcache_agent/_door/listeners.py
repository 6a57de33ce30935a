"""The three entrances to the pipeline: a station's door, the content route, and the relay route for neighbours."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from string import punctuation
from urllib.parse import quote, unquote

from starlette.types import Receive, Scope, Send

from cellcache._model.keys import with_host, without_dots
from cellcache._model.slices import Slice, split_slice
from cellcache_agent._door.asgi import AsgiWriter, headers_in
from cellcache_agent._door.shortcut import NGINX_HEADER, memory_key
from cellcache_agent._http import fields, http_rules, variants
from cellcache_agent._peers.relay import CHECKED_REQUEST_HEADER, REQUEST_HEADER
from cellcache_agent._proxy.error_pages import error_page
from cellcache_agent._proxy.pipeline import Pipeline
from cellcache_agent._proxy.reach_table import Network, address_of
from cellcache_agent._proxy.request import REDIRECTED, Client, Entrance, Request
from cellcache_agent._types import FetchError, Version
from cellcache_agent._upstream.origins import NO_ORIGIN
from cellcache_services._wire.messages import Relayed

MAX_USERS_AT_ONCE, MAX_HEAD_BYTES = 4_000, 2**16
_ROUTE = re.compile(r"/v1/stations/([^/]+)/content/(.+)", re.DOTALL)
#: At the content route, `Authorization` may be meant for the agent, so the origin sees only these.
_FROM_THE_ROUTE = (
    *("range", "if-range", "cache-control", "pragma", "accept-encoding", *http_rules.CONDITIONS),
    *("origin", "access-control-request-method", "access-control-request-headers"),
)
# An origin may use these without listing them in `Vary`, so one client could poison the cache for all.
_NOT_FROM_A_DOOR = frozenset(
    "host expect forwarded x-real-ip x-forwarded-for x-forwarded-host x-forwarded-proto x-forwarded-port "
    "x-forwarded-scheme x-forwarded-prefix x-forwarded-server x-host x-original-url x-rewrite-url x-http-method "
    f"x-http-method-override x-method-override x-reach x-sendfile-type x-accel-mapping {NGINX_HEADER}".split()
)


class Proxies:
    """The proxies that are trusted to report their clients' addresses."""

    def __init__(self, trusted: Sequence[Network]) -> None:
        self._trusted = trusted
        self.trusts, self._may_be_our_nginx = lru_cache(4096)(self._is_trusted), lru_cache(4096)(self._is_near)

    def _is_trusted(self, text: str) -> bool:
        return (address := address_of(text)) is not None and any(address in each for each in self._trusted)

    def _is_near(self, text: str) -> bool:
        return self.trusts(text) or ((address := address_of(text)) is not None and address.is_loopback)

    def scheme_of(self, peer: str, own: str, forwarded: str | None) -> str:
        """Return the scheme that the user asked by. Only a trusted proxy can say that it was another."""
        return forwarded if forwarded in ("http", "https") and self.trusts(peer) else own

    def client_at(self, peer: str, headers: Mapping[str, str]) -> Client:
        address, is_nginx = self.client_of(peer, headers.get("x-forwarded-for")), NGINX_HEADER in headers
        return Client(
            address, headers.get("x-reach"), headers.get("x-request-id"), is_nginx and self._may_be_our_nginx(peer)
        )

    def client_of(self, peer: str, forwarded_for: str | None) -> str:
        """Return the last address in the chain that is not a trusted proxy's. A client can forge the earlier ones."""
        chain = forwarded_for.split(",") if forwarded_for and self._trusted else []
        while chain and self.trusts(peer):
            peer = chain.pop().strip()
        return peer


class _Listener(ABC):
    """An ASGI application that feeds the pipeline. Each subclass parses requests in its own way."""

    entrance: Entrance

    def __init__(self, pipeline: Pipeline, stations: Collection[str], proxies: Proxies) -> None:
        """Create a listener for the `stations` that the agent runs. The caller keeps that collection current."""
        self._pipeline, self._stations, self._origins, self._proxies = pipeline, stations, pipeline.origins, proxies

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        writer = AsgiWriter(receive, send)
        try:
            request = self._read(scope, headers_in(scope["headers"]), writer)
        except FetchError as error:
            return await writer.whole(error.status, *error_page(error, self.entrance))
        return await self._pipeline.serve(request, writer)

    @abstractmethod
    def _read(self, scope: Scope, headers: dict[str, str], writer: AsgiWriter) -> Request: ...

    def _client_of(self, scope: Scope, headers: dict[str, str]) -> Client:
        peer = scope["client"][0] if scope["client"] else ""
        return self._proxies.client_at(peer, headers)

    def _check_station(self, station: str) -> None:
        if not self._origins.table.has_origins:
            raise FetchError(NO_ORIGIN, 404)
        if station not in self._stations:
            raise FetchError(f"this agent does not run a station {station!r}", 404)


class ContentRoute(_Listener):
    """The listener for the content route.

    `/content/` is followed by a request target with its leading slash and its escapes, or by any id escaped as one
    name.
    """

    entrance = Entrance.CONTENT_ROUTE

    def _read(self, scope: Scope, headers: dict[str, str], writer: AsgiWriter) -> Request:
        # The raw path, because an escaped slash in a station's id is part of the id.
        if (route := _ROUTE.search(scope["raw_path"].decode(errors="replace"))) is None:
            raise FetchError("name a station and an item", 404)
        self._check_station(station := unquote(route[1]))
        written, redirected = _with_query(route[2], scope)
        name = written if written.startswith("/") else unquote(route[2]) + written[len(route[2]) :]
        behaviour, target = self._origins.where(name)
        return Request(
            Entrance.CONTENT_ROUTE,
            station,
            scope["method"],
            name,
            target,
            behaviour,
            {each: headers[each] for each in _FROM_THE_ROUTE if each in headers},
            self._client_of(scope, headers),
            written,
            redirected,
            on_route=True,
        )


class RelayRoute(_Listener):
    """The listener for requests that a neighbour relays."""

    entrance = Entrance.NEIGHBOUR

    def _read(self, scope: Scope, headers: dict[str, str], writer: AsgiWriter) -> Request:
        try:
            asked = Relayed.model_validate_json(headers.get(CHECKED_REQUEST_HEADER) or headers.get(REQUEST_HEADER, ""))
        except ValueError:
            raise FetchError(f"the header {REQUEST_HEADER} does not describe a request", 422) from None
        if asked.slice and not split_slice(Slice(*asked.slice).id_in("/"))[1]:
            raise FetchError(f"the bytes {asked.slice} are no slice", 422)
        self._check_station(asked.station)
        behaviour = self._origins.table.behaviour_for(asked.host, asked.target)
        if not (behaviour.is_plain_flag if asked.settings is None else behaviour.digest == asked.settings):
            raise FetchError("this agent has other origins or rules for the URL", 409)
        return Request(
            Entrance.NEIGHBOUR,
            asked.station,
            scope["method"],
            asked.item,
            asked.target,
            behaviour,
            asked.headers,
            on_route=asked.on_route,
            handed_over=asked.handed_over,
            for_fill=asked.for_fill,
            role=asked.role,
            within_s=asked.within_s,
            checks_settings=asked.settings is not None,
            slice=asked.slice and Slice(*asked.slice),
            version=asked.version and Version(*asked.version),
            decodes=asked.decodes,
        )


class Doors(_Listener):
    """The listener for all doors. Each door is an ordinary reverse proxy for one station."""

    entrance = Entrance.DOOR

    def __init__(
        self,
        pipeline: Pipeline,
        stations: Collection[str],
        proxies: Proxies,
        doors: Mapping[tuple[str, int], str | None],
    ) -> None:
        """Create the listener. `doors` maps an address and port to a station, or to None for the agent's only one."""
        super().__init__(pipeline, stations, proxies)
        self._doors, self._under_way = doors, 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._under_way += 1
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._under_way -= 1

    def _read(self, scope: Scope, headers: dict[str, str], writer: AsgiWriter) -> Request:
        method, path = scope["method"], scope["raw_path"].decode(errors="replace")
        if method in ("CONNECT", "TRACE") or not path.startswith("/"):
            raise FetchError("a door passes requests for a path to its own origins, and nothing else", 405)
        if self._under_way > MAX_USERS_AT_ONCE:
            raise FetchError(f"over {MAX_USERS_AT_ONCE:,} requests are under way", 503)
        if self._origins.has_sent(headers):
            raise FetchError("the request has been here before: an origin leads back to this door", 508)
        written, redirected = _with_query(path, scope)
        target = without_dots(written) if "/." in path or "/%2" in path else written
        if not (table := self._origins.table).has_origins:
            raise FetchError("no origin is set yet", 503)
        named = table.name_in(headers.get("host", "")) if table.names else ""
        behaviour = table.behaviour_for(table.names.get(named, ""), target)
        passed = {name: text for name, text in fields.end_to_end(headers).items() if name not in _NOT_FROM_A_DOOR}
        if behaviour.entry:
            passed |= self._as_asked(scope, headers, named)
        body = None
        if method not in ("GET", "HEAD") and (
            "transfer-encoding" in headers or passed.get("content-length", "0") != "0"
        ):
            body = writer.upload()
        else:
            passed.pop("content-length", None)
        station, client = self._station_at(scope), self._client_of(scope, headers)
        where = (with_host(behaviour.host, target), target, behaviour)
        as_sent = scope["raw_path"] + b"?" * bool(scope["query_string"]) + scope["query_string"]
        key = memory_key(scope["server"], as_sent, scope["headers"]) if method == "GET" else None
        return Request(
            Entrance.DOOR, station, method, *where, passed, client, written, redirected, body, memory_key=key
        )

    def _as_asked(self, scope: Scope, headers: dict[str, str], named: str) -> dict[str, str]:
        """Return the headers that tell the origin the scheme and the name.

        A name that the operator did not list is not passed on. The response is shared, and may have links to it.
        """
        peer, forwarded = scope["client"][0] if scope["client"] else "", headers.get(variants.FORWARDED_PROTO)
        told = {variants.FORWARDED_PROTO: self._proxies.scheme_of(peer, scope.get("scheme", "http"), forwarded)}
        return told | {variants.FORWARDED_HOST: named} if named else told

    def _station_at(self, scope: Scope) -> str:
        address, port = scope["server"]
        if (address, port) not in self._doors:
            address = "0.0.0.0" if ("0.0.0.0", port) in self._doors else "::"
        if (station := self._doors[address, port]) is not None:
            return station
        if len(self._stations) > 1:
            raise FetchError("this agent runs several stations: give the door one, as in --door STATION=PORT", 503)
        return next(iter(self._stations), "")


def _with_query(path: str, scope: Scope) -> tuple[str, bool]:
    """Return the path and query without the redirect marker, and whether the query had that marker."""
    query = quote(scope["query_string"], punctuation) if scope["query_string"] else ""
    if redirected := (query == REDIRECTED or query.endswith(f"&{REDIRECTED}")):
        query = query.removesuffix(REDIRECTED).removesuffix("&")
    return f"{path}?{query}" if query else path, redirected
