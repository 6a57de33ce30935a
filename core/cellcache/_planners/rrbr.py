"""Round-robin best response (Avrachenkov, Goseling and Serbetci, Algorithm 3)."""

import numpy as np

from cellcache._arrays import Ragged
from cellcache._planners.board import board_of, placement_on
from cellcache._planners.descent import descend
from cellcache._planners.problem import Problem, Run


def solve(problem: Problem, run: Run) -> Ragged:
    board = board_of(problem, problem.most_popular())
    descend(board, lambda: np.arange(len(problem.network)))
    return placement_on(board)
