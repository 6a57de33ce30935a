"""The network, demand, policy and rules, kept in Redis under an epoch."""

from __future__ import annotations

import asyncio
import math
import secrets
import time
from collections.abc import Callable, Mapping
from typing import Any

from fastapi import HTTPException
from redis.asyncio import Redis

from cellcache import InputError
from cellcache_coordinator._scenario.building import KEPT, Builder, rules_in
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_services._redis import EVENTS, FORMAT, MAX_EVENTS, REBUILDING, SCENARIO
from cellcache_services._wire.enrolment import digest_of
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import Event, Rules

Parts = Mapping[str, str]
_ATTEMPTS = 5
_BLANK = digest_of("")
_REPLICA_WAIT_MS = 500
_REBUILDING_S = 10  # for every agent to register again

# Writes only if nothing changed since the caller looked: it checked the parts together.
_REPLACE = f"""
if (redis.call('HGET', KEYS[1], 'revision') or '') ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], unpack(ARGV, 3))
redis.call('XADD', KEYS[2], 'MAXLEN', {MAX_EVENTS}, '*', 'event', ARGV[2])
return 1
"""

# Agents ignore an epoch below their own, so a new Redis must pass the epoch that they bring along.
_OVERTAKE = f"""
local epoch, revision = unpack(redis.call('HMGET', KEYS[1], 'epoch', 'revision'))
epoch = tonumber(epoch or 0)
if tonumber(ARGV[1]) > epoch or (tonumber(ARGV[1]) == epoch and ARGV[2] ~= '' and ARGV[2] ~= revision) then
    redis.call('HSET', KEYS[1], 'format', {FORMAT}, 'epoch', ARGV[1] + 1, 'revision', ARGV[3])
    redis.call('SET', KEYS[2], 1, 'EX', {_REBUILDING_S})
    return 1
end
return 0
"""


class Store:
    def __init__(self, redis: Redis) -> None:
        self.builder = Builder()
        self._redis: Any = redis
        self._overtake = redis.register_script(_OVERTAKE)
        self._writing = asyncio.Lock()

    async def replace(
        self, why: str, change: Parts | Callable[[Parts, int], Parts], if_match: str | None = None
    ) -> int:
        """Store parts under a new epoch, if they fit the others.

        A function is given what is stored and the epoch to come. If it gives no parts, nothing changes.
        """
        async with self._writing:
            for _ in range(_ATTEMPTS):
                stored = await self._stored()
                epoch = int(stored.get("epoch", 0)) + 1
                if if_match not in (None, "*") and f'"{epoch - 1}"' not in str(if_match).replace(" ", "").split(","):
                    raise HTTPException(412, f"it was changed meanwhile: the epoch is now {epoch - 1}")
                if not (parts := change(stored, epoch) if callable(change) else change):
                    return epoch - 1
                now = max(time.time(), float(stored.get("changed_at", 0)) + 1e-3)
                own = {"format": str(FORMAT), "epoch": str(epoch), "revision": secrets.token_hex(8)}
                fields = {"changed_at": repr(now), **parts, **own}
                await self.builder.build({**stored, **fields})
                if await self._write(stored.get("revision", ""), fields, Event(time=now, kind="change", text=why)):
                    return epoch
        raise HTTPException(409, "other changes kept coming in between; try again")

    async def _write(self, revision: str, fields: Parts, event: Event) -> bool:
        listed = [text for pair in fields.items() for text in pair]
        replicas = (await self._redis.info("replication")).get("connected_slaves", 0)
        async with self._redis.pipeline(transaction=False) as both:
            both.eval(_REPLACE, 2, SCENARIO, EVENTS, revision, event.model_dump_json(), *listed)
            written, _ = await both.wait(min(replicas, 1), _REPLICA_WAIT_MS).execute()
        return bool(written)

    async def overtake(self, epoch: int, revision: str) -> bool:
        return epoch > 0 and bool(await self._overtake([SCENARIO, REBUILDING], [epoch, revision, secrets.token_hex(8)]))

    async def lacks(self, backup_changed_at: float, digests: Parts) -> bool:
        """Whether a backup is newer than what Redis has, or has a network or demand where Redis has none."""
        async with self._redis.pipeline() as both:
            both.hget(SCENARIO, "changed_at").hexists(SCENARIO, "network").hexists(SCENARIO, "demand")
            changed_at, network, demand = await both.execute()
        gaps = [part for part, there in (("network", network), ("demand", demand)) if not there]
        return backup_changed_at > float(changed_at or 0) or any(digests.get(part, _BLANK) != _BLANK for part in gaps)

    async def restore(self, backup: Parts) -> None:
        """The newer side wins, and the other fills its gaps."""

        def merged(stored: Parts, epoch: int) -> Parts:
            newer = float(backup.get("changed_at", 0)) > float(stored.get("changed_at", 0))
            taken = {
                part: text for part, text in backup.items() if text and part in KEPT and (newer or part not in stored)
            }
            return taken and {"changed_at": stored.get("changed_at", "0"), **taken}

        try:
            if not math.isfinite(float(backup.get("changed_at", 0))):
                raise ValueError
        except ValueError:
            raise InputError("the backup's changed_at is not a time") from None
        await self.replace("the network was rebuilt from an agent's backup", merged)

    async def part(self, name: str) -> str:
        return await self._redis.hget(SCENARIO, name) or ""

    async def policy(self) -> tuple[Policy, int]:
        """With the epoch."""
        text, epoch = await self._redis.hmget(SCENARIO, ["policy", "epoch"])
        return Policy.model_validate_json(text or "{}"), int(epoch or 0)

    async def rules(self) -> Rules:
        return rules_in({"rules": await self.part("rules") or "{}"})

    async def load(self) -> tuple[str, int, Scenario | None]:
        """The revision, the epoch, and the scenario if it is complete."""
        stored = await self._stored()
        return stored.get("revision", ""), int(stored.get("epoch", 0)), await self.builder.build(stored)

    async def _stored(self) -> dict[str, str]:
        stored: dict[str, str] = await self._redis.hgetall(SCENARIO)
        if int(stored.get("format", FORMAT)) > FORMAT:
            raise InputError(f"Redis holds format {stored['format']}, from a newer cellcache; this reads {FORMAT}")
        return stored
