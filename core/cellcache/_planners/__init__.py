"""The registry. A planner is a module of this package with `solve(problem, run)`, and a line here."""

from types import MappingProxyType

#: Every planner's name, and what it does.
ALGORITHMS = MappingProxyType(
    {
        "popular": "every station holds the most popular items",
        "independent": "every station draws from the optimal placement probabilities",
        "robr": "best response, in random order",
        "rrbr": "best response, round robin",
    }
)
