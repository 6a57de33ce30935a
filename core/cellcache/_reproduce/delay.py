"""Ricardo, Neglia and Spyropoulos: Caching heterogeneous size content in small cell networks with CoMP"""

from collections.abc import Iterator, Sequence

import numpy as np

from cellcache import Delay, Demand, Network, Traffic, infeasible_greedy, simulate
from cellcache._plots import figure
from cellcache._reproduce.findings import Claim, Finding, curves, ten_stations

# The paper cites a GDSIZE that counts requests, and does not say which variant it ran.
_POLICIES = ["qlru-hs:q=0.001", "qlru-dd:q=0.001", "gdsize-all", "gdsf-all"]
_SETTING = (
    "10 uniform stations stand in for Berlin's; Zipf 0.8 over 10,000 items; {0:,} requests after as many of warm-up."
)


def findings(quick: bool) -> Iterator[Finding]:
    requests, demand = 10**6 if quick else 10**7, _catalog("1GB", "10GB")
    setting = _SETTING.format(requests)
    yield _convergence(demand, requests, setting)

    capacities, densities, spreads, latencies = [10, 30, 100, 1000], [1.4, 3, 5.9, 9.1], [0, 9, 49], [0.03, 0.3, 1]
    usual = ten_stations(5.9, 30)
    sweeps: dict[str, tuple[Sequence[float], list[tuple[Network, Demand, Delay]]]] = {
        "capacity, GB": (capacities, [(ten_stations(5.9, size), demand, Delay()) for size in capacities]),
        "stations in reach": (densities, [(ten_stations(density, 30), demand, Delay()) for density in densities]),
        "spread of sizes, GB": (spreads, [(usual, _catalog("1GB", f"{1 + spread}GB"), Delay()) for spread in spreads]),
        "backhaul latency, s": (
            latencies,
            [(ten_stations(5.9, 0.03), _catalog("1MB", "10MB"), Delay(latency=r)) for r in latencies],
        ),
    }
    for label, (values, cases) in sweeps.items():
        delays, (made, (panel,)) = np.array([_delays(*case, _POLICIES, requests) for case in cases]), figure()
        saved = 100 * (1 - delays[:, :-1] / delays[:, -1:])
        curves(
            panel,
            values,
            dict(zip([*_POLICIES, "IGA (infeasible)"], saved.T, strict=True)),
            xlabel=label,
            ylabel="delay saved against empty caches, %",
        )
        wins = int(np.sum(delays[:, 0] <= delays[:, 1 : len(_POLICIES)].min(axis=1)))
        claims = [
            Claim(
                "qLRU-HS has the least delay of the online policies",
                f"at {wins} of {len(values)} settings",
                wins == len(values),
            )
        ]
        if values is capacities:
            panel.set(xscale="log")
            less, less_with_counts = 1 - delays[0, 0] / delays[0, 2:4]
            ours = (
                f"{less:.1%} less, or {less_with_counts:.1%} if that counts requests; "
                f"even IGA saves only {saved[0, -1]:.1f} % against empty caches"
            )
            claims.append(Claim("At 10 GB it has about 20 % less delay than GDSIZE-ALL", ours, bool(less > 0.15)))
        yield Finding(f"By {label.partition(',')[0]} (Figs. 3 to 5)", setting, made, claims)


def _catalog(smallest: str, largest: str) -> Demand:
    return Demand.zipf(0.8, 10_000).with_sizes(smallest, largest)


def _delays(network: Network, demand: Demand, delay: Delay, policies: Sequence[str], requests: int) -> list[float]:
    """Each policy's, then IGA's, then that of empty caches. All are scaled to the replay's own mix of sizes."""
    *replays, empty = simulate(
        network, Traffic.generate(demand, requests), [*policies, {}], warmup=requests, delay=delay
    )
    iga = infeasible_greedy(network, demand, delay)
    scale = (iga.empty_delay or 0) / (empty.mean_delay or 1)
    return [*(scale * (each.mean_delay or 0) for each in replays), iga.mean_delay or 0, iga.empty_delay or 0]


def _convergence(demand: Demand, requests: int, setting: str) -> Finding:
    qs, (made, (panel,)) = [1, 0.1, 0.01, 0.001], figure()
    *delays, iga, _ = _delays(
        ten_stations(5.9, 50),
        demand,
        Delay(),
        [f"{name}:q={q}" for name in ("qlru-hs", "qlru-dd") for q in qs],
        requests,
    )
    hs, dd = delays[:4], delays[4:]
    curves(
        panel,
        qs,
        {"qLRU-HS": hs, "qLRU-Δd": dd, "IGA (infeasible)": [iga] * 4},
        xscale="log",
        xlabel="q",
        ylabel="mean delay, s",
    )
    claims = [
        Claim(
            "qLRU-HS gets closer to IGA as q falls",
            f"from {hs[0]:.0f} s to {hs[-1]:.0f} s; IGA has {iga:.0f} s",
            bool(np.all(np.diff(hs) < 0)),
        ),
        Claim("qLRU-Δd converges to a larger delay", f"{dd[-1]:.0f} s", dd[-1] > hs[-1]),
    ]
    return Finding(
        "Convergence (Fig. 1)", f"{setting} Caches of 50 GB, items of 1 to 10 GB, 5.9 stations in reach.", made, claims
    )
