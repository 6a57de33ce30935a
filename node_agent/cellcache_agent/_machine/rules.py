"""What a station does with its turn, under each algorithm. The decisions themselves are the planners'."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cellcache._cooling import dsa_items
from cellcache._online.policies import POLICIES
from cellcache._response import gibbs_items, ssa_items
from cellcache_agent._machine.events import Stored
from cellcache_agent._machine.neighbourhood import Neighbourhood
from cellcache_services._wire.enrolment import StationConfig
from cellcache_services._wire.policy import NEGOTIATED

_ANNEALERS = ("ssa", "dsa", "gibbs")


class Choice(NamedTuple):
    wanted: tuple[str, ...]
    reason: str
    tau: float = 0.0


def negotiates(config: StationConfig) -> bool:
    return config.policy.algorithm in NEGOTIATED


def still_annealing(config: StationConfig, state: Stored) -> bool:
    return config.policy.algorithm in _ANNEALERS and state.turns < config.policy.steps and bool(config.neighbours)


def opening(config: StationConfig, neighbourhood: Neighbourhood, state: Stored) -> Choice:
    """What a station wants as soon as it has a configuration, without asking anyone."""
    if config.policy.algorithm in POLICIES:
        return Choice(state.wanted if config.epoch == state.epoch else config.pinned, "follows requests")
    if config.lottery:
        return Choice(
            (*config.pinned, *config.lottery.items(config.policy.seed)), "drew from the placement probabilities"
        )
    starts = config.start is not None and state.epoch < config.start.epoch
    if config.start and starts and config.start.items is not None:
        return Choice(neighbourhood.fitted(config.start.items, top_up=False), "took its part of a plan")
    if starts or not negotiates(config):
        return Choice(neighbourhood.fitted(()), "holds the most popular items")
    if config.epoch == state.epoch:
        return Choice(state.wanted, state.reason, state.tau)
    return Choice(
        neighbourhood.fitted(state.wanted, top_up=not config.policy.move_price), "fitted to its configuration"
    )


def improvement(neighbourhood: Neighbourhood, state: Stored) -> Choice | None:
    """The best response, if it is a move."""
    best = neighbourhood.best_response(state.wanted)
    if set(best) == set(state.wanted):
        return Choice(state.wanted, "hardened its fractions") if state.tau else None
    gain = neighbourhood.value(best) - neighbourhood.value(state.wanted)
    return Choice(best, f"best response: {len(set(best) - set(state.wanted))} new, for a gain of {gain:.3g}")


def move(
    config: StationConfig, neighbourhood: Neighbourhood, state: Stored, random: np.random.Generator
) -> Choice | None:
    """The station's decision, once its neighbours are holding still."""
    policy, cooling = config.policy, config.policy.cooling()
    if not still_annealing(config, state) or (policy.algorithm == "ssa" and random.random() < cooling.greed):
        return improvement(neighbourhood, state)
    progress, reason = (
        state.turns / max(1, policy.steps - 1),
        f"{policy.algorithm}: step {state.turns + 1} of {policy.steps}",
    )
    if policy.algorithm == "dsa":
        best = dsa_items(*neighbourhood.fractional_view(), config.capacity)
        return Choice(neighbourhood.named(best), reason, cooling.tau_at(progress, config.capacity, config.item_count))
    view = (*neighbourhood.view(state.wanted), neighbourhood.size, config.capacity)
    if policy.algorithm == "gibbs":
        chosen = gibbs_items(*view, cooling.beta_at(progress, config.typical_worth), random)
    else:
        chosen = ssa_items(*view, cooling.temperature_at(state.turns * config.station_count), random)
    return Choice(neighbourhood.named(chosen), reason)
