"""The responses that the pipeline can find: a stored copy, a download, a neighbour's, a redirect and an error."""

from __future__ import annotations

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Sequence
from email.utils import formatdate
from functools import lru_cache
from urllib.parse import quote

from cellcache._model.slices import Slice
from cellcache_agent._http import fields, http_rules
from cellcache_agent._http.source import SourceResponse
from cellcache_agent._peers.relay import (
    COPY_HEADER,
    DATE_HEADER,
    ORIGIN_FAILED_HEADER,
    REUSE_HEADER,
    SETTINGS_HEADER,
    SLICE_HEADER,
    CopyHead,
)
from cellcache_agent._proxy import nginx
from cellcache_agent._proxy.deliver import ResponseWriter, deliver, deliver_bytes, deliver_slice, stream
from cellcache_agent._proxy.error_pages import error_page
from cellcache_agent._proxy.exchange import Copy, Exchange
from cellcache_agent._proxy.not_kept import reason_of
from cellcache_agent._proxy.request import Entrance
from cellcache_agent._station.downloads import Download
from cellcache_agent._store.open_files import OpenFile
from cellcache_agent._types import (
    CacheResult,
    DeclinedError,
    FetchError,
    Metadata,
    OriginFailedError,
    Reason,
    Reuse,
    ServedFrom,
    SourceLostError,
)
from cellcache_agent._upstream.origins import Origins
from cellcache_agent._upstream.resuming import resumed

_SMALL_BYTES = 2**17  # a smaller body is read at once, which is faster than nginx or a stream
_PASSED_ON, _COLLAPSED = ("method", "bypass"), "; collapsed"
_NEARBY = Reason("users here get it from a neighbour's copy")


class Response(ABC):
    """A response that is ready to be delivered, with the fields for its outcome. It must be closed."""

    source: ServedFrom | None = None
    reason: str
    via: str | None = None
    size, hit, collapsed, reuse, is_error = 0, False, False, Reuse.NOTHING, False
    download: Download | None = None
    #: The slice that it is from. It then has only that much of what was asked for.
    slice: Slice | None = None
    result: CacheResult = "miss"
    #: Why this request may leave the station without a copy, if it tells anything about that.
    not_kept: Reason | None = None

    def store(self) -> None:  # noqa: B027
        """Offers the body to the station's cache, if it comes from the origin."""

    @abstractmethod
    async def deliver(self, writer: ResponseWriter) -> None: ...

    def close(self) -> None:  # noqa: B027
        """Release anything that the response holds open. A second call does nothing."""


class _ContentResponse(Response):
    """A response with our own headers beside those of the origin or a neighbour."""

    def __init__(self, exchange: Exchange, origins: Origins, reason: str) -> None:
        self._exchange, self._request, self._origins, self.reason = exchange, exchange.request, origins, reason

    @property
    def _is_hit_for_a_neighbour(self) -> bool:
        """True if this is a hit that is served to a neighbour.

        If the bytes are lost, the neighbour fetches the rest from the origin itself. It would count a wait for the
        origin as our failure.
        """
        return self.hit and self._request.entrance is Entrance.NEIGHBOUR

    def _with_own_headers(self, headers: dict[str, str]) -> dict[str, str]:
        request = self._request
        headers["x-cache"] = "HIT" if self.hit else "MISS"
        via, status = self._origins.via, _cache_status(request.station, self.reason)
        headers["via"] = f"{headers['via']}, {via}" if "via" in headers else via
        headers["cache-status"] = f"{headers['cache-status']}, {status}" if "cache-status" in headers else status
        if request.entrance is not Entrance.DOOR:
            date = headers.pop("date", "")
            if request.entrance is Entrance.NEIGHBOUR:
                headers[DATE_HEADER], headers[REUSE_HEADER] = date, self.reuse if request.is_first_hand else ""
                if self.slice:
                    headers[SLICE_HEADER] = "1"
            if request.checks_settings:
                headers[SETTINGS_HEADER] = request.behaviour.digest
        return headers

    def _headers_from(self, metadata: Metadata) -> dict[str, str]:
        request, headers = self._request, http_rules.headers_for(metadata, self._request.headers)
        if (age := int(self._exchange.clock.wall() - metadata.born)) > 0 or self.hit:
            headers["age"] = str(max(0, age))
        if "date" not in headers:  # the first release did not keep it
            headers["date"] = formatdate(metadata.born, usegmt=True)
        if "location" in headers:
            location = self._origins.located(headers["location"], request.behaviour, request.target)
            on_route = request.entrance is Entrance.CONTENT_ROUTE and location.startswith("/")
            headers["location"] = f"/v1/stations/{quote(request.station, safe='')}/content/" * on_route + location
        return self._with_own_headers(headers)


class StoredResponse(_ContentResponse):
    """A copy that a station of this agent holds."""

    hit = True

    def __init__(
        self, exchange: Exchange, origins: Origins, copy: Copy, reason: str, personal: Sequence[tuple[str, str]]
    ) -> None:
        is_own, entry = copy.cache is exchange.cache, copy.entry
        super().__init__(exchange, origins, reason if is_own else f"{reason}; detail=neighbour")
        self.source, self.size, self.reuse = "local" if is_own else "neighbour", entry.size, _reuse_of(entry.status)
        self.slice = copy.slice
        self._entry, self._personal, self.headers = entry, personal, self._headers_from(entry)
        self.body: bytes | None = None
        self.via, self.not_kept = (None, None) if is_own else (copy.cache.config.station, _NEARBY)
        self._file: OpenFile | None = None
        if self._request.on_route:
            defaults = {"etag": f'"{entry.sha256[:32]}"', "content-type": "application/octet-stream"}
            self.headers = defaults | self.headers
        if entry.status == 200:
            self.headers["accept-ranges"] = "bytes"
        if self._request.for_fill:
            purged_through, now = copy.cache.store.purged_through or 0, exchange.clock.wall()
            head = CopyHead(metadata=entry, sha256=entry.sha256, sent_at=now, purged_through=purged_through)
            self.headers[COPY_HEADER] = head.model_dump_json(ensure_ascii=True)

    @classmethod
    def open(
        cls,
        exchange: Exchange,
        origins: Origins,
        copy: Copy,
        reason: str,
        result: CacheResult,
        personal: Sequence[tuple[str, str]] = (),
    ) -> StoredResponse | None:
        """Open a response from a copy, or return None if its file has gone or changed."""
        response, store, entry = cls(exchange, origins, copy, reason, personal), copy.cache.store, copy.entry
        response.result = result
        if entry.size <= _SMALL_BYTES and not copy.slice:
            response.body = store.read(copy.item, entry)
            return None if response.body is None else response
        if not personal and nginx.can_send(exchange.request, entry, response.headers):
            return response if store.lookup(copy.item) else None
        response._file = store.open(copy.item, entry)
        return response if response._file else None

    async def deliver(self, writer: ResponseWriter) -> None:
        request, entry, headers, file = self._request, self._entry, self.headers, self._file
        if self.body is not None:
            return await deliver_bytes(writer, request, entry.status, headers, self.body, self._personal)
        if file is None:
            return await nginx.send(writer, request, entry, headers)

        async def pieces(first: int, end: float) -> AsyncGenerator[bytes]:
            while first < end:
                yield (piece := await file.read(first, int(min(writer.piece_bytes(), end - first))))
                first += len(piece)

        def read(first: int, end: float) -> AsyncGenerator[bytes]:
            if self._is_hit_for_a_neighbour:
                return pieces(first, end)
            offset, fetch = self.slice.first if self.slice else 0, self._exchange.fetch()
            return resumed(pieces(first, end), entry.headers, offset + first, offset + end, self._origins.open, fetch)

        if self.slice:
            return await deliver_slice(writer, request, headers, read, self._personal)
        return await deliver(writer, request, entry.status, headers, entry.size, read, self._personal)

    def close(self) -> None:
        if self._file:
            self._file.release()
        self._file = None


class FetchedResponse(_ContentResponse):
    """A download from the origin, which this request `leads` or has joined. `cause` is RFC 9211's `fwd` reason."""

    download: Download

    def __init__(self, exchange: Exchange, origins: Origins, download: Download, leads: bool, cause: str) -> None:
        details = f"; fwd-status={download.response.status}" + _COLLAPSED * (not leads)
        super().__init__(exchange, origins, f"fwd={cause}" + details * (cause not in _PASSED_ON))
        self.download, self._is_miss, self.collapsed = download, cause == "uri-miss", not leads
        self.slice, self._is_open = download.response.slice, True
        self._reading_ahead: asyncio.Task[None] | None = None
        self.hit = not leads and download.complete  # it costs the origin nothing more
        self.source, self.size, self.reuse = "local" if self.hit else "origin", download.item_size, self._reuse()
        self.personal = download.response.personal if leads and not self._request.on_route else []
        self.result = "hit" if self.hit else "bypass" if cause in _PASSED_ON else "miss"
        self.not_kept = None if cause == "method" else reason_of(exchange, download)

    def _reuse(self) -> Reuse:
        download, cache = self.download, self._exchange.cache
        if download.why_not_kept or download.is_ruled_error or self._exchange.has_own_signature:
            return Reuse.NOTHING
        # A plan may fetch an item again without the user's cookie. An online policy would do so on every request.
        follows_requests = cache and cache.config.policy.follows_requests()
        if download.personal and (follows_requests or http_rules.has_credentials(self._request.headers)):
            return Reuse.NOTHING
        return Reuse.LATER_USERS if download.why_not_planned(bool(cache and cache.keeps_variants)) else Reuse.PLANS

    def store(self) -> None:
        if self._is_miss and (cache := self._exchange.cache):
            cache.contents.offer((self._exchange.slice_key if self.slice else self._exchange.key).item, self.download)
        if self.slice:  # its reader may still be at the slice before
            self._reading_ahead = asyncio.create_task(self.download.read_ahead())

    async def deliver(self, writer: ResponseWriter) -> None:
        download, fetched, headers = self.download, self.download.response, self._headers_from(self.download.metadata)
        part = fields.part_of(fetched.headers) if fetched.status == 206 else None
        if self._request.method == "OPTIONS" and "access-control-allow-headers" in headers:
            headers["access-control-allow-headers"] += ", x-reach"

        def read(first: int, end: float) -> AsyncGenerator[bytes]:
            offset, pieces = part[0] if part else 0, download.pieces(first, end, writer.piece_bytes)
            if download.why_not_shared or download.personal or self._is_hit_for_a_neighbour:
                return pieces
            return resumed(
                pieces, fetched.headers, offset + first, offset + end, self._origins.open, download.need.fetch
            )

        if self.slice or (self.collapsed and download.contains(self._request.headers)):
            return await deliver_slice(writer, self._request, headers, read, self.personal)
        return await deliver(writer, self._request, fetched.status, headers, download.length, read, self.personal)

    def close(self) -> None:
        if self._reading_ahead:
            self._reading_ahead.cancel()
        if self._is_open:
            self._is_open = False
            self.download.release()


class RelayedResponse(_ContentResponse):
    """The response of a neighbour in another agent, from its copy or from the origin."""

    def __init__(self, exchange: Exchange, origins: Origins, relayed: SourceResponse) -> None:
        super().__init__(exchange, origins, "fwd=uri-miss; detail=neighbour")
        self._relayed, self._headers = relayed, fields.end_to_end(relayed.headers)
        self._headers["date"] = self._headers.pop(DATE_HEADER) or self._headers["date"]
        self._part = fields.part_of(self._headers) if relayed.status == 206 else None
        self._length = self._part[2] if self._part else fields.length_of(relayed.headers)
        self.hit, told = self._headers.get("x-cache") == "HIT", self._headers.pop(REUSE_HEADER, "")
        self.source, self.size = "neighbour" if self.hit else "origin", self._length or 0
        if part := relayed.slice:
            self.slice, self.size = part, min(part.end, self.size) - part.first
        self.via, self.collapsed = relayed.station, self._headers.get("cache-status", "").endswith(_COLLAPSED)
        self.reuse = Reuse(told) if told in [*Reuse] else _reuse_of(relayed.status)
        if self.hit:
            self.result, self.not_kept = "hit", _NEARBY

    async def deliver(self, writer: ResponseWriter) -> None:
        relayed, headers = self._relayed, self._with_own_headers(self._headers)
        first, end = self._part[:2] if self._part else (0, math.inf if self._length is None else self._length)
        pieces = resumed(self._pieces(), headers, first, end, self._origins.open, self._exchange.fetch())
        await stream(writer, self._request, relayed.status, headers, pieces, relayed.personal)

    async def _pieces(self) -> AsyncGenerator[bytes]:
        try:
            while piece := await self._relayed.read():
                yield piece
        except SourceLostError as lost:
            raise lost if self._part or self._relayed.status == 200 else FetchError(str(lost)) from None

    def close(self) -> None:
        self._relayed.close()


class RedirectResponse(_ContentResponse):
    """Sends the user to a station in their reach that holds the object."""

    hit, reuse, result, not_kept = True, Reuse.PLANS, "hit", _NEARBY

    def __init__(self, exchange: Exchange, origins: Origins, headers: dict[str, str], size: int) -> None:
        super().__init__(exchange, origins, "fwd=uri-miss; detail=redirect")
        self._headers, self.size = headers, size

    async def deliver(self, writer: ResponseWriter) -> None:
        await writer.whole(307, self._with_own_headers(self._headers))


class ErrorResponse(Response):
    """An error of our own."""

    reason, is_error, result = "fwd=miss; detail=error", True, "error"

    def __init__(self, exchange: Exchange, error: FetchError) -> None:
        self._request, self._error = exchange.request, error
        if self._request.method in ("GET", "HEAD") and not isinstance(error, DeclinedError):
            self.not_kept = Reason(str(error), is_general=True)

    async def deliver(self, writer: ResponseWriter) -> None:
        headers, body = error_page(self._error, self._request.entrance)
        headers |= {"x-cache": "MISS", "cache-status": _cache_status(self._request.station, self.reason)}
        if isinstance(self._error, OriginFailedError) and not self._request.is_users:
            headers[ORIGIN_FAILED_HEADER] = "1"
        await writer.whole(self._error.status, headers, body)


def _reuse_of(status: int) -> Reuse:
    """Return how a held copy with this status can be reused."""
    return Reuse.PLANS if status in (200, 203, 206, 304) else Reuse.NOTHING


def _cache_status(station: str, reason: str) -> str:
    return f"{_cache_name(station)}; {reason}"


@lru_cache(4096)
def _cache_name(station: str) -> str:
    return f"cellcache-{quote(station, safe='')}"
