"""The network, demand and policy, kept in Redis under an epoch."""

from __future__ import annotations

import asyncio
import secrets
from typing import Any, Literal

from redis.asyncio import Redis

from cellcache import InputError, read_demand, read_network
from cellcache_coordinator._scenario import Analysis, Scenario
from cellcache_services._policy import Policy
from cellcache_services._redis import FORMAT, SCENARIO

Part = Literal["network", "demand", "policy"]

_REPLACE = f"""
redis.call('HSET', KEYS[1], 'format', {FORMAT}, ARGV[1], ARGV[2], ARGV[1] .. '_revision', ARGV[3], 'revision', ARGV[3])
return redis.call('HINCRBY', KEYS[1], 'epoch', 1)
"""

# Agents ignore an epoch below their own, so a new Redis must pass the epoch that they bring along.
_OVERTAKE = f"""
local epoch, revision = unpack(redis.call('HMGET', KEYS[1], 'epoch', 'revision'))
epoch = tonumber(epoch or 0)
if tonumber(ARGV[1]) > epoch or (tonumber(ARGV[1]) == epoch and ARGV[2] ~= '' and ARGV[2] ~= revision) then
    redis.call('HSET', KEYS[1], 'format', {FORMAT}, 'epoch', ARGV[1] + 1, 'revision', ARGV[3])
    return 1
end
return 0
"""


class Store:
    def __init__(self, redis: Redis) -> None:
        self._redis: Any = redis
        self._replace = redis.register_script(_REPLACE)
        self._overtake = redis.register_script(_OVERTAKE)
        self._parsed: dict[Part, tuple[str, Any]] = {}
        self._analysis: Analysis | None = None

    async def replace(self, part: Part, document: bytes, parsed: object) -> int:
        """Store one part under a new epoch. `parsed` saves reading it back."""
        revision = secrets.token_hex(8)
        epoch = int(await self._replace([SCENARIO], [part, document, revision]))
        self._parsed[part] = (revision, parsed)
        return epoch

    async def overtake(self, epoch: int, revision: str) -> bool:
        return epoch > 0 and bool(await self._overtake([SCENARIO], [epoch, revision, secrets.token_hex(8)]))

    async def revision(self) -> str:
        return await self._redis.hget(SCENARIO, "revision") or ""

    async def policy(self) -> Policy:
        return Policy.model_validate_json(await self._redis.hget(SCENARIO, "policy") or "{}")

    async def load(self) -> tuple[str, Scenario | None]:
        """The revision, and the scenario if both network and demand are set."""
        stored: dict[str, str] = await self._redis.hgetall(SCENARIO)
        if int(stored.get("format", FORMAT)) > FORMAT:
            raise InputError(f"Redis holds format {stored['format']}, from a newer cellcache; this reads {FORMAT}")
        complete = "network" in stored and "demand" in stored
        return stored.get("revision", ""), await asyncio.to_thread(self._build, stored) if complete else None

    def _build(self, stored: dict[str, str]) -> Scenario:
        parts: tuple[tuple[Part, Any], ...] = (("network", read_network), ("demand", read_demand))
        found = []
        for part, read in parts:
            revision, parsed = self._parsed.get(part, ("", None))
            if revision != stored[f"{part}_revision"]:
                parsed = read(stored[part].encode(), on_warning=lambda said_at_upload: None)
                self._parsed[part] = (stored[f"{part}_revision"], parsed)
            found.append(parsed)
        known = self._analysis
        if known is None or known.problem.network is not found[0] or known.problem.demand is not found[1]:
            known = self._analysis = Analysis(*found)
        policy = Policy.model_validate_json(stored.get("policy", "{}"))
        return Scenario(int(stored["epoch"]), stored["revision"], policy, known)
