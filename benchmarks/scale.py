"""Regions and a `robr` plan with its certificate, for all of France and for growing networks of one density."""

import json
import sys

import numpy as np

import cellcache
from benchmarks.measure import in_own_process, present, table, timed
from tests.support.files import DATA


def melbourne_like(count, **options):
    """Uniform stations with Melbourne's mean coverage."""
    x, y = np.random.default_rng(0).uniform(0, 136 * count**0.5, (2, count))
    return cellcache.Network.from_discs(x, y, radius=150, capacity=10, **options)


def measure(name):
    cellcache.plan(melbourne_like(10), cellcache.Demand.zipf(1, 99), "robr")
    if name == "france":
        options = {"radius": 500, "capacity": 10, "on_warning": lambda text: None}
        seconds, network = timed(cellcache.read_network, DATA / "france_sites.csv", **options)
    else:
        seconds, network = timed(melbourne_like, int(name))
    result = cellcache.plan(network, cellcache.Demand.zipf(0.8, 1_000_000), "robr")
    return {
        "Stations": f"{len(network):,}",
        "Regions": f"{network.region_count:,}",
        "Regions, seconds": f"{seconds:.2f}",
        "Plan, seconds": f"{result.seconds:.2f}",
        "Hit probability": f"{result.hit_probability:.6f}",
        "Gap": f"{result.gap:.1%}",
    }


def row(name):
    _, memory, output = in_own_process(sys.executable, "-m", "benchmarks.scale", name)
    return {"Network": "France" if name == "france" else "uniform", **json.loads(output), "Peak MB": memory}


def main():
    table(map(row, ["300", "3000", "30000", *["france"] * present("france_sites.csv")]))


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
