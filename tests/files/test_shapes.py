"""Sectors and polygons, against sampled points and closed forms."""

import json
import math

import numpy as np
import pyproj
import pytest
import shapely

import cellcache
from cellcache import Demand, InputError, Network, Sector, Shape, Sites
from cellcache._coverage import overlay
from cellcache._files.documents import network_document
from tests.support import shapes
from tests.support.command import run, run_json
from tests.support.files import CASES

HERE = {"cwd": CASES / "inputs"}
SQUARE = "POLYGON ((0 0, 100 0, 100 100, 0 100, 0 0))"


def read(text, said=None, **options):
    data = text.encode() if isinstance(text, str) else text
    return cellcache.read_network(data, capacity=1, on_warning=print if said is None else said.append, **options)


def polygons(*texts):
    return "id,wkt\n" + "".join(f'{number},"{text}"\n' for number, text in enumerate(texts))


def assert_agrees(network, counts, more_error=0.0):
    total, shares = counts.total(), dict(network.regions())
    for members in counts.keys() | shares.keys():
        share = max(shares.get(members, 0), 1 / total)
        error = math.sqrt(share * (1 / total + more_error))
        assert abs(counts[members] / total - shares.get(members, 0)) < 5 * error + 2 / total, members


@pytest.mark.parametrize("seed", range(4))
def test_region_shares_agree_with_sampled_points(seed):
    stations, points = shapes.mixed_stations(seed), np.random.default_rng(seed).uniform(-1500, 1500, (600_000, 2))
    network, counts = read(shapes.as_json(stations), sectors=True, strict=True), shapes.counted_sets(stations, points)
    assert_agrees(network, counts)
    assert network.area_m2 == pytest.approx(counts.total() / len(points) * 3000**2, rel=0.01)
    assert network.sampling_error == 0


def test_where_the_overlay_would_be_too_large_regions_are_sampled(monkeypatch):
    stations, points = shapes.mixed_stations(7), np.random.default_rng(7).uniform(-1500, 1500, (600_000, 2))
    exact, said = read(shapes.as_json(stations), sectors=True), []
    monkeypatch.setattr(overlay, "_MAX_CROSSINGS", 10)
    monkeypatch.setattr(overlay, "MOST_SAMPLES", 100_000)
    network = read(shapes.as_json(stations), said, sectors=True)
    assert "were sampled" in said[0] and network.area_m2 == pytest.approx(exact.area_m2, rel=0.01)
    assert_agrees(network, shapes.counted_sets(stations, points), (2 * network.sampling_error) ** 2)


def test_users_and_traces_are_placed_in_the_true_shapes():
    stations, points = shapes.mixed_stations(1), np.random.default_rng(1).uniform(-900, 900, (400, 2)).round(1)
    counts, rows = shapes.counted_sets(stations, points), [f"{x},{y}" for x, y in points.tolist()]
    network = read(shapes.as_json(stations), sectors=True, users="\n".join(["x,y", *rows]).encode())
    assert dict(network.regions()) == pytest.approx({members: n / counts.total() for members, n in counts.items()})
    assert network.uncovered_share == pytest.approx(1 - counts.total() / 400)
    trace = cellcache.Traffic.read("\n".join(["item,x,y", *(f"a,{row}" for row in rows)]).encode())
    (replay,) = cellcache.simulate(read(shapes.as_json(stations), sectors=True), trace, [{"s3": ["a"]}])
    assert (replay.hits, replay.unplaced) == (shapes.covers(stations[3], points).sum(), 400 - counts.total())


def test_a_whole_turn_is_a_disc_and_so_nearly_are_its_three_thirds():
    discs = cellcache.read_network(CASES / "small10.csv", radius=400, capacity=1)
    places = list(zip(discs.ids, discs.sites.x, discs.sites.y, strict=True))
    whole = "id,x,y,azimuth,beamwidth\n" + "".join(f"{name},{x},{y},77,360\n" for name, x, y in places)
    assert read(whole, radius=400, sectors=True).regions() == discs.regions()
    thirds = "id,x,y,azimuth\n" + "".join(f"{name},{x},{y},{turn}\n" for name, x, y in places for turn in (7, 127, 247))
    merged = read(thirds, radius=400, sectors=True, merge_within=1)
    assert merged.sites.shapes and dict(merged.regions()) == pytest.approx(dict(discs.regions()), abs=2e-5)


@pytest.mark.parametrize(("lon", "lat"), [(144.9, -37.8), (-135, 67.5), (179.999, 10)])
def test_on_the_globe_an_azimuth_is_clockwise_from_north_and_areas_are_true(lon, lat):
    earth, table = (
        pyproj.Geod(ellps="WGS84"),
        f"id,lon,lat,azimuth,beamwidth\na,{lon},{lat},80,60\nb,{lon},{lat},110,90",
    )
    network = read(table, radius=3000, sectors=True)
    assert dict(network.regions()) == pytest.approx({("a",): 1 / 7, ("a", "b"): 3 / 7, ("b",): 3 / 7}, abs=1e-3)
    assert network.area_m2 == pytest.approx(math.pi * 3000**2 * 105 / 360, rel=1e-3)
    east, north, _ = earth.fwd([lon] * 4, [lat] * 4, [51, 49, 154, 150], [2990, 2990, 100, 3010])
    users = "lon,lat,weight\n" + "".join(f"{x},{y},{w}\n" for x, y, w in zip(east, north, (1, 2, 3, 4), strict=True))
    crowd = read(table, radius=3000, sectors=True, users=users.encode())
    assert (dict(crowd.regions()), crowd.uncovered_share) == ({("a",): 0.25, ("b",): 0.75}, 0.6)


def test_disjoint_sectors_are_not_taken_to_overlap_unseen():
    plan = "plan sectors.csv --radius 500 --capacity 1 --zipf 0 --items 3".split()
    assert "give --sectors" in run(*plan, **HERE).stderr
    assert run_json(*plan, "--sectors", **HERE)["hit_probability"] == pytest.approx(1 / 3)
    assert read((CASES / "inputs" / "sectors.csv").read_bytes(), radius=500, sectors=True).neighbours("n") == []


def test_widths_and_azimuths_that_cannot_be_meant():
    rows = ["0,1.0,D", "0,,D", "0,720,D", ",65,D", "999,65,D", "0,,N", "NE,30°,D"]
    table, said = "id,x,y,azimuth,beamwidth,omni\n" + "".join(f"{n},0,0,{row}\n" for n, row in enumerate(rows)), []
    network = read(table.replace(",omni", ",tx_ant_omni_indicator"), said, radius=9, sectors=True, default_beamwidth=65)
    beams = [shape and shape.sectors[0][3:] for shape in network.sites.shapes]
    assert beams == [(0, 65), (0, 65), (0, 65), None, None, None, (45, 30)]
    assert "cannot be meant ('1.0', '720') is in 2 rows" in said[0] and "2 rows: they are discs" in said[1]
    with pytest.raises(InputError, match="--strict"):
        read(table, radius=9, sectors=True, strict=True)
    with pytest.raises(InputError, match="--column azimuth=NAME"):
        read("x,y\n0,0\n", radius=9, sectors=True)


def test_the_polygons_of_the_sample():
    found = run_json("inspect", "polygons.geojson", **HERE)
    assert (found["stations"], found["regions"]) == (2, 3)
    network = cellcache.read_network(CASES / "inputs" / "polygons.geojson", capacity=1, strict=True)
    assert dict(network.regions()) == pytest.approx(dict.fromkeys([("a",), ("b",), ("a", "b")], 1 / 3))
    area, _ = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(10, 50, 10.03, 50.01))
    assert network.area_m2 == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize("spelling", ["wkt", "srid", "hex", "json"])
def test_polygons_in_a_projection_and_in_each_spelling(spelling):
    ring = shapely.box(700_000, 6_600_000, 701_000, 6_601_000) - shapely.box(700_100, 6_600_100, 700_600, 6_600_600)
    half = shapely.box(700_000, 6_600_000, 700_500, 6_601_000)
    spell = {
        "wkt": shapely.to_wkt,
        "srid": lambda each: f"SRID=2154;{each.wkt}",
        "hex": lambda each: each.wkb_hex,
        "json": lambda each: shapely.to_geojson(each).replace('"', '""'),
    }[spelling]
    network = read(polygons(spell(ring), spell(half)), crs=None if spelling == "srid" else "EPSG:2154", strict=True)
    assert dict(network.regions()) == pytest.approx({("0",): 45 / 95, ("0", "1"): 30 / 95, ("1",): 20 / 95}, abs=1e-4)
    assert network.sites.degrees and network.sites.x[1] == pytest.approx(3.003, abs=0.001)


def test_a_polygon_may_cross_the_180th_meridian():
    west, east = (
        "POLYGON ((179.98 0, -179.99 0, -179.99 .01, 179.98 .01, 179.98 0))",
        shapely.box(-180, 0, -179.98, 0.01),
    )
    assert dict(read(polygons(west, east.wkt)).regions()) == pytest.approx(
        {("0",): 0.5, ("0", "1"): 0.25, ("1",): 0.25}
    )


def test_polygons_that_may_be_buildings_leave_discs_as_they_are():
    table, said = f'id,x,y,radius,geometry\na,50,50,10,"{SQUARE}"\n', []
    assert read(table, said).area_m2 == pytest.approx(100 * math.pi) and "--column polygon=geometry" in said[0]
    assert read(table, columns={"polygon": "geometry"}).area_m2 == 10_000
    assert read(table, columns={"polygon": "geometry"}, max_radius=20).area_m2 == pytest.approx(400 * math.pi)


def scribble(corners):
    return shapely.Polygon(np.random.default_rng(0).random((corners, 2)).round(4) * 100).wkt


@pytest.mark.parametrize(
    ("text", "area", "remark"),
    [
        ("POLYGON ((0 0, 100 100, 100 0, 0 100, 0 0))", 5000, "repaired 1 polygon"),
        ("MULTIPOLYGON (((0 0, 20 0, 20 10, 0 10, 0 0)), ((10 0, 30 0, 30 10, 10 10, 10 0)))", 300, "repaired"),
        ("POLYGON Z ((0 0 5, 10 0 5, 10 10 5, 0 10 5))", 100, None),
        ("POLYGON ((0 0, 1 1, 2 2, 0 0))", 0, "no area"),
        ("POLYGON EMPTY", 0, "no polygon"),
        ("POLYGON ((0 0, 1", 0, "not a readable polygon"),
        ("POLYGON ((0 0, nan 0, 1 1, 0 0))", 0, "impossible corner"),
        ("POLYGON ((0 0, 9e6 0, 0 9e6, 0 0))", 0, "past the limit"),
        (scribble(5000), 0, "too tangled"),
        ("GEOMETRYCOLLECTION (" * 5000 + SQUARE + ")" * 5000, 0, "not a readable polygon"),
        ("010700000001000000" * 5000 + shapely.from_wkt(SQUARE).wkb_hex, 0, "not a readable polygon"),
        (
            shapely.to_wkb(shapely.force_3d(shapely.from_wkt(f"GEOMETRYCOLLECTION (POINT (1 1), {SQUARE})")), True),
            10_000,
            None,
        ),
    ],
    ids=lambda value: str(value)[:30],
)
def test_invalid_geometry_is_repaired_or_left_out_with_a_warning(text, area, remark):
    said = []
    network = read(polygons(shapely.box(-20, 0, -10, 10).wkt, text), said, crs="metres")
    assert network.area_m2 == pytest.approx(100 + area)
    assert [remark in each for each in said] == [True] * bool(remark)


def test_polygons_with_too_many_corners_are_simplified():
    turn = np.linspace(0, 2 * np.pi, 600_000)[:-1]
    circles = [shapely.Polygon(np.column_stack((x + np.cos(turn), np.sin(turn))) * 1000).wkt for x in (0, 1)]
    said = []
    network = read(shapes.as_json([{"polygon": circle} for circle in circles]), said)
    lens = 2 * math.pi / 3 - math.sqrt(3) / 2
    assert dict(network.regions())["1", "2"] == pytest.approx(lens / (2 * math.pi - lens), abs=0.002)
    assert "simplified" in said[0]


@pytest.mark.parametrize("ending", ["document", "csv", "json", "geojson", "placement.geojson"])
def test_exports_keep_the_shapes(ending, tmp_path):
    stations = shapes.mixed_stations(2)
    source, path = shapes.as_json(stations, "EPSG:3857"), tmp_path / f"out.{ending}"
    network = read(source, sectors=True, merge_within=150 if ending in ("document", "placement.geojson") else None)
    if ending == "document":
        path.write_bytes(network_document(network))
        assert json.loads(path.read_bytes())["format"] == 2
    elif ending == "placement.geojson":
        cellcache.write_placement(path, {"s0": ["a"]}, network)
        assert list(cellcache.read_placement(path)["s0"]) == ["a"]
    else:
        cellcache.inspect_file(source, export=path, sectors=True)
    again = cellcache.read_network(path, capacity=1, strict=True)
    assert dict(again.regions()) == pytest.approx(dict(network.regions()), abs=1e-12)
    assert (again.ids, again.sites.x.tolist()) == (network.ids, network.sites.x.tolist())
    assert ending != "document" or network_document(again) == network_document(network)


def test_shapes_from_python_go_through_the_planners_and_the_plot(tmp_path):
    square, quarter = Shape(polygon=shapely.box(0, 0, 100, 100)), Shape((Sector(0, 0, 100, 45, 90),))
    network = Network.from_sites(Sites([0, 0], [0, 0], 0, False, (square, quarter)), capacity=1)
    demand = Demand.zipf(0, 2)
    result = cellcache.plan(network, demand, "rrbr")
    assert result.hit_probability == pytest.approx((1 + math.pi / 4) / 2, abs=1e-3)
    assert cellcache.probabilities(demand, network, 1).hit_probability == pytest.approx(0.5 + math.pi / 16, abs=1e-3)
    cellcache.plot_placement(tmp_path / "map.svg", network, demand, result.placement)
    assert "PatchCollection" in (tmp_path / "map.svg").read_text()
    with pytest.raises(InputError, match="valid polygon"):
        Network.from_sites(Sites([0], [0], 0, False, (Shape(polygon=shapely.Point(0, 0)),)), capacity=1)
