"""Which column plays which role."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from cellcache._errors import InputError, quoted
from cellcache._files.reading import Reading
from cellcache._units import LENGTHS, SIZES, SLOTS

# The usual names of each role, the likeliest first, without case, accents, spaces or punctuation.
_NAMES = {
    "id": "id stationid siteid station site cellid cell objectid nodeid towerid enodebid enbid gnbid bsid sitecode "
    "uid fid (featureid) (key) sitename stationname name",
    "lat": "lat latitude breite breitengrad latitud latitudine sitelat sitelatitude latwgs84 latitudewgs84",
    "lon": "lon lng long longitude lange langengrad longitud longitudine sitelon sitelongitude lonwgs84 longitudewgs84",
    "x": "x easting east xcoord xcoordinate coordx posx rechtswert",
    "y": "y northing north ycoord ycoordinate coordy posy hochwert",
    "position": "(geometry) geometry geom thegeom wkt position coordinates coords coordonnees location geolocation "
    "geopoint geopoint2d point gps (value)",
    "latlon": "latlon latlng latlong latitudelongitude locationlatlong locationlatlon",
    "lonlat": "lonlat lnglat longlat longitudelatitude",
    "radius": "radius range coverageradius cellradius cellrange reach rayon portee",
    "capacity": "capacity slots cachesize cachecapacity cache storage",
    "item": "item itemid content contentid object objectid objid video videoid file fileid filename url uri "
    "requesturi path article page title key asset (key) id name",
    "weight": "weight popularity requests views hits count requestcount viewcount pageviews downloads plays "
    "probability frequency share demand users population value (value)",
    "size": "size bytes filesize objectsize objsize itemsize contentlength bodybytessent",
    "time": "time timestamp datetime ts requesttime timeiso8601 timelocal date",
    "coverage": "coverage coveragecount coveragenumber inreach stationsinreach stations cells ncells numcells "
    "cellcount nstations visible visiblecells count n m",
    "station": "station stationid site siteid cell cellid",
}
ROLES = tuple(_NAMES)
_ALIASES = {role: names.split() for role, names in _NAMES.items()}
_DEGREES = dict.fromkeys(("deg", "degrees", "dd", "dms", "wgs84", "decimal"), 1.0)
UNITS = {
    **dict.fromkeys(("lat", "lon"), _DEGREES),
    **dict.fromkeys(("x", "y", "radius"), LENGTHS),
    "capacity": SIZES | SLOTS,
    "size": SIZES,
    "time": dict.fromkeys(("s", "ms", "us", "ns", "utc"), 1.0),
    "weight": dict.fromkeys(("pct", "percent"), 1.0),
}


class Column(NamedTuple):
    position: int
    name: str
    unit: str = ""


@lru_cache(maxsize=4096)
def _words(name: str) -> tuple[str, ...]:
    if name in ("(key)", "(value)", "(geometry)", "(feature id)"):
        return (name.replace(" ", ""),)
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return tuple(re.findall(r"[^\W_]+", plain.casefold()))


def _unit_in(words: tuple[str, ...], role: str) -> tuple[str, str]:
    """A name without its unit, and the unit: `radius_km`, `RadiusKm` and `Radius (in km)` are alike."""
    whole = "".join(words)
    for unit in UNITS.get(role, ()):
        if (stem := whole.removesuffix(unit)) != whole:
            stem = stem if stem in _ALIASES[role] else stem.removesuffix("in")
            if stem in _ALIASES[role] or words[-1] == unit:
                return stem, unit
    return whole, ""


def candidates(header: Sequence[Any], role: str) -> list[Column]:
    """The columns with one of the role's usual names, the likeliest first."""
    found = []
    for position, name in enumerate(header[:1000]):
        if isinstance(name, str) and len(name) < 60:
            stem, unit = _unit_in(_words(name), role)
            if stem in _ALIASES[role]:
                found.append((_ALIASES[role].index(stem), Column(position, name.strip(), unit)))
    return [column for _, column in sorted(found)]


def named(header: Sequence[Any], name: str, role: str = "") -> Column | None:
    """The column of this name, in any letter case."""
    cells = [(position, str(cell).strip()) for position, cell in enumerate(header) if cell is not None]
    exact = [cell for cell in cells if cell[1] == name]
    for position, cell in exact or [cell for cell in cells if _words(cell[1][:200]) == _words(name) != ()]:
        return Column(position, cell, _unit_in(_words(cell), role)[1])
    return None


def asked_for(reading: Reading) -> dict[str, str]:
    columns = dict(reading.options.get("columns") or {})
    if unknown := [role for role in columns if role.removeprefix("users.") not in ROLES]:
        raise InputError(f"--column has no role {quoted(unknown)}; the roles are {', '.join(ROLES)}")
    return columns


def known_roles(header: Sequence[Any], reading: Reading) -> set[str]:
    """The roles that a row would fill if it were the header."""
    asked = asked_for(reading)
    usual = {role for role in ROLES if candidates(header, role)}
    return usual | {role for role, name in asked.items() if not name.isdigit() and named(header, name)}
