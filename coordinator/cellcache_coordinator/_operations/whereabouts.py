"""Where one item is, whole or in slices, by the live stations' reports. No I/O."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import cache
from itertools import pairwise

from cellcache._model.slices import Slice, split_slice
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.views import Holders

Spans = tuple[tuple[int, int], ...]


class Whereabouts:
    """The live stations that want or hold an item under any of its ids, and those that want or hold its slices."""

    def __init__(self, state: NetworkState, item: str) -> None:
        self._state, shared = state, state.scenario.shared
        whole, key = [state.holders(each) for each in shared.all_ids_of(item)], shared.keys.key_of(item)
        self.wanting_whole = {name for each in whole for name in each.wanted_by}
        self.offering_whole = {name for each in whole for name in each.offered_by}
        self._holding_whole = {name for each in whole for name in each.held_by}
        #: By station: the slices that it holds, and the number that it wants. Stations with none are left out.
        self.slices: dict[str, list[Slice]] = {}
        self.slices_wanted: dict[str, int] = {}
        self._offering_slices: set[str] = set()
        numbered = cache(lambda catalog: catalog.set_of(catalog.slices_of(key)))
        for account in state.live_accounts():
            name, catalog, holdings = account.standing.station, state.catalogs.catalog_of(account), account.holdings
            known = numbered(catalog) | ItemSet(others=account.other_slices.get(key, ()))
            if not known:
                continue
            if wanted := (known & account.wanted) | (known & holdings.admitted if holdings else ItemSet()):
                self.slices_wanted[name] = len(wanted)
            if holdings and (held := known & holdings.held):
                self.slices[name] = [part for each in catalog.listed(held) if (part := split_slice(each)[1])]
            if name in (self.slices if holdings else self.slices_wanted):
                self._offering_slices.add(name)

    @property
    def wanting(self) -> set[str]:
        return self.wanting_whole | self.slices_wanted.keys()

    @property
    def offering(self) -> set[str]:
        return self.offering_whole | self._offering_slices

    def holders(self) -> Holders:
        sets = (self.wanting, self._holding_whole | self.slices.keys(), self.offering)
        wanted, held, offered = (sorted(each, key=self._state.scenario.network.numbers.__getitem__) for each in sets)
        counts = {name: len(slices) for name, slices in self.slices.items()}
        return Holders(wanted_by=wanted, held_by=held, offered_by=offered, slices=counts or None)

    def all_slices(self) -> set[Slice]:
        return {part for slices in self.slices.values() for part in slices}

    def reach(self, size: int | None) -> float:
        """Return the share of users who reach a copy. With slices and a size, it is the mean over the item's bytes."""
        if not (self.slices and size):
            return self._state.reach_of(self.offering)
        changes: dict[int, list[str]] = {0: [], size: []}
        for name, slices in self.slices.items():
            for edge in (edge for span in spans_of(slices, size) for edge in span):
                changes.setdefault(edge, []).append(name)
        holding, lengths = set[str](), Counter[frozenset[str]]()
        for first, end in pairwise(sorted(changes)):
            holding.symmetric_difference_update(changes[first])
            lengths[frozenset(holding | self.offering_whole)] += end - first
        return sum(self._state.reach_of(stations) * length for stations, length in lengths.items()) / size


def spans_of(slices: Iterable[Slice], size: int | None) -> Spans:
    """Join the slices that touch or overlap, and cut them off at the object's size."""
    spans: list[tuple[int, int]] = []
    for first, end in sorted((part.first, min(part.end, size or part.end)) for part in slices):
        if spans and first <= spans[-1][1]:
            spans[-1] = (spans[-1][0], max(end, spans[-1][1]))
        elif first < end:
            spans.append((first, end))
    return tuple(spans)


def share_of(spans: Spans, size: int | None) -> float | None:
    return sum(end - first for first, end in spans) / size if spans and size else None
