"""One LRU cache beside libCacheSim on the same requests, and qLRU-HS on its paper's setting."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import table, timed
from cellcache import Demand, Network, Traffic, simulate
from tests.support import peers
from tests.support.references import paper_setting

REQUESTS = 10**7


def fastest(*attempts, rounds=7):
    """They take turns, so that a slow spell of the machine falls on all."""
    runs = [[timed(attempt) for attempt in attempts] for _ in range(rounds)]
    return [min(own, key=lambda run: run[0]) for own in zip(*runs, strict=True)]


def rows(folder):
    items = np.random.default_rng(0).choice(10**5, REQUESTS, p=Demand.zipf(0.8, 10**5).popularity)
    reader = peers.binary_trace(folder / "trace", items, 1)
    for slots in (1000, 10_000):
        (theirs, missed), (ours, (found,)) = fastest(
            partial(peers.lru_miss_ratio, reader, slots),
            partial(simulate, Network.from_regions([("a", 1)], capacity=slots), Traffic.of(items), "lru"),
        )
        assert found.hits == round(REQUESTS * (1 - missed))
        yield f"one LRU cache of {slots:,} slots", f"{REQUESTS / ours / 1e6:.1f}", f"{REQUESTS / theirs / 1e6:.1f}"
    network, demand = paper_setting()
    traffic = Traffic.generate(demand, REQUESTS)
    ((seconds, _),) = fastest(partial(simulate, network, traffic, "qlru-hs:q=0.001", warmup=REQUESTS), rounds=3)
    yield "qLRU-HS, with generating the requests", f"{2 * REQUESTS / seconds / 1e6:.1f}", "-"


def main():
    with tempfile.TemporaryDirectory() as folder:
        table(
            dict(zip(("Replay", "Million requests/s", "libCacheSim"), row, strict=True)) for row in rows(Path(folder))
        )
