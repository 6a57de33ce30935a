"""The comparison of the network's hits and origin bytes with those that ordinary caches would have.

The ordinary caches are replayed only when somebody asks, and once for each network and demand.
"""

from __future__ import annotations

import asyncio
import time

from cellcache import InputError
from cellcache_coordinator._monitor.monitor import Monitor
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_coordinator._scenario.building import NO_ITEM
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_services._wire.operations import Comparison, Score

_RIVALS = {"hashed-sieve": "Hashed SIEVE", "lru": "LRU at each station"}
#: A network that learns changes its demand often. Replays for callers who do not wait then take a sixth of the time.
_REST_A_SECOND_OF_WORK = 5
_METHOD = (
    "The replays use this network and demand, with warm caches and independent requests. "
    "Real requests come in bursts, which help any cache that follows them."
)
_OF_SLICES = " The replayed caches slice too, and count each slice as a request, so compare the bytes."


class Comparer:
    """A maker of comparisons, which caches the latest replays."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._replayed: tuple[object, ...] = ()
        self._rivals: tuple[Score, ...] = ()
        self._note, self._rested_at = "", 0.0
        self._task: asyncio.Task[None] | None = None

    async def compare(self, wait_s: float) -> Comparison:
        """Return the comparison. Wait up to `wait_s` for the replays of the current network and demand."""
        deadline = time.monotonic() + wait_s
        while _inputs_of(scenario := self._monitor.current().scenario) != self._replayed:
            if self._task is None and (wait_s or time.monotonic() >= self._rested_at):
                self._task = asyncio.create_task(self._replay(scenario))
            if (task := self._task) is None or time.monotonic() >= deadline:
                break
            if (await asyncio.wait([task], timeout=deadline - time.monotonic()))[0]:
                task.result()
        state = self._monitor.current()
        ours, policy = await self._ours(state), state.scenario.policy
        if _inputs_of(state.scenario) == self._replayed:
            return Comparison(ours=ours, rivals=self._rivals, replaying=False, note=self._note)
        # One learnt demand is much like the one before, so its replays may stand for a moment.
        rivals = self._rivals if policy.adapts() or policy.learn else ()
        return Comparison(ours=ours, rivals=rivals, replaying=True, note=self._note if rivals else "Replaying ...")

    async def _replay(self, scenario: Scenario) -> None:
        began = time.monotonic()
        try:
            self._rivals, self._note = await asyncio.to_thread(_rivals_in, scenario), _METHOD
            self._note += _OF_SLICES * scenario.inputs.has_slices
        except InputError as error:
            self._rivals, self._note = (), f"Ordinary caches were not replayed: {error}."
        finally:
            self._task, now = None, time.monotonic()
            self._rested_at = now + _REST_A_SECOND_OF_WORK * (now - began)
        self._replayed = _inputs_of(scenario)

    async def _ours(self, state: NetworkState) -> Score | None:
        policy, status = state.scenario.policy, self._monitor.status
        names = {"policy": policy.algorithm, "label": f"cellcache, {policy.algorithm}"}
        if recent := self._monitor.traffic.recent():
            return Score.model_validate(
                names | recent._asdict() | {"basis": "measured", "mean_cost": status.measured_mean_cost}
            )
        if policy.adapts() or not _has_demand(state.scenario):  # the plan of `adaptive` is only a part of what it holds
            return None
        hit, byte_hit = state.wanted.hit_probability(), await asyncio.to_thread(_byte_hit_ratio, state)
        figures = {"hit_ratio": hit, "origin_share": 1 - byte_hit, "mean_cost": status.mean_cost}
        return Score.model_validate(names | figures | {"basis": "predicted"})


def _inputs_of(scenario: Scenario) -> tuple[object, ...]:
    """Return a value that changes whenever the replays would."""
    digests = (part.digest for name, part in sorted(scenario.parts.items()) if name in ("network", "demand", "sizes"))
    reach = scenario.parts["reach"].digest if scenario.inputs.network is not scenario.inputs.mapped else None
    return *digests, reach, scenario.rules.drained


def _has_demand(scenario: Scenario) -> bool:
    return scenario.inputs.demand.rank(NO_ITEM) is None


def _byte_hit_ratio(state: NetworkState) -> float:
    demand = state.scenario.inputs.demand
    volume = demand.popularity if demand.sizes is None else demand.popularity * demand.sizes
    return min(1.0, float(volume @ state.wanted.reach / volume.sum()))


def _rivals_in(scenario: Scenario) -> tuple[Score, ...]:
    from cellcache._online.steady_state import steady_state  # slow to import, and seldom needed

    if not _has_demand(scenario):
        raise InputError("there is no demand yet")
    learnt = scenario.learnt_demand
    replays = steady_state(scenario.network, scenario.inputs.demand, _RIVALS, learnt.share if learnt else 1.0)
    return tuple(
        Score(
            policy=each.policy,
            label=_RIVALS[each.policy],
            basis="replayed",
            hit_ratio=each.hit_ratio,
            origin_share=1 - (each.hit_ratio if each.byte_hit_ratio is None else each.byte_hit_ratio),
            mean_cost=each.mean_cost,
            requests=each.requests,
        )
        for each in replays
    )
