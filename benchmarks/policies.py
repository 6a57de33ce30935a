"""Every policy but `adaptive` on the qLRU-HS paper's setting, and on two real traces over Melbourne."""

import cellcache
from benchmarks.measure import present, table
from cellcache import POLICIES, Delay, Replan, Traffic
from tests.support.files import DATA
from tests.support.references import MELBOURNE, paper_setting

REQUESTS = 10**7


def paper():
    network, demand = paper_setting()
    policies = [f"qlru-hs:q={q}" for q in (1, 0.1, 0.01, 0.001, 0.0001)] + [
        "qlru-dd:q=0.001",
        "qlru-dd:q=0.0001",
        "gdsize-all",
        "gdsf-all",
        "multi-lru-all",
    ]
    iga = cellcache.infeasible_greedy(network, demand)
    found = [
        (r.policy, r.mean_delay, r.hit_ratio)
        for r in cellcache.simulate(network, Traffic.generate(demand, REQUESTS), policies, warmup=REQUESTS)
    ]
    plans = [cellcache.plan(network, demand, algorithm, objective=Delay()) for algorithm in ("greedy", "anneal")]
    found += [(f"{plan.algorithm} plan", plan.mean_delay, plan.hit_probability) for plan in plans]
    for name, delay, hit in [*found, (f"IGA, {iga.overfill:.0%} over capacity", iga.mean_delay, iga.hit_probability)]:
        yield {
            "Policy": name,
            "Mean delay, s": f"{delay:.1f}",
            "Saved": f"{1 - delay / iga.empty_delay:.2%}",
            "Hit ratio": f"{hit:.4f}",
        }


def on_trace(file, capacity, every, **options):
    traffic = Traffic.read(DATA / file, on_warning=lambda text: None, **options)
    network = cellcache.read_network(MELBOURNE.path(), radius=150, capacity=capacity)
    contenders = [f"{name}:q=0.1" if name.startswith("qlru") else name for name in POLICIES if name != "adaptive"]
    contenders += [Replan(every), *(Replan(every, planner, ideal=True) for planner in ("popular", "robr", "anneal"))]
    return cellcache.simulate(network, traffic, contenders, warmup=len(traffic) // 5)


def main():
    table(paper())
    if all(map(present, (MELBOURNE.file, "movielens_ratings.csv", "web_access.log"))):
        ratings = on_trace("movielens_ratings.csv", 50, 5000, columns={"item": "movieId"})
        log = on_trace("web_access.log", "1MB", 500)
        table(
            {
                "Policy": one.policy.replace(" every 5,000", ", re-planned"),
                "MovieLens: hit ratio": f"{one.hit_ratio:.3f} ± {one.intervals['hit_ratio']:.3f}",
                "Backhaul, items": f"{one.backhaul_items:,}",
                "Log: hit ratio": f"{two.hit_ratio:.3f} ± {two.intervals['hit_ratio']:.3f}",
                "Byte hit ratio": f"{two.byte_hit_ratio:.3f}",
                "Backhaul, MB": f"{two.backhaul_bytes / 1e6:,.0f}",
            }
            for one, two in zip(ratings, log, strict=True)
        )
