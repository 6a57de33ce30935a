"""The HTTP rules for slices: which responses can be sliced, and which slice a request begins in. No I/O."""

from __future__ import annotations

from cellcache._model.slices import Slice
from cellcache_agent._http import encodings, http_rules
from cellcache_agent._http.fields import Headers, part_of, strong_tag, without
from cellcache_agent._types import Version

#: Digests of one message's bytes. Digests of the object, such as `Repr-Digest`, stay valid for a partial response.
OF_ONE_MESSAGE = ("content-digest", "content-md5")


def version_in(headers: Headers, length: int | None) -> Version | None:
    """Return the version of a response whose body has this length, or None if its parts could not be told apart."""
    tag, part = strong_tag(headers), part_of(headers)
    whole = part[2] if part else length
    return Version(tag, whole) if tag and whole and encodings.coding_of(headers) == encodings.IDENTITY else None


def first_slice(request: Headers, slice_bytes: int) -> Slice:
    """Return the slice of the first byte that is asked for. A range from the end gets the first, for the length."""
    asked = http_rules.asked_ranges(request) if "range" in request else None
    return Slice.at((asked and asked[0][0]) or 0, slice_bytes)


def span_to_send(request: Headers, headers: Headers, held: tuple[int, int], length: int) -> tuple[int, int]:
    """Return what a slice has of the request's first range; or else one byte, since only its head is of use."""
    first, end = (http_rules.ranges_to_send(request, headers, length) or [(0, length)])[0]
    return (first, min(end, held[1])) if held[0] <= first < held[1] else (held[0], held[0] + 1)


def with_range(headers: Headers, first: int, end: int) -> dict[str, str]:
    return without(headers, "if-range") | {"range": f"bytes={first}-{end - 1}"}


def as_part(headers: Headers, first: int, end: int, length: int) -> dict[str, str]:
    """Return the headers of a 206 with these bytes of the object."""
    told = {"content-range": f"bytes {first}-{end - 1}/{length}", "content-length": str(end - first)}
    return without(headers, "transfer-encoding", *OF_ONE_MESSAGE) | told
