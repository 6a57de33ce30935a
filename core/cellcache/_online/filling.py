"""Stations that serve requests while they fetch what a plan wants, as agents do.

1. A station fetches what it lacks one item after another, the most popular first.
2. A fill takes its room when it begins, and serves when it ends.
3. An item that is not wanted any more serves until its room is needed, the least popular first, or the new set is in.
4. A miss goes to a station that wants the item, by the routing rule. That one keeps the download, at no further cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Floats, Ints
from cellcache._compiled import called, flag, lean, whole
from cellcache._model.delay import Rates
from cellcache._model.network import Network
from cellcache._online.caches import NONE, SPARE, CachePool, empty_caches, find, grown
from cellcache._online.loop import (
    FILLED,
    SECONDS,
    WRITTEN,
    Choice,
    Chunk,
    count_cost,
    count_request,
    delay_of,
    preload,
    route,
)
from cellcache._online.routes import has_links
from cellcache._online.routing import HOLDS, NO_ROOM, NOWHERE, WANTS

_COPY = np.dtype(
    [("item", np.int64), ("size", np.float64), ("takes", np.int64), ("fill_s", np.float64), ("held", np.bool_)],
    align=True,
)
#: A station's copies are contiguous. Those to fetch start at `first`, in order. Those that stay start at `kept`. Those
#: to drop run from `victim` to `end`, in order. `filling` is the copy being fetched, until `done_at`.
_STATION = np.dtype(
    [*((name, np.int64) for name in ("first", "filling", "kept", "victim", "end", "room")), ("done_at", np.float64)]
)


class Stock(NamedTuple):
    """The copies that stations hold, or are yet to fetch."""

    stations: NDArray[np.void]
    copies: NDArray[np.void]
    finder: CachePool  # only for its hash table, which has every copy, held or not
    copy_at: Ints  # by node of the finder


class Filling:
    """Serves requests from what has been fetched so far."""

    def __init__(
        self, network: Network, rates: Rates, sizes_of: Callable[[Ints], Floats], fill_s: Callable[[Floats], Floats]
    ) -> None:
        """Start with empty caches. `fill_s` gives the seconds that a station takes to fetch items of given sizes."""
        self._network, self._rates, self._sizes_of, self._fill_s = network, rates, sizes_of, fill_s
        self._choice, stations = Choice.among(network.capacity), np.zeros(len(network), _STATION)
        stations["done_at"] = np.inf
        self._stock = _indexed(network, stations, np.zeros(0, _COPY))

    def serve(self, chunk: Chunk, begin: int, times: Floats, totals: Floats) -> None:
        """Serve the requests from `begin`, made at these times."""
        _serve(self._stock, self._rates, self._choice, chunk, begin, times, totals)

    def want(self, wanted: list[Ints], counts_of: Callable[[Ints], Floats], now: float, totals: Floats) -> None:
        """Set each station's wanted items, most popular first. `counts_of` gives the popularity of surplus items."""
        _advance_all(old := self._stock, now, totals)
        stations, parts, at = np.zeros(len(wanted), _STATION), [], 0
        under_way = np.full(len(wanted), np.inf)
        for station, (items, before) in enumerate(zip(wanted, old.stations, strict=True)):
            own = old.copies[before["first"] : before["end"]]
            held = own["item"][own["held"]]
            is_held, surplus = np.isin(items, held), held[~np.isin(held, items)]
            missing = items[~is_held]
            if before["filling"] < before["kept"] and (item := old.copies["item"][before["filling"]]) in missing:
                missing, under_way[station] = np.append(item, missing[missing != item]), before["done_at"]
            surplus = surplus[np.argsort(counts_of(surplus), kind="stable")]
            part = self._copies(np.concatenate((missing, items[is_held], surplus)))
            part["held"][len(missing) :] = True
            room = self._network.capacity[station] - part["takes"][len(missing) :].sum()
            stations[station] = (at, at, at + len(missing), at + len(items), at + len(part), room, np.inf)
            parts.append(part)
            at += len(part)
        self._stock = _indexed(self._network, stations, np.concatenate(parts, dtype=_COPY))
        _begin_all(self._stock, now)
        stations["done_at"] = np.minimum(stations["done_at"], under_way)

    def _copies(self, items: Ints) -> NDArray[np.void]:
        copies, sizes = np.zeros(len(items), _COPY), self._sizes_of(items)
        copies["item"], copies["size"], copies["fill_s"] = items, sizes, self._fill_s(sizes)
        copies["takes"] = sizes if self._network.capacity_in_bytes else 1
        return copies


def _indexed(network: Network, stations: NDArray[np.void], copies: NDArray[np.void]) -> Stock:
    finder, items = empty_caches(network.capacity, by_size=False), copies["item"].copy()
    while finder.counters[SPARE] < len(copies):
        finder = grown(finder)
    owners = np.repeat(np.arange(len(stations)), stations["end"] - stations["first"])
    preload(finder, owners, items, np.zeros(len(items), np.int64))  # they take no room, so none is evicted
    stock = Stock(stations, copies, finder, np.zeros(len(finder.nodes), np.int64))
    _number(stock, owners)
    return stock


@lean
def _number(stock: Stock, owners: Ints) -> None:
    for copy in range(len(owners)):
        stock.copy_at[find(stock.finder, owners[copy], stock.copies[copy].item)] = copy


@called
def _take_room(stations: NDArray[np.void], copies: NDArray[np.void], station: int, takes: int) -> None:
    """Reserve room for a copy by dropping unwanted ones. The wanted items fit, so that always frees enough."""
    own = stations[station]
    while own.room < takes and own.victim < own.end:
        copies[own.victim].held = False
        own.room, own.victim = own.room + copies[own.victim].takes, own.victim + 1
    own.room -= takes


@called
def _begin_next(stations: NDArray[np.void], copies: NDArray[np.void], station: int, now: float) -> None:
    own = stations[station]
    while own.filling < own.kept and copies[own.filling].held:
        own.filling += 1
    if own.filling < own.kept:
        _take_room(stations, copies, station, copies[own.filling].takes)
        own.done_at = now + copies[own.filling].fill_s
    else:
        for copy in range(own.victim, own.end):
            copies[copy].held = False
        own.done_at = np.inf


@called
def _advance(stations: NDArray[np.void], copies: NDArray[np.void], station: int, now: float, totals: Floats) -> None:
    own = stations[station]
    while own.done_at <= now:
        copies[own.filling].held = True
        totals[WRITTEN] += copies[own.filling].size
        totals[FILLED] += copies[own.filling].size
        _begin_next(stations, copies, station, own.done_at)


@lean
def _begin_all(stock: Stock, now: float) -> None:
    for station in range(len(stock.stations)):
        _begin_next(stock.stations, stock.copies, station, now)


@lean
def _advance_all(stock: Stock, now: float, totals: Floats) -> None:
    for station in range(len(stock.stations)):
        _advance(stock.stations, stock.copies, station, now, totals)


@lean
def _serve(stock: Stock, rates: Rates, choice: Choice, chunk: Chunk, begin: int, times: Floats, totals: Floats) -> None:
    stations, copies, members = stock.stations, stock.copies, chunk.routes.stations
    for at in range(len(times)):
        request, now = begin + at, times[at]
        item, size, row = chunk.items[request], chunk.sizes[request], chunk.rows[request]
        first, in_reach, holders = members.start[row], members.start[row + 1] - members.start[row], 0
        if in_reach == 0:
            continue
        for place in range(in_reach):
            station, standing = whole(members.values[first + place]), NO_ROOM  # for an item that its plan lacks
            if stations[station].done_at <= now:
                _advance(stations, copies, station, now, totals)
            node = find(stock.finder, station, item)
            if node != NONE:
                copy = stock.copy_at[node]
                standing = HOLDS if copies[copy].held else WANTS if copy < stations[station].kept else NO_ROOM
            choice.standings[place] = standing
            holders += standing == HOLDS
        chosen = route(choice, chunk.routes, row, item, flag(True))
        count_request(totals, chunk, request, holders > 0)
        totals[SECONDS] += delay_of(chunk, request, rates, holders, in_reach)
        if has_links(chunk.routes):
            count_cost(totals, chunk, request, chosen, holders > 0)
        if chosen != NOWHERE and not holders:
            home = whole(members.values[first + chosen])
            copy = stock.copy_at[find(stock.finder, home, item)]
            copies[copy].held = True
            totals[WRITTEN] += size
            if copy == stations[home].filling:
                _begin_next(stations, copies, home, now)
            else:
                _take_room(stations, copies, home, copies[copy].takes)
    if len(times):  # so that fills count in the window in which they ended
        _advance_all(stock, times[-1], totals)
