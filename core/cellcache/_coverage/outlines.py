"""Sectors, polygons and discs as Shapely geometry in one plane.

With degrees, that plane is longitude and latitude themselves, in which GeoJSON's edges are straight. Areas are
scaled by where they lie, so no map projection is needed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from cellcache._arrays import Floats, Ragged, starts_of
from cellcache._coverage.incidence import check_pairs, transpose
from cellcache._coverage.surface import dot, square_metres_in_degree, surface_of
from cellcache._errors import InputError
from cellcache._model.sites import MAX_RADIUS_M, MIN_RADIUS_M, Sector, Shape, Sites

_STEP = 360 / 96  # degrees of arc to a straight edge
#: Corners lie a little outside the circle, so that the edges enclose just its area.
_STRETCH = math.sqrt(math.radians(_STEP) / math.sin(math.radians(_STEP)))
_MAX_CORNERS = 4_000_000
_POINTS_AT_A_TIME = 20_000
_METRES_PER_DEGREE = 110_500


def bounded(sites: Sites, ids: Sequence[str]) -> Sites:
    """With the shapes checked, and the radius of the disc around each. A whole turn at the station is a disc."""
    if sites.shapes is None or len(sites.shapes) != len(ids):
        raise InputError(f"there must be a shape, or None, for each of the {len(ids)} stations")
    radius, shapes = sites.radius_m.copy(), list(sites.shapes)
    for station, shape in enumerate(shapes):
        if shape is None:
            continue
        _check(shape, ids[station])
        here = float(sites.x[station]), float(sites.y[station])
        corners = np.vstack([here, *(each[:2] for each in shape.sectors), shapely.get_coordinates(shape.polygon)])
        beyond = np.zeros(len(corners))
        beyond[1 : len(shape.sectors) + 1] = [each.radius_m for each in shape.sectors]
        radius[station] = (
            beyond + (distances_from_first(corners, sites.degrees) if (corners != here).any() else 0)
        ).max()
        if any(each[:3] == (*here, radius[station]) and each.beamwidth >= 360 for each in shape.sectors):
            shapes[station] = None
    return replace(sites, radius_m=radius, shapes=tuple(shapes) if any(shapes) else None)


def distances_from_first(points: Floats, degrees: bool) -> Floats:
    in_space = surface_of(points[:, 0], points[:, 1], degrees).point
    return np.sqrt(dot(in_space - in_space[0], in_space - in_space[0]))


def _check(shape: Shape, name: str) -> None:
    for each in shape.sectors:
        if not (
            all(map(math.isfinite, each)) and each.beamwidth >= 0.001 and MIN_RADIUS_M <= each.radius_m <= MAX_RADIUS_M
        ):
            raise InputError(f"station {name!r} has a sector with no width, or an impossible radius or position")
    is_polygon = isinstance(shape.polygon, shapely.Polygon | shapely.MultiPolygon)
    if not (shape.sectors if shape.polygon is None else is_polygon and shape.polygon.is_valid and shape.polygon.area):
        raise InputError(f"station {name!r} needs sectors or a valid polygon in its shape")


def outlines_of(sites: Sites) -> Any:
    discs = zip(sites.x.tolist(), sites.y.tolist(), sites.radius_m.tolist(), strict=True)
    shapes = [
        shape or Shape((Sector(*disc, 0, 360),))
        for shape, disc in zip(sites.shapes or [None] * len(sites.x), discs, strict=True)
    ]
    slices = iter(sector_polygons([sector for shape in shapes for sector in shape.sectors], sites.degrees))
    outlines = np.empty(len(shapes), object)
    for station, shape in enumerate(shapes):
        parts = [next(slices) for _ in shape.sectors] + [shape.polygon] * (shape.polygon is not None)
        outlines[station] = parts[0] if len(parts) == 1 else shapely.union_all(parts)
    return outlines


def sector_polygons(sectors: Sequence[Sector], degrees: bool) -> Any:
    """All have their corners at the same bearings, so that sectors of one mast fit together with no slivers."""
    if not sectors:
        return []
    if (corners := sum(min(each.beamwidth, 360) / _STEP + 3 for each in sectors)) > _MAX_CORNERS:
        raise InputError(
            f"the stations' outlines would have {corners:,.0f} corners, and the limit is {_MAX_CORNERS:,}; "
            "choose some with --where"
        )
    bearings = list(map(_bearings, sectors))
    owner = np.repeat(np.arange(len(sectors)), list(map(len, bearings)))
    x, y, radius, _, _ = np.array(sectors, np.float64)[owner].T
    bearing = np.round(np.concatenate(bearings), 9) % 360
    off_middle = np.radians(bearing % _STEP - _STEP / 2)
    distance = np.nan_to_num(radius * _STRETCH * math.cos(math.radians(_STEP / 2)) / np.cos(off_middle))
    bearing = np.nan_to_num(bearing)
    if not degrees:
        east, north = x + distance * np.sin(np.radians(bearing)), y + distance * np.cos(np.radians(bearing))
    elif (np.abs(y) + 2 * radius / _METRES_PER_DEGREE >= 90).any():
        raise InputError("sectors and polygons cannot be used so near a pole; give positions in plain metres")
    else:
        from pyproj import Geod

        east, north, _ = Geod(ellps="WGS84").fwd(x, y, bearing, distance)
        east, north = np.where(distance > 0, beside(east, x), x), np.where(distance > 0, north, y)
    return shapely.polygons(shapely.linearrings(east, north, indices=owner))


def _bearings(sector: Sector) -> list[float]:
    """Of its corners. The one at the mast has none."""
    if sector.beamwidth >= 360:
        return [step * _STEP for step in range(round(360 / _STEP))]
    first, last = (sector.azimuth % 360 + side * sector.beamwidth / 2 for side in (-1, 1))
    between = range(math.floor(first / _STEP + 1e-6) + 1, math.ceil(last / _STEP - 1e-6))
    return [math.nan, first, *(step * _STEP for step in between), last]


def beside(longitudes: Floats, middle: Floats | float) -> Floats:
    """The same meridians, numbered within half a turn of `middle`."""
    return np.asarray(longitudes - 360 * np.rint((longitudes - middle) / 360))


def drawn_rings(sites: Sites, station: int) -> list[Floats]:
    """With no more corners than the eye needs. Outer rings run anticlockwise, and holes the other way."""
    tolerance = sites.radius_m[station] / (_METRES_PER_DEGREE if sites.degrees else 1) / 1000
    plain = shapely.orient_polygons(shapely.simplify(sites.outlines[station], tolerance))
    return list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(plain))))


class Plane:
    """The stations' outlines side by side. The globe is cut open at the meridian that is farthest from any."""

    def __init__(self, sites: Sites) -> None:
        self._degrees, self.outlines = sites.degrees, sites.outlines.copy()
        if sites.degrees:
            around = np.sort(sites.x % 360)
            gaps = np.diff(around, append=around[0] + 360)
            self._middle = float(beside(around[gaps.argmax()] + gaps.max() / 2 + 180, sites.x[0]))
            for station in np.flatnonzero(shifts := beside(sites.x, self._middle) - sites.x).tolist():
                self.outlines[station] = Shape(polygon=self.outlines[station]).moved(shifts[station], 0).polygon

    def square_metres(self, y: Floats) -> Floats:
        """In a unit square of the plane, at these latitudes."""
        return square_metres_in_degree(y) if self._degrees else np.ones(len(y))

    def in_reach(self, x: Floats, y: Floats) -> Ragged:
        """For each point, the stations whose outlines hold it."""
        x = beside(x, self._middle) if self._degrees else x
        shapely.prepare(self.outlines)
        tree, lengths, found = shapely.STRtree(self.outlines), [np.zeros(0, np.int64)], [np.zeros(0, np.int32)]
        step = max(100, min(_POINTS_AT_A_TIME, 20_000_000 // len(self.outlines)))
        for first in range(0, len(x), step):
            east, north = x[first : first + step], y[first : first + step]
            point, station = tree.query(shapely.points(east, north))
            inside = shapely.intersects_xy(self.outlines[station], east[point], north[point])
            lengths.append(np.bincount(point[inside], minlength=len(east)))
            found.append(station[inside].astype(np.int32))
            check_pairs(sum(map(len, found)))
        reach = Ragged(starts_of(np.concatenate(lengths)), np.concatenate(found))
        return transpose(transpose(reach, len(self.outlines)), len(x))  # which sorts each row
