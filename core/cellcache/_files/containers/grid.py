"""What every container is turned into."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

#: A row's number in the file, and its cells.
Row = tuple[int, list[Any]]


@dataclass
class Grid:
    rows: Iterator[Row]
    #: None where the header, if there is one, is among the first rows.
    header: list[str] | None = None
    delimiter: str | None = None
    sheet: str | None = None
    crs: str | None = None
