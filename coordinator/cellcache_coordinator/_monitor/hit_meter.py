"""The hit probability of a placement that changes one station at a time."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cellcache import Demand, Network


class HitMeter:
    """Counts each item's copies in each region, so a change costs only the station's own regions.

    Sums of shares are exact, so the figure does not drift however long it runs.
    """

    def __init__(self, network: Network, demand: Demand) -> None:
        self._network, self._demand = network, demand
        self._items: dict[int, frozenset[str]] = {}
        self._copies: dict[int, NDArray[np.uint16]] = {}
        #: For each item that is placed, the share of users who reach it.
        self.by_rank: dict[int, float] = {}

    def set(self, station: int, items: Iterable[str]) -> None:
        before, after = self._items.get(station, frozenset()), frozenset(items)
        if before == after:
            return
        self._items[station] = after
        regions = self._network._regions_of.row(station).astype(np.intp)
        shares = self._network._shares[regions]
        for item in before ^ after if len(regions) else ():
            if (rank := self._demand.rank(item)) is None:
                continue
            if rank not in self._copies:
                self._copies[rank], self.by_rank[rank] = np.zeros(self._network.region_count, np.uint16), 0.0
            copies = self._copies[rank][regions]
            if item in after:
                self.by_rank[rank] += float(shares.dot(copies == 0))
                self._copies[rank][regions] = copies + 1
            else:
                self.by_rank[rank] -= float(shares.dot(copies == 1))
                self._copies[rank][regions] = copies - 1
            if not self.by_rank[rank]:
                del self._copies[rank], self.by_rank[rank]

    def hit_probability(self) -> float:
        return min(1.0, math.fsum(self._demand.popularity[list(self.by_rank)] * list(self.by_rank.values())))
