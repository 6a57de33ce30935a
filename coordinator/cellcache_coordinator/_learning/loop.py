"""What the leading coordinator changes by itself: the learnt demand, and which items cannot be kept."""

from __future__ import annotations

import asyncio
import logging
import time
from typing import Any

import numpy as np
from fastapi import HTTPException
from redis.asyncio import Redis

from cellcache import InputError
from cellcache._files.documents import demand_document
from cellcache_coordinator._learning.estimate import Estimate
from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._scenario.building import NO_ITEM, rules_in
from cellcache_coordinator._scenario.store import Parts, Store
from cellcache_services import _redis
from cellcache_services._wire.enrolment import RequestCounts

MAX_ABSENT = 10_000
_PASS_S, _MAX_READ = 0.5, 500


class LearningLoop:
    def __init__(self, redis: Redis, store: Store, monitor: Monitor) -> None:
        self._redis: Any = redis
        self._store, self._monitor, self._random = store, monitor, np.random.default_rng()
        self._estimate: Estimate | None = None
        self._due_at, self._has_news = 0.0, False

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_PASS_S)
            try:
                if not (self._monitor.leads and (tally := self._monitor.tally)):
                    self._estimate = None  # another coordinator may move it on
                    continue
                await self._leave_out_absent(tally)
                await self._learn(tally)
            except _redis.UNAVAILABLE:
                continue
            except (InputError, HTTPException) as refusal:
                logging.getLogger("cellcache").warning("an automatic change was refused: %s", refusal)

    async def _leave_out_absent(self, tally: NetworkState) -> None:
        known, now = tally.scenario.rules.absent, time.time()
        kept = {item: since for item, since in known.items() if now < since + tally.scenario.policy.retry_absent_s}
        new = [] if tally.scenario.policy.online() else sorted(tally.unkeepable() - known.keys())
        absent = kept | dict.fromkeys(new[: MAX_ABSENT - len(kept)], now)

        def change(stored: Parts, epoch: int) -> Parts:
            return {"rules": rules_in(stored).model_copy(update={"absent": absent}).model_dump_json()}

        if absent.keys() != known.keys() - {NO_ITEM}:
            await self._store.replace(f"{len(absent):,} items cannot be kept, and take no slot", change)
            await self._monitor.update()

    async def _learn(self, tally: NetworkState) -> None:
        policy = tally.scenario.policy
        if self._estimate is None:
            self._estimate = Estimate.model_validate_json(await self._redis.get(_redis.ESTIMATE) or "{}")
        estimate = self._estimate
        while entries := await self._redis.xrange(_redis.REQUESTS, f"({estimate.position}", count=_MAX_READ):
            for position, fields in entries:
                estimate.add(RequestCounts.model_validate_json(fields["counts"]), self._random)
                estimate.position, self._has_news = position, True
        if not self._has_news or time.monotonic() < self._due_at + policy.learn_every_s:
            return
        self._due_at, self._has_news = time.monotonic(), False
        # A silence teaches nothing, so it is not allowed to forget much either.
        estimate.time = max(estimate.time, time.time() - 2 * policy.learn_every_s)
        await asyncio.to_thread(estimate.decay, time.time(), policy.half_life_s or 10 * policy.learn_every_s)
        await self._redis.set(_redis.ESTIMATE, await asyncio.to_thread(estimate.model_dump_json))
        await self._redis.xtrim(_redis.REQUESTS, minid=estimate.position, approximate=False)
        if policy.learn and self._monitor.status.state == "converged":
            await self._publish(estimate, tally)

    async def _publish(self, estimate: Estimate, tally: NetworkState) -> None:
        scenario, placement = tally.scenario, tally.placement()
        network = scenario.network
        live = network.with_capacity(
            network.capacity * [name in placement for name in network.ids], network.capacity_in_bytes
        )
        gain = await asyncio.to_thread(estimate.gain_over, placement, live, scenario.rules, scenario.policy)
        if gain is None or (demand := await asyncio.to_thread(estimate.demand)) is None:
            return
        text = (await asyncio.to_thread(demand_document, demand)).decode()
        why = f"learnt a new demand of {len(demand):,} items, for a gain of about {gain:.3f}"
        await self._store.replace(why, {"demand": text}, f'"{scenario.epoch}"')
