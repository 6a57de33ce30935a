"""One station's side of an online policy: the order of its items, under the same decisions as in a replay."""

from __future__ import annotations

import heapq
import itertools
import random
from collections import OrderedDict

from cellcache._online.policy import OnlinePolicy, Sight
from cellcache._seeds import stable_hash
from cellcache_services._wire.config import StationConfig
from cellcache_services._wire.messages import Notice


class OnlineCache:
    def __init__(self, config: StationConfig, policy: OnlinePolicy) -> None:
        self.policy = policy
        self._random = random.Random(stable_hash(config.policy.seed, config.station))
        self._used, self._inflation, self._uses = 0, 0.0, itertools.count()
        self._best_gain = self._best_gain_per_byte = 0.0
        #: Each item's size and the number of its last use, the least recently used first.
        self._items: OrderedDict[str, tuple[int, int]] = OrderedDict()
        #: If sizes decide: each item's priority, use and name. An entry for an earlier use is skipped.
        self._by_priority: list[tuple[float, int, str]] = []
        self._toggled: set[str] = set()
        self.configure(config)

    def configure(self, config: StationConfig) -> None:
        """Take new rules and a new capacity, in the same unit."""
        self._config, self._never = config, {*config.shared.banned_ids, *config.terms.pinned}
        for item in self._never:
            self.discard(item)
        self._evict_for(0)

    def take_toggled(self) -> set[str]:
        """The items that came or went since the last call."""
        toggled, self._toggled = self._toggled, set()
        return toggled

    def size_of(self, item: str) -> int | None:
        return self._items[item][0] if item in self._items else None

    def sizes(self) -> list[tuple[str, int]]:
        return [(item, size) for item, (size, _) in self._items.items()]

    def react(self, notice: Notice) -> bool:
        """True if the item was admitted."""
        item, size, copies, delay = notice.item, max(1, notice.size), notice.copies, self._config.policy.delay
        fewer, now, more = (
            delay.seconds(size, min(max(k, 0), notice.in_reach), notice.in_reach)
            for k in (copies - 1, copies, copies + 1)
        )
        best, holds = float(delay._first_gain(size)), item in self._items
        self._best_gain, self._best_gain_per_byte = (
            max(self._best_gain, best),
            max(self._best_gain_per_byte, best / size),
        )
        sight = Sight(
            holds=holds,
            chosen=notice.chosen == self._config.station,
            has_room=self._used + self._takes(size) <= self._config.site.capacity,
            copies=copies,
            in_reach=notice.in_reach,
            size=size,
            gain_kept=fewer - now,
            gain_added=now - more,
            best_gain=self._best_gain,
            best_gain_per_byte=self._best_gain_per_byte,
            q=self.policy.q,
            beta=self.policy.beta,
        )
        if self._random.random() >= self.policy.chance(sight):
            return False
        self.discard(item)
        return self.admit(item, size) and not holds

    def discard(self, item: str) -> None:
        if item in self._items:
            self._used -= self._takes(self._items.pop(item)[0])
            self._toggled ^= {item}

    def _takes(self, size: int) -> int:
        return max(1, size) if self._config.terms.capacity_in_bytes else 1

    def admit(self, item: str, size: int) -> bool:
        """Of an item that it does not have."""
        takes = self._takes(size)
        if item in self._never or takes > self._config.site.capacity:
            return False
        self._evict_for(takes)
        self._items[item], self._used = (size, use := next(self._uses)), self._used + takes
        self._toggled ^= {item}
        if self.policy.by_size:
            heapq.heappush(self._by_priority, (self._inflation + 1 / takes, use, item))
            if len(self._by_priority) > 2 * len(self._items) + 1_000:
                self._by_priority = sorted(filter(self._is_current, self._by_priority))
        return True

    def _evict_for(self, takes: int) -> None:
        while self._used + takes > self._config.site.capacity:
            if not self.policy.by_size:
                self.discard(next(iter(self._items)))
            elif self._is_current(lowest := heapq.heappop(self._by_priority)):
                self._inflation = lowest[0]
                self.discard(lowest[2])

    def _is_current(self, entry: tuple[float, int, str]) -> bool:
        _, use, item = entry
        return item in self._items and self._items[item][1] == use
