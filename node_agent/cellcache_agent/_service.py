"""The agent process: its parts, and its HTTP routes."""

import logging
import secrets

import httpx
from fastapi import FastAPI, HTTPException

from cellcache_agent._courier import MAX_BATCH_BYTES, Courier
from cellcache_agent._host import Host
from cellcache_agent._inventory import Inventory
from cellcache_agent._metrics import REGISTRY
from cellcache_agent._registrar import Registrar
from cellcache_agent._reporter import Reporter
from cellcache_agent._settings import AgentSettings
from cellcache_services._enrolment import Registration
from cellcache_services._guard import Rule
from cellcache_services._messages import Batch
from cellcache_services._redis import connect
from cellcache_services._server import NEEDS_BEARER, create_app, listen, serve
from cellcache_services._views import InventoryView


def run(settings: AgentSettings) -> None:
    secret = settings.secret.get_secret_value()
    inventory = Inventory(settings.state)
    listener = listen(settings)
    host_name = f"[{settings.host}]" if ":" in settings.host else settings.host
    url = (settings.advertise_url or f"http://{host_name}:{listener.getsockname()[1]}").rstrip("/")
    identity = Registration(process=secrets.token_hex(8), url=url, stations=settings.stations, shard=settings.shard)

    http = httpx.AsyncClient(
        headers={"Authorization": f"Bearer {secret}", "Content-Type": "application/json"},
        limits=httpx.Limits(max_connections=None, max_keepalive_connections=256, keepalive_expiry=30),
        timeout=None,  # each call has an overall deadline instead
        trust_env=False,
    )
    reporter = Reporter(connect(settings.redis_url.get_secret_value()), identity.process)
    host = Host(inventory, Courier(http, url), reporter)
    registrar = Registrar(http, settings.coordinator_url.rstrip("/"), identity, host, inventory.configs())

    def not_ready() -> str | None:
        for station, reason in registrar.refused.items():
            return f"station {station!r} is refused: {reason}"
        if not (registrar.registered or host.stations):
            return registrar.outage.reason or "not registered yet"
        return None

    anyone, peers = Rule(None), Rule(secret, "cluster secret", MAX_BATCH_BYTES)
    app = create_app(
        "cellcache agent",
        lambda method, path: anyone if method in ("GET", "HEAD") else peers,
        not_ready,
        REGISTRY,
    )
    _add_routes(app, host)
    logging.getLogger("cellcache").info("agent at %s, state in %s", url, settings.state)
    serve(app, listener, [host.run, reporter.run, registrar.run])


def _add_routes(app: FastAPI, host: Host) -> None:
    @app.post("/v1/messages", status_code=204, dependencies=NEEDS_BEARER, tags=["agents"])
    async def receive_messages(batch: Batch) -> None:
        """Messages from another agent's stations. Needs the cluster secret."""
        if host.overloaded:
            raise HTTPException(429, "the inbox is full", {"Retry-After": "1"})
        host.receive(batch)

    @app.get("/v1/stations", tags=["stations"])
    async def list_stations() -> dict[str, list[str]]:
        """The stations that this agent runs."""
        return {"stations": list(host.stations)}

    @app.get("/v1/stations/{id:path}/inventory", tags=["stations"])
    async def get_inventory(id: str) -> InventoryView:
        """What a station wants and holds, as saved on disk."""
        if id not in host.stations or id not in host.saved:
            raise HTTPException(404, f"this agent does not run a station {id!r}")
        return InventoryView(station=id, capacity=host.stations[id].config.full_capacity, **dict(host.saved[id]))
