"""Getting an object through another agent: for a user, or as a copy to keep.

A neighbour that is slow to respond may only be waiting for the origin. So while it is silent, it is asked whether it
is alive. There are three ways to fail, and only the first two count against the neighbour:

1. It is unreachable: it takes no connection, or stops showing that it is alive.
2. It is slow: it sends a copy at a trickle, or lets the request's deadline pass.
3. The origin failed behind it. That is passed on to the user, and the origin is not asked again from here.

A request names a digest of our settings for the URL. A neighbour with other settings declines, and one with the same
echoes the digest. So a site with a wrong flag or an older epoch never gives our users another origin's content.
"""

from __future__ import annotations

import asyncio
import json
from collections.abc import Iterable
from contextlib import suppress

from cellcache_agent._http.fields import length_of
from cellcache_agent._http.messages import BodyStream, HttpResponse
from cellcache_agent._http.source import Fetch, SourceResponse
from cellcache_agent._peers.link import UNREACHABLE, read_all
from cellcache_agent._peers.peers import WAIT_S, Peers
from cellcache_agent._types import Clock, FetchError, Metadata, OriginFailedError, SourceLostError
from cellcache_services._wire.messages import Frozen, Relayed

RELAY_PATH, REQUEST_HEADER = "/v1/relay", "cellcache-request"
#: A request goes in this header if a released agent must not act on it, because that agent would not check the digest.
CHECKED_REQUEST_HEADER, SETTINGS_HEADER = "cellcache-checked-request", "cellcache-settings"
#: Marks a response as relayed, and carries the origin's `Date`, which our server would replace.
DATE_HEADER = "cellcache-date"
#: Further headers of a relayed response: its `Reuse`, a `CopyHead`, and a flag on errors caused by the origin.
REUSE_HEADER, COPY_HEADER, ORIGIN_FAILED_HEADER = "cellcache-good-for", "cellcache-copy", "cellcache-origin-failed"
#: Says that the response is from the slice that the request named, and not from the whole object.
SLICE_HEADER = "cellcache-slice"
_PING_AFTER_S = 0.3
#: The neighbour's deadline is earlier than ours by the time that its response may take to get here.
_WAY_BACK_S = 0.25
#: Give up on a neighbour that sends fewer bytes of its own copy in this window. That is about 260 kbit/s.
_LEAST_BYTES, _WINDOW_S = 2**16, 2.0


class CopyHead(Frozen):
    """The details that a station needs in order to store a neighbour's copy."""

    metadata: Metadata
    sha256: str
    sent_at: float  # on the same clock as the metadata's times
    purged_through: int


class Relay:
    """Asks neighbours to respond to a request."""

    def __init__(self, peers: Peers, clock: Clock, origin_timeout_s: float, stream_s: float) -> None:
        self._peers, self._clock, self._origin_timeout_s, self._stream_s = peers, clock, origin_timeout_s, stream_s

    async def open(
        self, stations: Iterable[str], fetch: Fetch, deadline: float, handed_over: bool = False, role: int | None = None
    ) -> SourceResponse | None:
        """Returns the response of the first of these stations that holds the object. Raises OriginFailedError.

        A station to which the request is `handed_over` fetches what it lacks. The deadline is the event loop's time.
        """
        loop = asyncio.get_running_loop()
        for name in stations:
            if not (url := self._peers.address_of(name)):
                continue
            asked = Relayed(
                station=name,
                item=fetch.key.item,
                host=fetch.behaviour.host,
                target=fetch.target,
                headers=dict(fetch.headers),
                handed_over=handed_over,
                on_route=fetch.follows,
                for_fill=fetch.for_fill,
                within_s=max(0.0, deadline - loop.time() - _WAY_BACK_S),
                settings=fetch.behaviour.digest,
                role=role,
                slice=fetch.slice,
                version=fetch.version,
                decodes=True,
            )
            header = REQUEST_HEADER if self._peers.agrees_unchecked(name, fetch.behaviour) else CHECKED_REQUEST_HEADER
            try:
                head = await self._head(url, fetch.method, {header: asked.model_dump_json(ensure_ascii=True)}, deadline)
            except UNREACHABLE as error:
                self._peers.shun(url, error)
                if isinstance(error, TimeoutError):  # the user has waited long enough for neighbours
                    return None
                continue
            digest, via = head.headers.pop(SETTINGS_HEADER, None), head.headers.get("via", "")
            if DATE_HEADER in head.headers and self._peers.agrees(name, fetch.behaviour, digest, via):
                silence_s = self._stream_s if fetch.is_streamed(head.headers) else self._origin_timeout_s
                body = _WatchedBody(head, url, self._peers, self._clock, silence_s)
                part = fetch.slice if head.headers.pop(SLICE_HEADER, None) else None
                return SourceResponse(
                    head.status, head.headers, body.read, head.body.close, head.personal, station=name, slice=part
                )
            head.body.close()
        return None

    async def _head(self, url: str, method: str, headers: dict[str, str], deadline: float) -> HttpResponse:
        loop = asyncio.get_running_loop()
        watch: asyncio.Handle | asyncio.Task[None]

        def begin_watching() -> None:
            nonlocal watch
            limit.reschedule(deadline)
            watch = asyncio.create_task(self._end_when_silent(url, limit))

        # Most responses come before the first ping is due, and then cost one timer and no task.
        async with asyncio.timeout(None) as limit:
            watch = loop.call_later(min(_PING_AFTER_S, deadline - loop.time()), begin_watching)
            try:
                head = await self._peers.link.open(method, url + RELAY_PATH, headers)
                if ORIGIN_FAILED_HEADER in head.headers:
                    raise OriginFailedError(await _detail_of(head.body), head.status)
                return head
            finally:
                watch.cancel()

    async def _end_when_silent(self, url: str, limit: asyncio.Timeout) -> None:
        while await self._peers.is_alive(url, WAIT_S - _PING_AFTER_S):  # noqa: ASYNC110
            await asyncio.sleep(_PING_AFTER_S)
        if not limit.expired():
            limit.reschedule(asyncio.get_running_loop().time())


async def _detail_of(problem: BodyStream) -> str:
    with suppress(ValueError, LookupError, TypeError):
        return str(json.loads(await read_all(problem))["detail"])
    return "the origin failed"  # the response to a HEAD has no body


class _WatchedBody:
    """A neighbour's response body, which raises SourceLostError if the neighbour fails.

    Only the time spent waiting for the neighbour counts, not the time spent on a slow user.
    """

    def __init__(self, head: HttpResponse, url: str, peers: Peers, clock: Clock, origin_timeout_s: float) -> None:
        self._body, self._url, self._peers, self._clock = head.body, url, peers, clock
        self._is_its_own, self._origin_timeout_s = head.headers.get("x-cache") == "HIT", origin_timeout_s
        self._waited_s, self._bytes, self._left = 0.0, 0, length_of(head.headers) or 0

    async def read(self) -> bytes:
        try:
            return await (self._read_copy() if self._is_its_own else self._read_download())
        except UNREACHABLE as error:
            # A neighbour that breaks off may only have evicted its copy, so only a timeout shuns it.
            if self._is_its_own and isinstance(error, TimeoutError):
                self._peers.shun(self._url, error)
            raise SourceLostError("a neighbour failed") from None

    async def _read_copy(self) -> bytes:
        began = self._clock.monotonic()
        return self._counted(await self._body.read(_WINDOW_S - self._waited_s), began)

    def _counted(self, piece: bytes, began: float) -> bytes:
        self._left -= len(piece)
        self._waited_s, self._bytes = self._waited_s + self._clock.monotonic() - began, self._bytes + len(piece)
        if self._bytes >= _LEAST_BYTES:
            self._waited_s, self._bytes = 0.0, 0
        return piece

    async def _read_download(self) -> bytes:
        """Read a piece that the neighbour relays from the origin. The origin may be slow, so add its timeout."""
        began, most_s = self._clock.monotonic(), self._origin_timeout_s + _WINDOW_S
        if self._waited_s >= most_s and self._left > _LEAST_BYTES:
            raise TimeoutError
        give_up_at = began + most_s
        while True:
            try:
                return self._counted(await self._body.read(_WINDOW_S), began)
            except TimeoutError:
                if self._clock.monotonic() >= give_up_at or not await self._peers.is_alive(self._url, WAIT_S):
                    raise


class NeighbourCopies:
    """The `Source` of a fill whose object one of these stations may hold."""

    def __init__(self, relay: Relay, stations: list[str], purged_through: int, clock: Clock) -> None:
        """Fetch only from `stations` that have applied the purges up to `purged_through`.

        Any other station may still have a purged body.
        """
        self._relay, self._stations, self._purged_through, self._clock = relay, stations, purged_through, clock

    async def open(self, fetch: Fetch) -> SourceResponse:
        fetch = fetch._replace(headers={**fetch.headers, "cache-control": "only-if-cached"})
        if response := await self._relay.open(self._stations, fetch, asyncio.get_running_loop().time() + 2 * WAIT_S):
            with suppress(ValueError):
                head = CopyHead.model_validate_json(response.headers.get(COPY_HEADER, ""))
                stored, shift_s = head.metadata, self._clock.wall() - head.sent_at
                if head.purged_through >= self._purged_through and head.sent_at < stored.expires:
                    times = {"born": stored.born + shift_s, "expires": stored.expires + shift_s}
                    response.stored = stored.model_copy(update=times)
                    response.digests = {"sha256": bytes.fromhex(head.sha256)}
                    return response
            response.close()
        raise FetchError("no neighbour has a fresh copy")
