"""How often a covered user finds an item at some station in reach."""

import numpy as np

from cellcache._arrays import Floats, Indices, Ragged
from cellcache._compiled import compiled
from cellcache._coverage.incidence import transpose
from cellcache._demand import Demand
from cellcache._network import Network
from cellcache._placement import PlacementLike, ranked


def hit_probability(network: Network, demand: Demand, placement: PlacementLike) -> float:
    """The probability that a covered user's request is found at a station in reach."""
    return score(network, demand, ranked(network, demand, placement))


def miss_probability(network: Network, demand: Demand, placement: PlacementLike) -> float:
    """One minus `hit_probability`."""
    return 1 - hit_probability(network, demand, placement)


def holders_of(ranks: Ragged) -> tuple[Indices, Ragged]:
    """The items that are placed, and the stations of each."""
    placed, position = np.unique(ranks.values, return_inverse=True)
    return placed, transpose(Ragged(ranks.start, position.astype(np.int32)), len(placed))


def score(network: Network, demand: Demand, ranks: Ragged) -> float:
    placed, holders = holders_of(ranks)
    return min(1.0, float(demand.popularity[placed] @ _reach(holders, network._regions_of, network._shares)))


@compiled
def _reach(holders: Ragged, regions_of: Ragged, shares: Floats) -> Floats:
    """For each item, the share of users who reach one of its holders."""
    reach = np.zeros(len(holders.start) - 1)
    counted_for = np.full(len(shares), -1, np.int32)
    for item in range(len(reach)):
        for station in holders.values[holders.start[item] : holders.start[item + 1]]:
            for region in regions_of.values[regions_of.start[station] : regions_of.start[station + 1]]:
                if counted_for[region] != item:
                    counted_for[region] = item
                    reach[item] += shares[region]
    return reach
