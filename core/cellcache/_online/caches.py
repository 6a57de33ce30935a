"""Every station's cache in one pool of nodes, so memory grows with what is held and not with the catalog.

A hash table finds a (station, item) pair. Under LRU a station's nodes form a ring through its own first node.
Under greedy-dual-size they form a pairing heap below it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Floats, Ints
from cellcache._compiled import called, hot, lean, whole

_NODE = np.dtype(
    [
        ("item", np.int64),
        ("takes", np.int64),
        ("station", np.uint32),
        ("chain", np.uint32),
        ("before", np.uint32),
        ("after", np.uint32),
    ]
)
_RANKED = np.dtype([("priority", np.float64), ("stamp", np.int64), ("child", np.int64)])
# Links are unsigned, which spares every lookup the check for a negative index.
NONE = whole(2**32 - 1)
#: The entries of `Caches.counters`.
FREE, SPARE, CLOCK = range(3)
_SPREAD = 40_503  # odd, so that one station's items fill the table evenly


class Caches(NamedTuple):
    room: Ints
    nodes: NDArray[np.void]  # the first ones are the stations' own
    ranked: NDArray[np.void]  # beside the nodes; empty under LRU
    buckets: NDArray[np.uint32]
    inflation: Floats  # greedy-dual-size: the priority of each station's last victim
    counters: Ints  # the first free node, how many are free, and a clock to break ties


def empty_caches(capacity: Ints, by_size: bool) -> Caches:
    nodes, ranked = np.zeros(len(capacity), _NODE), np.zeros(len(capacity) * by_size, _RANKED)
    nodes["before"] = nodes["after"] = np.arange(len(capacity))
    nodes["station"], ranked["child"] = NONE, NONE
    return grown(
        Caches(capacity.copy(), nodes, ranked, np.zeros(0, np.uint32), np.zeros(len(capacity)), np.array([NONE, 0, 0]))
    )


def grown(caches: Caches) -> Caches:
    old, added = len(caches.nodes), max(len(caches.nodes), 1024)
    new = np.zeros(added, _NODE)
    new["station"], new["chain"] = NONE, np.append(np.arange(old + 1, old + added), caches.counters[FREE])
    caches.counters[[FREE, SPARE]] = old, caches.counters[SPARE] + added
    caches = caches._replace(
        nodes=np.concatenate((caches.nodes, new)),
        ranked=np.concatenate((caches.ranked, np.zeros(added * bool(len(caches.ranked)), _RANKED))),
        buckets=np.full(2 ** (8 * (old + added)).bit_length(), NONE, np.uint32),
    )
    _rehash(caches)
    return caches


@lean
def _rehash(caches: Caches) -> None:
    for node in range(len(caches.nodes)):
        if caches.nodes[node].station != NONE:
            _hash_in(caches, node)


@hot
def _bucket(caches: Caches, station: int, item: int) -> int:
    return (item * _SPREAD + station) & (len(caches.buckets) - 1) & NONE


@hot
def _hash_in(caches: Caches, node: int) -> None:
    bucket = _bucket(caches, whole(caches.nodes[node].station), caches.nodes[node].item)
    caches.nodes[node].chain, caches.buckets[bucket] = caches.buckets[bucket], node


@hot
def find(caches: Caches, station: int, item: int) -> int:
    node = whole(caches.buckets[_bucket(caches, station, item)])
    while node != NONE and (caches.nodes[node].item != item or caches.nodes[node].station != station):
        node = whole(caches.nodes[node].chain)
    return node


@hot
def promote(caches: Caches, station: int, node: int) -> None:
    _leave(caches, station, node)
    _join(caches, station, node)


@hot
def admit(caches: Caches, station: int, item: int, takes: int) -> None:
    """The item must be no larger than the cache, and a node must be free."""
    while caches.room[station] < takes:
        _evict(caches, station)
    node = caches.counters[FREE] & NONE
    entry = caches.nodes[node]
    caches.counters[FREE], caches.counters[SPARE] = entry.chain, caches.counters[SPARE] - 1
    entry.item, entry.takes, entry.station = item, takes, station
    caches.room[station] -= takes
    _hash_in(caches, node)
    _join(caches, station, node)


@hot
def _evict(caches: Caches, station: int) -> None:
    node = whole(caches.nodes[station].before)
    if len(caches.ranked):
        node = caches.ranked[station].child
        caches.inflation[station] = caches.ranked[node].priority
    _leave(caches, station, node)
    entry = caches.nodes[node]
    bucket = _bucket(caches, station, entry.item)
    earlier = caches.buckets[bucket]
    if earlier == node:
        caches.buckets[bucket] = entry.chain
    else:
        while caches.nodes[earlier].chain != node:
            earlier = caches.nodes[earlier].chain
        caches.nodes[earlier].chain = entry.chain
    caches.room[station] += entry.takes
    entry.station, entry.chain = NONE, caches.counters[FREE]
    caches.counters[FREE], caches.counters[SPARE] = node, caches.counters[SPARE] + 1


@hot
def _join(caches: Caches, station: int, node: int) -> None:
    nodes = caches.nodes
    if len(caches.ranked):
        caches.counters[CLOCK] += 1
        rank = caches.ranked[node]
        rank.priority, rank.stamp, rank.child = (
            caches.inflation[station] + 1 / nodes[node].takes,
            caches.counters[CLOCK],
            NONE,
        )
        caches.ranked[station].child = _meld(nodes, caches.ranked, caches.ranked[station].child, node)
    else:
        first = nodes[station].after
        nodes[node].before, nodes[node].after = station, first
        nodes[first].before = nodes[station].after = node


@hot
def _leave(caches: Caches, station: int, node: int) -> None:
    if len(caches.ranked):
        _leave_heap(caches.nodes, caches.ranked, station, node)
    else:
        before, after = caches.nodes[node].before, caches.nodes[node].after
        caches.nodes[before].after, caches.nodes[after].before = after, before


@called
def _meld(nodes: NDArray[np.void], ranked: NDArray[np.void], top: int, other: int) -> int:
    """In a heap, `after` is the next sibling, and `before` the sibling before or else the parent."""
    if top == NONE or other == NONE:
        return min(top, other)
    if (ranked[other].priority, ranked[other].stamp) < (ranked[top].priority, ranked[top].stamp):
        top, other = other, top
    sibling = ranked[top].child
    nodes[other].before, nodes[other].after, ranked[top].child = top, sibling, other
    if sibling != NONE:
        nodes[sibling].before = other
    return top


@called
def _leave_heap(nodes: NDArray[np.void], ranked: NDArray[np.void], station: int, node: int) -> None:
    top = ranked[station].child
    if node == top:
        top = NONE
    else:
        before, after = nodes[node].before, nodes[node].after
        if ranked[before].child == node:
            ranked[before].child = after
        else:
            nodes[before].after = after
        if after != NONE:
            nodes[after].before = before
    # Meld its children in pairs onto a stack, and then the stack from the top.
    child, stack = ranked[node].child, NONE
    while child != NONE:
        second = whole(nodes[child].after)
        following = NONE if second == NONE else whole(nodes[second].after)
        pair = _meld(nodes, ranked, child, second)
        nodes[pair].after, stack, child = stack, pair, following
    rest = NONE
    while stack != NONE:
        pair, stack = stack, whole(nodes[stack].after)
        rest = _meld(nodes, ranked, rest, pair)
    ranked[station].child = _meld(nodes, ranked, top, rest)
