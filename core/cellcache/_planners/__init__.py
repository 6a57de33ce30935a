"""The registry. A planner is a module of this package with `solve(problem, run)`, and a line here.

`solve` returns each station's items as ranks in the catalog.
"""

from types import MappingProxyType

#: Every planner's name, and what it does.
ALGORITHMS = MappingProxyType(
    {
        "popular": "every station holds the most popular items",
        "independent": "every station draws from the optimal placement probabilities",
        "joint": "groups of overlapping stations draw jointly (JCP)",
        "joint-opt": "joint draws, from probabilities optimised for the groups (JCP-OPT)",
        "greedy": "add the copy that gains most, until the caches are full",
        "robr": "best response, in random order",
        "rrbr": "best response, round robin",
        "ssa": "stochastic simulated annealing, as published",
        "dsa": "deterministic simulated annealing, as published",
        "gibbs": "Gibbs sampling, slot by slot",
        "anneal": "our own annealing, with trades between neighbours",
        "exact": "the proven optimum, for small networks",
    }
)

#: Those that take no notice of what stations hold already.
BLIND = ("popular", "independent", "joint", "joint-opt")
