"""Live `robr` with 10,000 to a million items a station, beside the same algorithm offline."""

import signal
import statistics
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import redis

import cellcache
from benchmarks.measure import metrics, present, table, timed
from cellcache import Demand
from cellcache_cli._testbed.testbed import Testbed, share_out
from cellcache_services import Client, Policy
from tests.support import plain
from tests.support.files import DATA

ITEMS, OFFLINE_SEEDS, WAIT_S = 1_000_000, 5, 600
DEMAND = Demand.zipf(0.8, ITEMS)


def cases():
    if present("melbourne_sites.csv"):
        melbourne = cellcache.read_network(DATA / "melbourne_sites.csv", radius=150, capacity=10_000)
        yield "Melbourne × 10,000", melbourne, DEMAND
    twenty = plain.scattered(20, 0, capacity=100_000)
    yield "20 × 100,000", twenty, DEMAND
    yield "20 × 500 GB", twenty.with_capacity(500e9, in_bytes=True), DEMAND.with_sizes("1MB", "10MB")
    yield "3 × 1,000,000", plain.scattered(3, 0, radius=600, capacity=ITEMS), Demand.zipf(0.8, 10 * ITEMS)


def children(bed):
    return [bed.redis, bed.coordinator, *(agent.child for agent in bed.agents)]


@contextmanager
def watched(bed):
    """The slowest answer of /v1/status, and the most memory of all the processes together."""
    worst, stop = {"status_s": 0, "bytes": 0}, threading.Event()
    processes = [psutil.Process(child.process.pid) for child in children(bed)]

    def watch():
        with Client(bed.url) as client:
            while not stop.wait(0.1):
                worst["status_s"] = max(worst["status_s"], timed(client.status)[0])
                worst["bytes"] = max(worst["bytes"], sum(process.memory_info().rss for process in processes))

    (thread := threading.Thread(target=watch)).start()
    try:
        yield worst
    finally:
        stop.set()
        thread.join()


def settle(bed, change):
    epoch = change()
    return bed.wait_for(lambda status: status.epoch >= epoch and status.stations_settled == status.stations, WAIT_S)


def load(bed, network, demand, **policy):
    bed.client.set_policy(Policy(algorithm="popular", **policy))
    bed.client.set_demand(demand)
    return settle(bed, lambda: bed.client.set_network(network))


def with_new_items(demand, share):
    """New items take the places, popularity and sizes of a random share of the old."""
    names = demand.names(range(len(demand)))
    for rank in np.random.default_rng(0).choice(len(names), int(share * len(names)), replace=False).tolist():
        names[rank] = f"new {rank}"
    return Demand(demand._weights, names, demand.sizes)


def fetched_share(demand, before, after):
    sizes = np.ones(len(demand)) if demand.sizes is None else demand.sizes
    new = [item for name, items in after.items() for item in set(items) - set(before[name])]
    return sizes[list(map(demand.rank, new))].sum() / sum(
        sizes[list(map(demand.rank, i))].sum() for i in after.values()
    )


def stopping_s(bed):
    """SIGTERM to one agent, while all are busy negotiating from the start."""
    bed.client.set_policy(Policy(algorithm="robr"), restart=True)
    time.sleep(1)
    process = bed.agents[0].child.process
    process.send_signal(signal.SIGTERM)
    return timed(process.wait)[0]


def converging(name, network, demand):
    with tempfile.TemporaryDirectory() as folder, Testbed(Path(folder)) as bed:
        bed.start(share_out(network, 4))
        with watched(bed) as worst:
            loading_s, _ = timed(load, bed, network, demand)
            seconds, status = timed(settle, bed, lambda: bed.client.set_policy(Policy(algorithm="robr")))
            placement = bed.client.placement().placement
        agent_mb = max(psutil.Process(agent.child.process.pid).memory_info().rss for agent in bed.agents) / 1e6
        with redis.Redis.from_url(bed.redis_url) as server:
            redis_mb = server.info("memory")["used_memory"] / 1e6
        shift = {}
        if len(demand) == ITEMS:
            shifted = with_new_items(demand, 0.01)
            with watched(bed) as later:
                settle(bed, lambda: bed.client.set_demand(shifted))
            shift = {"fetched": f"{fetched_share(shifted, placement, bed.client.placement().placement):.1%}"}
            worst["status_s"] = max(worst["status_s"], later["status_s"])
        pin_s, _ = timed(settle, bed, lambda: bed.client.start_job("pin", "/a/new/release.mp4").epoch)
        down = sum(event.kind == "down" for event in bed.client.recent_events())
        silent, stop_s = (
            metrics([agent.url for agent in bed.agents])["cellcache_agent_silent_neighbours"],
            stopping_s(bed),
        )
    assert (down, silent) == (0, 0), "a station was falsely taken for down"
    assert abs(status.hit_probability - cellcache.evaluate(network, demand, placement).hit_probability) < 1e-12
    offline = [
        cellcache.plan(network, demand, "robr", seed=seed, certify=False).hit_probability
        for seed in range(OFFLINE_SEEDS)
    ]
    return {
        "Network": name,
        "Loading, s": f"{loading_s:.1f}",
        "Converging, s": f"{seconds:.1f}",
        "Hit probability": f"{status.hit_probability:.4f}",
        "Offline": f"{min(offline):.4f} to {max(offline):.4f}",
        "Against their mean": f"{status.hit_probability / statistics.mean(offline) - 1:+.2%}",
        "All processes, MB": f"{worst['bytes'] / 1e6:,.0f}",
        "An agent, MB": f"{agent_mb:.0f}",
        "Redis, MB": f"{redis_mb:.0f}",
        "Slowest status, s": f"{worst['status_s']:.2f}",
        "A pin, s": f"{pin_s:.1f}",
        "SIGTERM, s": f"{stop_s:.2f}",
        "Fetched for 1 % new items": shift.get("fetched", "not run"),
    }


def main():
    table(converging(*case) for case in cases())
