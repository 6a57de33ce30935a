"""Getting one item onto the disk: from a user's download, or from one that the cache begins itself."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from random import Random

from cellcache._model.slices import object_of, split_slice
from cellcache_agent._http.encodings import GZIP
from cellcache_agent._http.source import Fetch
from cellcache_agent._peers.relay import NeighbourCopies, Relay
from cellcache_agent._station.downloads import Download, Downloads, Need
from cellcache_agent._station.fill_slots import FillSlots
from cellcache_agent._station.pacing import Pacing
from cellcache_agent._station.recent_reasons import RecentReasons
from cellcache_agent._store.content_folder import SealedFile
from cellcache_agent._store.disk_room import DiskRoom
from cellcache_agent._store.invalidation_log import InvalidationLog
from cellcache_agent._types import CacheKey, Clock, FetchError, Recorder, SourceLostError
from cellcache_agent._upstream.origins import Origins
from cellcache_services._wire.config import StationConfig
from cellcache_services._wire.features import Feature
from cellcache_services._wire.host_table import BYPASSED

_WORTH_RETRYING = (408, 425, 429)  # and every 5xx. A 403 is not: that is how S3 says that it lacks a key
#: Each neighbour that is asked in vain delays the fill by a round trip.
_MOST_NEIGHBOURS_ASKED = 3


@dataclass(frozen=True)
class Filler:
    """The sources from which all of an agent's stations fill, and the limits on their fills."""

    origins: Origins
    relay: Relay
    downloads: Downloads
    invalidations: InvalidationLog
    pacing: Pacing
    slots: FillSlots
    disk: DiskRoom
    #: Fills say that they come from a page of this origin, so that they get its CORS headers.
    page_origin: str | None
    clock: Clock
    random: Random
    record: Recorder
    reasons: RecentReasons

    def _fetch(self, config: StationConfig, key: CacheKey) -> Fetch:
        headers, (whole, part) = {"origin": self.page_origin} if self.page_origin else {}, split_slice(key.url)
        behaviour, target = self.origins.where(key.item)
        if behaviour.settings.bypass:
            raise FetchError(BYPASSED, lasting=True)
        if part:
            key, headers = CacheKey(whole, whole), headers | {"range": f"bytes={part.span}"}
        elif config.may_use(Feature.VARIANTS):
            headers["accept-encoding"] = GZIP
        fetch = Fetch(config.station, key, behaviour, target, headers, follows=True, for_fill=True)
        return fetch._replace(slice=part, is_for_a_range=bool(part))

    async def from_origin(self, config: StationConfig, key: CacheKey) -> Download:
        """Begin or join a download with no user's credentials. The caller must release it."""
        download = await self.downloads.open(Need(fetch := self._fetch(config, key), fetch.headers))
        if reason := _why_useless(download, fetch, config):
            download.release()
            status = download.response.status
            raise FetchError(reason, lasting=not (status >= 500 or status in _WORTH_RETRYING))
        return download

    async def from_neighbours(
        self, config: StationConfig, key: CacheKey, holders: list[str], purged_through: int
    ) -> Download | None:
        """Begins a download of a neighbour's fresh copy, if one of these has it. The caller must release it."""
        if not holders or object_of(key.url) in self.invalidations:  # a neighbour may not have heard of the change yet
            return None
        asked = holders[:_MOST_NEIGHBOURS_ASKED]
        need = Need(fetch := self._fetch(config, key), fetch.headers, may_join=False, is_open=False)
        with suppress(FetchError):
            download = await self.downloads.open(need, NeighbourCopies(self.relay, asked, purged_through, self.clock))
            if not _why_useless(download, fetch, config):
                return download
            download.release()
        return None

    async def finish(self, download: Download, reserve: Callable[[int], None]) -> SealedFile:
        """Reads the download to its end. `reserve` makes room in the cache for so many bytes, or raises."""
        spool, fill = download.spool, asyncio.current_task()

        def make_room() -> None:
            reserve(size := max(download.length or 0, spool.size))
            self.disk.claim(fill, size - spool.on_disk)

        make_room()
        with spool.in_a_cache():
            if download.need.fetch.for_fill:  # its beginning may have been read already, to see what it is
                await self.pacing.spend(spool.size)
            while not (download.complete or spool.gap):
                before = spool.size
                await download.pull()
                make_room()
                if download.need.fetch.for_fill or download.holders == 1:  # `--fill-rate` does not limit users
                    await self.pacing.spend(spool.size - before)
            if spool.gap:
                raise spool.gap if isinstance(spool.gap, OSError) else FetchError(str(spool.gap))
            self.slots.downloaded(fill)
            try:
                return await spool.save()
            except SourceLostError:
                raise FetchError("the disk failed: its spool cannot be read", cause="disk") from None

    async def measure(self, download: Download, most: int) -> int:
        """Return the size of an item that cannot be kept now.

        If the origin gave no length, read the body to measure it, up to `most` bytes.
        """
        if download.length is None and download.need.fetch.for_fill and download.holders == 1:
            download.spool.gap = download.spool.gap or SourceLostError("it is only being measured")
            with suppress(FetchError):
                while not download.complete and (before := download.spool.size) <= most:
                    await download.pull()
                    await self.pacing.spend(download.spool.size - before)
        return max(download.length or 0, download.spool.size)


def _why_useless(download: Download, fetch: Fetch, config: StationConfig) -> str | None:
    reason = download.why_not_planned(config.may_use(Feature.VARIANTS))
    return reason or (None if download.response.slice == fetch.slice else "the origin no longer sends it in slices")
