"""Multi-LRU-One (Giovanidis and Avranas): one holder promotes on a hit, and one station admits on a miss."""

from cellcache._online.policy import OnlinePolicy, Sight


def chance(sight: Sight) -> float:
    return sight.chosen


POLICY = OnlinePolicy("multi-lru-one", chance)
