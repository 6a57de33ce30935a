"""What each item is worth to a station, given what its neighbours want."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from cellcache._arrays import Flags, Floats
from cellcache._response import best_items
from cellcache_services._enrolment import StationConfig


class Neighbourhood:
    """Items are counted by their place in the head of the catalog. One outside it is worth nothing."""

    def __init__(self, config: StationConfig) -> None:
        self._config = config
        self._rank = {item: rank for rank, item in enumerate(config.items)}
        self._popularity = np.array(config.popularity)
        self._shares = np.array(config.shares)
        self._covers = {n.id: np.frombuffer(bytes.fromhex(n.covers), np.uint8) for n in config.neighbours}
        self._offers: dict[str, set[int]] = defaultdict(set)
        self._holders: dict[int, set[str]] = defaultdict(set)
        self._exclusive = np.full(len(config.items), self._shares.sum())
        self._changed: set[int] = set()

    def update(self, neighbour: str, wanted: Iterable[str]) -> None:
        offers = set(self._ranks(wanted))
        for item in offers ^ self._offers[neighbour]:
            self._holders[item] ^= {neighbour}
            self._changed.add(item)
        self._offers[neighbour] = offers

    def best_response(self, wanted: Iterable[str]) -> tuple[str, ...]:
        best = best_items(self._worth(), self._flags(wanted), self._config.capacity)
        return tuple(self._config.items[rank] for rank in best.tolist())

    def value(self, wanted: Iterable[str]) -> float:
        """The hit probability that these items add to the network's."""
        return float(self._worth()[self._flags(wanted)].sum())

    def fitted(self, wanted: tuple[str, ...]) -> tuple[str, ...]:
        """A full cache with as few changes as can be: drop the least popular items, or add the most popular."""
        ordered = sorted(wanted, key=lambda item: self._rank.get(item, len(self._rank)))
        chosen = list(dict.fromkeys((*ordered, *self._config.items)))[: self._config.capacity]
        return wanted if set(chosen) == set(wanted) else tuple(chosen)

    def _ranks(self, items: Iterable[str]) -> list[int]:
        return [self._rank[item] for item in items if item in self._rank]

    def _flags(self, items: Iterable[str]) -> Flags:
        flags = np.zeros(len(self._rank), np.bool_)
        flags[self._ranks(items)] = True
        return flags

    def _worth(self) -> Floats:
        for item in self._changed:
            covered = np.zeros((len(self._shares) + 7) // 8, np.uint8)
            for holder in self._holders[item]:
                covered |= self._covers[holder]
            self._exclusive[item] = self._shares @ np.unpackbits(~covered, count=len(self._shares))
        self._changed.clear()
        return np.asarray(self._popularity * self._exclusive)
