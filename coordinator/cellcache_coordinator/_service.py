"""The coordinator process: its parts, the dashboard's files and the metrics."""

import logging
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import httpx
from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from starlette.middleware import Middleware

from cellcache_coordinator._api.agents import enrolling_routes
from cellcache_coordinator._api.changes import changing_routes
from cellcache_coordinator._api.configuration import configuration_routes
from cellcache_coordinator._api.jobs import job_routes
from cellcache_coordinator._api.links import link_routes
from cellcache_coordinator._api.metrics import network_metrics, station_metrics
from cellcache_coordinator._api.plans import planning_routes
from cellcache_coordinator._api.reads import reading_routes
from cellcache_coordinator._api.repeats import Repeats
from cellcache_coordinator._api.triggers import trigger_routes
from cellcache_coordinator._api.what_if import what_if_routes
from cellcache_coordinator._learning.loop import LearningLoop
from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._monitor.skipped import Sender
from cellcache_coordinator._operations.applier import ChangeApplier
from cellcache_coordinator._operations.jobs import JobManager
from cellcache_coordinator._operations.maintenance import MaintenanceLoop
from cellcache_coordinator._operations.triggers import Triggers
from cellcache_coordinator._plans.jobs import PlanManager
from cellcache_coordinator._scenario.directory import Directory
from cellcache_coordinator._scenario.seal import BackupSealer
from cellcache_coordinator._scenario.store import Store
from cellcache_coordinator._settings import CoordinatorSettings
from cellcache_services._credentials import Credential, check_separate
from cellcache_services._http.guard import Rule
from cellcache_services._http.listening import listen
from cellcache_services._http.process import Stopping, api_listener, serve
from cellcache_services._http.server import PUBLIC, Health, create_app, read_credentials
from cellcache_services._logs import start_logging
from cellcache_services._redis import BULK_TIMEOUT_S, connect
from cellcache_services._settings import trusted

MAX_UPLOAD_BYTES, _MAX_LIST_BYTES = 128 * 2**20, 8 * 2**20
_DASHBOARD = Path(__file__).parent / "dashboard"
_PAGE_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"


def run(settings: CoordinatorSettings) -> None:
    start_logging(settings)
    redis_url = settings.redis_url.get_secret_value()
    redis = connect(redis_url, settings.tls_ca)
    token = Credential("operator's token", settings.token.get_secret_value())
    sealer = BackupSealer(token)
    store = Store(redis, connect(redis_url, settings.tls_ca, BULK_TIMEOUT_S), sealer)
    monitor = Monitor(redis, store)
    directory = Directory(redis, sealer, lambda name, error: monitor.skipped.note("incarnations", Sender(name), error))
    applier, jobs = ChangeApplier(store, monitor), JobManager(redis, store, monitor)
    triggers = Triggers(redis, store, monitor, jobs)
    secret = Credential("cluster secret", settings.secret.get_secret_value())
    agents = httpx.AsyncClient(auth=secret, trust_env=False, verify=trusted(settings.tls_ca))

    def not_ready() -> str | None:
        return (monitor.outage.reason or "starting") if monitor.status.state == "stale" else None

    health = Health(monitor.pulse.stalled, not_ready)
    app = create_app(
        "cellcache coordinator", settings, _rules(settings, token, secret), health, network_metrics(monitor)
    )
    for router in (
        reading_routes(monitor, store, directory, agents),
        link_routes(monitor),
        what_if_routes(monitor),
        configuration_routes(monitor, store),
        changing_routes(monitor, store, applier),
        planning_routes(monitor, PlanManager(redis, store, applier), applier),
        job_routes(jobs, store, applier),
        trigger_routes(triggers, settings.cdn_id),
        station_metrics(monitor),
        enrolling_routes(monitor, store, directory),
    ):
        app.include_router(router)
    _add_dashboard(app)
    app.user_middleware.append(Middleware(Repeats))  # innermost, so behind the check of credentials
    listener = listen(settings.host, settings.port)
    logging.getLogger("cellcache").info("coordinator on %s, port %d", *listener.getsockname()[:2])
    learning, maintenance = LearningLoop(redis, store, monitor), MaintenanceLoop(store, monitor, jobs, triggers)
    loops = [monitor.run, monitor.certify, learning.run, maintenance.run]
    serve([api_listener(app, settings, listener)], loops, Stopping(monitor.close))  # or event streams would hold it up


def _rules(settings: CoordinatorSettings, token: Credential, secret: Credential) -> Callable[[str, str], Rule]:
    readers = read_credentials(settings)
    check_separate(secret, token, *readers)
    readers = (*readers, token) if readers else ()
    anyone, reading, changing = Rule(), Rule(readers), Rule((token,), max_at_once=32)
    uploading, downloading = Rule((token,), MAX_UPLOAD_BYTES, max_at_once=4), Rule(readers, max_at_once=8)
    fetching, listing = Rule((secret,), max_at_once=64), Rule((token,), _MAX_LIST_BYTES, max_at_once=32)
    with_large_bodies = dict.fromkeys(("/v1/network", "/v1/demand", "/v1/load", "/v1/configuration"), uploading)
    with_large_bodies |= dict.fromkeys(("/v1/jobs", "/v1/triggers"), listing)
    by_path = {
        "/v1/events": Rule(readers, max_at_once=200),
        "/v1/probabilities": Rule(readers, 2**23, max_at_once=4),
        "/v1/network": downloading,
        "/v1/demand": downloading,
        "/v1/configuration": downloading,
        "/v1/agents": Rule((secret,), 2**24, max_at_once=20_000),
        "/v1/agents/backup": Rule((secret,), 2**29, max_at_once=2),
    }

    def rule_for(method: str, path: str) -> Rule:
        if method not in ("GET", "HEAD") and (rule := with_large_bodies.get(path.replace("/v1/preview/", "/v1/", 1))):
            return rule
        if path in by_path:
            return by_path[path]
        if path.startswith("/v1/agents/documents/"):
            return fetching
        if method not in ("GET", "HEAD"):
            return changing
        return anyone if path == "/" or path.startswith((*PUBLIC, "/dashboard/", "/vendor/")) else reading

    return rule_for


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
