"""What the origin's headers allow a shared cache to do (RFC 9111), and what they promise about the body."""

from __future__ import annotations

import base64
import binascii
import re
from collections.abc import Mapping
from email.utils import parsedate_to_datetime

#: The origin's headers that are kept and passed on.
PASSED_ON = (
    "content-type",
    "content-encoding",
    "content-language",
    "content-disposition",
    "cache-control",
    "expires",
    "etag",
    "last-modified",
)
_DIGEST = re.compile(r"\b(sha-256|sha-512|md5)=:?([A-Za-z0-9+/=]+)", re.IGNORECASE)


def _directives(headers: Mapping[str, str]) -> dict[str, str]:
    parts = (part.partition("=") for part in headers.get("cache-control", "").lower().split(","))
    return {name.strip(): value.strip(' "') for name, _, value in parts}


def why_not_shared(headers: Mapping[str, str]) -> str | None:
    for directive in _directives(headers).keys() & {"private", "no-store"}:
        return f"the origin marks it {directive}"
    varies = {name.strip() for name in headers.get("vary", "").lower().split(",")} - {"", "accept-encoding", "origin"}
    return f"it varies by {', '.join(sorted(varies))}" if varies else None


def moment(text: str | None) -> float | None:
    try:
        return parsedate_to_datetime(text or "").timestamp()
    except (ValueError, OverflowError):
        return None


def age_s(headers: Mapping[str, str]) -> int:
    return _whole(headers.get("age", ""))


def lifetime_s(headers: Mapping[str, str], now: float, default_s: float) -> float:
    directives = _directives(headers)
    if "no-cache" in directives:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in directives:
            return _whole(directives[name])
    if "expires" in headers:
        return (moment(headers["expires"]) or 0) - (moment(headers.get("date")) or now)
    return default_s


def _whole(text: str) -> int:
    return int(text[:12]) if text.isascii() and text.isdigit() else 0


def promised_digests(headers: Mapping[str, str]) -> dict[str, bytes]:
    """By hashlib's names."""
    listed = [headers.get(name, "") for name in ("repr-digest", "content-digest", "digest")]
    listed += [f"md5={headers.get('content-md5', '')}", f"sha-256={headers.get('x-amz-checksum-sha256', '')}"]
    digests = {}
    for algorithm, encoded in _DIGEST.findall(",".join(listed)):
        try:
            digests[algorithm.lower().replace("-", "")] = base64.b64decode(encoded)
        except binascii.Error:
            continue
    return digests


def unchanged_for(request: Mapping[str, str], kept: Mapping[str, str]) -> bool:
    """Whether the client's own copy is still good."""
    if tags := request.get("if-none-match"):
        listed = {tag.strip().removeprefix("W/") for tag in tags.split(",")}
        return "*" in listed or kept["etag"].removeprefix("W/") in listed
    if "if-modified-since" not in request:
        return False
    since, modified = moment(request["if-modified-since"]), moment(kept.get("last-modified"))
    return since is not None and modified is not None and modified <= since
