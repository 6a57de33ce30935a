"""Asking other stations who holds an item, telling them of a request, and getting the item from one of them."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

from pydantic import ValidationError

from cellcache_agent._cluster.link import UNREACHABLE, Link
from cellcache_agent._host import Host
from cellcache_agent._serving.downloads import Download
from cellcache_agent._serving.origin import Answer
from cellcache_agent._serving.request import UserRequest
from cellcache_agent._serving.responses import RELAYED_DATE
from cellcache_agent._storage.caches import Caches
from cellcache_services._wire.messages import (
    PROTOCOL,
    Found,
    Frozen,
    Invalidation,
    Lookup,
    LookupAnswer,
    Notice,
    Relayed,
)

WAIT_S = 1.0
RELAY_PATH, RELAY_HEADER = "/v1/relay", "cellcache-request"
_SHUNNED_S, _SILENCE_S = 5.0, 2.0


class Sighting(NamedTuple):
    """A station's answer about an item, and the agent that gave it."""

    found: Found
    agent: LookupAnswer


class Neighbours:
    """An agent that does not answer in time counts as holding nothing, and is not asked again for a few seconds."""

    def __init__(
        self,
        host: Host,
        caches: Caches,
        public_url: str,
        door_urls: dict[str | None, str],
        link: Link,
    ) -> None:
        self._host, self._caches, self._public_url, self._door_urls = host, caches, public_url, door_urls
        self._link = link
        self._shunned_until: dict[str, float] = {}

    async def answer(self, lookup: Lookup) -> LookupAnswer:
        names = [name for name in lookup.to if name in self._caches.by_station]
        return LookupAnswer(
            public_url=self._public_url,
            found={name: await self._caches.find(name, lookup.item, lookup.describe) for name in names},
            doors={name: url for name in names if (url := self._door_url(name))},
            protocol=PROTOCOL,
        )

    def _door_url(self, station: str) -> str | None:
        return self._door_urls.get(station) or (self._door_urls.get(None) if len(self._host.stations) == 1 else None)

    def hear(self, notice: Notice, download: Download | None = None) -> None:
        for name in notice.to:
            self._caches.notice(name, notice, download)

    async def look_up(self, stations: list[str], item: str) -> dict[str, Sighting]:
        async def ask(url: str | None, names: tuple[str, ...]) -> LookupAnswer | None:
            if url is None:
                return await self.answer(Lookup(to=names, item=item))
            with suppress(ValidationError):
                return LookupAnswer.model_validate_json(await self.post(url, "lookups", Lookup(to=names, item=item)))
            return None

        answers = await asyncio.gather(*(ask(*group) for group in self.by_agent(stations).items()))
        found = {name: Sighting(has, agent) for agent in answers if agent for name, has in agent.found.items()}
        return {name: found[name] for name in stations if name in found}

    async def tell(self, notice: Notice, download: Download | None) -> None:
        """A station of this agent that admits the item keeps the `download`, if there is one."""
        self.hear(notice, download)
        await self._post_to_each("notices", notice)

    async def invalidate(self, stations: list[str], item: str) -> None:
        for name in stations:
            self._caches.invalidate(name, item)
        await self._post_to_each("invalidations", Invalidation(to=tuple(stations), item=item))

    async def relay(self, stations: list[str], request: UserRequest, fetch_s: float | None = None) -> Answer | None:
        """The answer of the first of these stations that holds the item, which the caller must close.

        With `fetch_s`, the request is handed over: the station fetches what it lacks, and has so much longer.
        """
        deadline = asyncio.get_running_loop().time() + WAIT_S + (fetch_s or 0)
        for name in stations:
            if not (url := self._address_of(name)):
                continue
            asked = Relayed(
                station=name,
                item=request.item,
                host=request.host,
                target=request.target,
                headers=request.headers,
                handed_over=fetch_s is not None,
                on_route=request.on_route,
            )
            headers = {RELAY_HEADER: asked.model_dump_json(ensure_ascii=True)}
            try:
                async with asyncio.timeout_at(deadline):
                    response = await self._link.open(request.method, url + RELAY_PATH, headers)
            except UNREACHABLE as error:
                self._shun(url, error)
                if isinstance(error, TimeoutError):
                    return None
                continue
            if RELAYED_DATE in (answer := Answer(response, _SILENCE_S + (fetch_s or 0))).headers:
                return answer
            answer.close()
        return None

    def _address_of(self, station: str) -> str | None:
        url = self._host.addresses.get(station)
        return url if url and self._shunned_until.get(url, 0) < time.monotonic() else None

    def _shun(self, url: str, cause: Exception) -> None:
        if self._shunned_until.get(url, 0) < time.monotonic():
            logging.getLogger("cellcache").warning("users are not served by the agent at %s for now: %r", url, cause)
        self._shunned_until[url] = time.monotonic() + _SHUNNED_S

    def by_agent(self, stations: list[str] | tuple[str, ...]) -> dict[str | None, tuple[str, ...]]:
        """None stands for this agent."""
        groups: dict[str | None, tuple[str, ...]] = defaultdict(tuple)
        for name in stations:
            if name in self._host.stations:
                groups[None] += (name,)
            elif url := self._address_of(name):
                groups[url] += (name,)
        return groups

    async def _post_to_each(self, what: str, message: Notice | Invalidation) -> None:
        if remote := [(url, names) for url, names in self.by_agent(message.to).items() if url]:
            await asyncio.gather(*(self.post(url, what, message.model_copy(update={"to": to})) for url, to in remote))

    async def post(self, url: str, what: str, body: Frozen) -> bytes:
        try:
            return (await self._link.post(f"{url}/v1/{what}", body.model_dump_json(), WAIT_S))[1]
        except UNREACHABLE as error:
            self._shun(url, error)
            return b""
