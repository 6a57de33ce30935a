"""JSON, JSON Lines and GeoJSON."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from cellcache._errors import InputError, quoted
from cellcache._files.containers.grid import Grid, Row
from cellcache._files.containers.source import Text
from cellcache._files.reading import Reading

#: The columns made for the keys of an object, for bare values, and for a GeoJSON feature's own parts.
KEY, VALUE, GEOMETRY, FEATURE_ID = "(key)", "(value)", "(geometry)", "(feature id)"

_JSON_START = re.compile(r'\s*(?:(?://|#|```).*\s*)?(\{\s*["}]|\[\s*([\[\]{"]|-?[\d.]+\s*[,\]]))')
_SAMPLE = 1_000


class _Repeated(dict[str, Any]):
    """An object that has a key more than once."""

    pairs: list[tuple[str, Any]]


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    plain = dict(pairs)
    if len(plain) == len(pairs):
        return plain
    repeated = _Repeated(plain)
    repeated.pairs = pairs
    return repeated


def looks_like_json(text: Text) -> bool:
    return bool(_JSON_START.match(text.head))


def is_json_lines(text: Text) -> bool:
    first, *rest = re.split(r"[\r\n]", text.head.lstrip(), maxsplit=1)
    with suppress(ValueError, RecursionError):
        return bool(rest and rest[0].strip() and isinstance(json.loads(first), dict | list))
    return False


def parse_document(text: Text) -> Any:
    try:
        return json.loads(text.whole(), object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError("its JSON is nested past the limit of about 900 levels") from None
    except ValueError as error:
        raise InputError(str(error)[:100]) from None


def lines_grid(text: Text, reading: Reading) -> Grid:
    def records() -> Iterator[tuple[int, Any]]:
        for number, line in enumerate(text.lines(), 1):
            try:
                if line.strip():
                    yield number, json.loads(line)
            except (ValueError, RecursionError):
                reading.skip(number, "not valid JSON")

    reading.container = "json lines"
    return _grid(records(), _SAMPLE)


def document_grid(document: Any, reading: Reading) -> Grid:
    reading.container, reading.place = "json", "record"
    crs = document.get("crs") if isinstance(document, dict) and isinstance(document.get("crs"), str) else None
    if isinstance(document, dict) and document.get("type") in ("FeatureCollection", "Feature"):
        reading.container, reading.place = "geojson", "feature"
        with suppress(KeyError, TypeError):
            crs = str(document["crs"]["properties"]["name"])
        document = document.get("features", [document])
    grid = _grid(enumerate(_records_in(document), 1), None)
    grid.crs = crs
    return grid


def _records_in(document: Any) -> list[Any]:
    """The records of a list or of an object keyed by id, through any wrapping."""
    while True:
        if isinstance(document, list) and len(document) == 1 and _tables_in(document[0]):
            document = document[0]
        if not isinstance(document, dict):
            return document if isinstance(document, list) else []
        tables = _tables_in(document)
        if len(tables) > 1:
            raise InputError(f"it holds several lists ({quoted(tables)}); save the one you mean by itself")
        if not tables:
            pairs = getattr(document, "pairs", document.items())
            return [{KEY: key, **(value if isinstance(value, dict) else {VALUE: value})} for key, value in pairs]
        document = document[tables[0]]


def _tables_in(document: Any) -> list[str]:
    def is_table(value: Any, depth: int) -> bool:
        if isinstance(value, list):
            return bool(value) and isinstance(value[0], dict)
        inner = list(value.values()) if isinstance(value, dict) and depth < 3 else []
        keyed = len(inner) > 1 and all(isinstance(part, dict) for part in inner)
        return keyed or any(is_table(part, depth + 1) for part in inner)

    if not isinstance(document, dict) or len(document) > 20:
        return []
    tables = [key for key, value in document.items() if is_table(value, 0)]
    # In an object keyed by id, every record is alike; a wrapper has one part that stands out.
    alike = len(tables) > 1 and all(isinstance(value, dict) for value in document.values())
    return [] if alike else tables


def _flat(record: Any) -> dict[str, Any]:
    if not isinstance(record, dict):
        return {VALUE: record}
    if record.get("type") != "Feature":
        return record
    properties = record.get("properties")
    own = {GEOMETRY: record.get("geometry")} | ({FEATURE_ID: record["id"]} if "id" in record else {})
    return own | (properties if isinstance(properties, dict) else {})


def _grid(records: Iterable[tuple[int, Any]], sample_size: int | None) -> Grid:
    records = iter(records)
    sample = list(islice(records, sample_size))
    if sample and all(isinstance(record, list) for _, record in sample):
        return Grid((number, row if isinstance(row, list) else [row]) for number, row in chain(sample, records))
    header = list(dict.fromkeys(key for _, record in sample for key in _flat(record)))[:1000]

    def rows() -> Iterator[Row]:
        for number, record in chain(sample, records):
            yield number, list(map(_flat(record).get, header))

    return Grid(rows(), header)
