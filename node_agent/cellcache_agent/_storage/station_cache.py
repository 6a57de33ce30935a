"""Brings what one station holds in line with what it wants, within its capacity, and says where that fails."""

from __future__ import annotations

import asyncio
import random
import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

from cellcache_agent._metrics import FILLS
from cellcache_agent._serving.fetches import Fetches, Reader
from cellcache_agent._serving.freshness import PASSED_ON, age_s, lifetime_s, promised_digests, why_not_shared
from cellcache_agent._serving.origin import FetchError, length_of
from cellcache_agent._storage.backlog import Backlog
from cellcache_agent._storage.disk_store import LEAST_RECHECK_S, DiskStore, Draft, Entry, Index
from cellcache_agent._storage.fill_slots import FillSlots
from cellcache_agent._storage.holdings import TrackedHoldings
from cellcache_agent._storage.pacing import Pacing
from cellcache_services._wire.config import StationConfig
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.reports import Failure

_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 300.0
_MAX_REASON = 200


class Supply(NamedTuple):
    """What all of an agent's stations fill from."""

    fetches: Fetches
    pacing: Pacing
    default_ttl_s: float
    slots: FillSlots


class StationCache:
    config: StationConfig

    def __init__(self, index: Index, station: str, supply: Supply) -> None:
        self.store = DiskStore(index, station, self._review)
        self.tracked, self.backlog = TrackedHoldings(), Backlog(self._due_at)
        self.filling: dict[str, asyncio.Task[bool]] = {}
        self.admissions_told = 0  # to a released coordinator
        self._supply = supply
        self._retries: dict[str, tuple[int, float]] = {}  # the attempts so far, and when the next is due
        self._reserved: dict[str, int] = {}
        self._planned: ItemSet | None = None

    def configure(self, config: StationConfig) -> None:
        """Purges, bans and a smaller capacity take effect at once, whether or not the station has settled."""
        first, self.config, self._planned = not hasattr(self, "config"), config, None
        self.tracked.renumber(config.catalog)
        self.backlog.renumber(config.catalog)
        if first:
            stored = config.catalog.set_of(self.store.rows)
            self.backlog.stored, self.backlog.surplus = stored, stored.copy()
            self.tracked.toggle_held(stored - config.catalog.set_of(self.store.suspect))
        self._purge()
        for item in config.terms.banned:
            self.drop(item)
        self._shrink()

    def _purge(self) -> None:
        purges, done = self.config.terms.purges, self.store.purged_through
        if done is not None:
            missed_some = done < purges.forgotten_through
            for item in [*self.filling] if missed_some else [item for item, at in purges.items.items() if at > done]:
                self._supply.fetches.forget(item)
                self.drop(item)
            if missed_some:
                self._drop_stored(self.backlog.stored.copy())
        self.store.mark_purged(through := max(done or 0, purges.forgotten_through, *purges.items.values()))
        self.tracked.mark_purged(through)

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
        if item in self._retries:
            return self._retries[item][1]
        return self.store.rows[item][1] if item in self.store.rows else None

    def tidy(self) -> None:
        """What is not wanted any more goes on serving until its room is needed, or the new set is in."""
        awaited = (item not in self.store.rows and item not in self._retries for item in self.filling)
        if self.backlog.surplus and not self.backlog.missing and not any(awaited):
            self._drop_stored(self.backlog.surplus.copy())

    def fill_next(self, fetching: bool) -> bool:
        """Begin a check with the origin that is due, or with `fetching` a fetch. False if there is none."""
        item = self.backlog.next_item(time.time(), fetching, self.config.pinned)
        if item is not None:
            self.fill(item)
        return item is not None

    async def usable(self, item: str, wait_s: float = 0) -> Entry | None:
        """The item's entry if it is whole and fresh, or the origin confirms it now."""
        if wait_s and item in self.filling and item not in self.store.rows:
            await asyncio.wait([self.filling[item]], timeout=wait_s)
        entry = self.store.whole(item)
        if entry is None or entry.fresh:
            return entry
        await asyncio.wait([self.fill(item)], timeout=LEAST_RECHECK_S)
        confirmed = self.store.whole(item)
        return confirmed if confirmed != entry else None

    def fill(self, item: str) -> asyncio.Task[bool]:
        if item not in self.filling:
            self.filling[item] = asyncio.create_task(self._fill(item))
            self._supply.slots.began(self.filling[item])
            self._review(item)
        return self.filling[item]

    async def _fill(self, item: str) -> bool:
        try:
            await self._fetch(item)
            self._retries.pop(item, None)
            self.tracked.fail(item, None)
            FILLS.labels("done").inc()
            return True
        except (FetchError, OSError) as cause:
            error = cause if isinstance(cause, FetchError) else FetchError(f"the disk failed: {cause.strerror}")
            self._note_failure(item, error)
            FILLS.labels("failed").inc()
            return error.lasting
        finally:
            if self.filling.get(item) is asyncio.current_task():
                del self.filling[item]
                self._reserved.pop(item, None)
                self._review(item)

    def _note_failure(self, item: str, error: FetchError) -> None:
        attempts = self._retries.pop(item, (0, 0))[0] + 1
        if error.lasting:
            self.store.remove([item])
        # A user's request has an unwanted item checked too. If that is gone, nothing is left to retry.
        matters = item in self.store.rows or self.config.catalog.key(item) in self.backlog.wanted
        if matters:
            wait_s = _LAST_RETRY_S if error.lasting else min(_FIRST_RETRY_S * 2 ** min(attempts - 1, 20), _LAST_RETRY_S)
            self._retries[item] = (attempts, time.time() + wait_s * random.uniform(0.75, 1))
        self.tracked.fail(item, Failure(str(error)[:_MAX_REASON], error.lasting) if matters else None)

    async def _fetch(self, item: str) -> None:
        old = self.store.whole(item)
        validators = (("if-none-match", "etag"), ("if-modified-since", "last-modified"))
        conditions = {ask: old.headers[kept] for ask, kept in validators if old and kept in old.headers}
        with ExitStack() as drafts:
            # A capped fill must not slow a user who would share its download.
            async with self._supply.fetches.read(item, conditions, share=not self._supply.pacing.capped) as reader:
                headers = reader.response.headers
                if reason := why_not_shared(headers):
                    raise FetchError(reason, lasting=True)
                if old and reader.response.status_code == 304:
                    self.store.enter(item, old.model_copy(update=self._described({**old.headers, **headers})))
                    return
                self.store.remove([item])
                self._review(item)
                draft = await self._download(item, reader, drafts)
            self._supply.slots.downloaded(self.filling[item])
            self.store.enter(item, Entry(**await draft.finish(), **self._described(headers)))

    async def _download(self, item: str, reader: Reader, drafts: ExitStack) -> Draft:
        headers = reader.response.headers
        length = length_of(headers)
        if length is None and "transfer-encoding" not in headers and not promised_digests(headers):
            raise FetchError("the origin gives neither its length nor a digest, so a cut would go unseen", lasting=True)
        self._reserve(item, length or 0)
        draft = drafts.enter_context(self.store.draft(length))
        async for piece in reader.pieces():
            self._reserve(item, max(length or 0, draft.size + len(piece)))
            draft.write(piece)
            await self._supply.pacing.spend(len(piece))
        return draft

    def _described(self, headers: Mapping[str, str]) -> dict[str, Any]:
        born = time.time() - age_s(headers)
        kept = {name: headers[name] for name in PASSED_ON if name in headers}
        return {"headers": kept, "born": born, "expires": born + lifetime_s(headers, born, self._supply.default_ttl_s)}

    def _load(self) -> int:
        if self.config.terms.capacity_in_bytes:
            return self.store.bytes + sum(self._reserved.values())
        return len(self.store.rows) + len(self._reserved)

    def _reserve(self, item: str, size: int) -> None:
        capacity, self._reserved[item] = self.config.site.full_capacity, size
        if self.config.terms.capacity_in_bytes and size > capacity:
            raise FetchError(f"it has {size:,} bytes, and the whole cache {capacity:,}", lasting=True)
        while self._load() > capacity:
            if not self.backlog.surplus:
                raise FetchError(f"there is no room for its {size:,} bytes: the sizes in the demand are too low")
            self.drop(self.config.catalog.name(self.backlog.surplus.pop(last=True)))
