"""Finishing a response from an origin, after the neighbour, file, spool or origin that it came from has failed."""

from __future__ import annotations

import hashlib
import math
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing

from cellcache_agent._http import fields, http_rules
from cellcache_agent._http.encodings import coding_of
from cellcache_agent._http.fields import Headers
from cellcache_agent._http.source import Fetch, SourceResponse
from cellcache_agent._types import FetchError, SourceLostError


async def resumed(
    pieces: AsyncGenerator[bytes],
    headers: Headers,
    first: int,
    end: float,
    ask: Callable[[Fetch], Awaitable[SourceResponse]],
    fetch: Fetch,
    validators_may_differ: bool = False,
) -> AsyncGenerator[bytes]:
    """Yield the `pieces`, and `ask` for the rest if their source is lost.

    The `pieces` are the item's bytes from `first` up to `end`, of the version that `headers` describe.

    Bytes of two versions are never joined. Without a validator, those that were sent are fetched again and compared.
    So they are if `validators_may_differ` and do, as between two origins that each date their own files.
    """
    version, position = http_rules.version_of(headers), first
    sent = hashlib.sha256() if version is None or validators_may_differ else None
    try:
        async with aclosing(pieces):
            async for piece in pieces:
                position += len(piece)
                if sent:
                    sent.update(piece)
                yield piece
        return
    except SourceLostError:
        pass

    async def rest_from(start: int) -> SourceResponse:
        plain = fields.without(fetch.headers, "if-range", *http_rules.CONDITIONS)
        span = f"bytes={start}-{'' if end == math.inf else int(end) - 1}"
        return await ask(fetch._replace(headers=plain | {"range": span}))

    start = position if version else first
    response = await rest_from(start)
    try:
        if http_rules.version_of(response.headers) != version:
            if not validators_may_differ:
                raise FetchError("its first source failed, and the origin does not have the same version")
            if start != first:
                response.close()
                response = await rest_from(start := first)
        if coding_of(response.headers) != coding_of(headers):
            raise FetchError("its first source failed, and the origin sends it in another coding")
        if len({_whole_length(headers), _whole_length(response.headers)} - {None}) > 1:
            raise FetchError("its first source failed, and the origin has another length")
        expected = sent.digest() if sent and start != position else None
        async with aclosing(_after(response, start, position, end, expected)) as rest:
            async for piece in rest:
                yield piece
    finally:
        response.close()


def _whole_length(headers: Headers) -> int | None:
    return part[2] if (part := fields.part_of(headers)) else fields.length_of(headers)


async def _after(
    response: SourceResponse, start: int, position: int, end: float, expected: bytes | None
) -> AsyncGenerator[bytes]:
    """Yield the bytes from `position` up to `end`, provided that those from `start` up to there have this digest."""
    part, again = fields.part_of(response.headers) if response.status == 206 else None, hashlib.sha256()
    if not (part or response.status == 200) or (at := part[0] if part else 0) > start:
        raise FetchError("its first source failed, and the origin does not have the same version")
    async with aclosing(response.checked_body()) as body:
        async for piece in body:
            again.update(piece[max(0, start - at) : max(0, position - at)])
            new, at = piece[max(0, position - at) : int(min(len(piece), end - at))], at + len(piece)
            if at >= position and expected not in (None, again.digest()):
                raise FetchError("its first source failed, and the origin has other bytes")
            if new:
                yield new
            if at >= end:
                return
    if end != math.inf or at < position:
        raise FetchError("its first source failed, and the origin has fewer bytes")
