import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellcache
from cellcache import Demand, InputError, Network
from tests.support import plain


@given(plain.small_networks(), plain.small_demands(), st.sampled_from(["robr", "rrbr"]), st.integers(0, 99))
def test_no_station_can_gain_by_any_other_cacheful(network, demand, algorithm, seed):
    result = cellcache.plan(network, demand, algorithm, seed=seed)
    assert result.hit_probability == pytest.approx(plain.hit(network, demand, result.placement), abs=1e-12)
    for station, capacity in zip(network.ids, network.capacity, strict=True):
        assert len(result.placement[station]) == min(capacity, len(demand))
        assert plain.brute_force_gain(network, demand, result.placement, station) < 1e-12


def test_a_tie_keeps_what_is_held_and_then_prefers_the_earlier_item():
    network = Network.from_regions([("ab", 1), ("c", 1)], capacity=1)
    placement = cellcache.plan(network, Demand.zipf(0, 5), "rrbr").placement
    assert placement == {"a": ("2",), "b": ("1",), "c": ("1",)}


def test_a_seed_fixes_the_result():
    network, demand = plain.scattered(20, 0), Demand.zipf(0.8, 100)
    first, again, other = (cellcache.plan(network, demand, "robr", seed=seed).placement for seed in (1, 1, 2))
    assert first == again != other


def test_scoring_ignores_unknown_items_and_refuses_what_cannot_be():
    network, demand = Network.from_regions([("ab", 1)], capacity=2), Demand.from_weights({"7": 3, "x": 1})
    assert cellcache.miss_probability(network, demand, {"a": ["007", "x"]}) == 0.75
    with pytest.raises(InputError, match="lacks: 'z'"):
        cellcache.hit_probability(network, demand, {"z": ["x"]})
    with pytest.raises(InputError, match="'a' is given 3 items"):
        cellcache.hit_probability(network, demand, {"a": ["x", "y", "7"]})


@pytest.mark.parametrize("weights", [{"a": -1}, {"a": float("nan")}, {"a": 0}, {}, {"a": 1e308, "b": 1e308}])
def test_bad_weights_are_refused(weights):
    with pytest.raises(InputError, match="weight"):
        Demand.from_weights(weights)
