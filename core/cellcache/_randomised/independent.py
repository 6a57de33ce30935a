"""Independent placement on a concrete network."""

from dataclasses import dataclass

import numpy as np

from cellcache._arrays import Floats, Ragged
from cellcache._coverage.points import grouped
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
    mixes, group = grouped(Ragged(regions.start, kind.astype(np.int32)[regions.values]))
    reach = np.zeros(head)
    for mix, share in enumerate(np.bincount(group, network._shares).tolist()):
        reach += share * (1 - absent[mixes.row(mix)].prod(axis=0))
    return IndependentPolicy(
        dict(zip(capacities.tolist(), solved, strict=True)), float(demand.popularity[:head] @ reach)
    )
