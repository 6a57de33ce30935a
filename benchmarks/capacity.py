"""Plans for caches of real size, beside `robr` and most-popular. Each runs in a process of its own."""

import json
import sys

import numpy as np

import cellcache
from benchmarks.measure import in_own_process, present, table, timed
from tests.support import plain
from tests.support.references import REFERENCES

MELBOURNE = REFERENCES["melbourne"]
#: Each case's layout, capacity and time limit.
CASES = {
    "melbourne, 1,000 slots": ("melbourne", 1_000, 20),
    "melbourne, 10,000 slots": ("melbourne", 10_000, 20),
    "melbourne, 100,000 slots": ("melbourne", 100_000, 20),
    "20 scattered, 500 GB": ("scattered", 500e9, 10),
    "20 of melbourne, 500 GB": ("neighbours", 500e9, 10),
    "20 scattered, a million slots": ("scattered", 1_000_000, 20),
}


def problem(layout, capacity):
    network = plain.scattered(20, 0) if layout == "scattered" else MELBOURNE.load()[0]
    if layout == "neighbours":
        x, y = network.sites.x, network.sites.y
        near = np.argsort(np.hypot(x - np.median(x), y - np.median(y)))[:20]
        network = cellcache.Network.from_discs(x[near], y[near], radius=MELBOURNE.radius, capacity=1, degrees=True)
    if capacity > 1e9:
        return network.with_capacity(capacity, True), cellcache.Demand.zipf(0.8, 10**6).with_sizes("1MB", "10MB")
    return network.with_capacity(capacity), cellcache.Demand.zipf(0.8, 10**7)


def one_plan(case, algorithm):
    """What a child process runs. Only `anneal` has a time limit and a certificate."""
    layout, capacity, limit = CASES[case]
    options = {"time_limit": limit} if algorithm == "anneal" else {"certify": False}
    seconds, result = timed(cellcache.plan, *problem(layout, capacity), algorithm, **options)
    print(json.dumps({"seconds": seconds, "hit": result.hit_probability, "bound": result.upper_bound}))


def row(case):
    found = {}
    for algorithm in ("popular", "robr", "anneal"):
        _, peak, output = in_own_process(sys.executable, "-m", "benchmarks.capacity", case, algorithm)
        found[algorithm] = json.loads(output) | {"peak": peak}
    popular, robr, anneal = found.values()
    return {
        "Network": case,
        "Most popular": f"{popular['hit']:.6f}",
        "robr": f"{robr['hit']:.6f}",
        "robr, seconds": f"{robr['seconds']:.1f}",
        "robr, peak MB": robr["peak"],
        "anneal": f"{anneal['hit']:.6f}",
        "Upper bound": f"{anneal['bound']:.6f}",
        "Gap": f"{1 - anneal['hit'] / anneal['bound']:.2%}",
        "Limit": CASES[case][2],
        "Seconds": f"{anneal['seconds']:.1f}",
        "Peak MB": anneal["peak"],
    }


def command(capacity):
    options = ["--radius", MELBOURNE.radius, "--zipf", 0.8, "--items", 10**7, "--capacity", capacity]
    seconds, peak, _ = in_own_process(
        sys.executable, "-m", "cellcache_cli", "plan", MELBOURNE.path(), *options, "--time-limit", 20
    )
    return {"cellcache plan, 20 s": f"melbourne, {capacity:,} slots", "Seconds": f"{seconds:.1f}", "Peak MB": peak}


def headline():
    """The README's table, but for the live network."""
    network, demand = MELBOURNE.load()[0].with_capacity(10_000), cellcache.Demand.zipf(0.8, 10**6)
    popular, drawn = (cellcache.plan(network, demand, name, certify=False) for name in ("popular", "independent"))
    anneal = cellcache.plan(network, demand, time_limit=20)
    figures = (popular.hit_probability, drawn.expected_hit_probability, anneal.hit_probability, anneal.upper_bound)
    return dict(
        zip(("Most popular", "Independent", "anneal, 20 s", "Upper bound"), map("{:.6f}".format, figures), strict=True)
    )


def main():
    for in_bytes in (False, True):  # so that no child has to compile
        network = plain.scattered(3, 0).with_capacity(1_000, in_bytes)
        cellcache.plan(network, cellcache.Demand.zipf(0.8, 5_000).with_sizes(1, 2), steps=10)
    real = present(MELBOURNE.file)
    table(row(case) for case, (layout, _, _) in CASES.items() if real or layout == "scattered")
    if real:
        table([command(100_000)])
        table([headline()])


if __name__ == "__main__":
    one_plan(*sys.argv[1:])
