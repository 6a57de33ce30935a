"""`origin`: made-up content, for trying a network out."""

from contextlib import suppress
from typing import Annotated

import typer

from cellcache_cli._output import note


def origin(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8080,
    size: Annotated[int, typer.Option(min=1, max=10**8, help="Bytes of every item.")] = 20_000,
) -> None:
    """Serve made-up bytes for any item."""
    import hashlib

    import uvicorn
    from starlette.responses import Response
    from starlette.types import Receive, Scope, Send

    from cellcache_services._http.listening import listen

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        body = hashlib.shake_128(scope["raw_path"]).digest(size)
        headers = {"ETag": f'"{body[:8].hex()}"', "Cache-Control": "max-age=3600"}
        await Response(body, 200, headers, "application/octet-stream")(scope, receive, send)

    listener = listen(host, port)
    config = uvicorn.Config(serve, lifespan="off", access_log=False, timeout_keep_alive=75, timeout_graceful_shutdown=1)
    note(f"Serving on {host}, port {listener.getsockname()[1]}")
    with suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])
