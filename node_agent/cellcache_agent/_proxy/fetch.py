"""The fetching step: getting an object from the origin, or revalidating a copy."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from cellcache._model.keys import with_host
from cellcache._model.slices import Slice
from cellcache_agent._http import encodings, http_rules, lifetimes
from cellcache_agent._http.fields import without
from cellcache_agent._http.http_rules import Use
from cellcache_agent._proxy.exchange import Copy, Exchange, key_for
from cellcache_agent._proxy.request import Request
from cellcache_agent._proxy.responses import FetchedResponse, Response, StoredResponse
from cellcache_agent._station.downloads import MAX_REUSED_BYTES, Download, Downloads, Need
from cellcache_agent._station.invalidations import Invalidations
from cellcache_agent._store.content_folder import Entry
from cellcache_agent._types import DeclinedError, FetchError, OriginFailedError, SourceLostError
from cellcache_agent._upstream.origins import Origins
from cellcache_services._wire.host_table import BYPASSED

_MAX_REFRESHES = 64


def is_passed_on(request: Request) -> bool:
    """Return whether no cache may answer the request."""
    if request.method not in ("GET", "HEAD") or request.behaviour.settings.bypass:
        return True
    return request.is_users and http_rules.asks_for_events(request.headers)


class Fetcher:
    """Sends users' requests to the origin, and brings copies up to date with what it says."""

    def __init__(
        self, origins: Origins, downloads: Downloads, invalidations: Invalidations, stale_if_down_s: float
    ) -> None:
        self._origins, self._downloads, self._invalidations = origins, downloads, invalidations
        self._stale_if_down_s = stale_if_down_s
        self._refreshes: dict[tuple[str, str], asyncio.Task[None]] = {}
        #: The tasks that wait for an answer which changes nothing, and is of use to their own client alone.
        self.polls: set[asyncio.Task[object] | None] = set()

    async def fetch(self, exchange: Exchange, copy: Copy | None) -> Response:
        """Get a response from the origin. If a `copy` is given, revalidate it first."""
        if "only-if-cached" in exchange.request.headers.get("cache-control", ""):
            raise DeclinedError("no station in reach has a fresh copy", 504)
        if copy and (response := await self._revalidate(exchange, copy)):
            return response
        need = _need(exchange, None)
        download = await self._open(exchange, need)
        if _asks_otherwise(exchange, download):
            download.release()
            return await self.fetch(exchange, None)
        return FetchedResponse(exchange, self._origins, download, download.need is need, "uri-miss")

    async def _open(self, exchange: Exchange, need: Need) -> Download:
        try:
            async with asyncio.timeout_at(exchange.deadline):
                return await self._downloads.open(need)
        except TimeoutError:
            raise OriginFailedError("the origin is too slow", 504) from None

    async def _revalidate(self, exchange: Exchange, copy: Copy) -> Response | None:
        """Revalidate a copy and return the response. Return None if the origin must be asked anew."""
        request, need = exchange.request, _need(exchange, copy)
        stale_s = 0 if request.on_route else self._stale_if_down_s
        try:
            download = await self._open(exchange, need)
        except FetchError:
            if _serves_despite_error(exchange, copy, stale_s):
                return StoredResponse.open(exchange, self._origins, copy, "hit; detail=origin-down", "stale")
            raise
        fetched = FetchedResponse(exchange, self._origins, download, download.need is need, "stale")
        has_failed = download.response.status in http_rules.SERVER_FAILURES
        # An origin that flags give keeps the released default, under which an answer is no outage.
        if not (has_failed and _serves_despite_error(exchange, copy, stale_s if request.behaviour.entry else 0)):
            copy = copy._replace(entry=_take_news(exchange, copy, download))
            if not download.confirms:
                if not _asks_otherwise(exchange, download):
                    return fetched
                fetched.close()
                return None
        fetched.close()
        if download.confirms:
            return StoredResponse.open(exchange, self._origins, copy, fetched.reason, "revalidated", fetched.personal)
        return StoredResponse.open(exchange, self._origins, copy, fetched.reason, "stale")

    def refresh_later(self, exchange: Exchange, copy: Copy) -> None:
        """Revalidate a copy in the background while it is served under `stale-while-revalidate`."""

        async def refresh() -> None:
            request = exchange.request._replace(method="GET", headers=_without_range(exchange.request.headers))
            with suppress(FetchError):
                download = await self._downloads.open(_need(replace(exchange, request=request), copy))
                _take_news(exchange, copy, download)
                download.release()

        name = (copy.cache.config.station, copy.item)
        is_under_way = name in self._refreshes or copy.item in copy.cache.contents.filling
        if not is_under_way and len(self._refreshes) < _MAX_REFRESHES:
            self._refreshes[name] = asyncio.create_task(refresh())
            self._refreshes[name].add_done_callback(lambda _: self._refreshes.pop(name))

    async def pass_on(self, exchange: Exchange) -> Response:
        """Forward a request that no cache may answer. If it changes the object, invalidate the copies."""
        request, task = exchange.request, asyncio.current_task()
        is_read, is_bypassed = request.method in ("GET", "HEAD"), bool(request.behaviour.settings.bypass)
        fetch = exchange.fetch()._replace(may_be_poll=is_bypassed or request.method != "OPTIONS")
        if is_read:
            self.polls.add(task)
        try:
            download = await self._downloads.open(Need(fetch, request.headers, may_join=False, is_open=False))
        finally:
            self.polls.discard(task)
        why_read = BYPASSED if is_bypassed else "the client asks for a stream of events"
        download.why_not_shared = why_read if is_read else "only responses to GET are kept"
        download.spool.gap = SourceLostError()
        response = FetchedResponse(exchange, self._origins, download, True, "bypass" if is_read else "method")
        try:
            if not is_read and request.method != "OPTIONS" and download.response.status < 400:
                await self._outdate(exchange, download.response.headers)
        except BaseException:
            response.close()
            raise
        return response

    async def outdate_version(self, exchange: Exchange, etag: str) -> None:
        await self._invalidations.announce_version(exchange.request.station, exchange.key, etag)

    async def _outdate(self, exchange: Exchange, headers: Mapping[str, str]) -> None:
        request = exchange.request
        named = (headers[name] for name in ("location", "content-location") if name in headers)
        targets = [self._origins.located(each, request.behaviour, request.target) for each in named]
        names = [request.name, *(with_host(request.behaviour.host, each) for each in targets if each[:1] == "/")]
        keys = dict.fromkeys(key_for(name, exchange.cache) for name in names)
        await asyncio.gather(*(self._invalidations.announce(request.station, key) for key in keys))


def _need(exchange: Exchange, copy: Copy | None) -> Need:
    """Describe the download that a request needs.

    A range that starts at the first byte becomes a request for the whole object if it is open-ended or a cache would
    keep the object. Other users can then share the download. All this applies only if the object is not sliced.
    """
    request, cache, fetch = exchange.request, exchange.cache, exchange.fetch()
    asked, headers = http_rules.asked_ranges(request.headers) or [(0, None)], dict(fetch.headers)
    first_byte = max(math.inf if first is None else first for first, _ in asked)
    would_keep = copy or (cache and (cache.config.policy.follows_requests() or cache.contents.wants(exchange.key.item)))
    if asked == [(0, None)] or (first_byte == 0 and would_keep):
        headers = _without_range(headers)
    if validators := http_rules.validators(copy.entry) if copy else {}:
        headers = without(headers, *http_rules.CONDITIONS) | validators
    stored = copy.entry if copy and validators else None
    fetch, may_join = fetch._replace(headers=headers), not exchange.signed
    if part := _slice_to_fetch(exchange, copy, asked[0]):
        version = None if copy else request.version
        fetch = fetch._replace(slice=part, version=version, is_for_a_range=bool(copy) or "range" in request.headers)
    may_linger = not (cache and cache.config.shared.is_banned(exchange.key.url))
    return Need(
        fetch, request.headers, first_byte, stored, may_join, max_age_s=exchange.max_age_s, may_linger=may_linger
    )


def _slice_to_fetch(exchange: Exchange, copy: Copy | None, asked: tuple[int | None, int | None]) -> Slice | None:
    part, cache = exchange.slice, exchange.cache
    if part is None or exchange.request.method != "GET":
        return None
    if copy:
        return part if copy.slice else None
    if exchange.request.version or part.first:
        return part
    # A short range from the end would cost two slices: one for the length, and the last.
    is_short_tail = asked[0] is None and (asked[1] or 0) <= MAX_REUSED_BYTES
    return None if is_short_tail or (cache and cache.wants_whole(exchange.key)) else part


def _asks_otherwise(exchange: Exchange, download: Download) -> bool:
    """If the client cannot be given the download's coding, change what is asked for, and return True."""
    request, headers = exchange.request, download.metadata.headers
    if encodings.suits(headers, request.headers):
        return False
    if encodings.can_be_decoded(headers):  # the origin has it only compressed, so the client gets all of it, decoded
        exchange.request, exchange.slice = request._replace(headers=_without_range(request.headers)), None
        return True
    has_asked = not exchange.refuses_gzip and "accept-encoding" in download.need.fetch.headers
    exchange.refuses_gzip = True
    return has_asked and encodings.coding_of(headers) == encodings.GZIP


def _take_news(exchange: Exchange, copy: Copy, download: Download) -> Entry:
    """Renew, replace or drop the copy, according to the origin's response. Return the entry for this user."""
    (cache, item, entry, *_), status, now = copy, download.response.status, exchange.clock.wall()
    if download.confirms:
        entry = entry.model_copy(update=dict(download.metadata))
    if download.personal or download.purged or status >= 500:
        return entry
    is_stale = now >= copy.entry.expires or http_rules.is_older_than_asked(copy.entry, now, exchange.max_age_s)
    # A refusal may apply to this user alone, so it must not remove the copy that others use.
    outdated = is_stale and not exchange.signed and status not in (401, 403, 429)
    if download.confirms and not download.why_not_shared:
        cache.store.update_meta(item, entry)
    elif download.response.slice != copy.slice and status in (200, 203):  # it is sliced no longer
        cache.invalidate(item, copy.entry.headers.get("etag"))
    elif download.can_be_kept and download.response.slice == copy.slice and (status in (200, 203, 206) or outdated):
        cache.contents.offer(item, download, in_place_of=entry)
    elif outdated:
        cache.invalidate(item)
    return entry


def _without_range(headers: Mapping[str, str]) -> dict[str, str]:
    return without(headers, "range", "if-range")


def _serves_despite_error(exchange: Exchange, copy: Copy, default_s: float) -> bool:
    """Return whether a stale copy may be served while the origin fails.

    Only its age is excused. A copy is not served if it needs the origin's consent, or is of another version.
    """
    is_barred = exchange.signed or exchange.request.version
    fits = not is_barred and http_rules.use_for(copy.entry, exchange.request.headers, -math.inf) is Use.AS_IT_IS
    return fits and lifetimes.may_serve_on_error(
        copy.entry, exchange.request.behaviour, exchange.clock.wall(), default_s
    )
