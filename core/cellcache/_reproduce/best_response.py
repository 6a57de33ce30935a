"""Avrachenkov, Goseling and Serbetci (2017): A low-complexity approach to distributed cooperative caching"""

from collections.abc import Iterator

import numpy as np

from cellcache import Demand, Network, Traffic, plan, probabilities, simulate
from cellcache._plots import figure
from cellcache._reproduce.findings import Claim, Finding, berlin_like, curves, torus, uniform


def findings(quick: bool) -> Iterator[Finding]:
    yield _side_by_side(
        "Poisson network (§6.2)", "32 stations on 4 km², radius 1000 m", uniform(32, 2000, 2000, 1000, 3), 100, quick
    )
    for capacity, items in ((3, 200), (10, 100_000)):
        where = "62 uniform stations stand in for Berlin's, whose positions are not published; radius 700 m"
        yield _side_by_side(f"Berlin's size, {items:,} items (§6.3)", where, berlin_like(capacity), items, quick)
    yield _sizes()
    yield _grid(20 if quick else 200)


def _side_by_side(title: str, where: str, network: Network, items: int, quick: bool) -> Finding:
    demand, requests = Demand.zipf(1, items), 10**5 if quick else 10**6
    hits = {
        "most popular": plan(network, demand, "popular", certify=False).hit_probability,
        "independent": probabilities(demand, network).hit_probability,
        "multi-LRU-One": simulate(network, Traffic.generate(demand, requests), "multi-lru-one", warmup=requests)[
            0
        ].hit_ratio,
    }
    hits |= {name: plan(network, demand, name, certify=False).hit_probability for name in ("robr", "rrbr", "ssa")}
    best = plan(network, demand, steps=(500 if quick else 10_000) * len(network))
    made, (panel,) = figure()
    panel.bar_label(panel.barh([*hits, "our anneal"], [*hits.values(), best.hit_probability]), fmt=" %.4f")
    panel.axvline(best.upper_bound, color="black", linestyle="--")
    panel.set(xlabel="hit probability (dashed: the proven bound)", xlim=(0, 1.15 * best.upper_bound))
    rivals, spread = max(hits["independent"], hits["multi-LRU-One"]), np.ptp([hits["robr"], hits["rrbr"], hits["ssa"]])
    claims = [
        Claim(
            "ROBR beats independent placement and multi-LRU-One",
            f"{hits['robr']:.4f} against at most {rivals:.4f}",
            hits["robr"] > rivals,
        ),
        Claim("ROBR, RRBR and SSA converge to the same value", f"they differ by {spread:.4f}", bool(spread < 1e-4)),
        Claim(
            "That value is the global optimum",
            f"anneal is {best.hit_probability / hits['robr'] - 1:.1%} higher",
            best.hit_probability < hits["robr"] + 1e-6,
        ),
    ]
    if items > 1000:
        ours = f"{hits['most popular']:.4f} against {hits['independent']:.4f}, optimised for its own coverage"
        claims.append(
            Claim("Most-popular slightly beats independent placement", ours, hits["most popular"] > hits["independent"])
        )
    return Finding(title, f"{where}; {network.capacity[0]} slots, Zipf 1 over {items:,} items.", made, claims)


def _sizes() -> Finding:
    network, popularity = berlin_like(20).with_capacity(20_000, in_bytes=True), Demand.zipf(1, 100_000).popularity
    variances, normal, hits = [0, 0.1, 0.5, 1], np.random.default_rng(0).normal(size=len(popularity)), []
    for variance in variances:
        sizes = np.rint(1000 * np.exp(normal * np.log1p(variance) ** 0.5 - np.log1p(variance) / 2))
        demand = Demand._sorted(list(map(str, range(len(sizes)))), popularity, np.maximum(sizes, 1))
        hits.append(plan(network, demand, "robr", certify=False).hit_probability)
    made, (panel,) = figure()
    curves(panel, variances, {"ROBR": hits}, xlabel="variance of the sizes", ylabel="hit probability")
    ours = f"from {hits[0]:.4f} to {hits[-1]:.4f}; our stations solve a knapsack, where the paper's fill by rank"
    claim = Claim("Unequal sizes lower the hit probability, by very little", ours, 0 < hits[0] - hits[-1] < 0.01)
    return Finding("Unequal sizes (§6.3)", "Log-normal sizes of mean 1, capacity 20.", made, [claim])


def _grid(seeds: int) -> Finding:
    network, demand = torus(), Demand.zipf(1, 1000)
    best, (made, (panel,)) = plan(network, demand, "exact").hit_probability, figure()
    hits = {
        name: np.array([plan(network, demand, name, seed=seed, certify=False).hit_probability for seed in range(seeds)])
        for name in ("robr", "ssa", "dsa")
    }
    curves(
        panel,
        range(seeds),
        {name: sorted(values) for name, values in hits.items()},
        xlabel="runs, sorted",
        ylabel="hit probability",
    )
    optimal = {name: int(np.sum(values > best - 1e-9)) for name, values in hits.items()}
    short = best - hits["robr"].min()
    claims = [
        Claim(
            "ROBR can stop at a local optimum, of the order of 0.001 short",
            f"{seeds - optimal['robr']} of {seeds} runs do, by up to {short:.4f}",
            bool(1e-4 < short < 1e-2),
        )
    ]
    claims += [
        Claim(
            f"{name.upper()} reaches the global optimum", f"in {optimal[name]} of {seeds} runs", optimal[name] == seeds
        )
        for name in ("ssa", "dsa")
    ]
    return Finding(
        "Grid on a torus (§6.4)",
        f"16 stations, 3 slots, Zipf 1 over 1,000 items. HiGHS proves the optimum, {best:.6f}.",
        made,
        claims,
    )
