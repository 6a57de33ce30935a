"""The rules of `adaptive`, compiled for all the stations of a replay."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Floats, Ints, Ragged
from cellcache._compiled import compiled, flag, hot, lean, lean_when_compiled, view, whole
from cellcache._model.delay import Rates
from cellcache._online.adaptive import admission, earnings, plan_intake, roles, stride
from cellcache._online.adaptive import state as records
from cellcache._online.adaptive.admission import HELD, claim_on, standing_for, take_request
from cellcache._online.adaptive.earnings import update_rates
from cellcache._online.adaptive.plan_intake import prefetch, set_planned
from cellcache._online.adaptive.roles import KEEPER, UNTOLD, assign_roles
from cellcache._online.adaptive.state import CacheState, CacheStates, StateFields
from cellcache._online.adaptive.stride import passes_by
from cellcache._online.loop import (
    FILLED,
    SECONDS,
    WRITTEN,
    Choice,
    Chunk,
    count_cost,
    count_request,
    delay_of,
    roll,
    route,
)
from cellcache._online.routes import has_links
from cellcache._online.routing import NOWHERE

# Import a function from each of these modules by name, as above, so that a change to the module triggers a recompile.
lean_when_compiled(*records.COMMON_RULES, *roles.COMMON_RULES, *earnings.COMMON_RULES, built_in=True)
lean_when_compiled(*stride.COMMON_RULES, *admission.COMMON_RULES, built_in=True)
lean_when_compiled(*earnings.RARE_RULES, *admission.RARE_RULES, *plan_intake.RARE_RULES, built_in=False)
_UNSIGNED = whole(2**31 - 1)  # a mask that lets the compiler drop its checks for negative indices
_BITS_A_CLAIM, _MEMOS_A_CLAIM, _FORGOTTEN = 16, 4, -(2**63)
# The passes of `sole_shares` over an item's copies.
_COUNT, _READ, _CLEAR = range(3)


class ClaimIndex(NamedTuple):
    """A short cut to `claim_on`, whose look-ups mostly miss the processor's cache. An item's low bits pick its row."""

    #: A bit for each station, which is set if it may hold or want the item. An eviction clears no bit.
    maybe: NDArray[np.uint8]
    #: For each station, the last item that was looked up, times 4, plus its claim; or `_FORGOTTEN`.
    last: Ints

    @classmethod
    def of(cls, states: CacheStates) -> ClaimIndex:
        counters = np.asarray(states.counters)
        rows = 1 << int(np.maximum(counters["held"], counters["planned"]).max()).bit_length()
        maybe = np.zeros((_BITS_A_CLAIM * rows, len(counters) // 8 + 1), np.uint8)
        index = cls(maybe, np.full((_MEMOS_A_CLAIM * rows, len(counters)), _FORGOTTEN))
        _note_all(states, index)
        return index


class AdaptiveSetting(NamedTuple):
    """The inputs of the compiled loop, besides the stations' states."""

    in_bytes: bool
    may_fetch: bool
    rates: Rates
    choice: Choice
    # Scratch, for each station in reach.
    claims: Ints
    roles: Ints
    dice: NDArray[np.uint64]
    claim_index: ClaimIndex


@view
def _state_at(all: CacheStates, at: int) -> CacheState:
    return StateFields(
        all.key[at], all.next_in_bucket[at], all.footprint[at], all.unit_worth[at], all.last_access[at],
        all.frequency[at], all.item_class[at], all.burst[at], all.planned_rate[at], all.remote_hits[at],
        all.unused_prefetch[at], all.position[at], all.order[at], all.buckets[at], all.requests[at], all.exposure[at],
        all.rates[at], all.last_admitted[at], all.last_requested[at], all.missed_key[at], all.missed_at[at],
        all.missed_burst[at], all.counters[at], all.estimates[at],
    )  # fmt: skip


@lean
def begin(states: CacheStates) -> None:
    for station in range(len(states.counters)):
        update_rates(_state_at(states, station))


@lean
def serve(
    states: CacheStates, setting: AdaptiveSetting, chunk: Chunk, worths: Floats, begin: int, end: int, totals: Floats
) -> int:
    """Serves requests from `begin`. Returns where it stopped: at `end`, or earlier if a station needs more slots."""
    routes, standings, members = chunk.routes, setting.choice.standings, chunk.routes.stations.values
    claims = setting.claims
    for request in range(begin, end):
        item, size, row = chunk.items[request], chunk.sizes[request], chunk.rows[request]
        first, copies = routes.stations.start[row], 0
        in_reach = routes.stations.start[row + 1] - first
        if in_reach == 0:
            continue
        for at in range(in_reach):
            station = members[first + at] & _UNSIGNED
            if states.counters[station].known == states.key.shape[1]:
                return request
            claims[at] = _claim_on(states, setting.claim_index, station, item)
            standings[at] = standing_for(claims[at], states.counters[station].capacity)
            copies += claims[at] & HELD
        count_request(totals, chunk, request, copies > 0)
        totals[SECONDS] += delay_of(chunk, request, setting.rates, copies, in_reach)

        # Where every copy costs the same, it makes no difference which one serves.
        chosen, own, radius = whole(NOWHERE), whole(0), 0.0
        if has_links(routes) or not copies:
            chosen = route(setting.choice, routes, row, item, flag(True))
        if has_links(routes):
            door = count_cost(totals, chunk, request, chosen, copies > 0)
            while members[first + own] != door:
                own += 1
            radius = roll(setting.dice) * routes.origin_cost[row]
        assign_roles(setting.roles, standings, routes.costs[first:], in_reach, chosen, own, radius)
        footprint, worth = whole(size) if setting.in_bytes else 1, worths[request - begin]
        for at in range(in_reach):
            station, role = members[first + at] & _UNSIGNED, setting.roles[at]
            if role == UNTOLD or passes_by(states.counters[station], role):
                continue
            state = _state_at(states, station)
            if take_request(state, item, footprint, worth, role, flag(setting.may_fetch), claims[at]):
                for position in range(state.counters.held, state.counters.held + state.counters.last_evicted):
                    _note_change(setting.claim_index, station, state.key[state.order[position]])
                _note_change(setting.claim_index, station, item)
                totals[WRITTEN] += size
                totals[FILLED] += size * (role != KEEPER)
    return end


@hot
def _claim_on(states: CacheStates, index: ClaimIndex, station: int, item: int) -> int:
    if not index.maybe[item & (len(index.maybe) - 1), station >> 3] >> (station & 7) & 1:
        return whole(0)
    row = item & (len(index.last) - 1)
    if index.last[row, station] >> 2 != item:
        index.last[row, station] = 4 * item + claim_on(_state_at(states, station), item)
    return whole(index.last[row, station] & 3)


@hot
def _note_change(index: ClaimIndex, station: int, item: int) -> None:
    index.maybe[item & (len(index.maybe) - 1), station >> 3] |= 1 << (station & 7)
    index.last[item & (len(index.last) - 1), station] = _FORGOTTEN


@lean
def _note_all(states: CacheStates, index: ClaimIndex) -> None:
    for station in range(len(states.counters)):
        for position in range(states.counters[station].known):
            slot = states.order[station, position]
            if position < states.counters[station].held or states.planned_rate[station, slot]:
                _note_change(index, station, states.key[station, slot])


@lean
def enter_planned(
    states: CacheStates, station: int, keys: Ints, footprints: Ints, worths: Floats, shares: Floats, slots: Ints
) -> None:
    """Sets each item's planned rate, and writes its slot into `slots`."""
    state = _state_at(states, station)
    for at in range(len(keys)):
        slots[at] = set_planned(state, keys[at], footprints[at], worths[at], shares[at])


@lean
def fetch_planned(states: CacheStates, station: int, slots: Ints, sizes: Floats, horizon: float) -> float:
    """Offers the items in `slots` for prefetching, and returns the bytes fetched."""
    state, fetched = _state_at(states, station), 0.0
    for at in range(len(slots)):
        if prefetch(state, slots[at], horizon):
            fetched += sizes[at]
    return fetched


@compiled
def sole_shares(stations: Ints, items: Ints, regions_of: Ragged, shares: Floats) -> Floats:
    """Returns each copy's share of users who reach no other copy. The copies of one item must be adjacent."""
    found, copies, first = np.zeros(len(items)), np.zeros(len(shares), np.int32), 0
    for end in range(1, len(items) + 1):
        if end < len(items) and items[end] == items[first]:
            continue
        for sweep in range(_COUNT, _CLEAR + 1):
            for copy in range(first, end):
                for at in range(regions_of.start[stations[copy]], regions_of.start[stations[copy] + 1]):
                    region = regions_of.values[at]
                    if sweep == _READ:
                        found[copy] += shares[region] * (copies[region] == 1)
                    else:
                        copies[region] += 1 if sweep == _COUNT else -1
        first = end
    return found
