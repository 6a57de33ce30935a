"""Stochastic simulated annealing (Avrachenkov, Goseling and Serbetci, Algorithm 1)."""

import numpy as np

from cellcache._arrays import Ragged
from cellcache._compiled import compiled, flag
from cellcache._planners.board import VALUE, Board, board_of, placement_on
from cellcache._planners.descent import choices, descend, sizes_for_turns, take, take_turns
from cellcache._planners.problem import Problem
from cellcache._planners.run import Run
from cellcache._response import ssa_items


def solve(problem: Problem, run: Run) -> Ragged:
    board, random, count = board_of(problem, problem.start(), run.move_price), run.random(), len(problem.network)
    restless, sizes, step = np.ones(count, np.bool_), sizes_for_turns(board), 0
    for _ in run.sweeps(count, usual=200):
        order, responded = random.integers(count, size=count), 0
        for at in [*np.flatnonzero(random.random(count) >= run.cooling.greed).tolist(), count]:
            restless[order[responded:at]] = True
            take_turns(board, restless, order[responded:at], sizes, np.inf)
            if at < count:
                _jump(board, order[at], run.cooling.temperature_at(step + at), random)
            responded = at + 1
        step += count
        run.report(board.totals[VALUE])
    descend(board)
    return problem.in_ranks(placement_on(board))


@compiled
def _jump(board: Board, station: int, temperature: float, random: np.random.Generator) -> None:
    items, worths, held, size = choices(board, station, flag(True))
    take(board, station, items, ssa_items(worths, held, size, board.capacity[station], temperature, random), np.inf)
