"""The catalog: the items worth considering, numbered in descending order of value for their size."""

from __future__ import annotations

import hashlib
import io
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cellcache._arrays import Floats, Ints, starts_of
from cellcache._model.keys import IRREGULAR, normal, without_slice_marks
from cellcache._model.slices import SLICE_MARK, object_of
from cellcache_services._wire.documents import Document
from cellcache_services._wire.items import ItemSet, Key, array_of, bitmap_of

_CHUNK = 50_000  # names made at a time, so that a million are never all in memory as objects
_FEW = 8  # fewer names are found more quickly one by one


class Catalog:
    """The names, values and sizes of the numbered items.

    A process holds each catalog once, however many stations it runs. That takes some 40 bytes an item, plus the names.

    Names are stored in one string and found by 64-bit hashes. Python salts those, so nobody can craft a collision,
    and a chance one would only mistake the worth of one item.
    """

    def __init__(self, text: str, starts: Ints, popularity: Floats, sizes: Ints | None) -> None:
        self._text, self._starts = text, starts
        #: The value of an item's first copy to each user: its popularity, or the share of bytes or delay it saves.
        self.popularity = popularity
        self.sizes = sizes
        #: Equal for catalogs that give the same names the same numbers.
        self.numbering = hashlib.blake2b(self._encoded_text() + starts.tobytes(), digest_size=8).hexdigest()
        hashes = np.empty(len(self), np.int64)
        for first in range(0, len(self), _CHUNK):
            edges = starts[first : first + _CHUNK + 1].tolist()
            hashes[first : first + _CHUNK] = [hash(text[begin:end]) for begin, end in pairwise(edges)]
        self._by_hash = np.argsort(hashes)
        self._hashes = hashes[self._by_hash]
        self._hash_view = self._hashes.data
        self._last_renumbering: tuple[str, Ints] | None = None

    @classmethod
    def of(cls, names: Sequence[str], popularity: Floats, sizes: Ints | None = None) -> Catalog:
        return cls("".join(names), starts_of(np.fromiter(map(len, names), np.int64, len(names))), popularity, sizes)

    @classmethod
    def read(cls, document: Document) -> Catalog:
        with np.load(io.BytesIO(document.content())) as parts:
            text, starts = parts["names"].tobytes().decode(errors="surrogatepass"), starts_of(parts["lengths"])
            catalog = cls(text, starts, parts["popularity"], parts.get("sizes"))
        catalog.document, _ = (
            document,
            catalog.respelled,
        )  # computed now: it may be slow, and this is off the event loop
        return catalog

    @cached_property
    def document(self) -> Document:
        """The catalog as it is sent and stored: a NumPy archive."""
        parts: dict[str, Any] = {
            "names": np.frombuffer(self._encoded_text(), np.uint8),
            "lengths": np.diff(self._starts).astype(np.int32),
            "popularity": self.popularity,
        }
        if self.sizes is not None:
            parts["sizes"] = self.sizes
        np.savez(file := io.BytesIO(), **parts)
        return Document.of(file.getvalue())

    @cached_property
    def respelled(self) -> dict[str, list[str]]:
        """The ids that are request targets in a non-normal spelling, keyed by their normal spelling."""
        found: dict[str, list[str]] = {}
        position, text = 0, without_slice_marks(self._text) if "/" in self._text else ""
        while odd := IRREGULAR.search(text, position):
            number = bisect_right(self._starts.data, odd.start()) - 1
            name, position = self.name(number), int(self._starts[number + 1])
            if name.startswith("/") and object_of(name) == name and (key := normal(name)) != name:
                found.setdefault(key, []).append(name)
        return found

    @cached_property
    def slices(self) -> ItemSet:
        """The items that are slices. With many of them it takes a while. The caller must not change the set."""
        numbers, names = self._containing(SLICE_MARK)
        return ItemSet(bitmap_of(numbers[np.array([object_of(name) != name for name in names], np.bool_)]))

    def slices_of(self, key: str) -> list[str]:
        """Return the ids of one object's slices."""
        return [name for name in self._containing(key + SLICE_MARK)[1] if object_of(name) == key != name]

    def _containing(self, part: str) -> tuple[Ints, list[str]]:
        """Return the numbers and the names of the items in which this text begins."""
        positions, at = [], -1
        while (at := self._text.find(part, at + 1)) >= 0:
            positions.append(at)
        numbers = np.unique(self._starts.searchsorted(np.array(positions, np.int64), "right") - 1)
        return numbers, self.names(numbers)

    def _encoded_text(self) -> bytes:
        return self._text.encode(errors="surrogatepass")

    def __len__(self) -> int:
        return len(self.popularity)

    @cached_property
    def slots(self) -> Ints:
        """The size of every item when capacities count slots: 1."""
        return np.broadcast_to(np.int64(1), len(self))

    def key(self, name: str) -> Key:
        at = bisect_left(hashes := self._hash_view, wanted := hash(name))  # for one name, quicker than NumPy
        return int(self._by_hash[at]) if at < len(hashes) and hashes[at] == wanted else name

    def name(self, key: Key) -> str:
        return key if isinstance(key, str) else self._text[self._starts[key] : self._starts[key + 1]]

    def names(self, numbers: Ints) -> list[str]:
        text, spans = self._text, zip(self._starts[numbers].tolist(), self._starts[numbers + 1].tolist(), strict=True)
        return [text[begin:end] for begin, end in spans]

    def numbers(self, names: Sequence[str]) -> Ints:
        """Return the number of each name, or -1 for a name that the catalog lacks."""
        return self._found(np.fromiter(map(hash, names), np.int64, len(names)))

    def _found(self, hashes: Ints) -> Ints:
        if not len(self):
            return np.full(len(hashes), -1)
        at = np.minimum(self._hashes.searchsorted(hashes), len(self) - 1)
        return np.where(self._hashes[at] == hashes, self._by_hash[at], -1)

    def set_of(self, names: Iterable[str]) -> ItemSet:
        if len(listed := list(names)) < _FEW:
            items = ItemSet()
            for name in listed:
                items.put(self.key(name), True)
            return items
        numbers = self.numbers(listed)
        return ItemSet(bitmap_of(numbers[numbers >= 0]), (listed[at] for at in np.flatnonzero(numbers < 0).tolist()))

    def listed(self, items: ItemSet, first: Sequence[str] = (), offset: int = 0, limit: int | None = None) -> list[str]:
        """Return a page of a set's names: those in `first`, then in the catalog's order, then the others sorted."""
        if limit == 0 or not items:
            return []
        leading = [name for name in first if self.key(name) in items]
        rest = items - self.set_of(leading) if leading else items
        end = len(items) if limit is None else offset + limit
        names = leading[offset:end]
        offset, end = max(0, offset - len(leading)), max(0, end - len(leading))
        names += self.names(array_of(rest.numbers)[offset:end]) if end else []
        offset, end = max(0, offset - len(rest.numbers)), max(0, end - len(rest.numbers))
        return names + (sorted(rest.others)[offset:end] if end else [])

    def renumbered(self, items: ItemSet, old: Catalog) -> ItemSet:
        """Return a new set with the same items as `items`, which is numbered by the catalog `old`."""
        if old.numbering == self.numbering:
            return items.copy()
        before = array_of(items.numbers)
        after, result = self.renumbering(old)[before], self.set_of(items.others)
        result.numbers |= bitmap_of(after[after >= 0])
        result.others.update(old.names(before[after < 0]))
        return result

    def renumbering(self, old: Catalog) -> Ints:
        """Map each number of `old` to its number here, or -1. The result is cached, as all stations need it."""
        known = self._last_renumbering
        if known is None or known[0] != old.numbering:
            numbers = np.empty(len(old), np.int64)
            numbers[old._by_hash] = self._found(old._hashes)
            known = self._last_renumbering = (old.numbering, numbers)
        return known[1]


#: The empty catalog, under which a set holds every item by name.
NO_CATALOG = Catalog.of([], np.zeros(0))
