"""`anneal` beside HiGHS given the same time, and `rrbr` beside plain NumPy."""

import sys
import tempfile

import numpy as np

import cellcache
from benchmarks.measure import in_own_process, present, table, timed
from cellcache._planners.exact import program
from cellcache._planners.problem import Problem
from tests.support.references import REFERENCES, SMALL10

SECONDS = 10


def numpy_best_response(network, demand):
    """Round robin, from a count of copies for each region and item of the head."""
    head = min(len(demand), int(Problem(network, demand).head.max()))
    popularity, shares = demand.popularity[:head], network._shares
    held = np.arange(head) < network.capacity[:, None]
    regions = [network._regions_of.row(station) for station in range(len(network))]
    copies = network._regions.as_matrix(len(network)) @ held.astype(np.int32)
    moved = True
    while moved:
        moved = False
        for station, own in enumerate(regions):
            worth = popularity * (shares[own] @ (copies[own] == held[station]))
            best = np.zeros(head, bool)
            best[np.argsort(-worth, kind="stable")[: network.capacity[station]]] = True
            if worth[best].sum() > worth[held[station]].sum() * (1 + 1e-12):
                copies[own] += best.astype(np.int32) - held[station]
                held[station], moved = best, True
    return float(shares @ (copies > 0) @ popularity)


def against_highs(name):
    network, demand = REFERENCES[name].load()
    ours = cellcache.plan(network, demand, time_limit=SECONDS)
    seconds, highs = timed(program, Problem(network, demand), SECONDS)
    return {
        "Network": name,
        "anneal": f"{ours.hit_probability:.6f}",
        "Upper bound": f"{ours.upper_bound:.6f}",
        "Gap": f"{ours.gap:.2%}",
        "Seconds": f"{ours.seconds:.1f}",
        "HiGHS": "nothing" if highs.x is None else f"{abs(highs.fun) / 1e6:.6f}",
        "HiGHS, seconds": f"{seconds:.1f}",
    }


def against_numpy(name):
    network, demand = REFERENCES[name].load()
    ours = min(
        (cellcache.plan(network, demand, "rrbr", certify=False) for _ in range(9)), key=lambda plan: plan.seconds
    )
    seconds, hit = min(timed(numpy_best_response, network, demand) for _ in range(3))
    assert abs(hit - ours.hit_probability) < 1e-9
    return {
        "Network": name,
        "rrbr, ms": f"{1e3 * ours.seconds:.1f}",
        "NumPy, ms": f"{1e3 * seconds:.1f}",
        "Ratio": f"{seconds / ours.seconds:.1f}",
    }


def compile_time():
    command = [sys.executable, "-m", "cellcache_cli", "plan", SMALL10.path(), *SMALL10.options(), "--steps", 10]
    with tempfile.TemporaryDirectory() as empty:
        first, again = (in_own_process("env", f"NUMBA_CACHE_DIR={empty}", *command)[0] for _ in range(2))
    return {"First run of plan, seconds": f"{first:.1f}", "Later runs": f"{again:.1f}"}


def main():
    names = [name for name in ("melbourne", "dense62", "dense62-k10") if present(REFERENCES[name].file)]
    table(map(against_numpy, names))
    table([compile_time()])
    table(map(against_highs, names))
