import numpy as np
import pytest

import cellcache
from cellcache import POLICIES, Delay, Demand, InputError, Network, OnlinePolicy, Replan, Traffic, simulate
from cellcache._online.placing import chunks
from tests.support import peers, plain
from tests.support.files import real_file
from tests.support.references import paper_setting


def one_cache(capacity, in_bytes=False):
    return Network.from_regions([("a", 1)], capacity=capacity, capacity_in_bytes=in_bytes)


@pytest.mark.parametrize(("slots", "hits"), [(100, 7442), (1000, 57560)])
def test_one_lru_cache_on_movielens(slots, hits):
    traffic = Traffic.read(real_file("movielens_ratings.csv"), columns={"item": "movieId"}, on_warning=print)
    assert simulate(one_cache(slots), traffic, "lru")[0].hits == hits


@pytest.mark.parametrize(("capacity", "sized"), [(50, False), (3000, False), (900, True), (200_000, True)])
def test_one_lru_cache_agrees_with_libcachesim(tmp_path, capacity, sized):
    random = np.random.default_rng(0)
    items = random.choice(5000, 200_000, p=Demand.zipf(0.8, 5000).popularity)
    sizes = random.integers(1, 1000, 5000) if sized else np.ones(5000, int)
    theirs = peers.lru_miss_ratio(peers.binary_trace(tmp_path / "trace", items, sizes[items]), capacity)
    assert simulate(one_cache(capacity, sized), Traffic.of(items, sizes), "lru")[0].hits == round(
        len(items) * (1 - theirs)
    )


def plain_replay(name, network, chunk, q, delay, state=0):
    """Each policy written out from its definition. Only the order of the dice is shared with the real loop."""

    def roll():
        nonlocal state
        state = (state * 6364136223846793005 + 1442695040888963407) % 2**64
        return (state >> 11) / 2**53

    caches, inflation, seen = [{} for _ in network.ids], [0] * len(network), [set() for _ in network.ids]
    hits = written = 0
    for item, size, row in zip(chunk.items.tolist(), chunk.sizes.tolist(), chunk.rows, strict=True):
        reach = chunk.reach.row(row).tolist()
        pick = roll() if len(reach) > 1 else 0
        reach = [reach[int(pick * len(reach))]] if name == "lru" else reach
        holders = [station for station in reach if item in caches[station]]
        k, chosen = len(holders), (holders or reach)[int(pick * len(holders or reach))]
        hits += k > 0
        d = [delay.seconds(size, copies, len(reach)) for copies in (max(k - 1, 0), k, min(k + 1, len(reach)))]
        for station in reach:
            cache, holds, capacity = caches[station], station in holders, network.capacity[station]
            seen[station].add((size, delay.seconds(size, 0, 2) - delay.seconds(size, 1, 2)))
            room = capacity - sum(entry[1] for entry in cache.values())
            beta, beta_hs = 1 / max(gain for _, gain in seen[station]), 1 / max(gain / s for s, gain in seen[station])
            promote, admit = {
                "multi-lru-one": (station == chosen, station == chosen),
                "multi-lru-all": (1, k == 0),
                "qlru": (1, q),
                "qlru-dh": (k == 1, q * (k == 0)),
                "qlru-dd": (beta * (d[0] - d[1]), q * beta * (d[1] - d[2])),
                "qlru-hs": (beta_hs * (d[0] - d[1]) / size, 1 if room >= size else q),
            }.get(name, (1, 1))
            odds = promote if holds else admit
            if (odds > 1 - 1e-9 or (odds > 0 and roll() < odds)) and size <= capacity:
                cache.pop(item, None)
                while size + sum(entry[1] for entry in cache.values()) > capacity:
                    inflation[station] = cache.pop(min(cache, key=lambda held: cache[held][0]))[0]
                cache[item] = (inflation[station] + 1 / size if name == "gdsize-all" else 0, size)
                written += size * (not holds)
    return hits, written


@pytest.mark.parametrize("name", POLICIES)
def test_every_policy_agrees_with_a_plain_model(name):
    network = plain.scattered(4, 1, radius=500).with_capacity([300, 90, 0, 200], in_bytes=True)
    traffic, delay = Traffic.generate(Demand.zipf(0.7, 40).with_sizes(5, 120), 1500), Delay(bandwidth=1, backhaul=20)
    (found,) = simulate(network, traffic, f"{name}:q=0.3", delay=delay)
    (chunk,) = chunks(network, traffic, 1500, 0)
    assert chunk.sizes.max() > 90
    assert (found.hits, found.bytes_written) == plain_replay(name, network, chunk, 0.3, delay)


def test_qlru_hs_improves_as_q_falls_and_beats_its_rivals():
    network, demand = paper_setting()
    policies = ["qlru-hs:q=1", "qlru-hs:q=0.03", "qlru-hs:q=0.001", "qlru-dd:q=0.001", "gdsize-all"]
    high, middle, low, *rivals = (
        r.mean_delay for r in simulate(network, Traffic.generate(demand, 10**6), policies, warmup=2 * 10**6)
    )
    assert high > middle > low > cellcache.infeasible_greedy(network, demand).mean_delay
    assert low < min(rivals)


def test_a_policy_of_ones_own():
    def fill_once(sight):
        return sight.has_room

    assert (
        simulate(one_cache(2), Traffic.of([0, 1, 2, 2, 2, 0]), [OnlinePolicy("mine", fill_once), "lru"], warmup=3)[
            0
        ].hits
        == 1
    )


def test_a_policy_that_cannot_be_compiled_is_refused():
    with pytest.raises(cellcache.InputError, match="cannot compile the function of the policy mine"):
        simulate(one_cache(2), Traffic.of([0, 1]), [OnlinePolicy("mine", lambda sight: sight.colour)])


def test_replanning_sees_only_the_past_and_follows_items_that_fade():
    assert simulate(one_cache(1), Traffic.of([0] * 10 + [1] * 10 + [2] * 10), [Replan(10)])[0].hits == 0
    network, demand = plain.scattered(8, 0), Demand.zipf(1, 300)
    fixed, traffic = cellcache.plan(network, demand, "robr"), Traffic.generate(demand, 100_000, lifetime=30_000)
    stale, fresh = simulate(network, traffic, [fixed.placement, Replan(2000)], warmup=60_000)
    assert stale.hit_ratio < 0.1 * fresh.hit_ratio
    assert 0.4 < fresh.hit_ratio / fixed.hit_probability < 1


@pytest.mark.parametrize(
    ("trace", "how"),
    [
        ("time,item,station\n3,x,a\n1,x,a\n2,x,b\n4,x,gone\n", "station"),
        ("time,item,x,y\n3,x,0,9\n1,x,5,0\n2,x,990,0\n4,x,500,0\n", "position"),
    ],
)
def test_a_trace_places_its_own_requests(trace, how):
    network = Network.from_discs([0, 1000], [0, 0], radius=100, capacity=1, ids="ab")
    (found,) = simulate(network, Traffic.read(trace.encode(), on_warning=print), "lru")
    assert (found.placed_by, found.requests, found.unplaced, found.over_time["hit_ratio"]) == (how, 3, 1, [0, 0, 1])


def test_bad_contenders_are_explained():
    for contender, message in (
        ("fifo", "choose from lru"),
        ("qlru:q=2", "at most 1"),
        ({"a": ["0", "1"]}, "overfills"),
    ):
        with pytest.raises(InputError, match=message):
            simulate(one_cache(1), Traffic.of([0, 1]), [contender])
