"""One epoch's network, demand and policy, and what follows from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np
from pydantic import Field

from cellcache import Demand, InputError, Network
from cellcache._planners.certificate import upper_bounds
from cellcache._planners.problem import Problem
from cellcache._randomised.draws import DRAWN, Draws
from cellcache._score import score
from cellcache_services._wire.enrolment import Neighbour, Purges, Start, StationConfig
from cellcache_services._wire.messages import Frozen
from cellcache_services._wire.policy import NEGOTIATED, Policy
from cellcache_services._wire.views import Levels, Rules


class Rollout(Frozen):
    """A placement that every station takes up once. Without one, they start again from most-popular."""

    epoch: int
    placement: dict[str, tuple[str, ...]] = Field(default_factory=dict)


class Analysis:
    """What does not depend on the policy, and so outlives a change of it. Slow to build."""

    def __init__(self, network: Network, demand: Demand, rules: Rules) -> None:
        self.rules = rules
        if rules.drained:
            serving = [name not in rules.drained for name in network.ids]
            network = network.with_capacity(network.capacity * serving, network.capacity_in_bytes)
        demand = _including(demand, rules.pinned)
        self.left_out = left_out = {*rules.banned, *(rules.absent.keys() - rules.pinned)}
        self.problem = problem = Problem(network, demand, rules.pinned, left_out)
        self.independent = Draws(problem, "independent")
        self.for_delay = lru_cache(1)(partial(Problem, network, demand, rules.pinned, left_out, None))
        self.joint = lru_cache(1)(partial(Draws, problem))
        self.popular = score(network, demand, problem.in_ranks(problem.most_popular()))
        self._bound = next(upper_bounds(problem, lambda: True, timed=False))

    @property
    def upper_bound(self) -> float:
        return min(1.0, self._bound + self.problem.pinned_value)

    @property
    def levels(self) -> Levels:
        return Levels(
            popular=1 - self.popular, independent=1 - self.independent.hit_probability, bound=1 - self.upper_bound
        )

    def tighten(self, enough: Callable[[], bool]) -> None:
        """Takes seconds. Until then the bound is valid but loose."""
        self._bound = min(self._bound, *upper_bounds(self.problem, enough, timed=False))


def _including(demand: Demand, pinned: tuple[str, ...]) -> Demand:
    """An item can be pinned before anyone asks for it. Until its size is known, it counts as the median."""
    new = [item for item in pinned if demand.rank(item) is None]
    if not new:
        return demand
    sizes = (
        None
        if demand.sizes is None
        else np.append(demand.sizes, [np.median(demand.sizes)] * len(new)).astype(np.float64)
    )
    return Demand._sorted(demand.names(range(len(demand))) + new, np.append(demand._weights, [0.0] * len(new)), sizes)


@dataclass(frozen=True)
class Scenario:
    epoch: int
    revision: str
    policy: Policy
    analysis: Analysis
    rollout: Rollout | None = None
    purges: Purges = field(default_factory=Purges)
    #: The texts that it was built from, each with its digest.
    parts: Mapping[str, tuple[str, str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.policy.algorithm == "dsa" and (self.problem.sized or self.problem.delay):
            raise InputError("dsa is defined for slots and hits only; choose another algorithm")
        _ = self.problem.typical_worth, self.draws  # slow, and they may refuse the policy

    @cached_property
    def problem(self) -> Problem:
        aim = self.policy.aim() if self.policy.algorithm in NEGOTIATED else None
        return self.analysis.for_delay(aim) if aim else self.analysis.problem

    @cached_property
    def draws(self) -> Draws | None:
        algorithm = self.policy.algorithm
        if algorithm == "independent":
            return self.analysis.independent
        return self.analysis.joint(algorithm, self.policy.group_size) if algorithm in DRAWN else None

    @property
    def network(self) -> Network:
        return self.analysis.problem.network

    @property
    def demand(self) -> Demand:
        return self.analysis.problem.demand

    @property
    def rules(self) -> Rules:
        return self.analysis.rules

    @cached_property
    def _items(self) -> list[str]:
        return self.demand.names(self.problem.ranks.tolist())

    def config_for(self, station: str) -> StationConfig:
        network, problem = self.network, self.problem
        index = network._index[station]
        shares, covers = network._surroundings(index)
        start = Start(epoch=self.rollout.epoch, items=self.rollout.placement.get(station)) if self.rollout else None
        head = 0 if self.policy.online() else int(problem.head[index])
        lottery = self.draws.lottery_for(index) if self.draws else None
        return StationConfig(
            station=station,
            epoch=self.epoch,
            revision=self.revision,
            policy=self.policy,
            capacity=int(problem.capacity[index]),
            full_capacity=int(network.capacity[index]),
            shares=shares.tolist(),
            neighbours=tuple(
                Neighbour(id=network.ids[other], earlier=other < index, covers=bits.tobytes().hex())
                for other, bits in zip(
                    network._neighbours.row(index).tolist(), np.packbits(covers, axis=1), strict=True
                )
            ),
            items=tuple(self._items[:head]),
            popularity=problem.popularity[:head].tolist(),
            sizes=None if self.demand.sizes is None else self.demand.sizes[problem.ranks[:head]].tolist(),
            capacity_in_bytes=problem.sized,
            pinned=self.rules.pinned if network.capacity[index] else (),
            banned=self.rules.banned,
            purges=self.purges,
            station_count=len(network),
            item_count=len(self.demand),
            typical_worth=problem.typical_worth,
            start=start,
            lottery=lottery,
        )
