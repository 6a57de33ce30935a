"""Best-response dynamics on a board."""

from collections.abc import Callable

import numpy as np

from cellcache._arrays import Flags, Ints
from cellcache._compiled import compiled
from cellcache._planners.board import Board, add, items_at, neighbours_of, remove, worth
from cellcache._response import best_items

_best_items = compiled(best_items)


@compiled
def respond(board: Board, station: int) -> bool:
    """Give the station its best response. True if that was a move."""
    first, capacity = board.cell_start[station], board.slots.start[station + 1] - board.slots.start[station]
    # Nothing past a cacheful of items that no neighbour holds can win, unless it is held and ties.
    count, unrivalled = 0, 0
    while unrivalled < capacity and first + count < board.cell_start[station + 1]:
        unrivalled += board.rivals[first + count] == 0
        count += 1
    for item in items_at(board, station):
        count = max(count, item + 1)

    worths = np.empty(count)
    for item in range(count):
        worths[item] = worth(board, station, item)
    held = board.held[first : first + count]
    wanted = np.zeros(count, np.bool_)
    for item in _best_items(worths, held, capacity):
        wanted[item] = True

    moved = False
    for item in range(count):
        if held[item] and not wanted[item]:
            remove(board, station, item)
    for item in range(count):
        if wanted[item] and not held[item]:
            add(board, station, item)
            moved = True
    return moved


@compiled
def take_turns(board: Board, restless: Flags, order: Ints) -> None:
    """Let the stations respond in this order. A station is restless until it has answered every move."""
    for station in order:
        if restless[station]:
            restless[station] = False
            if respond(board, station):
                for other in neighbours_of(board, station):
                    restless[other] = True


def descend(board: Board, next_order: Callable[[], Ints]) -> None:
    """Best responses, a batch of turns at a time, until no station can gain."""
    restless = np.ones(len(board.filled), np.bool_)
    while restless.any():
        take_turns(board, restless, next_order())
