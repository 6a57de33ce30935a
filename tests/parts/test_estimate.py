"""The learnt counts, against a Counter."""

from collections import Counter

import numpy as np
import pytest

from cellcache import Network
from cellcache_coordinator._learning.estimate import FEWEST_ITEMS, Estimate
from cellcache_services._wire.reports import RequestCounts

RANDOM = np.random.default_rng(0)


def network_of(slots):
    return Network.from_regions([("a", 1)], capacity=slots)


def weights(estimate):
    demand = estimate.demand()
    return dict(zip(demand.names(range(len(demand))), demand._weights.tolist(), strict=True))


def test_counts_add_up_decay_and_survive_saving():
    estimate, expected = Estimate(), Counter()
    for period in range(1, 21):
        counts = Counter(map(str, RANDOM.zipf(1.3, 200)))
        report = RequestCounts(items={item: (count, 7 * (item == "1")) for item, count in counts.items()})
        estimate.add([report, report], RANDOM, network_of(5))
        estimate.decay(period, half_life_s=1)
        factor = 1 if period == 1 else 0.5
        expected = Counter({i: factor * n for i, n in (expected + counts + counts).items() if factor * n > 0.01})
        estimate = Estimate.read(estimate.written(), None)
        assert weights(estimate) == pytest.approx(expected)
    assert len(estimate) < 4 / 3 * len(expected) + 1
    assert set(estimate.demand().sizes) == {7}


def test_format_1_is_read_until_a_later_estimate_is_saved():
    released = '{"format": 1, "position": "5-0", "time": 10, "items": {"a": [1.5, 2, 100], "b": [0, 1, 0]}}'
    estimate = Estimate.read(None, released)
    assert (weights(estimate), estimate.position, estimate.demand().sizes.tolist()) == (
        {"a": 3.5, "b": 1},
        "5-0",
        [100] * 2,
    )
    estimate.decay(11, half_life_s=1)
    assert weights(Estimate.read(estimate.written(), released)) == {"a": 1.75, "b": 0.5}


@pytest.mark.parametrize(("slots", "kept"), [(10, FEWEST_ITEMS * 3 // 4), (100_000, 250_000)])
def test_the_number_of_items_follows_the_networks_capacity(slots, kept):
    estimate = Estimate()
    counts = {str(number): (1 + (number % 5 == 4), 0) for number in range(250_000)}
    estimate.add([RequestCounts.model_construct(items=counts)], RANDOM, network_of(slots))
    assert (len(estimate), Counter(weights(estimate).values())[2]) == (kept, 50_000)
