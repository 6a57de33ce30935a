"""The coordinator process: its parts, the dashboard's files and the metrics."""

import logging
import math
from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CollectorRegistry, Gauge

from cellcache_coordinator._changing import changing_routes
from cellcache_coordinator._directory import Directory
from cellcache_coordinator._monitor import Monitor
from cellcache_coordinator._planning import planning_routes
from cellcache_coordinator._plans import Plans
from cellcache_coordinator._reading import reading_routes
from cellcache_coordinator._settings import CoordinatorSettings
from cellcache_coordinator._store import Store
from cellcache_coordinator._what_if import what_if_routes
from cellcache_services._guard import Rule
from cellcache_services._redis import connect
from cellcache_services._server import create_app, listen, serve

MAX_UPLOAD_BYTES = 128 * 2**20
_DASHBOARD = Path(__file__).parent / "dashboard"
_PAGE_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"


def run(settings: CoordinatorSettings) -> None:
    redis = connect(settings.redis_url.get_secret_value())
    store = Store(redis)
    monitor = Monitor(redis, store)
    anyone = Rule(None, max_body_bytes=8 * 2**20)
    agents = Rule(settings.secret.get_secret_value(), "cluster secret", 16 * 2**20)
    operator = Rule(settings.token.get_secret_value(), "operator's token", MAX_UPLOAD_BYTES)

    def rule_for(method: str, path: str) -> Rule:
        reads = method in ("GET", "HEAD") or path == "/v1/probabilities"
        return anyone if reads else agents if path == "/v1/agents" else operator

    def not_ready() -> str | None:
        return (monitor.outage.reason or "starting") if monitor.status.state == "stale" else None

    app = create_app("cellcache coordinator", rule_for, not_ready, _metrics(monitor))
    app.include_router(reading_routes(monitor, store))
    app.include_router(changing_routes(monitor, store, Directory(redis)))
    app.include_router(planning_routes(monitor, Plans(redis, store, monitor)))
    app.include_router(what_if_routes(monitor))
    _add_dashboard(app)
    listener = listen(settings)
    logging.getLogger("cellcache").info("coordinator on %s, port %d", *listener.getsockname()[:2])
    serve(app, listener, [monitor.run, monitor.certify], monitor.close)


def _metrics(monitor: Monitor) -> CollectorRegistry:
    registry = CollectorRegistry()

    def missing_as_nan(value: float | None) -> float:
        return math.nan if value is None else value

    for name, meaning, read in (
        (
            "miss_probability",
            "Of the wanted placement",
            lambda: missing_as_nan(monitor.status.miss_probability),
        ),
        ("stations", "Stations in the network", lambda: monitor.status.stations),
        ("stations_live", "Stations whose agent is alive", lambda: monitor.status.stations_live),
        ("converged", "1 if no live station can gain", lambda: monitor.status.state == "converged"),
        ("epoch", "Rises with every change of configuration", lambda: monitor.status.epoch),
    ):
        Gauge(f"cellcache_{name}", meaning, registry=registry).set_function(read)
    return registry


def _add_dashboard(app: FastAPI) -> None:
    plotly = find_spec("plotly")  # found, not imported: only its JavaScript is used
    assert plotly is not None
    bundle = Path(str(plotly.origin)).parent / "package_data" / "plotly.min.js"

    @app.get("/", include_in_schema=False)
    async def dashboard() -> FileResponse:
        return FileResponse(_DASHBOARD / "index.html", headers={"Content-Security-Policy": _PAGE_POLICY})

    @app.get("/vendor/plotly.min.js", include_in_schema=False)
    async def chart_library() -> FileResponse:
        return FileResponse(bundle, headers={"Cache-Control": "max-age=86400"})

    app.mount("/dashboard", StaticFiles(directory=_DASHBOARD))
