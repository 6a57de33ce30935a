"""Fifteen minutes of traffic, shifting demand, purges and pauses: the memory of each part."""

import signal
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.measure import table
from cellcache import Demand
from cellcache_cli._testbed.testbed import Testbed
from tests.support import plain
from tests.support.origins import Origin, body_of
from tests.support.testbeds import converge, load
from tests.support.users import ask, drawn_requests

MINUTES = 15
NETWORK = plain.scattered(60, 0, radius=200, capacity=8, side=1500)


def _megabytes(child):
    return psutil.Process(child.process.pid).memory_info().rss / 1e6


def rows(bed):
    parts = {"Agents": [agent.child for agent in bed.agents], "Coordinator": [bed.coordinator], "Redis": [bed.redis]}
    began, shown, cycle = time.monotonic(), 0, 0
    while shown < MINUTES:
        cycle += 1
        weights = np.random.default_rng(cycle).permutation(Demand.zipf(1, 500).popularity)
        demand = Demand.from_weights({f"item {number}": weight for number, weight in enumerate(weights)})
        bed.client.set_demand(demand)
        ask(bed, drawn_requests(NETWORK, demand, 600, cycle), body_of, threads=2)
        bed.client.start_job("purge", demand.names([0])[0])
        if cycle % 4 == 0:  # a pause, unlike a restart, leaves any leak in place
            paused = bed.agents[cycle // 4 % len(bed.agents)].child.process
            paused.send_signal(signal.SIGSTOP)
            time.sleep(8)
            paused.send_signal(signal.SIGCONT)
        time.sleep(4)
        if time.monotonic() - began > 60 * (shown + 1):
            shown += 1
            memory = {
                f"{name}, MB": f"{np.mean([_megabytes(child) for child in children]):.0f}"
                for name, children in parts.items()
            }
            status = bed.client.status()
            yield {"Minute": shown, "Epoch": status.epoch, "Requests": f"{status.requests:,}", **memory}


def main():
    with tempfile.TemporaryDirectory() as folder, Origin() as origin, Testbed(Path(folder)) as bed:
        load(bed, NETWORK, Demand.zipf(1, 500), 3, {"origin": origin.url}, fill=False)
        converge(bed, "robr", learn_every_s=5)
        table(rows(bed))
