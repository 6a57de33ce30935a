"""Matching the columns of a table to roles, by their names."""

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
    "uid fid (featureid) (key) osmid sitename stationname name opref bssid mac",
    "lat": "lat latitude breite breitengrad latitud latitudine sitelat sitelatitude latwgs84 latitudewgs84 "
    "currentlatitude",
    "lon": "lon lng long longitude lange langengrad longitud longitudine sitelon sitelongitude lonwgs84 "
    "longitudewgs84 sitelng sitelong currentlongitude",
    "x": "x easting east xcoord xcoordinate coordx posx rechtswert",
    "y": "y northing north ycoord ycoordinate coordy posy hochwert",
    "position": "(geometry) geometry geom thegeom wkt position coordinates coords coordonnees location geolocation "
    "geopoint geopoint2d point gps (value)",
    "latlon": "latlon latlng latlong latitudelongitude locationlatlong locationlatlon",
    "lonlat": "lonlat lnglat longlat longitudelatitude",
    "radius": "radius range coverageradius cellradius cellrange reach rayon portee",
    "capacity": "capacity slots cachesize cachecapacity cache storage",
    "item": "item itemid content contentid object objectid objid video videoid file fileid filename url requesturi "
    "requesturl urloriginal clientrequesturi csuri request requestline uri csuristem path requestpath "
    "clientrequestpath article page title key cachekey hashedhostpathquery asset (key) id name domain",
    "weight": "weight popularity requests views hits count requestcount viewcount pageviews downloads plays "
    "playcount streams streamcount listens probability frequency share demand users population value (value)",
    "size": "size bytes filesize objectsize objsize itemsize contentlength sccontentlen bodybytessent "
    "edgeresponsebodybytes downstreamcontentsize valuesize responsesize responsebytes bytessent scbytes "
    "edgeresponsebytes bodybytes",
    "time": "time timestamp datetime ts timeiso8601 timelocal msec edgestarttimestamp startutc starttime optime "
    "relativeunix requesttime firstseen date",
    "coverage": "coverage coveragecount coveragenumber inreach stationsinreach stations cells ncells numcells "
    "cellcount nstations visible visiblecells count n m",
    "station": "station stationid site siteid cell cellid",
}
# These roles add detail to a station, a measurement or a request. Their names alone do not make a row a header.
_DETAILS = {
    "azimuth": "azimuth azimut txantazimuth txazimuth antennaazimuth antazimuth azi az bearing direction orientation",
    "beamwidth": "beamwidth txanthorizbeamwidth horizontalbeamwidth horizbeamwidth hbeamwidth beamwidthh "
    "antennabeamwidth hbw hpbw sectorwidth aperture ouverture beam",
    "omni": "omni omnidirectional txantomniindicator",
    "polygon": "polygon coveragearea footprint (geometry) geometry geom thegeom wkt wkbgeometry coverage shape",
    "heard": "cellid cell stationid station bssid mac eci nci ci cid pci physicalcellid ap apid accesspoint "
    "siteid site",
    "signal": "signal rsrp ssrsrp rssi rss rscp rxlev rxlevel signalstrength signallevel dbm level",
    "sample": "sample sampleid scan scanid measurementid reportid fingerprintid pointid",
    "user": "user userid ue ueid imsi device deviceid phoneid subscriber",
    "rank": "rank globalrank ranking position",
    "method": "method requestmethod httpmethod csmethod clientrequestmethod verb",
    "status": "status statuscode httpstatus scstatus responsestatus edgeresponsestatus downstreamstatus "
    "responsecode response code",
    "operation": "op operation optype command cmd",
    "repeat": "opcount repeat repeats repeatcount",
    "host": "xhostheader httphost clientrequesthost requesthost requestaddr cshost vhost virtualhost urldomain "
    "host servername bucket domain",
    "query": "csuriquery querystring args query",
    "client": "clientip remoteaddr cip remoteip clienthost clientaddr sourceip client ip clientid",
    "forwarded": "httpxforwardedfor xforwardedfor requestxforwardedfor",
    "agent": "useragent httpuseragent csuseragent clientrequestuseragent requestuseragent useragentoriginal agent",
    "part": "contentrange senthttpcontentrange downstreamcontentrange httprange requestrange",
}
# These roles say which bytes a response had. Their names say nothing about what kind of file has them.
_OF_RANGES = {
    "range": "sccontentrange responsecontentrange range httprange requestrange csrange byterange rangeheader",
    "range_start": "scrangestart rangestart rangefirst firstbyte startbyte bytestart byteoffset offset",
    "range_end": "scrangeend rangeend rangelast lastbyte endbyte byteend",
    "sent": "bodybytessent edgeresponsebodybytes downstreamcontentsize bodybytes bytessent sentbytes scbytes "
    "responsebytes responsesize edgeresponsebytes rangelength length",
    "whole_size": "wholesize",
}
# These roles matter only with links. Their names say nothing about what kind of file has them.
_OF_LINKS = {
    "a": "a from source src start nodea sitea node1 site1 u fromnode fromsite",
    "b": "b to target dst destination end nodeb siteb node2 site2 v tonode tosite",
    "cost": "cost costms latency latencyms delay delayms rtt rttms ms weight metric length lengthkm distance "
    "distancekm km",
    "origin_cost": "origincost origincostms",
    "label": "label name",
}
ROLES = (*_NAMES, *_DETAILS, *_OF_RANGES, *(role for role in _OF_LINKS if role != "label"))
_ALIASES = {role: names.split() for role, names in (_NAMES | _DETAILS | _OF_RANGES | _OF_LINKS).items()}
#: In a nested field, these roles match the end of the name, as in `request.uri`. Very common names do not match there.
_NESTED = {"item", "size", "time", *_DETAILS, *_OF_RANGES}
_TOO_COMMON = {"id", "name", "title", "key", "file", "position", "date", "offset", "length"}
_DEGREES = dict.fromkeys(("deg", "degrees", "dd", "dms", "wgs84", "decimal"), 1.0)
UNITS = {
    **dict.fromkeys(("lat", "lon", "azimuth", "beamwidth"), _DEGREES | {"°": 1.0}),
    "signal": {"dbm": 1.0},
    **dict.fromkeys(("x", "y", "radius"), LENGTHS),
    "capacity": SIZES | SLOTS,
    **dict.fromkeys(("size", "range_start", "range_end", "sent", "whole_size"), SIZES),
    "time": dict.fromkeys(("s", "ms", "us", "ns", "utc"), 1.0),
    "weight": dict.fromkeys(("pct", "percent"), 1.0),
}


class Column(NamedTuple):
    """A column of a table, with the unit that its header gives."""

    position: int
    name: str
    unit: str = ""


@lru_cache(maxsize=4096)
def _words(name: str) -> tuple[str, ...]:
    if name in ("(key)", "(value)", "(geometry)", "(feature id)"):
        return (name.replace(" ", ""),)
    name = re.sub(
        r"[\[(][^\[(]*(\w ?[:=] ?\d|\d ?[:=] ?\w)[^\[(]*,[^\[(]*[\])]", "", name
    )  # a legend, as in `op [Put:0, Get:1]`
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return tuple(re.findall(r"[^\W_]+", plain.casefold()))


def _unit_in(words: tuple[str, ...], role: str) -> tuple[str, str]:
    """Split a name into its stem and its unit. `radius_km`, `RadiusKm` and `Radius (in km)` give the same result."""
    whole = "".join(words)
    for unit in () if whole in _ALIASES.get(role, ()) else UNITS.get(role, ()):
        if (stem := whole.removesuffix(unit)) != whole:
            stem = stem if stem in _ALIASES[role] else stem.removesuffix("in")
            if stem in _ALIASES[role] or words[-1] == unit:
                return stem, unit
    return whole, ""


def candidates(header: Sequence[Any], role: str) -> list[Column]:
    """Return the columns that have one of the role's usual names, the likeliest first."""
    found = []
    for position, name in enumerate(header[:1000]):
        if isinstance(name, str) and len(name) < 100 and (fit := _fit(name, role)):
            found.append((fit[0], Column(position, name.strip(), fit[1])))
    return [column for _, column in sorted(found)]


@lru_cache(maxsize=2**16)
def _fit(name: str, role: str) -> tuple[tuple[bool, int], str] | None:
    """Return the name's rank for the role (lower is likelier) and its unit, or None if it is not a usual name."""
    steps = name.split(".") if role in _NESTED else [name]
    for first in range(len(steps)):
        stem, unit = _unit_in(_words(".".join(steps[first:])), role)
        if stem in _ALIASES[role] and not (first and stem in _TOO_COMMON):
            return (first > 0, _ALIASES[role].index(stem)), unit
    return None


@lru_cache(maxsize=4096)
def _roles_called(name: str) -> list[str]:
    return [role for role in (*_NAMES, *_DETAILS) if _unit_in(_words(name), role)[0] in _ALIASES[role]]


def mentions(name: str, role: str) -> bool:
    """Return whether a word of the name is a usual name for the role, as in `Total streams`."""
    return any(word in _ALIASES[role] for word in _words(name))


def named(header: Sequence[Any], name: str, role: str = "") -> Column | None:
    """Return the column with this name in any letter case, or None."""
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
    """Return the roles that a row would fill if it were the header."""
    asked = asked_for(reading)
    names = [name for name in header[:1000] if isinstance(name, str) and len(name) < 100]
    called = list(map(_roles_called, names))
    usual = {role for roles in called for role in roles if role in _NAMES}
    usual |= {roles[0] for roles in called if usual and roles}
    return usual | {role for role, name in asked.items() if not name.isdigit() and named(header, name)}
