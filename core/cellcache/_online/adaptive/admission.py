"""A station's rules for admission and eviction. It keeps the items of highest *density*: earnings for their size."""

from __future__ import annotations

import math

from cellcache._model.objective import Objective
from cellcache._online.adaptive.earnings import (
    count_earning,
    count_remote_hit,
    is_sudden_hit,
    rate_after_request,
    rate_of,
    requests_ahead,
    tick,
    ticks_a_probe,
)
from cellcache._online.adaptive.roles import BYSTANDER, KEEPER, OUTBID, REDUNDANT
from cellcache._online.adaptive.state import (
    NO_SLOT,
    RECENT_ADMISSIONS,
    CacheState,
    add_record,
    drop_ghost,
    hold,
    is_held,
    move,
    random_slot,
    release,
    slot_of,
)
from cellcache._online.adaptive.stride import (
    count_sole_hit,
    count_sudden_hit,
    is_sampled,
    is_sudden_miss,
    passes_by,
    schedule_sample,
    watch_for_crowds,
)
from cellcache._online.routing import HAS_ROOM, HOLDS, NO_ROOM, WANTS

#: The flags of a station's *claim* on an item.
HELD, PLANNED = 1, 2
#: The hits that a further copy of the usual size must be expected to add, since its fill costs backhaul. Tuned.
_COPY_PRICE = 0.1
#: Below the first value, prices fall with the square of the hit ratio. They stop falling when the hit ratio is down to
#: the second value times the first. Both are tuned.
_FULL_PRICE_HIT_RATIO, _LEAST_PRICE_SHARE = 0.18, 0.2
#: The standard errors by which an item must be better: to be worth a further copy, and to displace a planned item.
#: The second mistake is the dearer one, since a planned item comes back only with its next miss. Tuned.
_COPY_ERRORS, _DISPLACING_ERRORS = 1.0, 2.0
_MOST_CREDIT = 2  # cachefuls: enough for a wholly new plan, but old savings do not pay for a long spell of waste
_AVERAGED_REQUESTS = 256  # the span of the moving averages: steady to some per cent, and quick to follow a change
_EVICTION_SAMPLE = 32  # the lowest in a sample of this size is, on average, in the lowest 3 % of the cache
#: Ghosts let an item build up a history before it is admitted. These are the ghosts for each held item (tuned), a limit
#: that bounds their memory to about 40 MB, and some extra ones so that a tiny cache can learn too.
_GHOSTS_EACH, _MOST_GHOSTS, _EXTRA_GHOSTS = 5, 400_000, 512
#: A new record drops more than one ghost, so that a surplus shrinks. Each is the worst of a small, cheap sample.
_GHOSTS_DROPPED, _GHOST_SAMPLE = 2, 4


def may_fill_for(objective: Objective) -> bool:
    """Says whether a fill that no user waits for can pay off. Under `bytes`, it costs as much as a hit would save."""
    return objective != "bytes"


def on_request(state: CacheState, key: int, footprint: int, worth: float, role: int, may_fetch: bool) -> bool:
    """Takes in a request in reach, and says whether the item is admitted.

    If `may_fetch` is set, the item may be admitted even when that costs a fill.
    """
    if passes_by(state.counters, role):
        return False
    return take_request(state, key, footprint, worth, role, may_fetch, claim_on(state, key))


def take_request(
    state: CacheState, key: int, footprint: int, worth: float, role: int, may_fetch: bool, claim: int
) -> bool:
    """Takes in a request that has not passed by. A replay calls this itself, since it remembers the `claim`."""
    counters, sudden = state.counters, False
    sampled = is_sampled(counters)
    if role == KEEPER and claim & HELD:
        counters.credit = min(counters.credit + footprint, _MOST_CREDIT * counters.capacity)
        count_sole_hit(counters, claim != HELD)
    elif role == KEEPER and not sampled and (claim == PLANNED or footprint <= counters.room):
        return admit_unsampled(state, key, footprint, worth)
    elif role == KEEPER and counters.stride > 1:
        sudden = is_sudden_miss(state, key, worth / footprint)
    return (sampled or sudden) and learn_from(state, key, footprint, worth, role, may_fetch, sudden)


def admit_unsampled(state: CacheState, key: int, footprint: int, worth: float) -> bool:
    """Offers an item that is planned or finds free room. Its request is not counted, which would bias the sample."""
    slot = record_of(state, key, footprint, worth)
    state.last_access[slot] = state.counters.clock
    return try_admit(state, slot, False)


def learn_from(
    state: CacheState, key: int, footprint: int, worth: float, role: int, may_fetch: bool, sudden: bool
) -> bool:
    """Learns from a request, and says whether the item is admitted."""
    slot, estimates = record_of(state, key, footprint, worth), state.estimates
    schedule_sample(state)
    if sudden:
        count_sudden_hit(state, slot)
    if role == REDUNDANT:
        count_remote_hit(state, slot)
    else:
        count_earning(state, slot, role == OUTBID)
    tick(state, slot)
    weight, held = 1 / min(state.counters.clock, _AVERAGED_REQUESTS), is_held(state, slot)
    estimates.hit_ratio += weight * ((held or role == REDUNDANT) - estimates.hit_ratio)
    if footprint <= state.counters.capacity:
        estimates.mean_footprint += weight * (footprint - estimates.mean_footprint)
        estimates.mean_worth += weight * (worth - estimates.mean_worth)
    if state.counters.clock % ticks_a_probe(state) == 0:
        sample_for_victim(state)
    if role == KEEPER:
        watch_for_crowds(state, slot, held)
    if held or role == BYSTANDER:
        return False
    if role == KEEPER:
        return try_admit(state, slot, is_sudden_hit(state.burst[slot]))
    price = _COPY_PRICE * price_factor(state, slot)
    return (
        may_fetch
        and requests_ahead(state, slot, break_even_rate(state, slot), _COPY_ERRORS) > price
        and try_fill(state, slot)
    )


def try_fill(state: CacheState, slot: int) -> bool:
    """Admits an item that must be fetched, if the station's credit covers it. So fills cost no more than hits save."""
    admitted = state.footprint[slot] <= state.counters.credit and try_admit(state, slot, False)
    state.counters.credit -= state.footprint[slot] * admitted
    return admitted


def claim_on(state: CacheState, key: int) -> int:
    """Returns the flags `HELD` and `PLANNED` of an item, or 0."""
    slot = slot_of(state, key)
    return 0 if slot == NO_SLOT else HELD * is_held(state, slot) + PLANNED * (state.planned_rate[slot] > 0)


def standing_for(claim: int, capacity: int) -> int:
    """Returns what a station with this claim is to an item, for `routing.choose`. Its neighbours know as much."""
    return HOLDS if claim & HELD else WANTS if claim else HAS_ROOM if capacity else NO_ROOM


def bid(state: CacheState, key: int) -> float:
    """Returns what the network would gain if this station kept the item. Only a released agent asks for it."""
    slot = slot_of(state, key)
    footprint, worth = state.estimates.mean_footprint, state.estimates.mean_worth  # a new item's size is unknown
    if slot != NO_SLOT:
        footprint, worth = 1.0 * state.footprint[slot], state.unit_worth[slot] * state.footprint[slot]
    if footprint > state.counters.capacity:
        return 0.0
    loss = footprint * marginal_density(state) if footprint > state.counters.room else 0.0
    return max(rate_after_request(state, slot) * worth - loss, 0.0) * state.estimates.user_share


def price_discount(state: CacheState) -> float:
    """Returns the share of the full price that a fill must earn. Where hits are rare, each counts for more."""
    share = min(1.0, max(_LEAST_PRICE_SHARE, state.estimates.hit_ratio / _FULL_PRICE_HIT_RATIO))
    return share * share


def price_factor(state: CacheState, slot: int) -> float:
    """Returns the price of this item's fill, as a multiple of the full price for the usual size."""
    return state.footprint[slot] / state.estimates.mean_footprint * price_discount(state)


def record_of(state: CacheState, key: int, footprint: int, worth: float) -> int:
    """Finds or adds the item's record. A slot must be free. The size of a held item does not change."""
    slot = slot_of(state, key)
    if slot == NO_SLOT:
        trim_ghosts(state)
        slot = add_record(state, key)
    if not is_held(state, slot):
        state.footprint[slot], state.unit_worth[slot] = footprint, worth / footprint
    return slot


def trim_ghosts(state: CacheState) -> None:
    """Drops unplanned ghosts with few requests for their age, if there are too many."""
    counters = state.counters
    allowed = min(_GHOSTS_EACH * counters.held, _MOST_GHOSTS) + counters.planned + _EXTRA_GHOSTS
    for _ in range(min(_GHOSTS_DROPPED, counters.known - counters.held - allowed)):
        least, lowest = NO_SLOT, math.inf
        for _ in range(_GHOST_SAMPLE):
            slot = random_slot(state, counters.held, counters.known)
            rate = state.frequency[slot] / (counters.clock - state.last_access[slot] + 1.0)
            if state.planned_rate[slot] == 0 and rate < lowest:
                least, lowest = slot, rate
        if least != NO_SLOT:
            drop_ghost(state, least)


def density_of(state: CacheState, slot: int) -> float:
    return rate_of(state, slot) * state.unit_worth[slot]


def sample_for_victim(state: CacheState) -> None:
    """Compares the victim with one random held item, and keeps the weaker as the victim."""
    counters = state.counters
    if counters.held:
        other = random_slot(state, 0, counters.held)
        if not is_held(state, counters.victim) or density_of(state, other) < density_of(state, counters.victim):
            counters.victim = other
        state.estimates.victim_density = density_of(state, counters.victim)


def weakest(state: CacheState) -> int:
    """Returns the slot with the lowest density among the latest admissions, the victim and a random sample."""
    held = state.counters.held
    least, lowest = NO_SLOT, math.inf
    few = held <= _EVICTION_SAMPLE + RECENT_ADMISSIONS
    for turn in range(held if few else _EVICTION_SAMPLE + RECENT_ADMISSIONS + 1):
        if few:
            slot = state.order[turn]
        elif turn < RECENT_ADMISSIONS:
            slot = state.last_admitted[turn]
        else:
            slot = state.counters.victim if turn == RECENT_ADMISSIONS else random_slot(state, 0, held)
        if is_held(state, slot):
            density = density_of(state, slot)
            if density < lowest or (density == lowest and state.last_access[slot] < state.last_access[least]):
                least, lowest = slot, density
    return least


def marginal_density(state: CacheState) -> float:
    """Estimates the marginal density: the earnings of the least useful unit of capacity."""
    counters = state.counters
    if counters.held and not is_held(state, counters.victim):
        counters.victim = weakest(state)
    return density_of(state, counters.victim) if counters.held else 0.0


def break_even_rate(state: CacheState, slot: int) -> float:
    """Returns the rate at which the item would earn as much as what it displaces."""
    return marginal_density(state) / state.unit_worth[slot] if state.footprint[slot] > state.counters.room else 0.0


def may_displace(state: CacheState, slot: int, victim: int) -> bool:
    """Lets an unplanned item displace a planned one only if it is better beyond doubt."""
    if state.planned_rate[slot] > 0 or state.planned_rate[victim] == 0:
        return True
    return requests_ahead(state, slot, density_of(state, victim) / state.unit_worth[slot], _DISPLACING_ERRORS) > 0


def count_unused_prefetch(state: CacheState, slot: int) -> None:
    """Counts the item as a wasted prefetch if it was prefetched and has not earned yet."""
    state.estimates.wasted_prefetches += state.unused_prefetch[slot]
    state.unused_prefetch[slot] = 0


def try_admit(state: CacheState, slot: int, force: bool) -> bool:
    """Admits the item if it earns more than the items that it would evict.

    The evicted slots then follow the held ones in `order`.
    """
    counters = state.counters
    footprint, before, earns = state.footprint[slot], counters.held, density_of(state, slot)
    counters.last_evicted = 0
    if footprint > counters.capacity or (footprint > counters.room and earns < marginal_density(state) and not force):
        return False
    earns *= footprint
    while footprint > counters.room:
        victim = weakest(state)
        earns -= density_of(state, victim) * min(state.footprint[victim], footprint - counters.room)
        if not (force or (earns >= 0 and may_displace(state, slot, victim))):
            counters.victim = victim
            while counters.held < before:
                hold(state, state.order[counters.held])
            return False
        release(state, victim)
    counters.last_evicted = before - counters.held
    for position in range(counters.held, before):
        count_unused_prefetch(state, state.order[position])
    move(state, slot, before)  # so that holding it keeps the evicted slots together
    hold(state, slot)
    state.last_admitted[counters.admissions % RECENT_ADMISSIONS] = slot
    counters.admissions += 1
    return True


#: The functions that compiled code calls: the common ones for every request, and the rare ones occasionally.
COMMON_RULES = (
    take_request,
    claim_on,
    standing_for,
    price_discount,
    price_factor,
    record_of,
    trim_ghosts,
    density_of,
    sample_for_victim,
    marginal_density,
    break_even_rate,
    count_unused_prefetch,
)
RARE_RULES = (admit_unsampled, learn_from, try_fill, weakest, may_displace, try_admit)
