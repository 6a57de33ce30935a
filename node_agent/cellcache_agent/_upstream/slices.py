"""Fetching one slice of an object from its origin, or the object itself where it cannot be sliced.

The size of an object is not known before its first response, so that is asked for as a range. The origin's answer
decides what comes of it:

1. A 206 with the whole object becomes a 200, so a small object is like any other.
2. A 206 with the slice, a strong validator and no coding is a slice, if other users may have it too.
3. After any other 206, or a 416, the request is made again as the user made it, and that URL is not sliced for a while.
4. Any other status is passed on. So an origin that ignores ranges sends whole objects.

Some origins neither compress a range nor give its checksum. Where that is likely to matter, the first request has no
range, and a response that proves to be large is cut off after its first slice.
"""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import replace

from cellcache._model.slices import Slice
from cellcache_agent._http import fields, http_rules, slicing
from cellcache_agent._http.digests import promised_digests
from cellcache_agent._http.source import Fetch, SourceResponse
from cellcache_agent._types import Clock, OriginFailedError
from cellcache_agent._upstream.origins import Origins

UNSLICED_FOR_S, MOST_UNSLICED = 600, 10_000
_FROM_S3 = "x-amz-request-id"
#: With these, the origin has no longer the version that was asked for, or no longer sends ranges of it.
_OUTDATING = (200, 206, 404, 410, 412, 416)


class SlicingOrigins:
    """The `Source` of all downloads from origins."""

    def __init__(self, origins: Origins, clock: Clock) -> None:
        self._origins, self._clock = origins, clock
        self._unsliced_until: OrderedDict[int, float] = OrderedDict()
        self._object_stores: set[tuple[str, ...]] = set()

    async def open(self, fetch: Fetch) -> SourceResponse:
        if (part := fetch.slice) and fetch.version:
            return await self._of_version(fetch, part)
        if not part or self._clock.monotonic() < self._unsliced_until.get(_mark_of(fetch), 0):
            return await self._origins.open(fetch)
        if not fetch.is_for_a_range and (fetch.is_for_text or fetch.behaviour.origins in self._object_stores):
            return _cut_if_large(await self._origins.open(fetch), fetch, part)

        response = await self._origins.open(fetch._replace(headers=slicing.with_range(fetch.headers, *part)))
        if response.status not in (206, 416):
            return response
        if sliced := _as_slice(response, fetch, part):
            return sliced
        whole = _as_whole(response)
        if whole and (whole.digests or fetch.is_for_a_range or _FROM_S3 not in whole.headers):
            return whole
        response.close()
        if whole:
            self._object_stores.add(fetch.behaviour.origins)
        elif response.status == 206:
            self._note_unsliced(fetch)
        return await self._origins.open(fetch)

    async def _of_version(self, fetch: Fetch, part: Slice) -> SourceResponse:
        """Fetch a slice of the version that a response has begun with. The status 412 says that it cannot be had."""
        assert fetch.version is not None
        headers = slicing.with_range(fetch.headers, *part) | {"if-match": fetch.version.etag}
        response = await self._origins.open(fetch._replace(headers=headers))
        if response.status not in _OUTDATING:
            return response
        is_same = slicing.version_in(response.headers, fields.length_of(response.headers)) == fetch.version
        if is_same and (sliced := _as_slice(response, fetch, part)):  # the origin may have ignored the condition
            return sliced
        response.close()
        if is_same and response.status == 200:
            self._note_unsliced(fetch)
        return SourceResponse(412, {"content-length": "0"}, _nothing, response.close)

    def _note_unsliced(self, fetch: Fetch) -> None:
        self._unsliced_until[mark := _mark_of(fetch)] = self._clock.monotonic() + UNSLICED_FOR_S
        self._unsliced_until.move_to_end(mark)
        if len(self._unsliced_until) > MOST_UNSLICED:
            self._unsliced_until.popitem(last=False)


def _mark_of(fetch: Fetch) -> int:
    """Stand for a URL. What a user with a login or a cookie is sent says nothing about other users."""
    return hash((fetch.key.url, "cookie" in fetch.headers or http_rules.has_credentials(fetch.headers)))


def _cut_if_large(response: SourceResponse, fetch: Fetch, part: Slice) -> SourceResponse:
    length = fields.length_of(response.headers) or 0
    if response.status != 200 or length <= part.end or response.headers.get("accept-ranges") != "bytes":
        return response
    headers = slicing.as_part(response.headers, *part, length)
    return _as_slice(replace(response, status=206, headers=headers, digests={}), fetch, part) or response


def _as_whole(response: SourceResponse) -> SourceResponse | None:
    first, end, length = fields.part_of(response.headers) or (None, 0, None)
    if response.status != 206 or first != 0 or end != length:
        return None
    headers = fields.without(response.headers, "content-range", "transfer-encoding") | {"content-length": str(end)}
    return _with_exactly(end, replace(response, status=200, headers=headers, digests=promised_digests(headers)))


def _as_slice(response: SourceResponse, fetch: Fetch, part: Slice) -> SourceResponse | None:
    headers, version = response.headers, slicing.version_in(response.headers, None)
    if response.status != 206 or version is None or version.length <= part.end - part.first:
        return None
    span = (part.first, min(part.end, version.length))
    if span[0] >= span[1] or fields.part_of(headers) != (*span, version.length):
        return None
    if http_rules.why_not_shared(206, headers) or http_rules.is_personal(
        headers, fetch.headers, response.sets_cookie(fetch)
    ):
        return None
    sliced = replace(response, headers=slicing.as_part(headers, *span, version.length), slice=part)
    return _with_exactly(span[1] - span[0], sliced)


def _with_exactly(left: int, response: SourceResponse) -> SourceResponse:
    """Hold the body to this many bytes, whatever its framing says, and hang up on the rest."""

    async def read() -> bytes:
        nonlocal left
        if not left:
            return b""
        if not (piece := (await response.read())[:left]):
            raise OriginFailedError("the origin sent fewer bytes than its Content-Range says")
        if not (left := left - len(piece)):
            response.close()
        return piece

    return replace(response, read=read)


async def _nothing() -> bytes:
    return b""
