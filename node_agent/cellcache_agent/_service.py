"""The agent process: its parts, put together."""

import logging
import re
import secrets
from collections.abc import Callable

import httpx

from cellcache_agent._cluster.counting import Counts
from cellcache_agent._cluster.courier import MAX_BATCH_BYTES, Courier
from cellcache_agent._cluster.registrar import Registrar
from cellcache_agent._cluster.reporter import Reporter
from cellcache_agent._host import Host
from cellcache_agent._metrics import DEGRADED, REGISTRY
from cellcache_agent._routes import Content, add_routes
from cellcache_agent._serving.content_route import Serving
from cellcache_agent._serving.fetches import Fetches
from cellcache_agent._serving.lookups import Lookups
from cellcache_agent._serving.origin import Origin
from cellcache_agent._settings import AgentSettings
from cellcache_agent._storage.caches import Caches
from cellcache_agent._storage.disk_store import Index
from cellcache_agent._storage.inventory import Inventory
from cellcache_agent._storage.pacing import Pacing
from cellcache_services._credentials import Credential, check_separate
from cellcache_services._http.guard import Rule
from cellcache_services._http.listening import listen
from cellcache_services._http.server import PUBLIC, Health, create_app, read_credentials, serve
from cellcache_services._logs import start_logging
from cellcache_services._redis import connect
from cellcache_services._settings import trusted
from cellcache_services._wire.enrolment import Registration
from cellcache_services._wire.messages import PROTOCOL

MAX_USERS_AT_ONCE = 4_000
_CONTENT = re.compile(r"/v1/stations/.*/content/", re.DOTALL)
_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=256, keepalive_expiry=30)


def run(settings: AgentSettings) -> None:
    start_logging(settings)
    secret, readers, authorities = (
        Credential("cluster secret", settings.secret.get_secret_value()),
        read_credentials(settings),
        trusted(settings.tls_ca),
    )
    check_separate(secret, *readers)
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
    http = httpx.AsyncClient(
        auth=secret, headers=headers, limits=_LIMITS, timeout=None, trust_env=False, verify=authorities
    )
    # The reporter must see every lost reply, as it may have said that Redis is empty.
    redis = connect(settings.redis_url.get_secret_value(), settings.tls_ca, retries=0)
    reporter = Reporter(redis, identity.process)
    host = Host(inventory, Courier(http, url), reporter)
    registrar = Registrar(
        http, [each.rstrip("/") for each in settings.coordinator_url], identity, host, inventory.configs
    )
    inventory.configs = []
    loops = [host.run, host.think, reporter.run, registrar.run]
    content = None
    if settings.origin:
        pacing = Pacing(settings.fill_rate, settings.fill_window)
        fetches = Fetches(Origin(settings.origin, settings.origin_timeout, authorities))
        caches = Caches(host, reporter, Index(settings.state), fetches, pacing, settings.default_ttl)
        reach, counts = Lookups(http, host, caches, public_url), Counts(redis, identity.process)
        content = Content(caches, reach, Serving(host, caches, reach, counts))
        loops += [caches.run, caches.inspect, caches.scrub, counts.run]

    app = create_app("cellcache agent", settings, _rules(secret, readers), _health(host, registrar, reporter), REGISTRY)
    add_routes(app, host, content)
    logging.getLogger("cellcache").info("agent at %s, state in %s", url, settings.state)
    serve(app, settings, listener, loops)


def _rules(secret: Credential, readers: tuple[Credential, ...]) -> Callable[[str, str], Rule]:
    users, anyone, reading = Rule(max_at_once=MAX_USERS_AT_ONCE), Rule(), Rule(readers)
    peers = Rule((secret,), MAX_BATCH_BYTES)

    def rule_for(method: str, path: str) -> Rule:
        if method not in ("GET", "HEAD"):
            return peers
        return users if _CONTENT.match(path) else anyone if path.startswith(PUBLIC) else reading

    return rule_for


def _health(host: Host, registrar: Registrar, reporter: Reporter) -> Health:
    def not_ready() -> str | None:
        for station, reason in registrar.refused.items():
            return f"station {station!r} is refused: {reason}"
        return None if registrar.registered or host.stations else registrar.outage.reason or "not registered yet"

    def degraded() -> list[str]:
        return [outage.reason for outage in (reporter.outage, registrar.outage, host.disk) if outage.reason]

    DEGRADED.set_function(lambda: bool(degraded()))
    return Health(host.pulse.stalled, not_ready, degraded)
