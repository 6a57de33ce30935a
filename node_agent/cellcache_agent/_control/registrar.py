"""Keeps the agent registered with the coordinator, which answers with stations, configurations and addresses."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import httpx

from cellcache._errors import quoted
from cellcache_agent._control.reporter import Reporter
from cellcache_agent._machine.events import Stored
from cellcache_agent._machine.station import Station
from cellcache_services._http.health import Outage
from cellcache_services._transport import refusal
from cellcache_services._wire.catalog import Catalog
from cellcache_services._wire.config import Epoch, HostsDocument, Site, StationConfig, Terms
from cellcache_services._wire.documents import Document, EncodedDocument
from cellcache_services._wire.enrolment import Assignment, Backup, Known, Registration, ReleasedAgent
from cellcache_services._wire.features import level_of

_WAIT_S = 5.0
_ANSWER_S, _RETRY_S = 20.0, 0.5
_FIRST_ANSWER_S, _DOWNLOAD_S = 3.0, 600.0

_log = logging.getLogger("cellcache")


class StationHost(Protocol):
    """The component that runs the stations that the coordinator assigns."""

    stations: dict[str, Station]
    saved: dict[str, Stored]
    backup: dict[str, Document]
    released: dict[str, ReleasedAgent]
    reporter: Reporter
    knows_its_stations: bool

    def configure(self, config: StationConfig, reported_incarnation: int = 0) -> None: ...
    async def prepare(self, configs: Sequence[StationConfig]) -> None: ...
    def retire(self, name: str) -> None: ...
    def keep(self, backup: Mapping[str, Document]) -> None: ...
    def learn_addresses(self, addresses: Mapping[str, str]) -> None: ...


class Registrar:
    """The loop that polls the coordinator."""

    def __init__(
        self,
        http: httpx.AsyncClient,
        urls: Sequence[str],
        identity: Registration,
        host: StationHost,
        stored: list[StationConfig],
    ) -> None:
        self.outage = Outage("the coordinator")
        self.refused: dict[str, str] = {}
        self.registered = False
        self._has_no_station = False
        self._http, self._urls, self._identity, self._host = http, deque(urls), identity, host
        self._stored = stored
        self._hosts = max(stored, key=lambda config: config.epoch).shared.hosts if stored else None
        self._leaving = [each.station for each in stored if identity.shard and not identity.asks_for(each.station)]

    @property
    def why_out_of_service(self) -> str | None:
        """The reason that users should go elsewhere, if every station of the agent is drained or removed."""
        running, once_run = self._host.stations, self._identity.stations or self._host.saved
        if running and all(station.config.site.drained for station in running.values()):
            return f"its stations are drained: {quoted(running)}"
        if self._has_no_station and once_run:  # a shard that never had a station has lost none
            return f"the network has no station for it, and it had or asks for {quoted(once_run)}"
        return None

    async def run(self) -> None:
        # Ask before resuming from disk: another agent may have taken a station over meanwhile.
        answer = await self._register(self._stored, wait_s=0, deadline_s=_FIRST_ANSWER_S)
        granted = answer.assignment.stations if answer else None
        if answer:  # the answer may bring a purge, which should apply before the first user is served
            await asyncio.wait([answer.configs], timeout=_FIRST_ANSWER_S)
        for config in self._stored:
            if self._identity.asks_for(config.station) if granted is None else config.station in granted:
                self._host.configure(config, granted[config.station] if granted else 0)
        self._stored = []
        while True:
            if answer and await self._apply(answer):
                wait_s = _WAIT_S
            else:
                wait_s = 0
                await asyncio.sleep(_RETRY_S)
            running = [station.config for station in self._host.stations.values()]
            answer = await self._register(running, wait_s, deadline_s=_WAIT_S + _ANSWER_S)

    async def _register(self, configs: list[StationConfig], wait_s: float, deadline_s: float) -> _Reply | None:
        latest = max(configs, key=lambda config: (config.epoch, config.terms.revision), default=None)
        epoch = max([latest.epoch if latest else 0, *(state.epoch for state in self._host.saved.values())])
        base = latest.shared if latest else None
        # A protocol 1 coordinator gives each station its own terms, so only the epoch can be compared.
        current = {
            config.station: config
            for config in configs
            if latest
            and (config.epoch, config.feature_level) == (epoch, latest.feature_level)
            and (config.shared is base or latest.terms.protocol == 1)
        }
        backup = self._host.backup
        request = self._identity.model_copy(
            update={
                "leaving": tuple(self._leaving),
                "epoch": epoch,
                "revision": base.terms.revision if base else "",
                "configured": tuple(current),
                "known": _known(base),
                "network_level": latest.feature_level if latest else None,
                "wait_s": wait_s,
                "kept": {part: document.digest for part, document in backup.items()},
                "kept_at": float(backup["changed_at"].content() or 0) if "changed_at" in backup else 0,
            }
        )
        try:
            async with asyncio.timeout(deadline_s):
                content = await self._call("/v1/agents", request.model_dump_json())
            assignment = Assignment.model_validate_json(content)
        except (httpx.HTTPError, TimeoutError, ValueError) as error:
            self._failed(error)
            return None
        return _Reply(assignment, asyncio.create_task(self._configs(assignment, base, current)))

    def _failed(self, error: Exception) -> None:
        self.outage.began(error)
        self._urls.rotate(-1)

    async def _call(self, path: str, body: str | None = None) -> bytes:
        method, url = "POST" if body else "GET", self._urls[0] + path
        response = await self._http.request(method, url, content=body, timeout=_WAIT_S + _ANSWER_S)
        if not response.is_success:
            raise httpx.HTTPError(refusal(response))
        return response.content

    async def _apply(self, answer: _Reply) -> bool:
        """Apply the coordinator's answer. Return False if a document that it refers to could not be transferred."""
        assignment = answer.assignment
        try:
            async with asyncio.timeout(_DOWNLOAD_S):
                await self._host.prepare(configs := await answer.configs)
                self._assign(assignment, configs)
                if assignment.wants_backup:
                    await self._call("/v1/agents/backup", await asyncio.to_thread(_written, dict(self._host.backup)))
                backup = {part: Document.of(text.encode()) for part, text in assignment.backup.items()}
                for part, encoded in assignment.backup_parcels.items():
                    backup[part] = await self._decoded(encoded, self._host.backup.get(part))
        except (httpx.HTTPError, TimeoutError, ValueError) as error:
            self._failed(error)
            return False
        self._host.keep(backup)
        self.outage.ended()
        self.registered = True
        return True

    async def _decoded(self, encoded: EncodedDocument, base: Document | None) -> Document:
        if encoded.data is not None:
            return await asyncio.to_thread(Document.decoded, encoded, base)
        document = Document(encoded.digest, await self._call(f"/v1/agents/documents/{encoded.digest}"))
        await asyncio.to_thread(document.check)
        return document

    async def _configs(
        self, assignment: Assignment, base: Epoch | None, current: Mapping[str, StationConfig]
    ) -> list[StationConfig]:
        """Build the assignment's configurations. It omits what the agent reported having: `base` and `current`."""
        if assignment.configs:
            configs = await asyncio.to_thread(lambda: [config.translated() for config in assignment.configs])
            return [replace(each, shared=replace(each.shared, hosts=self._hosts)) for each in configs]
        if assignment.terms is None:
            return []
        shared = base
        if shared is None or shared.document.digest != assignment.terms.digest:
            document = await self._decoded(assignment.terms, base.document if base else None)
            terms = Terms.model_validate_json(document.content())
            shared = Epoch(terms, document, await self._catalog(terms.catalog, base.catalog if base else None))
        if shared.hosts is not (hosts := await self._hosts_for(shared.terms)):
            shared = replace(shared, hosts=hosts)
        return [StationConfig(shared, _completed(site, shared, current.get(site.station))) for site in assignment.sites]

    async def _hosts_for(self, terms: Terms) -> HostsDocument | None:
        """Return the hosts to run. Only newer ones replace those that the agent has.

        A coordinator whose Redis was rebuilt from an old backup, or one of an earlier release, then changes nothing.
        """
        if terms.hosts and not (self._hosts and self._hosts.document.digest == terms.hosts):
            document = await self._decoded(EncodedDocument(digest=terms.hosts), None)
            offered = await asyncio.to_thread(HostsDocument.read, document)
            if self._hosts is None or offered.stored.set_at > self._hosts.stored.set_at:
                self._hosts = offered
        return self._hosts

    async def _catalog(self, digest: str, before: Catalog | None) -> Catalog:
        if before is not None and before.document.digest == digest:
            return before
        catalog = await asyncio.to_thread(Catalog.read, await self._decoded(EncodedDocument(digest=digest), None))
        if before is not None:
            await asyncio.to_thread(catalog.renumbering, before)  # every station is about to need it
        return catalog

    def _assign(self, assignment: Assignment, configs: list[StationConfig]) -> None:
        for name in assignment.refused.keys() - self.refused.keys():
            _log.error("station %r is refused: %s", name, assignment.refused[name], extra={"station": name})
        self.refused = assignment.refused
        self._host.learn_addresses(assignment.addresses)
        if assignment.released is not None:
            self._host.released.clear()
            self._host.released.update(assignment.released)
        granted = assignment.stations
        for name, station in list(self._host.stations.items()):
            if name in self.refused or (granted is not None and name not in granted):
                self._host.retire(name)
            elif granted and granted[name] > station.state.incarnation:
                self._host.configure(station.config, granted[name])
        for config in configs:
            self._host.configure(config, (granted or {}).get(config.station, 0))
        if granted is not None:
            self._has_no_station = not granted
            self._leaving = [name for name in self._leaving if name in granted]
            self._host.reporter.speak(assignment.protocol)
            self._keep_to(level_of(assignment.coordinator_level, assignment.protocol))
            self._host.knows_its_stations = True
        if configs:
            epoch = configs[0].epoch
            _log.info("epoch %d: running %d stations", epoch, len(self._host.stations), extra={"epoch": epoch})

    def _keep_to(self, coordinator_level: int) -> None:
        """Limit every station to the coordinator's feature level.

        An older coordinator would not say when an older agent joins, so a higher level is not safe.
        """
        self._host.reporter.announce(coordinator_level)
        for config in [station.config for station in self._host.stations.values()]:
            if config.feature_level > coordinator_level:
                site = config.site.model_copy(update={"feature_level": coordinator_level})
                self._host.configure(StationConfig(config.shared, site))


class _Reply(NamedTuple):
    """An assignment, and the task that builds its complete configurations."""

    assignment: Assignment
    configs: asyncio.Task[list[StationConfig]]  # a new catalog must be fetched first


def _known(base: Epoch | None) -> Known | None:
    if base is None or base.terms.protocol == 1:
        return None
    return Known(terms=base.document.digest, network=base.terms.network, draws=base.terms.draws)


def _completed(site: Site, shared: Epoch, before: StationConfig | None) -> Site:
    if before is None:
        return site
    drawn = before.site.drawn if site.drawn is None and shared.terms.draws else site.drawn
    return site.model_copy(update={"surroundings": site.surroundings or before.surroundings, "drawn": drawn})


def _written(backup: Mapping[str, Document]) -> str:
    return Backup(parts={part: document.content().decode() for part, document in backup.items()}).model_dump_json()
