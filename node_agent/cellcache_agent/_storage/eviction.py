"""One station's side of an online policy: the order of its items, under the same decisions as in a replay."""

from __future__ import annotations

import math
import random
from collections import OrderedDict

from cellcache._model.delay import most_saved, rates_of, saved_by_copy
from cellcache._online.policy import OnlinePolicy, Sight, recent_extremes
from cellcache._seeds import stable_hash
from cellcache_agent._storage.orders import order_for
from cellcache_services._wire.config import StationConfig
from cellcache_services._wire.messages import Notice


class OnlineCache:
    """Decides which items one station admits and evicts. It touches no file."""

    def __init__(self, config: StationConfig, policy: OnlinePolicy) -> None:
        self.policy = policy
        self._random = random.Random(stable_hash(config.policy.seed, config.station))
        self._used, self._extremes = 0, (math.inf, 0.0)
        #: Each item's size, the least recently used first.
        self._items: OrderedDict[str, int] = OrderedDict()
        self._order = order_for(policy, self._items)
        self._toggled: set[str] = set()
        self.configure(config)

    def configure(self, config: StationConfig) -> None:
        """Take new rules and a new capacity, in the same unit."""
        self._config = config
        for item in config.never_admitted:
            self.discard(item)
        self._order.resize(config.site.capacity)
        self._evict_for(0)

    def take_toggled(self) -> set[str]:
        """The items that came or went since the last call."""
        toggled, self._toggled = self._toggled, set()
        return toggled

    def size_of(self, item: str) -> int | None:
        return self._items.get(item)

    def sizes(self) -> list[tuple[str, int]]:
        return list(self._items.items())

    def react(self, notice: Notice) -> bool:
        """True if the item was admitted."""
        item, size, holds = notice.item, max(1, notice.size), notice.item in self._items
        if not self._can_hold(item, size):  # so it must not move β
            self.discard(item)
            return False
        self._extremes = recent_extremes(*self._extremes, size)
        if self._random.random() >= self.policy.chance(self._sight(notice, size)):
            return False
        if holds and self._config.room_for(self._items[item]) == self._config.room_for(size):
            self._items[item] = size
            self._items.move_to_end(item)
            self._order.promote(item)
            return False
        self.discard(item)  # one that has changed its size starts afresh
        return self.admit(item, size) and not holds

    def _sight(self, notice: Notice, size: int) -> Sight:
        copies, delay, (smallest, largest) = notice.copies, self._config.policy.delay, self._extremes
        rates = rates_of(delay, notice.in_reach)
        return Sight(
            holds=notice.item in self._items,
            chosen=notice.chosen == self._config.station,
            has_room=self._used + self._config.room_for(size) <= self._config.site.capacity,
            copies=copies,
            in_reach=notice.in_reach,
            size=size,
            gain_kept=float(saved_by_copy(rates, size, min(copies, notice.in_reach + 1), notice.in_reach)),
            gain_added=float(saved_by_copy(rates, size, min(copies, notice.in_reach) + 1, notice.in_reach)),
            best_gain=float(most_saved(delay, largest)),
            best_gain_per_byte=float(most_saved(delay, smallest)) / smallest,
            q=self.policy.q,
            beta=self.policy.beta,
        )

    def discard(self, item: str) -> None:
        if item in self._items:
            self._used -= self._config.room_for(self._items.pop(item))
            self._order.remove(item)
            self._toggled ^= {item}

    def _can_hold(self, item: str, size: int) -> bool:
        return self._config.may_admit(item) and self._config.room_for(size) <= self._config.site.capacity

    def admit(self, item: str, size: int) -> bool:
        """Of an item that it does not have."""
        if not self._can_hold(item, size):
            return False
        takes = self._config.room_for(size)
        self._order.expect(item)
        self._evict_for(takes)
        self._items[item], self._used = size, self._used + takes
        self._order.add(item, takes)
        self._toggled ^= {item}
        return True

    def _evict_for(self, takes: int) -> None:
        while self._used + takes > self._config.site.capacity:
            self.discard(self._order.victim())
