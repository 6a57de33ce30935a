import numpy as np
import pytest

import cellcache
from tests.support.files import CASES
from tests.support.references import MELBOURNE, REFERENCES, TORUS_OPTIMUM, torus


@pytest.mark.parametrize("name", REFERENCES)
def test_baselines_and_best_response(name):
    reference = REFERENCES[name]
    network, demand = reference.load()
    assert cellcache.plan(network, demand, "popular").hit_probability == pytest.approx(reference.popular, abs=1e-6)
    assert cellcache.probabilities(demand, network).hit_probability == pytest.approx(reference.independent, abs=1e-6)
    mean = np.mean(
        [cellcache.plan(network, demand, "robr", seed=seed, certify=False).hit_probability for seed in range(10)]
    )
    assert reference.best_response[0] < mean < reference.best_response[1]


def test_melbourne():
    network, demand = MELBOURNE.load()
    coverage = network.coverage()
    assert network.area_m2 == pytest.approx(2_300_838, abs=1)
    assert network.region_count == 2024
    assert coverage @ np.arange(len(coverage)) == pytest.approx(3.8402, abs=5e-5)
    placement = cellcache.read_placement(CASES / "melbourne_placement.json")
    assert cellcache.hit_probability(network, demand, placement) == pytest.approx(0.194900, abs=5e-7)


def test_best_response_on_the_torus_reaches_the_optimum_only_sometimes():
    hits = np.array([cellcache.plan(*torus(), "robr", seed=seed, certify=False).hit_probability for seed in range(100)])
    assert hits.max() == pytest.approx(TORUS_OPTIMUM, abs=1e-6)
    assert 0.25 < np.mean(hits > TORUS_OPTIMUM - 1e-6) < 0.55
