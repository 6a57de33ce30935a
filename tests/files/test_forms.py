"""One site list and one demand list, saved in every form, must give the same plan."""

import csv
import gzip
import io
import json

import openpyxl
import pyarrow
import pyarrow.parquet
import pyproj
import pytest
import zstandard

import cellcache
from tests.support.command import run_json

SITES = [
    {"id": "007", "lat": -37.81517, "lon": 144.97476, "radius": 1250.5, "capacity": 2},
    {"id": "Café", "lat": -37.81524, "lon": 144.96256, "radius": 900, "capacity": 3},
    {"id": "7", "lat": -37.81239, "lon": 144.9712, "radius": 1100.25, "capacity": 1},
]
DEMAND = [
    {"item": "Amélie", "weight": 12500.5, "size": 1500000},
    {"item": "007", "weight": 8300, "size": 20000},
    {"item": "a, b", "weight": 4200, "size": 3500},
    {"item": "7", "weight": 170.25, "size": 999},
    {"item": "x;y", "weight": 9, "size": 1},
]


def rows_of(records):
    return [list(records[0]), *(list(record.values()) for record in records)]


def delimited(rows, delimiter=",", end="\n", number=str):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end)
    writer.writerows([[cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows])
    return text.getvalue()


def workbook(records):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in [["Export"], [], *rows_of(records)]:
        sheet.append([None, *row])
    book.save(file)
    return file.getvalue()


def parquet(records):
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), file)
    return file.getvalue()


def continental(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "csv": lambda r: delimited(rows_of(r)),
    "tsv": lambda r: delimited(rows_of(r), "\t"),
    "crlf": lambda r: delimited(rows_of(r), end="\r\n"),
    "cr": lambda r: delimited(rows_of(r), end="\r"),
    "utf-8 with a mark": lambda r: delimited(rows_of(r)).encode("utf-8-sig"),
    "utf-16": lambda r: delimited(rows_of(r), "\t", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda r: delimited(rows_of(r)).encode("utf-16-be"),
    "cp1252": lambda r: delimited(rows_of(r)).encode("cp1252"),
    "decimal commas": lambda r: delimited(rows_of(r), ";", number=continental),
    "thousands commas": lambda r: delimited(rows_of(r), number="{:,}".format),
    "thousands spaces": lambda r: delimited(rows_of(r), ";", number=lambda n: continental(n).replace(".", "\u202f")),
    "break in quotes": lambda r: delimited(rows_of([x | {"remark": "two\nlines"} for x in r]), end="\r\n"),
    "titles": lambda r: "Site and item export\nDate:,2024-01-01\n\n" + delimited(rows_of(r)),
    "empty rows and columns": lambda r: delimited(
        [x for row in rows_of(r) for x in (["", *row, "", ""], [], ["", ""])]
    ),
    "upper case, reversed": lambda r: delimited(rows_of([{k.upper(): v for k, v in reversed(x.items())} for x in r])),
    "json": json.dumps,
    "json wrapped": lambda r: json.dumps({"meta": {"n": 3}, "data": {"results": r}}, indent=2),
    "json keyed": lambda r: json.dumps({next(iter(x.values())): dict(list(x.items())[1:]) for x in r}),
    "json lines": lambda r: "\n".join(map(json.dumps, r)),
    "xlsx": workbook,
    "parquet": parquet,
    "gzip": lambda r: gzip.compress(delimited(rows_of(r)).encode()),
    "zstd": lambda r: zstandard.compress(json.dumps(r).encode()[:20]) + zstandard.compress(json.dumps(r).encode()[20:]),
}


def dms(value, letters, pattern):
    minutes, seconds = divmod(round(abs(value) * 3600, 3), 60)
    return pattern.format(d=int(minutes // 60), m=int(minutes % 60), s=round(seconds, 3), h=letters[value < 0])


def two_columns(pattern):
    return lambda lon, lat: {"lat": dms(lat, "NS", pattern), "lon": dms(lon, "EW", pattern)}


TO_MGA = pyproj.Transformer.from_crs(4326, 28355, always_xy=True).transform
POSITIONS = {
    "dms": two_columns("{d}°{m}'{s}\"{h}"),
    "letter first": two_columns("{h} {d}º {m}′ {s}″"),
    "letter inside": two_columns("{d}{h}{m}'{s}\""),
    "colons": two_columns("{d}:{m}:{s}{h}"),
    "d m s": two_columns("{d}d{m}m{s}s {h}"),
    "packed": two_columns("{d}{m:02}{s:06.3f}{h}"),
    "decimal with letter": lambda lon, lat: {"lat": f"{-lat}° S", "lon": f"{lon}E"},
    "swapped axes": lambda lon, lat: {"lat": lon, "lon": lat},
    "pair": lambda lon, lat: {"location": f"Melbourne\n({lat}, {lon})"},
    "pair, east first": lambda lon, lat: {"coordinates": f"[{lon},{lat}]"},
    "pair of dms": lambda lon, lat: {"position": " ".join(two_columns("{d}°{m}'{s}\"{h}")(lon, lat).values())},
    "wkt": lambda lon, lat: {"the_geom": f"POINT ({lon} {lat})"},
    "projected wkt": lambda lon, lat: {"geom": "SRID=28355;POINT({} {})".format(*TO_MGA(lon, lat))},
    "object": lambda lon, lat: {"location": str({"latitude": str(lat), "longitude": str(lon)})},
    "geojson text": lambda lon, lat: {"geometry": json.dumps({"type": "Point", "coordinates": [lon, lat]})},
}


def content(form, records):
    made = FORMS[form](records)
    return made.encode() if isinstance(made, str) else made


def placed(position):
    return [
        {"id": s["id"], **position(s["lon"], s["lat"]), "radius": s["radius"], "capacity": s["capacity"]} for s in SITES
    ]


def expected():
    ids, lat, lon, radius, capacity = zip(*(site.values() for site in SITES), strict=True)
    network = cellcache.Network.from_discs(lon, lat, radius=radius, capacity=capacity, ids=ids, degrees=True)
    return cellcache.plan(network, cellcache.Demand.from_weights({x["item"]: x["weight"] for x in DEMAND}), "rrbr")


def assert_same_plan(sites, demand=None, **options):
    network = cellcache.read_network(sites, on_warning=print, **options)
    demand = cellcache.read_demand(demand or content("csv", DEMAND), on_warning=print)
    result = cellcache.plan(network, demand, "rrbr")
    assert result.placement == expected().placement
    assert result.hit_probability == pytest.approx(expected().hit_probability, abs=1e-9)
    assert network.sites.y == pytest.approx([site["lat"] for site in SITES], abs=1e-9)
    assert demand.sizes.tolist() == [item["size"] for item in DEMAND]


@pytest.mark.parametrize("form", FORMS)
def test_containers_and_tables(form):
    assert_same_plan(content(form, SITES), content(form, DEMAND[::-1]))


@pytest.mark.parametrize("spelling", POSITIONS)
def test_positions(spelling):
    assert_same_plan(content("csv", placed(POSITIONS[spelling])))


def test_projected_metres_with_a_crs():
    sites = placed(lambda lon, lat: dict(zip("xy", TO_MGA(lon, lat), strict=True)))
    assert_same_plan(content("csv", sites), crs="EPSG:28355")


@pytest.mark.parametrize("projected", [False, True])
def test_geojson(projected):
    features = [
        {
            "type": "Feature",
            "id": site.pop("id"),
            "geometry": {"type": "Point", "coordinates": site.pop("at")},
            "properties": site,
        }
        for site in placed(lambda *at: {"at": TO_MGA(*at) if projected else at})
    ]
    crs = {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::28355"}}} if projected else {}
    assert_same_plan(json.dumps({"type": "FeatureCollection", "features": features, **crs}).encode())


def test_other_names_and_units_from_standard_input(tmp_path):
    rows = [["Nom", "B", "L", "Portée (km)", "Places"]]
    rows += [[s["id"], s["lat"], s["lon"], s["radius"] / 1000, f"{s['capacity']} slots"] for s in SITES]
    (tmp_path / "demand").write_bytes(content("gzip", DEMAND))
    names = [f"--column={pair}" for pair in ("id=nom", "lat=B", "lon=L", "capacity=Places")]
    result = run_json(
        "plan", "-", *names, "--demand", tmp_path / "demand", "--algorithm", "rrbr", input=delimited(rows)
    )
    assert result["hit_probability"] == pytest.approx(expected().hit_probability, abs=1e-12)
