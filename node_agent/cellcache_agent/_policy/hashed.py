"""Ordinary caches, with each request sent to the station in reach that its item hashes to."""

from __future__ import annotations

from cellcache._online.hashing import hashed_rank, weighted_rank
from cellcache_agent._policy.interface import Reach, Route
from cellcache_agent._policy.lone import LonePolicy
from cellcache_agent._types import CacheKey, home_hash
from cellcache_services._wire.features import Feature
from cellcache_services._wire.policy import Policy


class HashedPolicy(LonePolicy):
    """The `hashed-lru` and `hashed-sieve` policies."""

    routes_hits = True

    @classmethod
    def runs(cls, policy: Policy) -> bool:
        return (online := policy.online()) is not None and online.hashed

    def route(self, key: CacheKey, reach: Reach) -> Route:
        item, is_weighted = home_hash(key.url), self.config.may_use(Feature.WEIGHTED_HASHING)  # all must hash alike

        def rank(name: str) -> float:
            station, weight = self._hash_and_weight(name)
            return weighted_rank(hashed_rank(station, item), weight if is_weighted else 1)

        return Route(max((self.config.station, *reach.others), key=rank))
