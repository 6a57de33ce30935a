"""SIEVE. Items stay in their order of arrival, and a hit only marks one.

A hand moves from the oldest item to the newest, and round again. It clears the marks that it passes, and evicts the
first item without one.
"""

from __future__ import annotations

from cellcache._compiled import hot, whole
from cellcache._online.caches import CachePool, join_ring, leave_ring, occupy, release


@hot
def promote_sieve(caches: CachePool, node: int) -> None:
    caches.uses[node] = 1


@hot
def admit_sieve(caches: CachePool, station: int, item: int, takes: int) -> None:
    while caches.room[station] < takes:
        node = caches.hands[station]
        caches.hands[station] = whole(caches.nodes[node].before)
        if node == station or caches.uses[node]:
            caches.uses[node] = 0
        else:
            leave_ring(caches.nodes, node)
            release(caches, station, node)
    node = occupy(caches, station, item, takes)
    caches.uses[node] = 0
    join_ring(caches.nodes, station, node)
