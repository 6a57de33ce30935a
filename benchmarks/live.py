"""Convergence of 4 agent processes from most-popular, beside the same algorithm in one process."""

import statistics
import tempfile
import time
from pathlib import Path

import cellcache
from benchmarks.measure import metrics, present, table, timed
from cellcache_cli._testbed.testbed import Testbed
from tests.support.references import REFERENCES
from tests.support.testbeds import converge, load

RUNS, IDLE_S = 5, 10
MESSAGES = "cellcache_agent_messages_total"


def converging(bed, name, network, demand, algorithm):
    urls = [agent.url for agent in bed.agents]
    seconds, hits, moves, messages = [], [], 0, 0
    for seed in range(RUNS):
        converge(bed, "popular")
        before = metrics(urls)
        elapsed, status = timed(converge, bed, algorithm, seed=seed)
        messages += (metrics(urls) - before)[MESSAGES]
        seconds, hits, moves = [*seconds, elapsed], [*hits, status.hit_probability], moves + status.moves
    cellcache.plan(network, demand, algorithm)
    return {
        "Network": name,
        "Algorithm": algorithm,
        "Seconds, median (most)": f"{statistics.median(seconds):.1f} ({max(seconds):.1f})",
        "Hit probability": f"{min(hits):.4f} to {max(hits):.4f}",
        "Moves": moves // RUNS,
        "Messages a move": round(messages / moves),
        "In one process, seconds": f"{cellcache.plan(network, demand, algorithm, certify=False).seconds:.3f}",
    }


def idle(bed, name, network):
    urls = [agent.url for agent in bed.agents]
    time.sleep(2)
    before = metrics(urls)
    time.sleep(IDLE_S)
    after = metrics(urls)
    used = after - before
    return {
        "Network": name,
        "Neighbours": f"{statistics.mean(len(network.neighbours(station)) for station in network.ids):.1f}",
        "Messages/s a station": f"{used[MESSAGES] / IDLE_S / len(network):.1f}",
        "Of those, heartbeats": f"{used[MESSAGES + ':heartbeat'] / used[MESSAGES]:.0%}",
        "Requests/s an agent": f"{used['cellcache_agent_batches_total'] / IDLE_S / len(urls):.1f}",
        "kB/s an agent": f"{used['cellcache_agent_batch_bytes_total'] / IDLE_S / len(urls) / 1e3:.1f}",
        "CPU an agent": f"{used['process_cpu_seconds_total'] / IDLE_S / len(urls):.1%}",
        "MB an agent": round(after["process_resident_memory_bytes"] / len(urls) / 1e6),
    }


def main():
    busy, resting = [], []
    for name in ("melbourne", "dense62"):
        if present(REFERENCES[name].file):
            network, demand = REFERENCES[name].load()
            with tempfile.TemporaryDirectory() as folder, Testbed(Path(folder)) as bed:
                load(bed, network, demand, processes=4)
                busy += [converging(bed, name, network, demand, algorithm) for algorithm in ("rrbr", "robr")]
                resting.append(idle(bed, name, network))
    table(busy)
    table(resting)
