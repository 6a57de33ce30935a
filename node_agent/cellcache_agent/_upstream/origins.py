"""The origins of all hosts: which ones a URL leads to, and which of them is asked."""

from __future__ import annotations

import math
import re
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from yarl import URL

from cellcache._model.keys import split_host, target_of
from cellcache._model.slices import object_of
from cellcache_agent._http import fields, http_rules
from cellcache_agent._http.fields import Headers
from cellcache_agent._http.source import Fetch, SourceResponse
from cellcache_agent._types import Clock, FetchError, OriginFailedError, OriginUnreachableError, SourceLostError
from cellcache_agent._upstream.failover import first_answer
from cellcache_agent._upstream.origin_client import OriginClient, joined, site_of
from cellcache_agent._upstream.origin_health import OriginHealth
from cellcache_agent._upstream.resuming import resumed
from cellcache_services._wire.config import Epoch
from cellcache_services._wire.host_table import Behaviour, FlagRoutes, HostTable, path_of

NO_ORIGIN = "this agent has no --origin and the network no hosts, so it holds and serves nothing"
#: After this share of the timeout, the next origin is asked too.
_PATIENCE_SHARE = 1 / 3


class Origins:
    """The `Source` of all content. Only the operator's hosts lead anywhere, so a door is never an open proxy."""

    def __init__(self, routes: FlagRoutes, client: OriginClient, clock: Clock) -> None:
        self.health, self.timeout_s, self.via = OriginHealth(clock), client.timeout_s, client.via
        self.table, self.hosts_digest = HostTable(routes=routes), ""
        self.flag_hosts = tuple(sorted(self.table.names))
        self._routes, self._client, self._clock = routes, client, clock

    def use(self, shared: Epoch) -> None:
        """Switch to an epoch's hosts and key rules. A request that is under way keeps the behaviour that it has."""
        if (shared.hosts_digest, shared.terms.key_rules) != (self.hosts_digest, self.table.key_rules):
            self.table = HostTable(shared.hosts and shared.hosts.stored, shared.terms.key_rules, self._routes)
            self.hosts_digest = shared.hosts_digest
            self.health.keep_only(self.table.all_origins())

    def has_sent(self, headers: Headers) -> bool:
        """Return whether a request comes from this agent itself."""
        return self._client.name in headers.get("via", "") or self._client.name in headers.get("cdn-loop", "")

    def is_in_force(self, behaviour: Behaviour, target: str) -> bool:
        """Return False if new settings have come since a request began. Its key may then stand for other content."""
        return self.table.behaviour_for(behaviour.host, target).digest == behaviour.digest

    def where(self, item: str) -> tuple[Behaviour, str]:
        """Return the behaviour and the target of an id. A URL whose host has no origin is treated as a plain name."""
        name, rest = split_host(item := object_of(item))
        host, target = self.table.names.get(name, ""), target_of(rest if name in self.table.names else item)
        _check(behaviour := self.table.behaviour_for(host, target), target)
        return behaviour, target

    def located(self, location: str, behaviour: Behaviour, target: str) -> str:
        """Return a `Location` as a request target if it is under an origin's base URL, or else as a whole URL."""
        whole = None
        for base in behaviour.origins:
            with suppress(ValueError, FetchError):
                url, home = joined(URL(base + target, encoded=True), location), URL(base + "/", encoded=True)
                whole = whole or str(url)
                if site_of(url) == site_of(home) and url.raw_path.startswith(home.raw_path):
                    own = str(url.relative())[len(home.raw_path) - 1 :]
                    _check(there := self.table.behaviour_for(behaviour.host, own), own)
                    if base in there.origins and not own.startswith("//"):
                        return own
        return whole or location

    async def open(self, fetch: Fetch) -> SourceResponse:
        _check(fetch.behaviour, fetch.target)
        bases = self.health.in_order(fetch.behaviour.origins, is_probe=not fetch.may_be_poll)
        if len(bases) == 1:
            return await self._ask(bases[0], fetch)
        if not fetch.is_repeatable:
            for base in bases[:-1]:
                with suppress(OriginUnreachableError):  # only then is it sure that the origin has not acted on it
                    return await self._ask(base, fetch)
            return await self._ask(bases[-1], fetch)
        attempts = {base: partial(self._ask, base, fetch) for base in bases}
        patience_s = None if fetch.may_be_poll else _PATIENCE_SHARE * self.timeout_s
        base, response = await first_answer(attempts, patience_s, self._overtaken)
        return self._finished_elsewhere(response, base, fetch)

    def _overtaken(self, base: str) -> None:
        self.health.failed(base, f"the origin is too slow, at {base}", surely=True)

    async def _ask(self, base: str, fetch: Fetch) -> SourceResponse:
        asked_at, place = self._clock.wall(), f", at {base}" if fetch.behaviour.entry else ""
        try:
            response = await self._client.open(base, fetch)
        except FetchError as error:
            if not error.lasting and fetch.body is None:  # an upload may have failed at the user's end
                self.health.failed(base, f"{error}{place}", surely=isinstance(error, OriginUnreachableError))
            raise
        if response.status >= 500:
            self.health.failed(base, f"the origin answered {response.status}{place}")
        else:
            self.health.answered(base, http_rules.clock_lag_s(response.headers, asked_at))
        return response

    def _finished_elsewhere(self, response: SourceResponse, base: str, fetch: Fetch) -> SourceResponse:
        """Return the response with a body that the other origins finish if this one breaks off."""
        part = fields.part_of(response.headers) if response.status == 206 else None
        if fetch.method != "GET" or not (part or response.status == 200) or fetch.is_streamed(response.headers):
            return response

        async def pieces() -> AsyncGenerator[bytes]:
            try:
                while piece := await response.read():
                    yield piece
            except OriginFailedError as error:
                if error.lasting:
                    raise
                self.health.failed(base, f"{error}, at {base}")
                raise SourceLostError from None

        length = fields.length_of(response.headers)
        first, end = part[:2] if part else (0, math.inf if length is None else length)
        others = replace(fetch.behaviour, origins=tuple(each for each in fetch.behaviour.origins if each != base))
        opened = [response]

        async def reopen(again: Fetch) -> SourceResponse:
            opened.append(await self.open(again._replace(behaviour=others)))
            return opened[-1]

        def close() -> None:
            for each in opened:
                each.close()

        body = resumed(pieces(), response.headers, first, end, reopen, fetch, validators_may_differ=True)
        return replace(response, read=lambda: anext(body, b""), close=close)


def _check(behaviour: Behaviour, target: str) -> None:
    if "." in (path := path_of(target)) and {".", ".."} & set(re.split(r"[/\\;]", path)):
        raise FetchError("it has a . or .. segment, which could lead out of the origin's folder", 400, lasting=True)
    if not behaviour.origins:
        raise FetchError("no origin is set for this host and path", 404, lasting=True)
