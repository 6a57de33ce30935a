"""Re-planning within a budget of bytes moved, by finding the price at which it is kept."""

import math

import numpy as np

from cellcache._arrays import Ragged
from cellcache._planners.board import MOVED, PRICE, VALUE, board_of, load, placement_on
from cellcache._planners.descent import descend
from cellcache._planners.problem import Problem

_USUAL_PRICE = 0.02  # of what a station's last item is worth
_BISECTIONS = 10


def usual_price(problem: Problem) -> float:
    """Low enough to let real gains through, and high enough that a reshuffle among equals is not worth it."""
    return _USUAL_PRICE * problem.typical_worth / float(np.median(problem.size) if len(problem.size) else 1)


def price_for(problem: Problem, budget: float, lowest: float) -> float:
    """About the lowest price at which best response stays within the budget."""
    start = problem.start()
    board = board_of(problem, start)
    low, high = max(lowest, 1e-3 * usual_price(problem)), _prohibitive(problem)
    for _ in range(_BISECTIONS if low < high else 0):
        load(board, start)
        board.totals[PRICE] = price = math.sqrt(low * high)
        descend(board)
        low, high = (low, price) if board.totals[MOVED] <= budget else (price, high)
    return max(low, high)


def within_budget(problem: Problem, ranks: Ragged, price: float, budget: float, lowest: float) -> Ragged:
    """Raise the price until the plan fits the budget, then lower it to spend what is left.

    The earlier placement gets the same treatment, and the better result is kept.
    """
    results = []
    for start in (problem.in_candidates(ranks), problem.start()):
        board = board_of(problem, start, price)
        while board.totals[MOVED] > budget:
            board.totals[PRICE] = board.totals[PRICE] * 1.2 or 1.0
            descend(board)
        for factor in 0.7 ** np.arange(20):
            board.totals[PRICE] = max(lowest, price * factor)
            descend(board, move_budget=budget)
        results.append((board.totals[VALUE], placement_on(board)))
    return problem.in_ranks(max(results, key=lambda result: result[0])[1])


def _prohibitive(problem: Problem) -> float:
    return 1.01 * float((problem.popularity / problem.size).max(initial=0) * problem.own_share.max())
