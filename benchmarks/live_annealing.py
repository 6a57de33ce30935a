"""The annealers and a rolled-out plan on live Melbourne, beside `robr`."""

import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.measure import present, table, timed
from cellcache_cli._testbed.testbed import Testbed, all_converged
from tests.support import plain
from tests.support.references import MELBOURNE
from tests.support.testbeds import converge, load, wanted_by_agents


def rolled_out(bed):
    job = bed.client.wait_for_plan(bed.client.start_plan(time_limit=5, apply=True).id)
    bed.wait_for(all_converged)
    time.sleep(3)
    assert wanted_by_agents(bed) == bed.client.planned_placement(job.id).placement
    return bed.client.status()


def rows(bed, problem):
    for algorithm, runs in (("robr", 5), ("ssa", 1), ("dsa", 1), ("gibbs", 1), ("anneal, rolled out", 1)):
        results = []
        for seed in range(runs):
            converge(bed, "popular")
            results.append(timed(rolled_out, bed) if "," in algorithm else timed(converge, bed, algorithm, seed=seed))
            assert plain.largest_gain(*problem, wanted_by_agents(bed)) < 1e-12
        yield {
            "Algorithm": algorithm,
            "Runs": runs,
            "Hit probability": f"{statistics.mean(status.hit_probability for _, status in results):.4f}",
            "Seconds": f"{statistics.mean(seconds for seconds, _ in results):.1f}",
            "Moves": round(statistics.mean(status.moves for _, status in results)),
        }


def main():
    if present(MELBOURNE.file):
        with tempfile.TemporaryDirectory() as folder, Testbed(Path(folder)) as bed:
            load(bed, *MELBOURNE.load(), processes=4)
            table(rows(bed, MELBOURNE.load()))
