"""JSON and GeoJSON: records become rows, and a nested field becomes a column such as `request.uri`."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from cellcache._errors import InputError, quoted
from cellcache._files.columns import candidates
from cellcache._files.containers.batches import Row
from cellcache._files.containers.grid import Grid
from cellcache._files.containers.source import Text
from cellcache._files.reading import Reading

#: The columns made for the keys of an object, for bare values, and for a GeoJSON feature's own parts.
KEY, VALUE, GEOMETRY, FEATURE_ID = "(key)", "(value)", "(geometry)", "(feature id)"

_JSON_START = re.compile(r'\s*(?:(?://|#|```).*\s*)?(\{\s*["}]|\[\s*([\[\]{"]|-?[\d.]+\s*[,\]]))')
_MAX_COLUMNS, _MAX_DEPTH = 1_000, 4
#: The keys that lead to a field.
FieldPath = tuple[str, ...]
_CADDY_RANGE: FieldPath = ("request", "headers", "Range")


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
        if rest and rest[0].strip():
            return isinstance(json.loads(first), dict | list)
        return len(first) < 20_000 and _is_request(json.loads(first))
    return False


def are_requests(lines: list[str]) -> bool:
    """Return whether the lines are a JSON log mixed with plain messages, as in a container's output."""
    count = 0
    for line in (line for line in lines if line.startswith("{")):
        with suppress(ValueError, RecursionError):
            count += _is_request(json.loads(line))
    # One match is not enough, because the last record of a JSON list is a whole line too.
    return count > 1 and 3 * count > len(lines)


def _is_request(record: Any) -> bool:
    """Return whether a JSON record is a logged request.

    This tells a log of one line from an object of weights, which has no text among its values.
    """
    if not (isinstance(record, dict) and any(isinstance(value, str) for value in record.values())):
        return False
    names = [*record, *(".".join(path) for path in _nested(record, ()))]
    return bool(candidates(names, "item") and candidates(names, "status")) and not _tables_in(record)


def parse_document(text: Text) -> Any:
    try:
        return json.loads(text.whole(), object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError("its JSON is nested past the limit of about 900 levels") from None
    except ValueError as error:
        raise InputError(str(error)[:100]) from None


def document_grid(document: Any, reading: Reading) -> Grid:
    reading.container, reading.place = "json", "record"
    crs = document.get("crs") if isinstance(document, dict) and isinstance(document.get("crs"), str) else None
    if isinstance(document, dict) and document.get("type") in ("FeatureCollection", "Feature"):
        reading.container, reading.place = "geojson", "feature"
        with suppress(KeyError, TypeError):
            crs = str(document["crs"]["properties"]["name"])
        document = document.get("features", [document])
    is_our_own = isinstance(document, dict) and type(document.get("format")) is int
    grid, _ = records_grid(enumerate(_records_in(document), 1), None)
    grid.is_our_own = is_our_own
    grid.crs = crs
    return grid


def _records_in(document: Any) -> list[Any]:
    """Return the records of a list or of an object keyed by id, looking inside any wrappers."""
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


def records_grid(records: Iterable[tuple[int, Any]], sample_size: int | None) -> tuple[Grid, list[FieldPath]]:
    """Return a grid of the records, and the field in each column. The first `sample_size` records set the columns."""
    records = iter(records)
    sample = list(islice(records, sample_size))
    if sample and all(isinstance(record, list) for _, record in sample):
        return Grid((number, row if isinstance(row, list) else [row]) for number, row in chain(sample, records)), []
    keys = list(dict.fromkeys(key for _, record in sample for key in _flat(record)))[:_MAX_COLUMNS]
    inner = (path for _, record in sample[:1000] for path in _nested(_flat(record), ()))
    nested = list(dict.fromkeys(inner))[: _MAX_COLUMNS - len(keys)]
    # Caddy logs only the headers that a request has, and the first range may come after the sample.
    if "resp_headers" in keys and _CADDY_RANGE not in nested:
        nested.append(_CADDY_RANGE)
    paths = [*((key,) for key in keys), *nested]

    def rows() -> Iterator[Row]:
        for number, record in chain(sample, records):
            flat = _flat(record)
            yield number, [*map(flat.get, keys), *(field_at(flat, path) for path in nested)]

    return Grid(rows(), [".".join(path) for path in paths]), paths


def _nested(record: dict[str, Any], above: FieldPath) -> Iterator[FieldPath]:
    for key, value in islice(record.items(), _MAX_COLUMNS):
        if not isinstance(value, dict):
            yield from [(*above, key)] * bool(above)
        elif len(above) + 1 < _MAX_DEPTH and key != GEOMETRY:
            yield from _nested(value, (*above, key))


def field_at(record: Any, path: FieldPath) -> Any:
    for key in path:
        record = record.get(key) if isinstance(record, dict) else None
    return record
