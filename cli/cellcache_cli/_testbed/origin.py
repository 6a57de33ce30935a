"""`origin`: made-up content, for trying a network out."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

import cellcache
from cellcache_cli._output import note

MAX_ITEM_BYTES, _BLOCK_BYTES = 10**8, 4096
_MOST_CONNECTIONS = 10_000


def origin(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(help="The port to listen on; 0 picks a free one.")] = 8080,
    size: Annotated[
        int, typer.Option(min=1, max=MAX_ITEM_BYTES, help="The size of each made-up item, in bytes.")
    ] = 20_000,
    folder: Annotated[
        Path | None,
        typer.Option(
            exists=True, file_okay=False, help="Serve the files in this folder, and make up only other items."
        ),
    ] = None,
    demand: Annotated[
        Path | None,
        typer.Option(exists=True, dir_okay=False, help="Give the items of this demand file the sizes that it lists."),
    ] = None,
) -> None:
    """Run a test origin that serves made-up bytes for any item. Its CORS headers allow every web page."""
    import hashlib

    from starlette.exceptions import HTTPException
    from starlette.responses import Response
    from starlette.staticfiles import StaticFiles
    from starlette.types import Receive, Scope, Send

    from cellcache_services._http import process
    from cellcache_services._http.listener import Limits, Listener
    from cellcache_services._http.listening import listen

    sizes = sizes_by_path(cellcache.read_demand(demand)) if demand else {}
    files, shared = (
        StaticFiles(directory=folder),
        {"Cache-Control": "public, max-age=3600", "Access-Control-Allow-Origin": "*"},
    )

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        response = None
        if folder:
            with suppress(HTTPException):
                response = await files.get_response(files.get_path(scope), scope)
        if response is None:
            made_up = hashlib.shake_128(scope["raw_path"])
            if own := sizes.get(scope["raw_path"]):  # repeating a block is far quicker
                body = (made_up.digest(_BLOCK_BYTES) * (own // _BLOCK_BYTES + 1))[:own]
            else:
                body = made_up.digest(size)
            response = Response(body, 200, {"ETag": f'"{body[:8].hex()}"'}, "application/octet-stream")
        response.headers.update(shared)
        await response(scope, receive, send)

    listener = listen(host, port)
    note(f"Serving on {host}, port {listener.getsockname()[1]}")
    limits = Limits(process.MAX_API_HEAD_BYTES, _MOST_CONNECTIONS, _MOST_CONNECTIONS, lambda _: True)
    process.serve([Listener(serve, {listener: None}, limits)], [], process.Stopping())


def sizes_by_path(demand: "cellcache.Demand") -> dict[bytes, int]:
    """Return each item's size, keyed by the path that agents request from the origin."""
    from cellcache._model.keys import target_of

    if demand.sizes is None or demand.sizes.max() > MAX_ITEM_BYTES:
        raise cellcache.InputError(f"made-up content needs a size for every item, of {MAX_ITEM_BYTES:,} bytes at most")
    paths = (target_of(name).partition("?")[0].encode() for name in demand.names(range(len(demand))))
    return dict(zip(paths, demand.sizes.tolist(), strict=True))
