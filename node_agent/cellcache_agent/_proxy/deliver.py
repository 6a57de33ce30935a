"""The delivering step: conditions and ranges, and writing the body."""

from __future__ import annotations

import math
import secrets
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping, Sequence
from typing import Protocol

from cellcache_agent._http import encodings, fields, http_rules, slicing
from cellcache_agent._proxy.request import Request

_NOT_WITHOUT_A_BODY = ("content-length", "content-type", "content-encoding", "content-language", "content-range")
_NOT_PLAIN = ("range", *http_rules.CONDITIONS)

#: Yields the bytes of a body from a first position up to an end.
Read = Callable[[int, float], AsyncGenerator[bytes]]


class ResponseWriter(Protocol):
    """Writes one response to a client. `more` has headers that cannot be joined."""

    #: 0 until the response has begun.
    status: int
    bytes_sent: int
    #: The headers, once the response has begun.
    headers: Mapping[str, str]

    def piece_bytes(self) -> int:
        """Return the best size for the next piece of a body."""

    async def whole(
        self, status: int, headers: Mapping[str, str], body: bytes = b"", more: Iterable[tuple[str, str]] = ()
    ) -> None: ...

    async def stream(
        self,
        status: int,
        headers: Mapping[str, str],
        pieces: AsyncGenerator[bytes],
        more: Iterable[tuple[str, str]] = (),
    ) -> None:
        """Stream a response. If the pieces fail, leave it unfinished, so that the client sees it was cut short."""


async def deliver_slice(
    writer: ResponseWriter, request: Request, headers: dict[str, str], read: Read, personal: Sequence[tuple[str, str]]
) -> None:
    """Send what a slice has of the first range that is asked for. The user's door sees to conditions and the rest."""
    first, end, length = fields.part_of(headers) or (0, 0, None)
    span = slicing.span_to_send(request.headers, headers, (first, end), length or 0)
    headers = slicing.as_part(headers, *span, length or 0)
    if request.method == "HEAD":
        return await writer.whole(206, headers, more=personal)
    return await writer.stream(206, headers, read(span[0] - first, span[1] - first), personal)


def must_decode(request: Request, headers: Mapping[str, str]) -> bool:
    is_ours = request.method in ("GET", "HEAD") and not (request.decodes or request.behaviour.settings.bypass)
    return is_ours and encodings.must_be_decoded(headers, request.headers)


async def stream(
    writer: ResponseWriter,
    request: Request,
    status: int,
    headers: Mapping[str, str],
    pieces: AsyncGenerator[bytes],
    personal: Sequence[tuple[str, str]],
) -> None:
    """Stream a body, decoded if the client cannot take its coding."""
    if must_decode(request, headers) and status != 206:
        headers, pieces = encodings.decoded_headers(headers), encodings.decoded(pieces, writer.piece_bytes)
    await writer.stream(status, headers, pieces, personal)


async def deliver_bytes(
    writer: ResponseWriter,
    request: Request,
    status: int,
    headers: dict[str, str],
    body: bytes,
    personal: Sequence[tuple[str, str]],
) -> None:
    """Deliver a body that is in memory, as `deliver` does. A plain request takes one write."""
    is_plain = status == 200 and request.method == "GET" and request.headers.keys().isdisjoint(_NOT_PLAIN)
    if is_plain and not ("content-encoding" in headers and must_decode(request, headers)):
        headers["content-length"] = str(len(body))
        return await writer.whole(200, headers, body, personal)

    async def read(first: int, end: float) -> AsyncGenerator[bytes]:
        yield body[first : int(end)]

    return await deliver(writer, request, status, headers, len(body), read, personal)


async def deliver(
    writer: ResponseWriter,
    request: Request,
    status: int,
    headers: dict[str, str],
    size: int | None,
    read: Read,
    personal: Sequence[tuple[str, str]],
) -> None:
    """Sends the whole body, the parts that were asked for, or none if a condition says so."""
    spans = None
    if status in (200, 203) and request.method in ("GET", "HEAD"):
        status = http_rules.failed_condition(request.headers, headers) or status
        if status == 200 and size and request.method == "GET":
            spans = http_rules.ranges_to_send(request.headers, headers, size)
        if spans is not None or status in (304, 412):
            headers = fields.without(headers, *slicing.OF_ONE_MESSAGE)
        if status in (304, 412) or spans == []:
            kept = fields.without(headers, *_NOT_WITHOUT_A_BODY)
            if status != 304:  # an error must not inherit the item's lifetime
                kept |= {"content-length": "0", "cache-control": "no-store", "content-range": f"bytes */{size}"}
            return await writer.whole(416 if spans == [] else status, kept, more=personal)
    if spans and len(spans) > 1:
        return await _send_parts(writer, headers, size or 0, spans, read, personal)
    first, end = spans[0] if spans else (0, math.inf if size is None else size)
    if spans:
        status, headers["content-range"] = 206, f"bytes {first}-{end - 1}/{size}"
    if size is not None and status not in (204, 304):
        headers["content-length"] = str(end - first)
    if request.method == "HEAD" or size == 0:
        headers = encodings.decoded_headers(headers) if must_decode(request, headers) else headers
        return await writer.whole(status, headers, more=personal)
    return await stream(writer, request, status, headers, read(first, end), personal)


async def _send_parts(
    writer: ResponseWriter,
    headers: dict[str, str],
    size: int,
    spans: list[tuple[int, int]],
    read: Read,
    personal: Sequence[tuple[str, str]],
) -> None:
    boundary, kind = secrets.token_hex(16), headers.get("content-type", "application/octet-stream")
    heads = [
        f"\r\n--{boundary}\r\ncontent-type: {kind}\r\ncontent-range: bytes {first}-{end - 1}/{size}\r\n\r\n"
        for first, end in spans
    ]
    closing = f"\r\n--{boundary}--\r\n"

    async def parts() -> AsyncGenerator[bytes]:
        for head, (first, end) in zip(heads, spans, strict=True):
            yield head.encode("latin-1")
            async for piece in read(first, end):
                yield piece
        yield closing.encode()

    length = sum(map(len, heads)) + sum(end - first for first, end in spans) + len(closing)
    headers |= {"content-type": f"multipart/byteranges; boundary={boundary}", "content-length": str(length)}
    await writer.stream(206, headers, parts(), personal)
