"""A proven upper bound on the value of any placement.

Let w = share × popularity for a region and an item. For any u in [0, 1] and any price λ ≥ 0 for each station's
room, no placement is worth more than

    Σ w (1 − u)  +  Σ over stations of [ λ × capacity + Σ over items of max(0, v − λ × size) ],

where v is the sum of w × u over the station's regions. The least such value is the bound of the linear program.
A diagonally preconditioned primal-dual iteration (Pock and Chambolle 2011) approaches it, and every iterate is
valid. Items past a head take u = 1, which holds as long as λ is at least their v / size.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from cellcache._arrays import Floats, Ints, Ragged
from cellcache._compiled import called, lean
from cellcache._planners.problem import Problem

_MAX_CELLS = 100_000_000  # of a region and an item; a larger connected part gets the pooled bound only
_USUAL_WORK = 2e9  # cells times iterations
_LEAST_ITERATIONS = 30  # already most of the way from the pooled bound
_MAX_ITERATIONS, _CHECK_EVERY, _ENOUGH = 3_000, 50, 3e-5
_BALANCE = 0.6  # of the step of u against that of x
_ROUNDING = 1e-10


class _Part(NamedTuple):
    """Some connected parts of the network, and the state of the iteration on them."""

    changes: Ragged  # from the region before: station + 1 for one that joins, and minus that for one that leaves
    shares: Floats
    depth: Floats  # stations in each region
    own_share: Floats
    capacity: Floats
    popularity: Floats
    size: Floats
    tail_density: float
    u: NDArray[np.float32]  # by region and item
    x: Floats  # by station and item: the fractional placement
    ahead: Floats  # x, extrapolated
    v: Floats  # without the factor of popularity
    price: Floats


def pooled_bounds(problem: Problem) -> Floats:
    """For each region, its value if all the room in reach were one cache (UBH of Chen, Malak and Abouzeid)."""
    count = problem.sorted_count
    filled, value = (
        np.append(0, np.cumsum(values[:count], dtype=np.float64)) for values in (problem.size, problem.popularity)
    )
    beyond = np.maximum(problem.room_in_reach - filled[-1], 0) * problem.tail_density
    return np.asarray(problem.network._shares * (np.interp(problem.room_in_reach, filled, value) + beyond))


def upper_bounds(problem: Problem, enough: Callable[[], bool], timed: bool) -> Iterator[float]:
    """Ever lower bounds on the candidates' value. Unless the caller times it, the work is capped."""
    pooled = pooled_bounds(problem)
    bound = float(pooled.sum())
    yield bound + _ROUNDING
    work_left = np.inf if timed else _USUAL_WORK
    for stations, regions, head in _batches(problem):
        if enough():
            return
        part, own = _part(problem, stations, regions, head), float(pooled[regions].sum())
        checkpoint = np.inf
        for iteration in range(1, _MAX_ITERATIONS + 1):
            value, work_left = _iterate(part, np.empty((3, head))), work_left - part.u.size
            if value < own:
                bound, own = bound + value - own, value
                yield bound + _ROUNDING
            if enough():
                return
            if work_left < 0 and iteration >= _LEAST_ITERATIONS:
                break
            if iteration % _CHECK_EVERY == 0:
                if own == value and checkpoint - own < _ENOUGH * own:
                    break
                checkpoint = own


def _batches(problem: Problem) -> Iterator[tuple[Ints, Ints, int]]:
    """Connected parts that need about as many items go together, the smallest first."""
    network, count = problem.network, problem.sorted_count
    _, part = connected_components(network._neighbours.as_matrix(), directed=False)
    part_of_region = part[network._regions.values[network._regions.start[:-1]]]
    room, overlaps = np.zeros(part.max() + 1), np.bincount(part) > 1
    np.maximum.at(room, part_of_region, problem.room_in_reach)
    heads = np.minimum(np.searchsorted(np.cumsum(problem.size[:count]), 1.4 * room) + 2, count)
    batch = np.where(overlaps & (heads > 0), np.ceil(2 * np.log2(heads + 1)), -1)
    for kind in np.unique(batch[batch >= 0]):
        regions, head = np.flatnonzero(batch[part_of_region] == kind), int(heads[batch == kind].max())
        if len(regions) * head <= _MAX_CELLS:
            yield np.flatnonzero(batch[part] == kind), regions, head


def _part(problem: Problem, stations: Ints, regions: Ints, head: int) -> _Part:
    members = problem.network._regions.take(regions)
    local = Ragged(members.start, np.searchsorted(stations, members.values).astype(np.int32)).as_matrix(len(stations))
    local.resize((len(regions) + 1, len(stations)))
    steps = local - local[np.roll(np.arange(len(regions) + 1), 1)]
    density = (
        np.append(problem.popularity / problem.size, 0)[head] if head < problem.sorted_count else problem.tail_density
    )
    x = np.zeros((len(stations), head))
    return _Part(
        Ragged(steps.indptr.astype(np.int64), ((steps.indices + 1) * steps.data).astype(np.int32)),
        problem.network._shares[regions],
        members.lengths().astype(np.float64),
        problem.own_share[stations],
        problem.capacity[stations].astype(np.float64),
        problem.popularity[:head].copy(),
        problem.size[:head].astype(np.float64),
        float(density),
        np.full((len(regions), head), 0.5, np.float32),
        x,
        x.copy(),
        x.copy(),
        np.zeros(len(stations)),
    )


@lean
def _iterate(part: _Part, sums: Floats) -> float:
    """One step of u and then of x. Returns the bound at the new u.

    Consecutive regions differ in few stations, so sums over a region's stations, and over a station's
    regions, are kept as running sums.
    """
    copies, weighted, items = sums[0], sums[1], len(part.popularity)
    for item in range(items):
        copies[item] = weighted[item] = 0.0
    for region in range(len(part.shares) + 1):
        for change in part.changes.values[part.changes.start[region] : part.changes.start[region + 1]]:
            sign, ahead, v = 1.0 if change > 0 else -1.0, part.ahead[abs(change) - 1], part.v[abs(change) - 1]
            for item in range(items):
                copies[item] += sign * ahead[item]
                v[item] -= sign * weighted[item]
        if region < len(part.shares):
            u, step, share = part.u[region], _BALANCE / part.depth[region], part.shares[region]
            for item in range(items):
                u[item] = min(1.0, max(0.0, u[item] + step * (1 - copies[item])))
                weighted[item] += share * u[item]
    bound, covered = 0.0, part.shares.sum()
    for item in range(items):
        bound += part.popularity[item] * (covered - weighted[item])
    for station in range(len(part.price)):
        bound += _station_step(part, station, sums[2])
    return bound


@called
def _station_step(part: _Part, station: int, reach: Floats) -> float:
    """Move the station's fractions uphill, at the price that keeps them within its capacity."""
    x, v, capacity, share = part.x[station], part.v[station], part.capacity[station], part.own_share[station]
    if share == 0 or capacity == 0:
        v[:] = 0
        return 0.0
    step = 1 / (_BALANCE * share)
    for item in range(len(x)):
        v[item] = x[item] + step * v[item] if part.size[item] <= capacity else -1.0
        reach[item] = step * part.size[item] / max(part.popularity[item], 1e-150)
    price = part.price[station] = _price(v, reach, part.size, capacity, part.price[station], part.tail_density * share)
    bound = price * capacity
    for item in range(len(x)):
        if part.size[item] <= capacity:
            bound += max(0.0, part.popularity[item] * (v[item] - x[item]) / step - price * part.size[item])
        new = min(1.0, max(0.0, v[item] - price * reach[item]))
        part.ahead[station, item], x[item], v[item] = 2 * new - x[item], new, 0.0
    return float(bound)


@called
def _price(wish: Floats, reach: Floats, size: Floats, capacity: float, guess: float, floor: float) -> float:
    """Newton's method on the load, kept within a bracket. Any result from `floor` up gives a valid bound."""
    low, high, price = floor, np.inf, max(guess, floor)
    for _ in range(60):
        excess, slope = -capacity, 0.0
        for item in range(len(wish)):
            fraction = wish[item] - price * reach[item]
            excess += size[item] * min(1.0, max(0.0, fraction))
            slope += size[item] * reach[item] * ((fraction > 0) & (fraction < 1))
        if abs(excess) < 1e-7 * capacity or (excess < 0 and price == floor):
            break
        low, high = (price, high) if excess > 0 else (low, price)
        newton = price + excess / slope if slope > 0 else -1.0
        fallback = (low + high) / 2 if high < np.inf else 2 * price + 1 / reach[0]
        price = newton if low < newton < high else floor if 0 <= newton <= floor == low else fallback
    return price
