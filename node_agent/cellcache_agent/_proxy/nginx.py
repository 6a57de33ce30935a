"""Delegates the sending of a held file to an nginx in front, as configured in `deploy/nginx.conf`."""

from __future__ import annotations

import re
from functools import lru_cache

from cellcache_agent._http import http_rules, slicing
from cellcache_agent._proxy.deliver import ResponseWriter, must_decode
from cellcache_agent._proxy.request import Request
from cellcache_agent._store.content_folder import Entry

#: nginx maps this to the content folder.
_NGINX_PREFIX = "/_held/"
#: The headers that this configuration keeps when nginx sends a file, and those that no user would miss.
_THROUGH_NGINX = re.compile(
    r"(content-(type|length|encoding|language|disposition|security-policy)|cache-control|cdn-cache-control|expires|etag"
    r"|last-modified|age|vary|via|x-cache|cache-status|accept-ranges|date|server|timing-allow-origin"
    r"|access-control-(allow-(origin|credentials|methods|headers)|expose-headers|max-age)|cross-origin-resource-policy"
    r"|strict-transport-security|x-content-type-options|(x-amz|x-goog|x-guploader|x-ms|cf)-.*)$"
)


@lru_cache(256)
def _survive_nginx(names: tuple[str, ...]) -> bool:
    return all(map(_THROUGH_NGINX.match, names))


def can_send(request: Request, entry: Entry, headers: dict[str, str]) -> bool:
    """Return whether nginx can send this copy correctly.

    nginx would evaluate conditions by the file's own date, and drop headers that its configuration does not name.
    """
    if (
        not request.client.behind_nginx
        or entry.status != 200
        or request.method != "GET"
        or must_decode(request, headers)
    ):
        return False
    if "range" in request.headers and not http_rules.ranges_to_send(request.headers, headers, entry.size):
        return False
    return request.headers.keys().isdisjoint(http_rules.CONDITIONS) and _survive_nginx(tuple(headers))


async def send(writer: ResponseWriter, request: Request, entry: Entry, headers: dict[str, str]) -> None:
    # nginx ignores the status. Any other client must not mistake the empty body for the item.
    await writer.whole(406, headers | {"x-accel-redirect": _NGINX_PREFIX + entry.file, "content-length": "0"})
    spans = http_rules.ranges_to_send(request.headers, headers, entry.size) or [(0, entry.size)]
    if "range" in request.headers:
        writer.headers = slicing.as_part(headers, *spans[0], entry.size)
    writer.status = 206 if "range" in request.headers else 200
    writer.bytes_sent += sum(end - first for first, end in spans)
