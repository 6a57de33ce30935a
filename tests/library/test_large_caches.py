"""Caches of hundreds to thousands of items, which take other paths than small ones."""

import pickle
import threading

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import cellcache
from cellcache import Delay, Demand, InputError, Network, Placement
from cellcache._model.placement import first_items
from cellcache._planners import certificate, stretches
from cellcache._planners.board import MOVED, VALUE, board_of, placement_on
from cellcache._planners.descent import descend
from cellcache._planners.problem import Problem
from cellcache._planners.response import MANY, best_items, best_of_few, first_fit
from cellcache._randomised.draws import Draws
from cellcache._randomised.lottery import layout
from cellcache._seeds import stable_hash
from tests.library.test_delay import plain_delay
from tests.support import plain

QUICK = {"steps": 3000, "certify": False}


def tied_demand(items, seed, sizes=None):
    """Like counts from a log: many ties, and some zeros."""
    random = np.random.default_rng(seed)
    counts = random.poisson(3000 * np.arange(1, items + 1) ** -0.9)
    names = [f"i{number}" for number in random.permutation(items)]
    in_bytes = sizes and dict(zip(names, random.integers(*sizes, items), strict=True))
    return Demand.from_weights(dict(zip(names, counts, strict=True)), in_bytes)


def shuffled_placement(network, demand, count, seed):
    random = np.random.default_rng(seed)
    return {name: demand.names(random.permutation(len(demand))[:count].tolist()) for name in network.ids}


def plain_worth(network, demand, held, station):
    worth = np.zeros(len(demand))
    for members, share in network.regions():
        if station in members:
            worth += share * ~np.any([held[other] & (other != station) for other in members], axis=0)
    return demand.popularity * worth


def as_flags(demand, placement):
    return {s: np.isin(np.arange(len(demand)), list(map(demand.rank, items))) for s, items in placement.items()}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("price", [None, 0, 2e-6])
def test_stretches_decide_as_the_rule_for_single_items_does(seed, price):
    network, demand = plain.scattered(7, seed, capacity=[300, 900, 5, 0, 400, 600, 300]), tied_demand(4000, seed)
    previous = None if price is None else shuffled_placement(network, demand, 350, seed)
    start = previous or {s: demand.names(range(room)) for s, room in zip(network.ids, network.capacity, strict=True)}
    before, held, changed = as_flags(demand, start), as_flags(demand, start), True
    for flags, room in zip(held.values(), network.capacity, strict=True):
        flags[np.flatnonzero(flags)[room:]] = False
    while changed:
        changed = False
        for station, room in zip(network.ids, network.capacity, strict=True):
            worth = plain_worth(network, demand, held, station) - (price or 0) * ~before[station]
            best = np.isin(np.arange(len(demand)), best_of_few(worth, held[station], None, room))
            changed, held[station] = changed or (best != held[station]).any(), best
    result = cellcache.plan(network, demand, "rrbr", previous=previous, move_price=price, certify=False)
    assert result.placement == {s: tuple(demand.names(np.flatnonzero(flags).tolist())) for s, flags in held.items()}
    assert result.moved == (previous and sum((held[s] & ~before[s]).sum() for s in held))


@pytest.mark.parametrize("sizes", [None, (1, 10), (1, 400)])
def test_past_the_least_gain_no_station_can_gain_more_than_that_and_one_item(sizes):
    # The head spans several blocks of the scan.
    network, demand = plain.scattered(5, 1, 500), Demand.zipf(0.8, 60_000)
    demand = demand.with_sizes(*sizes) if sizes else demand
    size = demand.sizes if sizes else np.ones(len(demand), np.int64)
    network = network.with_capacity(int(9000 * size.mean()), bool(sizes))
    result = cellcache.plan(network, demand, "robr", certify=False)
    held = as_flags(demand, result.placement)
    for station, room in zip(network.ids, network.capacity, strict=True):
        worth = plain_worth(network, demand, held, station)
        order = np.argsort(-worth / size)
        whole_items = worth[order][np.cumsum(size[order]) <= room].sum()
        assert whole_items <= worth[held[station]].sum() * (1 + stretches.LEAST_GAIN)
        assert 0.999 * room < size[held[station]].sum() <= room


@pytest.mark.parametrize("delay", [None, Delay(latency=1e-6)])
def test_a_board_of_large_caches_keeps_true_totals(delay):
    network = plain.scattered(5, 2, 400).with_capacity([3000, 9000, 40, 0, 5000], True)
    demand = tied_demand(2500, 0, (1, 20))
    previous = shuffled_placement(network, demand, 300, 0)
    problem = Problem(network, demand, previous=previous, objective=delay)
    board = board_of(problem, problem.start(), 1e-7)
    descend(board)
    ranks = problem.in_ranks(placement_on(board))
    placement = {s: set(demand.names(row.tolist())) for s, row in zip(network.ids, ranks.rows(), strict=True)}
    if delay:
        mean, empty = (plain_delay(network, demand, p, delay) for p in (placement, dict.fromkeys(network.ids, ())))
        assert cellcache.evaluate(network, demand, placement, delay).mean_delay == pytest.approx(mean)
    assert board.totals[VALUE] == pytest.approx(1 - mean / empty if delay else plain.hit(network, demand, placement))
    assert board.totals[MOVED] == sum(
        demand.sizes[demand.rank(i)] for s in placement for i in placement[s] - {*previous[s]}
    )
    assert (network.capacity - board.room).tolist() == [demand.sizes[row].sum() for row in ranks.rows()]
    assert board.room.min() >= 0 < board.totals[MOVED]


@pytest.mark.parametrize("seed", range(5))
def test_the_rules_on_whole_arrays_agree_with_plain_loops(seed):
    random = np.random.default_rng(seed)
    worth, size = random.integers(-2, 30, 3000) / 7, random.integers(1, 50, 3000)
    held = random.permutation(3000) < 400
    for slots in (MANY + 1, 400, 2900, 4000):
        assert best_items(worth, held, None, slots).tolist() == best_of_few(worth, held, None, slots).tolist()
    order, room, taken = random.permutation(3000), 20_000, set()
    for item in order:
        if size[item] <= room:
            room, taken = room - size[item], taken | {item}
    assert set(np.flatnonzero(first_fit(order, size, 20_000))) == taken
    chosen = best_items(worth, held, size, 20_000)
    fractional = -linprog(-worth, [size], [20_000], bounds=(0, 1)).fun
    assert size[chosen].sum() <= 20_000 and worth[chosen].sum() > fractional - worth.max()
    assert best_items(worth, np.isin(np.arange(3000), chosen), size, 20_000).tolist() == chosen.tolist()


def linear_bound(network, demand):
    """The relaxation on single items, by HiGHS."""
    items, stations, regions = len(demand), len(network), network.regions()
    size = demand.sizes if network.capacity_in_bytes else np.ones(items)
    covers = [[station in members for station in network.ids] for members, _ in regions]
    limits = sparse.block_array(
        [
            [-sparse.kron(np.array(covers, float), sparse.eye(items)), sparse.eye(len(regions) * items)],
            [sparse.kron(sparse.eye(stations), size[None, :]), None],
        ]
    )
    gains = np.append(np.zeros(stations * items), np.outer([share for _, share in regions], demand.popularity))
    return (
        -linprog(-1e6 * gains, limits, np.append(np.zeros(len(regions) * items), network.capacity), bounds=(0, 1)).fun
        / 1e6
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("in_bytes", [False, True])
@pytest.mark.parametrize(("classes", "slack"), [(2, 0.5), (8, 0.1), (100, 0.003)])
def test_the_bound_on_classes_is_never_under_that_of_the_linear_program(monkeypatch, seed, in_bytes, classes, slack):
    monkeypatch.setattr(certificate, "_SINGLE_UP_TO", 0)
    monkeypatch.setattr(certificate, "_CLASSES", classes)
    network = plain.scattered(5, seed, 400).with_capacity(np.array([30, 20, 30, 45, 10]) * (1 + 4 * in_bytes), in_bytes)
    demand = tied_demand(300, seed, (1, 10))
    bounds = list(certificate.upper_bounds(Problem(network, demand), lambda: False, timed=False))
    least = linear_bound(network, demand)
    assert least - 1e-9 <= bounds[-1] <= least * (1 + slack)


@pytest.mark.parametrize("capacity", [3, 60, 300, [2000, 40, 700, 0, 300, 1200, 90, 500]])
@pytest.mark.parametrize("case", ["slots", "bytes", "rules", "price", "budget", "delay"])
def test_anneal_is_never_below_robr(capacity, case):
    in_bytes, demand = case in ("bytes", "delay"), Demand.zipf(0.8, 8000).with_sizes(1, 9)
    network = plain.scattered(8, 3).with_capacity(np.multiply(capacity, 1 + 3 * in_bytes), in_bytes)
    previous = shuffled_placement(network, demand, 200, 0)
    options = {
        "rules": {"pinned": ["700"], "banned": ["1", "30"]},
        "price": {"previous": previous, "move_price": 1e-6},
        "budget": {"previous": previous, "move_budget": np.mean(capacity) * 4},
        "delay": {"objective": Delay(latency=1e-6)},
    }.get(case, {})
    robr, anneal = (cellcache.plan(network, demand, a, seed=5, **options, **QUICK) for a in ("robr", "anneal"))
    if case == "delay":
        assert anneal.mean_delay <= robr.mean_delay * (1 + 1e-12)
    else:
        assert anneal.hit_probability >= robr.hit_probability - 1e-12
    assert cellcache.hit_probability(network, demand, anneal.placement) == anneal.hit_probability  # so it fits
    assert (anneal.moved or 0) <= options.get("move_budget", np.inf)
    if case == "rules":
        assert all("700" in items and not {"1", "30"} & {*items} for items in anneal.placement.values() if items)


@pytest.mark.parametrize("in_bytes", [False, True])
def test_bundles_close_most_of_the_gap_that_best_response_leaves(in_bytes):
    network = plain.scattered(20, 0).with_capacity(2000 * (1 + 3 * in_bytes), in_bytes)
    demand = Demand.zipf(0.8, 100_000).with_sizes(1, 9)
    robr, anneal = cellcache.plan(network, demand, "robr"), cellcache.plan(network, demand, steps=20_000)
    assert 0 < anneal.gap < 0.005 < 0.01 < robr.gap


@pytest.mark.parametrize("algorithm", ["greedy", "robr", "ssa", "dsa", "gibbs", "anneal"])
def test_a_stopped_search_of_large_caches_leaves_them_full(algorithm):
    network, demand, stop = plain.scattered(6, 0, capacity=2000), Demand.zipf(0.8, 20_000), threading.Event()
    stop.set()
    result = cellcache.plan(network, demand, algorithm, stop=stop)
    assert [len(items) for items in result.placement.values()] == [2000] * 6
    assert result.hit_probability == pytest.approx(plain.hit(network, demand, result.placement))


@pytest.mark.parametrize("algorithm", ["dsa", "gibbs", "ssa", "exact"])
def test_a_search_that_cannot_keep_to_its_limit_is_refused(algorithm):
    with pytest.raises(InputError, match="use anneal"):
        cellcache.plan(plain.scattered(20, 0, capacity=50_000), Demand.zipf(0.8, 10**6), algorithm, time_limit=1)


@pytest.mark.parametrize("algorithm", ["independent", "joint"])
def test_the_expected_value_of_many_items_is_that_of_the_draws(algorithm):
    network, demand = Network.from_regions([("a", 1), ("ab", 3)], capacity=20_000), Demand.zipf(0.6, 80_000)
    draws = Draws(Problem(network, demand), algorithm, group_size=2)
    items, chances = draws.solutions[0][:2]
    both = np.minimum(2 * chances, 1) if algorithm == "joint" else 1 - (1 - chances) ** 2
    assert draws.hit_probability == pytest.approx(demand.popularity[items] @ (chances + 3 * both) / 4, abs=1e-7)
    # Where an item is left to chance, its slope is the common price.
    slopes = (demand.popularity[items] * (1 + 6 * (1 - chances)))[chances < 1]
    assert chances.sum() == pytest.approx(20_000) and np.ptp(slopes) < 1e-6 * slopes[0]


def test_the_lottery_orders_names_by_their_stable_hash():
    names = ["", "a", 'q"]\n["', "é\\", *map(str, range(50))]
    assert [names[at] for at in layout(names, np.ones(len(names)))] == sorted(names, key=stable_hash)


@pytest.mark.parametrize("exponent", [0, 0.1, 0.8])
def test_draws_leave_out_only_items_that_have_no_chance(exponent):
    network, demand = plain.scattered(12, 0, 700, capacity=1500), Demand.zipf(exponent, 70_000)
    whole = cellcache.probabilities(demand, network.coverage(), capacity=1500)
    assert Draws(Problem(network, demand), "independent").hit_probability == pytest.approx(whole.hit_probability)


def test_a_plans_placement_behaves_as_one_made_from_names():
    network, demand = plain.scattered(5, 0, capacity=[4, 0, 30, 2, 9]), tied_demand(60, 0)
    lazy, fresh = (cellcache.plan(network, demand, "robr", pinned=["i7"]).placement for _ in range(2))
    plainly = Placement({station: list(items) for station, items in lazy.items()})
    assert fresh == plainly == pickle.loads(pickle.dumps(fresh)) == Placement(fresh) and isinstance(fresh, Placement)
    assert (repr(lazy), list(lazy), "s1" in lazy, "x" in lazy, lazy.get("x")) == (
        repr(plainly),
        list(network.ids),
        True,
        False,
        None,
    )
    assert first_items(lazy, "s2", 3) == plainly["s2"][:3] == tuple(sorted(plainly["s2"], key=demand.rank)[:3])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (tied_demand(60, 0), tied_demand(40, 1)),
        (Demand.zipf(1, 60), Demand.zipf(0.5, 12)),
        (Demand.zipf(1, 60), Demand.from_weights({"9": 3, "x": 2, "2": 1})),
    ],
)
def test_a_plan_is_scored_by_its_names_under_another_demand_and_network(old, new):
    placement = cellcache.plan(plain.scattered(5, 0, capacity=10), old, "robr").placement
    network = Network.from_regions([(["s4", "new"], 1), (["s3", "s2", "s1"], 2), (["s0", "s1"], 1)], capacity=10)
    assert cellcache.hit_probability(network, new, placement) == pytest.approx(plain.hit(network, new, placement))
    result = cellcache.plan(network, new, "robr", previous=placement)
    assert result.moved == sum(len({*items} - {*placement.get(s, ())}) for s, items in result.placement.items())
    with pytest.raises(InputError, match="is given 10 items"):
        cellcache.hit_probability(network.with_capacity(9), new, placement)
