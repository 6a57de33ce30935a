"""A table with its header found: columns by role, and the rows that are left after `where`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from cellcache._errors import InputError, quoted
from cellcache._files import columns
from cellcache._files.columns import UNITS, Column
from cellcache._files.containers.grid import Grid
from cellcache._files.numbers import Numbers, decimal_mark_in, is_number
from cellcache._files.reading import BadCell, Reading

_HEADER_SEARCH_ROWS, _SAMPLE_ROWS = 50, 2_000
_OPENCELLID = "radio mcc net area cell unit lon lat range samples changeable created updated averageSignal".split()
_RADIOS = ("GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT")
TOTALS = ("total", "totals", "grand total", "sum")
#: Text that a spreadsheet would run. Exports put an apostrophe before it, and reading takes that off.
FORMULA = re.compile(r"'*[=+\-@\t\r]")


def _blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


class Table:
    def __init__(self, grid: Grid, reading: Reading) -> None:
        self.grid, self.reading = grid, reading
        self._typed_by_hand = grid.header is None
        self._rows = (row for row in grid.rows if not all(map(_blank, row[1])))
        self.sample = list(islice(self._rows, _SAMPLE_ROWS))
        self._units: list[Any] = []
        self.has_header = True
        self.header = self._find_header() if grid.header is None else grid.header
        self.asked = columns.asked_for(reading)

    def _find_header(self) -> list[str]:
        top = [cells for _, cells in self.sample[:_HEADER_SEARCH_ROWS]]
        if top and len(top[0]) >= len(_OPENCELLID) and top[0][0] in _RADIOS:
            return _OPENCELLID
        # A title may use a column's name, and so may a value; the header has the most, and no numbers.
        widths = [sum(not _blank(cell) for cell in cells) for cells in top]
        usual = sorted(widths)[len(widths) // 2] if top else 0
        fit = [
            (len(columns.known_roles(cells, self.reading)) if at == 0 or usual > 1 else 0, width >= usual)
            if not any(map(is_number, cells)) or len(columns.known_roles(cells, self.reading)) > 2
            else (0, False)
            for at, (cells, width) in enumerate(zip(top, widths, strict=True))
        ]
        at = max(range(len(top)), key=fit.__getitem__, default=None)
        numbers_follow = at is not None and any(is_number(cell) for cells in top[at + 1 :] for cell in cells)
        if at is None or not (fit[at][0] or (fit[at][1] and usual > 1 and numbers_follow and at < 5)):
            self.has_header = False
            return [str(position) for position in range(1, max(map(len, top), default=0) + 1)]
        self.sample = self.sample[at + 1 :]
        if self.sample and _is_units_row(self.sample[0][1]):
            self._units = self.sample.pop(0)[1]
        return ["" if cell is None else str(cell).strip() for cell in top[at]]

    def find(self, role: str) -> Column | None:
        """The column that `--column` names for the role, or else the one with a usual name."""
        if name := self.asked.get(role):
            column = self.named(name, f"--column {role}={name}", role)
        else:
            taken = {found.position for name in self.asked.values() if (found := columns.named(self.header, name))}
            usual = [column for column in columns.candidates(self.header, role) if column.position not in taken]
            usual = [column for column in usual if not all(map(_blank, self.cells(column)))] or usual
            if not usual:
                return None
            column = usual[0]
        below = _unit_text(self._units[column.position]) if column.position < len(self._units) else ""
        return column._replace(unit=column.unit or (below if below in UNITS.get(role, ()) else ""))

    def use(self, role: str, column: Column | None = None) -> Column | None:
        if column := column or self.find(role):
            self.reading.roles[role] = column.name
        return column

    def named(self, name: str, flag: str, role: str = "") -> Column:
        if found := columns.named(self.header, name, role):
            return found
        if name.isdecimal() and len(name) < 6 and 1 <= int(name) <= len(self.header):
            return Column(int(name) - 1, self.header[int(name) - 1])
        raise InputError(f"{flag} names no column; {self.listing()}")

    def listing(self) -> str:
        if self.has_header:
            return f"its columns are {quoted(filter(None, self.header), 20)}"
        return f"it has no header, so its columns are numbered from 1 to {len(self.header)}"

    def cells(self, column: Column) -> list[Any]:
        return [cells[column.position] for _, cells in self.sample if column.position < len(cells)]

    def numbers(self, role: str, column: Column) -> Numbers:
        """The decimal mark is the user's, or what this column proves, or what the other numbers do."""
        mark = self.reading.options.get("decimal") or decimal_mark_in(self.cells(column))
        if mark is None:
            others = [found for other in UNITS if other != "time" for found in columns.candidates(self.header, other)]
            mark = decimal_mark_in(cell for other in others for cell in self.cells(other))
        if mark is None and not any("," in str(cell) for cell in self.cells(column)) and self.grid.delimiter != ";":
            mark = "."
        if mark is None and self.grid.delimiter == ",":
            mark = "."  # where the comma is the decimal mark, spreadsheets part cells with semicolons
        return Numbers(column.name, mark, UNITS.get(role, {}), column.unit)

    def text(self, column: Column) -> Callable[[list[Any]], str]:
        """Reads an id. It stays text, so `007` is not `7`."""

        def read(cells: list[Any]) -> str:
            text = _as_text(cell := cells[column.position])
            if self._typed_by_hand:
                text = text.strip()
                text = text[1:] if text[:1] == "'" and FORMULA.match(text) else text
            if not text or isinstance(cell, dict | list):
                raise BadCell(f"{column.name} is {'not text' if text else 'empty'}")
            return text

        return read

    def rows(self) -> Iterator[tuple[int, int, list[Any]]]:
        """Each row's place in the file, its number among the data rows, and its cells."""
        where = (self.reading.options.get("where") or {}).items()
        wanted = [(self.named(name, f"--where {name}={value}").position, value) for name, value in where]
        width = len(self.header)
        for ordinal, (place, cells) in enumerate(chain(self.sample, self._rows), 1):
            if len(cells) != width:
                if not all(map(_blank, cells[width:])):
                    self.reading.skip(place, f"it has {len(cells)} cells, and the header has {width}")
                    continue
                cells = cells + [None] * (width - len(cells))
            if wanted and not all(_matches(cells[position], value) for position, value in wanted):
                self.reading.filtered += 1
            elif self.has_header and cells == self.header:
                self.reading.skip(place, "it repeats the header")
            else:
                yield place, ordinal, cells


def _as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell if cell.isascii() else cell.encode(errors="backslashreplace").decode()
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, float):
        return "" if cell != cell else str(int(cell)) if cell.is_integer() else repr(cell)
    return "" if cell is None else str(cell)


def _matches(cell: Any, value: str) -> bool:
    """`a|b` matches either; letter case and the spelling of a number do not matter."""
    text = _as_text(cell).strip().casefold()
    for choice in (value.casefold(), *value.casefold().split("|")):
        with suppress(ValueError):
            if text == choice or float(text) == float(choice):
                return True
    return False


def _unit_text(cell: Any) -> str:
    return _as_text(cell).strip(" ()[]").lower()


def _is_units_row(cells: list[Any]) -> bool:
    known = {"", "-", "°", "%", "text", "count", *chain.from_iterable(UNITS.values())}
    return len(cells) > 1 and all(_unit_text(cell) in known for cell in cells)
