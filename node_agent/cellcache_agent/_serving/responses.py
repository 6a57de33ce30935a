"""Answers with content: from a held file, or streamed from the origin."""

from __future__ import annotations

import asyncio
import logging
import os
import time
from collections.abc import Mapping

from starlette.responses import FileResponse, Response
from starlette.types import Receive, Scope, Send

from cellcache_agent._serving.fetches import Reader
from cellcache_agent._serving.freshness import PASSED_ON, unchanged_for
from cellcache_agent._serving.origin import FetchError, length_of
from cellcache_agent._storage.disk_store import Entry

#: nginx maps this to the content folder; see `deploy/nginx.conf`.
ACCEL_PREFIX = "/_held/"
_SMALL_BYTES = 2**18  # read at once, which is quicker than a trip to a thread


class _LargeFile(FileResponse):
    chunk_size = 2**19


def from_file(path: str, entry: Entry, request: Mapping[str, str], method: str) -> Response | None:
    """None if the file has gone or changed since it was looked up."""
    own = {"x-cache": "HIT", "accept-ranges": "bytes", "age": str(max(0, int(time.time() - entry.born)))}
    headers = {"etag": f'"{entry.sha256[:32]}"', "content-type": "application/octet-stream", **entry.headers, **own}
    if unchanged_for(request, headers):
        return Response(None, 304, headers)
    if request.get("x-sendfile-type") == "X-Accel-Redirect":
        return Response(None, 200, headers | {"x-accel-redirect": ACCEL_PREFIX + entry.file})
    try:
        with open(path, "rb", buffering=0) as file:
            small = entry.size <= _SMALL_BYTES and method == "GET" and "range" not in request
            body, found = file.read(entry.size) if small else b"", os.fstat(file.fileno())
    except OSError:
        return None
    if not entry.matches(found):
        return None
    return Response(body, 200, headers) if small else _LargeFile(path, headers=headers, stat_result=found)


async def relay(reader: Reader, scope: Scope, receive: Receive, send: Send) -> None:
    """If the download fails, the answer is left unfinished, so that the client sees it as cut short."""
    upstream = reader.response.headers
    headers = {
        name: upstream[name] for name in (*PASSED_ON, "content-range", "accept-ranges", "age") if name in upstream
    }
    if (length := length_of(upstream)) is not None:
        headers["content-length"] = str(length)
    raw = [(name.encode(), value.encode("latin-1")) for name, value in (headers | {"x-cache": "MISS"}).items()]
    await send({"type": "http.response.start", "status": reader.response.status_code, "headers": raw})
    gone = asyncio.create_task(_disconnected(receive))
    try:
        async for piece in reader.pieces():
            if gone.done():
                return
            await send({"type": "http.response.body", "body": piece, "more_body": True})
        await send({"type": "http.response.body"})
    except FetchError as error:
        logging.getLogger("cellcache").warning("an answer was cut short: %s", error)
    finally:
        gone.cancel()


async def _disconnected(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
