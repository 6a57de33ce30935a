"""A snapshot of what every station holds, in a form that a thread may search."""

from __future__ import annotations

from collections.abc import Collection
from functools import cache
from typing import NamedTuple

import numpy as np

from cellcache._model.selection import Selection
from cellcache._model.slices import object_of
from cellcache_coordinator._monitor.network_state import NetworkState
from cellcache_services._wire.catalog import Catalog
from cellcache_services._wire.items import ItemSet


class StationCopies(NamedTuple):
    """One station's copies, as it last reported them. Without an origin, wanted items count as held."""

    catalog: Catalog
    wanted: ItemSet
    held: ItemSet
    held_bytes: int | None
    has_origin: bool
    feature_level: int

    def slices_among(self, items: ItemSet) -> ItemSet:
        others = (name for name in items.others if object_of(name) != name)
        return ItemSet(items.numbers & self.catalog.slices.numbers, others)

    def objects_among(self, items: ItemSet) -> int:
        """Count the items as an agent does for a purge: an object and all its slices are one."""
        slices = self.slices_among(items)
        return len((items - slices) | self.catalog.set_of(set(map(object_of, self.catalog.listed(slices)))))


def stocks_of(state: NetworkState) -> dict[str, StationCopies]:
    stocks = {}
    for account in state.accounts():
        catalog, holdings, wanted = state.catalogs.catalog_of(account), account.holdings, account.all_wanted
        held = holdings.held.copy() if holdings else wanted
        wanted, held = (state.catalogs.readable(account.catalog, each)[1] for each in (wanted, held))
        size = holdings.condition.held_bytes if holdings else None
        stocks[account.standing.station] = StationCopies(
            catalog, wanted, held, size, bool(holdings), account.feature_level
        )
    return stocks


class CopySearch:
    """A search for some ids, their slices and a selection's matches. Each catalog is scanned once for all stations."""

    def __init__(self, ids: Collection[str], selection: Selection) -> None:
        self._ids, self._selection = ids, selection
        self._in_catalog = cache(self._find)

    def _find(self, catalog: Catalog) -> ItemSet:
        if self._selection:
            names = catalog.names(np.arange(len(catalog)))
        else:
            names = catalog.listed(catalog.slices) if self._ids else []
        return catalog.set_of([*self._ids, *self._matches(names)])

    def _matches(self, names: Collection[str]) -> list[str]:
        return [*self._selection.among(names), *(name for name in names if self._ids and object_of(name) in self._ids)]

    def among(self, catalog: Catalog, items: ItemSet) -> ItemSet:
        return (items & self._in_catalog(catalog)) | ItemSet(others=self._matches(items.others))
