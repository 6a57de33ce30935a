"""Slices: the parts, at fixed offsets, in which a large object is fetched and kept.

A slice is an item of its own. Its id is its object's key with its bytes, as in `/film.mp4#bytes=0-1048575`, and names
no version. No key has a `#`, so no request can name a slice. Since the id gives the bytes and not just an index,
stations that cut at different sizes cannot mistake each other's slices.
"""

from __future__ import annotations

import re
from typing import NamedTuple

#: An object of more bytes than one slice is sliced.
DEFAULT_SLICE_BYTES, LEAST_SLICE_BYTES, MOST_SLICE_BYTES = 2**20, 2**16, 2**23
SLICE_MARK = "#bytes="
_SLICE_ID = re.compile(rf"((?:/|https?://)[^#]*){SLICE_MARK}(0|[1-9][0-9]{{0,14}})-([1-9][0-9]{{0,14}})")


class Slice(NamedTuple):
    """The bytes from `first` up to `end`. An object's last slice may have fewer, and is named as if it had them all."""

    first: int
    end: int

    @classmethod
    def at(cls, position: int, slice_bytes: int) -> Slice:
        first = position - position % slice_bytes
        return cls(first, first + slice_bytes)

    @property
    def span(self) -> str:
        """The first and the last byte, as HTTP writes them."""
        return f"{self.first}-{self.end - 1}"

    def id_in(self, key: str) -> str:
        return f"{key}{SLICE_MARK}{self.span}"


def split_slice(item: str) -> tuple[str, Slice | None]:
    """Split a slice's id into its object's key and the slice. Any other id comes back whole, with None."""
    found = _SLICE_ID.fullmatch(item) if SLICE_MARK in item else None
    if found and 0 <= int(found[3]) - int(found[2]) < MOST_SLICE_BYTES:
        return found[1], Slice(int(found[2]), int(found[3]) + 1)
    return item, None


def object_of(item: str) -> str:
    """Return the key of a slice's object, and any other id as it is."""
    return split_slice(item)[0] if SLICE_MARK in item else item
