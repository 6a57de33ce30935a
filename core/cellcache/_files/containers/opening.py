"""Telling the containers apart, by content and never by name."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from cellcache._errors import InputError, quoted
from cellcache._files import columns
from cellcache._files.containers import records
from cellcache._files.containers.binary import parquet_grid, workbook_grids
from cellcache._files.containers.delimited import delimited_grid
from cellcache._files.containers.logs import log_format
from cellcache._files.containers.source import Stream, Text, open_stream
from cellcache._files.documents import FORMAT
from cellcache._files.reading import Reading, ReadOptions, Source, reading_of
from cellcache._files.table import Table


@dataclass(frozen=True)
class Log:
    text: Text
    format: str


@dataclass(frozen=True)
class Document:
    """JSON in one of our own shapes, named by `kind`."""

    kind: str
    content: dict[str, Any]


Opened = Table | Log | Document
_OWN_SHAPES = {"placement": dict, "regions": list, "zipf": int | float}


@contextmanager
def opened(source: Source, options: ReadOptions) -> Iterator[tuple[Opened, Reading]]:
    with reading_of(source, options) as reading, open_stream(source) as stream:
        yield _open(stream, reading), reading


def _open(stream: Stream, reading: Reading) -> Opened:
    if not stream.head.strip():
        raise InputError("it is empty")
    if stream.head.startswith(b"PK\x03\x04"):
        return _best_sheet([Table(grid, reading) for grid in workbook_grids(stream.seekable_file(), reading)], reading)
    if stream.head.startswith(b"PAR1"):
        return Table(parquet_grid(stream.seekable_file(), reading), reading)
    text = Text(stream, reading)
    if not records.looks_like_json(text):
        log = log_format(text)
        return Log(text, log) if log else Table(delimited_grid(text, reading), reading)
    if records.is_json_lines(text):
        return Table(records.lines_grid(text, reading), reading)
    document = records.parse_document(text)
    if isinstance(document, dict):
        ours = document.keys() & {"stations", "items", *_OWN_SHAPES}
        if ours and type(version := document.get("format")) is int and version > FORMAT:
            raise InputError(f"it has format {version}, from a newer cellcache; this one reads {FORMAT}")
        for kind, shape in _OWN_SHAPES.items():
            if isinstance(document.get(kind), shape) and (kind != "zipf" or "items" in document):
                reading.container = "json"
                return Document(kind, document)
    return Table(records.document_grid(document, reading), reading)


def _best_sheet(tables: list[Table], reading: Reading) -> Table:
    fitting = [table for table in tables if len(columns.known_roles(table.header, reading)) > 1 and table.sample]
    if len(fitting) > 1:
        raise InputError(f"the sheets {quoted(t.grid.sheet for t in fitting)} could each be meant; give --sheet")
    return fitting[0] if fitting else max(tables, key=lambda table: len(table.sample))
