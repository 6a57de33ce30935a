"""One epoch's network, demand and policy, and what follows from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellcache import Demand, Network
from cellcache._planners.problem import Problem
from cellcache._randomised.independent import independent_policy
from cellcache._score import score
from cellcache_services._enrolment import Neighbour, StationConfig
from cellcache_services._policy import Policy
from cellcache_services._views import Levels


class Analysis:
    """What depends on network and demand alone, and so outlives a change of policy. Slow to build."""

    def __init__(self, network: Network, demand: Demand) -> None:
        self.problem = Problem(network, demand)
        self.head = self.problem.head
        self.independent = independent_policy(network, demand)
        self.levels = Levels(
            popular=1 - score(network, demand, self.problem.most_popular()),
            independent=1 - self.independent.hit_probability,
        )


@dataclass(frozen=True)
class Scenario:
    epoch: int
    revision: str
    policy: Policy
    analysis: Analysis

    @property
    def network(self) -> Network:
        return self.analysis.problem.network

    @property
    def demand(self) -> Demand:
        return self.analysis.problem.demand

    @cached_property
    def _items(self) -> list[str]:
        longest = max(self.analysis.head.max(), *map(len, self.analysis.independent.by_capacity.values()))
        return self.demand.names(range(longest))

    def config_for(self, station: str) -> StationConfig:
        network = self.network
        index = network._index[station]
        capacity, own = int(network.capacity[index]), network._regions_of.row(index)
        others, regions = network._neighbours.row(index), network._regions.take(own)
        shared = regions.values != index
        covers = np.zeros((len(others), len(own)), np.bool_)
        covers[np.searchsorted(others, regions.values[shared]), regions.row_of_values()[shared]] = True

        draws = self.policy.algorithm == "independent"
        probabilities = self.analysis.independent.by_capacity[capacity].tolist() if draws else []
        head = max(int(self.analysis.head[index]), len(probabilities))
        return StationConfig(
            station=station,
            epoch=self.epoch,
            revision=self.revision,
            policy=self.policy,
            capacity=capacity,
            shares=network._shares[own].tolist(),
            neighbours=tuple(
                Neighbour(id=network.ids[other], earlier=other < index, covers=bits.tobytes().hex())
                for other, bits in zip(others.tolist(), np.packbits(covers, axis=1), strict=True)
            ),
            items=tuple(self._items[:head]),
            popularity=self.demand.popularity[:head].tolist(),
            probabilities=tuple(probabilities),
        )
