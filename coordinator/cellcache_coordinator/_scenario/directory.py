"""The directory of which agent runs which station."""

from __future__ import annotations

import asyncio
import json
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from cellcache import Network
from cellcache._errors import quoted
from cellcache_coordinator._scenario.configs import DocumentEncoder, has_slices_by_mistake, news_for, stale_backup
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_coordinator._scenario.seal import BackupSealer
from cellcache_services._redis import INCARNATIONS, LEASES, LUA_NOW_MS, MAX_INCARNATION, OWNERS, REBUILDING
from cellcache_services._redis_types import Redis
from cellcache_services._wire.enrolment import Assignment, Registration, shard_of
from cellcache_services._wire.features import FEATURE_LEVEL
from cellcache_services._wire.messages import PROTOCOL

# A station is free if its owner's lease ran out, or if the owner had this address and so must be gone.
# If one agent lists a station in `--stations` and another gets it through `--shard`, the first one runs it.
# It keeps the station even while it is down.
# A station that is leaving a shard stays at its address, but is not claimed: so it is free for its new agent.
# A new address raises the incarnation, or two agents that start it at the same moment would have the same one.
_CLAIM = (
    LUA_NOW_MS
    + """
local process, url, public_url, lease_ms, named_count = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4]), tonumber(ARGV[5])
local last_claimed = tonumber(ARGV[6])
local function alive(owner)
    local lease = tonumber(redis.call('ZSCORE', KEYS[2], owner.process) or 0)
    return math.max(lease, owner.since_ms + lease_ms) > now_ms
end
local rivals = {}
for i = 1, #ARGV - 6 do
    local station, named = ARGV[i + 6], i <= named_count
    local entry = redis.call('HGET', KEYS[1], station)
    local owner = entry and cjson.decode(entry)
    local taken = owner and owner.url ~= url and (owner.named and not named or owner.named == named and alive(owner))
    rivals[i] = taken and owner.url or ''
    if i > last_claimed then
        rivals[i] = owner and owner.url == url and not owner.named and '' or 'gone'
    elseif not taken and not (owner and owner.process == process) then
        if owner and owner.url ~= url then redis.pcall('HINCRBY', KEYS[3], station, 1) end
        local mine = {process = process, url = url, public_url = public_url, named = named, since_ms = now_ms}
        redis.call('HSET', KEYS[1], station, cjson.encode(mine))
    end
end
return rivals
"""
)


@lru_cache(4)
def _shards(network: Network, count: int) -> dict[int, list[str]]:
    """Return the stations of each shard. It is cached, as hashing every id is too slow for each poll."""
    shards = defaultdict(list)
    for name in network.ids:
        shards[shard_of(name, count)].append(name)
    return shards


class Directory:
    """A directory that grants stations to the agents that register, and knows their addresses."""

    def __init__(self, redis: Redis, sealer: BackupSealer, on_malformed: Callable[[str, ValueError], None]) -> None:
        """Create the directory. `on_malformed` is called for each station whose incarnation in Redis is invalid."""
        self._redis, self._on_malformed = redis, on_malformed
        self._encoder, self._sealer = DocumentEncoder(), sealer
        self._claim = redis.register_script(_CLAIM)

    async def assign(self, agent: Registration, scenario: Scenario | None, lease_s: float, level: int) -> Assignment:
        """Record the agent as the owner of the stations that it may run. Return its assignment, without addresses."""
        named = list(dict.fromkeys(agent.stations))
        asked = named
        if agent.shard and scenario:
            # While the owners are being gathered anew, a station without one may well be running elsewhere.
            if await self._redis.exists(REBUILDING):
                offered = list(filter(agent.shard.includes, agent.configured))
            else:
                shards = await asyncio.to_thread(_shards, scenario.inputs.network, agent.shard.count)
                offered = shards.get(agent.shard.index, [])
            asked = list(dict.fromkeys(named + offered))
        own = [agent.process, agent.url, agent.public_url or agent.url]
        claimed, asked = len(asked), list(dict.fromkeys([*asked, *agent.leaving]))
        keys = [OWNERS, LEASES, INCARNATIONS]
        rivals = await self._claim(keys, [*own, round(lease_s * 1000), len(named), claimed, *asked])
        refused = {name: f"the agent at {url} runs it" for name, url in zip(named, rivals, strict=False) if url}
        if scenario is None:
            return Assignment(stations=None, refused=refused)

        network = scenario.network
        granted = [name for name, url in zip(asked, rivals, strict=True) if not url and name in network]
        incarnations = await self._incarnations(granted) if granted else {}
        # An agent that got its configuration from a released coordinator gets it again, with the shared catalog.
        up_to_date = agent.revision == scenario.revision and (agent.protocol == 1 or agent.known is not None)
        up_to_date = up_to_date and not has_slices_by_mistake(agent, scenario)
        level = await self._level_for(agent, level)
        current = set(agent.configured if up_to_date and agent.network_level in (None, level) else ())
        lacking = [name for name in granted if name not in current]
        backup = stale_backup(agent, scenario, granted, self._sealer)
        news = (
            await asyncio.to_thread(news_for, agent, scenario, level, lacking, backup, self._encoder)
            if lacking or backup
            else {}
        )
        return Assignment(
            stations=incarnations,
            refused=refused,
            protocol=min(agent.protocol, PROTOCOL),
            coordinator_level=FEATURE_LEVEL,
            **news,
        )

    async def _level_for(self, agent: Registration, level: int) -> int:
        """Return the level to tell the agent. After a data loss, it stays low until older agents can have reported."""
        if agent.network_level and agent.network_level < level and await self._redis.exists(REBUILDING):
            return agent.network_level
        return level

    async def _incarnations(self, stations: list[str]) -> dict[str, int]:
        """Read each station's highest incarnation. Delete a malformed one, which would fail its agent's reports."""
        found = dict.fromkeys(stations, 0)
        for name, text in zip(stations, await self._redis.hmget(INCARNATIONS, stations), strict=True):
            if text is not None and re.fullmatch("[0-9]{1,16}", text) and int(text) <= MAX_INCARNATION:
                found[name] = int(text)
            elif text is not None:
                self._on_malformed(name, ValueError(f"the incarnation is {quoted([text])}"))
                await self._redis.hdel(INCARNATIONS, name)
        return found

    async def with_addresses(self, assignment: Assignment, network: Network) -> Assignment:
        """Add the neighbours' addresses to an assignment.

        The claim came first, so of two agents that start together at least one learns of the other.
        """
        granted = (name for name in assignment.stations or () if name in network)
        neighbours = list({other for name in granted for other in network.neighbours(name)})
        return assignment.model_copy(update={"addresses": await self.addresses_of(neighbours)})

    async def addresses_of(self, stations: Sequence[str]) -> dict[str, str]:
        return {name: owner["url"] for name, owner in (await self._owners(list(stations))).items()}

    async def urls_of(self, station: str) -> tuple[str | None, str | None]:
        """Return the URLs of the station's agent: the one for other agents, and the one for users."""
        owner = (await self._owners([station])).get(station, {})
        return owner.get("url"), owner.get("public_url", owner.get("url"))

    async def _owners(self, stations: list[str]) -> dict[str, dict[str, Any]]:
        owners = await self._redis.hmget(OWNERS, stations) if stations else []
        return {name: json.loads(owner) for name, owner in zip(stations, owners, strict=True) if owner}
