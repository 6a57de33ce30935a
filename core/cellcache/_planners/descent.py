"""Best-response dynamics on a board."""

from collections.abc import Callable

import numpy as np

from cellcache._arrays import Flags, Floats, Ints
from cellcache._compiled import callable_when_compiled, called_allocating, compiled, flag, whole
from cellcache._planners.board import (
    MOVED,
    PRICE,
    VALUE,
    Board,
    fetch_size,
    holds,
    items_at,
    neighbours_of,
    set_items,
    worth,
)
from cellcache._planners.run import Run
from cellcache._response import RULES, best_items

callable_when_compiled(*RULES)


@called_allocating
def choices(board: Board, station: int, whole_head: bool) -> tuple[Ints, Floats, Flags, Ints]:
    """The station's candidates, with the worth of each, whether it is held, and its size."""
    head = board.cell_start[station + 1] - board.cell_start[station]
    before = board.previous.values[board.previous.start[station] : board.previous.start[station + 1]]
    items = np.empty(head + board.filled[station] + len(before), np.int64)
    worths, count, unrivalled = np.empty(len(items)), whole(0), 0
    # With slots, nothing past a cacheful of items that no neighbour holds can win, unless it is or was held.
    while count < head and (whole_head or unrivalled < board.capacity[station]):
        items[count], worths[count] = count, worth(board, station, count)
        price = board.totals[PRICE] * fetch_size(board, station, count)
        unrivalled += worths[count] >= board.popularity[count] * board.own_share[station] - price
        count += 1
    scanned = count
    for item in before:
        if item >= scanned and not holds(board, station, item):
            items[count], worths[count] = item, worth(board, station, item)
            count += 1
    for item in items_at(board, station):
        if item >= scanned:
            items[count], worths[count] = item, worth(board, station, item)
            count += 1
    held, size = np.empty(count, np.bool_), np.empty(count, np.int64)
    for at in range(count):
        # Insertion keeps the stragglers in order, which ties depend on.
        while at > scanned and items[at - 1] > items[at]:
            items[at - 1], items[at], worths[at - 1], worths[at] = items[at], items[at - 1], worths[at], worths[at - 1]
            at -= 1
    for at in range(count):
        held[at], size[at] = holds(board, station, items[at]), board.size[items[at]]
    return items[:count], worths[:count], held, size


@called_allocating
def take(board: Board, station: int, items: Ints, chosen: Ints, move_budget: float) -> bool:
    """Give the station the chosen ones of its items, unless that breaks the budget. True if it was a move."""
    moved = board.totals[MOVED]
    for at in range(len(chosen)):
        chosen[at] = items[chosen[at]]
        moved += fetch_size(board, station, chosen[at])
    for item in items_at(board, station):
        moved -= fetch_size(board, station, item)
    return bool(moved <= move_budget and set_items(board, station, chosen))


@compiled
def take_turns(board: Board, restless: Flags, order: Ints, sizes: Ints | None, move_budget: float) -> None:
    """Let the stations respond in this order. A station is restless until it has answered every move.

    With slots, `sizes` is None and the knapsack is never compiled.
    """
    for station in order:
        if restless[station]:
            restless[station] = False
            items, worths, held, size = choices(board, station, flag(sizes is not None))
            if sizes is None:
                best = best_items(worths, held, None, board.capacity[station])
            else:
                best = best_items(worths, held, size, board.capacity[station])
            if take(board, station, items, best, move_budget):
                for other in neighbours_of(board, station):
                    restless[other] = True


def sizes_for_turns(board: Board) -> Ints | None:
    return board.size if board.size.max(initial=1) > 1 else None


def descend(
    board: Board, next_order: Callable[[], Ints] | None = None, run: Run | None = None, move_budget: float = np.inf
) -> None:
    """Best responses, round robin unless told otherwise, until no station can gain or the run is over."""
    restless, sizes = np.ones(len(board.filled), np.bool_), sizes_for_turns(board)
    while restless.any() and not (run and run.over):
        order = next_order() if next_order else np.arange(len(restless))
        for begin in range(0, len(order), 2_000):
            if not (run and run.over):
                take_turns(board, restless, order[begin : begin + 2_000], sizes, float(move_budget))
        if run:
            run.report(board.totals[VALUE])
