"""A placement that can be changed one copy at a time, and that knows what each copy is worth.

The worth of an item to a station is its popularity times the station's *exclusive* share: that of the users
under it whom no other holder reaches. The share depends only on which neighbours hold the item. So holders
are bit sets, a change flips one bit, and shares are remembered under a hash of the neighbours' bits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Floats, Indices, Ints, Ragged, starts_of
from cellcache._compiled import called, hot, lean, lowest_bit, view, whole
from cellcache._errors import InputError
from cellcache._planners.problem import Problem

Bits = NDArray[np.uint64]
MAX_CELLS = 200_000_000
_ONE, _HALF, _MIX = np.uint64(1), np.uint64(32), np.uint64(0x9E3779B97F4A7C15)
_MEMO = np.dtype([("key", np.uint64), ("share", np.float64)])
#: The entries of `Board.totals`.
VALUE, MOVED, PRICE = range(3)


class BitSets(NamedTuple):
    """Sparse: set `i` is `bits[at]` in word `word[at]`, for `at` from `start[i]` to `start[i + 1]`."""

    start: Ints
    word: Indices
    bits: Bits


class Graded(NamedTuple):
    """For an objective under which later copies are worth something too. Under hits, `gains` is empty."""

    gains: Floats  # by item, by the copies before, and by whether it is on the last station in reach
    regions_of: Ragged
    depth: Ints
    copies: Ints  # scratch, by region


class Board(NamedTuple):
    popularity: Floats
    size: Ints
    capacity: Ints
    own_share: Floats
    neighbours: Ragged  # here, and in `previous` and `slots`, the values are 64 bits wide: one type to compile
    # Stations have their bits in an order that keeps neighbours in few words.
    bit_of: Ints
    station_at: Ints
    near: BitSets
    regions: BitSets
    shares_before: Floats
    graded: Graded
    previous: Ragged
    held_before: Bits  # by word and item; empty if there is no earlier placement
    cell_start: Ints  # station m has a cell for each item of its head, from here on
    # What changes:
    holders: Bits  # by word and item
    slots: Ragged  # station m holds the first filled[m] values of its row
    filled: Ints
    room: Ints
    totals: Floats
    cells: NDArray[np.void]  # the last share computed for the station and item
    memo: NDArray[np.void]  # shares by hash, whatever the station and item
    scratch: Bits


def board_of(problem: Problem, start: Ragged, move_price: float = 0.0) -> Board:
    network, count = problem.network, len(problem.network)
    cell_start = starts_of(problem.head)
    if cell_start[-1] > MAX_CELLS:
        raise InputError(
            f"the stations would weigh {cell_start[-1]:,} (station, item) pairs, and the limit is {MAX_CELLS:,}; "
            "lower the capacity or the radius, or group items into larger ones"
        )
    station_at = network._nearby_order
    bit_of = np.argsort(station_at)
    neighbours, shape = network._neighbours, (count // 64 + 1, len(problem.ranks))
    near = np.sort(neighbours.row_of_values().astype(np.int64) * count + bit_of[neighbours.values]) % count
    previous = problem.previous or Ragged(np.zeros(count + 1, np.int64), np.zeros(0, np.int32))
    held_before = np.zeros(shape if problem.previous else (0, 0), np.uint64)
    bit = bit_of[previous.row_of_values()]
    np.bitwise_or.at(held_before, (bit >> 6, previous.values), _ONE << (bit & 63).astype(np.uint8))
    most = np.minimum(problem.capacity // problem.size.min(initial=2**62) + 1, len(problem.ranks))
    board = Board(
        popularity=problem.popularity,
        size=problem.size,
        capacity=problem.capacity,
        own_share=problem.own_share,
        neighbours=_wide(neighbours),
        bit_of=bit_of,
        station_at=station_at,
        near=_bit_sets(Ragged(neighbours.start, near.astype(np.int32))),
        regions=_bit_sets(network._regions_of),
        shares_before=np.concatenate(([0], np.cumsum(network._shares))),
        graded=Graded(
            problem.gains, network._regions_of, network._regions.lengths(), np.zeros(network.region_count, np.int64)
        ),
        previous=_wide(previous),
        held_before=held_before,
        cell_start=cell_start,
        holders=np.zeros(shape, np.uint64),
        slots=Ragged(starts_of(most), np.zeros(most.sum(), np.int64)),
        filled=np.zeros(count, np.int64),
        room=problem.capacity.copy(),
        totals=np.array([0.0, 0.0, move_price]),
        cells=np.zeros(cell_start[-1], _MEMO),
        memo=_memo(cell_start[-1] // 2),
        scratch=np.zeros(network.region_count // 64 + 1, np.uint64),
    )
    load(board, start)
    return board


def copy_of(board: Board) -> Board:
    """For an annealing thread, which comes back to the same sets of holders often and so gets a larger memo."""
    own: dict[str, Any] = {
        name: getattr(board, name).copy() for name in ("holders", "filled", "room", "totals", "scratch")
    }
    own["graded"] = board.graded._replace(copies=board.graded.copies.copy())
    slots = Ragged(board.slots.start, board.slots.values.copy())
    return board._replace(
        slots=slots, cells=np.zeros(len(board.cells), _MEMO), memo=_memo(32 * len(board.cells)), **own
    )


def _memo(entries: int) -> NDArray[np.void]:
    return np.zeros(2 ** min(21, int(entries).bit_length()), _MEMO)


def placement_on(board: Board) -> Ragged:
    start = starts_of(board.filled)
    return Ragged(
        start, board.slots.values[np.repeat(board.slots.start[:-1] - start[:-1], board.filled) + np.arange(start[-1])]
    )


def net_value(board: Board) -> float:
    return float(board.totals[VALUE] - board.totals[PRICE] * board.totals[MOVED])


def _bit_sets(rows: Ragged) -> BitSets:
    word = rows.values >> 6
    opens = np.ones(len(word), np.bool_)
    opens[1:] = word[1:] != word[:-1]
    opens[rows.start[:-1][rows.lengths() > 0]] = True
    first = np.flatnonzero(opens)
    bits = np.bitwise_or.reduceat(_ONE << (rows.values & 63).astype(np.uint8), first)
    return BitSets(np.searchsorted(first, rows.start), word[first], bits)


def _wide(rows: Ragged) -> Ragged:
    return Ragged(rows.start, rows.values.astype(np.int64, copy=False))


def load(board: Board, placement: Ragged, stations: Ints | None = None) -> None:
    """Give these stations, or all, their rows of the placement."""
    _load(board, _wide(placement), np.arange(len(board.filled)) if stations is None else stations)


@lean
def _load(board: Board, placement: Ragged, stations: Ints) -> None:
    for station in stations:
        set_items(board, station, placement.values[placement.start[station] : placement.start[station + 1]])


@view
def neighbours_of(board: Board, station: int) -> Indices:
    return board.neighbours.values[board.neighbours.start[station] : board.neighbours.start[station + 1]]


@view
def items_at(board: Board, station: int) -> Indices:
    return board.slots.values[board.slots.start[station] : board.slots.start[station] + board.filled[station]]


@hot
def holds(board: Board, station: int, item: int) -> bool:
    bit = board.bit_of[station]
    return bool((board.holders[bit >> 6, item] >> np.uint64(bit & 63)) & _ONE)


@hot
def flip(board: Board, station: int, item: int) -> None:
    """Only the holders' bit: enough to ask what a neighbour's copy would be worth, and to be flipped back."""
    bit = board.bit_of[station]
    board.holders[bit >> 6, item] ^= _ONE << np.uint64(bit & 63)


@called
def set_items(board: Board, station: int, items: Ints | Indices) -> bool:
    """True if that changed anything."""
    changed, before = False, board.filled[station]
    # Flipping the wanted items leaves a bit set exactly where the station gains or loses one.
    for item in items:
        flip(board, station, item)
    for slot in range(before - 1, -1, -1):
        item = board.slots.values[board.slots.start[station] + slot]
        if holds(board, station, item):
            remove(board, station, item)
            changed = True
    for item in items:
        flip(board, station, item)
        if not holds(board, station, item):
            add(board, station, item)
            changed = True
    return changed


@called
def add(board: Board, station: int, item: int) -> None:
    board.slots.values[board.slots.start[station] + board.filled[station]] = item
    _account(board, station, item)


@called
def remove(board: Board, station: int, item: int) -> None:
    items = items_at(board, station)
    for slot in range(len(items) - 1, -1, -1):
        if items[slot] == item:
            items[slot] = items[-1]
            break
    _account(board, station, item)


@hot
def _account(board: Board, station: int, item: int) -> None:
    sign = -1 if holds(board, station, item) else 1
    flip(board, station, item)
    board.filled[station] += sign
    board.room[station] -= sign * board.size[item]
    board.totals[VALUE] += sign * _gain(board, station, item)
    board.totals[MOVED] += sign * fetch_size(board, station, item)


@hot
def fetch_size(board: Board, station: int, item: int) -> int:
    bit = board.bit_of[station]
    if len(board.held_before) == 0 or (board.held_before[bit >> 6, item] >> np.uint64(bit & 63)) & _ONE:
        return 0
    return int(board.size[item])


@hot
def worth(board: Board, station: int, item: int) -> float:
    """What the station's copy of the item adds, or would add, less the price of fetching it."""
    return float(_gain(board, station, item) - board.totals[PRICE] * fetch_size(board, station, item))


@hot
def _gain(board: Board, station: int, item: int) -> float:
    graded = len(board.graded.gains) > 0
    key = np.uint64(station + 1 + (item << 32) * graded) * _MIX
    key = (key ^ (key >> _HALF)) * _MIX
    for at in range(board.near.start[station], board.near.start[station + 1]):
        key = (key ^ (board.near.bits[at] & board.holders[board.near.word[at], item])) * _MIX
        key ^= key >> _HALF
    cell = board.cell_start[station] + item
    has_cell = cell < board.cell_start[station + 1]
    if has_cell and board.cells[cell].key == key:
        return float(board.popularity[item] * board.cells[cell].share)
    entry = board.memo[key & np.uint64(len(board.memo) - 1)]
    if entry.key != key:
        entry.key, entry.share = (
            key,
            _graded_share(board, station, item) if graded else _exclusive_share(board, station, item),
        )
    if has_cell:
        board.cells[cell].key, board.cells[cell].share = key, entry.share
    return float(board.popularity[item] * entry.share)


@hot
def _next_rival(board: Board, station: int, item: int, close: int, rivals: np.uint64) -> tuple[int, int, np.uint64]:
    """The next neighbour that holds the item, or -1; and where to go on from."""
    while not rivals:
        close += 1
        if close >= board.near.start[station + 1]:
            return whole(-1), close, rivals
        rivals = board.near.bits[close] & board.holders[board.near.word[close], item]
    return board.station_at[64 * board.near.word[close] + whole(lowest_bit(rivals))], close, rivals & (rivals - _ONE)


@called
def _graded_share(board: Board, station: int, item: int) -> float:
    graded, of = board.graded, board.graded.regions_of
    for region in of.values[of.start[station] : of.start[station + 1]]:
        graded.copies[region] = 0
    other, close, rivals = _next_rival(board, station, item, board.near.start[station] - 1, np.uint64(0))
    while other >= 0:
        for region in of.values[of.start[other] : of.start[other + 1]]:
            graded.copies[region] += 1
        other, close, rivals = _next_rival(board, station, item, close, rivals)
    share = 0.0
    for region in of.values[of.start[station] : of.start[station + 1]]:
        copies, weight = graded.copies[region], board.shares_before[region + 1] - board.shares_before[region]
        share += weight * graded.gains[item, copies, whole(copies + 1 == graded.depth[region])]
    return share


@called
def _exclusive_share(board: Board, station: int, item: int) -> float:
    regions, scratch, shares_before = board.regions, board.scratch, board.shares_before
    for at in range(regions.start[station], regions.start[station + 1]):
        scratch[regions.word[at]] = regions.bits[at]
    other, close, rivals = _next_rival(board, station, item, board.near.start[station] - 1, np.uint64(0))
    while other >= 0:
        for at in range(regions.start[other], regions.start[other + 1]):
            scratch[regions.word[at]] &= ~regions.bits[at]
        other, close, rivals = _next_rival(board, station, item, close, rivals)
    share = 0.0
    for word in regions.word[regions.start[station] : regions.start[station + 1]]:
        # Regions lie in runs along the circles, and a run costs two look-ups whatever its length.
        edges = scratch[word] ^ (scratch[word] << _ONE)
        while edges:
            begin = np.int64(lowest_bit(edges))
            edges &= edges - _ONE
            end = np.int64(lowest_bit(edges)) if edges else 64
            edges &= edges - _ONE
            share += shares_before[64 * word + end] - shares_before[64 * word + begin]
    return share
