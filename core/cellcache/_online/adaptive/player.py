"""`adaptive` in a replay. It runs the agents' and the coordinator's rules from a cold start, on the requests' clock."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from cellcache._arrays import Floats, Ints, Ragged
from cellcache._errors import InputError
from cellcache._learning.adaptive_learner import AdaptiveLearner
from cellcache._learning.forecast import LOOK_EVERY_S, REST_S, Prediction
from cellcache._learning.reach import with_reach
from cellcache._model.delay import Delay, rates_of
from cellcache._model.network import Network
from cellcache._model.objective import Objective, hit_worths
from cellcache._online.adaptive import loop
from cellcache._online.adaptive.admission import may_fill_for
from cellcache._online.adaptive.earnings import CELLS
from cellcache._online.adaptive.plan_intake import PlannedItems, take_plan
from cellcache._online.adaptive.state import empty_states, for_compiled_code, widened
from cellcache._online.clock import Clock
from cellcache._online.loop import FILLED, WRITTEN, Choice, Chunk, request_numbers
from cellcache._online.policy import USUAL_SIZE
from cellcache._online.replanning import REPORTING_S, SETTLING_S, replanned
from cellcache._online.tally import Tally
from cellcache._online.traffic import Traffic

_SEEDS = 2**64  # the generators take 64 bits, and no negative seed
_ITEMS_A_STEP = 500  # each needs a free slot, so longer steps would widen the states for nothing


class _Published(NamedTuple):
    """A prediction that the simulated stations have been given."""

    prediction: Prediction
    items: Ints  # by rank
    by_item: Ints  # the ranks, in the order of their items

    def ranks_of(self, items: Ints) -> Ints:
        """Returns each item's rank, or -1 for an item that it lacks."""
        at = np.minimum(self.items.searchsorted(items, sorter=self.by_item), len(self.items) - 1)
        return np.where(self.items[self.by_item[at]] == items, self.by_item[at], -1)


class AdaptivePlayer:
    """Replays `adaptive`. It learns from a request only after it was scored on it."""

    def __init__(
        self, network: Network, traffic: Traffic, delay: Delay, seed: int, clock: Clock, objective: Objective
    ) -> None:
        if objective is not None and traffic._sizes is None:
            raise InputError("this objective needs the items' sizes; give a trace with a size column, or --sizes")
        self.name, self.seconds = "adaptive", 0.0
        self._map = self._network = network
        self._traffic, self._seed, self._clock, self._objective = traffic, seed, clock, objective
        self.states = for_compiled_code(empty_states(network.capacity, CELLS, seed % _SEEDS))
        self._take_shares()
        self._setting = loop.AdaptiveSetting(
            bool(network.capacity_in_bytes),
            may_fill_for(objective),
            rates_of(delay, len(network) + 1),
            Choice.among(network.capacity),
            np.zeros(len(network), np.int64),
            np.zeros(len(network), np.int64),
            np.array([seed % _SEEDS], np.uint64),
            loop.ClaimIndex.of(self.states),
        )
        self._index_due_at = 0  # in admissions
        self._learner, self._tally = AdaptiveLearner[int](network), Tally()
        self._published: _Published | None = None
        self._wanted = [np.zeros(0, np.int64)] * len(network)
        self._played = 0
        #: In seconds: the coordinator's next chance to look, and when stations take up its last demand.
        self._free_at, self._settled_at = 0.0, math.inf

    def play(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        if begin == end:
            loop.begin(self.states)
            return self._serve(chunk, begin, end, totals)
        began, times = time.perf_counter(), self._clock.times(request_numbers(chunk, begin, end, self._played))
        at = 0
        while at < len(times):
            if self._settled_at <= times[at]:
                self._settle(totals)
            if not self._learner.requests_until_look and self._free_at <= times[at]:
                self._look(times[at])
            due = max(at + self._learner.requests_until_look, int(times.searchsorted(self._free_at)))
            stop = max(at + 1, min(due, int(times.searchsorted(self._settled_at))))
            self._serve(chunk, begin + at, begin + stop, totals)
            self._count(chunk, begin + at, begin + stop)
            at = stop
        self._played += end - begin
        self.seconds += time.perf_counter() - began
        return None

    def _serve(self, chunk: Chunk, begin: int, end: int, totals: Floats) -> None:
        while True:
            if self._admissions() > self._index_due_at:
                self._renew_index()
            worths = hit_worths(chunk.sizes[begin:end], self._objective)
            if (begin := loop.serve(self.states, self._setting, chunk, worths, begin, end, totals)) == end:
                return
            self.states = widened(self.states, self.states.key.shape[1] + 1)

    def _admissions(self) -> int:
        return int(np.asarray(self.states.counters)["admissions"].sum())

    def _renew_index(self) -> None:
        """Indexes the claims afresh. That is due after a plan, and when the caches' contents may have turned over."""
        self._setting = self._setting._replace(claim_index=loop.ClaimIndex.of(self.states))
        self._index_due_at = self._admissions() + np.asarray(self.states.counters)["held"].sum()

    def _count(self, chunk: Chunk, begin: int, end: int) -> None:
        rows, covered = chunk.rows[begin:end], chunk.reach.lengths() > 0
        counts = np.bincount(rows, minlength=len(covered)) * covered
        self._tally.add(chunk.items[begin:end][covered[rows]][self._learner.requests_to_skip :])
        self._learner.count(int(counts.sum()), chunk.reach.take(seen := np.flatnonzero(counts)), counts[seen])

    def _look(self, now: float) -> None:
        (items, counts), old, network = self._tally.take(), self._published, self._network
        sizes = self._traffic._sizes_of(items, USUAL_SIZE).astype(np.int64)
        in_force = (old.prediction.demand, old.ranks_of(items)) if old else None
        self._learner.look(items.tolist(), counts, sizes, network, self._objective, in_force, network)
        if demand := self._learner.take_demand(network, network.capacity_in_bytes or self._objective is not None):
            prediction, by_rank = demand[0], np.array(demand[1], np.int64)
            self._published = _Published(prediction, by_rank, np.argsort(by_rank))
        if reach := self._learner.take_reach():
            self._network = with_reach(self._map, *reach)
        self._free_at = now + LOOK_EVERY_S
        if demand or reach:
            self._free_at, self._settled_at = now + REST_S, now + REPORTING_S + SETTLING_S

    def _take_shares(self) -> None:
        regions_of = self._network._regions_of
        shares = np.bincount(regions_of.row_of_values(), self._network._shares[regions_of.values], len(self._network))
        for estimates, share in zip(self.states.estimates, shares.tolist(), strict=True):
            estimates.user_share = share or 1.0

    def _settle(self, totals: Floats) -> None:
        self._settled_at, network = math.inf, self._network
        self._take_shares()
        if (published := self._published) is None:
            return
        demand = published.prediction.demand
        previous = Ragged.from_rows([ranks[ranks >= 0] for ranks in map(published.ranks_of, self._wanted)])
        plan = replanned(network, demand, "robr", previous, 0.0, self._seed, self._objective)
        ranks, by_item, sole = plan.values.astype(np.int64), np.argsort(plan.values), np.zeros(len(plan.values))
        stations = plan.row_of_values().astype(np.int64)
        sole[by_item] = loop.sole_shares(stations[by_item], ranks[by_item], network._regions_of, network._shares)
        shares = sole * demand.popularity[ranks] * published.prediction.share
        self._wanted = [published.items[row] for row in plan.rows()]
        for station, own in enumerate(np.split(shares, plan.start[1:-1])):
            self._take_plan(station, own, published.prediction.horizon, totals)
        self._renew_index()

    def _take_plan(self, station: int, shares: Floats, horizon: float, totals: Floats) -> None:
        def enter(part: PlannedItems) -> Ints:
            slots = np.zeros(len(part.numbers), np.int64)
            self.states = widened(self.states, int(self.states.counters[station].known) + len(slots))
            loop.enter_planned(self.states, station, part.numbers, part.footprints, part.worths, part.shares, slots)
            return slots

        def fetch(part: PlannedItems, slots: Ints) -> None:
            totals[[WRITTEN, FILLED]] += loop.fetch_planned(self.states, station, slots, part.sizes, horizon)

        items = self._wanted[station]
        sizes = self._traffic._sizes_of(items, USUAL_SIZE)
        footprints = sizes.astype(np.int64) if self._setting.in_bytes else np.ones(len(items), np.int64)
        planned = PlannedItems(items, sizes, footprints, hit_worths(sizes, self._objective), shares)
        fetching = fetch if self._setting.may_fetch else None
        for _ in take_plan(planned, lambda: self.states, station, enter, fetching, _ITEMS_A_STEP):
            pass  # no request comes between the steps
