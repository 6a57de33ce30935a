"""Content codings. The origin is asked for gzip whatever the client accepts, so that one stored body serves them all.

A client that cannot take gzip gets the body decoded as it is sent. A range of the decoded body cannot be found without
decoding all before it, so such a client's ranges are fetched and kept uncompressed.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from functools import lru_cache

from cellcache_agent._http.fields import Headers, cache_control, weighted, without
from cellcache_agent._types import FetchError

GZIP, IDENTITY = "gzip", "identity"
GZIP_WINDOW, _GZIP_MAGIC = zlib.MAX_WBITS | 16, b"\x1f\x8b"
#: Some servers label an archive as if they had compressed it. Its user wants the archive.
_ARCHIVE_TYPE = re.compile(r"application/(x-)?(gzip|gunzip|tgz)", re.IGNORECASE)
_OF_THE_ENCODED_BODY = re.compile(
    r"content-(encoding|length|digest|md5)$|(repr-)?digest$|accept-ranges$|x-amz-checksum-|x-goog-hash$"
)


def coding_of(headers: Headers) -> str:
    return headers.get("content-encoding", "").strip().lower().removeprefix("x-") or IDENTITY


def accepts(request: Headers, coding: str) -> bool:
    return coding == IDENTITY or _is_accepted(request.get("accept-encoding", ""), coding)


@lru_cache(256)
def _is_accepted(field: str, coding: str) -> bool:
    weights = weighted(field)
    return weights.get(coding, weights.get(f"x-{coding}", weights.get("*", 0))) > 0


def may_ask_for_gzip(method: str, request: Headers) -> bool:
    return accepts(request, GZIP) or (method == "GET" and "range" not in request)


def can_be_decoded(headers: Headers) -> bool:
    if coding_of(headers) != GZIP or _ARCHIVE_TYPE.match(headers.get("content-type", "")):
        return False
    return "no-transform" not in cache_control(headers.get("cache-control", ""))


def must_be_decoded(headers: Headers, request: Headers) -> bool:
    return "content-encoding" in headers and not accepts(request, GZIP) and can_be_decoded(headers)


def suits(headers: Headers, request: Headers) -> bool:
    """Return whether a body in this coding can serve the request. Without `Vary`, the origin gives it to everyone."""
    if accepts(request, coding_of(headers)):
        return True
    return "range" not in request if can_be_decoded(headers) else "vary" not in headers


def decoded_headers(headers: Headers) -> dict[str, str]:
    """Return the headers of the decoded body. Its validator is weak, since the strong one is the encoded body's."""
    kept = without(headers, *filter(_OF_THE_ENCODED_BODY.match, headers))
    return kept | {"etag": "W/" + kept["etag"].removeprefix("W/")} if "etag" in kept else kept


async def decoded(pieces: AsyncGenerator[bytes], piece_bytes: Callable[[], int]) -> AsyncGenerator[bytes]:
    """Yield a gzip body decoded, in pieces of a bounded size however far it expands. It may have several members."""
    member, rest, is_empty = zlib.decompressobj(GZIP_WINDOW), b"", True
    async with aclosing(pieces):
        async for piece in pieces:
            rest, is_empty, is_drained = rest + piece, is_empty and not piece, False
            while not is_drained:
                if member.eof:
                    if len(rest) < len(_GZIP_MAGIC):
                        break
                    if not rest.startswith(_GZIP_MAGIC):  # padding, which browsers ignore too
                        return
                    member = zlib.decompressobj(GZIP_WINDOW)
                try:
                    plain = member.decompress(rest, piece_bytes())
                except zlib.error as error:
                    raise FetchError(f"the origin's gzip is damaged: {error}") from None
                rest = member.unused_data if member.eof else member.unconsumed_tail
                is_drained = not (plain or rest)
                yield plain
    if not (member.eof or is_empty):
        raise FetchError("the origin's gzip ends too soon")
