"""The agent process: builds its parts and wires them together. Nothing else in the agent imports this."""

import logging
import re
import secrets
import socket
import time
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import replace
from random import Random
from typing import Any, NamedTuple

import httpx
from starlette.types import ASGIApp, Receive, Scope, Send

from cellcache_agent import _metrics
from cellcache_agent._agent_client import AgentClient
from cellcache_agent._api.routes import ContentParts, add_process_probe, add_routes, messages_route
from cellcache_agent._control.counting import Counts
from cellcache_agent._control.registrar import Registrar
from cellcache_agent._control.reporter import Reporter
from cellcache_agent._door.leaving import UntilClientLeaves
from cellcache_agent._door.listeners import MAX_HEAD_BYTES, MAX_USERS_AT_ONCE, ContentRoute, Doors, Proxies, RelayRoute
from cellcache_agent._door.shortcut import Shortcut
from cellcache_agent._http.messages import HttpClient
from cellcache_agent._http_client import AiohttpClient
from cellcache_agent._peers.link import Link
from cellcache_agent._peers.outbox import MAX_BATCH_BYTES, MESSAGES_PATH, Outbox
from cellcache_agent._peers.peers import Peers
from cellcache_agent._peers.relay import RELAY_PATH, Relay
from cellcache_agent._proxy.access_log import AccessLog
from cellcache_agent._proxy.fetch import Fetcher
from cellcache_agent._proxy.memory_hits import MemoryHits
from cellcache_agent._proxy.observe import Observer
from cellcache_agent._proxy.pipeline import Pipeline
from cellcache_agent._proxy.reach_table import ReachTable
from cellcache_agent._proxy.route import Router
from cellcache_agent._settings import AgentSettings
from cellcache_agent._station.caches import Caches
from cellcache_agent._station.downloads import Downloads
from cellcache_agent._station.fill_slots import FillSlots
from cellcache_agent._station.fills import Filler
from cellcache_agent._station.hearsay import Hearsay
from cellcache_agent._station.host import Host
from cellcache_agent._station.invalidations import Invalidations
from cellcache_agent._station.lookups import Lookups
from cellcache_agent._station.pacing import Pacing
from cellcache_agent._station.recent_reasons import RecentReasons
from cellcache_agent._station.request_reports import RequestReports
from cellcache_agent._store.content_folder import ContentFolder
from cellcache_agent._store.disk import Disk
from cellcache_agent._store.disk_room import DiskRoom
from cellcache_agent._store.invalidation_log import InvalidationLog
from cellcache_agent._store.inventory import Inventory
from cellcache_agent._store.memory_tier import MemoryTier
from cellcache_agent._types import Clock, Outcome
from cellcache_agent._upstream.origin_client import OriginClient
from cellcache_agent._upstream.origins import Origins
from cellcache_services._credentials import Credential, check_separate
from cellcache_services._http.guard import Guard, Rule
from cellcache_services._http.listener import Listener
from cellcache_services._http.listening import listen, listen_on_all, raise_file_limit
from cellcache_services._http.process import Stopping, api_listener, limits_of, serve
from cellcache_services._http.server import PUBLIC, Health, create_app, read_credentials
from cellcache_services._http.tls import Certificates
from cellcache_services._logs import start_logging
from cellcache_services._redis import connect
from cellcache_services._redis_types import Redis
from cellcache_services._settings import trusted
from cellcache_services._wire.enrolment import Registration
from cellcache_services._wire.messages import PROTOCOL
from cellcache_services._wire.reports import AgentSetup

_MAX_TABLE_BYTES = 2**26
_CONTENT = re.compile(r"/v1/stations/.*/content/", re.DOTALL)


class Environment(NamedTuple):
    """An agent's connections to the outside world. A simulation passes its own."""

    clock: Clock
    random: Random
    disk: Disk
    origins: HttpClient
    agents: HttpClient
    coordinator: httpx.AsyncClient
    redis: Redis


class Agent:
    """The assembled agent. It works once its `loops` run and a server serves its routes and doors."""

    def __init__(
        self,
        settings: AgentSettings,
        identity: Registration,
        secret: Credential,
        inventory: Inventory,
        environment: Environment,
        doors: Mapping[tuple[str, int], str | None],
    ) -> None:
        """Build the agent. `doors` maps an address and port to a station, or to None for the agent's only station."""
        link, folder = Link(secret, environment.agents), ContentFolder(environment.disk, settings.spool_size)
        reporter = Reporter(environment.redis, identity.process, environment.clock, _setup(settings, environment.disk))
        self.host = host = Host(inventory, Outbox(link, identity.url), reporter, environment.clock)
        urls = [each.rstrip("/") for each in settings.coordinator_url]
        self._registrar = Registrar(environment.coordinator, urls, identity, host, inventory.configs)
        self.loops: list[Callable[[], Coroutine[Any, Any, None]]] = [host.run, host.think, reporter.run]
        self.loops.append(self._registrar.run)
        self.health = Health(host.pulse.stalled, self._why_not_for_users, self._troubles)
        self._is_stopping = False
        self._outages = [reporter.outage, self._registrar.outage, host.disk]
        peers = Peers(link, host.addresses, host.released, environment.clock, reporter.messages.add_lookup)
        self._add_data_path(settings, identity, peers, folder, environment, doors)
        if inventory.configs:  # or the flags would be in force until the coordinator has answered
            self._origins.use(max(inventory.configs, key=lambda config: config.epoch).shared)
        inventory.configs = []

    def _add_data_path(
        self,
        settings: AgentSettings,
        identity: Registration,
        peers: Peers,
        folder: ContentFolder,
        environment: Environment,
        doors: Mapping[tuple[str, int], str | None],
    ) -> None:
        host, clock, random = self.host, environment.clock, environment.random
        counts, reasons = Counts(environment.redis, identity.process, self._has_links), RecentReasons(clock)
        recorders = [counts.record, _metrics.record, reasons.record]
        if settings.access_log:
            recorders.append((access_log := AccessLog(settings.access_log, clock)).record)
            self.loops.append(access_log.run)
            self._outages.append(access_log.outage)

        def record(outcome: Outcome) -> None:
            for recorder in recorders:
                recorder(outcome)

        room = DiskRoom(environment.disk, clock)
        log, table = InvalidationLog(settings.state), ReachTable(settings.reach_table, settings.state)
        name, timeout_s = f"cellcache-{identity.process}", settings.origin_timeout
        client = OriginClient(timeout_s, settings.poll_s, name, environment.origins, clock, record)
        self._origins = origins = Origins(settings.routes, client, clock)
        relay = Relay(peers, clock, timeout_s, settings.poll_s)
        downloads = Downloads(origins, folder, settings.default_ttl, clock)

        limits = (Pacing(settings.fill_rate, settings.fill_window, clock), FillSlots(), room)
        filler = Filler(origins, relay, downloads, log, *limits, settings.page_origin, clock, random, record, reasons)
        caches = Caches(host, folder, filler, peers, MemoryTier(settings.memory_cache), settings.keep_retired)
        door_urls = {each.station: each.url for each in settings.door_url}
        lookups = Lookups(caches, peers, origins, identity.public_url or identity.url, door_urls)
        reports = RequestReports(caches, peers, hearsay := Hearsay(host, caches, peers, clock), clock)
        invalidations = Invalidations(log, host, caches, peers, folder.writer, clock)

        router = Router(caches, lookups, relay, table, origins)
        fetcher = Fetcher(origins, downloads, invalidations, settings.stale_if_down)
        observer, self.proxies = Observer(counts, reports), Proxies(settings.trusted_proxy)
        memory = MemoryHits(caches, observer, table, record, clock, logs_each=settings.access_log is not None)
        parts = (caches, router, fetcher, origins, observer, memory)
        way_in = (Pipeline(*parts, record, reasons, clock, settings.slice_size), host.stations, self.proxies)
        self.shortcut, self._memory = Shortcut(memory, self.proxies.client_at, clock), memory
        entrances = (Doors(*way_in, doors), ContentRoute(*way_in), RelayRoute(*way_in))
        self.doors, *routes = (UntilClientLeaves(each, fetcher.polls, timeout_s) for each in entrances)
        self.content = ContentParts(origins, caches, lookups, reports, invalidations, table, *routes)
        self.loops += [folder.writer.run, room.watch, caches.run, caches.take_slow_plans, caches.inspect, caches.scrub]
        self.loops += [hearsay.run, invalidations.run, counts.run, table.follow_file]
        self._outages.append(room.outage)

    def _has_links(self, name: str) -> bool:
        station = self.host.stations.get(name)
        return station is not None and station.config.surroundings.origin_cost is not None

    def announce_stop(self) -> None:
        self._is_stopping = True
        self._memory.count_the_rest()

    def _why_not_for_users(self) -> str | None:
        return self.why_not_ready() or self._registrar.why_out_of_service

    def why_not_ready(self) -> str | None:
        if self._is_stopping:
            return "it is stopping"
        registrar = self._registrar
        for station, reason in registrar.refused.items():
            return f"station {station!r} is refused: {reason}"
        return None if registrar.registered or self.host.stations else registrar.outage.reason or "not registered yet"

    def _troubles(self) -> list[str]:
        reasons = [outage.reason for outage in self._outages]
        reasons += [self._origins.health.reason, *self._origins.health.clock_warnings.values()]
        return list(filter(None, reasons))


def _setup(settings: AgentSettings, disk: Disk) -> AgentSetup:
    given = {name: getattr(settings, name) for name in settings.model_fields_set & {"default_ttl", "stale_if_down"}}
    routes = {host + prefix: url.rstrip("/") for (host, prefix), url in settings.routes.items()}
    sizes = {"disk_bytes": disk.space().total or None, "slice_bytes": settings.slice_size}
    return AgentSetup(routes=routes, has_doors=bool(settings.door), **sizes, **given)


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
    coordinator = httpx.AsyncClient(auth=secret, headers=headers, timeout=None, trust_env=False, verify=authorities)
    # No retries: the reporter must notice every lost reply, which may have said that Redis is empty.
    redis = connect(settings.redis_url.get_secret_value(), settings.tls_ca, retries=0)
    # The limit on the network is a little longer, so that a cacheable request meets its own limit first.
    clients = AiohttpClient(authorities, settings.origin_timeout + 0.5, settings.poll_s), AgentClient(authorities)
    environment = Environment(
        Clock(time.time, time.monotonic), Random(), Disk(settings.state), *clients, coordinator, redis
    )
    ports, doors = _open_doors(settings)
    agent = Agent(settings, identity, secret, inventory, environment, doors)

    _metrics.DEGRADED.set_function(lambda: bool(agent.health.degraded()))
    rules = _rules(secret, readers, controllers)
    app = create_app("cellcache agent", settings, rules, agent.health, _metrics.REGISTRY)
    add_routes(app, agent.host, agent.content)
    add_process_probe(app, replace(agent.health, not_ready=agent.why_not_ready))
    logging.getLogger("cellcache").info("agent at %s, state in %s", url, settings.state)
    relay, messages = (
        Guard(route, rules, unprotected=settings.read_token is None)
        for route in (agent.content.relay_route, messages_route(agent.host))
    )
    guarded = {("GET", RELAY_PATH): relay, ("HEAD", RELAY_PATH): relay, ("POST", MESSAGES_PATH): messages}
    listeners = [api_listener(_past(app, guarded), settings, listener)]
    if ports:  # the doors stop first, so that neighbours and probes are answered until the end
        limits = limits_of(settings, MAX_HEAD_BYTES, agent.proxies.trusts)
        listeners.insert(0, Listener(agent.doors, ports, limits, agent.shortcut))
    serve(listeners, agent.loops, Stopping(agent.announce_stop, settings.stop_notice, settings.stop_timeout))


def _past(app: ASGIApp, routes: Mapping[tuple[str, str], ASGIApp]) -> ASGIApp:
    """Serve these methods and paths past FastAPI, whose middleware would add a quarter to the cost of a small hit."""

    async def front(scope: Scope, receive: Receive, send: Send) -> None:
        await routes.get((scope["method"], scope["path"]), app)(scope, receive, send)

    return front


def _open_doors(
    settings: AgentSettings,
) -> tuple[dict[socket.socket, Certificates | None], dict[tuple[str, int], str | None]]:
    pairs = [*zip(settings.door_cert, settings.door_key, strict=True)]
    certificates = Certificates(pairs) if pairs else None
    sockets = listen_on_all([(door.host or settings.host, door.port) for door in settings.door])
    doors = {each.getsockname()[:2]: door.station for each, door in zip(sockets, settings.door, strict=True)}
    for (address, port), station in doors.items():
        logging.getLogger("cellcache").info("door of %s on %s, port %d", station or "the station", address, port)
    return {
        each: None if door.is_plain else certificates for each, door in zip(sockets, settings.door, strict=True)
    }, doors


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
