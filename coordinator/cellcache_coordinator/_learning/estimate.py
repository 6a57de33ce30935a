"""The learnt popularity, and whether it is worth acting on. No I/O.

Each request falls at random into one of two halves. A re-plan is made on one half and scored on the other, so
noise cannot pass for a gain.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

import cellcache
from cellcache import Demand, Network
from cellcache._placement import PlacementLike
from cellcache._planners import BLIND
from cellcache_coordinator._monitor.hit_meter import HitMeter
from cellcache_services._wire.enrolment import RequestCounts
from cellcache_services._wire.policy import Policy
from cellcache_services._wire.views import Rules

MAX_ITEMS = 200_000
_FORGOTTEN = 0.01
_STANDARD_ERRORS, _LEAST_GAIN = 2.0, 0.005


class Estimate(BaseModel):
    format: Literal[1] = 1
    position: str = "0-0"  # in the stream of counts
    time: float = 0
    #: Each item's decayed count in the two halves, and its size or 0.
    items: dict[str, tuple[float, float, int]] = Field(default_factory=dict)

    def add(self, counts: RequestCounts, random: np.random.Generator) -> None:
        totals = [count for count, _ in counts.items.values()]
        for (item, (count, size)), first in zip(
            counts.items.items(), random.binomial(totals, 0.5).tolist(), strict=True
        ):
            one, other, known = self.items.get(item, (0.0, 0.0, 0))
            self.items[item] = (one + first, other + count - first, size or known)
        if len(self.items) > MAX_ITEMS:
            self.items = dict(sorted(self.items.items(), key=lambda pair: -sum(pair[1][:2]))[: MAX_ITEMS * 3 // 4])

    def decay(self, now: float, half_life_s: float) -> None:
        factor, self.time = 0.5 ** (max(0.0, now - self.time) / half_life_s) if self.time else 1.0, now
        decayed = ((item, one * factor, other * factor, size) for item, (one, other, size) in self.items.items())
        self.items = {item: (one, other, size) for item, one, other, size in decayed if one + other > _FORGOTTEN}

    def demand(self, half: int | None = None) -> Demand | None:
        weights = {item: counts[0] + counts[1] if half is None else counts[half] for item, counts in self.items.items()}
        known = [size for _, _, size in self.items.values() if size]
        usual = float(np.median(known)) if known else 1
        sizes = {item: size or usual for item, (_, _, size) in self.items.items()}
        return Demand.from_weights(weights, sizes) if any(weights.values()) else None

    def gain_over(self, placement: PlacementLike, network: Network, rules: Rules, policy: Policy) -> float | None:
        """The hit probability that a re-plan would add, if that is both real and worth the refill.

        It is worth it if, over the requests that the estimate remembers, it saves more fetches than it causes.
        """
        planned_on, scored_on = self.demand(0), self.demand(1)
        if planned_on is None or scored_on is None:
            return None
        pinned = [item for item in rules.pinned if item in self.items]
        banned = {*rules.banned, *rules.absent} - {*pinned}
        algorithm = policy.algorithm if policy.algorithm in BLIND else "robr"
        better = cellcache.plan(
            network,
            planned_on,
            algorithm,
            seed=policy.seed,
            previous=placement,
            pinned=pinned,
            banned=banned,
            objective=policy.aim(),
            certify=False,
        ).placement
        before, after = (_reach_of(network, scored_on, each) for each in (placement, better))
        ranks = list(before.keys() | after.keys())
        change = np.array([after.get(rank, 0.0) - before.get(rank, 0.0) for rank in ranks])
        requests, shares = sum(other for _, other, _ in self.items.values()), scored_on.popularity[ranks]
        gain, error = float(shares @ change), math.sqrt(float(shares @ change**2) / requests)
        hit = float(shares @ [before.get(rank, 0.0) for rank in ranks])
        fetches = sum(len(set(items) - set(placement.get(name, ()))) for name, items in better.items())
        return gain if gain > max(_STANDARD_ERRORS * error, _LEAST_GAIN * hit, fetches / (2 * requests)) else None


def _reach_of(network: Network, demand: Demand, placement: PlacementLike) -> Mapping[int, float]:
    reach = HitMeter(network, demand)
    for name, items in placement.items():
        reach.set(network._index[name], items)
    return reach.by_rank
