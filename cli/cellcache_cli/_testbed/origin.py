"""`origin`: made-up content, for trying a network out."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from cellcache_cli._output import note


def origin(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: int = 8080,
    size: Annotated[int, typer.Option(min=1, max=10**8, help="Bytes of every item.")] = 20_000,
    folder: Annotated[Path | None, typer.Option(exists=True, file_okay=False, help="Serve these files first.")] = None,
) -> None:
    """Serve made-up bytes for any item, to pages of any origin."""
    import hashlib

    import uvicorn
    from starlette.exceptions import HTTPException
    from starlette.responses import Response
    from starlette.staticfiles import StaticFiles
    from starlette.types import Receive, Scope, Send

    from cellcache_services._http.listening import listen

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
            body = hashlib.shake_128(scope["raw_path"]).digest(size)
            response = Response(body, 200, {"ETag": f'"{body[:8].hex()}"'}, "application/octet-stream")
        response.headers.update(shared)
        await response(scope, receive, send)

    listener = listen(host, port)
    config = uvicorn.Config(serve, lifespan="off", access_log=False, timeout_keep_alive=75, timeout_graceful_shutdown=1)
    note(f"Serving on {host}, port {listener.getsockname()[1]}")
    with suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])
