"""Whether the learnt popularity is worth acting on. No I/O.

A re-plan is made on one half of the requests and scored on the other, so noise cannot pass for a gain.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from pyroaring import BitMap

import cellcache
from cellcache import Network
from cellcache._planners import BLIND
from cellcache_coordinator._learning.estimate import Estimate
from cellcache_coordinator._monitor.hit_meter import HitMeter
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import Rules

_STANDARD_ERRORS, _LEAST_GAIN = 2.0, 0.005


def gain_of_replanning(
    estimate: Estimate, placement: Mapping[str, Sequence[str]], network: Network, rules: Rules, policy: Policy
) -> float | None:
    """The hit probability that a re-plan would add, if that is both real and worth the refill.

    It is worth it if, over the requests that the estimate remembers, it saves more fetches than it causes.
    """
    planned_on, scored_on = estimate.demand(0), estimate.demand(1)
    if planned_on is None or scored_on is None:
        return None
    pinned = [item for item in rules.pinned if item in estimate]
    better = cellcache.plan(
        network,
        planned_on,
        policy.algorithm if policy.algorithm in BLIND else "robr",
        seed=policy.seed,
        previous=placement,
        pinned=pinned,
        banned={*rules.banned, *rules.absent} - {*pinned},
        objective=policy.aim(),
        certify=False,
    ).placement
    shares, fetches = scored_on.popularity, 0
    before, after = (HitMeter(network, shares, network._surroundings) for _ in range(2))
    for station, name in enumerate(network.ids):
        old, new = (
            BitMap([rank for rank in map(scored_on.rank, each.get(name, ())) if rank is not None])
            for each in (placement, better)
        )
        before.set(station, old)
        after.set(station, new)
        fetches += len(new - old)
    change, requests = after.reach - before.reach, estimate.requests(1)
    gain, error = float(shares @ change), math.sqrt(float(shares @ change**2) / requests)
    least = max(_STANDARD_ERRORS * error, _LEAST_GAIN * before.hit_probability(), fetches / (2 * requests))
    return gain if gain > least else None
