"""Asking the stations in a user's reach who holds an item, and telling them of a request."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from contextlib import suppress

import httpx
from pydantic import ValidationError

from cellcache_agent._host import Host
from cellcache_agent._storage.caches import Caches
from cellcache_services._wire.messages import Found, Frozen, Lookup, LookupAnswer, Notice

_DEADLINE_S = 1.0
_MAX_IN_FLIGHT = 32


class Lookups:
    """A station that does not answer in time counts as not holding the item."""

    def __init__(self, http: httpx.AsyncClient, host: Host, caches: Caches, public_url: str) -> None:
        self._http, self._host, self._caches, self._public_url = http, host, caches, public_url
        self._in_flight = asyncio.Semaphore(_MAX_IN_FLIGHT)

    async def answer(self, lookup: Lookup) -> LookupAnswer:
        found = {
            name: await self._caches.find(name, lookup.item) for name in lookup.to if name in self._caches.by_station
        }
        return LookupAnswer(public_url=self._public_url, found=found)

    def hear(self, notice: Notice) -> None:
        for name in notice.to:
            self._caches.notice(name, notice)

    async def look_up(self, stations: list[str], item: str) -> dict[str, tuple[Found, str]]:
        """What each station has, and where users reach it."""

        async def ask(url: str | None, names: tuple[str, ...]) -> LookupAnswer | None:
            if url is None:
                return await self.answer(Lookup(to=names, item=item))
            with suppress(ValidationError):
                return LookupAnswer.model_validate_json(
                    await self._post(f"{url}/v1/lookups", Lookup(to=names, item=item))
                )
            return None

        answers = await asyncio.gather(*(ask(*group) for group in self._by_agent(stations)))
        return {
            name: (found, each.public_url)
            for each in answers
            if each
            for name, found in each.found.items()
            if name in stations
        }

    async def tell(self, notice: Notice) -> None:
        self.hear(notice)
        remote = [(url, names) for url, names in self._by_agent(list(notice.to)) if url]
        await asyncio.gather(
            *(self._post(f"{url}/v1/notices", notice.model_copy(update={"to": names})) for url, names in remote)
        )

    def _by_agent(self, stations: list[str]) -> list[tuple[str | None, tuple[str, ...]]]:
        groups: dict[str | None, list[str]] = defaultdict(list)
        for name in stations:
            if name in self._host.stations or name in self._host.addresses:
                groups[None if name in self._host.stations else self._host.addresses[name]].append(name)
        return [(url, tuple(names)) for url, names in groups.items()]

    async def _post(self, url: str, body: Frozen) -> bytes:
        with suppress(httpx.HTTPError, TimeoutError):
            async with asyncio.timeout(_DEADLINE_S), self._in_flight:
                return (await self._http.post(url, content=body.model_dump_json())).content
        return b""
