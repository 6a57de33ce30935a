"""The HTTP rules for what a shared cache may store and reuse, and for answering from a copy. No I/O and no clock.

The rules are those of RFC 9110 and 9111, with `stale-while-revalidate` and `stale-if-error` (RFC 5861) and
`CDN-Cache-Control` (RFC 9213). Where those leave a choice, no user gets a response that was made for another:

1. The answer to a request with credentials or a cookie is shared only if the origin says that it may be.
2. Such a request gets another user's copy only if the origin allows it, either in advance or by a 304 now.
3. `Set-Cookie` goes to the user who asked, and is never kept. The rest of that answer is shared only if the origin
   says that it stays fresh for some time.

A successful response with no stated lifetime gets a *guessed* one. The guess counts from the response's arrival. It
does not apply to content that is still changing, and a client can override it by asking for something newer.
"""

from __future__ import annotations

import math
import re
from email.utils import formatdate
from enum import Enum, auto

from cellcache_agent._http import encodings
from cellcache_agent._http.fields import (
    Headers,
    cache_control,
    directives_of,
    end_to_end,
    listed,
    moment,
    seconds,
    strong_tag,
    targeted,
    without,
)
from cellcache_agent._http.variants import is_selected, selector_of
from cellcache_agent._types import Metadata

CONDITIONS = ("if-none-match", "if-modified-since", "if-match", "if-unmodified-since")
#: The statuses after which another origin is tried, or a stale copy may be served.
SERVER_FAILURES = (500, 502, 503, 504)
#: Headers that go only to the user who asked.
PERSONAL = ("set-cookie", "set-cookie2", "authentication-info")
# Headers that we set ourselves, and headers that control an nginx in front, which an origin must not do.
_NOT_KEPT = re.compile(r"content-length$|age$|x-cache$|x-accel-|cellcache-")
_CREDENTIAL = re.compile(r"auth|token|api-?key")
_CORS = "access-control-"
#: The page origin of a request that has no `Origin` header.
NO_PAGE = ""
_UNDERSTOOD = {200, 203, 204, 206, 300, 301, 302, 303, 307, 308, 400, 403, 404, 405, 410, 414, 451, *range(500, 505)}
_FOR_ONE_REQUEST = {304, 401, 407, 412, 416, 428, 429, 431, 511}
_ENDLESS_TYPE = re.compile(r"text/event-stream|multipart/x-mixed-replace", re.IGNORECASE)
#: Headers that say which bytes a body has, so that a 304 cannot change them.
_OF_THE_BODY = ("content-encoding", "content-range", "content-digest")
#: The guessed lifetime of content that is still changing. It is negative, so that a stored answer keeps this mark after
#: a 304.
STILL_CHANGING_S = -1.0
_MAX_PAGE_ORIGINS, _MAX_RANGES = 8, 16

_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')
_RANGE = re.compile(r"([0-9]{0,18})-([0-9]{0,18})")


class Use(Enum):
    """The ways in which a stored answer can serve a request."""

    AS_IT_IS = auto()
    WHILE_CONFIRMING = auto()
    ONCE_CONFIRMED = auto()
    NOT_FOR_THIS = auto()


# Keeping an answer


def stated_lifetime_s(headers: Headers, now: float) -> float | None:
    directives = directives_of(headers)
    if "no-cache" in directives:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in directives:
            return seconds(directives[name])
    if "expires" in headers and not targeted(headers.get("cdn-cache-control", "")):
        return (moment(headers["expires"]) or 0) - (moment(headers.get("date")) or now)
    return None


def has_guessed_lifetime(status: int, headers: Headers) -> bool:
    return status in (200, 203, 206) and stated_lifetime_s(headers, 0) is None


def _stated_age_s(headers: Headers) -> int:
    return seconds(listed(headers.get("age", ""))[0])


def clock_lag_s(headers: Headers, asked_at: float) -> float | None:
    """Returns how far the origin's clock is behind ours at least, or None if the answer has no date."""
    date = moment(headers.get("date"))
    return None if date is None else int(asked_at) - date - _stated_age_s(headers)


def describe(
    status: int, headers: Headers, request: Headers, asked_at: float, now: float, default_ttl_s: float
) -> Metadata:
    """Describes an answer whose headers arrive `now`. `default_ttl_s` is the lifetime to guess."""
    kept = {name: text for name, text in end_to_end(headers).items() if not (name in PERSONAL or _NOT_KEPT.match(name))}
    date = moment(kept.setdefault("date", formatdate(now, usegmt=True))) or now
    age_s, lifetime_s = _stated_age_s(headers) + now - asked_at, stated_lifetime_s(kept, now)
    # An origin does not send what has expired already. A date that says so comes from a slow clock, and RFC 9111
    # (4.2.3) lets us go by `Age` alone.
    if lifetime_s is None or int(now) - date < lifetime_s:
        age_s = max(age_s, int(now) - date)
    if lifetime_s is None:
        guess_s = default_ttl_s if has_guessed_lifetime(status, kept) else 0
        lifetime_s = age_s + guess_s if guess_s > 0 else guess_s
    born = now - age_s
    if encodings.can_be_decoded(kept) and "accept-encoding" not in listed(kept.get("vary", "")):
        kept["vary"] = ", ".join(filter(None, (kept.get("vary"), "Accept-Encoding")))  # many origins forget to say so
    cors = {}
    if "origin" in request and kept.get(_CORS + "allow-origin") != "*":
        cors[request["origin"]] = {name: kept.pop(name) for name in list(kept) if name.startswith(_CORS)}
    elif _varies_by_origin(kept):
        cors[NO_PAGE] = {}
    return Metadata(
        status=status,
        headers=kept,
        born=born,
        expires=born + lifetime_s,
        selector=selector_of(kept, request),
        cors=cors,
    )


def confirmed(
    old: Metadata, headers: Headers, request: Headers, asked_at: float, now: float, default_ttl_s: float
) -> Metadata:
    """Return the metadata updated by a 304 with these headers. Headers that identify the body do not change."""
    news = without(headers, *_OF_THE_BODY)
    if old.expires < old.born and has_guessed_lifetime(old.status, old.headers):
        default_ttl_s = STILL_CHANGING_S
    before = {name: text for name, text in old.headers.items() if name != "date"}
    if not cors_headers(news):
        before |= old.cors.get(request.get("origin", NO_PAGE), {})
    elif "origin" in request:
        before = {name: text for name, text in before.items() if not name.startswith(_CORS)}
    tag = {"etag": before["etag"]} if "etag" in before else {}
    new = describe(old.status, before | news | tag, request, asked_at, now, default_ttl_s)
    return new.model_copy(update={"cors": with_cors_of(old, new), "followed": old.followed, "as_name": old.as_name})


def cors_headers(headers: Headers) -> dict[str, str]:
    return {name: text for name, text in headers.items() if name.startswith(_CORS)}


def leaves_cors_unknown(old: Metadata, headers: Headers, request: Headers) -> bool:
    """Return whether a 304 leaves it unknown if the asking page is allowed. Some servers omit CORS from a 304."""
    if "origin" not in request or cors_headers(headers):
        return False
    return not (_knows_page(old, request["origin"]) and cors_headers(headers_for(old, request)))


def with_cors_of(old: Metadata, new: Metadata) -> dict[str, dict[str, str]]:
    """Merge the CORS headers of two answers that have the same body."""
    return dict(list((old.cors | new.cors).items())[-_MAX_PAGE_ORIGINS:])


def has_credentials(request: Headers) -> bool:
    """Return whether the request has credentials other than a cookie."""
    return _CREDENTIAL.search(" ".join(request)) is not None


def _is_public(headers: Headers) -> bool:
    return not directives_of(headers).keys().isdisjoint(("public", "s-maxage", "must-revalidate"))


def why_not_shared(status: int, headers: Headers, has_ruled_lifetime: bool = False) -> str | None:
    """Return the reason that an answer may not be shared, regardless of who asked for it, or None."""
    directives = directives_of(headers)
    insists = "must-understand" in directives
    if "private" in directives or ("no-store" in directives and not insists):
        return f"the origin marks it {'private' if 'private' in directives else 'no-store'}"
    if "*" in listed(headers.get("vary", "")):
        return "it varies by *"
    if _ENDLESS_TYPE.match(headers.get("content-type", "")) and has_guessed_lifetime(status, headers):
        return "it is a stream of events"
    unstated = status not in (200, 203, 206) and not has_ruled_lifetime and stated_lifetime_s(headers, 0) is None
    if unstated or status in _FOR_ONE_REQUEST or (insists and status not in _UNDERSTOOD):
        return f"the origin answered {status}"
    return None


def asks_for_events(request: Headers) -> bool:
    return "text/event-stream" in request.get("accept", "")


def is_stream(headers: Headers) -> bool:
    """Return whether a body has no known end and is of no use later, so that its origin may be making it as it goes."""
    if "content-length" in headers:
        return False
    is_used_once = stated_lifetime_s(headers, 0) == 0 and headers.keys().isdisjoint(("etag", "last-modified"))
    return bool(is_used_once or _ENDLESS_TYPE.match(headers.get("content-type", "")) or why_not_shared(200, headers))


def is_personal(headers: Headers, request: Headers, sets_cookie: bool) -> bool:
    """Return whether an answer may have been made for the user who asked."""
    if has_credentials(request) or "cookie" in request:
        return not _is_public(headers)
    return sets_cookie and (stated_lifetime_s(headers, 0) or 0) <= 0


def can_be_used_again(answer: Metadata, now: float) -> bool:
    return bool(validators(answer)) or may_serve_stale(answer, now, "stale-while-revalidate") or now < answer.expires


# Using a stored answer


def max_age_asked_s(request: Headers) -> float:
    """Return the greatest age at which the client accepts a copy without revalidation (RFC 9111, 5.2.1)."""
    if "cache-control" not in request:
        return 0 if "pragma" in request and "no-cache" in listed(request["pragma"]) else math.inf
    asked = cache_control(request["cache-control"])
    return 0 if "no-cache" in asked else seconds(asked["max-age"]) if "max-age" in asked else math.inf


def is_older_than_asked(stored: Metadata, now: float, max_age_s: float) -> bool:
    """Return whether the copy is too old for the client. A client can override only a guessed lifetime."""
    return now - stored.born >= max_age_s and has_guessed_lifetime(stored.status, stored.headers)


def use_for(stored: Metadata, request: Headers, now: float, max_age_s: float = math.inf) -> Use:
    """Decide how an answer to one request can serve another request. The answer may be stored or still arriving."""
    headers = stored.headers
    if not is_selected(stored, request):
        return Use.NOT_FOR_THIS
    has_login = has_credentials(request)
    if (
        not _knows_page(stored, request.get("origin", NO_PAGE))
        or is_older_than_asked(stored, now, max_age_s)
        or (has_login and not _is_public(headers))
        or ("cookie" in request and not _is_public(headers) and stated_lifetime_s(headers, 0) is None)
    ):
        return Use.ONCE_CONFIRMED
    if now < stored.expires:
        # An operator's rule may have given it longer than the origin did. That holds only for anonymous users.
        stated_s = stated_lifetime_s(headers, stored.born) if has_login or "cookie" in request else None
        return Use.AS_IT_IS if stated_s is None or now < stored.born + stated_s else Use.ONCE_CONFIRMED
    return Use.WHILE_CONFIRMING if may_serve_stale(stored, now, "stale-while-revalidate") else Use.ONCE_CONFIRMED


def _varies_by_origin(headers: Headers) -> bool:
    return "vary" in headers and "origin" in listed(headers["vary"])


def _knows_page(stored: Metadata, origin: str) -> bool:
    """Return whether the CORS headers for this page origin are known.

    Many servers add CORS headers only when a page asks, and send no `Vary`.
    """
    if origin in stored.cors:
        return True
    if origin == NO_PAGE:
        return not (stored.cors and _varies_by_origin(stored.headers))
    allowed = stored.headers.get(_CORS + "allow-origin")
    return allowed in ("*", origin) or (allowed is not None and not _varies_by_origin(stored.headers))


def forbids_stale(headers: Headers) -> bool:
    return not directives_of(headers).keys().isdisjoint(("must-revalidate", "proxy-revalidate", "no-cache"))


def may_serve_stale(stored: Metadata, now: float, directive: str, default_s: float = 0) -> bool:
    if forbids_stale(stored.headers):
        return False
    directives = directives_of(stored.headers)
    if directive in directives:
        return now < stored.expires + seconds(directives[directive])
    return "s-maxage" not in directives and stored.expires > stored.born and now < stored.expires + default_s


def validators(stored: Metadata) -> dict[str, str]:
    """Return the conditional headers that revalidate a stored answer."""
    pairs = (("if-none-match", "etag"), ("if-modified-since", "last-modified"))
    is_success = stored.status in (200, 203, 206)
    return {ask: stored.headers[kept] for ask, kept in pairs if is_success and kept in stored.headers}


def version_of(headers: Headers) -> str | None:
    """Return a validator that is equal for two answers only if their bytes are equal, or None."""
    # An origin that compresses as it sends may make other bytes from the same file.
    return strong_tag(headers) or (None if "content-encoding" in headers else headers.get("last-modified"))


def headers_for(stored: Metadata, request: Headers) -> dict[str, str]:
    own = stored.cors.get(request["origin"]) if stored.cors and "origin" in request else None
    if own is None:
        return dict(stored.headers)
    return {name: text for name, text in stored.headers.items() if not name.startswith(_CORS)} | own


def failed_condition(request: Headers, headers: Headers) -> int | None:
    """Return 304 or 412 if a precondition fails, or None. The order of checks is that of RFC 9110 (13.2.2)."""
    tag, modified = headers.get("etag", ""), headers.get("last-modified")
    if "if-match" in request:
        if request["if-match"] != "*" and (tag.startswith("W/") or tag not in _TAG.findall(request["if-match"])):
            return 412
    elif "if-unmodified-since" in request and _is_later(modified, request["if-unmodified-since"]):
        return 412
    if "if-none-match" in request:
        tags = {each.removeprefix("W/") for each in _TAG.findall(request["if-none-match"])}
        return 304 if "*" in tags or tag.removeprefix("W/") in tags else None
    if "if-modified-since" in request:
        return 304 if _is_later(modified or headers.get("date"), request["if-modified-since"]) is False else None
    return None


def _is_later(date: str | None, other: str) -> bool | None:
    one, two = moment(date), moment(other)
    return None if one is None or two is None else one > two


def asked_ranges(request: Headers) -> list[tuple[int | None, int | None]] | None:
    """Return the requested ranges as written, or None if `Range` is absent or must be ignored."""
    unit, _, written = request.get("range", "").partition("=")
    found = [_RANGE.fullmatch(part) for part in listed(written) if part]
    if unit.strip().lower() != "bytes" or not 0 < len(found) <= _MAX_RANGES:
        return None
    ranges = [(int(each[1]) if each[1] else None, int(each[2]) if each[2] else None) for each in found if each]
    invalid = any(first is None if last is None else (first or 0) > last for first, last in ranges)
    return None if invalid or len(ranges) < len(found) else ranges


def ranges_to_send(request: Headers, headers: Headers, size: int) -> list[tuple[int, int]] | None:
    """Return the ranges to send, each as its first byte and the byte after its last.

    None means the whole body, and an empty list means a 416.
    """
    if "range" not in request or not size or (asked := asked_ranges(request)) is None:
        return None
    if (wanted := request.get("if-range")) and wanted not in (version_of(headers), headers.get("last-modified")):
        return None
    spans = [
        (max(0, size - (last or 0)), size) if first is None else (first, size if last is None else min(size, last + 1))
        for first, last in asked
    ]
    spans = [(first, end) for first, end in spans if first < end]
    return spans if sum(end - first for first, end in spans) <= size else None  # overlaps would multiply the answer
