"""qLRU-Δd: promote and admit in proportion to the delay that the copy saves."""

from cellcache._online.policy import OnlinePolicy, Sight


def chance(sight: Sight) -> float:
    beta = sight.beta if sight.beta else 1 / sight.best_gain
    return beta * sight.gain_kept if sight.holds else sight.q * beta * sight.gain_added


POLICY = OnlinePolicy("qlru-dd", chance)
