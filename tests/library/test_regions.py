import math

import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from cellcache import InputError, Network

# A coarse grid makes identical, nested and tangent discs, and three circles through a point, common.
grid_discs = st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6), st.integers(1, 5)), min_size=1, max_size=6)
free_discs = st.lists(st.tuples(st.floats(0, 6), st.floats(0, 6), st.floats(0.2, 5)), min_size=1, max_size=6)


def areas(network):
    return {members: share * network.area_m2 for members, share in network.regions()}


def lens(radius, distance):
    return 2 * radius**2 * math.acos(distance / (2 * radius)) - distance / 2 * math.sqrt(4 * radius**2 - distance**2)


@given(grid_discs | free_discs, st.sampled_from([0, 6_800_000]))
def test_every_region_has_the_area_that_shapely_finds(discs, offset):
    x, y, radius = np.array(discs, float).T
    found = areas(Network.from_discs(x + offset, y + offset, radius=radius, capacity=1))
    pieces = {(): shapely.box(-9, -9, 15, 15)}
    for name, (east, north, reach) in enumerate(discs, 1):
        disc = shapely.Point(east, north).buffer(reach, quad_segs=512)
        split = [((*key, str(name)), piece & disc) for key, piece in pieces.items()]
        split += [(key, piece - disc) for key, piece in pieces.items()]
        pieces = {key: piece.buffer(0) for key, piece in split if piece.area > 1e-9}
    del pieces[()]
    for key in found.keys() | pieces.keys():
        assert found.get(key, 0) == pytest.approx(pieces[key].area if key in pieces else 0, abs=3e-4)


@pytest.mark.parametrize(
    ("discs", "expected"),
    [
        ([(0, 0, 1), (0, 0, 1), (0, 0, 1)], {("1", "2", "3"): math.pi}),
        ([(0, 0, 2), (0, 0, 1)], {("1",): 3 * math.pi, ("1", "2"): math.pi}),
        ([(0, 0, 2), (1, 0, 1)], {("1",): 3 * math.pi, ("1", "2"): math.pi}),
        ([(0, 0, 1), (2, 0, 1), (50, 0, 1)], {("1",): math.pi, ("2",): math.pi, ("3",): math.pi}),
        (
            [(0, 0, 1), (0, 1, 1)],
            {("1",): math.pi - lens(1, 1), ("2",): math.pi - lens(1, 1), ("1", "2"): lens(1, 1)},
        ),
    ],
    ids=["identical", "nested", "tangent inside", "tangent and isolated", "crossing"],
)
def test_closed_forms(discs, expected):
    x, y, radius = zip(*discs, strict=True)
    assert areas(Network.from_discs(x, y, radius=radius, capacity=1)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("lon", "lat"), [(0, 0), (179.999, -17), (26.7, 58.4), (10, 89.999), (-70, -90)])
@pytest.mark.parametrize(("radius", "tolerance"), [(500, 1e-7), (90_000, 1e-4)])
def test_overlap_in_degrees_follows_the_geodesic_distance(lon, lat, radius, tolerance):
    lon2, lat2, _ = pyproj.Geod(ellps="WGS84").fwd(lon, lat, 70, 1.2 * radius)
    found = areas(Network.from_discs([lon, lon2, 100], [lat, lat2, 40], radius=radius, capacity=1, degrees=True))
    assert found["1", "2"] == pytest.approx(lens(radius, 1.2 * radius), rel=tolerance)
    assert found["3",] == pytest.approx(math.pi * radius**2, rel=tolerance)


def test_measured_regions_merge_repeats_and_count_covered_users_only():
    network = Network.from_regions([("ab", 1), ("ba", 2), ("c", 1), ("", 5), ("a", 0)], capacity=1)
    assert network.regions() == [(("a", "b"), 0.75), (("c",), 0.25)]
    assert network.coverage().tolist() == [0, 0.25, 0.75]
    assert [network.neighbours(name) for name in "abc"] == [["b"], ["a"], []]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radius": [1, -1]}, "station '2' has radius -1"),
        ({"x": [0, math.nan]}, "station '2' has x nan"),
        ({"y": [0, 91], "degrees": True}, "station '2' has latitude 91"),
        ({"capacity": 1.5}, "station '1' has capacity 1.5"),
        ({"capacity": [1, 2, 3]}, "one for each of the 2 stations"),
        ({"ids": ["a", "a"]}, "'a' appear more than once"),
    ],
)
def test_bad_stations_are_named(change, message):
    with pytest.raises(InputError, match=message):
        Network.from_discs(**{"x": [0, 1], "y": [0, 1], "radius": 1, "capacity": 1} | change)
