"""Chen, Malak and Abouzeid (2023): Joint geographic caching, in groups of stations"""

import math
from collections.abc import Iterator

import numpy as np

from cellcache import Demand, probabilities
from cellcache._planners.problem import Problem
from cellcache._plots import figure
from cellcache._randomised.draws import Draws
from cellcache._reproduce.findings import Finding, PaperClaim, curves, uniform

_ROUNDING = 0.025  # the paper gives its gains in steps of 5 %


def findings(quick: bool) -> Iterator[Finding]:
    means, stations = [0.5, 1, 2, 3, 5, 8, 12], 150 if quick else 1000
    networks = [uniform(stations, 10_000, 10_000, 10_000 * math.sqrt(mean / stations / math.pi), 3) for mean in means]
    for zipf, said in ((0, 0.30), (0.56, 0.25)):
        demand, (made, (bounds, real)) = Demand.zipf(zipf, 25), figure(2)
        thresholds = np.geomspace(0.01, 10, 40)
        results = [probabilities(demand, f"boolean:density=0.5,threshold={t},beta=3", 3) for t in thresholds]
        names = {"JCP-UB": "jcp_ub_conjectured", "OPT-UB": "opt_ub_conjectured", "UBH": "ubh"}
        lines = {"independent": [each.hit_probability for each in results]} | {
            label: [each.bounds()[name] for each in results] for label, name in names.items()
        }
        curves(
            bounds,
            thresholds,
            lines,
            title="the paper's bounds",
            xscale="log",
            xlabel="threshold",
            ylabel="hit probability",
        )
        independent = [probabilities(demand, network) for network in networks]
        hits = {
            "independent": [each.hit_probability for each in independent],
            "JCP": [probabilities(demand, network, algorithm="joint").hit_probability for network in networks],
            # The planner falls back on JCP's probabilities if these are worse, which would make the order trivial.
            "JCP-OPT": [Draws(Problem(network, demand), "joint-opt").fitted_value for network in networks],
        }
        curves(
            real,
            means,
            hits,
            title="groups formed from real overlaps",
            xlabel="stations in reach",
            ylabel="hit probability",
        )

        gains = {name: max(np.divide(lines[name], lines["independent"])) - 1 for name in ("JCP-UB", "OPT-UB")}
        reached = {name: max(np.divide(hits[name], hits["independent"])) - 1 for name in ("JCP", "JCP-OPT")}
        ceiling = [each.bounds()["opt_ub_conjectured"] for each in independent]
        ordered = int(np.all(np.diff([*hits.values(), ceiling], axis=0) > -1e-9, axis=0).sum())
        claims = [
            PaperClaim(
                f"JCP gains up to {said:.0%} on independent placement, at its bound JCP-UB",
                f"over thresholds from 0.01 to 10, JCP-UB gains up to {gains['JCP-UB']:.1%}, and OPT-UB "
                f"{gains['OPT-UB']:.1%}. The paper simulates no "
                f"groups; ours gain up to {reached['JCP']:.1%}, and {reached['JCP-OPT']:.1%} under JCP-OPT",
                abs(gains["JCP-UB"] - said) < _ROUNDING,
            ),
            PaperClaim(
                "Independent ≤ JCP ≤ JCP-OPT ≤ OPT-UB", f"on {ordered} of {len(means)} networks", ordered == len(means)
            ),
        ]
        if zipf == 0:
            apart = float(np.abs(np.subtract(lines["JCP-UB"], lines["UBH"])).max())
            claims.append(PaperClaim("With equal popularity, JCP-UB equals UBH", f"within {apart:.0e}", apart < 1e-6))
        yield Finding(
            f"Zipf {zipf} (Fig. 3)", f"25 items, 3 slots. The networks have {stations} uniform stations.", made, claims
        )
