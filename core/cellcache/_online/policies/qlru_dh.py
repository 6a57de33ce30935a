"""qLRU-Δh: only a sole holder promotes, and stations admit only on a miss."""

from cellcache._online.policy import OnlinePolicy, Sight


def chance(sight: Sight) -> float:
    if sight.holds:
        return 1.0 if sight.copies == 1 else 0.0
    return sight.q if sight.copies == 0 else 0.0


POLICY = OnlinePolicy("qlru-dh", chance)
