"""The HTTP set-up that both services share."""

from __future__ import annotations

import asyncio
import logging
import socket
from collections.abc import Callable, Coroutine, Sequence
from importlib.metadata import version
from typing import Any

import uvicorn
from fastapi import Depends, FastAPI, HTTPException, Response
from fastapi.security import HTTPBearer
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest

from cellcache._errors import InputError
from cellcache_services._guard import Guard, Rule
from cellcache_services._problems import MEDIA_TYPE, Problem, answer_errors_with_problems
from cellcache_services._settings import ServiceSettings

#: Marks a route in the OpenAPI document; `Guard` does the checking.
NEEDS_BEARER = [Depends(HTTPBearer(auto_error=False))]

# Longer than httpx keeps an idle connection, or both ends would close at once and lose a request.
_KEEP_ALIVE_S = 75


def create_app(
    title: str,
    rule_for: Callable[[str, str], Rule],
    not_ready: Callable[[], str | None],
    metrics: CollectorRegistry,
) -> FastAPI:
    """An application with `/healthz`, `/readyz`, `/metrics` and `/docs`. `not_ready` gives the reason, if any."""
    errors = {
        "description": "A problem document",
        "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}},
    }
    app = FastAPIOffline(
        title=title, version=version("cellcache"), redoc_url=None, responses={"4XX": errors, "503": errors}
    )
    app.add_middleware(Guard, rule_for=rule_for)
    answer_errors_with_problems(app)
    ProcessCollector(registry=metrics)

    @app.get("/healthz", tags=["health"])
    async def health() -> dict[str, str]:
        """The process is alive."""
        return {"status": "ok"}

    @app.get("/readyz", tags=["health"])
    async def readiness() -> dict[str, str]:
        """The process can do its work; if not, 503 says why."""
        if reason := not_ready():
            raise HTTPException(503, reason)
        return {"status": "ok"}

    @app.get("/metrics", tags=["health"], response_class=Response)
    async def prometheus_metrics() -> Response:
        return Response(generate_latest(metrics), media_type=CONTENT_TYPE_LATEST)

    return app


def listen(settings: ServiceSettings) -> socket.socket:
    """Bind first: with port 0, only then does a service know its address."""
    logging.basicConfig(level=settings.log_level.upper(), format="%(asctime)s %(levelname)s %(message)s")
    for noisy in ("httpx", "httpcore", "numba"):
        logging.getLogger(noisy).setLevel(logging.WARNING)
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except OSError as error:
        raise InputError(f"cannot listen on {settings.host}:{settings.port}: {error.strerror}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def serve(
    app: FastAPI,
    listener: socket.socket,
    loops: Sequence[Callable[[], Coroutine[Any, Any, None]]],
    on_shutdown: Callable[[], None] = lambda: None,
) -> None:
    """Run until a signal. A background loop that fails ends the process, which is safer than limping on."""

    class Server(uvicorn.Server):
        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            on_shutdown()  # an open event stream would otherwise hold the shutdown up
            await super().shutdown(sockets)

    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="warning",
        access_log=False,
        lifespan="off",
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=3,
    )

    async def run() -> None:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(loop()) for loop in loops]
            await Server(config).serve([listener])
            for task in tasks:
                task.cancel()

    with asyncio.Runner(loop_factory=config.get_loop_factory()) as runner:
        runner.run(run())


class Outage:
    """Whether something a service depends on is away. It is logged when that changes, not on each retry."""

    def __init__(self, what: str) -> None:
        self._what = what
        self.reason: str | None = None

    def began(self, cause: object) -> None:
        reason = f"{self._what} is unavailable: {str(cause) or type(cause).__name__}"
        if self.reason is None:
            logging.getLogger("cellcache").warning("%s", reason)
        self.reason = reason

    def ended(self) -> None:
        if self.reason is not None:
            logging.getLogger("cellcache").info("%s is back", self._what)
        self.reason = None
