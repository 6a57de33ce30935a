"""Cutting a trace's requests into requests for slices, as a door does."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cellcache._arrays import Flags, Floats, Ints
from cellcache._errors import InputError
from cellcache._files.demand.ranges import MAX_SLICED_SIZE
from cellcache._model.slices import LEAST_SLICE_BYTES, MOST_SLICE_BYTES, SLICE_MARK, Slice
from cellcache._units import byte_count


class Cuts(NamedTuple):
    """How each request for a slice belongs to a user's request. All are empty in a replay of whole items."""

    requests: Ints  # the number of the user's request in the trace
    sent: Floats  # the bytes of the slice that the user got
    shares: Floats  # their share of all that the user got
    is_last: Flags
    picks: Floats  # from 0 to 1, and the same throughout a user's request, since it comes in at one door


UNCUT = Cuts(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, np.bool_), np.zeros(0))


def slice_bytes_of(size: float | str) -> int:
    count = byte_count(size, "the slice size")
    if count % 1 or (count and not LEAST_SLICE_BYTES <= count <= MOST_SLICE_BYTES):
        raise InputError(f"the slice size is whole bytes from 64KiB to 8MiB, or 0 for whole objects, not {size}")
    return int(count)


class Slicing:
    """Numbers the slices of all objects in a row, and keeps nothing for each slice.

    An object of at most one slice has one number, and keeps its own id.
    """

    def __init__(self, slice_bytes: int, keys: list[str], sizes: Floats) -> None:
        for large in np.flatnonzero(sizes > MAX_SLICED_SIZE)[:1]:
            raise InputError(
                f"item {keys[large]!r} has {sizes[large]:,.0f} bytes, and at most {MAX_SLICED_SIZE:,} can be cut into "
                "slices; leave it out with --demand-where, or give --slice-size 0"
            )
        self.slice_bytes, self._keys, self._sizes = slice_bytes, keys, sizes.astype(np.int64)
        #: By object, the number of its first slice; and at the end, the number of all slices.
        self._starts = np.append(0, np.cumsum(-(-self._sizes // slice_bytes)))

    def _located(self, items: Ints) -> tuple[Ints, Ints]:
        """Return each slice's object, and its first byte."""
        objects = self._starts.searchsorted(items, "right") - 1
        return objects, (items - self._starts[objects]) * self.slice_bytes

    def sizes_of(self, items: Ints) -> Floats:
        objects, first = self._located(items)
        return np.asarray(np.minimum(self._sizes[objects] - first, self.slice_bytes), np.float64)

    def names(self, items: list[int]) -> list[str]:
        objects, firsts = (each.tolist() for each in self._located(np.array(items, np.int64)))
        return [self._name(number, first) for number, first in zip(objects, firsts, strict=True)]

    def _name(self, number: int, position: int) -> str:
        key = self._keys[number]
        return Slice.at(position, self.slice_bytes).id_in(key) if self._sizes[number] > self.slice_bytes else key

    def all_of(self, number: int) -> range:
        return range(self._starts[number], self._starts[number + 1])

    def one_of(self, number: int, span: str) -> range:
        """Return the number of an object's slice with the bytes `FIRST-LAST`, or none if the object ends before."""
        first = span.partition("-")[0]
        if not (first.isdecimal() and len(first) < 20 and Slice.at(int(first), self.slice_bytes).span == span):
            raise InputError(
                f"the placement has {self._keys[number] + SLICE_MARK + span!r}, which is no slice of "
                f"{self.slice_bytes:,} bytes; give the --slice-size that it was made with"
            )
        return self.all_of(number)[int(first) // self.slice_bytes :][:1]

    def cut(
        self, objects: Ints, first: Floats, length: Floats, picks: Floats, before: int, most: int
    ) -> Iterator[tuple[Ints, Cuts]]:
        """Yield the slices that these requests touch, at `most` so many at a time. `before` counts earlier requests.

        A response without a body touches the slice in which it would have begun.
        """
        sizes, step = self._sizes[objects], self.slice_bytes
        begin = np.clip(np.where(first < 0, sizes + first, first), 0, sizes - 1).astype(np.int64)
        end = np.minimum(begin + length, sizes).astype(np.int64)
        last = np.maximum(end - 1, begin) // step
        reached = np.cumsum(last - begin // step + 1)
        for at in range(0, int(reached[-1]), most):
            places = np.arange(at, min(at + most, reached[-1]))
            rows = reached.searchsorted(places, "right")
            index = last[rows] - (reached[rows] - 1 - places)
            sent = np.minimum(end[rows], (index + 1) * step) - np.maximum(begin[rows], index * step)
            shares = np.maximum(sent, 1) / np.maximum(end - begin, 1)[rows]
            cuts = Cuts(before + rows, sent.astype(np.float64), shares, index == last[rows], picks[rows])
            yield self._starts[objects[rows]] + index, cuts
