"""The compiled replay of a `PathPolicy`, and of a fixed placement on a network with links."""

from __future__ import annotations

from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Floats, Ints
from cellcache._compiled import called, flag, hot, lean, whole
from cellcache._online.caches import NONE, SPARE, CachePool, admit, find, promote
from cellcache._online.hashing import hashed_rank
from cellcache._online.loop import (
    LINKS,
    WRITTEN,
    Choice,
    Chunk,
    add_cost,
    count_request,
    home_of,
    pick_for,
    route,
    sent_for,
)
from cellcache._online.orders.ranked import admit_ranked, promote_ranked
from cellcache._online.orders.s3_fifo import admit_s3_fifo, promote_s3_fifo
from cellcache._online.orders.sieve import admit_sieve, promote_sieve
from cellcache._online.policy import Eviction
from cellcache._online.routes import carry, door_to, node_before
from cellcache._online.routing import HAS_ROOM, HOLDS, NO_ROOM, NOWHERE

_LFU, _SIEVE, _S3_FIFO = map(get_args(Eviction).index, ("lfu", "sieve", "s3-fifo"))


class PathSetting(NamedTuple):
    """One policy's parameters, as `PathPolicy` describes them, and its state besides the caches."""

    nearest: bool
    hashed: bool
    most_copies: int  # that one request leaves
    gateways: Ints
    within: float
    eviction: int  # its place in `Eviction`
    in_bytes: bool
    choice: Choice
    # Scratch: the stations that a request passes, the farthest first, and each station's cost if it is in reach.
    path: Ints
    cost_of: Floats
    dice: NDArray[np.uint64]


@lean
def serve(caches: CachePool, setting: PathSetting, chunk: Chunk, begin: int, end: int, totals: Floats) -> int:
    """Serve requests from `begin`. Return where it stopped: at `end`, or earlier if the caches need more nodes."""
    routes, path = chunk.routes, setting.path
    for request in range(begin, end):
        if caches.counters[SPARE] < len(path):
            return request
        item, size, row = chunk.items[request], chunk.sizes[request], chunk.rows[request]
        if chunk.reach.start[row] == chunk.reach.start[row + 1]:
            continue
        takes = whole(size) if setting.in_bytes else 1
        target = _target(caches, setting, chunk, request, takes)
        door = door_to(routes.paths, chunk.reach, row, target)
        length = _list_path(caches, setting, chunk, row, door, target, takes)
        server = length - 1
        while server >= 0 and find(caches, path[server], item) == NONE:
            server -= 1
        count_request(totals, chunk, request, server >= 0)
        # A miss costs what the origin does from the user's site, even if its bytes go round by the path.
        add_cost(totals, chunk, request, setting.cost_of[path[server]] if server >= 0 else routes.origin_cost[row])
        if server >= 0:
            _promote(caches, setting.eviction, path[server], find(caches, path[server], item))
        sent, keepers = sent_for(chunk, request), min(length - server - 1, setting.most_copies)
        if server >= 0 or keepers:
            carry(routes.paths, door, path[max(server, 0)], size if keepers else sent, totals[LINKS:])
        if keepers and sent < size:  # the rest of a slice goes only as far as the last station that keeps it
            carry(routes.paths, door, path[server + keepers], sent - size, totals[LINKS:])
        for at in range(server + 1, server + 1 + keepers):
            _admit(caches, setting.eviction, path[at], item, takes)
            totals[WRITTEN] += size
    return end


@called
def _target(caches: CachePool, setting: PathSetting, chunk: Chunk, request: int, takes: int) -> int:
    """Return the station that a request is sent towards."""
    item, row, routes, standings = chunk.items[request], chunk.rows[request], chunk.routes, setting.choice.standings
    first, chosen = routes.stations.start[row], whole(NOWHERE)
    if setting.nearest or setting.hashed:
        count = routes.stations.start[row + 1] - first
        for at in range(count):
            station = whole(routes.stations.values[first + at])
            if setting.nearest:
                standings[at] = NO_ROOM if find(caches, station, item) == NONE else HOLDS
            else:
                is_near = routes.costs[first + at] < setting.within * routes.origin_cost[row]
                standings[at] = HAS_ROOM if is_near and caches.capacity[station] >= takes else NO_ROOM
        chosen = route(setting.choice, routes, row, item, flag(setting.nearest))
    if chosen != NOWHERE:
        return whole(routes.stations.values[first + chosen])
    if len(setting.gateways) and not setting.hashed:
        return whole(setting.gateways[hashed_rank(whole(0), item) % len(setting.gateways)])
    first = chunk.reach.start[row]
    home = home_of(chunk, request, first, chunk.reach.start[row + 1] - first, pick_for(chunk, request, setting.dice))
    return whole(chunk.reach.values[first + home])


@called
def _list_path(
    caches: CachePool, setting: PathSetting, chunk: Chunk, row: int, door: int, node: int, takes: int
) -> int:
    """List the stations from `node` back to the door that are cheaper than the origin and large enough. Count them."""
    routes, cost_of, length = chunk.routes, setting.cost_of, whole(0)
    for station in range(len(cost_of)):
        cost_of[station] = np.inf
    for at in range(routes.stations.start[row], routes.stations.start[row + 1]):
        cost_of[routes.stations.values[at]] = routes.costs[at]
    while True:
        if node < len(cost_of) and cost_of[node] < np.inf and caches.capacity[node] >= takes:
            setting.path[length] = node
            length += 1
        if node == door or setting.hashed:
            return length
        node = node_before(routes.paths, door, node)


@hot
def _promote(caches: CachePool, eviction: int, station: int, node: int) -> None:
    if eviction == _LFU:
        promote_ranked(caches, station, node, flag(False), flag(True))
    elif eviction == _SIEVE:
        promote_sieve(caches, node)
    elif eviction == _S3_FIFO:
        promote_s3_fifo(caches, node)
    else:
        promote(caches, station, node)


@hot
def _admit(caches: CachePool, eviction: int, station: int, item: int, takes: int) -> None:
    if eviction == _LFU:
        admit_ranked(caches, station, item, takes, flag(False))
    elif eviction == _SIEVE:
        admit_sieve(caches, station, item, takes)
    elif eviction == _S3_FIFO:
        admit_s3_fifo(caches, station, item, takes)
    else:
        admit(caches, station, item, takes)
