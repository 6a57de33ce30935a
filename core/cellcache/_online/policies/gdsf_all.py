"""Popularity-aware GDSIZE-ALL: every station in reach evicts by L + count / size. A count starts at admission."""

from cellcache._online.policy import OnlinePolicy, Sight


def chance(sight: Sight) -> float:
    return 1.0


POLICY = OnlinePolicy("gdsf-all", chance, by_size=True, eviction="lfu")
