"""Requests to one origin."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote

from yarl import URL

from cellcache._model.keys import NO_RULES
from cellcache_agent._http import fields, http_rules, variants
from cellcache_agent._http.digests import ASK_FOR_CHECKSUM, promised_digests
from cellcache_agent._http.encodings import GZIP
from cellcache_agent._http.messages import BodyStream, ConnectError, HttpClient, TransportError
from cellcache_agent._http.source import Fetch, SourceResponse
from cellcache_agent._types import (
    Activity,
    Clock,
    FetchError,
    OriginFailedError,
    OriginUnreachableError,
    Outcome,
    Recorder,
)

_MAX_REDIRECTS = 5
_REDIRECTS = (301, 302, 303, 307, 308)
_URL_CHARACTERS = "/:@!$&'()*+,;=~%?#[]"


class OriginClient:
    """Sends a fetch to one origin, follows its redirects if asked to, and records what it cost."""

    def __init__(
        self, timeout_s: float, poll_s: float, name: str, client: HttpClient, clock: Clock, record: Recorder
    ) -> None:
        """Create a client that allows the origin `timeout_s` of silence, or `poll_s` in a poll or a stream."""
        self.timeout_s, self._poll_s, self.name, self.via = timeout_s, poll_s, name, f"1.1 {name}"
        self._client, self._clock, self._record = client, clock, record

    async def open(self, base: str, fetch: Fetch) -> SourceResponse:
        with _as_fetch_error(fetch.may_be_poll):
            url = home = URL(base + fetch.target, encoded=True)
            lifetimes: list[float] = []
            for _ in range(_MAX_REDIRECTS + 1):
                response = await self._ask(url, fetch)
                redirects = fetch.follows and response.status in _REDIRECTS and "location" in response.headers
                if not redirects or site_of(url := joined(url, response.headers["location"])) != site_of(home):
                    return _no_longer_than(lifetimes, response, self._clock.wall())
                lifetimes.append(_lifetime_of_redirect(response, self._clock.wall()))
                response.close()
        raise FetchError("the origin redirects it in a circle", lasting=True)

    def _headers(self, fetch: Fetch) -> dict[str, str]:
        # The client writes UTF-8, so this gives the origin the bytes that the user sent.
        headers = {name: value.encode("latin-1").decode(errors="replace") for name, value in fetch.headers.items()}
        # Unless it is told otherwise, nginx compresses nothing for a request with `Via`. RFC 8586 finds a loop as well.
        wants_gzip = headers.get("accept-encoding") == GZIP and fetch.is_for_text
        field, own = ("cdn-loop", self.name) if wants_gzip else ("via", self.via)
        headers[field] = f"{headers[field]}, {own}" if field in headers else own
        if (host := fetch.behaviour.entry) and host.names:
            headers.setdefault(variants.FORWARDED_HOST, host.names[0])
        if host_header := fetch.behaviour.settings.host_header:
            headers["host"] = host_header
        # S3 refuses a signed request that has a header of its own which the signature does not cover.
        is_signed = http_rules.has_credentials(headers) or NO_RULES.needs_the_origins_consent(fetch.target)
        return headers if is_signed or fetch.method != "GET" or "range" in headers else headers | ASK_FOR_CHECKSUM

    async def _ask(self, url: URL, fetch: Fetch) -> SourceResponse:
        began, head_s = self._clock.monotonic(), self._poll_s if fetch.may_be_poll else self.timeout_s
        async with asyncio.timeout(head_s if fetch.is_repeatable else None):  # the client times an upload
            head = await self._client.request(fetch.method, str(url), self._headers(fetch), fetch.body)
        if not 200 <= head.status <= 599:
            head.body.close()
            raise OriginFailedError(f"the origin answered {head.status}, which is no final status")
        outcome = Outcome(Activity.ORIGIN_FETCH, fetch.station, fetch.key, "origin", for_fill=fetch.for_fill)
        outcome.status, outcome.host = head.status, fetch.behaviour.label
        outcome.head_s, length = self._clock.monotonic() - began, fields.length_of(head.headers)
        may_be_quiet = fetch.may_be_poll or fetch.is_streamed(head.headers)
        silence_s = self._poll_s if may_be_quiet else self.timeout_s
        body = _CountedBody(head.body, length, silence_s, may_be_quiet, outcome, began, self._clock, self._record)
        digests = promised_digests(head.headers) if head.status != 206 else {}
        return SourceResponse(head.status, head.headers, body.read, body.close, head.personal, digests)


class _CountedBody:
    """Records the outcome of a fetch once, when the body has arrived or is given up."""

    def __init__(
        self,
        body: BodyStream,
        length: int | None,
        silence_s: float,
        may_be_quiet: bool,
        outcome: Outcome,
        began: float,
        clock: Clock,
        record: Recorder,
    ) -> None:
        self._body, self._length, self._silence_s, self._may_be_quiet = body, length, silence_s, may_be_quiet
        self._outcome: Outcome | None = outcome
        self._began, self._clock, self._record = began, clock, record

    async def read(self) -> bytes:
        with _as_fetch_error(self._may_be_quiet):
            piece = await self._body.read(self._silence_s)
        if not piece or self._body.bytes_received == self._length:
            self._finish()
        return piece

    def close(self) -> None:
        self._finish()
        self._body.close()

    def _finish(self) -> None:
        outcome, self._outcome = self._outcome, None
        if outcome:
            outcome.body_bytes, outcome.duration_s = self._body.bytes_received, self._clock.monotonic() - self._began
            self._record(outcome)


@contextmanager
def _as_fetch_error(may_be_quiet: bool) -> Iterator[None]:
    try:
        yield
    except TimeoutError:  # a poll that ends so says nothing against its origin, and is not worth repeating at another
        raise OriginFailedError("the origin is too slow", 504, lasting=may_be_quiet) from None
    except ConnectError as error:
        raise OriginUnreachableError(f"the origin failed: {error}") from None
    except (TransportError, ValueError) as error:
        raise OriginFailedError(f"the origin failed: {error}") from None


def joined(url: URL, location: str) -> URL:
    return url.join(URL(quote(location, _URL_CHARACTERS, "latin-1"), encoded=True))


def site_of(url: URL) -> tuple[str, str, int | None]:
    return url.scheme, (url.raw_host or "").lower(), url.port


def _lifetime_of_redirect(response: SourceResponse, now: float) -> float:
    """Return the seconds for which a redirect stays valid, or a negative number if it may not be stored."""
    stated = http_rules.stated_lifetime_s(response.headers, now)
    if http_rules.why_not_shared(200, response.headers) or (stated is None and response.status not in (301, 308)):
        return -1
    return math.inf if stated is None else max(stated, 0)


def _no_longer_than(lifetimes: list[float], response: SourceResponse, now: float) -> SourceResponse:
    """Limit a response's lifetime to the shortest lifetime of the redirects that led to it."""
    if lifetimes:
        response.followed, response.redirects_hold_s = True, (shortest := min(lifetimes))
        own = http_rules.stated_lifetime_s(response.headers, now)
        # If the response states no lifetime, one written here would look as if the origin had stated it.
        is_shorter = shortest <= 0 if own is None else shortest < own
        if is_shorter and not http_rules.why_not_shared(200, response.headers):
            response.headers.pop("cdn-cache-control", None)
            response.headers["cache-control"] = "no-store" if shortest < 0 else f"max-age={int(shortest)}"
    return response
