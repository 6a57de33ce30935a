"""What each item is worth to a station, given what its neighbours want."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from cellcache._arrays import Flags, Floats, Ints
from cellcache._cooling import dsa_fractions
from cellcache._response import best_items, first_fit
from cellcache_services._wire.enrolment import StationConfig


class Neighbourhood:
    """Items are counted by their place in the head of the catalog. One outside it is worth nothing."""

    def __init__(self, config: StationConfig) -> None:
        self._config = config
        self._rank = {item: rank for rank, item in enumerate(config.items)}
        self._popularity = np.array(config.popularity)
        self.size: Ints = np.array(config.sizes if config.capacity_in_bytes else [1] * len(config.items), np.int64)
        self._shares = np.array(config.shares)
        self._covers = {n.id: n.covered(len(config.shares)) for n in config.neighbours}
        self._offers: dict[str, tuple[tuple[str, ...], float]] = dict.fromkeys(self._covers, ((), 0.0))
        self._holders: dict[int, set[str]] = defaultdict(set)
        self._exclusive = np.full(len(config.items), self._shares.sum())
        self._changed: set[int] = set()
        self._gains: Floats | None = None
        if (delay := config.policy.aim()) and config.sizes:
            self._depth = 1 + self._copies(self._covers)
            self._gains = delay._gains(np.array(config.sizes), int(self._depth.max(initial=1)))
            self._changed = set(range(len(config.items)))

    def update(self, neighbour: str, wanted: tuple[str, ...], tau: float = 0.0) -> None:
        for item in self._ranks(set(wanted).symmetric_difference(self._offers[neighbour][0])):
            self._holders[item] ^= {neighbour}
            self._changed.add(item)
        self._offers[neighbour] = (wanted, tau)

    def view(self, wanted: Iterable[str]) -> tuple[Floats, Flags]:
        """Each item's worth, less the price of fetching it; and which are held."""
        held = self._flags(wanted)
        return self._worth() - self._config.policy.move_price * self.size * ~held, held

    def fractional_view(self) -> tuple[Floats, Floats, Flags, Floats]:
        """What deterministic annealing decides on. A neighbour lists its items the best first."""
        fractions = np.zeros((len(self._covers), len(self._rank)))
        for row, (wanted, tau) in zip(fractions, self._offers.values(), strict=True):
            chosen = [item for item in wanted if item not in self._config.pinned]
            row[:] = tau
            for item, fraction in zip(chosen, dsa_fractions(len(chosen), self._config.item_count, tau), strict=True):
                row[self._ranks([item])] = fraction
        return self._popularity, self._shares, np.array(list(self._covers.values())), fractions

    def best_response(self, wanted: Iterable[str]) -> tuple[str, ...]:
        sizes = self.size if self.size.max(initial=1) > 1 else None
        return self.named(best_items(*self.view(wanted), sizes, self._config.capacity))

    def value(self, wanted: Iterable[str]) -> float:
        """The hit probability that these items add to the network's."""
        return float(self._worth()[self._flags(wanted)].sum())

    def fitted(self, wanted: Iterable[str], top_up: bool = True) -> tuple[str, ...]:
        """As many of these items as fit, the most popular first; then the most popular others."""
        held = self._flags(wanted)
        order = np.argsort(~held, kind="stable") if top_up else np.flatnonzero(held)
        return self.named(np.flatnonzero(first_fit(order, self.size, self._config.capacity)))

    def named(self, ranks: Ints) -> tuple[str, ...]:
        return (*self._config.pinned, *(self._config.items[rank] for rank in ranks.tolist()))

    def _ranks(self, items: Iterable[str]) -> list[int]:
        return [self._rank[item] for item in items if item in self._rank]

    def _flags(self, items: Iterable[str]) -> Flags:
        flags = np.zeros(len(self._rank), np.bool_)
        flags[self._ranks(items)] = True
        return flags

    def _copies(self, holders: Iterable[str]) -> Ints:
        """How many of these neighbours cover each region."""
        copies = np.zeros(len(self._shares), np.int64)
        for holder in holders:
            copies += self._covers[holder]
        return copies

    def _worth(self) -> Floats:
        for item in self._changed:
            copies = self._copies(self._holders.get(item, ()))
            gains = copies == 0 if self._gains is None else self._gains[item, copies, 1 * (copies + 1 == self._depth)]
            self._exclusive[item] = self._shares @ gains
        self._changed.clear()
        return np.asarray(self._popularity * self._exclusive)
