"""The compiled part of reading logs: finding each line's fields, and numbering distinct texts."""

import secrets

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Ints
from cellcache._compiled import compiled, hot

Bytes = NDArray[np.uint8]

#: What a line is.
BLANK, UNREADABLE, NO_DEMAND, REQUEST = range(4)
#: The columns of a scan.
KIND, SIZE, TIME, TIME_END, ITEM, ITEM_END = range(6)
_SPACE, _QUOTE, _BACKSLASH, _OPEN, _CLOSE, _SLASH, _DASH, _ZERO, _G, _E, _T = b' "\\[]/-0GET'


@compiled
def scan(data: Bytes, line_ends: Ints, squid: bool) -> Ints:
    lines = np.zeros((len(line_ends), 6), np.int64)
    begin = 0
    for number, end in enumerate(line_ends):
        begin = _past_spaces(data, begin, end)
        if begin < end:
            lines[number, KIND] = (
                _squid(data, begin, end, lines[number]) if squid else _common(data, begin, end, lines[number])
            )
        begin = end + 1
    return lines


@hot
def _common(data: Bytes, at: int, end: int, line: Ints) -> int:
    """host ident user [time] "method URL protocol" status bytes ..."""
    line[TIME] = _find(data, at, end, _OPEN) + 1
    line[TIME_END] = _find(data, line[TIME], end, _CLOSE)
    request = at = line[TIME_END] + 3
    if request >= end or data[request - 1] != _QUOTE:
        return UNREADABLE
    while at < end and not (data[at] == _QUOTE and data[at + 1] == _SPACE):
        at += 2 if data[at] == _BACKSLASH else 1
    line[ITEM] = request + 4
    line[ITEM_END] = _find(data, request + 4, at, _SPACE)
    return _outcome(data, at + 2, end, request, line)


@hot
def _squid(data: Bytes, at: int, end: int, line: Ints) -> int:
    """time elapsed client result/status bytes method URL ..."""
    line[TIME], line[TIME_END] = at, _find(data, at, end, _SPACE)
    status = _find(data, at, end, _SLASH) + 1
    method = _find(data, status + 4, end, _SPACE) + 1
    line[ITEM] = _find(data, method, end, _SPACE) + 1
    line[ITEM_END] = _find(data, line[ITEM], end, _SPACE)
    return _outcome(data, status, end, method, line) if line[ITEM] < end else UNREADABLE


@hot
def _outcome(data: Bytes, at: int, end: int, method: int, line: Ints) -> int:
    """From the status on. Only a GET that the server could answer counts as demand."""
    if at + 4 >= end or data[at + 3] != _SPACE:
        return UNREADABLE
    status, size = _number(data, at, at + 3), _number(data, at + 4, _find(data, at + 4, end, _SPACE))
    if status < 0 or (size < 0 and data[at + 4] != _DASH):
        return UNREADABLE
    line[SIZE] = 0 if status == 304 else max(size, 0)
    is_get = data[method] == _G and data[method + 1] == _E and data[method + 2] == _T and data[method + 3] == _SPACE
    return REQUEST if is_get and status in (200, 203, 206, 304) and line[ITEM] < line[ITEM_END] else NO_DEMAND


@hot
def _find(data: Bytes, at: int, end: int, byte: int) -> int:
    while at < end and data[at] != byte:
        at += 1
    return min(at, end)


@hot
def _past_spaces(data: Bytes, at: int, end: int) -> int:
    while at < end and data[at] <= _SPACE:
        at += 1
    return at


@hot
def _number(data: Bytes, at: int, end: int) -> int:
    value = 0 if 0 < end - at < 14 else -1
    for byte in data[at:end]:
        value = value * 10 + (byte - _ZERO) if value >= 0 and _ZERO <= byte <= _ZERO + 9 else -1
    return value


class Numbering:
    """Numbers texts by first appearance. It keeps a keyed 64-bit hash of each, so that no log can force a clash."""

    def __init__(self) -> None:
        self.count = 0
        self._key = np.uint64(secrets.randbits(64) | 1)
        self._table = np.zeros((2**10, 2), np.uint64)

    def add(self, data: bytes, begins: Ints, ends: Ints) -> tuple[Ints, list[str]]:
        """The number of each text, and the texts that are new."""
        if 2 * (self.count + len(begins)) > len(self._table):
            known = self._table[self._table[:, 0] != 0]
            self._table = np.zeros((2 ** (3 * (self.count + len(begins))).bit_length(), 2), np.uint64)
            _look_up(self._table, known[np.argsort(known[:, 1]), 0], 0)
        hashes = _hashes(np.frombuffer(data, np.uint8), begins.copy(), ends.copy(), self._key)  # one layout to compile
        numbers = _look_up(self._table, hashes, self.count)
        new = np.flatnonzero(np.diff(np.maximum.accumulate(np.append(self.count - 1, numbers))))
        self.count += len(new)
        return numbers, [data[b:e].decode() for b, e in zip(begins[new].tolist(), ends[new].tolist(), strict=True)]


@compiled
def _hashes(data: Bytes, begins: Ints, ends: Ints, key: np.uint64) -> NDArray[np.uint64]:
    hashes = np.empty(len(begins), np.uint64)
    for text in range(len(begins)):
        value = key
        for byte in data[begins[text] : ends[text]]:
            value = (value ^ byte) * key
            value ^= value >> np.uint64(32)
        hashes[text] = max(value, np.uint64(1))
    return hashes


@compiled
def _look_up(table: NDArray[np.uint64], hashes: NDArray[np.uint64], count: int) -> Ints:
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
