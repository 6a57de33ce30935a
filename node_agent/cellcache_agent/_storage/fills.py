"""Getting one item onto the disk: from a user's download, or from one that the cache begins itself."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from cellcache_agent._serving import http_rules
from cellcache_agent._serving.downloads import Download, Downloads, Need
from cellcache_agent._serving.origin import Fetch, FetchError, Payer
from cellcache_agent._serving.spool import SourceLostError
from cellcache_agent._storage.disk_room import DiskRoom
from cellcache_agent._storage.disk_store import Entry
from cellcache_agent._storage.fill_slots import FillSlots
from cellcache_agent._storage.pacing import Pacing

_WORTH_RETRYING = (400, 401, 403, 408, 425, 429)  # and every 5xx


class Supply(NamedTuple):
    """What all of an agent's stations fill from."""

    downloads: Downloads
    pacing: Pacing
    slots: FillSlots
    disk: DiskRoom
    #: Fills say that they come from a page of this origin, so that they get its CORS headers.
    page_origin: str | None

    async def begin(self, station: str, item: str, key: str) -> Download:
        """In nobody's name. The caller must release it."""
        headers = {"origin": self.page_origin} if self.page_origin else {}
        fetch = Fetch(*self.downloads.origins.where(item), headers, follows=True, payer=Payer(station, fills=True))
        download = await self.downloads.open(Need(key, fetch, headers, for_user=False))
        if reason := download.why_not_planned:
            download.release()
            raise FetchError(
                reason, lasting=not (download.answer.status >= 500 or download.answer.status in _WORTH_RETRYING)
            )
        return download

    async def finish(self, download: Download, reserve: Callable[[int], None]) -> None:
        """`reserve` makes room in the cache for so many bytes, or raises."""
        spool = download.spool

        def make_room() -> None:
            reserve(size := max(download.length or 0, spool.size))
            self.disk.claim(asyncio.current_task(), size - spool.on_disk)

        make_room()
        spool.count_as_cached()
        while not (download.complete or spool.gap):
            before = spool.size
            await download.pull()
            make_room()
            if download.need.for_user and download.holders > 1:
                continue  # a user asked for these bytes, and `--fill-rate` does not limit users
            await self.pacing.spend(spool.size - before)
        if spool.gap:
            raise spool.gap if isinstance(spool.gap, OSError) else FetchError(str(spool.gap))

    async def measure(self, download: Download, most: int) -> int:
        """The size of an item that cannot be kept now. If the origin did not say, it is read on up to `most` bytes."""
        if download.length is None and not download.need.for_user and download.holders == 1:
            download.spool.gap = download.spool.gap or SourceLostError("it is only being measured")
            with suppress(FetchError):
                while not download.complete and (before := download.spool.size) <= most:
                    await download.pull()
                    await self.pacing.spend(download.spool.size - before)
        return max(download.length or 0, download.spool.size)


async def entry_of(download: Download, replaced: Entry | None) -> Entry:
    try:
        entry = Entry(**await download.spool.save(), **dict(download.description))
    except SourceLostError:
        raise FetchError("the disk failed: its spool cannot be read", cause="disk") from None
    if replaced and (replaced.status, replaced.sha256) == (entry.status, entry.sha256):
        return entry.model_copy(update={"cors": http_rules.with_cors_of(replaced, entry)})
    return entry
