"""Reading HTTP's header fields. Names are in lower case, and repeated headers are joined."""

from __future__ import annotations

import calendar
import re
from collections.abc import Mapping
from functools import lru_cache

import http_sf

Headers = Mapping[str, str]

_HOP_BY_HOP = frozenset(
    "connection keep-alive te trailer transfer-encoding upgrade proxy-connection proxy-authenticate "
    "proxy-authentication-info proxy-authorization".split()
)
_MAX_SECONDS = 2**31
_DIRECTIVE = re.compile(r'([^\s,="]+)(?:=(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')
_WEIGHT = re.compile(r"q=(0(?:\.[0-9]{0,3})?|1(?:\.0{0,3})?)")
_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,15})-([0-9]{1,15})/([0-9]{1,15}|\*)")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH, _CLOCK = f"(?P<month>{'|'.join(_MONTHS)})", r"(?P<hour>[01]\d|2[0-3]):(?P<minute>[0-5]\d):(?P<second>[0-6]\d)"
_DATES = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        rf"[a-z]{{3}}, (?P<day>[0-3]\d) {_MONTH} (?P<year>[1-9]\d{{3}}) {_CLOCK} GMT",
        rf"[a-z]{{6,9}}, (?P<day>[0-3]\d)-{_MONTH}-(?P<year>\d\d) {_CLOCK} GMT",
        rf"[a-z]{{3}} {_MONTH} (?P<day>[ 0-3]\d) {_CLOCK} (?P<year>[1-9]\d{{3}})",
    )
]


def moment(text: str | None) -> float | None:
    """Parse an HTTP date, or return None. Parsing is strict, because an invalid date must count as past."""
    for form in _DATES:
        if found := form.fullmatch(text or ""):
            year, month = int(found["year"]), _MONTHS.index(found["month"].lower()) + 1
            year += 0 if year >= 100 else 2000 if year < 70 else 1900
            return calendar.timegm((year, month, *(int(found[part]) for part in ("day", "hour", "minute", "second"))))
    return None


def seconds(text: str | None) -> int:
    if not (text and text.isascii() and text.isdigit()):
        return 0
    return min(int(text.lstrip("0")[:11] or 0), _MAX_SECONDS)


def listed(text: str) -> list[str]:
    return [part.strip() for part in text.lower().split(",")]


@lru_cache(1024)
def targeted(text: str) -> dict[str, str] | None:
    """Parse a `CDN-Cache-Control` field. Return None if it is absent or invalid, so that it is ignored."""
    try:
        members = http_sf.parse(text.encode("latin-1"), tltype="dictionary") if text else None
    except ValueError:
        return None
    if not isinstance(members, dict):
        return None
    values = {name: member[0] for name, member in members.items() if isinstance(member, tuple)}
    if type(values.get("max-age", 0)) is not int:
        return None
    return {name: str(value) for name, value in values.items() if value is not False}


@lru_cache(1024)
def cache_control(text: str) -> dict[str, str]:
    return {name.lower(): quoted or bare for name, quoted, bare in reversed(_DIRECTIVE.findall(text))}


def directives_of(headers: Headers) -> Headers:
    return targeted(headers.get("cdn-cache-control", "")) or cache_control(headers.get("cache-control", ""))


def end_to_end(headers: Headers) -> dict[str, str]:
    named = listed(headers["connection"]) if "connection" in headers else ()
    return {name: value for name, value in headers.items() if name not in _HOP_BY_HOP and name not in named}


def length_of(headers: Headers) -> int | None:
    length = headers.get("content-length", "")
    return int(length) if length.isdecimal() and len(length) < 16 and "transfer-encoding" not in headers else None


def part_of(headers: Headers) -> tuple[int, int, int | None] | None:
    """Return a 206's first byte, the byte after its last, and the length of the whole object; or None if invalid."""
    if not (found := _CONTENT_RANGE.fullmatch(headers.get("content-range", ""))):
        return None
    first, end, whole = int(found[1]), int(found[2]) + 1, None if found[3] == "*" else int(found[3])
    return (first, end, whole) if first < end and (whole is None or end <= whole) else None


def strong_tag(headers: Headers) -> str | None:
    tag = headers.get("etag")
    return tag if tag and not tag.startswith("W/") else None


def without(headers: Headers, *names: str) -> dict[str, str]:
    return {name: text for name, text in headers.items() if name not in names}


def weighted(text: str) -> dict[str, float]:
    """Parse a list with weights, such as `Accept-Encoding`. A malformed weight counts as a refusal."""
    weights: dict[str, float] = {}
    for name, _, rest in (part.partition(";") for part in listed(text)):
        found = _WEIGHT.fullmatch(rest.strip())
        weights.setdefault(name.strip(), float(found[1]) if found else float(not rest))
    return weights
