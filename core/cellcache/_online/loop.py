"""The compiled replay loop. It asks the policy for each decision, and knows no policy itself."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Floats, Ints, Ragged
from cellcache._compiled import hot, lean, whole
from cellcache._delay import Rates, seconds_for
from cellcache._errors import InputError
from cellcache._online.caches import NONE, SPARE, Caches, admit, find, promote
from cellcache._online.policy import Sight

_seconds = hot(seconds_for)
#: The entries of a row of totals.
REQUESTS, HITS, BYTES, HIT_BYTES, SECONDS, WRITTEN = range(6)
_STEP, _INCREMENT, _DROPPED_BITS = np.uint64(6364136223846793005), np.uint64(1442695040888963407), np.uint64(11)


class Chunk(NamedTuple):
    items: Ints
    sizes: Floats
    rows: Ints  # in `reach`
    reach: Ragged
    homes: Ints  # the station that the trace names; empty if it names none


class Setting(NamedTuple):
    """One policy's parameters, and its state besides the caches."""

    capacity: Ints
    in_bytes: bool
    single: bool
    q: float
    beta: float
    rates: Rates
    best_gains: Floats  # by station: the largest seen, and per byte
    found: Ints  # scratch: the node at each station in reach
    dice: NDArray[np.uint64]


@cache
def compiled_decision(chance: Callable[[Sight], float]) -> Any:
    """As a function pointer, so that the loop is compiled once for all policies."""
    signature = numba.float64(numba.typeof(Sight(*[0.0] * len(Sight._fields))))
    try:
        return numba.cfunc(signature, cache=chance.__module__.startswith("cellcache."), error_model="numpy")(chance)
    except numba.core.errors.NumbaError as error:
        raise InputError(f"Numba cannot compile the policy's function {chance.__name__}: {error}") from None


@hot
def _roll(dice: NDArray[np.uint64]) -> float:
    dice[0] = dice[0] * _STEP + _INCREMENT
    return float(whole(dice[0] >> _DROPPED_BITS) * 2.0**-53)


@lean
def replay(
    chance: Callable[[Sight], float],
    caches: Caches,
    setting: Setting,
    chunk: Chunk,
    begin: int,
    end: int,
    totals: Floats,
) -> int:
    """Returns where it stopped: at `end`, or earlier if the caches need more nodes."""
    rates, found, members = setting.rates, setting.found, chunk.reach.values
    for request in range(begin, end):
        if caches.counters[SPARE] < len(found):
            return request
        item, size, first = chunk.items[request], chunk.sizes[request], chunk.reach.start[chunk.rows[request]]
        in_reach = chunk.reach.start[chunk.rows[request] + 1] - first
        if in_reach == 0:
            continue
        pick = _roll(setting.dice) if in_reach > 1 else 0.0
        home = int(pick * in_reach)
        for at in range(in_reach if len(chunk.homes) else 0):
            home = at if members[first + at] == chunk.homes[request] else home
        if setting.single:
            first, in_reach, home = first + home, 1, 0
        copies = 0
        for at in range(in_reach):
            found[at] = find(caches, whole(members[first + at]), item)
            copies += found[at] != NONE

        seconds = _seconds(rates, size, copies, in_reach)
        kept = _seconds(rates, size, max(copies - 1, 0), in_reach) - seconds
        added = seconds - _seconds(rates, size, min(copies + 1, in_reach), in_reach)
        best = _seconds(rates, size, whole(0), whole(2)) - _seconds(rates, size, whole(1), whole(2))
        best_per_byte = best / size
        takes, turn = whole(size) if setting.in_bytes else 1, int(pick * copies)
        totals[REQUESTS] += 1
        totals[HITS] += copies > 0
        totals[BYTES] += size
        totals[HIT_BYTES] += size * (copies > 0)
        totals[SECONDS] += seconds

        for at in range(in_reach):
            station, holds = whole(members[first + at]), found[at] != NONE
            chosen = (holds & (turn == 0)) if copies else at == home
            turn -= holds
            most = setting.best_gains[station, 0] = max(setting.best_gains[station, 0], best)
            per_byte = setting.best_gains[station, 1] = max(setting.best_gains[station, 1], best_per_byte)
            fits = caches.room[station] >= takes
            odds = chance(
                Sight(
                    1.0 * holds,
                    1.0 * chosen,
                    1.0 * fits,
                    1.0 * copies,
                    1.0 * in_reach,
                    size,
                    kept,
                    added,
                    most,
                    per_byte,
                    setting.q,
                    setting.beta,
                )
            )
            if odds >= 1 or (odds > 0 and _roll(setting.dice) < odds):
                if holds:
                    promote(caches, station, found[at])
                elif takes <= setting.capacity[station]:
                    admit(caches, station, item, takes)
                    totals[WRITTEN] += size
    return end


@lean
def preload(caches: Caches, stations: Ints, items: Ints, takes: Ints) -> None:
    for at in range(len(items)):
        admit(caches, stations[at], items[at], takes[at])
