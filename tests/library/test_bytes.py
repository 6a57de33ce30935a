"""The objective `bytes`, against the plain model with requests weighted by size."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cellcache
from cellcache import Demand, InputError, Network
from tests.library.test_planners import SEARCHES, cachefuls, optimum, problems
from tests.support import plain

# Four clips have most of the requests, and the film has most of the bytes.
SIZES = {"a": 1, "b": 1, "c": 1, "d": 1, "film": 4}
CLIPS_AND_FILM = Demand.from_weights({"a": 4, "b": 4, "c": 4, "d": 4, "film": 5}, SIZES)


@st.composite
def sized_problems(draw):
    network, demand = draw(problems(sized=True))
    slots = network.with_capacity(network.capacity % 3, in_bytes=False)
    return draw(st.sampled_from([network, slots])), demand


@settings(max_examples=30)
@given(sized_problems())
def test_exact_finds_the_most_bytes_and_both_bounds_hold(problem):
    network, demand = problem
    most_bytes, most_hits = optimum(network, plain.by_bytes(demand)), optimum(network, demand)
    exact, popular = (cellcache.plan(*problem, name, objective="bytes") for name in ("exact", "popular"))
    assert (exact.byte_hit_ratio, exact.byte_gap) == pytest.approx((most_bytes, 0), abs=1e-7)
    assert popular.byte_upper_bound >= most_bytes - 1e-12
    assert min(exact.upper_bound, popular.upper_bound) >= most_hits - 1e-12


@settings(max_examples=30)
@given(sized_problems(), st.sampled_from([*SEARCHES, "rrbr"]))
def test_no_station_can_raise_the_byte_hit_ratio_of_a_plan(problem, algorithm):
    network, weighted = problem[0], plain.by_bytes(problem[1])
    algorithm = "robr" if algorithm == "dsa" and network.capacity_in_bytes else algorithm
    result = cellcache.plan(*problem, algorithm, objective="bytes", steps=30, certify=False)
    assert result.byte_hit_ratio == pytest.approx(plain.hit(network, weighted, result.placement))
    for station in network.ids:
        choices = ({**result.placement, station: items} for items in cachefuls(*problem, station))
        assert max(plain.hit(network, weighted, choice) for choice in choices) <= result.byte_hit_ratio + 1e-12


def test_hits_take_the_clips_and_bytes_take_the_film():
    network = Network.from_regions([("s", 1)], capacity=4, capacity_in_bytes=True)
    hits, volume = (cellcache.plan(network, CLIPS_AND_FILM, "greedy", objective=aim) for aim in ("hit", "bytes"))
    assert (set(hits.placement["s"]), volume.placement["s"]) == (set("abcd"), ("film",))
    assert (hits.hit_probability, hits.byte_hit_ratio, hits.byte_gap) == pytest.approx((16 / 21, 16 / 36, None))
    assert (volume.hit_probability, volume.upper_bound) == pytest.approx((5 / 21, 16 / 21))
    assert (volume.byte_hit_ratio, volume.byte_upper_bound) == pytest.approx((20 / 36, 20 / 36))


def test_pins_and_bans_count_in_bytes_in_the_history_and_the_bounds():
    network, told = Network.from_regions([("s", 1)], capacity=5, capacity_in_bytes=True), []
    rules = {"objective": "bytes", "pinned": ["film"], "banned": ["a"]}
    result = cellcache.plan(network, CLIPS_AND_FILM, steps=10, progress=lambda _, value: told.append(value), **rules)
    assert set(result.placement["s"]) == {"film", "b"}
    assert (told[-1], result.history[-1][1], result.byte_upper_bound) == pytest.approx([24 / 36] * 3)
    assert result.upper_bound == pytest.approx(9 / 21)


@pytest.mark.parametrize(
    ("limit", "moved"),
    [({"move_price": 0.027}, 4), ({"move_price": 0.028}, 0), ({"move_budget": 4}, 4), ({"move_budget": 3}, 0)],
)
def test_a_move_is_paid_for_in_byte_hit_ratio(limit, moved):
    # The film's 4 bytes gain 4 / 36, which is 0.0278 for each.
    network = Network.from_regions([("s", 1)], capacity=4, capacity_in_bytes=True)
    result = cellcache.plan(network, CLIPS_AND_FILM, "rrbr", objective="bytes", previous={"s": list("abcd")}, **limit)
    assert result.moved == moved


def test_compare_holds_every_planner_to_one_bound_on_bytes():
    network, demand = plain.scattered(4, 0, radius=600, capacity=2), Demand.zipf(0.8, 12).with_sizes(1, 99)
    plans = {each.algorithm: each for each in cellcache.compare(network, demand, objective="bytes", steps=40)}
    assert plans.keys() == cellcache.ALGORITHMS.keys()
    assert [each.byte_upper_bound for each in plans.values()] == pytest.approx([plans["exact"].byte_hit_ratio] * 12)
    assert plans["popular"].byte_gap > 0.05


@pytest.mark.parametrize("in_bytes", [False, True])
def test_large_caches_with_tied_counts_fit_and_come_close_to_the_bound(in_bytes):
    counts = np.ceil(300 * np.arange(1, 20_001) ** -0.6)
    demand = Demand.from_weights({str(rank): count for rank, count in enumerate(counts)}).with_sizes(1, 999)
    network = plain.scattered(8, 3, radius=400).with_capacity(600 * (400 if in_bytes else 1), in_bytes)
    robr, anneal = (cellcache.plan(network, demand, a, objective="bytes", steps=5_000) for a in ("robr", "anneal"))
    for result in (robr, anneal):
        assert cellcache.evaluate(network, demand, result.placement).byte_hit_ratio == result.byte_hit_ratio  # it fits
    assert 0 <= anneal.byte_gap < min(robr.byte_gap, 0.01)


@pytest.mark.parametrize(
    ("objective", "algorithm", "message"),
    [("byte", "robr", "no objective 'byte'"), ("bytes", "robr", "sizes"), ("bytes", "popular", "sizes")],
)
def test_an_unknown_objective_or_missing_sizes_are_refused(objective, algorithm, message):
    with pytest.raises(InputError, match=message):
        cellcache.plan(plain.scattered(2, 0), Demand.zipf(1, 9), algorithm, objective=objective)
