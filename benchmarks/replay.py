"""One LRU cache beside libCacheSim on the same requests, and qLRU-HS on its paper's setting."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import table, timed
from cellcache import Demand, Network, Traffic, simulate
from tests.support import peers
from tests.support.references import paper_setting

REQUESTS = 10**7


def fastest(function, *arguments, **options):
    return min((timed(function, *arguments, **options) for _ in range(3)), key=lambda run: run[0])


def rows(folder):
    items = np.random.default_rng(0).choice(10**5, REQUESTS, p=Demand.zipf(0.8, 10**5).popularity)
    reader = peers.binary_trace(folder / "trace", items, 1)
    for slots in (1000, 10_000):
        theirs, missed = fastest(peers.lru_miss_ratio, reader, slots)
        ours, (found,) = fastest(simulate, Network.from_regions([("a", 1)], capacity=slots), Traffic.of(items), "lru")
        assert found.hits == round(REQUESTS * (1 - missed))
        yield f"one LRU cache of {slots:,} slots", f"{REQUESTS / ours / 1e6:.1f}", f"{REQUESTS / theirs / 1e6:.1f}"
    network, demand = paper_setting()
    seconds, _ = fastest(simulate, network, Traffic.generate(demand, REQUESTS), "qlru-hs:q=0.001", warmup=REQUESTS)
    yield "qLRU-HS, with generating the requests", f"{2 * REQUESTS / seconds / 1e6:.1f}", "-"


def main():
    with tempfile.TemporaryDirectory() as folder:
        table(
            dict(zip(("Replay", "Million requests/s", "libCacheSim"), row, strict=True)) for row in rows(Path(folder))
        )
