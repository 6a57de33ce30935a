import itertools
import math
import threading
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cellcache
from cellcache import Demand, InputError, Network
from cellcache._planners import gibbs
from cellcache._planners.board import board_of, placement_on
from cellcache._planners.cooling import Cooling, dsa_fractions
from cellcache._planners.problem import Problem
from tests.support import plain
from tests.support.references import REFERENCES, SMALL10, TORUS_OPTIMUM, torus

SEARCHES = ["robr", "ssa", "dsa", "gibbs", "anneal", "exact"]


@st.composite
def problems(draw, sized=None):
    """Small enough for brute force."""
    network, demand = draw(plain.small_networks(most=3, largest_capacity=2)), draw(plain.small_demands(most=5))
    if sized or (sized is None and draw(st.booleans())):
        weights = plain.catalog(demand)
        demand = Demand.from_weights(weights, {item: draw(st.integers(1, 6)) for item in weights})
        network = network.with_capacity([draw(st.integers(0, 9)) for _ in network.ids[1:]] + [7], in_bytes=True)
    return network, demand


def cachefuls(network, demand, station):
    sizes = demand.sizes if network.capacity_in_bytes else np.ones(len(demand))
    room = network.capacity[network.ids.index(station)]
    subsets = (list(s) for count in range(len(demand) + 1) for s in itertools.combinations(range(len(demand)), count))
    return [demand.names(subset) for subset in subsets if sizes[subset].sum() <= room]


def optimum(network, demand):
    def maximal(choices):
        return [one for one in choices if not any(set(one) < set(other) for other in choices)]

    every = itertools.product(*(maximal(cachefuls(network, demand, station)) for station in network.ids))
    return max(plain.hit(network, demand, dict(zip(network.ids, choice, strict=True))) for choice in every)


@given(problems())
def test_the_bound_is_never_under_the_optimum_and_exact_finds_it(problem):
    best = optimum(*problem)
    assert cellcache.plan(*problem, "popular").upper_bound >= best - 1e-12
    result = cellcache.plan(*problem, "exact")
    assert (result.hit_probability, result.gap) == pytest.approx((best, 0), abs=1e-7)


@settings(max_examples=25)
@given(problems(), st.sampled_from(SEARCHES))
def test_every_search_ends_in_an_equilibrium_within_capacity(problem, algorithm):
    network, demand = problem
    if not (algorithm == "dsa" and network.capacity_in_bytes):
        result = cellcache.plan(network, demand, algorithm, steps=30, certify=False)
        assert cellcache.hit_probability(network, demand, result.placement) == result.hit_probability
        for station in network.ids:
            best = max(
                plain.hit(network, demand, {**result.placement, station: c})
                for c in cachefuls(network, demand, station)
            )
            assert best <= result.hit_probability + 1e-12


def test_with_sizes_the_bound_covers_items_past_the_head():
    # The densest items leave a gap that only an item far down the list can fill.
    weights, sizes = (
        {f"d{j}": 100 for j in range(200)} | {"filler": 20},
        {f"d{j}": 6 for j in range(200)} | {"filler": 4},
    )
    network, demand = (
        Network.from_regions([("ab", 1)], capacity=10, capacity_in_bytes=True),
        Demand.from_weights(weights, sizes),
    )
    assert cellcache.plan(network, demand, "exact").upper_bound >= plain.hit(
        network, demand, {"a": ["d0", "filler"], "b": ["d1"]}
    )


def plain_greedy(network, demand):
    """Of equal gains, the earlier station's goes first, and then the more popular item's."""
    members = network._regions.as_matrix(len(network)).toarray().astype(float)
    popularity = demand.popularity[: network.capacity.sum()]
    unserved, held = np.ones((network.region_count, len(popularity))), np.zeros((len(network), len(popularity)), bool)
    shares = np.outer(network._shares @ members, np.ones(len(popularity)))
    for _ in popularity:
        allowed = ~held & (held.sum(axis=1) < network.capacity)[:, None]
        station, item = np.unravel_index(np.where(allowed, shares * popularity, -1).argmax(), held.shape)
        held[station, item] = True
        unserved[members[:, station] > 0, item] = 0
        shares[:, item] = (network._shares * unserved[:, item]) @ members
    return {name: set(demand.names(np.flatnonzero(row))) for name, row in zip(network.ids, held, strict=True)}


@pytest.mark.parametrize("name", REFERENCES)
def test_greedy_gives_the_placement_of_a_plain_greedy_with_the_same_tie_rule(name):
    network, demand = REFERENCES[name].load()
    placement = cellcache.plan(network, demand, "greedy", certify=False).placement
    assert {station: set(items) for station, items in placement.items()} == plain_greedy(network, demand)


@pytest.mark.parametrize("name", REFERENCES)
def test_the_bound_and_a_short_anneal_against_the_reference_table(name):
    reference = REFERENCES[name]
    network, demand = reference.load()
    result = cellcache.plan(network, demand, steps=1500 * len(network))
    assert reference.best_known - 1e-6 < result.hit_probability < result.upper_bound < reference.upper_bound + 1e-4


@pytest.mark.parametrize(("load", "best"), [(torus, TORUS_OPTIMUM), (SMALL10.load, SMALL10.best_known)])
def test_anneal_and_exact_find_the_proven_optima(load, best):
    hits = [cellcache.plan(*load(), seed=seed, steps=60_000, certify=False).hit_probability for seed in range(5)]
    assert [*hits, cellcache.plan(*load(), "exact").hit_probability] == pytest.approx([best] * 6, abs=1e-6)


def test_lazy_greedy_adds_what_plain_greedy_adds():
    network, demand = plain.scattered(6, 0, radius=np.linspace(300, 400, 6), capacity=2), Demand.zipf(0.8, 12)
    placement = dict.fromkeys(network.ids, ())
    while steps := [{s: (*held, i)} for s, held in placement.items() if len(held) < 2 for i in plain.catalog(demand)]:
        placement |= max(steps, key=lambda step: plain.hit(network, demand, placement | step))
    assert {s: set(i) for s, i in cellcache.plan(network, demand, "greedy").placement.items()} == {
        s: set(i) for s, i in placement.items()
    }


def test_exact_refuses_a_large_network():
    with pytest.raises(InputError, match="use anneal"):
        cellcache.plan(*REFERENCES["dense62"].load(), "exact")


@pytest.mark.parametrize("algorithm", ["ssa", "dsa", "gibbs", "anneal"])
def test_a_seed_and_a_step_budget_fix_the_result(algorithm):
    problem = plain.scattered(40, 0), Demand.zipf(0.8, 200)
    first, again, other = (
        cellcache.plan(*problem, algorithm, seed=s, steps=2000, certify=False).placement for s in (1, 1, 2)
    )
    assert first == again != other


def test_a_stopped_anneal_keeps_its_best_and_ends_in_an_equilibrium():
    problem, stop = (plain.scattered(60, 0), Demand.zipf(0.8, 200)), threading.Event()
    result = cellcache.plan(
        *problem, time_limit=1000, stop=stop, progress=lambda seconds, hit: seconds > 0.2 and stop.set()
    )
    assert result.hit_probability >= result.history[0][1]
    assert plain.largest_gain(*problem, result.placement) < 1e-12


def test_gibbs_samples_the_exact_law():
    network, demand = Network.from_regions([("a", 1), ("ab", 2), ("b", 1)], capacity=2), Demand.zipf(1, 4)
    problem, random, seen = Problem(network, demand), np.random.default_rng(0), Counter()
    board = board_of(problem, problem.start())
    for _ in range(20_000):
        gibbs.redraw(board, np.array([0, 1, 0, 1]), 9.0, random)
        seen[tuple(tuple(sorted(row)) for row in placement_on(board).values.reshape(2, 2).tolist())] += 1
    states = list(itertools.product(itertools.combinations(range(4), 2), repeat=2))
    law = np.array(
        [math.exp(9 * plain.hit(network, demand, {"a": demand.names(a), "b": demand.names(b)})) for a, b in states]
    )
    assert [seen[state] / 20_000 for state in states] == pytest.approx(law / law.sum(), abs=0.006)


@given(st.integers(1, 50), st.integers(1, 5000), st.floats(0, 1), st.floats(0.01, 1))
def test_dsa_fractions_sum_to_the_capacity(capacity, extra, progress, share):
    items = 2 * capacity + extra
    tau = Cooling(tau=share).tau_at(progress, capacity, items)
    fractions = dsa_fractions(capacity, items, tau)
    assert fractions.sum() + (items - capacity) * tau == pytest.approx(capacity)
    assert tau - 1e-12 <= fractions.min() <= fractions.max() <= 1 - tau + 1e-12


@pytest.mark.parametrize("algorithm", cellcache.ALGORITHMS)
def test_pins_and_bans(algorithm):
    network, demand = plain.scattered(6, 0, capacity=[3, 4, 2, 0, 3, 3]), Demand.zipf(1, 500)
    result = cellcache.plan(network, demand, algorithm, pinned=["400"], banned=["1", "3"], steps=200)
    for items, capacity in zip(result.placement.values(), network.capacity, strict=True):
        assert (len(items), "400" in items, {"1", "3"} & set(items)) == (capacity, capacity > 0, set())
    assert 0 < result.hit_probability <= result.upper_bound < 1 - demand.popularity[[0, 2]].sum()


@pytest.mark.parametrize("algorithm", ["greedy", "robr", "anneal"])
def test_a_replan_keeps_to_its_budget_and_uses_it(algorithm):
    network, old = plain.scattered(25, 0, capacity=4), Demand.zipf(0.8, 200)
    new = Demand.from_weights(dict(zip(map(str, np.roll(np.arange(1, 201), 3)), old.popularity, strict=True)))
    previous, options = cellcache.plan(network, old, "robr").placement, {"steps": 5000, "certify": False}
    results = [cellcache.plan(network, new, algorithm, previous=previous, move_budget=b, **options) for b in (0, 5, 20)]
    assert results[0].placement.keys() == previous.keys()
    assert results[0].hit_probability == pytest.approx(cellcache.hit_probability(network, new, previous))
    assert [result.moved for result in results] == [0, 5, 20]
    assert results[0].hit_probability < results[1].hit_probability < results[2].hit_probability


def test_a_replan_for_the_same_demand_moves_little():
    problem = plain.scattered(25, 0, capacity=4), Demand.zipf(0.8, 200)
    previous = cellcache.plan(*problem, steps=30_000).placement
    afresh, careful = (cellcache.plan(*problem, seed=1, steps=30_000, previous=p).placement for p in (None, previous))
    changed = [sum(len(set(plan[name]) - set(previous[name])) for name in previous) for plan in (afresh, careful)]
    assert changed[1] <= 3 < changed[0]
