"""The model written as plainly as it can be, to check the real code against."""

import itertools

import numpy as np
from hypothesis import strategies as st

from cellcache import Demand, Network


def catalog(demand):
    return dict(zip(demand.names(range(len(demand))), demand.popularity.tolist(), strict=True))


def by_bytes(demand):
    """The demand whose hit probability is this one's byte hit ratio."""
    sizes = dict(zip(catalog(demand), demand.sizes.tolist(), strict=True))
    return Demand.from_weights({item: share * sizes[item] for item, share in catalog(demand).items()}, sizes)


def hit(network, demand, placement):
    popularity = catalog(demand)
    return sum(
        share * sum(popularity.get(item, 0) for item in {i for station in members for i in placement.get(station, ())})
        for members, share in network.regions()
    )


def brute_force_gain(network, demand, placement, station):
    """The most that one station can add, trying every cacheful."""
    slots = min(network.capacity[network.ids.index(station)], len(demand))
    choices = itertools.combinations(catalog(demand), slots)
    return max(hit(network, demand, {**placement, station: c}) for c in choices) - hit(network, demand, placement)


def largest_gain(network, demand, placement):
    """The most that any station of the placement can add, from the worth of every item to it."""
    worth = {station: np.zeros(len(demand)) for station in placement}
    ranks = {s: [rank for rank in map(demand.rank, items) if rank is not None] for s, items in placement.items()}
    for members, share in network.regions():
        for station in set(members) & set(placement):
            unmet = share * demand.popularity
            unmet[[rank for other in members if other != station for rank in ranks.get(other, ())]] = 0
            worth[station] += unmet
    capacity = dict(zip(network.ids, network.capacity, strict=True))
    return max(np.sort(worth[s])[::-1][: capacity[s]].sum() - worth[s][ranks[s]].sum() for s in placement)


def scattered(count, seed, radius=300, capacity=3, side=1000):
    x, y = np.random.default_rng(seed).uniform(0, side, (2, count))
    return Network.from_discs(x, y, radius=radius, capacity=capacity, ids=[f"s{i}" for i in range(count)])


@st.composite
def small_networks(draw, most=5, largest_capacity=3):
    ids = [f"s{i}" for i in range(draw(st.integers(1, most)))]
    region = st.tuples(st.sets(st.sampled_from(ids), min_size=1), st.integers(1, 9))
    capacity = [draw(st.integers(0, largest_capacity)) for _ in ids]
    return Network.from_regions(draw(st.lists(region, min_size=1, max_size=10)), capacity=capacity, ids=ids)


@st.composite
def small_demands(draw, most=7):
    """Small whole weights, so that ties and zeros are common."""
    weights = draw(st.lists(st.integers(0, 6), min_size=1, max_size=most).filter(any))
    return Demand.from_weights({f"i{index}": weight for index, weight in enumerate(weights)})
