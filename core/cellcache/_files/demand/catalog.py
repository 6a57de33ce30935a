"""Requests in batches, and the catalog that grows from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellcache._arrays import Floats, Ints
from cellcache._demand import Demand
from cellcache._files.reading import Reading


@dataclass
class Requests:
    """A stretch of a file. Without `weights`, each row is one request. An unknown size is 0."""

    items: Ints  # numbers in the catalog
    weights: Floats | None = None
    sizes: Floats | None = None
    times: Floats | None = None
    stations: Sequence[str] | None = None
    positions: tuple[Floats, Floats, bool] | None = None  # x, y and whether in degrees


class Catalog:
    """Numbers items by first appearance and adds up their weights. Memory grows with the items alone."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._index: dict[str, int] = {}
        self._weights, self._sizes = np.zeros(0), np.zeros(0)

    def number(self, name: str) -> int:
        number = self._index.setdefault(name, len(self.names))
        if number == len(self.names):
            self.names.append(name)
        return number

    def add(self, batch: Requests) -> None:
        numbers = batch.items
        if len(self.names) > len(self._weights):
            self._weights, self._sizes = (np.pad(old, (0, len(self.names))) for old in (self._weights, self._sizes))
        np.add.at(self._weights, numbers, 1.0 if batch.weights is None else batch.weights)
        if batch.sizes is not None:
            np.maximum.at(self._sizes, numbers, batch.sizes)  # a smaller answer was partial or cut off

    def sizes(self, reading: Reading) -> Floats | None:
        sizes = np.ceil(self._sizes[: len(self.names)])
        if not sizes.any():
            return None
        if unknown := np.count_nonzero(sizes == 0):
            typical = np.ceil(np.median(sizes[sizes > 0]))
            reading.warn(f"{unknown:,} items have no size and were given the median, {typical:,.0f} bytes")
            sizes[sizes == 0] = typical
        return sizes

    def demand(self, reading: Reading) -> Demand:
        return Demand._sorted(self.names, self._weights[: len(self.names)], self.sizes(reading))
