"""Where stations stand and how far they reach."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cellcache._arrays import Floats
from cellcache._errors import InputError

MIN_RADIUS_M = 0.001
MAX_RADIUS_M = 500_000.0
MAX_COORDINATE_M = 1e9


class Sector(NamedTuple):
    """A slice of a disc. The azimuth is that of its middle, in degrees clockwise from north."""

    x: float
    y: float
    radius_m: float
    azimuth: float
    beamwidth: float


@dataclass(frozen=True, eq=False)
class Shape:
    """A station's coverage where it is no disc: the union of sectors and of a Shapely polygon or multipolygon."""

    sectors: tuple[Sector, ...] = ()
    polygon: Any = None

    def moved(self, east: float, north: float) -> Shape:
        from shapely import transform

        sectors = tuple(each._replace(x=float(each.x + east), y=float(each.y + north)) for each in self.sectors)
        return Shape(sectors, transform(self.polygon, lambda points: points + np.array([east, north])))

    def with_radius(self, radius_m: float) -> Shape:
        """For its sectors. A polygon has no radius."""
        return replace(self, sectors=tuple(each._replace(radius_m=radius_m) for each in self.sectors))


@dataclass(frozen=True, eq=False)
class Sites:
    """Stations' coverage. With `degrees`, `x` is WGS 84 longitude and `y` latitude; otherwise both are metres."""

    x: Floats
    y: Floats
    #: Of a station's disc; or, if it has a shape, of the disc around that.
    radius_m: Floats
    degrees: bool
    #: For each station its shape, or None for a disc. None if all are discs.
    shapes: tuple[Shape | None, ...] | None = None

    @cached_property
    def outlines(self) -> Any:
        """Each station's coverage as a Shapely geometry, in an array."""
        from cellcache._coverage.outlines import outlines_of

        return outlines_of(self)

    def only(self, stations: Sequence[int]) -> Sites:
        at, shapes = list(stations), self.shapes and tuple(self.shapes[station] for station in stations)
        return Sites(self.x[at], self.y[at], self.radius_m[at], self.degrees, shapes if any(shapes or ()) else None)


def check_sites(sites: Sites, ids: Sequence[str]) -> None:
    limits = (360.0, 90.0) if sites.degrees else (MAX_COORDINATE_M, MAX_COORDINATE_M)
    names = ("longitude", "latitude") if sites.degrees else ("x", "y")
    for name, values, limit in zip(names, (sites.x, sites.y), limits, strict=True):
        for bad in np.flatnonzero(~(np.abs(values) <= limit))[:1]:
            raise InputError(f"station {ids[bad]!r} has {name} {values[bad]}; it must be within ±{limit:g}")
    for bad in np.flatnonzero(~((sites.radius_m >= MIN_RADIUS_M) & (sites.radius_m <= MAX_RADIUS_M)))[:1]:
        raise InputError(
            f"station {ids[bad]!r} has radius {sites.radius_m[bad]:g} m; "
            f"it must be from {MIN_RADIUS_M} to {MAX_RADIUS_M:,.0f} m"
        )
