"""An origin on which every path exists, and whose bodies say which version they are."""

import asyncio
import gzip
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import lru_cache

from tests.support.origins import Answer

_PIECE_BYTES = 2**17


@lru_cache(32)
def body_of(path, version=1, size=2000):
    """Each kilobyte also says where it is, so that no part can stand in for another."""
    marks = (f"{path} v{version} @{place} ".encode() for place in range(0, size, 1000))
    return b"".join((mark * (1000 // len(mark) + 1))[:1000] for mark in marks)[:size]


@dataclass
class Page:
    size: int = 2000
    version: int = 1
    headers: dict = field(default_factory=lambda: {"cache-control": "max-age=3600"})
    has_validator: bool = True
    wait_s: float = 0
    #: It is made for the visitor whom the header `X-User` names, and sets a cookie.
    is_personal: bool = False
    #: It has a body for each `Accept-Language`; and it is compressed for a client that takes gzip.
    has_languages: bool = False
    compresses: bool = False
    honours_ranges: bool = True
    honours_conditions: bool = True


class Origin:
    def __init__(self):
        self.pages, self.asked, self.bytes_sent = defaultdict(Page), Counter(), 0
        self.ranges_asked = Counter()
        #: By path, in place of a page: an `Answer`, or a function from the request's headers to one. None hangs up.
        self.answers, self.last_headers = {}, {}
        #: For every page: a further wait; a status to give in its place; and whether bodies are cut halfway.
        self.wait_s, self.error, self.cuts = 0, None, False

    async def __call__(self, scope, receive, send):
        path, asked = scope["path"], {name.decode(): value.decode() for name, value in scope["headers"]}
        self.asked[path] += 1
        self.last_headers = asked
        # The version is that of the moment at which the request came, as if the response were slow on its way.
        answer = self.answers.get(path) or self._answer_of_page(scope["method"], path, asked)
        if (answer := answer(asked) if callable(answer) else answer) is None:
            return
        page = self.pages.get(path)
        status, headers, body = _as_asked(answer, asked, page is None or page.honours_conditions)
        self.ranges_asked[path, asked.get("range")] += 1
        await asyncio.sleep(answer.wait_s + self.wait_s)
        fields = [(name.encode(), str(value).encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": status, "headers": fields})
        body = body[: len(body) // 2] if self.cuts else body
        for first in range(0, len(body) if scope["method"] != "HEAD" else 0, _PIECE_BYTES):
            await send({"type": "http.response.body", "body": body[first : first + _PIECE_BYTES], "more_body": True})
            self.bytes_sent += len(body[first : first + _PIECE_BYTES])

    def _answer_of_page(self, method, path, asked):
        page = self.pages[path]
        page.version += method == "PUT" and not self.error
        if self.error or method == "PUT":
            return Answer(b"", self.error or 204, {"x-version": page.version}, page.wait_s)
        language = asked.get("accept-language", "") * page.has_languages
        headers, body = dict(page.headers), body_of(path + language, page.version, page.size)
        is_compressed = page.compresses and "gzip" in asked.get("accept-encoding", "")
        if varies := ["accept-language"] * page.has_languages + ["accept-encoding"] * page.compresses:
            headers["vary"] = ", ".join(varies)
        if is_compressed:
            headers["content-encoding"], body = "gzip", gzip.compress(body, 1, mtime=0)
        if page.is_personal:
            headers["set-cookie"], body = f"user={asked.get('x-user')}", f"for {asked.get('x-user')}".encode()
        elif page.has_validator:
            headers["etag"] = f'"{page.version}{language}{"-gzip" * is_compressed}"'
        return Answer(body, 200, headers, page.wait_s, ranges=page.honours_ranges)


def _as_asked(answer, asked, honours_conditions):
    """Returns the status, headers and body, after the request's condition and range."""
    headers, body = {name.lower(): value for name, value in answer.headers.items()}, answer.body
    if "etag" in headers and asked.get("if-none-match") == headers["etag"]:
        return 304, headers, b""
    if honours_conditions and asked.get("if-match", headers.get("etag")) != headers.get("etag"):
        return 412, {"content-length": 0}, b""
    if answer.ranges:
        headers["accept-ranges"] = "bytes"
    if answer.ranges and (span := re.fullmatch(r"bytes=(\d+)-(\d*)", asked.get("range", ""))):
        first, last = int(span[1]), min(int(span[2] or len(body)), len(body) - 1)
        if first > last:
            return 416, {"content-range": f"bytes */{len(body)}", "content-length": 0}, b""
        headers |= {"content-range": f"bytes {first}-{last}/{len(body)}", "content-length": last + 1 - first}
        return 206, headers, body[first : last + 1]
    return answer.status, headers | {"content-length": len(body)}, body
