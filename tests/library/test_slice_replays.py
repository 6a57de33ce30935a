"""Replaying a log's ranges as slices."""

from datetime import timedelta

import pytest

from cellcache import Delay, InputError, Network, Replan, Traffic, simulate
from cellcache._online.placing import named_requests
from tests.support.logs import written
from tests.support.ranges import LOGS, SLICE, Asked, measures, plain_lru, slices_of, some_ranges

pytestmark = pytest.mark.slow
FILM = 10 * SLICE + 5


def traffic_of(requests, format="csv", slice_size=SLICE):
    return Traffic.read(written(LOGS[format], requests), slice_size=slice_size, on_warning=print)


def apart(capacity, stations="a"):
    return Network.from_regions([(name, 1) for name in stations], capacity=capacity, capacity_in_bytes=True)


def film(*spans, station="a"):
    return [Asked(1709287200, "/film", FILM, first, end, end - first, station=station) for first, end in spans]


def at_doors(requests):
    log = written(LOGS["agent"], requests)
    return Traffic.read(log, slice_size="64KiB", columns={"station": "door"}, on_warning=print)


@pytest.mark.parametrize(
    ("seed", "count", "capacity", "step", "warmup"),
    [
        (1, 400, 9 * SLICE, SLICE, 0),
        (2, 400, 40 * SLICE, 100_000, 57),
        (3, 400, SLICE - 1, SLICE, 0),  # only small objects and last slices fit
        (4, 70_000, 30 * SLICE, SLICE, 33_333),  # several chunks of requests, which end in mid-request
    ],
)
def test_lru_agrees_with_a_plain_one(seed, count, capacity, step, warmup):
    requests = some_ranges(count, seed, "abc")
    (replay,) = simulate(apart(capacity, "abc"), traffic_of(requests, slice_size=step), "lru", warmup=warmup)
    expected = plain_lru(requests, capacity, warmup, step)
    assert (measures(replay, expected), replay.slice_bytes, replay.unplaced) == (expected, step, 0)


def test_items_have_the_ids_that_agents_give_them():
    requests = some_ranges(100)
    names = [name for name, _ in named_requests(apart(SLICE), traffic_of(requests), 0)]
    assert names == [name for r in requests for name, _, _ in slices_of(r)]


@pytest.mark.parametrize("contender", ["lru", "adaptive"])
def test_a_probe_that_misses_costs_a_slice_and_serves_two_bytes(contender):
    (replay,) = simulate(apart(FILM), at_doors(film((0, 2), (0, 2), (SLICE - 1, SLICE + 1))), [contender])
    assert (replay.requests, replay.hits, replay.slice_requests) == (3, 1, 4)
    assert (replay.sent_bytes, replay.byte_hit_ratio, replay.backhaul_bytes) == (6, 3 / 6, 2 * SLICE)
    delays = [Delay().seconds(size, copies, 1) for size, copies in ((2, 0), (2, 1), (1, 1), (1, 0))]
    assert replay.mean_delay == pytest.approx(sum(delays) / 3)


def test_every_contender_counts_each_request_and_each_byte_once():
    requests = some_ranges(600, stations="abc")
    network = Network.from_regions([("ab", 1), ("bc", 1)], capacity=15 * SLICE, capacity_in_bytes=True)
    contenders = ["lru", "multi-lru-all", "adaptive", Replan(100, ideal=True), {"a": ["/4.mp4"]}]
    for replay in simulate(network, traffic_of(requests), contenders):
        assert (replay.requests, replay.sent_bytes) == (len(requests), sum(r.sent for r in requests))
        assert replay.hits > 0 and 0 < replay.mean_delay < 1  # though some responses have no body
        # Whatever is stored or missed has come from the origin.
        missed = round(replay.sent_bytes * (1 - replay.byte_hit_ratio))
        assert replay.backhaul_bytes >= max(replay.bytes_written, missed)


def test_the_slices_of_a_request_come_in_at_one_door():
    """If each slice chose a door, hardly any request would find all eleven of its slices."""
    network = Network.from_regions([("ab", 1), ("cd", 1)], capacity=FILM, capacity_in_bytes=True)
    (replay,) = simulate(network, traffic_of(film((0, FILM)) * 40, "agent"), "lru")
    assert (replay.hits, replay.backhaul_bytes) == (36, 4 * FILM)


def test_a_placement_holds_every_slice_of_a_url_and_just_the_slices_that_it_names():
    traffic = at_doors(film((0, 2), (SLICE, SLICE + 9), (FILM - 1, FILM)))
    second, beyond = (f"/film#bytes={at * SLICE}-{(at + 1) * SLICE - 1}" for at in (1, 20))
    whole, one = simulate(apart(FILM), traffic, [{"a": ["/film", second]}, {"a": [second, beyond]}])
    assert (whole.hits, whole.backhaul_bytes) == (3, FILM)
    assert (one.hits, one.backhaul_bytes) == (1, 2 * SLICE + 5)
    for capacity in (FILM - 1, SLICE):
        with pytest.raises(InputError, match="overfills station 'a'"):
            simulate(apart(capacity), traffic, [{"a": ["/film"]}])
    with pytest.raises(InputError, match="no slice of 65,536 bytes"):
        simulate(apart(FILM), traffic, [{"a": ["/film#bytes=0-4194303"]}])


def test_periods_and_rates_count_users_requests_and_a_plan_learns_slices():
    traffic = at_doors(film((SLICE, 4 * SLICE)) * 30)
    by_count, by_time = simulate(
        apart(3 * SLICE), traffic, [Replan(10, ideal=True), Replan(timedelta(seconds=10), ideal=True)], rate=1
    )
    assert (by_count.hits, by_count.backhaul_bytes) == (20, 11 * 3 * SLICE)
    assert by_time.hits == 29  # the coordinator looks at the first counts at once
    assert simulate(apart(SLICE), traffic, "lru", rate=1, warmup=timedelta(seconds=12))[0].requests == 18


def test_links_carry_the_bytes_that_are_sent_or_kept_and_costs_are_weighted_by_bytes():
    network = apart(FILM, "ab").with_links([("a", "b", 2)], 10)
    traffic = at_doors(film((SLICE - 3, SLICE + 1), station="b"))
    (fixed,) = simulate(network, traffic, [{"a": [f"/film#bytes=0-{SLICE - 1}"]}])
    assert (fixed.mean_cost, fixed.link_bytes, fixed.backhaul_bytes) == ((3 * 2 + 1 * 10) / 4, 3, 2 * SLICE)
    traffic = at_doors(film((0, 2)) + film((0, 2), station="b"))
    kept, alone = simulate(network, traffic, ["nearest-replica:gateways=0", "lru"])
    assert (kept.mean_cost, kept.link_bytes, kept.backhaul_bytes) == ((10 + 2) / 2, SLICE, SLICE)
    assert (alone.mean_cost, alone.link_bytes, alone.backhaul_bytes) == (10, 0, 2 * SLICE)


def test_slices_need_capacities_in_bytes_and_a_size_that_agents_take():
    with pytest.raises(InputError, match="slices need capacities in bytes"):
        simulate(Network.from_regions([("a", 1)], capacity=5), at_doors(film((0, 2))), "lru")
    for size in ("63KiB", "9MiB", -1, SLICE + 0.5, "large"):
        with pytest.raises(InputError, match="the slice size"):
            traffic_of(film((0, 2)), slice_size=size)
