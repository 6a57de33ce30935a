"""One LRU cache beside libCacheSim on the same requests, and qLRU-HS on its paper's setting."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import fastest, table
from cellcache import Demand, Network, Traffic, simulate
from tests.support import peers
from tests.support.references import paper_setting

REQUESTS = 10**7


def rows(folder):
    """Both read the same file. We parse it once for any number of replays, so that part is also shown alone."""
    items = np.random.default_rng(0).choice(10**5, REQUESTS, p=Demand.zipf(0.8, 10**5).popularity)
    reader = peers.binary_trace(folder / "trace", items, 1)
    traffic = Traffic.read(folder / "trace")
    for slots in (1000, 10_000):
        network = Network.from_regions([("a", 1)], capacity=slots)
        (theirs, missed), (ours, (found,)), (again, _) = fastest(
            partial(peers.lru_miss_ratio, reader, slots),
            lambda network=network: simulate(network, Traffic.read(folder / "trace"), "lru"),
            partial(simulate, network, traffic, "lru"),
            rounds=3,
        )
        assert found.hits == round(REQUESTS * (1 - missed))
        peer = f"{REQUESTS / theirs / 1e6:.1f}"
        yield f"one LRU cache of {slots:,} slots, from the file", f"{REQUESTS / ours / 1e6:.1f}", peer
        yield "a further replay of that file", f"{REQUESTS / again / 1e6:.1f}", peer
    network, demand = paper_setting()
    traffic = Traffic.generate(demand, REQUESTS)
    ((seconds, _),) = fastest(partial(simulate, network, traffic, "qlru-hs:q=0.001", warmup=REQUESTS), rounds=3)
    yield "qLRU-HS, with generating the requests", f"{2 * REQUESTS / seconds / 1e6:.1f}", "-"


def main():
    with tempfile.TemporaryDirectory() as folder:
        table(
            dict(zip(("Replay", "Million requests/s", "libCacheSim"), row, strict=True)) for row in rows(Path(folder))
        )
