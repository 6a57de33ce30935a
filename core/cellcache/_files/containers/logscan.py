"""The compiled part of reading logs: finding each line's fields, and telling distinct texts apart."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Flags, Floats, Ints
from cellcache._compiled import called, compiled, hot
from cellcache._files.containers.batches import CellLookup, RowBatch
from cellcache._files.containers.templates import Template

Bytes = NDArray[np.uint8]
#: The start and the end of each field of each line.
Spans = NDArray[np.int32]

_NOTHING, _MISFIT, _FIT = range(3)
#: The columns of a template's array of fields: where the text after a field is, and how the field ends.
_AFTER, _AFTER_END, _IS_NUMBER, _SPACES, _IS_QUOTED = range(5)
_SPACE, _QUOTE, _BACKSLASH, _SLASH, _HASH, _PLUS, _DASH, _POINT, _ZERO = b' "\\/#+-.0'


class Scanner:
    """Splits lines into fields by a template, which it holds as arrays for compiled code."""

    def __init__(self, template: Template) -> None:
        texts = [template.opening.encode(), *(field.after.encode() for field in template.fields)]
        ends = np.cumsum(list(map(len, texts)))
        self._texts, self._required = np.frombuffer(b"".join(texts) + b"\n", np.uint8), template.required
        self._fields = np.array(
            [
                (ends[at], ends[at + 1], each.is_number, each.spaces, texts[at][-1:] == b'"' == texts[at + 1][:1])
                for at, each in enumerate(template.fields)
            ],
            np.int64,
        )

    def scan(self, block: str, places: Ints) -> tuple[SpanBatch, Ints]:
        """Return the lines that fit the template, and the numbers of those that do not.

        Blank lines and comments are ignored.
        """
        data = np.frombuffer(block.encode(errors="backslashreplace"), np.uint8)
        ends = np.flatnonzero(data == ord("\n"))
        kinds, spans = _scan(data, ends, self._texts, self._fields, self._required)
        places = places[: len(ends)]
        return SpanBatch(places[kinds == _FIT], data, spans, np.arange(len(spans))), places[kinds == _MISFIT]


class SpanBatch(RowBatch):
    """Lines of a log. A field becomes a Python string only when it is asked for."""

    def __init__(self, places: Ints, data: Bytes, spans: Spans, rows: Ints) -> None:
        super().__init__(places, partial(_decoded, data, spans, rows))
        self.data, self.spans, self.rows = data, spans, rows

    def whole_numbers(self, position: int) -> Floats:
        return _whole_numbers(self.data, self.spans, self.rows, position)

    def are_empty(self, position: int) -> Flags:
        begin, end = self.spans[self.rows, position].T
        return np.asarray((end == begin) | ((end == begin + 1) & (self.data[begin] == _DASH)))

    def only(self, kept: Flags) -> SpanBatch:
        return SpanBatch(self.places[kept], self.data, self.spans, self.rows[kept])


def _decoded(data: Bytes, spans: Spans, rows: Ints, field: int) -> list[Any]:
    return _as_lines(data, spans, rows, field).tobytes().decode(errors="replace").split("\n")[:-1]


class SpanLookup(CellLookup):
    """A lookup that caches by a 64-bit hash of each value. The hash is keyed, so no log can force a collision."""

    def __init__(self, positions: Sequence[int], function: Callable[..., int]) -> None:
        super().__init__(positions, function)
        self._key = np.uint64(secrets.randbits(64) | 1)
        self._forget()

    def _forget(self) -> None:
        self._count, self._table, self._results = 0, np.zeros((0, 2), np.uint64), np.zeros(0, np.int64)

    def __call__(self, batch: RowBatch) -> Ints:
        assert isinstance(batch, SpanBatch)
        if self._count > self.room:
            self._forget()
        if 2 * (self._count + len(batch)) >= len(self._table):
            known = self._table[self._table[:, 0] != 0]
            self._table = np.zeros((2 ** (3 * (self._count + len(batch)) + 1).bit_length(), 2), np.uint64)
            self._results = np.resize(self._results, len(self._table) // 2)
            _numbered(self._table, known[np.argsort(known[:, 1]), 0], 0)
        hashes = _hashes(batch.data, batch.spans, batch.rows, np.array(self.positions, np.int64), self._key)
        numbers = _numbered(self._table, hashes, self._count)
        new = batch.only(np.diff(np.maximum.accumulate(np.append(self._count - 1, numbers))) > 0)
        self._results[self._count : self._count + len(new)] = list(map(self.function, *map(new.cells, self.positions)))
        self._count += len(new)
        return self._results.take(numbers)


@compiled
def _scan(data: Bytes, line_ends: Ints, texts: Bytes, fields: Ints, required: int) -> tuple[Ints, Spans]:
    kinds = np.zeros(len(line_ends), np.int64)
    # A line that fits has about one byte or more for each required field, which bounds the number of such lines.
    spans = np.empty((min(len(line_ends), 2 * len(data) // required) + 1, len(fields), 2), np.int32)
    at, fitting = 0, 0
    for number, end in enumerate(line_ends):
        while at < end and data[at] == _SPACE:
            at += 1
        while at < end and data[end - 1] == _SPACE:
            end -= 1
        if at < end and data[at] != _HASH:
            fits = fitting + 1 < len(spans) and _fit(data, at, end, texts, fields, required, spans, fitting)
            kinds[number] = _FIT if fits else _MISFIT
            fitting += fits
        at = line_ends[number] + 1
    return kinds, spans[:fitting]


@called
def _fit(data: Bytes, at: int, end: int, texts: Bytes, fields: Ints, required: int, spans: Spans, row: int) -> bool:
    at = _past(data, at, end, texts, 0, fields[0, _AFTER])
    for field in range(len(fields)):
        if at < 0:
            if field < required:
                return False
            spans[row, field, 0] = spans[row, field, 1] = 0
            continue
        first, last, begin, in_quotes = fields[field, _AFTER], fields[field, _AFTER_END], at, False
        if fields[field, _IS_NUMBER]:
            while at < end and (_ZERO <= data[at] <= _ZERO + 9 or data[at] in (_DASH, _PLUS, _POINT)):
                at += 1
            if at == begin:
                return False
        elif fields[field, _IS_QUOTED]:
            while at < end and not (data[at] == _QUOTE and _closes(data, at, end, texts, first, last)):
                at += 2 if data[at] == _BACKSLASH else 1
        elif data[at] == _QUOTE and (first == last or texts[first] <= _SPACE):
            in_quotes, at = True, at + 1  # some servers quote a field only if it has a space
            while at < end and not (data[at] == _QUOTE and data[at + 1] <= _SPACE):
                at += 1
        elif first == last:  # the last field runs to the end of the line; a host runs to the path after it
            while at < end and (field + 1 == len(fields) or data[at] != _SLASH):
                at += 1
        else:
            spaces = fields[field, _SPACES]
            while at < end and (spaces or data[at] != texts[first] or _past(data, at, end, texts, first, last) < 0):
                spaces -= spaces > 0 and data[at] == _SPACE
                at += 1
        spans[row, field, 0], spans[row, field, 1] = begin + in_quotes, min(at, end)
        at = _past(data, at + in_quotes, end, texts, first, last)
    return True


@hot
def _closes(data: Bytes, at: int, end: int, texts: Bytes, first: int, last: int) -> bool:
    """Return whether a quote ends its field: the expected text, a space or the end of the line must follow it."""
    return data[at + 1] <= _SPACE or _past(data, at, end, texts, first, last) >= 0


@hot
def _past(data: Bytes, at: int, end: int, texts: Bytes, first: int, last: int) -> int:
    """Return the position in the line after `texts[first:last]`, or -1 if that text is not at `at`."""
    for index in range(first, last):
        if at >= end or data[at] != texts[index]:
            return -1
        at += 1
        ends_run = texts[index] == _SPACE and (index + 1 == last or texts[index + 1] != _SPACE)
        while ends_run and at < end and data[at] == _SPACE:
            at += 1
    return at if at <= end else -1


@compiled
def _as_lines(data: Bytes, spans: Spans, rows: Ints, field: int) -> Bytes:
    lines, at = np.empty(len(data) + 1, np.uint8), 0
    for row in rows:
        for index in range(spans[row, field, 0], spans[row, field, 1]):
            lines[at] = data[index]
            at += 1
        lines[at] = 10
        at += 1
    return lines[:at]


@compiled
def _whole_numbers(data: Bytes, spans: Spans, rows: Ints, field: int) -> Floats:
    numbers = np.empty(len(rows))
    for at, row in enumerate(rows):
        begin, end = spans[row, field, 0], spans[row, field, 1]
        value = 0.0 if 0 < end - begin < 16 else np.nan
        for index in range(begin, end):
            value = value * 10 + (data[index] - _ZERO) if _ZERO <= data[index] <= _ZERO + 9 else np.nan
        numbers[at] = value
    return numbers


@compiled
def _hashes(data: Bytes, spans: Spans, rows: Ints, fields: Ints, key: np.uint64) -> NDArray[np.uint64]:
    hashes = np.empty(len(rows), np.uint64)
    for at, row in enumerate(rows):
        value = key
        for field in fields:
            begin, end = spans[row, field, 0], spans[row, field, 1]
            for index in range(begin, end + 1):
                value = (value ^ np.uint64(data[index] if index < end else 10)) * key
                value ^= value >> np.uint64(32)
        hashes[at] = max(value, np.uint64(1))
    return hashes


@compiled
def _numbered(table: NDArray[np.uint64], hashes: NDArray[np.uint64], count: int) -> Ints:
    """Number the hashes by first appearance, in an open-addressed table that already has `count` entries."""
    numbers, mask = np.empty(len(hashes), np.int64), len(table) - 1
    for text, value in enumerate(hashes):
        slot = np.int64(value >> np.uint64(1)) & mask
        while table[slot, 0] != value and table[slot, 0] != 0:
            slot = (slot + 1) & mask
        if table[slot, 0] == 0:
            table[slot, 0], table[slot, 1] = value, count
            count += 1
        numbers[text] = table[slot, 1]
    return numbers
