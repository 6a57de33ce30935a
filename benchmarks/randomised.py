"""The solver of placement probabilities beside CVXPY, and the randomised policies on Melbourne."""

from functools import partial

import cvxpy as cp
import numpy as np

import cellcache
from benchmarks.measure import fastest, present, table
from cellcache._model.score import score
from cellcache._planners.problem import Problem
from cellcache._randomised.draws import Draws
from tests.support.references import MELBOURNE, REFERENCES

DRAWS = 500


def as_cvxpy(demand, capacity):
    b = cp.Variable(len(demand))
    return cp.Problem(cp.Maximize(demand.popularity @ (1 - cp.exp(-3 * b))), [b >= 0, b <= 1, cp.sum(b) <= capacity])


def speed(items, capacity, name, coverage):
    demand = cellcache.Demand.zipf(0.8, items)
    ((seconds, result),) = fastest(partial(cellcache.probabilities, demand, coverage, capacity), rounds=5)
    peer = "-"
    if items <= 10_000:
        problem = as_cvxpy(demand, capacity)  # built once, so that only its first solve pays for compiling it
        ((theirs, optimum),) = fastest(partial(problem.solve, solver=cp.CLARABEL), rounds=5)
        assert abs(optimum - result.hit_probability) < 1e-5
        peer = f"{1e3 * theirs:.0f} ({theirs / seconds:.0f} times ours)"
    return {
        "Items": f"{items:,}",
        "Capacity": f"{capacity:,}",
        "Coverage": name,
        "Ours, ms": f"{1e3 * seconds:.1f}",
        "CVXPY, ms": peer,
    }


def policies():
    problem = Problem(*MELBOURNE.load())
    shuffled = np.random.default_rng(0).permutation(Draws(problem, "joint").group)
    for algorithm, groups in (
        ("independent", "-"),
        ("joint", "random"),
        ("joint", "by overlap"),
        ("joint-opt", "by overlap"),
    ):
        draws = Draws(problem, algorithm, group=shuffled if groups == "random" else None)
        hits = [score(problem.network, problem.demand, draws.placement(seed)) for seed in range(DRAWS)]
        mean = f"{np.mean(hits):.6f} ± {np.std(hits) / DRAWS**0.5:.6f}"
        yield {"Policy": algorithm, "Groups": groups, "Expected": f"{draws.hit_probability:.6f}", "Mean of draws": mean}


def redrawn_by_a_pin(capacity):
    """A pin leaves a slot less to draw for, and that shifts the whole draw."""
    network, demand = MELBOURNE.load()[0].with_capacity(capacity), cellcache.Demand.zipf(0.8, 10**6)
    before, after = (
        cellcache.plan(network, demand, "independent", pinned=pins, certify=False).placement
        for pins in ([], ["1000000"])
    )
    changed = sum(len(set(after[name]) - set(before[name])) for name in network.ids)
    return {"Slots": f"{capacity:,}", "Copies that one pin changes": f"{changed / capacity / len(network):.1%}"}


def main():
    coverages = {"Poisson, mean 3": "poisson:3", "measured on dense62": REFERENCES["dense62"].load()[0].coverage()}
    cases = [(10**6, capacity, *each) for each in coverages.items() for capacity in (100, 100_000)]
    table(speed(*case) for case in [(10_000, 100, "Poisson, mean 3", "poisson:3"), *cases])
    if present(MELBOURNE.file):
        table(policies())
        table(map(redrawn_by_a_pin, (1_000, 10_000)))
