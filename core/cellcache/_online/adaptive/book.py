"""One station's records of items, held or only remembered, in flat arrays."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cellcache._arrays import Ints

NO_SLOT = -1
RECENT_ADMISSIONS, LATEST_TICKS = 16, 256
#: The entries of `Book.state`. The clock ticks once for each request in the station's reach.
HELD, KNOWN, PLANNED, CAPACITY, ROOM, CLOCK, DICE, VICTIM, ADMISSIONS, REVIEWED_AT, REVIEW_AT, EVICTED = range(12)
#: The entries of `Book.levels`. Means over recent requests, and the station's share of the network's users;
USUAL_TAKES, USUAL_WORTH, HIT_RATIO, SHARE = range(4)
#: and what the weakest item earns, what unplanned items that looked better got and were expected to, and their ratio.
FLOOR, EARNED, EXPECTED, TRUST = range(4, 8)
#: Of the planned items that were fetched ahead, those that then earned, and those that were evicted or overdue first.
USED, WASTED = range(8, 10)
_BY_SLOT = 14  # the first fields


class Book(NamedTuple):
    """Of one station; or, with one more dimension in each array, of several."""

    key: Any
    chain: Any  # the next slot in its bucket
    takes: Any  # of the capacity
    pays: Any  # what one hit is worth, for each unit that the item takes
    asked_at: Any
    count: Any
    kind: Any
    heat: Any  # its requests, fading fast
    promise: Any  # the requests a tick that the plan expects; 0 if it is not planned
    overheard: Any  # the requests since it last earned that another station served
    on_trial: Any  # it was fetched ahead, and has not earned yet
    place: Any  # in `order`
    #: The held slots, then the remembered ones, then the free ones.
    order: Any
    buckets: Any
    # By kind of item and age: the requests seen, the ticks that items spent there, and the rate that follows.
    requests: Any
    exposure: Any
    rates: Any
    recent: Any  # the slots last admitted
    latest: Any  # and those last asked for
    levels: Any
    state: Any


def empty_books(capacity: Ints, cells: int, seed: int) -> Book:
    """One row of each array for each station."""
    count = len(capacity)
    state = np.zeros((count, 12), np.int64)
    state[:, CAPACITY] = state[:, ROOM] = capacity
    state[:, VICTIM], state[:, DICE] = NO_SLOT, np.random.default_rng(seed).integers(1, 2**31 - 1, count)
    kinds = (np.int64, np.int32, np.int64, np.float64, np.int64, np.int32, np.int32, *[np.float64] * 2, *[np.int32] * 5)
    arrays = [
        *(np.zeros((count, 0), kind) for kind in kinds),
        *(np.zeros((count, cells)) for _ in range(3)),
        *(np.zeros((count, length), np.int32) for length in (RECENT_ADMISSIONS, LATEST_TICKS)),
        np.ones((count, 10)),
        state,
    ]
    return widened(Book(*arrays), 1)


def widened(books: Book, slots: int) -> Book:
    """With at least so many slots in each row."""
    (count, before), width = books.key.shape, 2 ** max(6, (slots - 1).bit_length())
    if width <= before:
        return books
    books = Book(*(np.pad(column, ((0, 0), (0, width - before))) for column in books[:_BY_SLOT]), *books[_BY_SLOT:])
    books.order[:, before:] = books.place[:, before:] = np.arange(before, width)
    books.buckets[:] = NO_SLOT
    for row in range(count):
        known = books.order[row, : books.state[row, KNOWN]]
        known = known[np.argsort(bucket := books.key[row, known] & (width - 1), kind="stable")]
        bucket.sort()
        books.buckets[row, bucket] = known  # the last one of each stays
        books.chain[row, known] = np.where(np.diff(bucket, prepend=-1) == 0, np.roll(known, 1), NO_SLOT)
    return books


def end_other_promises(books: Book, row: int, slots: Ints) -> None:
    """Only the items in these slots stay planned."""
    kept = books.promise[row, slots]
    books.promise[row] = 0
    books.promise[row, slots], books.state[row, PLANNED] = kept, np.count_nonzero(kept)


def slot_of(book: Book, key: int) -> int:
    slot: int = book.buckets[key & (len(book.buckets) - 1)]
    while slot != NO_SLOT and book.key[slot] != key:
        slot = book.chain[slot]
    return slot


def is_held(book: Book, slot: int) -> bool:
    return bool(slot != NO_SLOT and book.place[slot] < book.state[HELD])


def enter(book: Book, key: int) -> int:
    """A new record. A slot must be free."""
    slot: int = book.order[book.state[KNOWN]]
    bucket = key & (len(book.buckets) - 1)
    book.state[KNOWN] += 1
    book.key[slot], book.chain[slot], book.buckets[bucket] = key, book.buckets[bucket], slot
    book.asked_at[slot], book.count[slot], book.kind[slot], book.on_trial[slot] = book.state[CLOCK], 0, 0, 0
    book.overheard[slot] = 0
    book.heat[slot] = book.promise[slot] = 0.0
    return slot


def forget(book: Book, slot: int) -> None:
    """Of an item that is not held."""
    bucket = book.key[slot] & (len(book.buckets) - 1)
    earlier = book.buckets[bucket]
    if earlier == slot:
        book.buckets[bucket] = book.chain[slot]
    else:
        while book.chain[earlier] != slot:
            earlier = book.chain[earlier]
        book.chain[earlier] = book.chain[slot]
    book.state[KNOWN] -= 1
    move(book, slot, book.state[KNOWN])


def hold(book: Book, slot: int) -> None:
    move(book, slot, book.state[HELD])
    book.state[HELD] += 1
    book.state[ROOM] -= book.takes[slot]


def release(book: Book, slot: int) -> None:
    """Its slot comes to lie just after the held ones."""
    book.state[HELD] -= 1
    book.state[ROOM] += book.takes[slot]
    move(book, slot, book.state[HELD])


def move(book: Book, slot: int, place: int) -> None:
    other, before = book.order[place], book.place[slot]
    book.order[before], book.place[other] = other, before
    book.order[place], book.place[slot] = slot, place


def roll(book: Book, sides: int) -> int:
    book.state[DICE] = book.state[DICE] * 48_271 % 2_147_483_647
    result: int = book.state[DICE] * sides >> 31
    return result


def drawn(book: Book, first: int, end: int) -> int:
    """A random slot from this stretch of `order`."""
    slot: int = book.order[first + roll(book, end - first)]
    return slot


#: What compiled code calls.
COMMON_RULES = (slot_of, is_held, enter, forget, hold, release, move, roll, drawn)
