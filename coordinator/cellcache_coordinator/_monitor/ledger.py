"""Each station's last reported state, rebuilt from the entries of its log. No I/O."""

from __future__ import annotations

from dataclasses import dataclass, field

from cellcache._model.slices import object_of
from cellcache_services._wire.features import level_of
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.reports import AgentSetup, Holdings, LogEntry, NegotiationStatus


@dataclass(slots=True)
class Account:
    """One station's latest state."""

    process: str
    log: int
    index: int  # of the last entry taken
    catalog: str  # the `numbering` that its sets are in
    standing: NegotiationStatus
    wanted: ItemSet
    feature_level: int  # of its agent
    holdings: Holdings | None = None  # None without an origin
    setup: AgentSetup | None = None  # None for a released agent
    #: The held slices that the catalog lacks, by their object's key. Nobody then has to search all that is held.
    other_slices: dict[str, set[str]] = field(default_factory=dict)

    @property
    def all_wanted(self) -> ItemSet:
        """A new set of the wanted items, including those that an online policy admitted."""
        return self.wanted | self.holdings.admitted if self.holdings else self.wanted.copy()


class Ledger:
    """Every station's account."""

    def __init__(self) -> None:
        self.accounts: dict[str, Account] = {}
        #: The stations whose logs have a missing entry. Those logs must be read from Redis.
        self.gaps: set[str] = set()

    def take(self, entry: LogEntry) -> bool:
        """Apply an entry. Return False if it is old, is repeated, or does not follow the last one."""
        standing, known = entry.standing, self.accounts.get(entry.standing.station)
        if known and _is_old(entry, known):
            return False
        if entry.index == 0:
            level = level_of(entry.feature_level, protocol=2 if entry.log else 1)
            known = Account(entry.process, entry.log, 0, entry.catalog, standing, ItemSet(), level, setup=entry.setup)
            self.accounts[standing.station] = known
        elif known is None or (known.process, known.log, known.index + 1) != (entry.process, entry.log, entry.index):
            self.gaps.add(standing.station)
            return False
        known.index, known.standing = entry.index, standing
        known.wanted.apply(entry.wanted)
        if entry.holdings:
            known.holdings = known.holdings or Holdings()
            known.holdings.apply(entry.holdings)
            _toggle_slices(known.other_slices, entry.holdings.held.others)
        return True


def _toggle_slices(by_object: dict[str, set[str]], items: set[str]) -> None:
    for item in items:
        if (key := object_of(item)) != item:
            by_object.setdefault(key, set()).symmetric_difference_update((item,))
            if not by_object[key]:
                del by_object[key]


def _is_old(entry: LogEntry, known: Account) -> bool:
    if (entry.standing.incarnation, entry.standing.clock) < (known.standing.incarnation, known.standing.clock):
        return True
    # Log 0 stands for a report of protocol 1. Only its Lamport clock says whether it is newer.
    return entry.process == known.process and entry.log > 0 and (entry.log, entry.index) <= (known.log, known.index)
