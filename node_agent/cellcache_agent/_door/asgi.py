"""Reading a request from an ASGI server, and writing its response."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import aclosing

from starlette.types import Receive, Send

from cellcache_agent._http.fields import length_of
from cellcache_agent._types import FetchError

_LEAST_PIECE_BYTES, _MOST_PIECE_BYTES, _ALL_PIECES_BYTES = 2**15, 2**19, 2**25
_streams: set[AsgiWriter] = set()


def headers_in(fields: Iterable[tuple[bytes, bytes]]) -> dict[str, str]:
    headers: dict[str, str] = {}
    for raw_name, raw_value in fields:
        name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1")
        headers[name] = f"{headers[name]}{'; ' if name == 'cookie' else ', '}{value}" if name in headers else value
    return headers


class AsgiWriter:
    """A `ResponseWriter` on an ASGI connection."""

    def __init__(self, receive: Receive, send: Send) -> None:
        self.status, self.bytes_sent = 0, 0
        self.headers: Mapping[str, str] = {}
        self._receive, self._send = receive, send
        self._uploaded: asyncio.Event | None = None

    def piece_bytes(self) -> int:
        """Return the size of a body piece. Large pieces are faster, but each slow client keeps one in memory."""
        return max(_LEAST_PIECE_BYTES, min(_MOST_PIECE_BYTES, _ALL_PIECES_BYTES // (1 + len(_streams))))

    def upload(self) -> AsyncGenerator[bytes]:
        """Return a stream of the request's body."""
        self._uploaded = uploaded = asyncio.Event()

        async def pieces() -> AsyncGenerator[bytes]:
            while not uploaded.is_set():
                if (message := await self._receive())["type"] == "http.disconnect":
                    raise FetchError("the request was cut short", 400)
                if not message.get("more_body"):
                    uploaded.set()
                yield message.get("body", b"")

        return pieces()

    async def _start(self, status: int, headers: Mapping[str, str], more: Iterable[tuple[str, str]]) -> None:
        self.status, self.headers = status, headers
        raw = [(name.encode("latin-1"), value.encode("latin-1")) for name, value in (*headers.items(), *more)]
        await self._send({"type": "http.response.start", "status": status, "headers": raw})

    async def whole(
        self, status: int, headers: Mapping[str, str], body: bytes = b"", more: Iterable[tuple[str, str]] = ()
    ) -> None:
        await self._start(status, headers, more)
        await self._send({"type": "http.response.body", "body": body})
        self.bytes_sent += len(body)

    async def stream(
        self,
        status: int,
        headers: Mapping[str, str],
        pieces: AsyncGenerator[bytes],
        more: Iterable[tuple[str, str]] = (),
    ) -> None:
        await self._start(status, headers, more)
        gone, length = None, length_of(headers)
        _streams.add(self)
        try:
            async with aclosing(pieces):
                async for piece in pieces:
                    await self._send({"type": "http.response.body", "body": piece, "more_body": True})
                    self.bytes_sent += len(piece)
                    if self.bytes_sent == length:  # a small body has just one piece, and needs none of the rest
                        continue
                    gone = gone or asyncio.create_task(self._disconnected())
                    # Let other tasks run. The next piece is read only when the client has taken this one.
                    await asyncio.sleep(0)
                    await self._send({"type": "http.response.body", "more_body": True})
                    if gone.done():
                        return
            await self._send({"type": "http.response.body"})
        finally:
            _streams.discard(self)
            if gone:
                gone.cancel()

    async def _disconnected(self) -> None:
        if self._uploaded:
            await self._uploaded.wait()
        while (await self._receive())["type"] != "http.disconnect":
            pass
