"""Requests to the one origin, and bodies that are checked as they stream."""

from __future__ import annotations

import hashlib
import re
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import contextmanager
from urllib.parse import quote, unquote

import httpx

from cellcache_agent._metrics import ORIGIN_BYTES
from cellcache_agent._serving.freshness import promised_digests

_MAX_REDIRECTS = 5
_URL_CHARACTERS = "/:@!$&'()*+,;=~"


class FetchError(Exception):
    """`status` is what a user is told. A `lasting` failure is not worth retrying soon."""

    def __init__(self, reason: str, status: int = 502, lasting: bool = False) -> None:
        super().__init__(reason)
        self.status, self.lasting = status, lasting


def target_of(item: str) -> str:
    """The path and query under the origin's URL.

    An id that starts with a slash is a request target as logs have it, with its escapes. Any other is a plain name,
    and has a query only if it ends like `?name=value`.
    """
    logged = item.startswith("/")
    path, mark, query = item.removeprefix("/").partition("?")
    if not (logged or "=" in query):
        path, mark, query = item, "", ""
    if {".", ".."} & set(re.split(r"[/\\;]", unquote(unquote(path)))):
        raise FetchError("its id has a . or .. segment, which could lead out of the origin's folder", 400, lasting=True)
    return f"/{quote(path, _URL_CHARACTERS + '%' * logged)}{mark}{quote(query, _URL_CHARACTERS + '%?')}"


@contextmanager
def _as_fetch_error() -> Iterator[None]:
    try:
        yield
    except httpx.TimeoutException:
        raise FetchError("the origin is too slow", 504) from None
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise FetchError(f"the origin failed: {error or type(error).__name__}") from None


class Origin:
    def __init__(self, http: httpx.AsyncClient, url: str) -> None:
        self._http, self._url = http, url.rstrip("/")

    async def open(self, item: str, headers: Mapping[str, str] | None = None, method: str = "GET") -> httpx.Response:
        """A successful or not-modified answer, which the caller must close."""
        with _as_fetch_error():
            url = home = httpx.URL(self._url + target_of(item))
            for _ in range(_MAX_REDIRECTS + 1):
                # Built by hand, so that no cookie of an earlier answer goes along.
                sent = {"accept-encoding": "identity", "user-agent": "cellcache", **(headers or {})}
                request = httpx.Request(method, url, headers=sent, extensions={"timeout": self._http.timeout.as_dict()})
                response = await self._http.send(request, stream=True)
                response.headers.encoding = "latin-1"
                if response.status_code in (200, 203) or (headers and response.status_code in (206, 304)):
                    return response
                await response.aclose()
                if not response.has_redirect_location:
                    status = response.status_code
                    theirs = status in (403, 404, 410, 416, 451)
                    raise FetchError(f"the origin answered {status}", status if theirs else 502, status in (404, 410))
                url = url.join(response.headers["location"])
                if (url.scheme, url.host, url.port) != (home.scheme, home.host, home.port):
                    raise FetchError("the origin redirects it to another host", lasting=True)
        raise FetchError("the origin redirects it in a circle", lasting=True)


def length_of(headers: Mapping[str, str]) -> int | None:
    length = headers.get("content-length", "")
    return int(length) if length.isdecimal() and "transfer-encoding" not in headers else None


async def checked_body(response: httpx.Response) -> AsyncGenerator[bytes]:
    """The last piece comes only after the digests agree, so a bad body is never delivered whole.

    httpx itself fails a body that is shorter than its length, or lacks its last chunk.
    """
    promised = promised_digests(response.headers) if response.status_code != 206 else {}
    digests, withheld = {name: hashlib.new(name) for name in promised}, b""
    with _as_fetch_error():
        async for piece in response.aiter_raw():
            ORIGIN_BYTES.inc(len(piece))
            for digest in digests.values():
                digest.update(piece)
            if digests:
                piece, withheld = withheld, piece
            if piece:
                yield piece
    if any(digest.digest() != promised[name] for name, digest in digests.items()):
        raise FetchError("the body does not match the origin's digest")
    if withheld:
        yield withheld
