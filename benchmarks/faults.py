"""Seconds to notice and to recover from each fault at the default timings; false alarms; and refusals."""

import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import metrics, table
from cellcache_cli._testbed.processes import stop_all
from cellcache_cli._testbed.testbed import Testbed
from tests.support import drills
from tests.support.excess import EXCESSES, refusal_of
from tests.support.origins import Origin
from tests.support.partition import partition

SATURATED_S, BUSY_PROCESSES = 30, 8


def row(name, seconds):
    return {"Fault": name} | {
        key.capitalize(): f"{seconds[key]:.1f}" if key in seconds else "-"
        for key in ("noticed", "covered", "recovered")
    }


def false_alarms(bed):
    busy = [bed.spawn(f"busy-{n}", [sys.executable, "-c", "while True: pass"], {}) for n in range(BUSY_PROCESSES)]
    began, given_up = time.time(), 0
    while time.time() < began + SATURATED_S:
        given_up = max(given_up, metrics([agent.url for agent in bed.agents])["cellcache_agent_silent_neighbours"])
        time.sleep(0.25)
    stop_all(busy)
    down = sum(event.kind == "down" and event.time > began for event in bed.client.recent_events())
    return {
        "Busy processes": BUSY_PROCESSES,
        "Seconds": SATURATED_S,
        "Reported down": down,
        "Neighbours given up": round(given_up),
    }


def main():
    with tempfile.TemporaryDirectory() as name, Origin() as origin:
        folder, rows = Path(name), []
        table({"Limit": limit, "Refused in, seconds": f"{refusal_of(limit, folder)[1]:.2f}"} for limit in EXCESSES)
        with Testbed(folder / "drills") as bed:
            drills.start(bed, origin, {})
            for fault, drill in drills.DRILLS.items():
                with drills.under_traffic(bed):
                    rows.append(row(fault, drill(bed)))
            with drills.under_traffic(bed):
                table([false_alarms(bed)])
        with Testbed(folder / "sentinel") as bed:
            rows.append(row("Sentinel failover", drills.sentinel_failover(bed, origin, {})))
        table([*rows, row("partition", partition({}))])
