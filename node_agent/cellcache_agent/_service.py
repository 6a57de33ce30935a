"""The agent process: its parts, put together."""

import logging
import re
import secrets
from collections.abc import Callable

import httpx

from cellcache_agent._cluster.counting import Counts
from cellcache_agent._cluster.courier import MAX_BATCH_BYTES, Courier
from cellcache_agent._cluster.link import Link
from cellcache_agent._cluster.registrar import Registrar
from cellcache_agent._cluster.reporter import Reporter
from cellcache_agent._host import Host
from cellcache_agent._metrics import DEGRADED, REGISTRY
from cellcache_agent._routes import add_routes
from cellcache_agent._serving.content import Content
from cellcache_agent._serving.entrances import MAX_USERS_AT_ONCE
from cellcache_agent._serving.neighbours import RELAY_PATH
from cellcache_agent._settings import AgentSettings
from cellcache_agent._storage.inventory import Inventory
from cellcache_services._credentials import Credential, check_separate
from cellcache_services._http.guard import Rule
from cellcache_services._http.listening import listen, raise_file_limit
from cellcache_services._http.server import PUBLIC, Health, create_app, read_credentials, serve
from cellcache_services._logs import start_logging
from cellcache_services._redis import connect
from cellcache_services._settings import trusted
from cellcache_services._wire.enrolment import Registration
from cellcache_services._wire.messages import PROTOCOL

_MAX_TABLE_BYTES = 2**26
_CONTENT = re.compile(r"/v1/stations/.*/content/", re.DOTALL)


def run(settings: AgentSettings) -> None:
    start_logging(settings)
    secret, readers, authorities = (
        Credential("cluster secret", settings.secret.get_secret_value()),
        read_credentials(settings),
        trusted(settings.tls_ca),
    )
    controllers = (Credential("reach token", settings.reach_token.get_secret_value()),) if settings.reach_token else ()
    check_separate(secret, *readers, *controllers)
    raise_file_limit()
    inventory, listener = Inventory(settings.state), listen(settings.host, settings.port)
    name = f"[{settings.host}]" if ":" in settings.host else settings.host
    url = (
        settings.advertise_url or f"http{'s' * bool(settings.tls_cert)}://{name}:{listener.getsockname()[1]}"
    ).rstrip("/")
    public_url = (settings.public_url or url).rstrip("/")
    identity = Registration(
        protocol=PROTOCOL,
        process=secrets.token_hex(8),
        url=url,
        public_url=public_url,
        stations=settings.stations,
        shard=settings.shard,
    )

    # No time limit here: each call has an overall deadline instead.
    headers = {"Content-Type": "application/json"}
    http = httpx.AsyncClient(auth=secret, headers=headers, timeout=None, trust_env=False, verify=authorities)
    # The reporter must see every lost reply, as it may have said that Redis is empty.
    redis = connect(settings.redis_url.get_secret_value(), settings.tls_ca, retries=0)
    reporter = Reporter(redis, identity.process)
    link = Link(secret, authorities)
    host = Host(inventory, Courier(link, url), reporter)
    registrar = Registrar(
        http, [each.rstrip("/") for each in settings.coordinator_url], identity, host, inventory.configs
    )
    inventory.configs = []
    loops = [host.run, host.think, reporter.run, registrar.run]
    content = None
    if settings.routes:
        content = Content(settings, host, Counts(redis, identity.process), identity, link, authorities)
        loops += content.loops

    rules = _rules(secret, readers, controllers)
    app = create_app("cellcache agent", settings, rules, _health(host, registrar, content), REGISTRY)
    add_routes(app, host, content)
    logging.getLogger("cellcache").info("agent at %s, state in %s", url, settings.state)
    serve(app, settings, listener, loops, proxy=content.doors if content else None)


def _rules(
    secret: Credential, readers: tuple[Credential, ...], controllers: tuple[Credential, ...]
) -> Callable[[str, str], Rule]:
    users, anyone, reading = Rule(max_at_once=MAX_USERS_AT_ONCE), Rule(), Rule(readers)
    peers, relaying = Rule((secret,), MAX_BATCH_BYTES), Rule((secret,), max_at_once=MAX_USERS_AT_ONCE)
    steering = Rule((*controllers, secret), _MAX_TABLE_BYTES, max_at_once=32)
    by_path = {RELAY_PATH: relaying, "/v1/reach": steering}

    def rule_for(method: str, path: str) -> Rule:
        if method in ("GET", "HEAD", "OPTIONS") and _CONTENT.match(path):
            return users
        if path in by_path:
            return by_path[path]
        return peers if method not in ("GET", "HEAD") else anyone if path.startswith(PUBLIC) else reading

    return rule_for


def _health(host: Host, registrar: Registrar, content: Content | None) -> Health:
    def not_ready() -> str | None:
        for station, reason in registrar.refused.items():
            return f"station {station!r} is refused: {reason}"
        return None if registrar.registered or host.stations else registrar.outage.reason or "not registered yet"

    def degraded() -> list[str]:
        reasons = [outage.reason for outage in (host.reporter.outage, registrar.outage, host.disk)]
        return list(filter(None, reasons + (content.troubles() if content else [])))

    DEGRADED.set_function(lambda: bool(degraded()))
    return Health(host.pulse.stalled, not_ready, degraded)
