"""Stochastic simulated annealing (Avrachenkov, Goseling and Serbetci, Algorithm 1)."""

import numpy as np

from cellcache._arrays import Ragged
from cellcache._compiled import compiled, flag
from cellcache._planners.board import VALUE, Board, board_of, placement_on
from cellcache._planners.descent import Turns, choices, settle, take
from cellcache._planners.problem import Problem
from cellcache._planners.response import ssa_items
from cellcache._planners.run import Run
from cellcache._planners.slow_turns import time_to_cool

_CANDIDATE_S = 3e-7


def solve(problem: Problem, run: Run) -> Ragged:
    cooling = time_to_cool("ssa", problem, run, _CANDIDATE_S * problem.head)
    board, random, count = board_of(problem, problem.start(), run.move_price), run.random(), len(problem.network)
    turns, step = Turns(board, cooling), 0
    for _ in cooling.sweeps(count, usual=200):
        order, responded = random.integers(count, size=count), 0
        for at in [*np.flatnonzero(random.random(count) >= run.cooling.greed).tolist(), count]:
            turns.restless[order[responded:at]] = True
            turns.take(order[responded:at])
            if at < count and not turns.over:
                _jump(board, order[at], run.cooling.temperature_at(step + at), random)
            responded = at + 1
        step += count
        run.report(board.totals[VALUE])
    settle(board, run)
    return problem.in_ranks(placement_on(board))


@compiled
def _jump(board: Board, station: int, temperature: float, random: np.random.Generator) -> None:
    items, worths, held, size = choices(board, station, flag(True))
    take(board, station, items, ssa_items(worths, held, size, board.capacity[station], temperature, random), np.inf)
