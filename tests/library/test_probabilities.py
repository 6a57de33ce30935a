"""The solver and the sampler of randomised placement."""

import math
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellcache
from cellcache import Demand, InputError, Mobility, Provider
from tests.support import plain

RANDOM = np.random.default_rng(0)
SIZED = Demand.from_weights(
    {str(j): j**-0.8 for j in range(1, 41)}, {str(j): RANDOM.integers(10, 99) for j in range(1, 41)}
)
PMF = np.array([0.1, 0.2, 0.3, 0.25, 0.15])
coverages = st.lists(st.integers(0, 3), min_size=1, max_size=5).filter(any).map(lambda w: np.array(w) / sum(w))


def general_optimum(popularity, utility, constraints):
    b = cp.Variable(len(popularity))
    problem = cp.Problem(cp.Maximize(popularity @ utility(b)), [b >= 0, b <= 1, *constraints(b)])
    return problem.solve(solver=cp.CLARABEL)


def under_pmf(b):
    return sum(share * (1 - cp.power(1 - b, count)) for count, share in enumerate(PMF) if count)


@pytest.mark.parametrize(
    ("p1", "p2", "b1", "hit"),
    [(0.25, 0.7, 0.6357, 0.6629), (0.55, 0.4, 0.7375, 0.5976), (0.75, 0.2, 0.975, 0.5701), (0.85, 0.1, 1, 0.57)],
)
def test_the_chapters_two_item_table(p1, p2, b1, hit):
    result = cellcache.probabilities(Demand.from_weights({"a": 0.6, "b": 0.4}), f"pmf:0.05,{p1},{p2}", 1)
    assert (result.probabilities["a"], result.hit_probability) == pytest.approx((b1, hit), abs=5e-5)


@pytest.mark.parametrize(
    ("zipf", "hit", "popular"), [(0.56, 0.528925, 0.382262), (0.9, 0.623321, 0.529060), (1.6, 0.823013, 0.788629)]
)
def test_poisson_reference_values(zipf, hit, popular):
    result = cellcache.probabilities(Demand.zipf(zipf, 25), f"poisson:{math.pi}", 5)
    assert (result.hit_probability, result.bounds()["most_popular"]) == pytest.approx((hit, popular), abs=1e-6)
    assert result.duality_gap < 1e-10


def test_with_equal_popularity_the_three_bounds_meet():
    result = cellcache.probabilities(Demand.zipf(0, 25), "poisson:5", 3)
    assert result.hit_probability == pytest.approx(0.451188, abs=1e-6)
    assert list(result.bounds().values())[1:] == pytest.approx([0.588071] * 3, abs=1e-6)


def test_equal_sizes_and_opt_ub_agree_with_cvxpy():
    result, popularity = cellcache.probabilities(SIZED, PMF, 6), SIZED.popularity
    assert result.hit_probability == pytest.approx(
        general_optimum(popularity, under_pmf, lambda b: [cp.sum(b) <= 6]), abs=1e-6
    )
    pooled = general_optimum(
        popularity, lambda b: sum(p * cp.minimum(m * b, 1) for m, p in enumerate(PMF)), lambda b: [cp.sum(b) <= 6]
    )
    assert result.bounds()["opt_ub_conjectured"] == pytest.approx(pooled, abs=1e-6)


def test_both_margins_agree_with_cvxpy():
    markov = cellcache.probabilities(SIZED, PMF, "900B", overflow_risk=0.1)
    assert markov.margin == pytest.approx(810)
    assert markov.hit_probability == pytest.approx(
        general_optimum(SIZED.popularity, under_pmf, lambda b: [SIZED.sizes @ b <= 90]), abs=1e-6
    )
    safe = cellcache.probabilities(SIZED, PMF, "900B")
    sampled = [SIZED.sizes[SIZED.rank(item)] for item, chance in safe.probabilities.items() if chance < 1]
    assert safe.margin == pytest.approx(max(sampled))
    best = general_optimum(SIZED.popularity, under_pmf, lambda b: [SIZED.sizes @ b <= 900 - safe.margin])
    assert safe.hit_probability == pytest.approx(best, abs=1e-6)


def test_mobility_agrees_with_cvxpy_and_with_simulated_links():
    mobility = Mobility(density=1e-3, contact=2, bandwidth=100, snr_db=65)
    rates = mobility._rates(SIZED)
    best = general_optimum(SIZED.popularity, lambda b: 1 - cp.exp(-cp.multiply(rates, b)), lambda b: [cp.sum(b) <= 5])
    assert cellcache.probabilities(SIZED, mobility, 5).hit_probability == pytest.approx(best, abs=1e-6)
    random = np.random.default_rng(1)
    snr = 10**6.5 * random.exponential(size=10**6) / (120**2 * random.random(10**6)) ** 2
    in_time = np.mean(2 * 100 * np.log2(1 + snr) >= 8 * SIZED.sizes[0])
    assert rates[0] == pytest.approx(1e-3 * math.pi * 120**2 * in_time, rel=0.02)


@pytest.mark.parametrize("floors", [(0, 0, 0), (0, 0.4, 0.3), (0.2, 0.3, 0.5)])
def test_providers_agree_with_cvxpy(floors):
    demands, traffic = [Demand.zipf(z, 15) for z in (0.5, 1, 1.4)], np.array([6, 3, 1])
    result = cellcache.probabilities(
        {n: Provider(*args) for n, *args in zip("abc", demands, traffic, floors, strict=True)}, PMF, 6
    )
    popularity = np.concatenate(
        [share * demand.popularity for share, demand in zip(traffic / 10, demands, strict=True)]
    )
    best = general_optimum(
        popularity,
        under_pmf,
        lambda b: [cp.sum(b) <= 6, *(cp.sum(b[15 * i : 15 * i + 15]) >= 6 * floors[i] for i in range(3))],
    )
    assert result.hit_probability == pytest.approx(best, abs=1e-6)
    assert all(share >= floor - 1e-9 for share, floor in zip(result.shares.values(), floors, strict=True))


def test_the_chapters_subgradient_method_finds_the_same_optimum():
    popularity, price = Demand.zipf(0.9, 25).popularity, 0.1
    for step in range(1, 3000):
        chances = np.clip(np.log(popularity * 3 / price) / 3, 0, 1)
        price = max(price - 0.005 / math.sqrt(step) * (5 - chances.sum()), 1e-6)  # the chapter prints a plus
    found = cellcache.probabilities(Demand.zipf(0.9, 25), "poisson:3", 5).probabilities
    assert [found.get(str(j), 0) for j in range(1, 26)] == pytest.approx(chances, abs=1e-6)


@given(plain.small_demands(), coverages, st.integers(1, 8))
def test_the_cache_is_filled_and_batches_have_the_marginals_even_in_degenerate_cases(demand, coverage, capacity):
    result, marginals = cellcache.probabilities(demand, coverage, capacity), Counter()
    assert result.duality_gap < 1e-7
    for items, frequency in result.batches():
        assert len(set(items)) == min(capacity, len(demand))
        marginals.update(dict.fromkeys(items, frequency))
    assert {item: marginals[item] for item in result.probabilities} == pytest.approx(result.probabilities, abs=1e-9)


@given(
    st.lists(st.tuples(st.integers(1, 9), st.integers(1, 30)), min_size=1, max_size=12), coverages, st.integers(30, 90)
)
def test_with_sizes_no_draw_overflows_and_marginals_stay_exact(items, coverage, capacity):
    weights, sizes = ({str(j): item[part] for j, item in enumerate(items)} for part in (0, 1))
    result, marginals = (
        cellcache.probabilities(Demand.from_weights(weights, sizes), coverage, f"{capacity}B"),
        Counter(),
    )
    for batch, frequency in result.batches():
        assert sum(map(sizes.get, batch)) <= capacity
        marginals.update(dict.fromkeys(batch, frequency))
    assert {item: marginals[item] for item in result.probabilities} == pytest.approx(result.probabilities, abs=1e-9)


def test_stations_draws_match_the_marginals_and_barely_change_with_popularity():
    weights = {str(j): j**-0.8 for j in range(1, 1001)}
    shifted = {
        item: weight * (1 + 0.01 * noise)
        for (item, weight), noise in zip(weights.items(), np.random.default_rng(0).normal(size=1000), strict=True)
    }
    before, after = (cellcache.probabilities(Demand.from_weights(each), "poisson:4", 10) for each in (weights, shifted))
    draws = [before.draw(str(station)) for station in range(4000)]
    counts = Counter(item for items in draws for item in items)
    assert {item: counts[item] / 4000 for item in before.probabilities} == pytest.approx(before.probabilities, abs=0.03)
    assert np.mean([len(set(after.draw(str(station))) - set(draws[station])) for station in range(500)]) < 0.5


@pytest.mark.parametrize(
    ("coverage", "capacity", "message"),
    [
        ("pmf:0.5,0.6", 1, "sum to 1.1"),
        ("pmf:1.5,-0.5", 1, "0 or more"),
        ("pmf:nan,1", 1, "not a finite number"),
        ("poisson:mu=3", 1, "it takes mean"),
        ("sinr:threshold=0.2,beta=2", 1, "beta above 2"),
        ("cloud:1", 1, "poisson:3.14"),
        ("poisson:3", "5B", "every item is larger than the cache"),
        ("poisson:3", 0, "holds no item"),
    ],
)
def test_bad_input_is_explained(coverage, capacity, message):
    with pytest.raises(InputError, match=message):
        cellcache.probabilities(SIZED, coverage, capacity)
