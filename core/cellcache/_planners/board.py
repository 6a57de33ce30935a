"""A placement that can be changed one copy at a time, and that knows what each copy is worth.

The worth of an item to a station is its popularity times the station's *exclusive* share: that of the users
under it whom no other holder reaches. The share depends only on which neighbours hold the item, so each
(station, item) cell keeps a hash of that set, and shares are remembered by hash.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Flags, Floats, Indices, Ints, Ragged, starts_of
from cellcache._compiled import hot, lowest_bit, view
from cellcache._errors import InputError
from cellcache._planners.problem import Problem

Bits = NDArray[np.uint64]
MAX_CELLS = 400_000_000
_ONE = np.uint64(1)


class Board(NamedTuple):
    popularity: Floats
    neighbours: Ragged
    token: Bits
    # A station's regions as a sparse bit set, and the running sum of all regions' shares.
    words: Ragged
    bits: Bits
    shares_before: Floats
    scratch: Bits
    # Station m has one cell for each item of its head, from cell_start[m] on.
    cell_start: Ints
    held: Flags
    rivals: Bits
    exclusive: Floats  # negative until computed
    memo_key: Bits
    memo_share: Floats
    # Station m holds the first filled[m] values of its row.
    slots: Ragged
    filled: Ints


def board_of(problem: Problem, start: Ragged) -> Board:
    network = problem.network
    cell_start = starts_of(problem.head)
    cells = int(cell_start[-1])
    if cells > MAX_CELLS:
        raise InputError(
            f"the stations would weigh {cells:,} (station, item) pairs, and the limit is {MAX_CELLS:,}; "
            "lower the capacity or the radius, or group items into larger ones"
        )
    memo = 2 ** min(22, (64 * cells + 1).bit_length())
    words, bits = _bit_sets(network._regions_of)
    board = Board(
        popularity=problem.demand.popularity[: problem.head.max()].copy(),
        neighbours=network._neighbours,
        token=np.random.default_rng(0).integers(2**64, size=(2 * len(network)), dtype=np.uint64),
        words=words,
        bits=bits,
        shares_before=np.concatenate(([0], np.cumsum(network._shares))),
        scratch=np.zeros(network.region_count // 64 + 1, np.uint64),
        cell_start=cell_start,
        held=np.zeros(cells, np.bool_),
        rivals=np.zeros(cells, np.uint64),
        exclusive=np.full(cells, -1.0),
        memo_key=np.zeros(memo, np.uint64),
        memo_share=np.zeros(memo),
        slots=Ragged(starts_of(problem.slots), np.zeros(problem.slots.sum(), np.int32)),
        filled=np.zeros(len(network), np.int64),
    )
    _load(board, start)
    return board


def placement_on(board: Board) -> Ragged:
    slots = board.slots
    position = np.arange(len(slots.values)) - np.repeat(slots.start[:-1], slots.lengths())
    return Ragged(starts_of(board.filled), slots.values[position < np.repeat(board.filled, slots.lengths())])


def _bit_sets(regions_of: Ragged) -> tuple[Ragged, Bits]:
    word = regions_of.values >> 6
    opens = np.ones(len(word), np.bool_)
    opens[1:] = word[1:] != word[:-1]
    opens[regions_of.start[:-1][regions_of.lengths() > 0]] = True
    first = np.flatnonzero(opens)
    bits = np.bitwise_or.reduceat(_ONE << (regions_of.values & 63).astype(np.uint8), first)
    return Ragged(np.searchsorted(first, regions_of.start), word[first]), bits


@hot
def _load(board: Board, start: Ragged) -> None:
    for station in range(len(board.filled)):
        for item in start.values[start.start[station] : start.start[station + 1]]:
            add(board, station, item)


@view
def neighbours_of(board: Board, station: int) -> Indices:
    return board.neighbours.values[board.neighbours.start[station] : board.neighbours.start[station + 1]]


@view
def items_at(board: Board, station: int) -> Indices:
    first = board.slots.start[station]
    return board.slots.values[first : first + board.filled[station]]


@hot
def holds(board: Board, station: int, item: int) -> bool:
    cell = board.cell_start[station] + item
    return bool(cell < board.cell_start[station + 1] and board.held[cell])


@hot
def add(board: Board, station: int, item: int) -> None:
    board.slots.values[board.slots.start[station] + board.filled[station]] = item
    board.filled[station] += 1
    _flip(board, station, item)


@hot
def remove(board: Board, station: int, item: int) -> None:
    items = items_at(board, station)
    for slot in range(len(items)):
        if items[slot] == item:
            items[slot] = items[-1]
    board.filled[station] -= 1
    _flip(board, station, item)


@hot
def _flip(board: Board, station: int, item: int) -> None:
    board.held[board.cell_start[station] + item] ^= True
    for other in neighbours_of(board, station):
        cell = board.cell_start[other] + item
        if cell < board.cell_start[other + 1]:
            board.rivals[cell] ^= board.token[station]
            board.exclusive[cell] = -1.0


@hot
def worth(board: Board, station: int, item: int) -> float:
    """The hit probability that the station's copy of the item adds, or would add."""
    cell = board.cell_start[station] + item
    if board.exclusive[cell] < 0:
        key = board.rivals[cell] ^ board.token[len(board.filled) + station]
        entry = key & np.uint64(len(board.memo_key) - 1)
        if board.memo_key[entry] != key:
            board.memo_key[entry] = key
            board.memo_share[entry] = _exclusive_share(board, station, item)
        board.exclusive[cell] = board.memo_share[entry]
    return float(board.popularity[item] * board.exclusive[cell])


@hot
def _exclusive_share(board: Board, station: int, item: int) -> float:
    words, scratch = board.words, board.scratch
    for at in range(words.start[station], words.start[station + 1]):
        scratch[words.values[at]] = board.bits[at]
    for other in neighbours_of(board, station):
        if holds(board, other, item):
            for at in range(words.start[other], words.start[other + 1]):
                scratch[words.values[at]] &= ~board.bits[at]
    share = 0.0
    for word in words.values[words.start[station] : words.start[station + 1]]:
        # Regions lie in runs along the circles, and a run costs two look-ups whatever its length.
        edges = scratch[word] ^ (scratch[word] << _ONE)
        while edges:
            begin = np.int64(lowest_bit(edges))
            edges &= edges - _ONE
            end = np.int64(lowest_bit(edges)) if edges else 64
            edges &= edges - _ONE
            share += board.shares_before[64 * word + end] - board.shares_before[64 * word + begin]
    return share
