"""The optimum as a mixed-integer program, solved by HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

from cellcache._arrays import Ragged
from cellcache._planners.board import board_of, load, net_value, placement_on
from cellcache._planners.descent import descend
from cellcache._planners.problem import Problem, Unsuited
from cellcache._planners.run import Run

MAX_VARIABLES = 30_000
_USUAL_LIMIT_S = 60.0
_SCALE = 1e6  # HiGHS's tolerances are absolute


def solve(problem: Problem, run: Run) -> Ragged:
    """If time runs out first, this is the best placement found and the gap says so."""
    if problem.delay:
        raise Unsuited("exact is defined for hits and bytes only; use anneal")
    count, items = len(problem.network), len(problem.ranks)
    if (variables := (count + problem.network.region_count) * items) > MAX_VARIABLES:
        raise Unsuited(
            f"exact would need {variables:,} variables, and is limited to {MAX_VARIABLES:,}; "
            "use anneal, whose gap says how far from the optimum it can be"
        )
    board = board_of(problem, problem.start(), run.move_price)
    descend(board)
    if not items:
        return problem.in_ranks(placement_on(board))
    fallback, fallback_value = placement_on(board), net_value(board)
    result = program(problem, max(0.1, (run.time_limit_s or _USUAL_LIMIT_S) - run.seconds), run.move_price)
    if (
        result.x is not None
        and ((chosen := result.x[: count * items].reshape(count, items) > 0.5) @ problem.size <= problem.capacity).all()
    ):
        load(board, Ragged.from_rows([np.flatnonzero(row) for row in chosen]))
        descend(board)
    if net_value(board) < fallback_value:
        load(board, fallback)
    # With sizes, an item that is no candidate might fill a gap, so HiGHS's bound holds only if there is none.
    if result.mip_dual_bound is not None and not run.move_price and not (problem.sized and problem.tail_density):
        run.tighten([-result.mip_dual_bound / _SCALE])
    return problem.in_ranks(placement_on(board))


def program(problem: Problem, time_limit_s: float, move_price: float = 0.0) -> OptimizeResult:
    """Variables: whether each station holds each item, then whether each region is offered each item."""
    network, items = problem.network, len(problem.ranks)
    count, regions = len(network), network.region_count
    offered = sparse.hstack(
        [-sparse.kron(network._regions.as_matrix(count), sparse.eye(items)), sparse.eye(regions * items)]
    )
    unit = problem.size.max()
    load_of = sparse.hstack(
        [sparse.kron(sparse.eye(count), problem.size[None, :] / unit), sparse.coo_array((count, regions * items))]
    )
    cost = np.tile(move_price * problem.size, (count, 1))
    if problem.previous:
        cost[problem.previous.row_of_values(), problem.previous.values] = 0
    return milp(
        _SCALE * np.append(cost, -np.outer(network._shares, problem.popularity)),
        integrality=np.repeat([1, 0], [count * items, regions * items]),
        bounds=Bounds(0, 1),
        constraints=[LinearConstraint(offered, ub=0), LinearConstraint(load_of, ub=problem.capacity / unit)],
        options={"time_limit": time_limit_s, "mip_rel_gap": 1e-9},
    )
