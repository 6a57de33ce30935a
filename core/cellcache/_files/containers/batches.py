"""Batches of rows that are processed by column, to keep the work for each row small."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np

from cellcache._arrays import Flags, Floats, Ints

#: A row's number in the file, and its cells.
Row = tuple[int, list[Any]]


class RowBatch:
    """Rows of a table. A column is taken out only when it is asked for."""

    def __init__(self, places: Ints, cells_at: Callable[[int], list[Any]]) -> None:
        self.places, self._cells_at = places, cells_at

    @staticmethod
    def of(rows: Sequence[Row]) -> RowBatch:
        places = np.array([place for place, _ in rows], np.int64)
        return RowBatch(places, lambda position: [cells[position] for _, cells in rows])

    def __len__(self) -> int:
        return len(self.places)

    def cells(self, position: int) -> list[Any]:
        return self._cells_at(position)

    def whole_numbers(self, position: int) -> Floats:
        """Return a column as numbers, with NaN for each cell that needs the full parser."""
        return plain_numbers(self.cells(position), fractions=False)

    def are_empty(self, position: int) -> Flags:
        """Return a mask of the cells that have nothing, or the `-` that a log writes for nothing."""
        return np.array([cell in (None, "", "-") for cell in self.cells(position)], np.bool_)

    def only(self, kept: Flags) -> RowBatch:
        if kept.all():
            return self
        flags = kept.tolist()
        return RowBatch(self.places[kept], lambda position: list(compress(self.cells(position), flags)))


def plain_numbers(cells: list[Any], fractions: bool) -> Floats:
    """Return the cells as numbers if they are all numbers or all bare digits. Otherwise return NaN for each."""
    kinds = set(map(type, cells))
    with suppress(ValueError, OverflowError):
        if kinds == {str}:
            digits = "".join(cells).replace("-", "")
            if digits.isascii() and (digits.replace(".", "") if fractions else digits).isdigit():
                return _finite(np.array(["nan" if cell in ("", "-") else cell for cell in cells], np.float64))
        elif kinds <= {int, float, type(None)}:
            return _finite(np.array(cells, np.float64))
    return np.full(len(cells), np.nan)


def _finite(numbers: Floats) -> Floats:
    return np.where(np.abs(numbers) < 1e20, numbers, np.nan)


class _Answers(dict[Any, int]):
    """A cache of a function's results. Looking up a missing key calls the function."""

    function: Callable[[Any], int]

    def __missing__(self, key: Any) -> int:
        answer = self[key] = self.function(key)
        return answer


class CellLookup:
    """A function of some columns, called once for each distinct value and in the order of the rows."""

    def __init__(self, positions: Sequence[int], function: Callable[..., int]) -> None:
        self.positions, self.function = positions, function
        #: The limit on cached results. A cache that grows past it is cleared.
        self.room = 2**17
        #: The first row's other cells. Often every row has the same ones, as in a log with one host.
        self._usual: list[Any] | None = None
        self._by_first, self._by_all = _Answers(), _Answers()
        self._by_first.function = lambda cell: function(cell, *self._usual or ())
        self._by_all.function = lambda cells: function(*cells)

    def __call__(self, batch: RowBatch) -> Ints:
        for answers in (self._by_first, self._by_all):
            if len(answers) > self.room:
                answers.clear()
        first, *others = map(batch.cells, self.positions)
        if first and self._usual is None:
            self._usual = [column[0] for column in others]
        # A key of one cell is found much faster than a tuple.
        as_usual = all(
            column.count(cell) == len(first) for column, cell in zip(others, self._usual or (), strict=False)
        )
        found = (
            map(self._by_first.__getitem__, first)
            if as_usual
            else map(self._by_all.__getitem__, zip(first, *others, strict=True))
        )
        try:
            return np.fromiter(found, np.int64, len(batch))
        except TypeError:  # a list or an object cannot be a key
            return np.fromiter(map(self.function, first, *others), np.int64, len(batch))
