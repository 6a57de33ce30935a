"""The numbers in a batch of rows: weights, sizes, repeats, times and places."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from cellcache._arrays import Floats
from cellcache._files import columns
from cellcache._files.cells import as_text, is_blank
from cellcache._files.containers.batches import RowBatch
from cellcache._files.demand.evidence import falling_with
from cellcache._files.demand.fields import Fields
from cellcache._files.reading import BadCell
from cellcache._files.table import Table
from cellcache._files.times import Times

#: The reason why each unusable row of a batch cannot be used, by the row's number in the file.
Faults = dict[int, str]
_MAX_REPEAT, _DEFAULT_RANK_EXPONENT = 10**6, 0.8
_NO_SIZE = ("", "-", "n/a", "na", "#n/a", "nan", "null", "none", "unknown", "?", "-1")


class Measures:
    """Reads whole columns at once where they are plain, and cell by cell where they are not."""

    def __init__(self, table: Table, fields: Fields) -> None:
        self._table, self._fields, self._told_of_sizes = table, fields, False
        amounts = fields.keys() & {"weight", "rank", "size", "whole_size", "repeat"}
        self._numbers = {role: table.numbers(role, fields[role]) for role in amounts}
        self.time_positions = [fields["time"].position] if "time" in fields else []
        day = columns.named(table.header, "date")
        if day and "time" in fields and any(":" in str(cell)[:3] for cell in table.cells(fields["time"])[:50]):
            self.time_positions.insert(0, day.position)  # the time column has only the time of day
        self._exponent = table.reading.options.get("rank_exponent")
        if "rank" in fields and self._exponent is None:
            self._exponent = _DEFAULT_RANK_EXPONENT
            likely = [column.name for column in falling_with(table, fields["rank"])]
            table.reading.doubt(
                f"{fields['rank'].name} gives an order and no weights, so they were taken to fall as "
                f"rank^-{self._exponent}; settle it with --rank-exponent or --column weight={[*likely, 'NAME'][0]}"
            )

    def weights(self, batch: RowBatch, faults: Faults) -> Floats | None:
        if "rank" in self._fields and self._exponent is not None:
            ranks = self._amounts("rank", batch, faults) + self._ranks_begin_at_0
            return np.maximum(ranks, 1) ** -self._exponent
        return self._amounts("weight", batch, faults) if "weight" in self._fields else None

    @cached_property
    def _ranks_begin_at_0(self) -> bool:
        return any(as_text(cell).strip() == "0" for cell in self._table.cells(self._fields["rank"]))

    def repeats(self, batch: RowBatch, faults: Faults) -> Floats | None:
        if "repeat" not in self._fields:
            return None
        counts = self._amounts("repeat", batch, faults)
        for place in batch.places[(counts < 1) | (counts > _MAX_REPEAT) | (counts % 1 > 0)].tolist():
            faults.setdefault(place, f"{self._fields['repeat'].name} is not a whole number from 1 to {_MAX_REPEAT:,}")
        return counts

    def sizes(self, batch: RowBatch, role: str = "size") -> Floats | None:
        """Return each row's size, or 0 where it is unknown. A request without a size still counts."""
        if role not in self._fields:
            return None
        number = self._numbers[role]

        def read(cell: Any) -> float:
            return 0 if as_text(cell).strip().lower() in _NO_SIZE else number(cell)

        odd: Faults = {}
        sizes = self._amounts(role, batch, odd, read)
        if odd:
            self._pass_over(odd)
        return np.where(sizes > 0, sizes, 0)

    def _pass_over(self, odd: Faults) -> None:
        reading = self._table.reading
        if not self._told_of_sizes:
            reading.doubt(f"{reading.place} {min(odd)}: {odd[min(odd)]}; such rows count, without a size")
        self._told_of_sizes = True

    def _amounts(
        self, role: str, batch: RowBatch, faults: Faults, read: Callable[[Any], float] | None = None
    ) -> Floats:
        position, number = self._fields[role].position, self._numbers[role]
        amounts = batch.whole_numbers(position) * number(1)
        amounts[amounts < 0] = np.nan
        if read and (unread := np.isnan(amounts)).any():  # a whole column may be empty, which is no work for Python
            amounts[unread] = np.where(batch.only(unread).are_empty(position), read(""), np.nan)
        _fill_in(amounts, batch, lambda rest: rest.cells(position), read or number, faults)
        for place, amount in zip(batch.places[amounts < 0].tolist(), amounts[amounts < 0].tolist(), strict=True):
            faults.setdefault(place, f"{role} {amount:g} is negative")
        return amounts

    @cached_property
    def times(self) -> Times:
        rows = [cells for _, cells in self._table.sample if len(cells) > max(self.time_positions)]
        sample = [self.moment(*(cells[position] for position in self.time_positions)) for cells in rows]
        return Times(self._fields["time"].name, sample, self._table.reading, self._fields["time"].unit)

    @staticmethod
    def moment(*cells: Any) -> Any:
        """Return one timestamp from a single cell, or from a date and a time of day."""
        if len(cells) == 1 or is_blank(cells[0]) or ":" not in str(cells[1])[:3]:
            return cells[-1]
        return f"{str(cells[0]).removesuffix(' 00:00:00')} {cells[1]}"

    def seconds(self, batch: RowBatch, faults: Faults) -> Floats:
        def moments(rows: RowBatch) -> list[Any]:
            cells = list(map(rows.cells, self.time_positions))
            if len(cells) == 2 and self._table.is_log:
                return list(map(" ".join, zip(*cells, strict=True)))
            return cells[0] if len(cells) == 1 else list(map(self.moment, *cells))

        if not self.time_positions:
            return np.full(len(batch), np.nan)
        seconds = self.times.at_once(moments(batch))
        _fill_in(seconds, batch, moments, self.times, faults)
        return seconds


def each_read(
    batch: RowBatch, cells: list[Any], read: Callable[[Any], Any], faults: Faults, otherwise: Any
) -> list[Any]:
    values = []
    for place, cell in zip(batch.places.tolist(), cells, strict=True):
        try:
            values.append(read(cell))
        except BadCell as cause:
            faults.setdefault(place, str(cause))
            values.append(otherwise)
    return values


def _fill_in(
    values: Floats,
    batch: RowBatch,
    cells_of: Callable[[RowBatch], list[Any]],
    read: Callable[[Any], float],
    faults: Faults,
) -> None:
    if (unread := np.isnan(values)).any():
        rest = batch.only(unread)
        values[unread] = each_read(rest, cells_of(rest), read, faults, np.nan)
