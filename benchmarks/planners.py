"""`anneal` beside HiGHS given the same time, and `rrbr` beside plain NumPy."""

import sys
import tempfile
from functools import partial

import highspy
import numpy as np

import cellcache
from benchmarks.measure import fastest, in_own_process, present, table, timed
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


def highs_from(problem, placement, seconds):
    """The hit probability that HiGHS reaches when it starts from this placement."""
    cost, integral, rows, limits = program(problem)
    held = np.zeros((len(problem.network), len(problem.ranks)))
    for station, name in enumerate(problem.network.ids):
        held[station, np.isin(problem.ranks, list(map(problem.demand.rank, placement[name])))] = 1
    offered = problem.network._regions.as_matrix(len(held)) @ held > 0
    solver, rows, none = highspy.Highs(), rows.tocsr(), np.zeros(0, np.int32)
    solver.silent()
    solver.addCols(len(cost), cost, np.zeros(len(cost)), np.ones(len(cost)), 0, none, none, none)
    solver.addRows(len(limits), np.full(len(limits), -np.inf), limits, rows.nnz, rows.indptr, rows.indices, rows.data)
    solver.changeColsIntegrality(len(cost), np.arange(len(cost)), integral.astype(np.uint8))
    solver.setSolution(len(cost), np.arange(len(cost)), np.append(held, offered))
    solver.setOptionValue("time_limit", float(seconds))
    solver.run()
    return -solver.getObjectiveValue() / 1e6


def against_highs(name):
    """`anneal` starts from the result of `robr`, so HiGHS is given that too."""
    network, demand = REFERENCES[name].load()
    ours, start = cellcache.plan(network, demand, time_limit=SECONDS), cellcache.plan(network, demand, "robr")
    seconds, theirs = timed(highs_from, Problem(network, demand), start.placement, SECONDS)
    return {
        "Network": name,
        "robr": f"{start.hit_probability:.6f}",
        "anneal": f"{ours.hit_probability:.6f}",
        "Upper bound": f"{ours.upper_bound:.6f}",
        "Gap": f"{ours.gap:.2%}",
        "Seconds": f"{ours.seconds:.1f}",
        "HiGHS": f"{theirs:.6f}",
        "HiGHS, seconds": f"{seconds:.1f}",
    }


def against_numpy(name):
    network, demand = REFERENCES[name].load()
    (ours_s, ours), (seconds, hit) = fastest(
        partial(cellcache.plan, network, demand, "rrbr", certify=False),
        partial(numpy_best_response, network, demand),
        rounds=9,
    )
    assert abs(hit - ours.hit_probability) < 1e-9
    return {
        "Network": name,
        "rrbr, ms": f"{1e3 * ours_s:.1f}",
        "NumPy, ms": f"{1e3 * seconds:.1f}",
        "Ratio": f"{seconds / ours_s:.1f}",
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
