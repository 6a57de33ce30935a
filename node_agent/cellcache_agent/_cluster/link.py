"""Requests to other agents. They go through aiohttp, which takes a fraction of httpx's time for each."""

from __future__ import annotations

import asyncio
import ssl
from functools import cached_property

import aiohttp

from cellcache_agent._sessions import new_session
from cellcache_services._credentials import Credential

#: What a request raises when the other agent is away.
UNREACHABLE = (aiohttp.ClientError, TimeoutError, ValueError)


class Link:
    """The one HTTP session for all requests to other agents."""

    def __init__(self, secret: Credential, authorities: ssl.SSLContext) -> None:
        self._secret, self._authorities = secret, authorities

    @cached_property
    def _session(self) -> aiohttp.ClientSession:
        return new_session(self._authorities)

    async def open(
        self, method: str, url: str, headers: dict[str, str], body: bytes | str | None = None
    ) -> aiohttp.ClientResponse:
        """With no time limit. The caller must release it."""
        login = {"authorization": f"Bearer {self._secret.values()[0]}"}
        return await self._session.request(method, url, data=body, headers=headers | login, allow_redirects=False)

    async def post(self, url: str, body: bytes | str, within_s: float) -> tuple[int, bytes]:
        """Of JSON. Returns the status and the answer."""
        async with asyncio.timeout(within_s):
            async with await self.open("POST", url, {"content-type": "application/json"}, body) as response:
                return response.status, await response.read()
