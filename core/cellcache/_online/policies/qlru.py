"""qLRU at every station in reach, blind to the others: always promote, and admit with probability q."""

from cellcache._online.policy import OnlinePolicy, Sight


def chance(sight: Sight) -> float:
    return 1.0 if sight.holds else sight.q


POLICY = OnlinePolicy("qlru", chance)
