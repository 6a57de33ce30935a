"""`adaptive` through doors: against the simulator, against `popular` for lone users, and what it costs an agent."""

import re
import statistics
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import cellcache
from benchmarks.full_cache import OBJECT_BYTES, any_item_origin, peak_mb
from benchmarks.measure import table, timed
from cellcache import Demand, Network, Traffic
from cellcache._online.placing import named_requests
from cellcache_cli._testbed.testbed import Testbed, all_converged, share_out
from tests.support import plain
from tests.support.doors import begin_cold, hits_at_doors

REQUESTS, DEMAND = 15_000, Demand.zipf(0.9, 3_000)
SCATTERED, TOGETHER = plain.scattered(12, 3, capacity=20), Network.from_regions([("abc", 1)], capacity=30)
LARGE = 30_000
_RANDOM_ITEM = "request = function() return wrk.format('GET', '/' .. math.random(1000)) end"


@contextmanager
def running(network, demand=None, **policy):
    with (
        tempfile.TemporaryDirectory() as folder,
        any_item_origin(Path(folder, "origin")) as origin,
        Testbed(Path(folder, "bed")) as bed,
    ):
        begin_cold(bed, network, origin, share_out(network, 3), **policy)
        if demand:
            epoch = bed.client.set_demand(demand)
            bed.wait_for(lambda status: status.epoch == epoch and all_converged(status))
        yield bed


def played(bed, network, traffic, tell_reach):
    return hits_at_doors(bed, list(named_requests(network, traffic, 0)), tell_reach, lambda item: bytes(OBJECT_BYTES))


def against_the_simulator(name, network, tell_reach, lifetime=None):
    traffic = Traffic.generate(DEMAND, REQUESTS, lifetime=lifetime)
    with running(network) as bed:
        seconds, hits = timed(played, bed, network, traffic, tell_reach)
    (replay,) = cellcache.simulate(network, traffic, "adaptive", rate=REQUESTS / seconds)
    return {
        "Case": name,
        "Requests/s": f"{REQUESTS / seconds:.0f}",
        "Live": f"{np.mean(hits):.4f}",
        "Simulated": f"{replay.hit_ratio:.4f}",
        "Difference": f"{np.mean(hits) / replay.hit_ratio - 1:+.1%}",
    }


def alone(name, demand=None, **policy):
    with running(TOGETHER, demand, unknown_reach="alone", **policy) as bed:
        if demand:
            bed.wait_for(lambda status: status.held_miss_probability == status.miss_probability)
        hits = played(bed, TOGETHER, Traffic.generate(DEMAND, REQUESTS), tell_reach=False)
    return {
        "Policy": name,
        "All requests": f"{np.mean(hits):.4f}",
        "Last half": f"{np.mean(hits[REQUESTS // 2 :]):.4f}",
    }


def costs(algorithm):
    def hits_a_second():
        command = ["wrk", "-t1", "-c32", "-d3s", "-s", script, bed.doors["a"]]
        return float(re.search(r"Requests/sec:\s*([\d.]+)", subprocess.check_output(command, text=True))[1])

    # Most users reach one station, so that every station wants the first thousand items.
    network = Network.from_regions([*((name, 3) for name in "abc"), ("abc", 1)], capacity=LARGE)
    with running(network, Demand.zipf(0.8, 10 * LARGE), algorithm=algorithm, learn=True, learn_every_s=3600) as bed:
        seconds, _ = timed(bed.wait_for, lambda status: status.held_miss_probability == status.miss_probability, 600)
        (script := bed.folder / "random.lua").write_text(_RANDOM_ITEM)
        return {
            "Policy": f"`{algorithm}`",
            "Filling, s": f"{seconds:.0f}",
            "Hits/s": f"{statistics.median(hits_a_second() for _ in range(3)):,.0f}",
            "An agent's peak, MB": f"{peak_mb(bed):.0f}",
        }


def main():
    table(
        against_the_simulator(*case)
        for case in (
            ("12 stations, `X-Reach`, steady", SCATTERED, True),
            ("The same, with items that rise and fade", SCATTERED, True, 5_000),
            ("3 stations that overlap wholly, plain clients", TOGETHER, False),
        )
    )
    popular = {"algorithm": "popular", "learn": True}
    table(
        [
            alone("`adaptive`"),
            alone("`popular`, learning every 5 s", learn_every_s=5, **popular),
            alone("`popular`, told the true demand and full from the start", DEMAND, learn_every_s=3600, **popular),
        ]
    )
    table(map(costs, ("robr", "adaptive")))
