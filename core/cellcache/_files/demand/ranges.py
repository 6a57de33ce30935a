"""Which bytes of its item each logged request was sent."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cellcache._arrays import Flags, Floats, Ints
from cellcache._errors import counted, quoted
from cellcache._files.cells import as_text
from cellcache._files.containers.batches import RowBatch
from cellcache._files.demand import rule
from cellcache._files.demand.catalog import ItemCounts
from cellcache._files.demand.fields import Fields, gives_whole_sizes
from cellcache._files.demand.measures import Faults, Measures
from cellcache._files.reading import BadCell, Reading
from cellcache._files.table import Table

#: The largest item that a replay cuts into slices. It bounds the work that one line can ask for.
MAX_SLICED_SIZE = 2**40
#: The reason for leaving out a range that continues a viewing.
FURTHER = "further range of a viewing"
_UNKNOWN = "range of unknown bytes"
_NUMBERS = ("range_start", "range_end", "sent")
#: `Content-Range` or `Range`. A W3C log writes a space as `+` or `%20`, and a table may leave out the unit.
_RANGE = re.compile(r"(?:bytes(?:[ =+]|%20|%3D) ?|^)(\d{0,40}) ?- ?(\d{0,40})(?:/(\d{1,40}|\*))?(?![\d,./-])", re.I)


class Spans(NamedTuple):
    """The bytes of its item that each row was sent."""

    first: Floats  # negative if it counts from the item's end, and NaN if unknown
    lengths: Floats  # infinite if they run to the item's end
    ends: Floats  # the item is at least so long
    sizes: Floats  # of the item, or 0
    is_range: Flags

    def only(self, kept: Flags) -> Spans:
        return Spans._make(column[kept] for column in self)


class _Range(NamedTuple):
    """The bytes that one cell names."""

    first: float  # negative if it counts from the item's end
    length: float  # infinite if the range runs to the item's end
    end: float = 0  # only if the response gave it, since a client may ask for more than there is
    size: float = 0


_NO_RANGE = _Range(math.nan, math.inf)


def _range_in(cell: Any) -> _Range:
    """Parse one range of bytes. Anything else, such as several ranges, gives `_NO_RANGE`."""
    found = _RANGE.search(as_text(cell[0] if isinstance(cell, list) and len(cell) == 1 else cell).strip())
    if not found:
        return _NO_RANGE
    first, last, size = found.groups()
    if not first:
        return _Range(-float(last), float(last)) if last.strip("0") else _NO_RANGE
    begin, end = float(first), float(last) + 1 if last else math.inf
    whole = float(size) if size and size != "*" else 0
    if end <= begin or (size and end > (whole or 1e300)):
        return _NO_RANGE
    return _Range(begin, end - begin, end if size else 0, whole)


class RangeColumns:
    """The columns of one table that say which bytes were sent. It is false if none says where a range begins."""

    def __init__(self, table: Table, fields: Fields) -> None:
        self._has_status = "status" in fields
        own = {column.position for role, column in fields.items() if role in ("item", "time", "weight", "rank")}
        found = {role: table.find(role) for role in ("part", "range", "range_start", "range_end")}
        self._columns = {role: column for role, column in found.items() if column and column.position not in own}
        if not self._columns.keys() - {"range_end"}:
            self._columns = {}
            return
        size = fields.get("size")
        sent = table.find("sent") or (size if size and not gives_whole_sizes(size) else None)
        # Beside another column for the response's bytes, a plain `size` is the item's.
        is_of_item = size and sent and size.position != sent.position and size.name.lower() == "size"
        whole = size if is_of_item else next(filter(gives_whole_sizes, table.usual("size")), None)
        self._columns |= {"sent": sent} if sent else {}
        self._sent, self._whole = (column and Measures(table, {"size": column}) for column in (sent, whole))
        self.positions = {column.position for column in (*self._columns.values(), whole) if column}
        self._numbers = {role: table.numbers(role, self._columns[role]) for role in self._columns.keys() & _NUMBERS}
        table.reading.roles |= {role: column.name for role, column in self._columns.items()}

    def __bool__(self) -> bool:
        return bool(self._columns)

    def spans(self, batch: RowBatch, answers: Ints, faults: Faults) -> Spans:
        """Read each row's bytes. Without a status column, a row is a range if it has one."""
        rows = answers == rule.PART if self._has_status else self._with_a_range(batch)
        ranges = np.tile(np.array(_Range(0, math.inf)), (len(batch), 1))
        if rows.any():
            ranges[rows] = self._ranges(batch.only(rows))
        first, length, end, size = ranges.T
        length = np.where(answers == rule.NO_BODY, 0, np.minimum(length, self._bytes_sent(batch)))
        end = np.fmax(end, np.maximum(first, 0) + np.where(length < math.inf, np.maximum(length, 1), 1)) * rows
        if self._whole and (stated := self._whole.sizes(batch)) is not None:
            size = np.maximum(size, stated)
        first[too_large := rows & (np.maximum(end, size) > MAX_SLICED_SIZE)] = math.nan
        for place in batch.places[too_large].tolist():
            faults.setdefault(place, f"its range is of an item of over {MAX_SLICED_SIZE:,} bytes, which is the limit")
        return Spans(first, length, end, size, rows)

    def _with_a_range(self, batch: RowBatch) -> Flags:
        roles = self._columns.keys() - {"sent", "range_end"}
        cells = (batch.cells(self._columns[role].position) for role in roles)
        filled = [[as_text(cell).strip() not in ("", "-") for cell in each] for each in cells]
        return np.asarray(np.any(filled, axis=0), np.bool_)

    def _ranges(self, batch: RowBatch) -> Floats:
        """Read each row's range from the first column that has one. What was answered goes before what was asked."""
        found, unread = np.tile(np.array(_NO_RANGE), (len(batch), 1)), np.ones(len(batch), np.bool_)
        for role in ("part", "range_start", "range"):
            if role in self._columns and unread.any():
                cells = (rest := batch.only(unread)).cells(self._columns[role].position)
                found[unread] = self._from_offsets(rest) if role == "range_start" else list(map(_range_in, cells))
                unread = np.isnan(found[:, 0])
        return found

    def _from_offsets(self, batch: RowBatch) -> Floats:
        first, end = self._offsets("range_start", batch), self._offsets("range_end", batch) + 1
        first[end <= first] = math.nan
        length = np.where(np.isnan(end - first), math.inf, end - first)
        return np.column_stack((first, length, np.where(length < math.inf, end, 0), np.zeros(len(batch))))

    def _offsets(self, role: str, batch: RowBatch) -> Floats:
        if role not in self._columns:
            return np.full(len(batch), math.nan)
        position, number = self._columns[role].position, self._numbers[role]
        offsets = batch.whole_numbers(position) * number(1)
        unread = np.isnan(offsets)
        offsets[unread] = [_or_nan(number, cell) for cell in batch.only(unread).cells(position)]
        return np.where(offsets >= 0, np.floor(offsets), math.nan)

    def _bytes_sent(self, batch: RowBatch) -> Floats:
        """Return the bytes of each body, or infinity where they were not logged. Apache writes `-` for 0."""
        sent = self._sent.sizes(batch) if self._sent else None
        if sent is None:
            return np.full(len(batch), math.inf)
        position, unread = self._columns["sent"].position, sent == 0
        unread[unread] = batch.only(unread).whole_numbers(position) != 0
        number, cells = self._numbers["sent"], batch.only(unread).cells(position)
        sent[unread] = [0 if cell == "-" or _or_nan(number, cell) == 0 else math.inf for cell in cells]
        return np.ceil(sent)


def _or_nan(number: Callable[[Any], float], cell: Any) -> float:
    with suppress(BadCell):
        return number(cell)
    return math.nan


class Ranges:
    """What the files that are read as one say of their ranges.

    Only at the end is it known whether they locate any. So with `replayed`, the rows of both readings are kept: the
    further ranges of viewings, for slices, and the ranges of unknown bytes, for whole items.
    """

    def __init__(self, replayed: bool) -> None:
        self.replayed = replayed
        #: The ranges whose bytes are known, and the others.
        self.located = self.unlocated = 0
        self._further, self._unread, self._has_unread_ranges = 0, 0, False
        #: By item: the size that a row states, and the farthest byte that a range reaches.
        self._sizes, self._ends = np.zeros(0), np.zeros(0)

    def add_unread(self, requests: int, has_ranges: bool) -> None:
        """Count requests from a table that has no column for ranges."""
        self._unread += requests
        self._has_unread_ranges |= has_ranges

    def add(self, items: Ints, spans: Spans, further: Flags) -> None:
        unlocated = int(np.isnan(spans.first).sum())
        self.located, self.unlocated = self.located + int(spans.is_range.sum()) - unlocated, self.unlocated + unlocated
        self._further += int(further.sum())
        if (most := int(items.max(initial=0)) + 1) > len(self._sizes):
            self._sizes, self._ends = np.pad(self._sizes, (0, most)), np.pad(self._ends, (0, most))
        np.maximum.at(self._sizes, items, spans.sizes)
        np.maximum.at(self._ends, items, spans.ends)

    def finish(self, catalog: ItemCounts, reading: Reading) -> None:
        """Settle what a replay leaves out, and give the catalog the sizes that the ranges show."""
        if not self.replayed:
            return
        if not self.located:
            reading.left_out += {FURTHER: self._further}
            if self.unlocated or self._has_unread_ranges:
                reading.warn(
                    "it does not say where its ranges begin, so whole items are replayed, and no slices; "
                    "log the Content-Range header, or give --column range=NAME"
                )
            return
        reading.left_out += {_UNKNOWN: self.unlocated}
        if self._unread:
            reading.doubt(
                f"{counted(self._unread, 'request')} came from files without a column for ranges, "
                "and each is replayed as a whole item"
            )
        catalog.raise_sizes(self._sizes)
        if len(unknown := catalog.raise_sizes(self._ends)):
            reading.warn(
                f"the size of {counted(len(unknown), 'item')} is not logged, so each ends at the last byte that a "
                f"range reached: {quoted((catalog.names[item] for item in unknown.tolist()), 3)}"
            )
