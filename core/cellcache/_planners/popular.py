"""The baseline: every station holds the most popular items."""

from cellcache._arrays import Ragged
from cellcache._planners.problem import Problem
from cellcache._planners.run import Run


def solve(problem: Problem, run: Run) -> Ragged:
    return problem.in_ranks(problem.most_popular())
