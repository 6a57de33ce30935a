import math

import numpy as np
import pytest
from scipy.stats import poisson

from cellcache import coverage


@pytest.mark.parametrize(
    ("threshold", "expected", "tolerance"),
    [
        (1, [1 - 2 / math.pi, 2 / math.pi], 1e-5),
        (0.5, [0.1543, 0.7911, 0.0546], 1e-4),
        (0.2, [0.0119, 0.6025, 0.3369, 0.0476, 0.0011], 1e-4),
        (0.05, [0.000, 0.237, 0.237, 0.210, 0.159, 0.096], 0.002),
    ],
)
def test_sinr_reference_values(threshold, expected, tolerance):
    assert coverage(f"sinr:threshold={threshold},beta=4")[: len(expected)] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(("beta", "noise", "shadowing_db"), [(4, 0, 0), (4, 20, 0), (3.5, 3, 6)])
def test_sinr_agrees_with_a_simulated_poisson_network(beta, noise, shadowing_db):
    random, thresholds, sigma, stations = (
        np.random.default_rng(0),
        (0.01, 0.1, 0.7),
        shadowing_db * math.log(10) / 10,
        300,
    )
    counts = np.zeros((3, stations))
    for _ in range(30):
        squared = np.cumsum(random.standard_exponential((10_000, stations), np.float32) + 1e-9, axis=1) / np.float32(
            math.pi
        )
        power = squared ** np.float32(-beta / 2)
        if sigma:
            power *= np.exp(sigma * random.standard_normal(power.shape, np.float32) - sigma**2 / 2)
        beyond = math.pi * squared[:, -1] ** (1 - beta / 2) / (beta / 2 - 1)
        total = (noise + beyond + power.sum(axis=1))[:, None]
        for row, threshold in zip(counts, thresholds, strict=True):
            row += np.bincount((power > total * (threshold / (1 + threshold))).sum(axis=1), minlength=stations)
    for row, threshold in zip(counts / 300_000, thresholds, strict=True):
        model = coverage(f"sinr:threshold={threshold},beta={beta},noise={noise},shadowing_db={shadowing_db}")
        assert model == pytest.approx(row[: len(model)], abs=0.003)


def test_the_boolean_model_three_ways_and_overlaid():
    expected = poisson.pmf(np.arange(15), math.pi)
    for models in (
        [f"boolean:mean={math.pi}"],
        ["boolean:density=1e-4,radius=100"],
        ["boolean:threshold=16,density=4"],
        ["poisson:1", f"poisson:{math.pi - 1}"],
    ):
        assert coverage(*models)[:15] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "text", ["0\n2\n2\n1\n", "lat;lon;Cells\n1;1;0\n1;2;2\n1;3;2\n1;4;1\n", "coverage,weight\n0,1\n1,1\n2,2\n"]
)
def test_a_drive_test(tmp_path, text):
    (tmp_path / "drive.csv").write_text(text)
    assert coverage(f"measured:{tmp_path / 'drive.csv'}").tolist() == [0.25, 0.25, 0.5]
