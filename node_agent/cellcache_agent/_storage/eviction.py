"""One station's side of an online policy: the order of its items, under the same decisions as in a replay."""

from __future__ import annotations

import random
from collections.abc import Iterable

from cellcache._online.policy import OnlinePolicy, Sight
from cellcache._seeds import stable_hash
from cellcache_services._wire.enrolment import StationConfig
from cellcache_services._wire.messages import Notice


class OnlineCache:
    def __init__(self, config: StationConfig, policy: OnlinePolicy, held: Iterable[tuple[str, int]]) -> None:
        self.policy, self._config = policy, config
        self._random = random.Random(stable_hash(config.policy.seed, config.station))
        self._never = {*config.banned, *config.pinned}
        self._room, self._inflation = config.capacity, 0.0
        self._best_gain = self._best_gain_per_byte = 0.0
        #: Each item's priority and size, the least recently used first.
        self._items: dict[str, tuple[float, int]] = {}
        for item, size in held:
            self._admit(item, size)

    def size_of(self, item: str) -> int | None:
        return self._items[item][1] if item in self._items else None

    def sizes(self) -> list[tuple[str, int]]:
        return [(item, size) for item, (_, size) in self._items.items()]

    def wanted(self) -> tuple[str, ...]:
        return (*self._config.pinned, *self._items)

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
            has_room=self._takes(size) <= self._room,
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
        return self._admit(item, size) and not holds

    def discard(self, item: str) -> None:
        if item in self._items:
            self._room += self._takes(self._items.pop(item)[1])

    def _takes(self, size: int) -> int:
        return max(1, size) if self._config.capacity_in_bytes else 1

    def _admit(self, item: str, size: int) -> bool:
        takes, items = self._takes(size), self._items
        if item in self._never or takes > self._config.capacity:
            return False
        while self._room < takes:
            victim = min(items, key=lambda held: items[held][0]) if self.policy.by_size else next(iter(items))
            self._inflation = items[victim][0]
            self.discard(victim)
        items[item], self._room = (self._inflation + 1 / takes, size), self._room - takes
        return True
