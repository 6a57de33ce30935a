"""Variants: the responses for one URL that differ by the request headers which `Vary` names. No I/O.

All the variants of a URL are one item. So they share a home, and whatever names the URL means them all.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import TypeVar

from cellcache_agent._http import encodings
from cellcache_agent._http.fields import Headers, listed, weighted
from cellcache_agent._types import Metadata

MOST_VARIANTS = 8
#: These tell the origin which of its host's names the user asked for, and by which scheme.
FORWARDED_HOST, FORWARDED_PROTO = "x-forwarded-host", "x-forwarded-proto"
# The coding is told from the response itself, and the other names affect only the CORS headers.
_NOT_SELECTING = {"", "accept-encoding", "origin", "access-control-request-method", "access-control-request-headers"}
_Stored = TypeVar("_Stored", bound=Metadata)


def varies_by(headers: Headers) -> list[str]:
    return sorted(set(listed(headers["vary"])) - _NOT_SELECTING) if "vary" in headers else []


def selector_of(headers: Headers, request: Headers) -> str:
    """Return a digest of the request headers that `Vary` names. The values are hashed because they may be secrets."""
    names = varies_by(headers)
    if "location" in headers:  # a redirect to another name or scheme would lead a user who is there in a circle
        names += [name for name in (FORWARDED_HOST, FORWARDED_PROTO) if name in request]
    if not names:
        return ""
    values = [
        name in request and (sorted(listed(request[name])) if name == "accept-language" else _tight(request[name]))
        for name in names
    ]
    return hashlib.sha256(repr((names, values)).encode()).hexdigest()[:32]


def _tight(value: str) -> str:
    return value if '"' in value else ",".join(part.strip() for part in value.split(","))


def is_selected(stored: Metadata, request: Headers) -> bool:
    """Return whether the origin would have given this request the same variant, or one that we can make from it."""
    headers = stored.headers
    if stored.selector and stored.selector != selector_of(headers, request) and not _is_first_choice(headers, request):
        return False
    return "content-encoding" not in headers or encodings.suits(headers, request)


def _is_first_choice(headers: Headers, request: Headers) -> bool:
    """Return whether the response varies only by language, and is in the language that the user prefers to all."""
    if varies_by(headers) != ["accept-language"] or "location" in headers:
        return False
    weights = weighted(request.get("accept-language", ""))
    best = max(weights.values())
    return best > 0 and [name for name in weights if name and weights[name] == best] == listed(
        headers.get("content-language", "")
    )


def best_first(stored: Sequence[_Stored], request: Headers) -> Sequence[_Stored]:
    """Put the compressed variants first for a client that takes gzip, and last for any other."""
    if len(stored) < 2:
        return stored
    takes_gzip = encodings.accepts(request, encodings.GZIP)
    return sorted(stored, key=lambda each: (encodings.coding_of(each.headers) == encodings.GZIP) != takes_gzip)


def replaced_by(new: Metadata, stored: Sequence[_Stored]) -> list[_Stored]:
    """Return the stored variants, given the latest first, that a new response takes the place of.

    Those are the same variant, any from a time when the origin varied by other headers, and the oldest past the limit.
    """

    def stays(old: Metadata) -> bool:
        is_alike = varies_by(old.headers) == varies_by(new.headers) and bool(old.selector) == bool(new.selector)
        return is_alike and _name_of(old) != _name_of(new)

    kept = [*filter(stays, stored)][: MOST_VARIANTS - 1]
    return [each for each in stored if each not in kept]


def _name_of(variant: Metadata) -> tuple[str, str]:
    return variant.selector, encodings.coding_of(variant.headers)
