"""Putting a user's response together from the slices of one version of an object.

Each slice is a request of its own through the pipeline, so it is looked up, routed, counted and kept as any item is.

1. The first slice gives the head, and with it the version. Every later slice is asked for by that version.
2. If the version cannot be had any more, its copies in reach are dropped, and the response is cut.
3. Slices are asked for a little ahead of the reader. Only its progress does that, so a reader that has stalled or left
   asks for none.
"""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Mapping
from contextlib import aclosing, closing

from cellcache._model.slices import Slice
from cellcache_agent._http import fields, slicing
from cellcache_agent._http.digests import DigestError, checked, promised_digests
from cellcache_agent._proxy.deliver import ResponseWriter, deliver
from cellcache_agent._proxy.exchange import Exchange
from cellcache_agent._proxy.lead import Lead
from cellcache_agent._proxy.responses import Response
from cellcache_agent._types import FetchError, Outcome, Provenance, SourceLostError, Version
from cellcache_agent._upstream.origins import Origins
from cellcache_agent._upstream.resuming import resumed

#: Takes the slice, its bytes that are wanted, and the version. The caller must close the response.
OpenSlice = Callable[[Slice, tuple[int, int], Version], Awaitable[Response]]


class _Part:
    """The response to the request for one slice. As a `ResponseWriter`, it keeps the body for later."""

    def __init__(self, response: Response, piece_bytes: Callable[[], int]) -> None:
        self.response, self.piece_bytes, self.close = response, piece_bytes, response.close
        self.status = self.bytes_sent = 0
        self.headers: Mapping[str, str] = {}
        self.personal: list[tuple[str, str]] = []
        self.pieces: AsyncGenerator[bytes] | None = None

    async def whole(
        self, status: int, headers: Mapping[str, str], body: bytes = b"", more: Iterable[tuple[str, str]] = ()
    ) -> None:
        self.status, self.headers, self.personal = status, headers, [*more]

    async def stream(
        self,
        status: int,
        headers: Mapping[str, str],
        pieces: AsyncGenerator[bytes],
        more: Iterable[tuple[str, str]] = (),
    ) -> None:
        self.pieces = pieces
        await self.whole(status, headers, more=more)

    def has(self, span: tuple[int, int], version: Version) -> bool:
        is_of_it = self.status == 206 and slicing.version_in(self.headers, None) == version
        return is_of_it and fields.part_of(self.headers) == (*span, version.length)


class SlicedResponse(Response):
    """The response to a user for an object of which the pipeline has found one slice."""

    def __init__(
        self,
        exchange: Exchange,
        origins: Origins,
        first: Response,
        head_s: float,
        open_slice: OpenSlice,
        outdate: Callable[[str], Awaitable[None]],
    ) -> None:
        """Take over the `first` response, which took `head_s`. `outdate` drops the copies in reach with a validator."""
        assert first.slice is not None
        self._exchange, self._origins, self._open_slice, self._outdate = exchange, origins, open_slice, outdate
        self._slice_bytes, self._first_response = first.slice.end - first.slice.first, first
        self._first: _Part | None = None
        self._ahead: dict[int, asyncio.Task[_Part]] = {}
        self._now, is_open_ended = exchange.clock.monotonic, exchange.request.headers.get("range", "").endswith("-")
        self._lead = Lead(self._slice_bytes, is_open_ended, self._now())
        self._lead.note_latency(head_s)
        self.hit, self._from = first.hit, Provenance("origin")
        self.bytes_from: Counter[Provenance] = Counter()

    async def deliver(self, writer: ResponseWriter) -> None:
        self._first = first = _Part(self._first_response, writer.piece_bytes)
        await first.response.deliver(first)
        if (version := slicing.version_in(first.headers, None)) is None:
            raise FetchError("a neighbour sent a slice without its version")
        self._version, self._piece_bytes, self.size = version, writer.piece_bytes, version.length
        self._headers = fields.without(first.headers, "content-range", "content-length") | {"accept-ranges": "bytes"}
        await deliver(writer, self._exchange.request, 200, {**self._headers}, self.size, self._read, first.personal)

    async def _read(self, first: int, end: float) -> AsyncGenerator[bytes]:
        fetch, told = self._exchange.fetch(), self._headers | {"content-length": str(self.size)}
        fetch = fetch._replace(headers=fields.without(fetch.headers, "accept-encoding"))
        # Another origin may give the same bytes another validator, and one origin may stop honouring ranges.
        several = len(fetch.behaviour.origins) > 1
        pieces = resumed(self._of_slices(first, int(end)), told, first, end, self._origins.open, fetch, several)
        if (first, end) == (0, self.size) and not self._first_response.hit:
            pieces = self._checked(pieces)
        async with aclosing(pieces):
            async for piece in pieces:
                self.bytes_from[self._from] += len(piece)
                yield piece

    async def _checked(self, pieces: AsyncGenerator[bytes]) -> AsyncGenerator[bytes]:
        """Check the origin's digest, which is of the whole object, as the first download of all of it passes."""
        try:
            async with aclosing(checked(pieces, promised_digests(self._headers))) as good:
                async for piece in good:
                    yield piece
        except DigestError:
            await self._outdate(self._version.etag)
            raise

    async def _of_slices(self, position: int, end: int) -> AsyncGenerator[bytes]:
        while position < end:
            span, asked_at = self._span_at(position, end), self._now()
            with closing(part := await self._take(span)):
                self._lead.note_wait(self._now() - asked_at)
                assert part.pieces is not None
                self.hit &= part.response.hit
                self._from = Provenance(part.response.source or "origin", part.response.via)
                async with aclosing(part.pieces):
                    async for piece in part.pieces:
                        position += len(piece)
                        yield piece
                        self._read_ahead(span[1], position + int(self._lead.after(len(piece), self._now())), end)
            if position != span[1]:
                raise FetchError("a slice has another length than it says")

    def _span_at(self, position: int, end: int) -> tuple[int, int]:
        return position, min(Slice.at(position, self._slice_bytes).end, end)

    def _read_ahead(self, following: int, through: int, end: int) -> None:
        for first in range(following, min(through + 1, end), self._slice_bytes):
            if first not in self._ahead:
                self._ahead[first] = asyncio.create_task(self._open(self._span_at(first, end)))

    async def _take(self, span: tuple[int, int]) -> _Part:
        """Return the part with these bytes. Raises SourceLostError if the origin has no slices of our version."""
        part, self._first = self._first, None
        if task := self._ahead.get(span[0]):
            part = await asyncio.shield(task)
            del self._ahead[span[0]]
        if part and part.has(span, self._version):
            return part
        if part:  # the first slice had only the head for us, or a failure may have passed
            part.close()
        if (part := await self._open(span)).has(span, self._version):
            return part
        part.close()
        if part.status not in (206, 412):
            raise FetchError(f"a slice could not be had: the answer was {part.status}")
        self.hit, self._from = False, Provenance("origin")
        self._stop_reading_ahead()
        await self._outdate(self._version.etag)
        raise SourceLostError

    async def _open(self, span: tuple[int, int]) -> _Part:
        began = self._now()
        response = await self._open_slice(Slice.at(span[0], self._slice_bytes), span, self._version)
        await response.deliver(part := _Part(response, self._piece_bytes))
        self._lead.note_latency(self._now() - began)
        return part

    def _stop_reading_ahead(self) -> None:
        while self._ahead:
            task = self._ahead.popitem()[1]
            task.cancel()
            task.add_done_callback(lambda ended: ended.cancelled() or ended.result().close())

    def sum_up(self, outcome: Outcome) -> None:
        """Turn the outcome of the first slice into that of the whole response."""
        outcome.key, outcome.size, outcome.bytes_from = self._exchange.key, self.size, self.bytes_from
        if outcome.hit and not self.hit:
            outcome.hit, outcome.source, outcome.result = False, "origin", "miss"

    def close(self) -> None:
        self._stop_reading_ahead()
        self._first_response.close()
