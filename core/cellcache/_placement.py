"""Which station holds which items."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from cellcache._arrays import Ints, Ragged
from cellcache._demand import Demand
from cellcache._errors import InputError, quoted
from cellcache._network import Network

PlacementLike = Mapping[str, Iterable[str]]


class Placement(Mapping[str, tuple[str, ...]]):
    """A read-only mapping from station id to item ids. A station that is left out holds nothing."""

    def __init__(self, items: PlacementLike) -> None:
        self._items: dict[str, tuple[str, ...]] = {}
        for station, listed in items.items():
            if isinstance(listed, str):
                raise InputError(f"station {station!r} needs a list of items, not the text {listed!r}")
            self._items[str(station)] = tuple(dict.fromkeys(map(str, listed)))

    def __getitem__(self, station: str) -> tuple[str, ...]:
        return self._items[station]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return f"<Placement of {sum(map(len, self.values())):,} copies on {len(self):,} stations>"


def named(network: Network, demand: Demand, ranks: Ragged) -> Placement:
    distinct, place = np.unique(ranks.values, return_inverse=True)
    in_order = place[np.lexsort((place, ranks.row_of_values()))]
    items, start = np.array(demand.names(distinct.tolist()), object)[in_order].tolist(), ranks.start.tolist()
    return Placement({name: items[start[at] : start[at + 1]] for at, name in enumerate(network.ids)})


def sizes_on(network: Network, demand: Demand) -> Ints | None:
    """The items' sizes if the network counts bytes; None if it counts slots."""
    return check_fit(demand, network.capacity.max()) if network.capacity_in_bytes else None


def check_fit(demand: Demand, largest_cache: int) -> Ints:
    """The items' sizes, if there are any and at least one item fits."""
    if demand.sizes is None:
        raise InputError("capacities are in bytes, but the demand has no sizes; add a size column, or count slots")
    if 0 < largest_cache < demand.sizes.min():
        raise InputError(
            f"every item is larger than the cache: the smallest item has {demand.sizes.min():,} bytes, "
            f"and the largest cache {largest_cache:,}"
        )
    return demand.sizes


def ranked(network: Network, demand: Demand, placement: PlacementLike, check_capacity: bool = True) -> Ragged:
    """Each station's items as ranks. An item outside the catalog is never asked for, but takes a slot."""
    placement = Placement(placement)
    if unknown := [station for station in placement if station not in network._index]:
        raise InputError(
            f"the placement names stations that the network lacks: {quoted(unknown)}. "
            f"The network has {quoted(network.ids, 4)}"
        )
    rows, sizes = [], sizes_on(network, demand)
    for station, capacity in zip(network.ids, network.capacity.tolist(), strict=True):
        items = placement.get(station, ())
        rows.append([rank for rank in map(demand.rank, items) if rank is not None])
        load, unit = (len(items), "items") if sizes is None else (sizes[rows[-1]].sum(), "bytes")
        if check_capacity and load > capacity:
            raise InputError(f"station {station!r} is given {load:,} {unit}, but its capacity is {capacity:,}")
    return Ragged.from_rows(rows)
