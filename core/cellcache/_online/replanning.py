"""Replay of a network that learns its demand. It runs the coordinator's rule on the requests' own clock."""

from __future__ import annotations

import math
import time
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from cellcache._algorithms import planner_called
from cellcache._arrays import Floats, Ints, Ragged
from cellcache._errors import InputError
from cellcache._learning.estimate import Estimate
from cellcache._learning.gate import gain_of_replanning
from cellcache._model.delay import Delay, rates_of
from cellcache._model.demand import Demand
from cellcache._model.network import Network
from cellcache._model.objective import Objective
from cellcache._model.placement import in_catalog, named
from cellcache._online.clock import Clock
from cellcache._online.filling import Filling
from cellcache._online.loop import Chunk, request_numbers
from cellcache._online.policy import USUAL_SIZE
from cellcache._online.tally import Tally
from cellcache._online.traffic import Traffic
from cellcache._planners.plan import plan
from cellcache._units import byte_count, duration_text

_SWEEPS = 200
# A live network's delays: from a request until the coordinator counts it, and from a new demand until stations start to
# fetch.
REPORTING_S, SETTLING_S = 0.5, 1.0
_DOWNLOADS = 8  # concurrent downloads of one agent


@dataclass(frozen=True)
class Replan:
    """A contender that models a network with `learn=true`, from a cold start.

    Once in each period `every`, a number of requests or a duration, it re-plans if that pays. Counts halve every
    `half_life`, in the same unit. `docs/reference/replays.md` has the model.
    """

    every: int | timedelta
    algorithm: str = "robr"
    half_life: float | timedelta | None = None  #: by default, ten times `every`
    _: KW_ONLY
    #: Each station's fill rate in bytes a second, as in 5e6 or "5MB". The default is the backhaul speed of the `Delay`.
    fill_rate: float | str | None = None
    #: For an ideal baseline: re-plan in every period, whether or not it pays, and fill instantly.
    ideal: bool = False

    def __post_init__(self) -> None:
        timed = isinstance(self.every, timedelta)
        if self.half_life is not None and isinstance(self.half_life, timedelta) != timed:
            raise InputError("the period and the half-life must both be requests, or both be durations")
        if not (
            _amount(self.every) >= (1e-6 if timed else 1) and (self.half_life is None or _amount(self.half_life) > 0)
        ):
            raise InputError("re-planning needs a period, and a half-life, of 1 request or more, or longer than 0s")
        if self.fill_rate is not None and self.ideal:
            raise InputError("ideal re-planning fills in no time, so it takes no fill rate")
        if self.fill_rate is not None and byte_count(self.fill_rate, "the fill rate") < 1:
            raise InputError("the fill rate must be 1 byte a second or more")


def _amount(span: float | timedelta) -> float:
    return span.total_seconds() if isinstance(span, timedelta) else span


class ReplanningPlayer:
    """Replays a `Replan`. It starts with empty caches, and learns from a request only after it was scored on it."""

    def __init__(
        self,
        replan: Replan,
        network: Network,
        traffic: Traffic,
        delay: Delay,
        seed: int,
        clock: Clock,
        objective: Objective,
    ) -> None:
        _check(replan, traffic, clock, objective)
        every = duration_text(replan.every) if isinstance(replan.every, timedelta) else f"{replan.every:,}"
        self.name, self.seconds = f"{replan.algorithm} every {every}{', ideal' * replan.ideal}", 0.0
        self._replan, self._network, self._traffic, self._delay = replan, network, traffic, delay
        self._seed, self._clock, self._objective = seed, clock, objective
        self._timed, self._period = isinstance(replan.every, timedelta), _amount(replan.every)
        (self._halves,) = np.random.default_rng([seed % 2**64, 1]).spawn(1)
        self._estimate, self._tally = Estimate[int](time=-math.inf), Tally()
        self._filling = Filling(network, rates_of(delay, len(network) + 1), self._sizes_of, self._fill_s)
        self._wanted = [np.zeros(0, np.int64)] * len(network)
        self._played = 0
        #: The next look at the counts, in the period's unit; and the second at which stations take up a new plan.
        self._due_at, self._settled_at = math.inf, math.inf

    def play(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        began, requests = time.perf_counter(), request_numbers(chunk, begin, end, self._played)
        times = self._clock.times(requests)
        ticks = times if self._timed else requests.astype(np.float64)
        items, rows = chunk.items[begin:end], chunk.rows[begin:end]
        placed = chunk.reach.start[rows + 1] > chunk.reach.start[rows]
        self._filling.serve(chunk, begin, times[:0], totals)
        at = 0
        while at < len(times):
            self._catch_up(ticks[at], times[at], totals)
            stop = min(int(ticks.searchsorted(self._due_at)), int(times.searchsorted(self._settled_at)))
            self._filling.serve(chunk, begin + at, times[at:stop], totals)
            self._tally.add(items[at:stop][placed[at:stop]])
            at = stop
        self._played += end - begin
        self.seconds += time.perf_counter() - began if end > begin else 0

    def _catch_up(self, tick: float, now: float, totals: Floats) -> None:
        """Do all that is due before the request at this time. Afterwards nothing is due until a later request."""
        if self._due_at <= tick:
            looked_at = self._due_at if self._timed else now
            self._settle(looked_at, totals)
            self._look(looked_at)
            self._due_at = math.inf
        self._settle(now, totals)
        if self._due_at == math.inf:
            # Like the coordinator, look only when there are new counts, and look at the first counts at once.
            reported_at = tick + (min(REPORTING_S, self._period) if self._timed else 0)
            since = self._estimate.time if self._timed else tick
            self._due_at = max(since + self._period, reported_at, math.nextafter(tick, math.inf))

    def _look(self, now: float) -> None:
        replan, estimate, (items, counts) = self._replan, self._estimate, self._tally.take()
        estimate.add(items.tolist(), counts, self._sizes_of(items).astype(np.int64), self._halves, self._network)
        estimate.decay(self._due_at, self._period, None if replan.half_life is None else _amount(replan.half_life))
        if self._settled_at == math.inf and (wanted := self._new_plan()) is not None:
            self._wanted, self._settled_at = wanted, now + (0 if replan.ideal else SETTLING_S)

    def _new_plan(self) -> list[Ints] | None:
        replan, estimate, network, objective = self._replan, self._estimate, self._network, self._objective
        placement = {name: items.tolist() for name, items in zip(network.ids, self._wanted, strict=True)}
        if (ranking := estimate.ranking(sized=network.capacity_in_bytes or objective is not None)) is None:
            return None
        demand = ranking.demand
        if network.capacity_in_bytes and demand.sizes is not None and demand.sizes.min() > network.capacity.max():
            return None
        if not replan.ideal and not gain_of_replanning(
            estimate, placement, network, replan.algorithm, seed=self._seed, objective=objective
        ):
            return None
        # By default agents put no price on a move, whereas a planner puts a small one.
        price = None if replan.ideal or planner_called(replan.algorithm).blind else 0.0
        previous = ranking.of(estimate.rows_held(network, placement))
        ranks = replanned(network, demand, replan.algorithm, previous, price, self._seed, objective)
        by_rank = np.array(estimate.items_at(ranking.rows[: ranks.values.max(initial=0) + 1]), np.int64)
        return [by_rank[np.sort(row)] for row in ranks.rows()]

    def _settle(self, now: float, totals: Floats) -> None:
        if self._settled_at <= now:
            estimate = self._estimate
            self._filling.want(self._wanted, lambda items: estimate.counts_of(items.tolist()), self._settled_at, totals)
            self._settled_at = math.inf

    def _sizes_of(self, items: Ints) -> Floats:
        return self._traffic._sizes_of(items, USUAL_SIZE)

    def _fill_s(self, sizes: Floats) -> Floats:
        replan, delay = self._replan, self._delay
        least = np.full(len(sizes), 0.0 if replan.ideal else delay.latency / _DOWNLOADS)
        if replan.ideal or self._traffic._sizes is None:
            return least
        rate = delay.backhaul / 8 if replan.fill_rate is None else byte_count(replan.fill_rate, "the fill rate")
        return np.asarray(np.maximum(least, sizes / rate))


def replanned(
    network: Network,
    demand: Demand,
    algorithm: str,
    previous: Ragged,
    move_price: float | None,
    seed: int,
    objective: Objective,
) -> Ragged:
    """Re-plan from the `previous` ranks, and return each station's new ranks."""
    options: dict[str, Any] = {"seed": seed, "move_price": move_price, "objective": objective}
    before, steps = named(network, demand, previous), _SWEEPS * len(network)
    result = plan(network, demand, algorithm, steps=steps, previous=before, certify=False, **options)
    return in_catalog(network, demand, result.placement)[0]


def _check(replan: Replan, traffic: Traffic, clock: Clock, objective: Objective) -> None:
    planner_called(replan.algorithm)
    if isinstance(replan.every, timedelta):
        clock.require("a period that is a duration")
    if replan.fill_rate is not None:
        clock.require("a fill rate")
    for needed_by, given in (("a fill rate", replan.fill_rate), ("this objective", objective)):
        if given is not None and traffic._sizes is None:
            raise InputError(f"{needed_by} needs the items' sizes; give a trace with a size column, or --sizes")
