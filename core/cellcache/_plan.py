"""Running a planner."""

import time
from dataclasses import dataclass
from importlib import import_module

from cellcache._demand import Demand
from cellcache._errors import InputError
from cellcache._network import Network
from cellcache._placement import Placement, named
from cellcache._planners import ALGORITHMS
from cellcache._planners.problem import Problem, Run
from cellcache._score import score


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A planner's result."""

    algorithm: str
    placement: Placement
    hit_probability: float
    seconds: float

    @property
    def miss_probability(self) -> float:
        return 1 - self.hit_probability


def plan(network: Network, demand: Demand, algorithm: str = "robr", *, seed: int = 0) -> Plan:
    """Decide what every station holds. `ALGORITHMS` lists the planners."""
    if algorithm not in ALGORITHMS:
        raise InputError(f"there is no algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}")
    planner = import_module(f"cellcache._planners.{algorithm.replace('-', '_')}")
    began = time.perf_counter()
    ranks = planner.solve(Problem(network, demand), Run(seed))
    seconds = time.perf_counter() - began
    return Plan(
        algorithm=algorithm,
        placement=named(network, demand, ranks),
        hit_probability=score(network, demand, ranks),
        seconds=seconds,
    )
