"""What a station does with its turn, under each algorithm."""

from __future__ import annotations

import numpy as np

from cellcache._randomised.sampler import draw
from cellcache_agent._machine.neighbourhood import Neighbourhood
from cellcache_services._enrolment import StationConfig


def fixed_choice(config: StationConfig) -> tuple[tuple[str, ...], str] | None:
    """The items and the reason, under an algorithm that takes no notice of neighbours."""
    match config.policy.algorithm:
        case "popular":
            return config.items[: config.capacity], "holds the most popular items"
        case "independent":
            drawn = draw(np.array(config.probabilities), config.policy.seed, config.station)
            return tuple(config.items[rank] for rank in drawn.tolist()), "drew from the placement probabilities"
    return None


def improvement(neighbourhood: Neighbourhood, wanted: tuple[str, ...]) -> tuple[tuple[str, ...], str] | None:
    """The best response and the reason, if it is a move."""
    best = neighbourhood.best_response(wanted)
    if set(best) == set(wanted):
        return None
    gain = neighbourhood.value(best) - neighbourhood.value(wanted)
    return best, f"best response: {len(set(best) - set(wanted))} new, hit probability up by {gain:.3g}"
