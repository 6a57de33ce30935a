"""`read_demand`: popularity lists and request traces."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, Unpack

import numpy as np

from cellcache._demand import MAX_ITEM_LENGTH, Demand
from cellcache._errors import InputError
from cellcache._files import columns
from cellcache._files.columns import Column
from cellcache._files.containers.logs import log_requests
from cellcache._files.containers.opening import Document, Log, Opened, opened
from cellcache._files.demand.catalog import Catalog, Requests
from cellcache._files.documents import own_item_records
from cellcache._files.numbers import is_number
from cellcache._files.reading import BadCell, Reading, ReadOptions, Source
from cellcache._files.sites.positions import Positions
from cellcache._files.table import TOTALS, Table
from cellcache._files.times import Times

_BATCH_ROWS = 20_000


def read_demand(source: Source, **options: Unpack[ReadOptions]) -> Demand:
    """Popularity, and sizes where there are any, from a list of items or from a trace of requests."""
    with opened(source, options) as (content, reading):
        return demand_in(content, reading)


def read_demand_document(data: bytes) -> Demand:
    """Like `read_demand` without the warnings, and several times quicker for what `demand_document` wrote."""
    return own_demand(data) or read_demand(data, on_warning=lambda text: None)


def own_demand(data: bytes) -> Demand | None:
    """None unless it is what `demand_document` writes for a list of items, and has nothing to repair or remark on."""
    names: list[str] = []
    numbers = []
    try:
        for records in own_item_records(data):
            fields = ("weight", "size")[: len(records[0]) - 1]
            rows = [[record[field] for field in fields] for record in records if len(record) == len(fields) + 1]
            if not {type(number) for row in rows for number in row} <= {int, float}:
                return None
            numbers.append(np.array(rows, np.float64).reshape(len(records), len(fields)))
            names += [record["item"] for record in records]
        table = np.concatenate(numbers)
        plain = all(0 < len(name) <= MAX_ITEM_LENGTH and name.lower() not in TOTALS for name in names)
        if plain and len(set(names)) == len(names):
            return Demand._sorted(names, table[:, 0], table[:, 1] if table.shape[1] > 1 else None)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    return None


def demand_in(content: Opened, reading: Reading, watch: Callable[[Requests], None] | None = None) -> Demand:
    """With `watch`, times are read too and it sees every batch."""
    if isinstance(content, Document) and content.kind == "zipf":
        exponent, items = content.content["zipf"], content.content["items"]
        if type(items) is not int or abs(exponent) > 1e6:
            raise InputError('Zipf demand must look like {"zipf": 0.8, "items": 10000}')
        reading.count = items
        return Demand.zipf(exponent, items)
    catalog = Catalog()
    for batch in requests_in(content, reading, catalog, detailed=watch is not None):
        catalog.add(batch)
        if watch:
            watch(batch)
    reading.require_rows()
    if (
        isinstance(content, Table)
        and not reading.roles.keys() & {"weight", "time"}
        and len(catalog.names) == reading.count
    ):
        used = set(reading.roles.values())
        others = [Column(at, name) for at, name in enumerate(content.header) if name not in used]
        if any(cells and all(map(is_number, cells)) for cells in map(content.cells, others)):
            raise InputError(f"no item repeats and no weight is known; {content.listing()}. Give --column weight=NAME")
        reading.warn("no item repeats and there are no weights, so all are equally popular")
    return catalog.demand(reading)


def requests_in(content: Opened, reading: Reading, catalog: Catalog, detailed: bool) -> Iterator[Requests]:
    """With `detailed`, times, stations and positions are read as well."""
    if isinstance(content, Document):
        raise InputError(f"it is a {content.kind} file, not a list of items or requests")
    if isinstance(content, Log):
        if reading.options.get("where"):
            raise InputError("--where needs a table with columns, and this is a log")
        return log_requests(content.text, content.format, reading, catalog, detailed)
    return _table_requests(content, catalog, detailed)


def _item_and_weight(table: Table) -> tuple[Column, Column | None]:
    item, weight = table.find("item"), table.find("weight")
    filled = [Column(at, name) for at, name in enumerate(table.header) if any(table.cells(Column(at, name)))]
    if item is None and len(filled) == 1:
        item, weight = filled[0], None
    elif len(filled) == 2 and (item is None or (weight is None and not table.has_header)):
        # Two columns, one of numbers and one of names, can mean only one thing; unless the numbers are times.
        numeric = [column for column in filled if np.mean(list(map(is_number, table.cells(column)))) > 0.9]
        like_times = numeric and all(len(str(cell).partition(".")[0]) in (10, 13) for cell in table.cells(numeric[0]))
        if len(numeric) == 1 and not like_times and not any(table.find(role) for role in ("time", "size")):
            item, weight = filled[filled[0] == numeric[0]], numeric[0]
            table.reading.warn(f"column {item.name!r} was taken for the item, and {weight.name!r} for its weight")
    if item is None:
        raise InputError(f"no column is known to hold the item; {table.listing()}. Give --column item=NAME")
    table.use("item", item)
    return item, weight and table.use("weight", weight)


def _table_requests(table: Table, catalog: Catalog, detailed: bool) -> Iterator[Requests]:
    reading = table.reading
    item, weight = _item_and_weight(table)
    readers: dict[str, Callable[[list[Any]], Any]] = {"items": _item_reader(table, item)}
    if weight:
        readers["weights"] = _amount_reader(table, "weight", weight, optional=False)
    if size := table.use("size"):
        readers["sizes"] = _amount_reader(table, "size", size, optional=True)
    if (time := table.use("time")) and detailed:
        readers["times"] = _time_reader(table, time)
    positions = Positions(table) if detailed and not weight else None
    if detailed and (station := table.use("station")):
        readers["stations"] = table.text(station)
    elif positions and positions.found:
        readers["positions"] = positions.read

    rows, total = table.rows(), 0.0
    while batch := list(islice(rows, _BATCH_ROWS)):
        values, places = [], []
        for place, _, cells in batch:
            try:
                row = [read(cells) for read in readers.values()]
                if weight and row[0].lower() in TOTALS and total and math.isclose(row[1], total, rel_tol=0.01):
                    raise BadCell("it is a row of totals")
            except BadCell as cause:
                reading.skip(place, cause)
                continue
            total += row[1] if weight else 0
            values.append(row)
            places.append(place)
        if values:
            found = _as_requests(dict(zip(readers, zip(*values, strict=True), strict=True)), catalog, positions, places)
            reading.count += len(found.items)
            yield found


def _as_requests(fields: dict[str, Any], catalog: Catalog, positions: Positions | None, places: list[int]) -> Requests:
    placed, usable = None, np.ones(len(places), np.bool_)
    if positions and "positions" in fields:
        east, north = np.array(fields.pop("positions")).T
        x, y, usable = positions.finish(east, north, places)
        placed = (x[usable], y[usable], positions.degrees)
    kept: dict[str, Any] = {
        name: np.array(column, object if name in ("items", "stations") else np.float64)[usable]
        for name, column in fields.items()
    }
    kept["items"] = np.fromiter(map(catalog.number, kept["items"]), np.int64)
    return Requests(**kept, positions=placed)


def _item_reader(table: Table, column: Column) -> Callable[[list[Any]], str]:
    text = table.text(column)

    def read(cells: list[Any]) -> str:
        if len(item := text(cells)) > MAX_ITEM_LENGTH:
            raise BadCell(f"{column.name} is over {MAX_ITEM_LENGTH:,} characters long")
        return item

    return read


def _amount_reader(table: Table, role: str, column: Column, optional: bool) -> Callable[[list[Any]], float]:
    number = table.numbers(role, column)

    def read(cells: list[Any]) -> float:
        cell = cells[column.position]
        amount = 0.0 if optional and cell in (None, "", "-") else number(cell)
        if amount < 0:
            raise BadCell(f"{role} {amount:g} is negative")
        return amount

    return read


def _time_reader(table: Table, column: Column) -> Callable[[list[Any]], float]:
    day = columns.named(table.header, "date")

    def cell_of(cells: list[Any]) -> Any:
        cell = cells[column.position]
        clock_only = day and day.position != column.position and ":" in str(cell)[:3]
        return f"{str(cells[day.position]).removesuffix(' 00:00:00')} {cell}" if day and clock_only else cell

    sample = [cell_of(cells) for _, cells in table.sample if len(cells) >= len(table.header)]
    times = Times(column.name, sample, table.reading, column.unit)
    return lambda cells: times(cell_of(cells))
