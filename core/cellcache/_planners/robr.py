"""Random-order best response (Avrachenkov, Goseling and Serbetci, Algorithm 4)."""

from cellcache._arrays import Ragged
from cellcache._planners.board import board_of, placement_on
from cellcache._planners.descent import descend, random_orders
from cellcache._planners.problem import Problem
from cellcache._planners.run import Run


def solve(problem: Problem, run: Run) -> Ragged:
    board = board_of(problem, problem.start(), run.move_price)
    descend(board, random_orders(board, run), run)
    return problem.in_ranks(placement_on(board))
