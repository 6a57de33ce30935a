"""The optimal probabilities of independent placement (Błaszczyszyn and Giovanidis, Theorem 1)."""

import numpy as np
from numpy.polynomial import polynomial

from cellcache._arrays import Floats

_GRID = np.linspace(0, 1, 2**14 + 1)


def optimal_probabilities(popularity: Floats, coverage: Floats, capacity: int) -> Floats:
    """The chance that a station holds each item, without the trailing zeros. They sum to the capacity."""
    if capacity >= len(popularity):
        return np.ones(len(popularity))
    # The gain from raising an item's probability, per unit of popularity, against 1 - probability.
    slope = polynomial.polyval(_GRID, polynomial.polyder(coverage))

    def at(price: float) -> Floats:
        head = popularity[: np.searchsorted(-popularity, -price / slope[-1])]
        return np.asarray(1 - np.interp(price / head, slope, _GRID))

    low, high = 1e-300, float(popularity[0] * slope[-1]) * 2
    for _ in range(64):
        middle = float(np.sqrt(low) * np.sqrt(high))
        low, high = (middle, high) if at(middle).sum() >= capacity else (low, middle)
    fewer, more = at(high), at(low)
    if more.sum() < capacity:  # only items that nobody asks for are left
        return np.ones(capacity)
    # The sum jumps where items tie, so mix the two sides to fill the cache exactly.
    fewer = np.pad(fewer, (0, len(more) - len(fewer)))
    spread = more.sum() - fewer.sum()
    mixed = fewer + (more - fewer) * ((capacity - fewer.sum()) / spread if spread else 0)
    return np.trim_zeros(np.clip(mixed, 0, 1), "b")
