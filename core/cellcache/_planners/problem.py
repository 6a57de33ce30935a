"""What a planner is given."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellcache._arrays import Ints, Ragged, starts_of
from cellcache._demand import Demand
from cellcache._network import Network


@dataclass(frozen=True)
class Problem:
    network: Network
    demand: Demand

    @cached_property
    def slots(self) -> Ints:
        return np.minimum(self.network.capacity, len(self.demand))

    @cached_property
    def head(self) -> Ints:
        """How many of the most popular items each station need consider.

        Whatever its neighbours hold, that many leave it a cacheful that none of them has.
        """
        neighbours = self.network._neighbours
        around = np.bincount(neighbours.row_of_values(), self.slots[neighbours.values], len(self.network))
        return np.minimum(self.slots + around.astype(np.int64), len(self.demand))

    def most_popular(self) -> Ragged:
        start = starts_of(self.slots)
        return Ragged(start, (np.arange(start[-1]) - np.repeat(start[:-1], self.slots)).astype(np.int32))


@dataclass(frozen=True)
class Run:
    seed: int

    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.seed % 2**64)
