"""The network's state in one scenario, from the stations' accounts. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyroaring import BitMap

from cellcache._errors import quoted
from cellcache._learning.hit_meter import HitMeter
from cellcache._model.network import Overlap
from cellcache._model.score import cost_at
from cellcache_coordinator._monitor.catalogs import Catalogs, LivePlacement
from cellcache_coordinator._monitor.faults import Complaints, no_room_for
from cellcache_coordinator._monitor.feature_levels import FeatureLevels
from cellcache_coordinator._monitor.ledger import Account, Ledger
from cellcache_coordinator._monitor.setups import Setups
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.operations import Fault
from cellcache_services._wire.reports import LogEntry, view_token
from cellcache_services._wire.views import Holders, Parts, State, StationState, Status

STATION_STATES: tuple[StationState, ...] = ("down", "moving", "settled")


class _Ranks(NamedTuple):
    """A station's sets as ranks in the demand."""

    wanted: BitMap
    admitted: BitMap
    held: BitMap


class _Summary(NamedTuple):
    """The counts for the status, kept until a station changes."""

    changes: int
    states: NDArray[np.int8]
    by_state: list[int]
    moves: int
    missing: int
    faults: list[Fault]


class NetworkState:
    """The state of all stations. Entries apply at once; `recount` then updates the figures once for each station."""

    def __init__(self, scenario: Scenario, ledger: Ledger, before: NetworkState | None = None) -> None:
        inputs, count = scenario.inputs, len(scenario.network)
        self.scenario, self.ledger = scenario, ledger
        used = {account.catalog for account in ledger.accounts.values()}
        self.catalogs: Catalogs = Catalogs(scenario.numbering, before.catalogs.among(used) if before else ())
        popularity = inputs.demand.popularity
        self.wanted, self.held = (HitMeter(inputs.served, popularity, inputs.served_overlaps) for _ in range(2))
        self._cost_saved = HitMeter(inputs.network, popularity, inputs.overlaps) if inputs.network.links else None
        #: The number of changes in all, and at each station.
        self.changes, self.station_changes = 0, np.zeros(count, np.int64)
        self.alive: set[str] = set()
        self.has_origin, self.setups = False, Setups()
        self._ranks: dict[int, _Ranks] = {}
        self._uncounted: set[int] = set()
        self._failing: set[int] = set()
        self._correcting: set[int] = set()
        self._behind: set[int] = set()  # live, and in an earlier epoch
        self._complaints, self._missing = Complaints(), np.zeros(count, np.int64)
        self._process_of: dict[int, str] = {}
        self._stations_of: dict[str, set[int]] = defaultdict(set)
        self._moves = np.zeros(count, np.int64)
        self._parts = np.zeros((count, 2), np.int64)
        self._live = np.zeros(count, np.bool_)
        self._settled = np.zeros(count, np.bool_)
        self._token = np.zeros(count, np.uint64)
        # A station counts as settled only if it judged by the same versions of its neighbours that we have.
        self._judged_by = np.zeros(count, np.uint64)
        self._true_view = np.zeros(count, np.uint64)
        self._summary: _Summary | None = None
        self._level_of: dict[str, int] = {}
        self._feature_levels: FeatureLevels | None = None
        for name, account in ledger.accounts.items():
            if (station := inputs.network.numbers.get(name)) is not None:
                self._begin(station, account)

    def can_move_to(self, scenario: Scenario) -> bool:
        return scenario.inputs is self.scenario.inputs and scenario.numbering is self.scenario.numbering

    def move_to(self, scenario: Scenario) -> None:
        """Switch to another epoch of the same network, demand and catalog. Wanted and held items carry over."""
        self.scenario = scenario
        self._uncounted.update(self._ranks)
        self._settled[:], self.changes = False, self.changes + 1

    def take(self, entries: Iterable[LogEntry]) -> None:
        for entry in entries:
            name = entry.standing.station
            if not self.ledger.take(entry) or (station := self.scenario.network.numbers.get(name)) is None:
                continue
            if entry.index == 0:
                self._begin(station, self.ledger.accounts[name])
                continue
            change, ranks = entry.holdings, self._ranks[station]
            differences = (entry.wanted, change.admitted, change.held) if change else (entry.wanted,)
            for bitmap, difference in zip(ranks, differences, strict=False):
                if difference:
                    bitmap.symmetric_difference_update(self.catalogs.ranks(entry.catalog, difference))
            self._uncounted.add(station)

    def _begin(self, station: int, account: Account) -> None:
        on_disk = (account.holdings.admitted, account.holdings.held) if account.holdings else (ItemSet(), ItemSet())
        self._ranks[station] = _Ranks(*(self.catalogs.ranks(account.catalog, s) for s in (account.wanted, *on_disk)))
        self._stations_of[self._process_of.get(station, account.process)].discard(station)
        self._stations_of[account.process].add(station)
        self._process_of[station] = account.process
        self._uncounted.add(station)
        if self._level_of.get(name := account.standing.station) != account.feature_level:
            self._level_of[name], self._feature_levels = account.feature_level, None

    @property
    def feature_levels(self) -> FeatureLevels:
        if self._feature_levels is None:
            self._feature_levels = FeatureLevels(self._level_of)
        return self._feature_levels

    def set_alive(self, processes: set[str]) -> None:
        changed, self.alive = self.alive ^ processes, processes
        for process in changed:
            self._uncounted.update(self._stations_of.get(process, ()))

    def recount(self) -> Iterator[None]:
        """Update the figures of the changed stations. Yield after each, so that the caller can pause."""
        while self._uncounted:
            self._count(self._uncounted.pop())
            yield

    def _count(self, station: int) -> None:
        account = self.ledger.accounts[self.scenario.network.ids[station]]
        standing, ranks, live = account.standing, self._ranks[station], account.process in self.alive
        current = standing.epoch == self.scenario.epoch
        self._live[station], self._moves[station] = live, standing.moves * current
        self._settled[station] = current and standing.settled_on is not None
        (self._behind.add if live and not current else self._behind.discard)(station)
        self._judged_by[station] = int(standing.settled_on or "0", 16)
        token = view_token(standing.station, standing.incarnation, standing.version) if live else 0
        if token != self._token[station]:
            self._true_view[Overlap(self.scenario.network).neighbours.row(station)] ^= self._token[station] ^ token
            self._token[station] = token
        wanted, held = self._slices_of_pins(account)
        self.wanted.set(station, wanted | ranks.wanted | ranks.admitted if live else BitMap())
        if self._cost_saved:
            self._cost_saved.set(station, self.wanted.items_at(station))
        self.held.set(station, held | ranks.held if live else BitMap())
        self.has_origin |= account.holdings is not None
        if self.scenario.policy.adapts() and account.holdings:
            planned = len(account.holdings.held & account.wanted)
            self._parts[station] = (planned * live, (len(account.holdings.held) - planned) * live)
        self._count_troubles(station, account, live, current)
        self.setups.note(account, live)
        self.changes += 1
        self.station_changes[station] += 1

    def _slices_of_pins(self, account: Account) -> tuple[BitMap, BitMap]:
        """Return the ranks of the slices of the pinned objects that the station wants, and of those it holds."""
        analysis = self.scenario.analysis
        has = {item: self.catalogs.has(account, item) for item in analysis.pinned_slices}
        wanted = analysis.slices_in(item for item, (wants, _) in has.items() if wants)
        return wanted, analysis.slices_in(item for item, (_, holds) in has.items() if holds)

    def _count_troubles(self, station: int, account: Account, live: bool, current: bool) -> None:
        scenario, holdings = self.scenario, account.holdings if live else None
        (self._failing.add if current and holdings and holdings.failed else self._failing.discard)(station)
        (self._correcting.add if current and holdings and holdings.sizes else self._correcting.discard)(station)
        unfit = scenario.analysis.pinning.unfit.get(station, [])
        no_room = f"{quoted(unfit[:1])}: {no_room_for(unfit[0], scenario)}" if unfit else None
        self._complaints.note(account.standing.station, holdings, scenario.analysis.pinning.sizes, no_room)
        # `adaptive` holds only the part of its plan that pays.
        owed = (
            self.catalogs.set_of(account, scenario.pinned_at(station)) if scenario.policy.adapts() else account.wanted
        )
        self._missing[station] = len(unfit) + (len(owed - holdings.held) if holdings else 0)

    def account(self, station: int) -> Account | None:
        return self.ledger.accounts.get(self.scenario.network.ids[station])

    def parts(self, station: int | None = None) -> Parts | None:
        """Return the counts of planned and following copies under `adaptive`, for one station or for all."""
        if not (self.scenario.policy.adapts() and self.has_origin):
            return None
        planned, following = (self._parts.sum(axis=0) if station is None else self._parts[station]).tolist()
        return Parts(planned=planned, following=following)

    def stations_of(self, process: str) -> list[str]:
        return [self.scenario.network.ids[station] for station in sorted(self._stations_of.get(process, ()))]

    def is_live(self, station: int) -> bool:
        return bool(self._live[station])

    def live_accounts(self) -> list[Account]:
        ids = self.scenario.network.ids
        return [self.ledger.accounts[ids[station]] for station in np.flatnonzero(self._live).tolist()]

    def unkeepable(self) -> set[str]:
        on_disk = (account.holdings for station in self._failing if (account := self.account(station)))
        return {item for each in on_disk if each for item, failure in each.failed.items() if failure.lasting}

    def true_sizes(self) -> dict[str, int]:
        """Return the true size of each item whose planned size the stations have found to be wrong."""
        found: dict[str, int] = {}
        for account in filter(None, map(self.account, self._correcting)):
            for item, size in account.holdings.sizes.items() if account.holdings else ():
                found[item] = max(size, found.get(item, 0))
        return found

    def accounts(self) -> list[Account]:
        """Return the accounts of all stations, including those that are down."""
        return list(filter(None, map(self.ledger.accounts.get, self.scenario.network.ids)))

    def confirmed_epoch(self) -> int:
        """Return the epoch that every station has reached, including those that are down."""
        epochs = [account.standing.epoch for account in self.accounts()]
        return min(epochs) if len(epochs) == len(self.scenario.network) else 0

    def placement(self, with_down: bool = False) -> LivePlacement:
        accounts = self.accounts() if with_down else self.live_accounts()
        return LivePlacement(self.catalogs, accounts, self.scenario.shared.terms.pinned)

    def holders(self, item: str) -> Holders:
        found = Holders(wanted_by=[], held_by=[], offered_by=[])
        for account in self.live_accounts():
            wants, holds = self.catalogs.has(account, item)
            offers = holds if account.holdings else wants
            for listed, belongs in ((found.wanted_by, wants), (found.held_by, holds), (found.offered_by, offers)):
                listed += [account.standing.station] * belongs
        return found

    def reach_of(self, stations: Iterable[str]) -> float:
        """Return the share of users who reach any of these stations."""
        network = self.scenario.inputs.served
        regions = (
            Overlap(network).regions_of.take(np.array([network.numbers[name] for name in stations], np.int64)).values
        )
        return float(Overlap(network).shares[np.unique(regions)].sum())

    def station_states(self) -> NDArray[np.int8]:
        """Return each station's state, as an index into `STATION_STATES`."""
        return self._summed().states

    def _summed(self) -> _Summary:
        """Return the summary. It takes a pass over all stations, so it is recomputed only after a change."""
        if self._summary is None or self._summary.changes != self.changes:
            states = self._live.astype(np.int8) + (self._live & self._settled & (self._judged_by == self._true_view))
            down = [self.scenario.network.ids[station] for station in np.flatnonzero(~self._live).tolist()]
            sums, by_state = (int(self._moves.sum()), int(self._missing.sum())), np.bincount(states, minlength=3)
            self._summary = _Summary(self.changes, states, by_state.tolist(), *sums, self._complaints.faults(down))
        return self._summary

    def status(self, now: float) -> Status:
        _, _, (_, moving, settled), moves, missing, faults = self._summed()
        state: State = "converging" if moving else "converged" if settled else "waiting"
        if state != "waiting" and self.scenario.policy.online():
            state = "online"
        hit, analysis, draws = self.wanted.hit_probability(), self.scenario.analysis, self.scenario.draws
        bound = analysis.upper_bound
        return Status(
            state=state,
            time=now,
            epoch=self.scenario.epoch,
            algorithm=self.scenario.policy.algorithm,
            hit_probability=hit,
            miss_probability=1 - hit,
            expected_hit_probability=draws.hit_probability + analysis.pinned_slices_hit if draws else None,
            held_miss_probability=1 - self.held.hit_probability() if self.has_origin else None,
            upper_bound=bound,
            gap=max(0.0, 1 - hit / bound),
            mean_cost=self._cost_saved and cost_at(self.scenario.network, self._cost_saved.hit_probability()),
            least_mean_cost=self.scenario.analysis.least_cost,
            popular_mean_cost=self.scenario.analysis.popular_cost,
            stations=len(self._live),
            stations_live=moving + settled,
            stations_settled=settled,
            moves=moves,
            restarting=bool(self._behind and self.scenario.new_start),
            levels=self.scenario.analysis.levels,
            parts=self.parts(),
            missing=missing,
            problems=(*faults, *self.setups.faults(self.scenario)),
            features=self.feature_levels.view(self.scenario),
        )
