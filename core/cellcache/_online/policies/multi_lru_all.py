"""Multi-LRU-All (Giovanidis and Avranas): every holder promotes on a hit, and every station admits on a miss."""

from cellcache._online.policy import OnlinePolicy, Sight


def chance(sight: Sight) -> float:
    return 1.0 if sight.holds or sight.copies == 0 else 0.0


POLICY = OnlinePolicy("multi-lru-all", chance)
