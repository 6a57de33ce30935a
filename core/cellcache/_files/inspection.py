"""`inspect_file`: a report of how the readers interpret a file."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from cellcache._errors import InputError
from cellcache._files import columns
from cellcache._files.containers.opening import Opened, OwnDocument
from cellcache._files.containers.source import open_stream
from cellcache._files.demand.catalog import Requests
from cellcache._files.demand.ranges import Ranges
from cellcache._files.demand.readers import DemandReader, all_opened
from cellcache._files.documents import item_records, outline_records, records_of
from cellcache._files.placements import placement_in
from cellcache._files.reading import Reading, ReadOptions, Sources, listed, reading_of
from cellcache._files.sites.link_files import EVIDENT_LINKS, LinkFile, read_link_file
from cellcache._files.sites.linking import saved_links
from cellcache._files.sites.measurements import survey_in
from cellcache._files.sites.networks import measured_regions, site_list
from cellcache._files.sites.oddities import check_sites
from cellcache._files.sites.positions import Positions
from cellcache._files.sites.sitelist import SiteList
from cellcache._files.sites.survey import Survey
from cellcache._files.table import Table
from cellcache._files.writers import write_records
from cellcache._model.network import Network

#: The kind of file, its details, and its records.
_Found = tuple[str, dict[str, Any], list[dict[str, Any]]]


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """The readers' interpretation of a file."""

    kind: str  #: stations, measurements, regions, links, demand, trace or placement
    container: str
    format: str = ""  #: as in `haproxy` or `twitter`; for most tables, the container
    files: int = 1
    encoding: str | None
    columns: dict[str, str]  #: from role to column
    count: int  #: rows kept
    skipped: int
    filtered: int  #: rows left out by `where`
    left_out: dict[str, int] = field(default_factory=dict)  #: rows that are not demand, by reason
    warnings: list[str]
    #: By kind: `stations`, `bounds` (west, south, east, north), `units`, `regions` and `samples`;
    #: or `nodes` and `links`; or `items`, `requests`, `most_popular`, `times` and `ranges`, which counts the
    #: requests for a range whose bytes are logged.
    details: dict[str, Any] = field(default_factory=dict)


def inspect_file(source: Sources, *, export: str | Path | None = None, **options: Unpack[ReadOptions]) -> Inspection:
    """Read a file of any kind and say what was understood. `export` saves it as clean CSV, GeoJSON or JSON.

    Several files of demand are read as one.
    """
    (kind, details, records), reading = _link_file(source, options) or _any_other(source, options, export is not None)
    if export is not None:
        write_records(Path(export), records)
    return Inspection(
        kind=kind,
        container=reading.container,
        format=reading.format or reading.container,
        files=reading.files,
        encoding=reading.encoding,
        columns=reading.roles,
        count=reading.count,
        skipped=reading.skipped,
        filtered=reading.filtered,
        left_out=dict(reading.left_out.most_common()),
        warnings=reading.warnings,
        details=details,
    )


def _link_file(source: Sources, options: ReadOptions) -> tuple[_Found, Reading] | None:
    """Read the source if it is evidently a file of links. A pipe is left alone, because it cannot be read twice."""
    one, *others = listed(source) or [b""]
    if others or not (isinstance(one, bytes) or os.path.isfile(one)):
        return None
    with reading_of(one, options) as reading, open_stream(one) as stream:
        return (_links(read_link_file(stream, reading, ())), reading) if EVIDENT_LINKS.match(stream.head) else None


def _links(file: LinkFile) -> _Found:
    details = {"nodes": len(file.nodes), "nodes_with_positions": len(file.positions), "links": len(file.links)}
    details["links_without_cost"] = sum(link.cost is None for link in file.links)
    return "links", details, [{"a": link.a, "b": link.b, "cost": link.cost} for link in file.links]


def _any_other(source: Sources, options: ReadOptions, listing: bool) -> tuple[_Found, Reading]:
    with all_opened(source, options) as (each, reading):
        if (first := next(each, None)) is None:
            raise InputError("its files are empty")
        found = _other_than_demand(first, reading, listing)
        if found and reading.has_parts:
            raise InputError(f"it holds {found[0]}, and only demand can be in several files; name one (see --member)")
        return found or _demand(chain([first], each), reading, listing), reading


def _other_than_demand(content: Opened, reading: Reading, listing: bool) -> _Found | None:
    if isinstance(content, OwnDocument) and content.kind == "regions" and (links := saved_links(content.content)):
        reading.count = len(links.links)
        return _links(links)
    if (regions := measured_regions(content, reading)) is not None:
        stations = {name for members, _ in regions for name in members}
        return "regions", {"stations": len(stations)}, [{"stations": m, "weight": w} for m, w in regions]
    if _is_placement(content) and (placement := placement_in(content, reading)) is not None:
        copies = [{"station": name, "item": item} for name, items in placement.items() for item in items]
        return "placement", {"copies": len(copies)}, copies
    if not isinstance(content, Table) or _is_of_requests(content):
        return None
    if survey := survey_in(content):
        return _measurements(survey, reading, listing)
    if _is_site_list(content) and (sites := site_list(content, reading)):
        check_sites(sites, None, reading)
        details = {"stations": len(sites.ids)} | _extent(sites)
        if placed := sites.as_sites() if sites.shapes else None:
            details["regions"] = Network.from_sites(placed, capacity=0).region_count
        return "stations", details, outline_records(_site_records(sites), placed) if listing else []
    return None


def _measurements(survey: Survey, reading: Reading, listing: bool) -> _Found:
    network = survey.network(0, False, None, reading)
    details = {"stations": len(network), "regions": network.region_count, "samples": survey.heard.row_count}
    details["samples_with_overlap"] = int(np.count_nonzero(survey.heard.lengths() > 1))
    details["samples_unheard"] = survey.heard.row_count - network.samples
    if survey.places is not None:
        details["places"] = len(np.unique(survey.places[~np.isnan(survey.places[:, 0])], axis=0))
    return "measurements", details, survey.reports() if listing else []


def _demand(each: Iterable[Opened], reading: Reading, listing: bool) -> _Found:
    spans: list[float] = []

    def watch(batch: Requests) -> None:
        if batch.times is not None:
            spans[:] = min([batch.times.min(), *spans]), max([batch.times.max(), *spans])

    ranges = Ranges(replayed=False)
    demand = (reader := DemandReader(reading, ranges)).demand(each, watch)
    reading.format = ", ".join(reader.formats)
    details = {"items": len(demand), "most_popular": demand.names(range(min(5, len(demand))))}
    found: dict[str, Any] = details | ({} if reader.has_lists else {"requests": int(demand._weights.sum())})
    found |= ({"times": list(map(float, spans))} if spans else {}) | {"sizes": demand.sizes is not None}
    found |= {} if reader.has_lists else {"ranges": ranges.located}
    return "demand" if reader.has_lists else "trace", found, item_records(demand) if listing else []


def _is_placement(content: Opened) -> bool:
    if isinstance(content, Table):
        return [name.lower() for name in content.header] == ["station", "item"]
    return isinstance(content, OwnDocument)


def _is_of_requests(table: Table) -> bool:
    """Return whether the table holds requests. Positions or stations do not rule that out: requests may have them."""
    items = [
        column for column in columns.candidates(table.header, "item") if not columns.candidates([column.name], "id")
    ]
    is_map = table.reading.place == "feature" and table.reading.container != "geojson"
    of_items = not is_map and bool(items and (table.find("time") or items[0].name.lower() == "item"))
    return table.is_log or "item" in table.asked or (of_items)


def _is_site_list(table: Table) -> bool:
    if Positions(table).found:
        return True
    if table.has_header and not table.find("item") and len(table.header) > 2:
        raise InputError(
            f"no column is known to hold positions or items; {table.listing()}. "
            "Give --column lat=NAME --column lon=NAME for stations, or --column item=NAME for demand"
        )
    table.reading.roles.clear()
    return False


def _extent(sites: SiteList) -> dict[str, Any]:
    assert sites.x is not None and sites.y is not None
    west, east = sites.x.min(), sites.x.max()
    if sites.degrees and np.ptp(sites.x % 360) < min(180, east - west - 1e-6):
        west, east = sites.x[sites.x > 0].min(), sites.x[sites.x < 0].max()  # across the 180th meridian
    bounds = [float(edge) for edge in (west, sites.y.min(), east, sites.y.max())]
    return {"bounds": bounds, "units": "degrees" if sites.degrees else "metres"}


def _site_records(sites: SiteList) -> list[dict[str, Any]]:
    capacity = "capacity_bytes" if sites.capacity_in_bytes else "capacity"
    names = (*(("lon", "lat") if sites.degrees else ("x", "y")), "radius", capacity)
    arrays = zip(names, (sites.x, sites.y, sites.radius_m, sites.capacity), strict=True)
    found = {name: np.where(np.isnan(values), None, values).tolist() for name, values in arrays if values is not None}  # type: ignore[call-overload]
    return records_of({"id": sites.ids} | found)
