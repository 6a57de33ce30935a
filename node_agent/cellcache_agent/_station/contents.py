"""Brings a station's held items in line with its wanted items, within its capacity, and reports failures."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple, Protocol

from cellcache._model.slices import object_of
from cellcache_agent._control.holdings import TrackedHoldings
from cellcache_agent._http import http_rules, variants
from cellcache_agent._station.backlog import Backlog
from cellcache_agent._station.downloads import Download
from cellcache_agent._station.fills import Filler
from cellcache_agent._station.size_check import SizeCheck
from cellcache_agent._store.content_folder import Entry
from cellcache_agent._store.store import Store
from cellcache_agent._types import Activity, CacheKey, FetchError, Metadata, Outcome, Reason, disk_failure
from cellcache_services._wire.config import StationConfig
from cellcache_services._wire.features import Feature
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.reports import Failure

_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 300.0
#: No neighbour keeps an item that this station has admitted, so such an item is retried sooner. After a long attempt,
#: as for a large file, the wait may still grow to this multiple of the attempt's duration.
_LAST_RETRY_OF_ADMITTED_S, _WAIT_PER_ATTEMPT = 30.0, 10
_MAX_REASON, _SYNC_WAIT_S = 200, 1.0


class _Retry(NamedTuple):
    """The retry state of a failed fill."""

    attempts: int
    due_at: float
    size: int | None  # if an attempt got far enough to show it


class Owner(Protocol):
    """The component that decides which items the station wants."""

    def on_growth(self, item: str, size: int) -> None:
        """Make room, if possible, for an item that needs more than is free."""

    def on_stored(self) -> None: ...

    def on_change(self, items: Sequence[str]) -> None:
        """Note that these items may have come or gone."""

    def on_failure(self, item: str, failure: Failure) -> None: ...

    async def holders_elsewhere(self, key: CacheKey) -> list[str]:
        """Returns the stations of other agents that may have a copy, in the order in which to ask them."""


class Contents:
    """One station's store, and the fills and removals that it is waiting for.

    The store is the record of what is held. The backlog and the reported holdings index it by the catalog's numbers,
    and follow it through `_review` and `_note_removed` alone.
    """

    config: StationConfig

    def __init__(self, store: Store, filler: Filler, owner: Owner) -> None:
        self.store, store.on_change, store.on_removal = store, self._review, self._note_removed
        self.tracked, self.backlog = TrackedHoldings(lambda: store.bytes), Backlog(self._due_at)
        self.filling: dict[str, asyncio.Task[bool]] = {}
        self._filler, self._owner = filler, owner
        self._downloads: dict[str, Download] = {}  # the download of each item that is filling
        self._retries: dict[str, _Retry] = {}
        self._reserved: dict[str, int] = {}
        #: The latest purge that the station has begun. A neighbour's copy is taken only if it has finished that one.
        self.purging_through = 0

    def configure(self, config: StationConfig) -> list[str]:
        """Apply a configuration's catalog and bans at once. Return the items that were dropped as banned."""
        before: StationConfig | None = getattr(self, "config", None)
        self.config, self._sizes = config, SizeCheck(config, self.tracked)
        self.tracked.renumber(config.catalog)
        self.backlog.renumber(config.catalog)
        if before is None:
            stored = config.catalog.set_of(self.store.rows)
            self.backlog.stored, self.backlog.surplus = stored, stored.copy()
            self.tracked.toggle_held(stored - config.catalog.set_of(self.store.suspect))
        banned = [*filter(self.knows, config.shared.banned_ids), *self.slices_of(config.shared.banned_ids)]
        if config.terms.banned_prefixes not in ((), before and before.terms.banned_prefixes):
            banned += config.shared.banned_by_prefix.among(self.known_items())
        self.drop_all(banned)
        if config.terms.banned or config.terms.banned_prefixes:
            self._filler.downloads.forget_all(lambda each: config.shared.is_banned(each.need.fetch.key.url))
        for item, failure in self.tracked.holdings.failed.items():
            if failure.cause == "room":  # the new plan may have its true size
                self._retries[item] = self._retries[item]._replace(due_at=0)
                self.backlog.schedule(item)
        return banned

    def knows(self, item: str) -> bool:
        """Return whether the item is stored, is being fetched, or waits for a retry."""
        return item in self.store.rows or item in self.filling or item in self._retries

    def slices_of(self, keys: Collection[str]) -> list[str]:
        """Return the slices of these objects that the station `knows`."""
        awaited = [item for item in (*self.filling, *self._retries) if item != object_of(item) in keys]
        return sorted({*awaited, *(item for key in keys for item in self.store.slices.get(key, ()))})

    def has_validator(self, item: str, etag: str) -> bool:
        """Return whether a copy of the item that is held or arriving has this validator."""
        arriving = [self._downloads[item].metadata] if item in self._downloads else []
        return any(each.headers.get("etag") == etag for each in (*self.store.entries(item), *arriving))

    def known_items(self) -> list[str]:
        return [*self.store.rows, *(item for item in {**self.filling, **self._retries} if item not in self.store.rows)]

    def shrink(self) -> None:
        """Drop items until the rest fit. Unwanted items go first, and the least popular first within each group."""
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
        self.drop_all(victims)

    def want(self, items: ItemSet) -> None:
        self._toggle_wanted(items ^ self.backlog.wanted)

    def change_wanted(self, more: ItemSet, fewer: ItemSet) -> None:
        self._toggle_wanted((more - self.backlog.wanted) | (fewer & self.backlog.wanted))

    def _toggle_wanted(self, items: ItemSet) -> None:
        gone = self.backlog.toggle_wanted(items)
        if self.filling or self._retries:
            self.abandon_all(self.config.catalog.listed(gone))

    def drop(self, item: str) -> None:
        self.drop_all([item])

    def drop_all(self, items: list[str]) -> int:
        """Remove the items and abandon their fills. Return how many of them were stored."""
        stored = self.store.remove(items)
        self.abandon_all(items)
        return stored

    def abandon_all(self, items: list[str]) -> None:
        for item in items if self.filling or self._retries else ():
            if item in self.filling or item in self._retries:
                self._abandon(item)

    def restart_outdated_fills(self) -> None:
        """Abandon the fills whose download is purged or not known yet. The backlog starts them again."""
        self.abandon_all([item for item in self.filling if item not in self._downloads or self._downloads[item].purged])

    def drop_surplus(self) -> None:
        self.drop_all(self.config.catalog.listed(self.backlog.surplus))

    def stop(self) -> None:
        """Stop all fills permanently. The stored files stay."""
        for item in [*self.filling]:
            self._abandon(item)

    def _note_removed(self, names: list[str]) -> None:
        """Update the backlog and the holdings after a removal. Many items take only a few set operations."""
        if len(names) == 1:
            return self._review(names[0])
        self._owner.on_change(names)
        self.backlog.note_removed(items := self.config.catalog.set_of(names))
        self.tracked.toggle_held(items & self.tracked.holdings.held)
        for item in (self.filling.keys() | self._retries.keys()).intersection(names):
            self._review(item)
        return None

    def _abandon(self, item: str) -> None:
        if task := self.filling.pop(item, None):
            task.cancel()
        self._reserved.pop(item, None)
        self._downloads.pop(item, None)
        self._retries.pop(item, None)
        self.tracked.fail(item, None)
        self._review(item)

    def _review(self, item: str) -> None:
        """Update the backlog and the holdings from one item's current state."""
        key, stored, failed = self.config.catalog.key(item), item in self.store.rows, item in self._retries
        self._owner.on_change((item,))
        self.tracked.hold(key, stored and not failed and item not in self.store.suspect)
        self.backlog.note_stored(key, stored)
        if failed or item in self.filling:
            self.backlog.missing.put(key, False)
        if item not in self.filling:
            self.backlog.schedule(item)

    def _due_at(self, item: str) -> float | None:
        return self._retries[item].due_at if item in self._retries else None

    def tidy(self) -> None:
        """Drop the unwanted items once the wanted ones are in. Until then they are served, unless room is needed."""
        awaited = (item not in self.store.rows and item not in self._retries for item in self.filling)
        if self.backlog.surplus and not self.backlog.missing and not any(awaited):
            self.drop_surplus()

    def fill_next(self) -> bool:
        """Start the next fill. Return False if there is nothing to fetch now."""
        item = self.backlog.next_item(self._filler.clock.wall(), self.config.pinned)
        if item is not None:
            self.fill(item)
        return item is not None

    def wants(self, item: str) -> bool:
        return self.config.catalog.key(item) in self.backlog.wanted

    async def wait_for_fill(self, item: str, wait_s: float = 0) -> None:
        """Waits for a fill that lacks only its sync, and up to `wait_s` for any other."""
        arrived = item in self._downloads and self._downloads[item].complete
        if item in self.filling and (arrived or wait_s):
            await asyncio.wait([self.filling[item]], timeout=_SYNC_WAIT_S if arrived else wait_s)

    def offer(self, item: str, download: Download, in_place_of: Entry | None = None) -> None:
        """Keep a user's download if the item is wanted, or in place of a given copy.

        Otherwise a fresh copy that serves other users is not replaced.
        """
        if in_place_of:
            has_place = any(each.file == in_place_of.file for each in self.store.entries(item))
        else:
            has_place = self.wants(item) and self._has_place_for(item, download.metadata)
        if not (has_place and download.can_be_kept and item not in self.filling):
            return
        policy, keeps_variants = self.config.policy, self.config.may_use(Feature.VARIANTS)
        may_keep = policy.fill and (policy.follows_requests() or not download.why_not_planned(keeps_variants))
        if in_place_of and not (may_keep and in_place_of in variants.replaced_by(download.metadata, [in_place_of])):
            self.store.remove_variants(item, [in_place_of])
        if may_keep:
            self.fill(item, download)

    def _has_place_for(self, item: str, new: Metadata) -> bool:
        stored, now = self.store.entries(item), self._filler.clock.wall()
        # The oldest variant gives way to another at the limit, even if it is fresh.
        rivals = [
            old for old in stored if variants.replaced_by(new, [old]) or not self.config.may_use(Feature.VARIANTS)
        ]
        # A redirect may be for another name or scheme than most users ask for.
        return all(old.expires <= now or (old.selector != "" and old.status >= 300 > new.status) for old in rivals)

    def fill(self, item: str, download: Download | None = None, may_be_near: bool = True) -> None:
        """Start a fill. Without a `download`, try the neighbours' copies if one `may_be_near`, and then the origin."""
        # A banned item may still be wanted here, until the station has settled again.
        if item not in self.filling and not self.config.shared.is_banned(item):
            self.filling[item] = task = asyncio.create_task(self._fill(item, download, may_be_near))
            if download:
                self._downloads[item] = download.hold()
                task.add_done_callback(lambda _: download.release())
            self._filler.slots.began(task)
            self._review(item)

    async def _fill(self, item: str, download: Download | None, may_be_near: bool) -> bool:
        """Fetch and store an item. Return whether the origin and the disk are fit for more fills."""
        config, filler, task = self.config, self._filler, asyncio.current_task()
        key, began = CacheKey(config.shared.keys.key_of(item), item), filler.clock.monotonic()
        size = (self._retries[item].size if item in self._retries else None) or config.shared.size_planned_for(item)
        own, outcome = None, Outcome(Activity.FILL, config.station, key)
        try:
            if download is None:
                await filler.disk.check(task, size, self.store.mean_size)
                outcome.via = await self._copy(key) if may_be_near else None
            if outcome.via is None:
                if download is None:
                    own = download = await filler.from_origin(config, key)
                await self._keep(item, download)
            outcome.source = "neighbour" if outcome.via else "origin"
            outcome.body_bytes = self.store.entries(item)[0].size
            self._retries.pop(item, None)
            self.tracked.fail(item, None)
        except (FetchError, OSError) as cause:
            if download := self._downloads.get(item):
                size = max(download.length or 0, download.spool.size)
            if isinstance(cause, OSError) and download:
                filler.disk.failed(cause, size or 0, self.store.mean_size)
            error = cause if isinstance(cause, FetchError) else disk_failure(cause)
            failure = self._note_failure(item, error, size, filler.clock.monotonic() - began)
            outcome.not_kept = Reason(failure.reason, is_general=error.cause == "origin")
        finally:
            filler.disk.release(task)
            if own:
                own.release()
            if self.filling.get(item) is task:
                del self.filling[item]
                self._reserved.pop(item, None)
                self._downloads.pop(item, None)
                self._review(item)
        outcome.duration_s = filler.clock.monotonic() - began
        filler.record(outcome)
        if outcome.source:
            if len(self.store.entries(item)) > 1:
                self._owner.on_growth(item, self.store.size_of(item))
            self._owner.on_stored()
            return True
        if item not in self.store.rows:
            self._owner.on_failure(item, failure)
        return failure.lasting

    async def _copy(self, key: CacheKey) -> str | None:
        """Store a neighbour's copy, and return that neighbour. Return None if none could be fetched whole."""
        holders = await self._owner.holders_elsewhere(key)
        if not (download := await self._filler.from_neighbours(self.config, key, holders, self.purging_through)):
            return None
        try:
            await self._keep(key.item, download)
        except FetchError as error:
            if error.cause != "origin":
                raise
            del self._downloads[key.item]
            return None
        finally:
            download.release()
        return download.response.station

    async def _keep(self, item: str, download: Download) -> None:
        metadata, stored = download.metadata, self.store.entries(item)
        is_beside = self.config.may_use(Feature.VARIANTS) and item not in self.store.suspect
        self._downloads[item], replaced = download, variants.replaced_by(metadata, stored) if is_beside else stored
        self.store.remove_variants(item, replaced)
        try:
            file = await self._filler.finish(download, partial(self._reserve, item))
        except FetchError as error:
            if error.cause == "room":
                self._reserved.pop(item, None)
                size = await self._filler.measure(download, self.config.site.full_capacity)
                self._sizes.see_all(self.store.rows)
                self._sizes.see(item, self.store.size_of(item) + size)
            raise
        for old in replaced:
            if (old.status, old.sha256) == (metadata.status, file.sha256):
                metadata = metadata.model_copy(update={"cors": http_rules.with_cors_of(old, metadata)})
        self.store.enter(item, metadata, file)
        self._sizes.see(item, self.store.size_of(item))

    def _note_failure(self, item: str, error: FetchError, size: int | None, took_s: float) -> Failure:
        """Record a failed fill, and schedule a retry if the item is wanted.

        An unwanted item can be filling too, to replace an outdated copy. It is not retried, nor is a further variant.
        """
        attempts = self._retries.pop(item, _Retry(0, 0, None)).attempts + 1
        matters = self.wants(item) and item not in self.store.rows
        if matters:
            wait_s = _LAST_RETRY_S if error.lasting else min(_FIRST_RETRY_S * 2 ** min(attempts - 1, 20), _LAST_RETRY_S)
            if self.config.policy.follows_requests() and not error.lasting:
                wait_s = min(wait_s, max(_LAST_RETRY_OF_ADMITTED_S, _WAIT_PER_ATTEMPT * took_s))
            due_at = self._filler.clock.wall() + wait_s * self._filler.random.uniform(0.75, 1)
            self._retries[item] = _Retry(attempts, due_at, size)
        failure = Failure(str(error)[:_MAX_REASON], error.lasting, "item" if error.lasting else error.cause)
        self.tracked.fail(item, failure if matters else None)
        return failure

    def _load(self) -> int:
        if self.config.terms.capacity_in_bytes:
            return self.store.bytes + sum(self._reserved.values())
        return len(self.store.rows) + sum(item not in self.store.rows for item in self._reserved)

    def _reserve(self, item: str, size: int) -> None:
        capacity, self._reserved[item] = self.config.site.full_capacity, size
        size += self.store.size_of(item)  # its other variants
        if self.config.terms.capacity_in_bytes and size > capacity:
            raise FetchError(f"it has {size:,} bytes, and the whole cache {capacity:,}", lasting=True, cause="room")
        while self._load() > capacity:
            if not self.backlog.surplus:
                self._owner.on_growth(item, size)
            if not self.backlog.surplus:
                raise FetchError(f"there is no room for its {size:,} bytes: the planned sizes are low", cause="room")
            self.drop(self.config.catalog.name(self.backlog.surplus.pop(last=True)))
