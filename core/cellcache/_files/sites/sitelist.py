"""Stations from a table, before any geometry."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cellcache._arrays import Flags, Floats, Ints
from cellcache._errors import InputError, quoted
from cellcache._files import columns
from cellcache._files.reading import BadCell, Reading
from cellcache._files.sites.positions import Positions
from cellcache._files.table import TOTALS, Table
from cellcache._network import MAX_CAPACITY, MAX_ID_LENGTH, MAX_STATIONS
from cellcache._sites import MAX_RADIUS_M, MIN_RADIUS_M
from cellcache._units import SIZES

_CELL_KEY = ("radio", "mcc", "net", "area", "cell")


@dataclass(frozen=True)
class SiteList:
    """An array is None where the file has no such column, or it was not asked for."""

    ids: list[str]
    x: Floats | None
    y: Floats | None
    degrees: bool
    assumed_metres: bool
    radius_m: Floats | None
    capacity: Floats | None
    capacity_in_bytes: bool


def read_sites(table: Table, *, radii: bool, capacities: bool, max_radius_m: float | None = None) -> SiteList:
    reading, positions = table.reading, Positions(table)
    name_of = _namer(table)
    radius_of = _radius_reader(table, max_radius_m) if radii else None
    capacity_of = _capacity_reader(table) if capacities else None
    ids, places, values = [], [], []
    for place, ordinal, cells in table.rows():
        try:
            name = name_of(cells) if name_of else str(ordinal)
            position = positions.read(cells) if positions.found else (0.0, 0.0)
            values.append(
                (*position, radius_of(cells) if radius_of else 0, *(capacity_of(cells) if capacity_of else (0, 0)))
            )
        except BadCell as cause:
            reading.skip(place, cause)
            continue
        ids.append(name)
        places.append(place)
        if len(ids) > MAX_STATIONS:
            raise InputError(f"it has over {MAX_STATIONS:,} stations, which is the limit; choose some with --where")

    x, y, radius, capacity, in_bytes = np.array(values, np.float64).reshape(-1, 5).T
    usable: Flags = np.ones(len(ids), np.bool_)
    if positions.found:
        x, y, usable = positions.finish(x, y, places)
    reading.count = int(usable.sum())
    reading.require_rows()
    if in_bytes.any() and capacity[in_bytes == 0].any():
        row = places[int(np.flatnonzero((in_bytes == 0) & (capacity > 0))[0])]
        raise InputError(f"{reading.place} {row} has a capacity in slots, and others are in bytes; give each a unit")
    if max_radius_m is not None and (cut := np.count_nonzero(radius[usable] > max_radius_m)):
        reading.warn(f"{cut:,} radii were cut to {max_radius_m:g} m")
    return SiteList(
        _distinct([name for name, kept in zip(ids, usable.tolist(), strict=True) if kept], reading),
        x[usable] if positions.found else None,
        y[usable] if positions.found else None,
        positions.found and positions.degrees,
        positions.assumed_metres,
        np.minimum(radius[usable], max_radius_m or np.inf) if radius_of else None,
        capacity[usable] if capacity_of else None,
        bool(in_bytes.any()),
    )


def _namer(table: Table) -> Callable[[list[Any]], str] | None:
    # In OpenCelliD, a cell's number means something only within its radio, operator and area.
    key = [column for name in _CELL_KEY if (column := columns.named(table.header, name))]
    column = table.find("id")
    if "id" not in table.asked and len(key) == len(_CELL_KEY) and column == key[-1]:
        table.reading.roles["id"] = "-".join(part.name for part in key)
        parts = [table.text(part) for part in key]
    elif table.use("id", column):
        parts = [table.text(column)] if column else []
    else:
        return None

    def read(cells: list[Any]) -> str:
        name = "-".join([part(cells) for part in parts])
        name = name if name.isprintable() else " ".join(name.split())
        if name.lower() in TOTALS and table.grid.header is None and cells == table.sample[-1][1]:
            raise BadCell("it is a row of totals")
        if not (0 < len(name) <= MAX_ID_LENGTH - 10 and name.isprintable()):
            raise BadCell(f"the id {name[:40]!r} is too long or has control characters")
        return name

    return read


def _radius_reader(table: Table, max_radius_m: float | None) -> Callable[[list[Any]], float] | None:
    column = table.use("radius")
    if column is None:
        return None
    number = table.numbers("radius", column)

    def read(cells: list[Any]) -> float:
        radius = number(cells[column.position])
        if radius < MIN_RADIUS_M or (radius > MAX_RADIUS_M and max_radius_m is None):
            raise BadCell(f"{column.name} is {radius:g} m; see --radius and --max-radius")
        return radius

    return read


def _capacity_reader(table: Table) -> Callable[[list[Any]], tuple[float, bool]] | None:
    column = table.use("capacity")
    if column is None:
        return None
    number = table.numbers("capacity", column)

    def read(cells: list[Any]) -> tuple[float, bool]:
        amount, unit = number.with_unit(cells[column.position])
        scaled = amount * SIZES.get(unit, 1)
        if not 0 <= scaled <= MAX_CAPACITY or (unit not in SIZES and amount % 1):
            raise BadCell(f"{column.name} {amount:g} is not a whole number of slots, or a size such as 50GB")
        return round(scaled), unit in SIZES

    return read


def _distinct(ids: list[str], reading: Reading) -> list[str]:
    taken, uses, distinct = set(ids), Counter[str](), []
    for name in ids:
        uses[name] += 1
        while uses[name] > 1 and f"{name}#{uses[name]}" in taken:
            uses[name] += 1
        distinct.append(name if uses[name] == 1 else f"{name}#{uses[name]}")
    if repeated := [name for name, used in uses.items() if used > 1]:
        reading.doubt(
            f"ids repeat ({quoted(repeated, 3)}), so later ones end in #2, #3 and so on; "
            "see --column id=NAME and --merge-within"
        )
    return distinct


def merged(sites: SiteList, within_m: float, reading: Reading) -> SiteList:
    """One site for each mast, with the id and position of its first cell and the largest radius and capacity.

    A cell joins the first site within the distance, so a row of masts does not chain into one.
    """
    from scipy.spatial import KDTree

    from cellcache._coverage.surface import surface_of

    assert sites.x is not None and sites.y is not None
    points = surface_of(sites.x, sites.y, sites.degrees).point
    tree, leader = KDTree(points), np.full(len(points), -1)
    for cell in range(len(points)):
        if leader[cell] < 0:
            near: Ints = np.array(tree.query_ball_point(points[cell], within_m))
            leader[near[leader[near] < 0]] = cell
    first, site = np.unique(leader, return_inverse=True)

    def largest(values: Floats | None) -> Floats | None:
        if values is None:
            return None
        found = np.zeros(len(first))
        np.maximum.at(found, site, values)
        return found

    reading.warn(f"{len(points):,} cells were merged into {len(first):,} sites")
    return replace(
        sites,
        ids=[sites.ids[cell] for cell in first.tolist()],
        x=sites.x[first],
        y=sites.y[first],
        radius_m=largest(sites.radius_m),
        capacity=largest(sites.capacity),
    )
