"""Brings what one station holds in line with what it wants, within its capacity, and says where that fails."""

from __future__ import annotations

import asyncio
import random
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cellcache_agent._metrics import FILLS
from cellcache_agent._serving.fetches import Fetches, Reader
from cellcache_agent._serving.freshness import PASSED_ON, age_s, lifetime_s, promised_digests, why_not_shared
from cellcache_agent._serving.origin import FetchError, length_of
from cellcache_agent._storage.disk_store import DiskStore, Entry
from cellcache_agent._storage.pacing import Pacing
from cellcache_services._wire.enrolment import Holdings, StationConfig

_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 300.0
_LEAST_RECHECK_S = 5.0  # in the background; a request for a stale item always asks the origin


@dataclass(frozen=True)
class Failure:
    error: FetchError
    attempts: int
    retry_at: float


class StationCache:
    config: StationConfig

    def __init__(self, shelf: DiskStore, fetches: Fetches, pacing: Pacing, default_ttl_s: float) -> None:
        self.shelf = shelf
        self.filling: dict[str, asyncio.Task[None]] = {}
        self.failures: dict[str, Failure] = {}
        self._wanted: dict[str, None] = {}
        self._fetches, self._pacing, self._default_ttl_s = fetches, pacing, default_ttl_s
        self._reserved: dict[str, int] = {}

    def configure(self, config: StationConfig) -> None:
        """Purges, bans and a smaller capacity take effect at once, whether or not the station has settled."""
        self.config, done = config, self.shelf.purged_through
        if done is not None:
            missed_some = done < config.purges.forgotten_through
            for item in (
                [*self.shelf.entries] if missed_some else [i for i, at in config.purges.items.items() if at > done]
            ):
                self._fetches.forget(item)
                self.drop(item)
        self.shelf.mark_purged(max(done or 0, config.purges.forgotten_through, *config.purges.items.values()))
        for item in config.banned:
            self.drop(item)
        for item in sorted([*self.shelf.entries, *self._reserved], key=self._wanted.__contains__):
            if self._load() > config.full_capacity:
                self.drop(item)

    def want(self, items: Iterable[str]) -> None:
        self._wanted = dict.fromkeys(items)
        for item in (self.filling.keys() | self.failures.keys()) - self._wanted.keys():
            self._abandon(item)

    def drop(self, item: str) -> None:
        self._abandon(item)
        self.shelf.remove(item)

    def _abandon(self, item: str) -> None:
        if task := self.filling.pop(item, None):
            task.cancel()
        self._reserved.pop(item, None)
        self.failures.pop(item, None)

    def tidy(self) -> None:
        """What is not wanted any more goes on serving until its room is needed, or the new set is in."""
        if all(item in self.shelf.entries or item in self.failures for item in self._wanted):
            for item in self.shelf.entries.keys() - self._wanted.keys():
                self.drop(item)

    def due(self, fetching: bool) -> list[str]:
        """The items to check with the origin; and with `fetching`, those to fetch."""
        now = time.time()

        def needs_work(item: str) -> bool:
            if item in self.filling or (item in self.failures and now < self.failures[item].retry_at):
                return False
            entry = self.shelf.entries.get(item)
            return fetching if entry is None else now >= max(entry.expires, entry.born + _LEAST_RECHECK_S)

        return list(filter(needs_work, self._wanted))

    def holdings(self, check: bool = False) -> Holdings:
        """With `check`, every file is looked at first."""
        for item in self.shelf.entries if check else ():
            self.shelf.whole(item)
        return Holdings(
            held=tuple(
                item for item in self.shelf.entries if item not in self.shelf.suspect and item not in self.failures
            ),
            failed={item: str(failure.error) for item, failure in self.failures.items()},
            unkeepable=tuple(item for item, failure in self.failures.items() if failure.error.lasting),
            purged_through=self.shelf.purged_through or 0,
        )

    async def usable(self, item: str, wait_s: float = 0) -> Entry | None:
        """The item's entry if it is whole and fresh, or the origin confirms it now."""
        if wait_s and item in self.filling and item not in self.shelf.entries:
            await asyncio.wait([self.filling[item]], timeout=wait_s)
        entry = self.shelf.whole(item)
        if entry is None or entry.fresh:
            return entry
        await asyncio.wait([self.fill(item)], timeout=_LEAST_RECHECK_S)
        confirmed = self.shelf.whole(item)
        return confirmed if confirmed is not entry else None

    def fill(self, item: str) -> asyncio.Task[None]:
        if item not in self.filling:
            self.filling[item] = asyncio.create_task(self._fill(item))
        return self.filling[item]

    async def _fill(self, item: str) -> None:
        try:
            await self._fetch(item)
            self.failures.pop(item, None)
            FILLS.labels("done").inc()
        except (FetchError, OSError) as cause:
            error = cause if isinstance(cause, FetchError) else FetchError(f"the disk failed: {cause.strerror}")
            attempts = self.failures[item].attempts + 1 if item in self.failures else 1
            wait_s = _LAST_RETRY_S if error.lasting else min(_FIRST_RETRY_S * 2 ** min(attempts - 1, 20), _LAST_RETRY_S)
            self.failures[item] = Failure(error, attempts, time.time() + wait_s * random.uniform(0.75, 1))
            if error.lasting:
                self.shelf.remove(item)
            FILLS.labels("failed").inc()
        finally:
            if self.filling.get(item) is asyncio.current_task():
                del self.filling[item]
                self._reserved.pop(item, None)

    async def _fetch(self, item: str) -> None:
        old = self.shelf.whole(item)
        validators = (("if-none-match", "etag"), ("if-modified-since", "last-modified"))
        conditions = {ask: old.headers[kept] for ask, kept in validators if old and kept in old.headers}
        # A capped fill must not slow a user who would share its download.
        async with self._fetches.read(item, conditions, share=not self._pacing.capped) as reader:
            headers = reader.response.headers
            if reason := why_not_shared(headers):
                raise FetchError(reason, lasting=True)
            if old and reader.response.status_code == 304:
                self.shelf.enter(item, old.model_copy(update=self._described({**old.headers, **headers})))
            else:
                self.shelf.remove(item)
                await self._download(item, reader)

    async def _download(self, item: str, reader: Reader) -> None:
        headers = reader.response.headers
        length = length_of(headers)
        if length is None and "transfer-encoding" not in headers and not promised_digests(headers):
            raise FetchError("the origin gives neither its length nor a digest, so a cut would go unseen", lasting=True)
        self._reserve(item, length or 0)
        with self.shelf.draft() as draft:
            async for piece in reader.pieces():
                self._reserve(item, max(length or 0, draft.size + len(piece)))
                draft.write(piece)
                await self._pacing.spend(len(piece))
            self.shelf.enter(item, Entry(**await draft.finish(), **self._described(headers)))

    def _described(self, headers: Mapping[str, str]) -> dict[str, Any]:
        born = time.time() - age_s(headers)
        kept = {name: headers[name] for name in PASSED_ON if name in headers}
        return {"headers": kept, "born": born, "expires": born + lifetime_s(headers, born, self._default_ttl_s)}

    def _load(self) -> int:
        if self.config.capacity_in_bytes:
            return self.shelf.bytes + sum(self._reserved.values())
        return len(self.shelf.entries) + len(self._reserved)

    def _reserve(self, item: str, size: int) -> None:
        capacity, self._reserved[item] = self.config.full_capacity, size
        if self.config.capacity_in_bytes and size > capacity:
            raise FetchError(f"it has {size:,} bytes, and the whole cache {capacity:,}", lasting=True)
        while self._load() > capacity:
            unwanted = next((held for held in self.shelf.entries if held not in self._wanted), None)
            if unwanted is None:
                raise FetchError(f"there is no room for its {size:,} bytes: the sizes in the demand are too low")
            self.drop(unwanted)
