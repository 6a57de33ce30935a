"""The rules of `adaptive`, compiled for all the stations of a replay."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Floats, Ints, Ragged
from cellcache._compiled import compiled, flag, hot, lean, lean_when_compiled, view, whole
from cellcache._model.delay import Rates, seconds_for
from cellcache._online.adaptive import book as records
from cellcache._online.adaptive import earnings, keeping
from cellcache._online.adaptive.book import KNOWN, Book, is_held, slot_of
from cellcache._online.adaptive.earnings import review
from cellcache._online.adaptive.keeping import (
    BYSTANDER,
    KEEPER,
    OVERHEARS,
    PASSED_OVER,
    bid,
    fetch_ahead,
    hear,
    promise,
)
from cellcache._online.loop import BYTES, FILLED, HIT_BYTES, HITS, REQUESTS, SECONDS, WRITTEN, Chunk, home_of, roll

lean_when_compiled(*records.COMMON_RULES, *earnings.COMMON_RULES, *keeping.COMMON_RULES, built_in=True)
lean_when_compiled(*earnings.RARE_RULES, *keeping.RARE_RULES, built_in=False)
_seconds = hot(seconds_for)


class AdaptiveSetting(NamedTuple):
    """What the compiled loop needs besides the stations' books."""

    in_bytes: bool
    may_fetch: bool
    rates: Rates
    holds: Ints  # scratch: for each station in reach
    dice: NDArray[np.uint64]


@view
def _book_at(all: Book, at: int) -> Book:
    return Book(
        all.key[at], all.chain[at], all.takes[at], all.pays[at], all.asked_at[at], all.count[at], all.kind[at],
        all.heat[at], all.promise[at], all.overheard[at], all.on_trial[at], all.place[at], all.order[at],
        all.buckets[at], all.requests[at], all.exposure[at], all.rates[at], all.recent[at], all.latest[at],
        all.levels[at], all.state[at],
    )  # fmt: skip


@lean
def begin(books: Book) -> None:
    for station in range(len(books.state)):
        review(_book_at(books, station))


@lean
def serve(
    books: Book, setting: AdaptiveSetting, chunk: Chunk, worths: Floats, begin: int, end: int, totals: Floats
) -> int:
    """Returns where it stopped: at `end`, or earlier if the books need more slots."""
    members, holds = chunk.reach.values, setting.holds
    for request in range(begin, end):
        item, size, first = chunk.items[request], chunk.sizes[request], chunk.reach.start[chunk.rows[request]]
        in_reach, copies = chunk.reach.start[chunk.rows[request] + 1] - first, 0
        if in_reach == 0:
            continue
        for at in range(in_reach):
            book = _book_at(books, whole(members[first + at]))
            if book.state[KNOWN] == len(book.key):
                return request
            holds[at] = is_held(book, slot_of(book, item))
            copies += holds[at]
        totals[REQUESTS] += 1
        totals[BYTES] += size
        totals[HITS] += copies > 0
        totals[HIT_BYTES] += size * (copies > 0)
        totals[SECONDS] += _seconds(setting.rates, size, copies, in_reach)

        keeper, highest = home_of(chunk, request, first, in_reach, roll(setting.dice)), 0.0
        home = keeper
        for turn in range(0 if copies else in_reach):  # from the user's own station, which wins a tie
            at = (home + turn) % in_reach
            offered = bid(_book_at(books, whole(members[first + at])), item)
            if offered > highest:
                keeper, highest = at, offered
        for at in range(in_reach):
            if copies:
                part = OVERHEARS if copies > holds[at] else KEEPER
            else:
                part = KEEPER if at == keeper else PASSED_OVER if highest > 0 else BYSTANDER
            book, takes = _book_at(books, whole(members[first + at])), whole(size) if setting.in_bytes else 1
            if hear(book, item, takes, worths[request - begin], whole(part), flag(setting.may_fetch)):
                totals[WRITTEN] += size
                totals[FILLED] += size * (part != KEEPER)
    return end


@lean
def enter_plan(books: Book, station: int, keys: Ints, takes: Ints, worths: Floats, shares: Floats, slots: Ints) -> None:
    promise(_book_at(books, station), keys, takes, worths, shares, slots)


@lean
def fetch_planned(books: Book, station: int, slots: Ints, sizes: Floats, horizon: float) -> float:
    """Returns the bytes fetched."""
    book, fetched = _book_at(books, station), 0.0
    for at in range(len(slots)):
        if fetch_ahead(book, slots[at], horizon):
            fetched += sizes[at]
    return fetched


@compiled
def sole_shares(stations: Ints, items: Ints, regions_of: Ragged, shares: Floats) -> Floats:
    """For each copy, the share of users who reach no other. The copies of one item must lie together."""
    found, copies, first = np.zeros(len(items)), np.zeros(len(shares), np.int32), 0
    for end in range(1, len(items) + 1):
        if end < len(items) and items[end] == items[first]:
            continue
        for sweep in range(3):  # count, read, clear
            for copy in range(first, end):
                for at in range(regions_of.start[stations[copy]], regions_of.start[stations[copy] + 1]):
                    region = regions_of.values[at]
                    if sweep == 1:
                        found[copy] += shares[region] * (copies[region] == 1)
                    else:
                        copies[region] += 1 - sweep
        first = end
    return found
