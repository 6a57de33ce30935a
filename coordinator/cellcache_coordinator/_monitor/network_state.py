"""The network's state, folded from stations' reports. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cellcache import POLICIES
from cellcache_coordinator._monitor.hit_meter import HitMeter
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_services._wire.enrolment import Report, view_token
from cellcache_services._wire.views import State, StationState, Status

STATION_STATES: tuple[StationState, ...] = ("down", "moving", "settled")


class NetworkState:
    def __init__(self, scenario: Scenario) -> None:
        count = len(scenario.network)
        self.scenario = scenario
        self.reports: dict[int, Report] = {}
        self.report_counts = np.zeros(count, np.int64)
        self.reach, self._held = (HitMeter(scenario.network, scenario.demand) for _ in range(2))
        self._unkeepable: dict[int, tuple[str, ...]] = {}
        self._has_origin = False
        self._alive: set[str] = set()
        self._process_of: dict[int, str] = {}
        self._stations_of: dict[str, set[int]] = defaultdict(set)
        self._moves = np.zeros(count, np.int64)
        self._live = np.zeros(count, np.bool_)
        self._settled = np.zeros(count, np.bool_)
        self._token = np.zeros(count, np.uint64)
        # A station's verdict counts only if the view it judged by is the one we have of its neighbours.
        self._judged_by = np.zeros(count, np.uint64)
        self._true_view = np.zeros(count, np.uint64)

    def fold(self, entries: Iterable[str]) -> None:
        """Take in "<process> <report>" entries from Redis."""
        for entry in entries:
            self._fold(entry)

    def _fold(self, entry: str) -> None:
        process, _, text = entry.partition(" ")
        report = Report.model_validate_json(text)
        station = self.scenario.network._index.get(report.station)
        if station is None:
            return
        known = self.reports.get(station)
        if known and (report.incarnation, report.clock) < (known.incarnation, known.clock):
            return
        self._stations_of[self._process_of.get(station, process)].discard(station)
        self._stations_of[process].add(station)
        self._process_of[station], self.reports[station] = process, report
        current = report.epoch == self.scenario.epoch
        self.report_counts[station] += 1
        self._moves[station] = report.moves * current
        self._settled[station] = current and report.settled_on is not None
        self._judged_by[station] = int(report.settled_on or "0", 16)
        self._count(station)

    def set_alive(self, processes: set[str]) -> None:
        changed, self._alive = self._alive ^ processes, processes
        for process in changed:
            for station in self._stations_of.get(process, ()):
                self._count(station)

    def _count(self, station: int) -> None:
        report, live = self.reports[station], self._process_of[station] in self._alive
        self._live[station] = live
        token = view_token(report.station, report.incarnation, report.version) if live else 0
        if token != self._token[station]:
            self._true_view[self.scenario.network._neighbours.row(station)] ^= self._token[station] ^ token
            self._token[station] = token
            self.reach.set(station, report.wanted if live else ())
        if report.holdings:
            self._has_origin = True
            self._held.set(station, report.holdings.held if live else ())
            self._unkeepable.pop(station, None)
            if live and report.holdings.unkeepable and report.epoch == self.scenario.epoch:
                self._unkeepable[station] = report.holdings.unkeepable

    def is_live(self, station: int) -> bool:
        return bool(self._live[station])

    def unkeepable(self) -> set[str]:
        return {item for items in self._unkeepable.values() for item in items}

    def station_states(self) -> NDArray[np.int8]:
        """Indices into `STATION_STATES`."""
        settled = self._live & self._settled & (self._judged_by == self._true_view)
        return np.asarray(self._live.astype(np.int8) + settled)

    def placement(self) -> dict[str, tuple[str, ...]]:
        live = [self.reports[station] for station in np.flatnonzero(self._live).tolist()]
        return {report.station: report.wanted for report in live}

    def status(self, now: float) -> Status:
        _, moving, settled = np.bincount(self.station_states(), minlength=3).tolist()
        state: State = "converging" if moving else "converged" if settled else "waiting"
        if state != "waiting" and self.scenario.policy.algorithm in POLICIES:
            state = "online"
        hit, bound = self.reach.hit_probability(), self.scenario.analysis.upper_bound
        return Status(
            state=state,
            time=now,
            epoch=self.scenario.epoch,
            algorithm=self.scenario.policy.algorithm,
            hit_probability=hit,
            miss_probability=1 - hit,
            expected_hit_probability=self.scenario.draws.hit_probability if self.scenario.draws else None,
            held_miss_probability=1 - self._held.hit_probability() if self._has_origin else None,
            upper_bound=bound,
            gap=max(0.0, 1 - hit / bound),
            stations=len(self._live),
            stations_live=moving + settled,
            stations_settled=settled,
            moves=int(self._moves.sum()),
            levels=self.scenario.analysis.levels,
        )
