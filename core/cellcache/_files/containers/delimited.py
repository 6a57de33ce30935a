"""CSV and TSV, and lists of one id a line."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from cellcache._errors import InputError
from cellcache._files.columns import known_roles
from cellcache._files.containers.grid import Grid, Row
from cellcache._files.containers.source import Text
from cellcache._files.reading import Reading

_DELIMITERS = "\t;,|"
_SAMPLE_ROWS = 60


def delimited_grid(text: Text, reading: Reading) -> Grid:
    declared = re.match(r'"?sep=(.)"?[\r\n]', text.head, re.IGNORECASE)
    delimiter = declared[1] if declared and declared[1] in _DELIMITERS else _delimiter(text.head, reading)
    reading.container = {None: "lines", "\t": "tsv"}.get(delimiter, "csv")
    if delimiter is None:
        return Grid((number, [unquoted(line.strip())]) for number, line in enumerate(text.lines(), 1))
    return Grid(_rows(text.lines(), delimiter), delimiter=delimiter)


def unquoted(line: str) -> str:
    return line[1:-1].replace('""', '"') if len(line) > 1 and line[0] == line[-1] == '"' else line


def _rows(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            # A stray quote swallows the rows after it, and they would vanish without a word.
            if reader.line_num > start and any(_swallowed(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error("a quote is opened here and not closed")
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {start}: {error}; check its quotes") from None


def _swallowed(cell: str, delimiter: str, width: int) -> bool:
    lines = cell.split("\n")
    whole_rows = [line for line in lines[1:-1] if line.count(delimiter) >= max(1, width - 1)]
    return len(lines) > 2 and len(whole_rows) == len(lines) - 2


def _delimiter(head: str, reading: Reading) -> str | None:
    """The one that reveals the most known columns; failing that, the one that every row has equally often."""
    best, best_score = None, (0, 0.0)
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(head[:200_000], newline=None), delimiter=delimiter, skipinitialspace=True)
        rows: list[list[str]] = []
        try:
            rows.extend(row for row in islice(reader, _SAMPLE_ROWS) if row)
        except csv.Error:
            rows = rows or [[]]
        width, agreeing = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        known = max((len(known_roles(row, reading)) for row in rows if len(row) > 1), default=0)
        even = agreeing / len(rows) if width > 1 and agreeing >= 0.8 * len(rows) else 0.0
        if (known > 1 or even) and (known, even) > best_score:
            best, best_score = delimiter, (known, even)
    return best
