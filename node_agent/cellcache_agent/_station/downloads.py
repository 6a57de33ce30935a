"""Shares one download among all the users and caches that want an item at the same time.

A reader that has read all that has arrived pulls the next piece from the origin. So a download goes at the pace of its
fastest reader and stops when the last one leaves, and the slower ones read from its spool.
"""

from __future__ import annotations

import asyncio
import math
from collections import Counter, defaultdict
from collections.abc import AsyncGenerator, Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import chain

from cellcache._model.slices import object_of
from cellcache_agent._http import fields, http_rules, lifetimes, slicing, variants
from cellcache_agent._http.fields import Headers
from cellcache_agent._http.http_rules import Use
from cellcache_agent._http.live_playlists import Beginning
from cellcache_agent._http.source import Fetch, Source, SourceResponse
from cellcache_agent._store.content_folder import ContentFolder
from cellcache_agent._store.spool import Spool
from cellcache_agent._types import Clock, FetchError, Metadata, SourceLostError
from cellcache_agent._upstream.origins import Origins
from cellcache_agent._upstream.slices import SlicingOrigins

#: Polls may wait for minutes, so they are counted apart, and never take the room of a miss.
MAX_DOWNLOADS, MAX_POLLS = 1_000, 2_000
_NEAR_BYTES = 2**16  # a reader who would wait for more than this asks the origin for its own range
# Viewers of one event do not all arrive within the milliseconds that a download may take.
_CROWD, _LINGER_S = 4, 5.0
#: A slice that no cache keeps lingers too, for the rest of its crowd and for its reader's next range; but only so many.
_MOST_LINGERING_SLICES = 12
#: An error that a rule lets us reuse stays in memory as a finished download, so that it takes no room in any cache. So
#: does a small range that is no slice, such as a player's probe, but not for as long.
MAX_REUSED_BYTES, PART_REUSED_S = 2**16, 60
_TERMS = ("range", "if-range", *http_rules.CONDITIONS)


@dataclass(frozen=True)
class Need:
    """The request of one user or one cache for a download."""

    fetch: Fetch
    #: The request's own headers, which decide whether an answer suits it.
    headers: Headers
    first_byte: float = 0
    #: The copy that `fetch` asks the origin to confirm.
    stored: Metadata | None = None
    #: Whether it may join another's download, and whether others may join its own.
    may_join: bool = True
    is_open: bool = True
    #: The greatest age that the client accepts for an answer with a guessed lifetime.
    max_age_s: float = math.inf
    #: False for a banned object, of which nothing may be kept once its readers have left.
    may_linger: bool = True

    @property
    def terms(self) -> tuple[str | None, ...]:
        """The range and conditional headers, which can make the answer differ from the whole item."""
        return tuple(map(self.fetch.headers.get, _TERMS))

    @property
    def conditions(self) -> tuple[str | None, ...]:
        return tuple(map(self.fetch.headers.get, http_rules.CONDITIONS))


class Download:
    """One response from a source, which any number of readers follow as it arrives."""

    response: SourceResponse
    metadata: Metadata

    def __init__(self, need: Need, source: Source, spool: Spool, default_ttl_s: float, clock: Clock) -> None:
        self.need, self.spool, self._source, self._clock = need, spool, source, clock
        self.error: FetchError | None = None
        self.complete = self.purged = self.confirms = False
        #: `why_not_shared` applies regardless of who asked. `personal` forbids sharing because of who asked.
        self.why_not_shared: str | None = None
        self.personal = False
        #: True for an error to which a rule gives a lifetime.
        self.is_ruled_error = False
        self.length: int | None = None
        self.holders = self.most_holders = 0
        self.on_idle: Callable[[Download], None] = Download.close
        self._body: AsyncGenerator[bytes] | None = None
        self._step: asyncio.Task[object] = asyncio.create_task(self._open(default_ttl_s))

    @property
    def is_answered(self) -> bool:
        return hasattr(self, "metadata")

    async def _open(self, default_ttl_s: float) -> None:
        need, asked_at = self.need, self._clock.wall()
        try:
            self.response = response = await self._source.open(need.fetch)
        except FetchError as error:
            self.error = error
            return
        self.length = 0 if response.status in (204, 304) else fields.length_of(response.headers)
        self.complete = self.length == 0 or need.fetch.method == "HEAD"
        self._body = response.checked_body()
        self.metadata = metadata = response.stored or await self._described(asked_at, default_ttl_s)
        status, headers = metadata.status, metadata.headers
        self.is_ruled_error = status >= 400 and bool(lifetimes.ruled_lifetime_s(need.fetch.behaviour, status, headers))
        self.why_not_shared = http_rules.why_not_shared(status, headers, self.is_ruled_error)
        self.personal |= http_rules.is_personal(headers, need.headers, response.sets_cookie(need.fetch))
        if self.why_not_shared or self.personal:
            self.spool.gap = SourceLostError("it has only one reader")

    async def _described(self, asked_at: float, default_ttl_s: float) -> Metadata:
        need, response, behaviour = self.need, self.response, self.need.fetch.behaviour
        times, confirmed = (asked_at, self._clock.wall()), need.stored if response.status == 304 else None
        guess_s = min(
            lifetimes.guess_s(behaviour, (confirmed or response).headers, default_ttl_s), response.redirects_hold_s
        )
        if confirmed:
            if http_rules.leaves_cors_unknown(confirmed, response.headers, need.headers):
                await self._ask_for_cors()
            metadata = http_rules.confirmed(confirmed, response.headers, need.headers, *times, guess_s)
            self.confirms = True
        else:
            guess_s = http_rules.STILL_CHANGING_S if await self._is_live_playlist() else guess_s
            metadata = http_rules.describe(response.status, response.headers, need.headers, *times, guess_s)
        if metadata.cors and need.fetch.for_fill:  # a fill names a page only to get its CORS headers
            metadata.cors[http_rules.NO_PAGE] = {}
        if behaviour.entry:
            is_anonymous = not (
                response.sets_cookie(need.fetch) or "cookie" in need.headers or http_rules.has_credentials(need.headers)
            )
            metadata = lifetimes.ruled(metadata, behaviour, times[1], is_anonymous, response.redirects_hold_s)
        if not (behaviour.host or need.fetch.key.url.startswith("/")):
            metadata = metadata.model_copy(update={"as_name": True})
        return metadata.model_copy(update={"followed": True}) if response.followed else metadata

    async def _ask_for_cors(self) -> None:
        """Adds the CORS headers of a one-byte GET to the 304. A HEAD would not do: an origin may allow only GET."""
        fetch = self.need.fetch
        headers = fields.without(fetch.headers, *_TERMS) | {"range": "bytes=0-0"}
        fetch = fetch._replace(method="GET", headers=headers, slice=None)
        with suppress(FetchError), closing(await self._source.open(fetch)) as probe:
            if probe.status in (200, 203, 206):
                self.response.headers |= http_rules.cors_headers(probe.headers)
                return
        self.personal = True  # so that nothing is remembered of this page

    async def _is_live_playlist(self) -> bool:
        """Return whether the body is a live playlist, if its lifetime would be guessed.

        This reads as much of the body into the spool as it takes to tell.
        """
        status, headers = self.response.status, self.response.headers
        if self.need.fetch.method != "GET" or not http_rules.has_guessed_lifetime(status, headers):
            return False
        if self.need.fetch.may_be_poll or http_rules.why_not_shared(status, headers):
            return False
        beginning = Beginning(headers)
        while not (self.complete or self.error or beginning.is_enough):
            beginning.add(await self._pull())
        return beginning.is_live

    async def answered(self) -> None:
        if not self.is_answered:
            await asyncio.shield(self._step)
        if not self.is_answered and self.error:
            raise self.error

    @property
    def item_size(self) -> int:
        """The size of the whole item, which may be a slice, or 0 if it is not known yet."""
        part = (
            fields.part_of(self.response.headers) if self.response.status == 206 and not self.response.slice else None
        )
        return (part[2] if part else self.length) or 0

    @property
    def why_not_kept(self) -> str | None:
        """The reason that a cache could not keep the item even if it fetched it whole and anonymously, or None."""
        headers = self.response.headers
        if self.why_not_shared:
            return self.why_not_shared
        if not (
            self.confirms
            or self.response.status == 206
            or http_rules.can_be_used_again(self.metadata, self._clock.wall())
        ):
            return "it is never fresh, and has no validator"
        if self.length is None and "transfer-encoding" not in headers and not self.response.digests:
            return "the origin gives neither its length nor a digest, so a cut would go unseen"
        return None

    def why_not_planned(self, keeps_variants: bool) -> str | None:
        """Return the reason that a plan cannot hold the item, or None. A plan holds no redirects or errors."""
        if self.response.status not in (200, 203, 206, 304):
            return f"the origin answered {self.response.status}"
        names = not keeps_variants and variants.varies_by(self.metadata.headers)
        return self.why_not_kept or (f"it varies by {', '.join(names)}" if names else None)

    @property
    def can_be_kept(self) -> bool:
        is_whole = self.need.fetch.method == "GET" and (self.response.slice or self.response.status not in (206, 304))
        return bool(is_whole) and not (self.why_not_kept or self.personal or self.purged or self.is_ruled_error)

    def may_have(self, need: Need) -> bool:
        """Return whether this download has, or may yet bring, the bytes that are needed."""
        if self.error or self.purged or self.spool.gap or self.need.fetch.method != "GET" or not self.need.is_open:
            return False
        if need.fetch.behaviour.digest != self.need.fetch.behaviour.digest:
            return False
        return self._covers(need)

    def _covers(self, need: Need) -> bool:
        if self.is_answered and self.response.slice:
            return need.fetch.slice == self.response.slice
        if not self.is_answered and (own := self.need.fetch.slice):  # a first slice may prove to be the whole object
            is_same = need.fetch.slice == own if need.fetch.slice else own.first == need.first_byte == 0
            return is_same and (need.conditions == self.need.conditions or not any(self.need.conditions))
        is_whole = self.response.status not in (206, 304) if self.is_answered else not any(self.need.terms)
        if is_whole:
            return self.complete or need.first_byte <= self.spool.size + _NEAR_BYTES
        is_same = need.terms == self.need.terms and not (self.is_answered and self.confirms)
        return is_same or (self.complete and self.contains(need.fetch.headers))

    def contains(self, request: Headers) -> bool:
        """Return whether this is a partial response with all of the one range that is asked for, unconditionally."""
        first, _, whole = (self.response.status == 206 and fields.part_of(self.response.headers)) or (0, 0, None)
        if not whole or not request.keys().isdisjoint(("if-range", *http_rules.CONDITIONS)):
            return False
        spans = http_rules.ranges_to_send(request, self.response.headers, whole) or []
        return len(spans) == 1 and first <= spans[0][0] and spans[0][1] <= first + self.spool.size

    def suits(self, need: Need, waited: bool) -> bool:
        """Return whether the answer can be shared with this request.

        A user may share it only if the store could have served it to them without asking the origin. `waited` means
        that the answer arrived after the request, so it is as new as a client can ask for. A cache that has waited
        takes the answer even if it is stale, as it would take an answer to its own request.
        """
        if self.personal or (self.confirms and need.stored != self.need.stored):
            return False
        if self.metadata.followed and not need.fetch.follows:
            return False
        if waited and self.need.fetch.slice and not (self.confirms or self._covers(need)):
            return False
        if need.fetch.version:  # the bytes of a version never go stale
            is_same = slicing.version_in(self.metadata.headers, self.length) == need.fetch.version
            return is_same and variants.is_selected(self.metadata, need.headers)
        if need.fetch.for_fill:
            now = -math.inf if waited else self._clock.wall()
            return http_rules.use_for(self.metadata, need.headers, now) is Use.AS_IT_IS
        use = http_rules.use_for(
            self.metadata, need.headers, self._clock.wall(), math.inf if waited else need.max_age_s
        )
        return not self.why_not_kept and (use is Use.AS_IT_IS or (waited and use is Use.WHILE_CONFIRMING))

    @property
    def is_for_one_user(self) -> bool:
        """True if the origin's next answer is unlikely to suit a second user either, so none should wait for it."""
        return bool(self.why_not_kept) or self._clock.wall() >= self.metadata.expires

    async def pull(self) -> None:
        """Wait for the next piece, or the end. A reader that is cancelled does not break it off for the others."""
        if self._step.done() and not (self.complete or self.error):
            self._step = asyncio.create_task(self._pull())
        await asyncio.shield(self._step)
        if self.error:
            raise self.error

    async def read_ahead(self) -> None:
        """Pull the body into the spool without waiting for a reader, while there is room to spare."""
        with suppress(FetchError):  # the reader gets it
            while not self.complete and self.spool.has_spare_room:
                await self.pull()

    async def _pull(self) -> bytes:
        assert self._body is not None
        try:
            await self.spool.append(piece := await anext(self._body, b""))
        except FetchError as error:
            self.error = error
            return b""
        except SourceLostError as lost:
            self.error = FetchError(str(lost))
            return b""
        self.complete = not piece or self.spool.size == self.length
        return piece

    async def pieces(self, first: int, end: float, piece_bytes: Callable[[], int]) -> AsyncGenerator[bytes]:
        while first < end:
            if first < self.spool.size:
                piece = await self.spool.read(first, int(min(piece_bytes(), end - first)))
                first += len(piece)
                yield piece
            elif self.complete:
                return
            else:
                await self.pull()

    def hold(self) -> Download:
        self.holders += 1
        self.most_holders = max(self.most_holders, self.holders)
        return self

    def release(self) -> None:
        self.holders -= 1
        if not self.holders:
            self.on_idle(self)

    def close(self) -> None:
        self._step.cancel()
        self.error = self.error or FetchError("the download was abandoned")
        self.spool.close()
        if hasattr(self, "response"):
            self.response.close()


class Downloads:
    """The downloads under way, so that a new request can join one."""

    def __init__(self, origins: Origins, folder: ContentFolder, default_ttl_s: float, clock: Clock) -> None:
        self._origins, self._folder, self._default_ttl_s, self._clock = origins, folder, default_ttl_s, clock
        self._by_key: dict[str, list[Download]] = defaultdict(list)
        self._lingering: dict[Download, asyncio.TimerHandle] = {}
        self._lingering_slices: dict[Download, None] = {}
        self._source = SlicingOrigins(origins, clock)
        self._under_way = Counter[bool]()  # by whether they may be polls

    def forget(self, key: str, etag: str | None = None) -> None:
        """Mark an object's downloads as purged, so that nobody joins or keeps one that began before the purge.

        With an `etag`, only those are marked that have that validator.
        """
        for each in self._by_key.get(object_of(key), ()):
            each.purged |= etag is None or (each.is_answered and each.metadata.headers.get("etag") == etag)

    def forget_all(self, covers: Callable[[Download], bool]) -> None:
        for download in filter(covers, chain.from_iterable(self._by_key.values())):
            download.purged = True

    async def open(self, need: Need, source: Source | None = None) -> Download:
        """Join or start a download, and return it once its head has arrived. The caller must release it.

        The `source` defaults to the origin.
        """
        tried: list[Download] = []
        while need.may_join and len(tried) < 2 and (download := self._joinable(need, tried)):
            waited = not download.is_answered
            await self._hold_until_answered(download)
            if not download.why_not_shared and download.suits(need, waited):
                return download
            download.release()
            if waited and download.is_for_one_user:
                break
            tried.append(download)
        self._make_room(need.fetch)
        download = Download(need, source or self._source, Spool(self._folder), self._default_ttl_s, self._clock)
        download.on_idle = self._idle
        self._under_way[need.fetch.may_be_poll] += 1
        download.purged = not self._origins.is_in_force(need.fetch.behaviour, need.fetch.target)
        self._by_key[need.fetch.key.url].append(download)
        await self._hold_until_answered(download)
        return download

    def _make_room(self, fetch: Fetch) -> None:
        is_poll = fetch.may_be_poll
        if not is_poll and self._under_way[is_poll] >= MAX_DOWNLOADS and self._lingering:
            self._close(next(iter(self._lingering)))
        if self._under_way[is_poll] >= (MAX_POLLS if is_poll else MAX_DOWNLOADS):
            raise FetchError("too many downloads are under way", 503)

    def _joinable(self, need: Need, tried: list[Download]) -> Download | None:
        newest_first = reversed(self._by_key.get(need.fetch.key.url, ()))
        return next((each for each in newest_first if each not in tried and each.may_have(need)), None)

    async def _hold_until_answered(self, download: Download) -> None:
        self._stop_lingering(download.hold())
        try:
            await download.answered()
        except BaseException:
            download.release()
            raise

    def _idle(self, download: Download) -> None:
        useful = download.is_answered and not (download.error or download.purged or download.spool.gap)
        linger_s = 0.0
        if useful and download.need.may_linger and (fresh_s := download.metadata.expires - self._clock.wall()) > 0:
            is_small = (
                download.complete and download.spool.size <= MAX_REUSED_BYTES and download.need.fetch.method == "GET"
            )
            if is_small and download.is_ruled_error:
                linger_s = fresh_s
            elif download.response.slice:
                linger_s = _LINGER_S if download.spool.has_spare_room and not download.spool.is_saved else 0
            elif is_small and download.response.status == 206:
                linger_s = min(fresh_s, PART_REUSED_S)
            elif download.most_holders >= _CROWD:
                linger_s = _LINGER_S
        if linger_s:
            self._lingering[download] = asyncio.get_running_loop().call_later(linger_s, self._close, download)
            if download.response.slice:
                self._lingering_slices[download] = None
            if len(self._lingering_slices) > _MOST_LINGERING_SLICES:
                self._close(next(iter(self._lingering_slices)))
        else:
            self._close(download)

    def _stop_lingering(self, download: Download) -> None:
        self._lingering_slices.pop(download, None)
        if timer := self._lingering.pop(download, None):
            timer.cancel()

    def _close(self, download: Download) -> None:
        self._stop_lingering(download)
        download.close()
        self._under_way[download.need.fetch.may_be_poll] -= 1
        self._by_key[key := download.need.fetch.key.url].remove(download)
        if not self._by_key[key]:
            del self._by_key[key]
