"""One contender in a replay: an online policy, a fixed placement, or re-planning."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np
from numba.core.errors import NumbaError

from cellcache._arrays import Floats
from cellcache._delay import Delay
from cellcache._demand import Demand
from cellcache._errors import InputError, quoted
from cellcache._network import Network
from cellcache._online.caches import SPARE, empty_caches, grown
from cellcache._online.loop import WRITTEN, Chunk, Setting, preload, replay_for
from cellcache._online.policy import USUAL_SIZE, OnlinePolicy, Sight
from cellcache._online.traffic import Traffic
from cellcache._placement import Placement, PlacementLike
from cellcache._plan import plan

_FORGOTTEN = 0.01  # an item whose count has decayed below this is dropped
_REPLAN_SWEEPS = 200


@dataclass(frozen=True)
class Replan:
    """Plan afresh `every` so many requests, from those before. Counts halve every `half_life` requests."""

    every: int
    algorithm: str = "robr"
    half_life: float | None = None  #: by default, four times `every`

    def __post_init__(self) -> None:
        if self.every < 1 or not (self.half_life is None or self.half_life > 0):
            raise InputError("re-planning needs a period, and a half-life, of 1 request or more")


def _never(sight: Sight) -> float:
    return 0.0


class Player:
    def __init__(self, policy: OnlinePolicy, network: Network, traffic: Traffic, delay: Delay, seed: int) -> None:
        self.name, self.seconds = policy.name, 0.0
        self._network, self._traffic, self._replay = (
            network,
            traffic,
            replay_for(policy.chance, policy.single, policy.by_size, policy.eviction, policy.hashed),
        )
        self.caches = empty_caches(network.capacity, policy.by_size, policy.eviction)
        # A position can be in reach of stations that share no sampled region, so allow for all.
        most = len(network) if traffic._degrees is not None else int(network._regions.lengths().max())
        self._setting = Setting(
            network.capacity,
            bool(network.capacity_in_bytes),
            float(policy.q),
            float(policy.beta),
            delay._rates(most + 1),
            np.full((len(network), 2), [np.inf, 0]),
            np.zeros(most, np.int64),
            np.array([seed % 2**64], np.uint64),
        )

    def play(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        began = time.perf_counter()
        self._play(chunk, begin, end, totals)
        self.seconds += time.perf_counter() - began if end > begin else 0

    def _play(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        try:
            while (begin := self._replay(self.caches, self._setting, chunk, begin, end, totals)) < end:
                self.caches = grown(self.caches)
        except NumbaError as error:
            raise InputError(f"Numba cannot compile the function of the policy {self.name}: {error}") from None


class FixedPlayer(Player):
    def __init__(self, name: str, network: Network, traffic: Traffic, delay: Delay) -> None:
        super().__init__(OnlinePolicy(name, _never), network, traffic, delay, 0)
        self._copies: set[tuple[int, int]] = set()
        self._unbilled = 0.0

    def hold(self, placement: PlacementLike, numbers: dict[str, int] | None = None) -> None:
        network, number = self._network, numbers.get if numbers else self._traffic._number
        if unknown := [name for name in placement if name not in network._index]:
            raise InputError(f"the placement names stations that the network lacks: {quoted(unknown)}")
        listed = (
            (network._index[name], number(item)) for name, items in Placement(placement).items() for item in items
        )
        copies = [(station, item) for station, item in listed if item is not None]
        stations, items = np.array(copies, np.int64).reshape(-1, 2).T.copy()
        sizes = self._traffic._sizes_of(items, USUAL_SIZE)
        takes = sizes.astype(np.int64) if network.capacity_in_bytes else np.ones(len(items), np.int64)
        for station in np.flatnonzero(np.bincount(stations, takes, len(network)) > network.capacity)[:1]:
            raise InputError(f"the placement overfills station {network.ids[station]!r}")
        self.caches = empty_caches(network.capacity, by_size=False)
        while self.caches.counters[SPARE] < len(copies):
            self.caches = grown(self.caches)
        preload(self.caches, stations, items, takes)
        self._unbilled += sum(size for copy, size in zip(copies, sizes, strict=True) if copy not in self._copies)
        self._copies = set(copies)

    def _play(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        if end > begin:
            totals[WRITTEN], self._unbilled = totals[WRITTEN] + self._unbilled, 0.0
        super()._play(chunk, begin, end, totals)


class ReplanningPlayer(FixedPlayer):
    """It starts empty, and sees a request only after it was scored on it."""

    def __init__(self, replan: Replan, network: Network, traffic: Traffic, delay: Delay) -> None:
        super().__init__(f"{replan.algorithm} every {replan.every:,}", network, traffic, delay)
        self._replan, self._due_in = replan, replan.every
        self._counts: dict[int, float] = {}
        self._placement: Placement | None = None

    def _play(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        super()._play(chunk, begin, begin, totals)
        while begin < end:
            if self._due_in == 0:
                self._plan()
            stop = min(end, begin + self._due_in)
            super()._play(chunk, begin, stop, totals)
            for item, count in zip(
                *(part.tolist() for part in np.unique(chunk.items[begin:stop], return_counts=True)), strict=True
            ):
                self._counts[item] = self._counts.get(item, 0) + count
            self._due_in, begin = self._due_in - (stop - begin), stop

    def _plan(self) -> None:
        replan, items = self._replan, list(self._counts)
        names, sizes = self._traffic._names(items), self._traffic._sizes_of(np.array(items), USUAL_SIZE)
        if not self._network.capacity_in_bytes or sizes.min() <= self._network.capacity.max():
            demand = Demand._sorted(names, np.array(list(self._counts.values()), np.float64), sizes)
            steps = _REPLAN_SWEEPS * len(self._network)
            result = plan(self._network, demand, replan.algorithm, previous=self._placement, steps=steps, certify=False)
            self._placement = result.placement
            self.hold(result.placement, dict(zip(names, items, strict=True)))
        decay = 0.5 ** (replan.every / (replan.half_life or 4 * replan.every))
        self._counts = {item: count * decay for item, count in self._counts.items() if count * decay > _FORGOTTEN}
        self._due_in = replan.every
