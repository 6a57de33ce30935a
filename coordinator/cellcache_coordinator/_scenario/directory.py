"""Which agent runs which station."""

from __future__ import annotations

import asyncio
import json
from typing import Any

from redis.asyncio import Redis

from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_services._redis import INCARNATIONS, LEASES, LUA_NOW_MS, OWNERS, REBUILDING
from cellcache_services._wire.enrolment import Assignment, Registration, digest_of

# A station is free if its owner's lease ran out, or if the owner had this address and so must be gone.
# A name beats a shard: it takes the station over, and keeps it even while its agent is down.
_CLAIM = (
    LUA_NOW_MS
    + """
local process, url, lease_ms, named_count = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local function alive(owner)
    local lease = tonumber(redis.call('ZSCORE', KEYS[2], owner.process) or 0)
    return math.max(lease, owner.since_ms + lease_ms) > now_ms
end
local rivals = {}
for i = 1, #ARGV - 4 do
    local station, named = ARGV[i + 4], i <= named_count
    local entry = redis.call('HGET', KEYS[1], station)
    local owner = entry and cjson.decode(entry)
    local taken = owner and owner.url ~= url and (owner.named and not named or owner.named == named and alive(owner))
    rivals[i] = taken and owner.url or ''
    if not taken and not (owner and owner.process == process) then
        local mine = {process = process, url = url, named = named, since_ms = now_ms}
        redis.call('HSET', KEYS[1], station, cjson.encode(mine))
    end
end
return rivals
"""
)


_KEEPERS = 16


def _backup_for(agent: Registration, scenario: Scenario, stations: list[str]) -> dict[str, str]:
    """The agents of a few stations, spread over the network, keep the whole scenario in case Redis loses it."""
    network = scenario.network
    if not any(network._index[name] % -(-len(network) // _KEEPERS) == 0 for name in stations):
        return {}
    # A part that the scenario lacks is blanked, so that nothing outdated is ever restored.
    blanks = {part: ("", digest_of("")) for part in agent.kept}
    return {
        part: text for part, (text, digest) in {**blanks, **scenario.parts}.items() if agent.kept.get(part) != digest
    }


class Directory:
    def __init__(self, redis: Redis) -> None:
        self._redis: Any = redis
        self._claim = redis.register_script(_CLAIM)

    async def assign(self, agent: Registration, scenario: Scenario | None, lease_s: float) -> Assignment:
        """Record the agent as the owner of what it may run, and tell it what it does not know yet."""
        named = list(dict.fromkeys(agent.stations))
        asked = named
        if agent.shard and scenario:
            # While the owners are being gathered anew, a station without one may well be running elsewhere.
            offered = agent.configured if await self._redis.exists(REBUILDING) else scenario.network.ids
            asked = list(dict.fromkeys(named + list(filter(agent.shard.includes, offered))))
        rivals = await self._claim(
            [OWNERS, LEASES], [agent.process, agent.url, round(lease_s * 1000), len(named), *asked]
        )
        refused = {name: f"the agent at {url} runs it" for name, url in zip(named, rivals, strict=False) if url}
        if scenario is None:
            return Assignment(stations=None, refused=refused)

        network = scenario.network
        granted = [name for name, url in zip(asked, rivals, strict=True) if not url and name in network._index]
        # The claim came first, so of two agents that start together at least one learns of the other.
        neighbours = list({other for name in granted for other in network.neighbours(name)})
        incarnations = await self._redis.hmget(INCARNATIONS, granted) if granted else []
        current = set(agent.configured) if agent.revision == scenario.revision else set()
        lacking = [name for name in granted if name not in current]
        return Assignment(
            stations={name: int(seen or 0) for name, seen in zip(granted, incarnations, strict=True)},
            refused=refused,
            backup=_backup_for(agent, scenario, granted),
            addresses=await self.addresses(neighbours),
            configs=await asyncio.to_thread(lambda: tuple(map(scenario.config_for, lacking))) if lacking else (),
        )

    async def addresses(self, stations: list[str]) -> dict[str, str]:
        owners = await self._redis.hmget(OWNERS, stations) if stations else []
        return {name: json.loads(owner)["url"] for name, owner in zip(stations, owners, strict=True) if owner}
