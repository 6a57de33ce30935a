"""Independent placement on a concrete network."""

from dataclasses import dataclass

import numpy as np

from cellcache._arrays import Floats
from cellcache._demand import Demand
from cellcache._network import Network
from cellcache._randomised.solver import optimal_probabilities


@dataclass(frozen=True)
class IndependentPolicy:
    by_capacity: dict[int, Floats]
    hit_probability: float


def independent_policy(network: Network, demand: Demand) -> IndependentPolicy:
    """The optimal probabilities under the network's own coverage distribution, and their expected value.

    Where capacities differ, each is solved as if all stations had it. The expected value is still exact.
    """
    capacities, kind = np.unique(network.capacity, return_inverse=True)
    coverage = network.coverage()
    solved = [optimal_probabilities(demand.popularity, coverage, capacity) for capacity in capacities.tolist()]
    head = max(map(len, solved))
    absent = np.array([1 - np.pad(row, (0, head - len(row))) for row in solved])

    # Regions with as many stations of each capacity miss equally often.
    regions = network._regions
    token = np.random.default_rng(0).integers(2**64, size=len(capacities), dtype=np.uint64)
    mix = np.add.reduceat(token[kind][regions.values], regions.start[:-1])
    _, first, group = np.unique(mix, return_index=True, return_inverse=True)
    reach = np.zeros(head)
    for region, share in zip(first.tolist(), np.bincount(group, network._shares).tolist(), strict=True):
        reach += share * (1 - absent[kind[regions.row(region)]].prod(axis=0))
    return IndependentPolicy(
        dict(zip(capacities.tolist(), solved, strict=True)), float(demand.popularity[:head] @ reach)
    )
