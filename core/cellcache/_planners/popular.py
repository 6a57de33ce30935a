"""The baseline: every station holds the most popular items."""

from cellcache._arrays import Ragged
from cellcache._planners.problem import Problem, Run


def solve(problem: Problem, run: Run) -> Ragged:
    return problem.most_popular()
