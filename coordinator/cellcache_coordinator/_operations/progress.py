"""A job's progress, read from the stations' reports. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from pydantic import Field

from cellcache._errors import counted, quoted
from cellcache_coordinator._monitor.faults import no_room_for
from cellcache_coordinator._monitor.ledger import Account
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_services._wire.features import Feature
from cellcache_services._wire.jobs import Action, Job, JobState
from cellcache_services._wire.messages import Frozen

#: The number of items kept from a long list once the rest are not needed: enough to tell whether the job was undone.
SAMPLE = 100
#: How long a job waits before it gives up on a station: one that is down, or one that fails for each cause.
_PATIENCE_S = {"down": 10.0, "origin": 10.0, "disk": 10.0, "room": 120.0, "item": 0.0}
_LONGEST_S = 25 * 3600  # a window for fills comes once a day
_MOST_REASONS = 5


class Ending(Frozen):
    """The final counts of a job. They are stored because later reports no longer show them."""

    matched: int
    total: int


class JobRecord(Frozen):
    """A job as Redis holds it."""

    id: str
    created: float
    epoch: int
    action: Action
    target: str
    targets: tuple[str, ...] | None = None  # None in a record of the first release
    prefixes: tuple[str, ...] = ()
    count: int = 1  # of the targets
    at: tuple[str, ...] = ()  # a pin's stations
    start: float | None = None
    end: float | None = None
    #: The copies to be dropped, by the stations' last reports before the job.
    held: dict[str, int] = Field(default_factory=dict)
    changed: bool = True  # False if the rules were already so
    #: For a purge: whether it is soft, and whether some agent cannot do that and drops its copies.
    soft: bool = False
    widened: bool = False
    #: Set once the job is done. It then stays done, whatever happens to the stations.
    ending: Ending | None = None

    @property
    def named(self) -> tuple[str, ...]:
        return (self.target,) if self.targets is None else self.targets

    def ended(self, job: Job) -> JobRecord:
        kept = self.named if self.action.endswith("drain") else self.named[:SAMPLE]
        ending = Ending(matched=job.matched, total=job.total)
        return self.model_copy(update={"ending": ending, "targets": kept, "held": {}})


class Progress:
    """One job, judged against the stations' present state."""

    def __init__(self, record: JobRecord, state: NetworkState, now: float) -> None:
        self._record, self._state, self._scenario = record, state, state.scenario
        self._age_s, self._is_over = now - (record.start or record.created), now >= (record.end or float("inf"))
        self._items, self._pins_in = set(record.named), cache(lambda catalog: catalog.set_of(record.named))
        self._matched, self._is_early = 0, False
        unmet = state.feature_levels.unmet(state.scenario) if record.action == "ban" and record.prefixes else {}
        self._bans_a_prefix_in_vain = Feature.PREFIX_BANS in unmet
        #: For a pin: each item that some station cannot get, and why.
        self.failures: dict[str, str] = {}
        index = self._scenario.network.numbers
        scope: Sequence[str] = record.named if record.action.endswith("drain") else record.at or list(index)
        names = [name for name in scope if name in index and (record.named or record.action != "pin")]
        stations = {name: "done" if record.ending else self._at(name, index[name]) for name in names}
        done, total = sum(each == "done" for each in stations.values()), len(stations)
        if record.ending:
            self._matched, done, total = record.ending.matched, record.ending.total, record.ending.total
        self.is_complete = done == total and (total > 0 or record.action.startswith("un"))
        outcome = self._outcome(stations, done)
        self.job = Job(
            **record.model_dump(include={"id", "created", "epoch", "action", "target", "start", "end", "soft"}),
            state=outcome,
            done=done,
            total=total,
            stations=stations,
            matched=self._matched,
            down=sum(each == "down" for each in stations.values()),
            summary=self._summary(outcome, done, total),
            reasons=_reasons(stations) if outcome != "superseded" else (),
        )

    def _outcome(self, stations: dict[str, str], done: int) -> JobState:
        if self._is_undone():
            return "superseded"
        if self.is_complete:
            return "done"
        if stations and self._age_s < 0:
            return "scheduled"
        if self._is_early or "pending" in stations.values():
            return "running"
        return "partly done" if done or (self._record.action == "pin" and self._matched) else "failed"

    def _is_undone(self) -> bool:
        record, rules = self._record, self._scenario.rules
        if self._scenario.epoch < record.epoch:  # another coordinator made it a moment ago
            return False
        if record.action == "pin":
            if record.start or record.end or record.at:
                return bool(record.named) and not self._is_over and all(pin.job != record.id for pin in rules.pins)
            return bool(record.named) and self._items.isdisjoint(rules.pinned)
        if record.action == "ban":
            return self._items.isdisjoint(rules.banned) and set(record.prefixes).isdisjoint(rules.banned_prefixes)
        return record.action == "drain" and self._items.isdisjoint(rules.drained)

    def _at(self, name: str, station: int) -> str:
        record, account = self._record, self._state.account(station)
        if account is not None and account.standing.epoch >= record.epoch:
            verdict = self._pinned(station, account) if record.action == "pin" else self._dropped(name, account)
            if verdict == "done" or (verdict and self._state.is_live(station)):
                return verdict
        if not self._state.is_live(station):
            self._is_early |= self._age_s < _PATIENCE_S["down"]
            return "down"
        if self._is_over:
            return "failed: the pin ended before all was fetched"
        return "pending" if self._age_s < _LONGEST_S else "failed: it has not been done in a day"

    def _dropped(self, name: str, account: Account) -> str | None:
        """Count a station's dropped copies and return its progress. It drops them before it reports the job's epoch."""
        if self._bans_a_prefix_in_vain and not Feature.PREFIX_BANS.works_at(account.feature_level):
            return f"failed: {Feature.PREFIX_BANS.description} need a newer agent under this policy"
        holdings, before = account.holdings, self._record.held.get(name, 0)
        is_purge = holdings and self._record.action == "purge"
        self._matched += holdings.purged.get(self._record.epoch, before) if holdings and is_purge else before
        return "done"

    def _pinned(self, station: int, account: Account) -> str | None:
        scenario, holdings = self._scenario, account.holdings
        if self._age_s < 0:
            return None
        if not scenario.network.capacity[station]:
            return "done"
        pins = self._pins_in(self._state.catalogs.catalog_of(account))
        lacking = len(pins - (holdings.held if holdings else account.wanted))
        self._matched += len(pins) - lacking
        unfit = self._items.intersection(scenario.analysis.pinning.unfit.get(station, ()))
        if not (lacking or unfit):
            return "done" if self._items <= scenario.analysis.pinning.sizes.keys() else None
        failed = {item: no_room_for(item, scenario) for item in unfit}
        for item, failure in holdings.failed.items() if holdings else ():
            if item in self._items and self._age_s >= _PATIENCE_S[failure.cause]:
                failed.setdefault(item, failure.reason)
        self.failures |= failed
        if holdings and not scenario.policy.fill:
            return "failed: the policy has fill=false"
        if len(failed) < lacking:
            return None
        return f"failed: {failed[min(failed)]}" + f" ({quoted(sorted(failed), 2)})" * (len(self._items) > 1)

    def _summary(self, outcome: JobState, done: int, total: int) -> str:
        record, copies = self._record, counted(self._matched, "copy", "copies")
        where = f"{done:,} of {counted(total, 'station')}"
        if outcome == "superseded":
            return "A later job has undone it."
        if record.targets is None:  # the first release counted nothing
            return f"Done at {where}."
        if record.action == "pin":
            if not record.named:
                return "Nothing is pinned: no item in the demand or at a station begins so."
            items = counted(record.count, "item")
            return (
                f"{items} will be pinned."
                if outcome == "scheduled"
                else f"{copies} of {items} in place; done at {where}."
            )
        if record.action.startswith("un"):
            return f"Done at {where}." if record.changed else "Nothing matched, so nothing has changed."
        if self._matched and record.soft:
            older = " Agents of an earlier release dropped theirs." * record.widened
            return f"Marked {copies} as stale; done at {where}.{older}"
        if self._matched:
            return f"Dropped {copies}; done at {where}."
        if (expected := sum(record.held.values())) and outcome != "done":
            return (
                f"About {counted(expected, 'copy', 'copies')} to {'mark' if record.soft else 'drop'}; done at {where}."
            )
        hint = " A * is no wildcard: give a prefix or a pattern." * (
            record.action != "drain" and "*" in "".join(record.named[:1])
        )
        return f"No copy {'matched' if outcome == 'done' else 'is known to match'}; done at {where}.{hint}"


def _reasons(stations: dict[str, str]) -> tuple[str, ...]:
    by_reason = defaultdict(list)
    for name, progress in stations.items():
        if progress not in ("done", "pending"):
            by_reason["down, and will do it on returning" if progress == "down" else progress].append(name)
    commonest = sorted(by_reason.items(), key=lambda pair: -len(pair[1]))[:_MOST_REASONS]
    return tuple(f"{quoted(names, 3)}: {reason.removeprefix('failed: ')}" for reason, names in commonest)
