"""Giovanidis and Błaszczyszyn (2021): Randomised geographic caching and its applications in wireless networks"""

from collections.abc import Iterator

import numpy as np

from cellcache import Cooling, Demand, Probabilities, plan, probabilities
from cellcache._plots import figure
from cellcache._reproduce.findings import Finding, PaperClaim, curves, uniform

_TABLE = [(0.25, 0.7, 0.6357, 0.6629), (0.55, 0.4, 0.7375, 0.5976), (0.75, 0.2, 0.975, 0.5701), (0.85, 0.1, 1, 0.57)]


def findings(quick: bool) -> Iterator[Finding]:
    thresholds, (made, (panel,)) = np.geomspace(0.01, 1000, 21), figure()
    lines = {
        f"Zipf {z}": [
            probabilities(Demand.zipf(z, 25), f"boolean:threshold={t}", 5).hit_probability for t in thresholds
        ]
        for z in (0.56, 0.9, 1.6)
    }
    curves(panel, thresholds, lines, xscale="log", xlabel="threshold", ylabel="hit probability")
    two = [
        (probabilities(Demand.from_weights({"1": 0.6, "2": 0.4}), f"pmf:0.05,{p1},{p2}", 1), b1, hit)
        for p1, p2, b1, hit in _TABLE
    ]
    error = max(max(abs(found.probabilities["1"] - b1), abs(found.hit_probability - hit)) for found, b1, hit in two)
    lowest = min(line[0] for line in lines.values())
    claims = [
        PaperClaim("The table of the two-item example", f"all four rows agree within {error:.0e}", error < 1e-4),
        PaperClaim(
            "The hit probability tends to 1 as the threshold falls", f"at least {lowest:.4f} at 0.01", lowest > 0.99
        ),
    ]
    yield Finding("Boolean coverage (Fig. 1.5)", "25 items, 5 slots.", made, claims)
    yield _margins()
    yield _gibbs(10 if quick else 50)


def _margins() -> Finding:
    demand, risks = Demand.zipf(0.8, 1000).with_sizes("1GB", "10GB"), [0.01, 0.1, 0.3, 0.6, 0.9]
    made, (panel, rates) = figure(2)
    markov, ours = (
        [probabilities(demand, "poisson:3", "200GB", overflow_risk=risk) for risk in risks],
        probabilities(demand, "poisson:3", "200GB"),
    )
    lines = {
        "Markov margin": [each.hit_probability for each in markov],
        "our margin, with no overflow": [ours.hit_probability] * len(risks),
    }
    curves(panel, risks, lines, xlabel="overflow risk allowed", ylabel="hit probability")
    overflows = [_overflow_rate(demand, each) for each in markov]
    curves(
        rates,
        risks,
        {"allowed": risks, "measured": overflows},
        xlabel="overflow risk allowed",
        ylabel="draws that overflow",
    )
    empty = markov[1].margin / markov[1].capacity
    said = f"at a risk of 10 %, {overflows[1]:.1%} of the draws do, with {empty:.0%} of the "
    said += f"cache empty and a hit probability of {markov[1].hit_probability:.3f}; at 90 %, {overflows[-1]:.1%} do. "
    said += f"Our own margin never overflows, and gets {ours.hit_probability:.3f}"
    claim = PaperClaim(
        "Under the margin of (1.55), draws overflow no more often than allowed",
        said,
        all(np.less_equal(overflows, risks)),
    )
    return Finding(
        "Unequal sizes (§1.5)",
        "1,000 items of 1 to 10 GB, caches of 200 GB, Poisson coverage of mean 3. Overflows are counted in 5,000 "
        "draws that take each item by itself, with its probability.",
        made,
        [claim],
    )


def _overflow_rate(demand: Demand, found: Probabilities) -> float:
    assert demand.sizes is not None
    sizes = demand.sizes[[demand.rank(item) or 0 for item in found.probabilities]]
    drawn = np.random.default_rng(0).random((5000, len(sizes))) < list(found.probabilities.values())
    return float(np.mean(drawn @ sizes > found.capacity))


def _gibbs(seeds: int) -> Finding:
    network, demand, betas = uniform(10, 1000, 1000, 400, 3), Demand.zipf(1, 200), [10.0, 100.0, 300.0, 1000.0, 3000.0]
    hits = [
        float(
            np.mean(
                [
                    plan(network, demand, "gibbs", seed=s, cooling=Cooling(beta=beta), certify=False).hit_probability
                    for s in range(seeds)
                ]
            )
        )
        for beta in betas
    ]
    best, independent = plan(network, demand, "exact").hit_probability, probabilities(demand, network).hit_probability
    made, (panel,) = figure()
    lines = {"Gibbs": hits, "optimum": [best] * len(betas), "independent": [independent] * len(betas)}
    curves(panel, betas, lines, xscale="log", xlabel="β", ylabel="hit probability")
    ours = f"{hits[-1]:.4f} at β = 3000; independent gets {independent:.4f}, and the optimum is {best:.4f}"
    claim = PaperClaim(
        "At large β, Gibbs placement beats independent placement and nears the optimum",
        ours,
        hits[-1] > max(independent, 0.98 * best),
    )
    return Finding("Gibbs placement (§1.8)", "10 stations, 3 slots, Zipf 1 over 200 items, 200 sweeps.", made, [claim])
