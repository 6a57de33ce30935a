"""Chen, Malak and Abouzeid (2023): Joint geographic caching, in groups of stations"""

import math
from collections.abc import Iterator

import numpy as np

from cellcache import Demand, probabilities
from cellcache._plots import figure
from cellcache._reproduce.findings import Claim, Finding, curves, uniform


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
        drawn = {
            name: [probabilities(demand, network, algorithm=name) for network in networks]
            for name in ("independent", "joint", "joint-opt")
        }
        hits = {name: [each.hit_probability for each in found] for name, found in drawn.items()}
        curves(
            real,
            means,
            hits,
            title="groups formed from real overlaps",
            xlabel="stations in reach",
            ylabel="hit probability",
        )

        bound = max(np.divide(lines["OPT-UB"], lines["independent"])) - 1
        reached = max(np.divide(hits["joint-opt"], hits["independent"])) - 1
        ceiling = [each.bounds()["opt_ub_conjectured"] for each in drawn["independent"]]
        ordered = bool(np.all(np.diff([*hits.values(), ceiling], axis=0) > -1e-9))
        claims = [
            Claim(
                f"The bounds reach {said:.0%} above independent placement",
                f"up to {bound:.1%}",
                bound > said - 0.03,
            ),
            Claim(
                f"JCP and JCP-OPT provide up to {said:.0%}",
                f"up to {reached:.1%} with our groups",
                reached > said - 0.03,
            ),
            Claim(
                "Independent ≤ JCP ≤ JCP-OPT ≤ OPT-UB",
                f"{'on all' if ordered else 'not on all'} {len(means)} networks",
                ordered,
            ),
        ]
        if zipf == 0:
            apart = float(np.abs(np.subtract(lines["JCP-UB"], lines["UBH"])).max())
            claims.append(Claim("With equal popularity, JCP-UB equals UBH", f"within {apart:.0e}", apart < 1e-6))
        yield Finding(
            f"Zipf {zipf} (Fig. 3)", f"25 items, 3 slots. The networks have {stations} uniform stations.", made, claims
        )
