"""The coordinator process: its parts, the dashboard's files and the metrics."""

import logging
import math
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CollectorRegistry, Gauge

from cellcache_coordinator._api.agents import enrolling_routes
from cellcache_coordinator._api.changes import changing_routes
from cellcache_coordinator._api.jobs import job_routes
from cellcache_coordinator._api.plans import planning_routes
from cellcache_coordinator._api.reads import reading_routes
from cellcache_coordinator._api.what_if import what_if_routes
from cellcache_coordinator._learning.loop import LearningLoop
from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._plans.jobs import Plans
from cellcache_coordinator._scenario.directory import Directory
from cellcache_coordinator._scenario.seal import Seal
from cellcache_coordinator._scenario.store import Store
from cellcache_coordinator._settings import CoordinatorSettings
from cellcache_services._credentials import Credential, check_separate
from cellcache_services._http.guard import Rule
from cellcache_services._http.listening import listen
from cellcache_services._http.server import PUBLIC, Health, create_app, read_credentials, serve
from cellcache_services._logs import start_logging
from cellcache_services._redis import BULK_TIMEOUT_S, connect

MAX_UPLOAD_BYTES = 128 * 2**20
_DASHBOARD = Path(__file__).parent / "dashboard"
_PAGE_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"
_GAUGES = {
    "miss_probability": "Of the wanted placement",
    "held_miss_probability": "Of what is verified on disk",
    "measured_hit_ratio": "Of the requests of the last minute",
    "gap": "The share of the upper bound that the hit probability falls short of",
    "stations": "Stations in the network",
    "stations_live": "Stations whose agent is alive",
    "epoch": "Rises with every change of configuration",
}


def run(settings: CoordinatorSettings) -> None:
    start_logging(settings)
    redis_url = settings.redis_url.get_secret_value()
    redis = connect(redis_url, settings.tls_ca)
    token = Credential("operator's token", settings.token.get_secret_value())
    seal = Seal(token)
    store, directory = Store(redis, connect(redis_url, settings.tls_ca, BULK_TIMEOUT_S), seal), Directory(redis, seal)
    monitor = Monitor(redis, store)

    def not_ready() -> str | None:
        return (monitor.outage.reason or "starting") if monitor.status.state == "stale" else None

    health = Health(monitor.pulse.stalled, not_ready)
    app = create_app("cellcache coordinator", settings, _rules(settings, token), health, _metrics(monitor))
    for router in (
        reading_routes(monitor, store, directory),
        what_if_routes(monitor),
        changing_routes(monitor, store),
        planning_routes(monitor, Plans(redis, store, monitor)),
        job_routes(redis, store, monitor),
        enrolling_routes(monitor, store, directory),
    ):
        app.include_router(router)
    _add_dashboard(app)
    listener = listen(settings.host, settings.port)
    logging.getLogger("cellcache").info("coordinator on %s, port %d", *listener.getsockname()[:2])
    serve(
        app, settings, listener, [monitor.run, monitor.certify, LearningLoop(redis, store, monitor).run], monitor.close
    )


def _rules(settings: CoordinatorSettings, token: Credential) -> Callable[[str, str], Rule]:
    secret = Credential("cluster secret", settings.secret.get_secret_value())
    readers = read_credentials(settings)
    check_separate(secret, token, *readers)
    readers = (*readers, token) if readers else ()
    anyone, reading, changing = Rule(), Rule(readers), Rule((token,), max_at_once=32)
    uploading, downloading = Rule((token,), MAX_UPLOAD_BYTES, max_at_once=4), Rule(readers, max_at_once=8)
    fetching = Rule((secret,), max_at_once=64)
    by_path = {
        "/v1/events": Rule(readers, max_at_once=200),
        "/v1/probabilities": Rule(readers, 2**23, max_at_once=4),
        "/v1/network": uploading,
        "/v1/demand": uploading,
        "/v1/agents": Rule((secret,), 2**24, max_at_once=20_000),
        "/v1/agents/backup": Rule((secret,), 2**29, max_at_once=2),
    }

    def rule_for(method: str, path: str) -> Rule:
        if method in ("GET", "HEAD") and by_path.get(path) is uploading:
            return downloading
        if path in by_path:
            return by_path[path]
        if path.startswith("/v1/agents/documents/"):
            return fetching
        if method not in ("GET", "HEAD"):
            return changing
        return anyone if path == "/" or path.startswith((*PUBLIC, "/dashboard/", "/vendor/")) else reading

    return rule_for


def _metrics(monitor: Monitor) -> CollectorRegistry:
    registry = CollectorRegistry()

    def show(name: str, meaning: str, read: Callable[[], float | None]) -> None:
        gauge = Gauge(f"cellcache_{name}", meaning, registry=registry)
        gauge.set_function(lambda: math.nan if (value := read()) is None else value)

    for name, meaning in _GAUGES.items():
        show(name, meaning, partial(lambda name: getattr(monitor.status, name), name))
    show(
        "converged",
        "1 if no live station can gain, or the policy is online",
        lambda: monitor.status.state in ("converged", "online"),
    )
    show("stale", "1 if Redis is away", lambda: monitor.status.state == "stale")
    show("leader", "1 on the coordinator that does the background work", lambda: monitor.leads)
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
