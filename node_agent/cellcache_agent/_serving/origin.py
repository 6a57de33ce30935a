"""Requests to the one origin, and bodies that are checked as they stream.

They go through aiohttp, which takes a fraction of httpx's time for each request. That time limits the fills.
"""

from __future__ import annotations

import hashlib
import re
import ssl
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from urllib.parse import quote, unquote

import aiohttp
from yarl import URL

from cellcache_agent._metrics import ORIGIN_BYTES
from cellcache_agent._serving.freshness import promised_digests

_MAX_REDIRECTS = 5
_REDIRECTS = (301, 302, 303, 307, 308)
_MAX_HEADER_BYTES, _KEEP_ALIVE_S = 2**16, 30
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
    except TimeoutError:
        raise FetchError("the origin is too slow", 504) from None
    except aiohttp.ClientPayloadError:
        raise FetchError("the origin failed: it did not send a complete message body") from None
    except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, ValueError) as error:
        raise FetchError(f"the origin failed: {str(error) or type(error).__name__}") from None


class Answer:
    """The origin's answer, with its body still to be read. Closing it frees the connection."""

    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self.status_code, self.body, self._response = response.status, response.content, response
        #: By names in lower case, with repeated ones joined. Latin-1 keeps every byte as it is.
        self.headers: dict[str, str] = {}
        for raw_name, raw_value in response.raw_headers:
            name, value = raw_name.decode("latin-1").lower(), raw_value.decode("latin-1").strip(" \t")
            self.headers[name] = f"{self.headers[name]}, {value}" if name in self.headers else value

    def close(self) -> None:
        self._response.release()


class Origin:
    def __init__(self, url: str, timeout_s: float, authorities: ssl.SSLContext) -> None:
        self._url, self._timeout_s, self._authorities = url.rstrip("/"), timeout_s, authorities

    @cached_property
    def _session(self) -> aiohttp.ClientSession:
        """Made on first use, as it needs the running event loop. It keeps no cookies, and unpacks nothing."""
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=self._authorities, keepalive_timeout=_KEEP_ALIVE_S),
            timeout=aiohttp.ClientTimeout(connect=self._timeout_s, sock_read=self._timeout_s),
            headers={"accept-encoding": "identity", "user-agent": "cellcache"},
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            max_field_size=_MAX_HEADER_BYTES,
        )

    async def open(self, item: str, headers: Mapping[str, str] | None = None, method: str = "GET") -> Answer:
        """A successful or not-modified answer, which the caller must close."""
        with _as_fetch_error():
            url = home = URL(self._url + target_of(item), encoded=True)
            for _ in range(_MAX_REDIRECTS + 1):
                answer = Answer(await self._session.request(method, url, headers=headers, allow_redirects=False))
                if (status := answer.status_code) in (200, 203) or (headers and status in (206, 304)):
                    return answer
                answer.close()
                if not (status in _REDIRECTS and "location" in answer.headers):
                    theirs = status in (403, 404, 410, 416, 451)
                    raise FetchError(f"the origin answered {status}", status if theirs else 502, status in (404, 410))
                location = quote(answer.headers["location"], _URL_CHARACTERS + "%?#[]", "latin-1")
                url = url.join(URL(location, encoded=True))
                if _site(url) != _site(home):
                    raise FetchError("the origin redirects it to another host", lasting=True)
        raise FetchError("the origin redirects it in a circle", lasting=True)


def _site(url: URL) -> tuple[str, str, int | None]:
    return url.scheme, (url.raw_host or "").lower(), url.port


def length_of(headers: Mapping[str, str]) -> int | None:
    length = headers.get("content-length", "")
    return int(length) if length.isdecimal() and "transfer-encoding" not in headers else None


async def checked_body(response: Answer) -> AsyncGenerator[bytes]:
    """The last piece comes only after the digests agree, so a bad body is never delivered whole.

    aiohttp itself fails a body that is shorter than its length, or lacks its last chunk.
    """
    promised = promised_digests(response.headers) if response.status_code != 206 else {}
    digests, withheld = {name: hashlib.new(name) for name in promised}, b""
    with _as_fetch_error():
        async for piece in response.body.iter_any():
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
