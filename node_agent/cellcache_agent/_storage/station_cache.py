"""Brings what one station holds in line with what it wants, within its capacity, and says where that fails."""

from __future__ import annotations

import asyncio
import random
import time
from collections import ChainMap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from cellcache_agent._metrics import FILLS
from cellcache_agent._serving.downloads import Download
from cellcache_agent._serving.origin import FetchError, disk_failure
from cellcache_agent._storage.backlog import Backlog
from cellcache_agent._storage.disk_store import DiskStore, Entry, Index
from cellcache_agent._storage.fills import Supply, entry_of
from cellcache_agent._storage.holdings import TrackedHoldings
from cellcache_agent._storage.removals import newly_banned, purges_after
from cellcache_agent._storage.size_check import SizeCheck
from cellcache_services._wire.config import StationConfig
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.reports import Failure

_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 300.0
_MAX_REASON, _SYNC_WAIT_S = 200, 1.0


class _Retry(NamedTuple):
    """When a fill that failed is tried again."""

    attempts: int
    due_at: float
    size: int | None  # if an attempt got far enough to show it


class StationCache:
    """One station's files, and the fills and removals that they are waiting for."""

    config: StationConfig

    def __init__(self, index: Index, station: str, supply: Supply) -> None:
        self.store = DiskStore(index, station, self._review)
        self.tracked, self.backlog = TrackedHoldings(lambda: self.store.bytes), Backlog(self._due_at)
        self.filling: dict[str, asyncio.Task[bool]] = {}
        self.admissions_told = 0  # to a released coordinator
        #: Told of an item that turns out to need more room than there is. An online policy then evicts for it.
        self.on_growth: Callable[[str, int], None] = lambda item, size: None
        self._supply = supply
        self._downloads: dict[str, Download] = {}  # of those that are filling
        self._retries: dict[str, _Retry] = {}
        self._reserved: dict[str, int] = {}
        self._planned: ItemSet | None = None

    def configure(self, config: StationConfig) -> list[str]:
        """Purges, bans and a smaller capacity take effect at once. Returns what was purged or banned."""
        before: StationConfig | None = getattr(self, "config", None)
        self.config, self._planned, self._sizes = config, None, SizeCheck(config, self.tracked)
        self.tracked.renumber(config.catalog)
        self.backlog.renumber(config.catalog)
        if before is None:
            stored = config.catalog.set_of(self.store.rows)
            self.backlog.stored, self.backlog.surplus = stored, stored.copy()
            self.tracked.toggle_held(stored - config.catalog.set_of(self.store.suspect))
        here = ChainMap[str, Any](self.store.rows, self.filling, self._retries)
        gone = self._purge(here)
        self._drop_all(banned := newly_banned(before.shared if before else None, config.shared, here))
        self._shrink()
        for item, failure in self.tracked.holdings.failed.items():
            if failure.cause == "room":  # the new plan may have its true size
                self._retries[item] = self._retries[item]._replace(due_at=0)
                self.backlog.schedule(item)
        return gone + banned

    def _purge(self, here: ChainMap[str, Any]) -> list[str]:
        latest, done, gone = self.config.terms.purges.latest, self.store.purged_through, []
        for purge in purges_after(done, self.config.shared, here) if done is not None and done < latest else ():
            self._supply.downloads.forget_all(purge.covers)
            self.tracked.count_purged(purge.epoch, self._drop_all(purge.ids))
            gone += purge.ids
        self.store.mark_purged(through := max(done or 0, latest))
        self.tracked.mark_purged(through)
        return gone

    def purge(self, item: str) -> None:
        """In every spelling, and with any download of it that is under way."""
        self._supply.downloads.forget(self.config.terms.key_rules.key_of(item))
        for each in self.config.shared.all_ids_of(item):
            self.drop(each)

    def _shrink(self) -> None:
        """What is not wanted goes first, and the least popular before the others."""
        backlog, catalog, capacity = self.backlog, self.config.catalog, self.config.site.full_capacity
        if self._load() <= capacity:
            return
        for item in [*self._reserved]:
            self.drop(item)
        excess, victims = self._load() - capacity, []
        for item in reversed(catalog.listed(backlog.stored - backlog.surplus) + catalog.listed(backlog.surplus)):
            if excess <= 0:
                break
            excess -= self.store.rows[item][0] if self.config.terms.capacity_in_bytes else 1
            victims.append(item)
        self._drop_stored(catalog.set_of(victims))

    def want(self, items: ItemSet) -> None:
        """The set is one that never changes, so the same one again costs nothing."""
        if items is not self._planned:
            self._planned = items
            self.toggle_wanted(items ^ self.backlog.wanted)

    def toggle_wanted(self, items: ItemSet) -> None:
        gone = self.backlog.toggle_wanted(items)
        if self.filling or self._retries:
            for item in self.config.catalog.listed(gone):
                if item in self.filling or item in self._retries:
                    self._abandon(item)

    def drop(self, item: str) -> None:
        if item in self.store.rows or item in self.filling or item in self._retries:
            self.store.remove([item])
            self._abandon(item)

    def _drop_all(self, items: list[str]) -> int:
        """Returns how many of them were stored."""
        self._drop_stored(stored := self.config.catalog.set_of(item for item in items if item in self.store.rows))
        for item in items:
            self.drop(item)
        return len(stored)

    def stop(self) -> None:
        """For good. The files stay."""
        for item in [*self.filling]:
            self._abandon(item)

    def _drop_stored(self, items: ItemSet) -> None:
        """Many at once, for a few operations on sets."""
        names = self.config.catalog.listed(items)
        self.store.remove(names)
        self.backlog.note_removed(items)
        self.tracked.toggle_held(items & self.tracked.holdings.held)
        for item in (self.filling.keys() | self._retries.keys()).intersection(names):
            self._abandon(item)

    def _abandon(self, item: str) -> None:
        if task := self.filling.pop(item, None):
            task.cancel()
        self._reserved.pop(item, None)
        self._downloads.pop(item, None)
        self._retries.pop(item, None)
        self.tracked.fail(item, None)
        self._review(item)

    def _review(self, item: str) -> None:
        """Bring the backlog and the holdings in line with what is true of one item now."""
        key, stored, failed = self.config.catalog.key(item), item in self.store.rows, item in self._retries
        self.tracked.hold(key, stored and not failed and item not in self.store.suspect)
        self.backlog.note_stored(key, stored)
        if failed or item in self.filling:
            self.backlog.missing.put(key, False)
        if item not in self.filling:
            self.backlog.schedule(item)

    def _due_at(self, item: str) -> float | None:
        return self._retries[item].due_at if item in self._retries else None

    def tidy(self) -> None:
        """What is not wanted any more goes on serving until its room is needed, or the new set is in."""
        awaited = (item not in self.store.rows and item not in self._retries for item in self.filling)
        if self.backlog.surplus and not self.backlog.missing and not any(awaited):
            self._drop_stored(self.backlog.surplus.copy())

    def fill_next(self) -> bool:
        """False if there is nothing to fetch now."""
        item = self.backlog.next_item(time.time(), self.config.pinned)
        if item is not None:
            self.fill(item)
        return item is not None

    def id_for(self, key: str, otherwise: str) -> str:
        """The id that this station has for a key, or else the network."""
        if key in self.store.rows:
            return key
        shared = self.config.shared
        here = (name for name in shared.spellings(key) if name in self.store.rows or name in self.filling)
        return next(here, None) or shared.id_for(key) or otherwise

    def own_id(self, item: str) -> str:
        """For an item as another station names it."""
        return self.id_for(self.config.terms.key_rules.key_of(item), item)

    def wants(self, item: str) -> bool:
        return self.config.catalog.key(item) in self.backlog.wanted

    async def whole_soon(self, item: str, wait_s: float = 0) -> Entry | None:
        """The item's entry. It waits for a fill that lacks only its sync, and up to `wait_s` for any other."""
        if item in self.filling:
            arrived = item in self._downloads and self._downloads[item].complete
            if arrived or wait_s:
                await asyncio.wait([self.filling[item]], timeout=_SYNC_WAIT_S if arrived else wait_s)
        return self.store.whole(item)

    def renew(self, item: str, entry: Entry) -> None:
        """After the origin has confirmed it."""
        if (stored := self.store.whole(item)) and stored.file == entry.file:
            self.store.enter(item, entry.model_copy(update={"changed_ns": stored.changed_ns}))

    def offer(self, item: str, download: Download, in_place_of: Entry | None = None) -> None:
        """Keep a user's download if the item is wanted, or replaces a copy. A fresh copy for other users stays."""
        stored = self.store.entry(item)
        if in_place_of:
            has_place = stored is not None and stored.file == in_place_of.file
        else:
            has_place = self.wants(item) and (stored is None or stored.expires <= time.time())
        if not (has_place and download.can_be_kept and item not in self.filling):
            return
        if self.config.policy.fill and (self.config.policy.follows_requests() or not download.why_not_planned):
            self.fill(item, download)
        elif in_place_of:
            self.drop(item)

    def fill(self, item: str, download: Download | None = None) -> None:
        """A banned item may still be wanted here, until the station has settled again."""
        if item not in self.filling and not self.config.shared.is_banned(item):
            self.filling[item] = task = asyncio.create_task(self._fill(item, download))
            if download:
                self._downloads[item] = download.hold()
                task.add_done_callback(lambda _: download.release())
            self._supply.slots.began(task)
            self._review(item)

    async def _fill(self, item: str, download: Download | None) -> bool:
        own, config, disk = None, self.config, self._supply.disk
        size = (self._retries[item].size if item in self._retries else None) or config.shared.size_planned_for(item)
        try:
            if download is None:
                await disk.check(asyncio.current_task(), size, self.store.bytes // max(1, len(self.store.rows)))
                own = download = await self._supply.begin(config.station, item, config.terms.key_rules.key_of(item))
            await self._keep(item, download)
            self._retries.pop(item, None)
            self.tracked.fail(item, None)
            FILLS.labels("done").inc()
            return True
        except (FetchError, OSError) as cause:
            size = max(download.length or 0, download.spool.size) if download else size
            if isinstance(cause, OSError) and download:
                disk.failed(size or 0)
            error = cause if isinstance(cause, FetchError) else disk_failure(cause)
            self._note_failure(item, error, size)
            FILLS.labels("failed").inc()
            return error.lasting
        finally:
            disk.release(asyncio.current_task())
            if own:
                own.release()
            if self.filling.get(item) is asyncio.current_task():
                del self.filling[item]
                self._reserved.pop(item, None)
                self._downloads.pop(item, None)
                self._review(item)

    async def _keep(self, item: str, download: Download) -> None:
        self._downloads[item], replaced = download, self.store.entry(item)
        self.store.remove([item])
        self._review(item)
        try:
            await self._supply.finish(download, partial(self._reserve, item))
        except FetchError as error:
            if error.cause == "room":
                self._reserved.pop(item, None)
                self._sizes.see(item, await self._supply.measure(download, self.config.site.full_capacity))
                self._sizes.see_all(self.store.rows)
            raise
        self._supply.slots.downloaded(self.filling[item])
        self.store.enter(item, await entry_of(download, replaced))
        self._sizes.see(item, download.spool.size)

    def _note_failure(self, item: str, error: FetchError, size: int | None) -> None:
        """An unwanted item may have been on its way too, in place of an outdated copy. It is not retried."""
        attempts, matters = self._retries.pop(item, _Retry(0, 0, None)).attempts + 1, self.wants(item)
        if matters:
            wait_s = _LAST_RETRY_S if error.lasting else min(_FIRST_RETRY_S * 2 ** min(attempts - 1, 20), _LAST_RETRY_S)
            self._retries[item] = _Retry(attempts, time.time() + wait_s * random.uniform(0.75, 1), size)
        failure = Failure(str(error)[:_MAX_REASON], error.lasting, "item" if error.lasting else error.cause)
        self.tracked.fail(item, failure if matters else None)

    def _load(self) -> int:
        if self.config.terms.capacity_in_bytes:
            return self.store.bytes + sum(self._reserved.values())
        return len(self.store.rows) + len(self._reserved)

    def _reserve(self, item: str, size: int) -> None:
        capacity, self._reserved[item] = self.config.site.full_capacity, size
        if self.config.terms.capacity_in_bytes and size > capacity:
            raise FetchError(f"it has {size:,} bytes, and the whole cache {capacity:,}", lasting=True, cause="room")
        while self._load() > capacity:
            if not self.backlog.surplus:
                self.on_growth(item, size)
            if not self.backlog.surplus:
                raise FetchError(f"there is no room for its {size:,} bytes: the planned sizes are low", cause="room")
            self.drop(self.config.catalog.name(self.backlog.surplus.pop(last=True)))
