"""Requests in batches, and the catalog that grows from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellcache._arrays import Flags, Floats, Ints
from cellcache._errors import counted, quoted
from cellcache._files.reading import Reading
from cellcache._model.demand import Demand


@dataclass
class Requests:
    """A batch of rows from a file.

    Without `weights`, each row is one request, or `repeats` of them. An unknown size is 0.
    """

    items: Ints  # numbers in the catalog
    weights: Floats | None = None
    repeats: Floats | None = None
    sizes: Floats | None = None
    in_part: Flags | None = None  # whether the answer was a range
    times: Floats | None = None
    stations: Sequence[str] | None = None
    positions: tuple[Floats, Floats, bool] | None = None  # x, y and whether in degrees
    # Only for a replay of ranges: the bytes that were sent, as in `Spans`, and whether the row continues a viewing.
    first_bytes: Floats | None = None
    lengths: Floats | None = None
    further: Flags | None = None


class ItemCounts:
    """Numbers items by first appearance and adds up their weights. Memory grows only with the number of items."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._index: dict[str, int] = {}
        self._weights, self._sizes = np.zeros(0), np.zeros(0)
        self._seen_in_part = np.zeros(0, np.bool_)

    def number(self, name: str) -> int:
        number = self._index.setdefault(name, len(self.names))
        if number == len(self.names):
            self.names.append(name)
        return number

    def add(self, batch: Requests) -> None:
        numbers = batch.items
        if len(self.names) > len(self._weights):
            self._weights, self._sizes = (np.pad(old, (0, len(self.names))) for old in (self._weights, self._sizes))
            self._seen_in_part = np.pad(self._seen_in_part, (0, len(self.names)))
        amounts = batch.repeats if batch.weights is None else batch.weights
        np.add.at(self._weights, numbers, 1.0 if amounts is None else amounts)
        if batch.in_part is not None:
            self._seen_in_part[numbers[batch.in_part]] = True
        if batch.sizes is not None:
            np.maximum.at(self._sizes, numbers, batch.sizes)  # a smaller response was truncated

    def raise_sizes(self, least: Floats) -> Ints:
        """Make the first items at least so large, and return those that grew."""
        count = min(len(least), len(self.names))
        grown = np.flatnonzero(least[:count] > self._sizes[:count])
        self._sizes[grown] = least[grown]
        return grown

    def sizes(self, reading: Reading) -> Floats | None:
        sizes = np.ceil(self._sizes[: len(self.names)])
        in_part = np.flatnonzero(self._seen_in_part[: len(sizes)] & (sizes == 0)).tolist()
        if in_part:
            reading.warn(
                f"the size of {counted(len(in_part), 'item')} is unknown, as only ranges were sent (status 206): "
                f"{quoted(map(self.names.__getitem__, in_part), 3)}. To know it, log the Content-Range header"
            )
        if not sizes.any():
            return None
        if unknown := int(np.count_nonzero(sizes == 0)):
            typical = np.ceil(np.median(sizes[sizes > 0]))
            reading.warn(f"the median size, {typical:,.0f} bytes, was given to {counted(unknown, 'item')} without one")
            sizes[sizes == 0] = typical
        return sizes

    def repeats_any(self) -> bool:
        return bool((self._weights > 1).any())

    def demand(self, reading: Reading) -> Demand:
        return Demand._sorted(self.names, self._weights[: len(self.names)], self.sizes(reading))
