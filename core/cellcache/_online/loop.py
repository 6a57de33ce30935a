"""The compiled replay loop. It asks the policy for each decision, and knows no policy itself."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Floats, Indices, Ints, Ragged
from cellcache._compiled import flag, hot, lean, lean_when_compiled, specialised, whole
from cellcache._model.delay import Rates, saved_by_copy, seconds_for
from cellcache._online.caches import NONE, SPARE, CachePool, admit, find, promote
from cellcache._online.hashing import hashed_rank, outranks, weighted_rank
from cellcache._online.orders.ranked import admit_ranked, promote_ranked
from cellcache._online.orders.s3_fifo import admit_s3_fifo, promote_s3_fifo
from cellcache._online.orders.sieve import admit_sieve, promote_sieve
from cellcache._online.policy import Eviction, RequestContext, recent_extremes
from cellcache._online.routes import Routes, carry, door_to, has_links
from cellcache._online.routing import choose
from cellcache._online.slicing import Cuts

lean_when_compiled(seconds_for, hashed_rank, weighted_rank, outranks, choose, built_in=True)
_seconds, _saved = hot(seconds_for), hot(saved_by_copy)
_extremes = hot(recent_extremes)
_ROUNDING = 1e-9  # rounding error must not decide whether a random number is drawn
#: The loop's result if the policy returned NaN as a chance.
REFUSED = -1
# These are set for each policy, so Numba compiles only the branches that the policy uses.
_callee: Any = None
_PASSED = _SINGLE = _HASHED = _BY_SIZE = _COUNTED = _RANKED = _SIEVE = _S3_FIFO = False
#: The entries of a row of totals. `BYTES` are those that users got. `FILLED` is the part of `WRITTEN` that was fetched
#: for no user's miss. Only a replay of slices counts `SLICES`, in `MISSED` those of the current request that missed,
#: and in `UNSENT` the bytes of missed slices that their users did not get.
#: Only a network with links has the requests' `COST`, and from `LINKS` on the bytes that crossed each link.
REQUESTS, HITS, BYTES, HIT_BYTES, SECONDS, WRITTEN, FILLED, COST, SLICES, MISSED, UNSENT, LINKS = range(12)
_STEP, _INCREMENT, _DROPPED_BITS = np.uint64(6364136223846793005), np.uint64(1442695040888963407), np.uint64(11)


class Chunk(NamedTuple):
    """A stretch of requests, with the stations that each reaches."""

    items: Ints
    sizes: Floats
    rows: Ints  # in `reach`
    reach: Ragged  # the stations that cover the user
    homes: Ints  # the station that the trace names; empty if it names none
    routes: Routes
    cuts: Cuts


def request_numbers(chunk: Chunk, begin: int, end: int, played: int) -> Ints:
    """Return the numbers, in the whole replay, of the users' requests in a stretch that comes after `played` others."""
    return chunk.cuts.requests[begin:end] if len(chunk.cuts.requests) else np.arange(played, played + end - begin)


class Choice(NamedTuple):
    """The lists that the routing rule takes, for one request after another. The caller fills in the `standings`."""

    standings: Ints
    weights: Ints
    no_costs: Floats
    capacity: Ints  # by station

    @classmethod
    def among(cls, capacity: Ints) -> Choice:
        return cls(np.zeros_like(capacity), np.zeros_like(capacity), np.zeros(len(capacity)), capacity)


class Setting(NamedTuple):
    """One policy's parameters, and its state besides the caches."""

    capacity: Ints
    unequal: bool  # whether capacities differ; if not, picking a station need not weigh them
    in_bytes: bool
    q: float
    beta: float
    rates: Rates
    extremes: Floats  # by station: the smallest and the largest recent size
    found: Ints  # scratch: the node at each station in reach
    dice: NDArray[np.uint64]
    refused: Floats  # the `RequestContext` for which the policy gave NaN


@cache
def replay_for(
    chance: Callable[[RequestContext], float] | None, single: bool, by_size: bool, eviction: Eviction, hashed: bool
) -> Callable[..., int]:
    """Return a replay loop specialised for one policy, so that the compiler drops what the policy does not use.

    If `chance` is None, nothing is inlined, and the loop calls the function that is passed to it.
    """
    return specialised(
        _replay,
        chance,
        _PASSED=chance is None,
        _SINGLE=single,
        _HASHED=hashed,
        _BY_SIZE=by_size,
        _COUNTED=eviction == "lfu",
        _RANKED=by_size or eviction == "lfu",
        _SIEVE=eviction == "sieve",
        _S3_FIFO=eviction == "s3-fifo",
    )


@hot
def roll(dice: NDArray[np.uint64]) -> float:
    dice[0] = dice[0] * _STEP + _INCREMENT
    return float(whole(dice[0] >> _DROPPED_BITS) * 2.0**-53)


@hot
def is_sliced(chunk: Chunk) -> bool:
    return len(chunk.cuts.sent) > 0


@hot
def sent_for(chunk: Chunk, request: int) -> float:
    """Return the bytes that the user got."""
    return float(chunk.cuts.sent[request] if is_sliced(chunk) else chunk.sizes[request])


@hot
def delay_of(chunk: Chunk, request: int, rates: Rates, copies: int, in_reach: int) -> float:
    """Return the seconds that the user waits. A response without a body takes as long as one of a byte."""
    return float(_seconds(rates, max(sent_for(chunk, request), 1.0), copies, in_reach))


@hot
def pick_for(chunk: Chunk, request: int, dice: NDArray[np.uint64]) -> float:
    return float(chunk.cuts.picks[request]) if is_sliced(chunk) else roll(dice)


@hot
def home_of(chunk: Chunk, request: int, first: int, in_reach: int, pick: float) -> int:
    """Return the index, among the stations in reach, of the one that the user asks.

    It is the station that the trace names, or else the one chosen by a `pick` from 0 to 1.
    """
    home = int(pick * in_reach)
    for at in range(in_reach if len(chunk.homes) else 0):
        home = at if chunk.reach.values[first + at] == chunk.homes[request] else home
    return home


@hot
def route(choice: Choice, routes: Routes, row: int, item: int, by_cost: bool) -> int:
    """Apply the routing rule to the stations of a row, and return the index of its choice or `NOWHERE`."""
    first, end = routes.stations.start[row], routes.stations.start[row + 1]
    stations, costs = routes.stations.values[first:end], routes.costs[first:end] if by_cost else choice.no_costs
    for at in range(end - first):
        choice.weights[at] = choice.capacity[stations[at]]
    return choose(choice.standings, costs, stations, choice.weights, end - first, item)


@hot
def count_request(totals: Floats, chunk: Chunk, request: int, is_hit: bool) -> None:
    """Count a request. One that was cut counts at its last slice, and is a hit if all its slices were."""
    sent = sent_for(chunk, request)
    totals[BYTES] += sent
    totals[HIT_BYTES] += sent * is_hit
    if is_sliced(chunk):
        totals[SLICES] += 1
        totals[MISSED] += not is_hit
        totals[UNSENT] += 0.0 if is_hit else chunk.sizes[request] - sent
        if not chunk.cuts.is_last[request]:
            return
        is_hit, totals[MISSED] = totals[MISSED] == 0, 0
    totals[REQUESTS] += 1
    totals[HITS] += is_hit


@hot
def add_cost(totals: Floats, chunk: Chunk, request: int, cost: float) -> None:
    """Add to the requests' costs. One that was cut costs the mean of its slices, weighted by the bytes sent."""
    totals[COST] += cost * chunk.cuts.shares[request] if is_sliced(chunk) else cost


@hot
def count_cost(totals: Floats, chunk: Chunk, request: int, chosen: int, is_hit: bool) -> int:
    """Count what a request costs over links if it goes to the `chosen` of its stations, and return its door.

    A miss that goes to no station, as a negative `chosen` says, is fetched at the user's own site.
    """
    routes, row = chunk.routes, chunk.rows[request]
    if chosen < 0:
        add_cost(totals, chunk, request, routes.origin_cost[row])
        return whole(chunk.reach.values[chunk.reach.start[row]])
    at = routes.stations.start[row] + chosen
    station = whole(routes.stations.values[at])
    door = door_to(routes.paths, chunk.reach, row, station)
    add_cost(totals, chunk, request, routes.costs[at] + (0.0 if is_hit else routes.paths.origin_cost[station]))
    carry(routes.paths, door, station, sent_for(chunk, request), totals[LINKS:])
    return door


@hot
def _largest(members: Indices, first: int, in_reach: int, capacity: Ints) -> int:
    largest = 0
    for at in range(in_reach):
        largest = max(largest, capacity[members[first + at]])
    return largest


@hot
def _one_with_room(members: Indices, first: int, in_reach: int, capacity: Ints, least: int, pick: float) -> int:
    """Pick evenly among the stations in reach that have at least this capacity, or give the first if none has."""
    count = 0
    for at in range(in_reach):
        count += capacity[members[first + at]] >= least
    turn = int(pick * count)
    for at in range(in_reach):
        turn -= capacity[members[first + at]] >= least
        if turn < 0:
            return at
    return 0


@hot
def _hashed_to(members: Indices, first: int, in_reach: int, setting: Setting, item: int) -> int:
    best, highest = 0, -1.0
    for at in range(in_reach):
        station = whole(members[first + at])
        rank = hashed_rank(station, item)
        score = weighted_rank(rank, setting.capacity[station]) if setting.unequal else float(rank)
        if score > highest:
            best, highest = at, score
    return best


def _replay(
    caches: CachePool,
    setting: Setting,
    chunk: Chunk,
    begin: int,
    end: int,
    totals: Floats,
    chance: Any,
) -> int:
    """Replay requests from `begin`, and return where the loop stopped, or `REFUSED`.

    It stops at `end`, or earlier if the caches need more nodes.
    """
    rates, found, members = setting.rates, setting.found, chunk.reach.values
    if begin < 0:  # never true, but it lets the compiler drop checks for negative indices
        return end
    requests = hits = 0
    volume = hit_volume = waited = written = filled = 0.0
    for request in range(begin, end):
        if caches.counters[SPARE] < len(found):
            end = request
            break
        item, size, first = chunk.items[request], chunk.sizes[request], chunk.reach.start[chunk.rows[request]]
        in_reach = chunk.reach.start[chunk.rows[request] + 1] - first
        if in_reach == 0:
            continue
        pick = pick_for(chunk, request, setting.dice) if in_reach > 1 else 0.0
        takes, home = whole(size) if setting.in_bytes else 1, home_of(chunk, request, first, in_reach, pick)
        if _HASHED:
            home = _hashed_to(members, first, in_reach, setting, item)
        elif setting.unequal:  # a policy must not lose by picking a station that is of no use to it
            capacity, named = setting.capacity, len(chunk.homes) > 0
            if _SINGLE and not named:  # a cache that works alone hits more often if it is larger
                least = _largest(members, first, in_reach, capacity)
                home = _one_with_room(members, first, in_reach, capacity, least, pick)
            elif not _SINGLE and not (named and capacity[members[first + home]] >= takes):
                home = _one_with_room(members, first, in_reach, capacity, takes, pick)
        if _SINGLE:
            first, in_reach, home = first + home, 1, 0
        copies = 0
        for at in range(in_reach):
            found[at] = find(caches, members[first + at] & NONE, item)
            copies += found[at] != NONE

        waited += delay_of(chunk, request, rates, copies, in_reach)
        kept, added = _saved(rates, size, copies, in_reach), _saved(rates, size, copies + 1, in_reach)
        turn = int(pick * copies)
        if is_sliced(chunk):
            count_request(totals, chunk, request, copies > 0)
        else:  # the same sums, which are faster in registers
            requests, hits = requests + 1, hits + (copies > 0)
            volume, hit_volume = volume + size, hit_volume + size * (copies > 0)
        if has_links(chunk.routes) and not copies:
            add_cost(totals, chunk, request, chunk.routes.origin_cost[chunk.rows[request]])

        for at in range(in_reach):
            station, node = members[first + at] & NONE, found[at] & NONE
            holds = node != NONE
            chosen = (holds & (turn == 0)) if copies else at == home
            turn -= holds
            if takes > setting.capacity[station]:  # it can never be held here, so it must not move β
                continue
            smallest, largest = _extremes(setting.extremes[station, 0], setting.extremes[station, 1], size)
            setting.extremes[station, 0], setting.extremes[station, 1] = smallest, largest
            # The best gain grows with the size, and the best gain per byte falls.
            most = _saved(rates, largest, whole(1), whole(2))
            per_byte = _saved(rates, smallest, whole(1), whole(2)) / smallest
            fits = caches.room[station] >= takes
            context = RequestContext(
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
            odds = chance(context) if _PASSED else _callee(context)
            if odds != odds:
                if _PASSED:  # for an inlined policy, this would compute fields that it never reads
                    for entry in range(len(context)):
                        setting.refused[entry] = context[entry]
                return REFUSED
            if odds > 1 - _ROUNDING or (odds > 0 and roll(setting.dice) < odds):
                if holds:
                    if _RANKED:
                        promote_ranked(caches, station, node, flag(_BY_SIZE), flag(_COUNTED))
                    elif _SIEVE:
                        promote_sieve(caches, node)
                    elif _S3_FIFO:
                        promote_s3_fifo(caches, node)
                    else:
                        promote(caches, station, node)
                else:
                    if _RANKED:
                        admit_ranked(caches, station, item, takes, flag(_BY_SIZE))
                    elif _SIEVE:
                        admit_sieve(caches, station, item, takes)
                    elif _S3_FIFO:
                        admit_s3_fifo(caches, station, item, takes)
                    else:
                        admit(caches, station, item, takes)
                    written += size
                    # On a miss, the download passes through the station that the user asked.
                    filled += size * ((copies > 0) | (at != home))
    for entry, amount in enumerate((1.0 * requests, 1.0 * hits, volume, hit_volume, waited, written, filled)):
        totals[entry] += amount
    return end


@lean
def preload(caches: CachePool, stations: Ints, items: Ints, takes: Ints) -> None:
    for at in range(len(items)):
        admit(caches, stations[at], items[at], takes[at])
