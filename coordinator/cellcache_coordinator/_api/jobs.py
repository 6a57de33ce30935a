"""Pins, bans, purges and drains. Each is one change of epoch, and its progress is read from stations' reports."""

from __future__ import annotations

import secrets
import time
from typing import Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Query
from redis.asyncio import Redis

from cellcache import InputError
from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._scenario.building import purges_in, rules_in
from cellcache_coordinator._scenario.store import Parts, Store
from cellcache_services._http.server import NEEDS_BEARER
from cellcache_services._redis import JOBS
from cellcache_services._wire.enrolment import Holdings, Purges
from cellcache_services._wire.views import Job, JobRecord, JobRequest, Jobs, Rules

MAX_JOBS, MAX_PURGES, MAX_RULES = 100, 1_000, 10_000
_LISTS = {"pin": "pinned", "ban": "banned", "drain": "drained"}


def job_routes(redis: Redis, store: Store, monitor: Monitor) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["jobs"])
    client: Any = redis

    async def records() -> list[JobRecord]:
        return sorted(map(JobRecord.model_validate_json, await client.hvals(JOBS)), key=lambda job: -job.epoch)

    @router.post("/jobs", status_code=202, dependencies=NEEDS_BEARER)
    async def start_job(request: JobRequest, if_match: Annotated[str | None, Header()] = None) -> Job:
        """Pin, ban or purge an item across the network, or drain a station."""
        network = monitor.current().scenario.network
        if request.action == "drain" and request.target not in network._index:
            raise InputError(f"there is no station {request.target!r}")
        why = f"{request.action} {request.target[:200]!r}"
        epoch = await store.replace(why, lambda stored, epoch: _changed(request, stored, epoch), if_match)
        record = JobRecord(id=secrets.token_hex(4), created=time.time(), epoch=epoch, **dict(request))
        await client.hset(JOBS, record.id, record.model_dump_json())
        for old in (await records())[MAX_JOBS:]:
            await client.hdel(JOBS, old.id)
        await monitor.update()
        return _progress(record, monitor.current())

    @router.get("/jobs")
    async def list_jobs(limit: Annotated[int, Query(ge=1, le=MAX_JOBS)] = 20) -> Jobs:
        tally = monitor.tally
        latest = [_progress(record, tally) for record in (await records())[:limit]] if tally else []
        return Jobs(jobs=[job.model_copy(update={"stations": {}}) for job in latest])

    @router.get("/jobs/{id}")
    async def get_job(id: str) -> Job:
        """With each station's progress."""
        if text := await client.hget(JOBS, id):
            return _progress(JobRecord.model_validate_json(text), monitor.current())
        raise HTTPException(404, f"there is no job {id!r}")

    @router.get("/rules")
    async def get_rules() -> Rules:
        """What is pinned, banned, drained or absent now."""
        return await store.rules()

    return router


def _changed(request: JobRequest, stored: Parts, epoch: int) -> Parts:
    rules, target = rules_in(stored), request.target
    if request.action == "purge":
        old = purges_in(stored)
        ordered = sorted((old.items | {target: epoch}).items(), key=lambda pair: pair[1])
        forgotten = max([old.forgotten_through, *(at for _, at in ordered[:-MAX_PURGES])])
        purges = Purges(items=dict(ordered[-MAX_PURGES:]), forgotten_through=forgotten)
        absent = {item: since for item, since in rules.absent.items() if item != target}
        return {
            "purges": purges.model_dump_json(),
            "rules": rules.model_copy(update={"absent": absent}).model_dump_json(),
        }
    name = _LISTS[request.action.removeprefix("un")]
    listed = [each for each in getattr(rules, name) if each != target] + [target] * (request.action in _LISTS)
    if len(listed) > MAX_RULES:
        raise InputError(f"at most {MAX_RULES:,} can be {name}")
    return {"rules": rules.model_copy(update={name: tuple(listed)}).model_dump_json()}


def _progress(job: JobRecord, tally: NetworkState) -> Job:
    network, rules = tally.scenario.network, tally.scenario.rules
    names = [name for name in network.ids if name == job.target or not job.action.endswith("drain")]
    stations = {name: _at_station(job, tally, network._index[name]) for name in names}
    done = sum(state == "done" for state in stations.values())
    undone = job.action in _LISTS and job.target not in getattr(rules, _LISTS[job.action])
    state = "superseded" if undone else "done" if done == len(stations) else "running"
    return Job(**dict(job), state=state, done=done, total=len(stations), stations=stations)


def _at_station(job: JobRecord, tally: NetworkState, station: int) -> str:
    report, waiting = tally.reports.get(station), "pending" if tally.is_live(station) else "down"
    if report is None or report.epoch < job.epoch:
        return waiting
    holdings = report.holdings or Holdings(held=report.wanted, purged_through=report.epoch)
    if job.action == "pin" and job.target in holdings.failed:
        return f"failed: {holdings.failed[job.target]}"
    finished = {
        "pin": job.target in holdings.held or not tally.scenario.network.capacity[station],
        "ban": job.target not in (*holdings.held, *report.wanted),
        "purge": holdings.purged_through >= job.epoch,
        "drain": not (holdings.held or report.wanted),
    }
    return "done" if finished.get(job.action, True) else waiting
