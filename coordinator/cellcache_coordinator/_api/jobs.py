"""Pins, bans, purges and drains. Each is one change of epoch, and its progress is read from stations' reports."""

from __future__ import annotations

import asyncio
import secrets
import time
import weakref
from functools import lru_cache
from typing import Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Query
from redis.asyncio import Redis

from cellcache import InputError
from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._scenario.parts import Texts, purges_in, rules_in
from cellcache_coordinator._scenario.store import Store
from cellcache_services._http.server import NEEDS_BEARER
from cellcache_services._redis import JOBS
from cellcache_services._wire.config import Purges
from cellcache_services._wire.views import Job, JobRecord, JobRequest, Jobs, Rules

MAX_JOBS, MAX_PURGES, MAX_RULES = 100, 1_000, 10_000
_TRIMMED_AT_A_TIME = 20  # finding the oldest means reading them all
_LISTS = {"pin": "pinned", "ban": "banned", "drain": "drained"}


def job_routes(redis: Redis, store: Store, monitor: Monitor) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["jobs"])
    client: Any = redis

    async def records() -> list[JobRecord]:
        return sorted(map(JobRecord.model_validate_json, await client.hvals(JOBS)), key=lambda job: -job.epoch)

    @lru_cache(MAX_JOBS)
    def summary(record: JobRecord, state: weakref.ref[NetworkState], changes: int) -> Job:
        """It takes a pass over all stations, so a dashboard that polls a quiet network gets the last one."""
        return _progress(record, state() or monitor.current()).model_copy(update={"stations": {}})

    @router.post("/jobs", status_code=202, dependencies=NEEDS_BEARER)
    async def start_job(request: JobRequest, if_match: Annotated[str | None, Header()] = None) -> Job:
        """Pin, ban or purge an item across the network, or drain a station."""
        scenario = monitor.current().scenario
        if request.action == "drain" and request.target not in scenario.network._index:
            raise InputError(f"there is no station {request.target!r}")
        if not request.action.endswith("drain"):
            request = request.model_copy(update={"target": await asyncio.to_thread(scenario.id_for, request.target)})
        why = f"{request.action} {request.target[:200]!r}"
        epoch = await store.replace(why, lambda stored, epoch: _changed(request, stored, epoch), if_match)
        record = JobRecord(id=secrets.token_hex(4), created=time.time(), epoch=epoch, **dict(request))
        await client.hset(JOBS, record.id, record.model_dump_json())
        if await client.hlen(JOBS) > MAX_JOBS + _TRIMMED_AT_A_TIME:
            await client.hdel(JOBS, *(old.id for old in (await records())[MAX_JOBS:]))
        await monitor.update()
        return _progress(record, monitor.current())

    @router.get("/jobs")
    async def list_jobs(limit: Annotated[int, Query(ge=1, le=MAX_JOBS)] = 20) -> Jobs:
        state = monitor.state
        latest = (await records())[:limit] if state else []
        return Jobs(jobs=[summary(record, weakref.ref(state), state.changes) for record in latest if state])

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


def _changed(request: JobRequest, stored: Texts, epoch: int) -> Texts:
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


def _progress(job: JobRecord, state: NetworkState) -> Job:
    network, rules = state.scenario.network, state.scenario.rules
    names = network._index.keys() & {job.target} if job.action.endswith("drain") else network.ids
    stations = {name: _at_station(job, state, network._index[name]) for name in names}
    done = sum(state == "done" for state in stations.values())
    undone = job.action in _LISTS and job.target not in getattr(rules, _LISTS[job.action])
    outcome = "superseded" if undone else "done" if done == len(stations) else "running"
    return Job(**dict(job), state=outcome, done=done, total=len(stations), stations=stations)


def _at_station(job: JobRecord, state: NetworkState, station: int) -> str:
    account, waiting = state.account(station), "pending" if state.is_live(station) else "down"
    if account is None or account.standing.epoch < job.epoch:
        return waiting
    holdings, (wants, holds) = account.holdings, state.catalogs.has(account, job.target)
    if job.action == "pin" and holdings and job.target in holdings.failed:
        return f"failed: {holdings.failed[job.target].reason}"
    finished = {
        "pin": (holds if holdings else wants) or not state.scenario.network.capacity[station],
        "ban": not (wants or holds),
        "purge": holdings is None or holdings.purged_through >= job.epoch,
        "drain": not (account.wanted or (holdings and (holdings.held or holdings.admitted))),
    }
    return "done" if finished.get(job.action, True) else waiting
