"""How often planners find a proven optimum, and what `anneal` reaches in a minute."""

import numpy as np

import cellcache
from benchmarks.measure import present, table
from tests.support import plain
from tests.support.references import REFERENCES, SMALL10, torus

SEEDS = 20


def found(problem, algorithm, seeds, **options):
    best = cellcache.plan(*problem, "exact")
    assert best.gap < 1e-6
    hits = [cellcache.plan(*problem, algorithm, seed=seed, **options).hit_probability for seed in seeds]
    return sum(hit > best.hit_probability - 1e-9 for hit in hits)


def random_problem(seed):
    random = np.random.default_rng(seed)
    network = plain.scattered(random.integers(5, 11), seed, random.uniform(250, 500), random.integers(1, 4))
    return network, cellcache.Demand.zipf(random.uniform(0.5, 1.2), 200)


def counts():
    for algorithm in ("robr", "ssa", "dsa", "gibbs"):
        yield "torus16", algorithm, f"{found(torus(), algorithm, range(100), certify=False)} of 100"
    for name, problem in (("torus16", torus()), ("small10", SMALL10.load())):
        yield name, "anneal, 2 s", f"{found(problem, 'anneal', range(SEEDS), time_limit=2)} of {SEEDS}"
    total = sum(found(random_problem(seed), "anneal", [seed], time_limit=2) for seed in range(SEEDS))
    yield "random, 5 to 10 stations", "anneal, 2 s", f"{total} of {SEEDS}"


def main():
    table(dict(zip(("Network", "Planner", "Optimal"), row, strict=True)) for row in counts())
    names = [name for name in ("melbourne", "dense62", "dense62-k10") if present(REFERENCES[name].file)]
    plans = ((name, cellcache.plan(*REFERENCES[name].load(), time_limit=60)) for name in names)
    table({"Network": name, "anneal, 60 s": f"{p.hit_probability:.6f}", "Gap": f"{p.gap:.2%}"} for name, p in plans)
