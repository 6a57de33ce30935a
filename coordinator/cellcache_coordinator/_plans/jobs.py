"""Planning jobs. Each runs in a process of its own, and its state is in Redis, for any coordinator to show."""

from __future__ import annotations

import asyncio
import json
import logging
import secrets
import sys
import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from cellcache import InputError
from cellcache._files.documents import demand_document, network_document
from cellcache._model.evaluation import value_of
from cellcache._model.placement import Placement, PlacementLike, in_catalog
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._operations.applier import ChangeApplier
from cellcache_coordinator._scenario.parts import Texts
from cellcache_coordinator._scenario.registry import DEMAND, POLICY
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_coordinator._scenario.store import Change, Store
from cellcache_services import _redis
from cellcache_services._problems import NotFound, Refusal
from cellcache_services._redis_types import Redis
from cellcache_services._wire.views import PlanJob, PlanRequest

MAX_KEPT, MAX_RESULT_BYTES = 20, 2**28
_POLL_S, _LEASE_S = 0.25, 10
_APPLY, _CANCEL = "apply", "cancel"
# A script and not a transaction, which a Redis over `maxmemory` refuses even if it only reads.
_READ = "return {redis.call('HVALS', KEYS[1]), redis.call('GET', KEYS[2]), redis.call('HGETALL', KEYS[3])}"


class PlanManager:
    """A manager that starts, follows, cancels and applies plans."""

    def __init__(self, redis: Redis, store: Store, applier: ChangeApplier) -> None:
        self._redis, self._read = redis, redis.register_script(_READ)
        self._store, self._applier = store, applier
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(self, request: PlanRequest, state: NetworkState) -> PlanJob:
        status = state.status(time.time())
        job = PlanJob(
            id=secrets.token_hex(4), state="running", created=status.time, epoch=status.epoch, request=request
        )
        if await self._redis.set(_redis.PLANNING, job.id, nx=True, get=True, ex=_LEASE_S) not in (None, job.id):
            raise Refusal("another plan is running; wait for it, or cancel it")
        await self._save(job)
        for old in (await self.all())[MAX_KEPT:]:
            for key in (_redis.PLANS, _redis.PLAN_RESULTS, _redis.PLAN_FATES):
                await self._redis.hdel(key, old.id)
        task = asyncio.create_task(self._run(job, state))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return job

    async def all(self) -> list[PlanJob]:
        """Return all planning jobs, newest first."""
        texts, running, listed = await self._read([_redis.PLANS, _redis.PLANNING, _redis.PLAN_FATES])
        decisions = dict(zip(listed[::2], listed[1::2], strict=True))
        lost = {"state": "failed", "error": "its coordinator stopped"}
        jobs = sorted(map(PlanJob.model_validate_json, texts), key=lambda job: -job.created)
        jobs = [
            job.model_copy(update={"state": "cancelled"}) if decisions.get(job.id) == _CANCEL else job for job in jobs
        ]
        return [job.model_copy(update=lost) if job.state == "running" and job.id != running else job for job in jobs]

    async def get(self, id: str) -> PlanJob:
        for job in await self.all():
            if job.id == id:
                return job
        raise NotFound(f"there is no plan {id!r}")

    async def result(self, id: str) -> dict[str, Any]:
        job, text = await self.get(id), await self._store.bulk.hget(_redis.PLAN_RESULTS, id)
        if text is None and job.state in ("done", "applied"):
            raise Refusal("its placement was dropped to make room for those of later plans; plan again")
        if text is None or job.state == "cancelled":
            raise Refusal(f"the plan is {job.state}, so it has no placement")
        result: dict[str, Any] = await asyncio.to_thread(json.loads, text)
        return result

    async def cancel(self, id: str) -> PlanJob:
        """Cancel a running or finished plan. If it was already applied, the returned job says so."""
        if (await self.get(id)).state in ("running", "done"):
            if await self._decide(id, _CANCEL) != _CANCEL:
                raise Refusal("it is too late: the plan is being rolled out. It can be undone")
            await self._redis.eval(_RELEASE, 1, _redis.PLANNING, id)
            await self._redis.hdel(_redis.PLAN_RESULTS, id)
            await self._save(await self.get(id))
        return await self.get(id)

    async def _decide(self, id: str, action: str) -> str:
        """Record `apply` or `cancel`, and return the winner: the first to be requested at any coordinator."""
        async with self._redis.pipeline() as both:
            _, decision = await both.hsetnx(_redis.PLAN_FATES, id, action).hget(_redis.PLAN_FATES, id).execute()
        return str(decision)

    async def rollout(self, job: PlanJob) -> Change:
        """Return the change that rolls a plan out.

        One epoch carries every station's part, and no station responds until its neighbours have theirs.
        """
        result, builder = await self.result(job.id), self._store.builder

        def edit(stored: Texts, epoch: int) -> Texts:
            digests = {name: builder.digest_in(stored, name) for name in ("network", "demand")}
            for name, digest in digests.items():
                # The first release did not note a plan's demand, so there only the epoch can tell.
                if result.get(name, digest if job.epoch == epoch - 1 else None) != digest:
                    raise Refusal(f"the {name} has changed since this plan was made; plan again")
            if (policy := POLICY.read(stored)).online():
                raise Refusal(f"{policy.algorithm} follows requests, and no plan; choose another algorithm first")
            terms = {"epoch": epoch, "demand": digests["demand"], "move_price": job.move_price}
            return {"rollout": json.dumps(terms | {"placement": result["placement"]})}

        return Change(f"plan {job.id} is rolled out", edit)

    async def apply(self, job: PlanJob) -> PlanJob:
        change = await self.rollout(job)
        if await self._decide(job.id, _APPLY) != _APPLY:
            raise Refusal("the plan is cancelled")
        try:
            epoch = (await self._applier.make(change)).epoch
        except (Refusal, InputError):
            await self._redis.hdel(_redis.PLAN_FATES, job.id)
            raise
        await self._save(job := job.model_copy(update={"state": "applied", "applied_epoch": epoch}))
        return job

    async def _save(self, job: PlanJob) -> None:
        await self._redis.hset(_redis.PLANS, job.id, job.model_dump_json())

    async def _run(self, job: PlanJob, state: NetworkState) -> None:
        command = [sys.executable, "-P", "-m", "cellcache_coordinator._plans.worker"]
        pipe = asyncio.subprocess.PIPE
        worker = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, limit=2**30)
        progress: dict[str, Any] = {}
        driving = asyncio.create_task(_drive_worker(worker, job.request, state, progress))
        try:
            while not driving.done():
                await asyncio.wait([driving], timeout=_POLL_S)
                job = job.model_copy(
                    update={name: progress[name] for name in progress.keys() & PlanJob.model_fields.keys()}
                )
                if not await self._redis.eval(_RENEW, 2, _redis.PLANNING, _redis.PLANS, job.id, job.model_dump_json()):
                    return  # cancelled
            await self._finish(job, state, progress.get("placement"))
        except _redis.UNAVAILABLE as error:  # its lease runs out, and it shows as failed
            logging.getLogger("cellcache").error("plan %s failed in Redis: %s", job.id, error)
        finally:
            driving.cancel()
            with suppress(ProcessLookupError):
                worker.kill()
            await worker.wait()

    async def _finish(self, job: PlanJob, state: NetworkState, placement: dict[str, list[str]] | None) -> None:
        if placement is None or job.hit_probability is None:
            job = job.model_copy(update={"state": "failed", "error": job.error or "the planning process died"})
        else:
            now, scenario = state.placement(), state.scenario
            moved = await asyncio.to_thread(lambda: scenario.analysis.problem.moved(Placement(placement), now))
            gain = job.hit_probability + scenario.analysis.pinned_slices_hit - (state.status(0).hit_probability or 0)
            objective_gain = await asyncio.to_thread(_objective_gain, job, scenario, now)
            job = job.model_copy(
                update={"state": "done", "gain": gain, "objective_gain": objective_gain, "moved": moved}
            )
            result = {"placement": placement, **{name: _digest(scenario, name) for name in ("network", "demand")}}
            await self._store.bulk.hset(_redis.PLAN_RESULTS, job.id, await asyncio.to_thread(json.dumps, result))
            await self._drop_old_results(job.id)
        try:
            job = await self.apply(job) if job.state == "done" and job.request.apply else job
        except (Refusal, InputError) as refusal:
            job = job.model_copy(update={"state": "failed", "error": str(refusal)})
        await self._save(job)
        await self._redis.eval(_RELEASE, 1, _redis.PLANNING, job.id)

    async def _drop_old_results(self, newest: str) -> None:
        total = 0
        for job in await self.all():
            total += await self._redis.hstrlen(_redis.PLAN_RESULTS, job.id)
            if total > MAX_RESULT_BYTES and job.id != newest:
                await self._redis.hdel(_redis.PLAN_RESULTS, job.id)


_RENEW = f"""
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
redis.call('EXPIRE', KEYS[1], {_LEASE_S})
redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
return 1
"""


_RELEASE = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end"


def _digest(scenario: Scenario, name: str) -> str:
    return scenario.parts[name].digest if name in scenario.parts else ""


def _objective_gain(job: PlanJob, scenario: Scenario, live: PlacementLike) -> float | None:
    """Return the plan's gain in bytes, delay or cost. Such a plan often has fewer hits, and is better all the same."""
    network, demand, objective = scenario.problem.network, scenario.problem.demand, scenario.policy.aim()
    if objective is None and network.links is None:
        return None
    planned = job.cost_saved if network.links else job.byte_hit_ratio if objective == "bytes" else job.delay_saved
    return (planned or 0) - value_of(network, demand, in_catalog(network, demand, live)[0], objective)


async def _drive_worker(
    worker: asyncio.subprocess.Process, request: PlanRequest, state: NetworkState, progress: dict[str, Any]
) -> None:
    assert worker.stdin and worker.stdout
    scenario, options = state.scenario, request.model_dump(exclude={"apply"})
    previous = None if request.move_price is None and request.move_budget is None else state.placement()
    options |= {"pinned": scenario.shared.terms.pinned, "banned": sorted(scenario.analysis.left_out)}
    options["objective"] = scenario.policy.objective
    delay = asdict(scenario.policy.delay)

    def lines() -> list[bytes]:
        job = {"options": options | {"previous": None if previous is None else dict(previous)}, "delay": delay}
        stored, problem = scenario.parts.get("demand"), scenario.problem
        as_stored = stored and stored.parsed(DEMAND) is problem.demand
        demand = stored.text.encode() if stored and as_stored else demand_document(problem.demand)
        return [json.dumps(job).encode(), b"\n", network_document(problem.network), b"\n", demand, b"\n"]

    worker.stdin.writelines(await asyncio.to_thread(lines))
    async for text in worker.stdout:
        progress |= await asyncio.to_thread(json.loads, text)
