"""One station's side of `adaptive`: items by name, under the same rules as in a replay. No I/O."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from cellcache._arrays import Floats, Ints
from cellcache._model.objective import hit_worths
from cellcache._online.adaptive import book, earnings, keeping
from cellcache._online.adaptive.book import CAPACITY, EVICTED, HELD, KNOWN, ROOM, SHARE, Book
from cellcache._seeds import stable_hash
from cellcache_services._wire.config import StationConfig

_ITEMS_A_STEP, _MOST_UNFETCHABLE = 500, 10_000


class AdaptiveCache:
    """Keeps the names of items, where the shared rules know only their slots."""

    def __init__(self, config: StationConfig) -> None:
        self._books = book.empty_books(np.zeros(1, np.int64), earnings.CELLS, stable_hash(config.station) % 2**63)
        self._book = _only_row(self._books)
        earnings.review(self._book)
        #: Of the admitted items: each one's size, and the name in each slot.
        self._sizes: dict[str, int] = {}
        self._names: dict[int, str] = {}
        self._toggled: set[str] = set()
        self._unfetchable: dict[str, None] = {}
        self.configure(config)

    def configure(self, config: StationConfig) -> None:
        """Take new rules and a new capacity, in the same unit and for the same objective."""
        self._config, self._may_admit = config, config.may_admit
        self._objective, state = config.policy.aim(), self._book.state
        for item in config.never_admitted:
            self.discard(item)
        state[ROOM], state[CAPACITY] = state[ROOM] + config.site.capacity - state[CAPACITY], config.site.capacity
        self._book.levels[SHARE] = sum(config.surroundings.shares) or 1.0
        self._evict_for(0)

    def take_toggled(self) -> set[str]:
        """The items that came or went since the last call."""
        toggled, self._toggled = self._toggled, set()
        return toggled

    def size_of(self, item: str) -> int | None:
        return self._sizes.get(item)

    def sizes(self) -> list[tuple[str, int]]:
        return list(self._sizes.items())

    def bid(self, item: str) -> float:
        return keeping.bid(self._book, _key(item)) if self._may_admit(item) else 0.0

    def hear(self, item: str, size: int, part: int, may_fetch: bool) -> bool:
        """Of a request, in which the station has this part. True if the item was admitted. A size of 0 is unknown."""
        if not self._may_admit(item):
            return False
        known = self._sizes.get(item)
        if size and known is not None and self._config.room_for(size) != self._config.room_for(known):
            self.discard(item)
            self.admit(item, size)
        self._reserve_slots(1)
        key, size = _key(item), size or known or 0
        admitted = keeping.hear(
            self._book,
            key,
            self._config.room_for(size),
            self._worth(size),
            part,
            may_fetch and self._is_fetchable(item),
        )
        if admitted:
            self._note_offer_taken(item, size, book.slot_of(self._book, key))
        return admitted

    def take_plan(self, config: StationConfig, numbers: Ints, gains: Floats, may_fetch: bool) -> Iterator[None]:
        """The station's planned items in this configuration, and what each adds. The caller may pause at each step."""
        catalog, foresight = config.catalog, config.terms.foresight
        numbers, gains = numbers[gains > 0], gains[gains > 0]
        sizes = np.zeros(len(numbers), np.int64) if catalog.sizes is None else catalog.sizes[numbers]
        takes, worths = config.sizes[numbers], hit_worths(sizes, self._objective)
        shares, slots = gains * foresight.scale / worths, np.zeros(len(numbers), np.int64)
        for first in range(0, len(numbers), _ITEMS_A_STEP):
            part = slice(first, first + _ITEMS_A_STEP)
            keys = list(map(_key, catalog.names(numbers[part])))
            self._reserve_slots(len(keys))
            keeping.promise(
                self._book, keys, takes[part].tolist(), worths[part].tolist(), shares[part].tolist(), slots[part]
            )
            yield
        book.end_other_promises(self._books, 0, slots)
        horizon = math.inf if foresight.horizon is None else foresight.horizon
        for done, at in enumerate(np.argsort(-gains / takes, kind="stable").tolist() if may_fetch else (), 1):
            item, slot = catalog.name(int(numbers[at])), int(slots[at])
            if self._is_fetchable(item) and keeping.fetch_ahead(self._book, slot, horizon):
                self._note_offer_taken(
                    item, self._book.takes[slot] if config.terms.capacity_in_bytes else int(sizes[at]), slot
                )
            if done % _ITEMS_A_STEP == 0:
                yield

    def admit(self, item: str, size: int) -> None:
        """Of an item that it does not have, whatever that earns."""
        if not self._may_admit(item) or (takes := self._config.room_for(size)) > self._book.state[CAPACITY]:
            return
        self._evict_for(takes)
        self._reserve_slots(1)
        slot = keeping.record_of(self._book, _key(item), takes, self._worth(size))
        if not self._book.count[slot]:
            earnings.vouch_for(self._book, slot)
        book.hold(self._book, slot)
        self._note_held(item, size, slot)

    def discard(self, item: str) -> None:
        if item in self._sizes:
            book.release(self._book, slot := book.slot_of(self._book, _key(item)))
            self._note_gone(slot)

    def give_up(self, item: str) -> None:
        """No retry will bring it, so from now on only a user's download may."""
        self.discard(item)
        self._unfetchable[item] = None
        if len(self._unfetchable) > _MOST_UNFETCHABLE:
            del self._unfetchable[next(iter(self._unfetchable))]

    def _is_fetchable(self, item: str) -> bool:
        """A fill that no user waits for costs what a hit would save, so it never pays in bytes."""
        return self._objective != "bytes" and item not in self._unfetchable and self._may_admit(item)

    def _worth(self, size: int) -> float:
        return 1.0 if self._objective is None else float(hit_worths(size, self._objective))

    def _reserve_slots(self, count: int) -> None:
        if (needed := self._book.state[KNOWN] + count) > len(self._book.key):
            self._books = book.widened(self._books, needed)
            self._book = _only_row(self._books)

    def _evict_for(self, takes: int) -> None:
        while takes > self._book.state[ROOM]:
            self.discard(self._names[keeping.weakest(self._book)])

    def _note_offer_taken(self, item: str, size: int, slot: int) -> None:
        held = self._book.state[HELD]
        for place in range(held, held + self._book.state[EVICTED]):
            self._note_gone(self._book.order[place])
        self._note_held(item, size, slot)

    def _note_held(self, item: str, size: int, slot: int) -> None:
        self._sizes[item], self._names[slot] = size, item
        self._toggled ^= {item}

    def _note_gone(self, slot: int) -> None:
        del self._sizes[item := self._names.pop(slot)]
        self._toggled ^= {item}


#: Python salts it, so nobody can aim at a collision.
_key = hash


def _only_row(books: Book) -> Book:
    """Python reads a memoryview several times faster than an array."""
    return Book(*(column[0].data for column in books))
