"""Finds the other stations that may serve a user."""

from __future__ import annotations

import re
from collections.abc import Iterable
from urllib.parse import unquote

from cellcache_agent._policy.interface import Reach
from cellcache_agent._proxy.reach_table import ReachTable
from cellcache_agent._proxy.request import Client, Entrance, Request
from cellcache_agent._station.cache import StationCache


def reach_of(request: Request, cache: StationCache | None, table: ReachTable) -> Reach:
    """Return a user's reach: the live stations that links lead to, and those that cover the user.

    `X-Reach`, the reach table or the policy says which cover the user.
    """
    if cache is None or request.redirected or not request.is_users:
        return Reach({})
    return reach_at_door(request.client, cache, table, request.entrance is Entrance.DOOR)


def reach_at_door(client: Client, cache: StationCache, table: ReachTable, is_door: bool = True) -> Reach:
    near = cache.neighbours.overlapping
    named: Iterable[str]
    if client.reach is not None:
        named = (name if name in near else unquote(name) for name in map(str.strip, client.reach.split(",")))
    elif (listed := table.stations_of(client.address)) is not None:
        named = (name for cell in listed for name in ([cell] if cell in near else re.split(r"[,;|\s]+", cell)))
    elif is_door and cache.config.policy.unknown_reach == "neighbours":
        return Reach(cache.neighbours.in_reach(near), is_known=False)
    else:
        named = ()
    return Reach(cache.neighbours.in_reach(named))
