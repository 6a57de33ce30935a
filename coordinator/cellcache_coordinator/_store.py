"""The network, demand and policy, kept in Redis under an epoch."""

from __future__ import annotations

import asyncio
import hashlib
import secrets
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from fastapi import HTTPException
from redis.asyncio import Redis

from cellcache import InputError, read_demand, read_network
from cellcache_coordinator._scenario import Analysis, Rollout, Scenario
from cellcache_services._policy import Policy
from cellcache_services._redis import FORMAT, SCENARIO
from cellcache_services._views import Rules

Built = TypeVar("Built")
_REMEMBERED, _ATTEMPTS = 6, 5

# Writes only if nothing changed since the caller looked: it checked the parts together.
_REPLACE = """
if (redis.call('HGET', KEYS[1], 'revision') or '') ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], unpack(ARGV, 2))
return 1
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


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


class Store:
    def __init__(self, redis: Redis) -> None:
        self._redis: Any = redis
        self._replace = redis.register_script(_REPLACE)
        self._overtake = redis.register_script(_OVERTAKE)
        self._built: OrderedDict[str, Any] = OrderedDict()
        self._building = asyncio.Lock()

    async def replace(
        self, parts: Mapping[str, str], parsed: Mapping[str, object] | None = None, network_revision: str | None = None
    ) -> int:
        """Store these parts under a new epoch, if they fit the others. `parsed` saves reading them back."""
        for part, value in (parsed or {}).items():
            self._built[_digest(parts[part])] = value
        for _ in range(_ATTEMPTS):
            stored = await self._stored()
            if network_revision not in (None, _digest(stored.get("network", ""))):
                raise HTTPException(409, "the network has changed since this plan was made; plan again")
            epoch = str(int(stored.get("epoch", 0)) + 1)
            fields = {**parts, "format": str(FORMAT), "epoch": epoch, "revision": secrets.token_hex(8)}
            if "rollout" in parts:
                fields["rollout_epoch"] = epoch
            elif "network" in parts:
                fields["rollout"] = ""
            await self._scenario(stored | fields)
            if await self._replace(
                [SCENARIO], [stored.get("revision", ""), *(x for pair in fields.items() for x in pair)]
            ):
                return int(epoch)
        raise HTTPException(409, "other changes kept coming in between; try again")

    async def overtake(self, epoch: int, revision: str) -> bool:
        return epoch > 0 and bool(await self._overtake([SCENARIO], [epoch, revision, secrets.token_hex(8)]))

    async def revision(self) -> str:
        return await self._redis.hget(SCENARIO, "revision") or ""

    async def policy(self) -> Policy:
        return Policy.model_validate_json(await self._redis.hget(SCENARIO, "policy") or "{}")

    async def rules(self) -> Rules:
        return Rules.model_validate_json(await self._redis.hget(SCENARIO, "rules") or "{}")

    async def load(self) -> tuple[str, Scenario | None]:
        """The revision, and the scenario if both network and demand are set."""
        stored = await self._stored()
        return stored.get("revision", ""), await self._scenario(stored)

    async def _stored(self) -> dict[str, str]:
        stored: dict[str, str] = await self._redis.hgetall(SCENARIO)
        if int(stored.get("format", FORMAT)) > FORMAT:
            raise InputError(f"Redis holds format {stored['format']}, from a newer cellcache; this reads {FORMAT}")
        return stored

    async def _scenario(self, stored: dict[str, str]) -> Scenario | None:
        if not (stored.get("network") and stored.get("demand")):
            return None
        async with self._building:
            return await asyncio.to_thread(self._build, stored)

    def _build(self, stored: dict[str, str]) -> Scenario:
        quiet: Any = {"on_warning": lambda said_at_upload: None}
        keys = {part: _digest(stored.get(part, "")) for part in ("network", "demand", "rules")}
        network = self._remembered(keys["network"], lambda: read_network(stored["network"].encode(), **quiet))
        demand = self._remembered(keys["demand"], lambda: read_demand(stored["demand"].encode(), **quiet))
        rules = Rules.model_validate_json(stored.get("rules", "{}"))
        return Scenario(
            int(stored["epoch"]),
            stored["revision"],
            Policy.model_validate_json(stored.get("policy", "{}")),
            self._remembered(" ".join(keys.values()), lambda: Analysis(network, demand, rules)),
            keys["network"],
            Rollout.model_validate_json(stored["rollout"]) if stored.get("rollout") else None,
            int(stored.get("rollout_epoch", 0)),
        )

    def _remembered(self, key: str, build: Callable[[], Built]) -> Built:
        found: Built = self._built.pop(key) if key in self._built else build()
        self._built[key] = found
        while len(self._built) > _REMEMBERED:
            self._built.popitem(last=False)
        return found
