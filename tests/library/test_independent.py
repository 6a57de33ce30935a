import numpy as np
import pytest
from hypothesis import given
from scipy.stats import poisson

import cellcache
from cellcache import Demand
from cellcache._randomised.independent import independent_policy
from cellcache._randomised.sampler import draw
from cellcache._randomised.solver import optimal_probabilities
from tests.support import plain


def test_two_items_one_slot():
    found = optimal_probabilities(np.array([0.6, 0.4]), np.array([0.05, 0.25, 0.7]), 1)
    assert found == pytest.approx([0.89 / 1.4, 0.51 / 1.4], abs=1e-9)


@pytest.mark.parametrize(("exponent", "expected"), [(0.56, 0.528925), (0.9, 0.623321), (1.6, 0.823013)])
def test_poisson_coverage(exponent, expected):
    popularity = Demand.zipf(exponent, 25).popularity
    found = optimal_probabilities(popularity, poisson.pmf(np.arange(40), np.pi), 5)
    assert popularity[: len(found)] @ (1 - np.exp(-np.pi * found)) == pytest.approx(expected, abs=1e-6)


@given(plain.small_networks(), plain.small_demands())
def test_every_draw_fills_the_cache_exactly(network, demand):
    placement = cellcache.plan(network, demand, "independent").placement
    assert [len(placement[name]) for name in network.ids] == np.minimum(network.capacity, len(demand)).tolist()


def test_draws_have_the_right_marginals():
    probabilities = np.array([1, 0.7, 0.55, 0.4, 0.25, 0.1])
    counts = np.bincount(np.concatenate([draw(probabilities, 0, str(station)) for station in range(5000)]))
    assert counts / 5000 == pytest.approx(probabilities, abs=0.025)


def test_the_expected_value_is_the_mean_of_draws_when_capacities_differ():
    network, demand = plain.scattered(12, 0, capacity=[1, 3, 6] * 4), Demand.zipf(0.7, 40)
    hits = [cellcache.plan(network, demand, "independent", seed=seed).hit_probability for seed in range(300)]
    expected = independent_policy(network, demand).hit_probability
    assert np.mean(hits) == pytest.approx(expected, abs=4 * np.std(hits) / np.sqrt(300))
