"""Keeps the agent registered with the coordinator, which answers with stations, configurations and addresses."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Sequence

import httpx
from pydantic import ValidationError

from cellcache_agent._host import Host
from cellcache_services._client import refusal
from cellcache_services._http.health import Outage
from cellcache_services._wire.enrolment import Assignment, Backup, Registration, StationConfig, digest_of

_WAIT_S = 5.0
_ANSWER_S, _RETRY_S = 20.0, 0.5

_log = logging.getLogger("cellcache")


class Registrar:
    def __init__(
        self,
        http: httpx.AsyncClient,
        urls: Sequence[str],
        identity: Registration,
        host: Host,
        stored: list[StationConfig],
    ) -> None:
        self.outage = Outage("the coordinator")
        self.refused: dict[str, str] = {}
        self.registered = False
        self._http, self._urls, self._identity, self._host = http, deque(urls), identity, host
        self._kept = {part: digest_of(text) for part, text in host.backup.items()}
        self._stored = [config for config in stored if identity.asks_for(config.station)]

    async def run(self) -> None:
        # Ask before resuming from disk: another agent may have taken a station over meanwhile.
        first = await self._register(self._stored, wait_s=0, deadline_s=3)
        granted = first.stations if first else None
        for config in self._stored:
            if granted is None or config.station in granted:
                self._host.configure(config, granted[config.station] if granted else 0)
        self._stored = []
        assignment = first
        while True:
            if assignment is None:
                await asyncio.sleep(_RETRY_S)
            else:
                self._apply(assignment)
            running = [station.config for station in self._host.stations.values()]
            assignment = await self._register(
                running, _WAIT_S * (assignment is not None), deadline_s=_WAIT_S + _ANSWER_S
            )

    async def _register(self, configs: list[StationConfig], wait_s: float, deadline_s: float) -> Assignment | None:
        epoch, revision = max(((config.epoch, config.revision) for config in configs), default=(0, ""))
        epoch = max([epoch, *(state.epoch for state in self._host.saved.values())])
        configured = tuple(config.station for config in configs if config.epoch == epoch)
        request = self._identity.model_copy(
            update={
                "epoch": epoch,
                "revision": revision,
                "configured": configured,
                "wait_s": wait_s,
                "kept": self._kept,
                "kept_at": float(self._host.backup.get("changed_at", 0)),
            }
        )
        try:
            async with asyncio.timeout(deadline_s):
                assignment = Assignment.model_validate_json(await self._post("/v1/agents", request))
                if assignment.wants_backup:
                    await self._post("/v1/agents/backup", Backup(parts=self._host.backup))
        except (httpx.HTTPError, TimeoutError, ValidationError) as error:
            self.outage.began(error)
            self._urls.rotate(-1)
            return None
        self.outage.ended()
        self.registered = True
        return assignment

    async def _post(self, path: str, body: Registration | Backup) -> bytes:
        response = await self._http.post(self._urls[0] + path, content=body.model_dump_json())
        if not response.is_success:
            raise httpx.HTTPError(refusal(response))
        return response.content

    def _apply(self, assignment: Assignment) -> None:
        for name in assignment.refused.keys() - self.refused.keys():
            _log.error("station %r is refused: %s", name, assignment.refused[name], extra={"station": name})
        self.refused = assignment.refused
        self._host.learn_addresses(assignment.addresses)
        self._host.keep(assignment.backup)
        self._kept |= {part: digest_of(text) for part, text in assignment.backup.items()}
        granted = assignment.stations
        for name, station in list(self._host.stations.items()):
            if name in self.refused or (granted is not None and name not in granted):
                self._host.retire(name)
            elif granted and granted[name] > station.state.incarnation:
                self._host.configure(station.config, granted[name])
        for config in assignment.configs:
            self._host.configure(config, (granted or {}).get(config.station, 0))
        if assignment.configs:
            epoch = assignment.configs[0].epoch
            _log.info("epoch %d: running %d stations", epoch, len(self._host.stations), extra={"epoch": epoch})
