"""Błaszczyszyn and Giovanidis (2015): Optimal geographic caching in cellular networks"""

from collections.abc import Callable, Iterator

import numpy as np

from cellcache import Demand, coverage, probabilities
from cellcache._arrays import Floats
from cellcache._plots import figure
from cellcache._reproduce.findings import Finding, PaperClaim, curves

_NOTABLE = 0.05
_SETTING = (
    "25 items and 5 slots. The paper's text leaves the rest open; we take Zipf 0.9, unit density and a path-loss "
    "exponent of 4, and call a gain of 5 % considerable."
)


def findings(quick: bool) -> Iterator[Finding]:
    yield _two_items()
    made, panels = figure(3)
    thresholds = np.geomspace(0.05, 2, 12 if quick else 40)
    models: dict[str, tuple[Floats, Callable[[float], Floats]]] = {
        "Boolean": (np.geomspace(0.01, 2000, 25), lambda t: coverage(f"boolean:threshold={t}")),
        "SINR": (thresholds, lambda t: coverage(f"sinr:{t}")),
        "two SINR networks": (thresholds, lambda t: coverage(f"sinr:{t}", f"sinr:{t}")),
    }
    for panel, (name, (levels, model)) in zip(panels, models.items(), strict=True):
        optimal, popular = zip(*map(_hits, map(model, levels)), strict=True)
        curves(
            panel,
            levels,
            {"optimal": optimal, "most popular": popular},
            title=name,
            xscale="log",
            xlabel="threshold",
            ylabel="hit probability",
        )

    def gain(name: str, threshold: float) -> float:
        optimal, popular = _hits(models[name][1](threshold))
        return optimal / popular - 1

    boolean, sinr, overlaid = (
        [gain(name, t) for t in at]
        for name, at in zip(models, ((1, 10, 100), (0.05, 0.2, 0.5), (0.05, 2)), strict=True)
    )
    claims = [
        PaperClaim(
            "Boolean: the gains are considerable, and end at a threshold of about 10",
            f"{boolean[0]:.1%} at 1, {boolean[1]:.1%} at 10 and {boolean[2]:.1%} at 100",
            boolean[0] >= _NOTABLE > max(boolean[1:]),
        ),
        PaperClaim(
            "SINR: gains appear only up to 0.2",
            f"{sinr[0]:.1%} at 0.05, {sinr[1]:.1%} at 0.2 and {sinr[2]:.1%} at 0.5",
            sinr[0] > _NOTABLE > sinr[2],
        ),
        PaperClaim(
            "Two networks: large gains at every threshold",
            f"{overlaid[0]:.1%} at 0.05 and {overlaid[1]:.1%} at 2",
            min(overlaid) >= _NOTABLE,
        ),
    ]
    yield Finding("Three coverage models (Fig. 3)", _SETTING, made, claims)


def _hits(shares: Floats) -> tuple[float, float]:
    result = probabilities(Demand.zipf(0.9, 25), shares, 5)
    return result.hit_probability, result.bounds()["most_popular"]


def _two_items() -> Finding:
    ratios, (made, (panel,)), lines, error = np.geomspace(0.01, 100, 21), figure(), {}, 0.0
    p1, p2 = 0.95 * ratios / (1 + ratios), 0.95 / (1 + ratios)
    for first in (0.5, 0.6, 0.7, 0.8, 0.9):
        demand = Demand.from_weights({"1": first, "2": 1 - first})
        found = [
            probabilities(demand, np.array([0.05, one, two]), 1).probabilities["1"]
            for one, two in zip(p1, p2, strict=True)
        ]
        lines[f"popularity {first}"] = found
        error = max(error, float(np.abs(found - np.minimum(1, (1.9 * first - p1) / (2 * p2))).max()))
    curves(panel, ratios, lines, xscale="log", xlabel="single over double coverage", ylabel="probability of item 1")
    claim = PaperClaim("The optimum is the closed form (15)", f"the solver is within {error:.0e} of it", error < 1e-6)
    return Finding("Two items, one slot (Fig. 2)", "5 % of users are not covered.", made, [claim])
