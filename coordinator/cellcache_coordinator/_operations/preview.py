"""The preview of a change's effect on the hit probability and on the stations' disks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyroaring import BitMap

import cellcache
from cellcache._arrays import Ragged
from cellcache._model.network import Overlap
from cellcache._model.placement import in_catalog, named
from cellcache._model.score import cost_at, score
from cellcache._model.selection import Selection
from cellcache._model.slices import split_slice
from cellcache_coordinator._monitor.catalogs import Catalogs
from cellcache_coordinator._operations.copies import CopySearch, StationCopies
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_services._wire.items import ItemSet, array_of, bitmap_of
from cellcache_services._wire.operations import Amount

_PLANNING_S = 20.0
_LARGE_SHARE, _LARGE_FALL = 0.2, 0.1


@dataclass
class _CopyTotal:
    """A running total of copies and their bytes."""

    copies: float = 0
    bytes: float = 0
    slices: float = 0
    all_sized: bool = True

    def add(self, copies: float, size: float | None, slices: float) -> None:
        self.copies, self.bytes, self.slices = self.copies + copies, self.bytes + (size or 0), self.slices + slices
        self.all_sized &= size is not None or not copies

    def amount(self) -> Amount:
        size = round(self.bytes) if self.all_sized else None
        return Amount(copies=round(self.copies), bytes=size, slices=round(self.slices))


class ChangeImpact:
    """The calculation of a preview's figures. It is slow and reads nothing that changes, so it runs in a thread."""

    def __init__(
        self,
        before: Scenario | None,
        after: Scenario,
        copies_at: Mapping[str, StationCopies],
        purged: CopySearch | None,
    ) -> None:
        self._before, self._after, self._copies_at, self._purged = before, after, copies_at, purged
        self._catalogs = Catalogs(after.numbering, {copies.catalog for copies in copies_at.values()})
        self._banned = CopySearch(after.shared.banned_ids, Selection(prefixes=after.rules.banned_prefixes))
        weighed = [copies for copies in copies_at.values() if copies.held_bytes and copies.held]
        total = sum(copies.held_bytes or 0 for copies in weighed)
        self._mean_size = total / sum(len(copies.held) for copies in weighed) if weighed else None
        self._held, self._dropped, self._fetched = _CopyTotal(), _CopyTotal(), _CopyTotal()
        self._slice_ranks = BitMap(rank for ranks in after.inputs.slices.values() for rank in ranks)

    def fields(self, hit_before: float | None) -> dict[str, Any]:
        """Return the fields of a `Preview`."""
        network, demand, old = self._after.network, self._after.demand, self._before and self._before.network
        planned = self._settled()
        rows = [self._compare(name, bitmap_of(row)) for name, row in zip(network.ids, planned.rows(), strict=True)]
        for station, row in enumerate(rows if self._after.analysis.pinned_slices else ()):
            row |= self._after.analysis.slices_in(self._after.pinned_at(station))
        for name in self._copies_at.keys() - network.numbers.keys():
            copies = self._copies_at[name]
            for each in (self._held, self._dropped):
                each.add(len(copies.held), self._bytes_held(copies), len(copies.slices_among(copies.held)))
        ranks, old = Ragged.from_rows([array_of(row) for row in rows]), old and old.without_links()
        hit = score(Overlap(network).served, demand, ranks)
        stays = np.array([name in network for name in old.ids] if old else [True])
        served = (
            np.logical_or.reduceat(stays[Overlap(old).regions.values], Overlap(old).regions.start[:-1])
            if old
            else stays
        )
        removed = int(np.count_nonzero(~stays))
        return {
            "hit_probability": hit,
            "mean_cost": cost_at(network, score(network, demand, ranks)) if network.links else None,
            "stations_added": len(network) - (int(stays.sum()) if old else 0),
            "stations_removed": removed,
            "users_cut_off": float(Overlap(old).shares @ ~served) if old else 0,
            "held": self._held.amount(),
            "dropped": self._dropped.amount(),
            "fetched": self._fetched.amount(),
            "large_loss": removed > _LARGE_SHARE * len(stays)
            or self._dropped.copies > _LARGE_SHARE * self._held.copies
            or self._dropped.bytes > _LARGE_SHARE * self._held.bytes
            or hit < (1 - _LARGE_FALL) * (hit_before or 0),
        }

    def _settled(self) -> Ragged:
        """Return the items that each station would come to want, as ranks in the new demand."""
        after, problem, policy = self._after, self._after.problem, self._after.policy_in_force
        network, demand, copies_at = problem.network, problem.demand, map(self._copies_at.get, after.network.ids)
        if after.drawn is not None:
            return after.drawn
        if policy.online():
            return problem.with_pinned(Ragged.from_rows([np.zeros(0, np.int64)] * len(network)))
        if not policy.traits.negotiated:
            return problem.in_ranks(problem.most_popular())
        if after.rollout and after.rollout.epoch == after.epoch:
            start = in_catalog(network, demand, after.rollout.placement)[0] if after.rollout.placement else None
        else:
            wanted = (
                self._catalogs.ranks(each.catalog.numbering, each.wanted) if each else BitMap() for each in copies_at
            )
            start = Ragged.from_rows(list(map(array_of, wanted)))
            if self._before and self._before.problem is problem and self._before.policy.traits.negotiated:
                return start
        found = cellcache.plan(
            network,
            demand,
            "robr",
            previous=None if start is None else named(network, demand, start),
            move_price=None if start is None else policy.move_price,
            pinned=after.shared.terms.pinned,
            banned=after.analysis.left_out,
            objective=policy.aim() or "hit",
            seed=policy.seed,
            time_limit=_PLANNING_S,
            certify=False,
        )
        return in_catalog(network, demand, found.placement)[0]

    def _compare(self, name: str, planned: BitMap) -> BitMap:
        """Count what one station would drop and fetch. Return the ranks that it would hold."""
        after, station = self._after, self._after.network.numbers[name]
        planned |= BitMap(after.demand.rank(item) or 0 for item in after.analysis.pinning.at.get(station, ()))
        if (copies := self._copies_at.get(name)) is None:
            self._fetch(planned)
            return planned
        left = copies.held - self._banned.among(copies.catalog, copies.held)
        if self._purged and copies.has_origin:
            left -= self._purged.among(copies.catalog, left)
        ranks, size = self._catalogs.ranks(copies.catalog.numbering, left), self._bytes_held(copies)
        ranks |= BitMap(after.demand.rank(item) or 0 for item in left.others & after.analysis.pinning.sizes.keys())
        if after.policy.follows_requests():  # whatever fits stays
            share = _share_of_bytes(copies, left)
            load = share * (size or 0) if after.network.capacity_in_bytes else len(left)
            fits = min(1.0, after.network.capacity[station] / max(load, 1))
            kept, kept_bytes = fits * len(left), fits * share * (size or 0)
            kept_slices = fits * len(copies.slices_among(left))
        else:
            kept, kept_bytes = len(ranks & planned), self._bytes_of(ranks & planned, copies) or 0
            kept_slices = len(ranks & planned & self._slice_ranks)
        self._held.add(len(copies.held), size, slices := len(copies.slices_among(copies.held)))
        if kept < len(copies.held):
            dropped_bytes = None if size is None else max(0, size - kept_bytes)
            self._dropped.add(len(copies.held) - kept, dropped_bytes, slices - kept_slices)
        self._fetch(planned - ranks)
        return planned | ranks[: int(kept)] if after.policy.online() else planned

    def _fetch(self, ranks: BitMap) -> None:
        self._fetched.add(len(ranks), self._bytes_of(ranks), ranks.intersection_cardinality(self._slice_ranks))

    def _bytes_held(self, copies: StationCopies) -> float | None:
        if copies.held_bytes is not None or self._before is None or self._before.demand.sizes is None:
            return copies.held_bytes
        ranks = map(self._before.demand.rank, copies.catalog.listed(copies.held))
        return float(self._before.demand.sizes[[rank for rank in ranks if rank is not None]].sum())

    def _bytes_of(self, ranks: BitMap, holder: StationCopies | None = None) -> float | None:
        """Return the total size of these items. If the demand has no sizes, use the mean size of the held items."""
        if (sizes := self._after.demand.sizes) is not None:
            return float(sizes[array_of(ranks)].sum())
        mean = holder.held_bytes / len(holder.held) if holder and holder.held_bytes and holder.held else self._mean_size
        return None if mean is None else mean * len(ranks)


def _share_of_bytes(copies: StationCopies, items: ItemSet) -> float:
    """Estimate the share of a station's bytes that these of its items have.

    A slice has the size that its id gives. The other bytes are spread evenly over the whole copies.
    """
    (all_sliced, all_whole), (sliced, whole) = (_weighed(copies, each) for each in (copies.held, items))
    if not all_sliced:
        return whole / max(1, all_whole)
    mean = max(1, (copies.held_bytes or 0) - all_sliced) / max(1, all_whole)
    return (sliced + mean * whole) / (all_sliced + mean * all_whole)


def _weighed(copies: StationCopies, items: ItemSet) -> tuple[int, int]:
    """Return the most bytes that the slices among these items can have, and the number of the other items."""
    slices = [part for name in copies.catalog.listed(copies.slices_among(items)) if (part := split_slice(name)[1])]
    return sum(part.end - part.first for part in slices), len(items) - len(slices)
