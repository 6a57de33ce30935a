"""A station's best response: the decision rule that agents run as it is and planners run compiled."""

import numpy as np

from cellcache._arrays import Flags, Floats, Ints

#: A newcomer must beat a held item by this factor, so that rounding is never taken for a gain.
STRICT_GAIN = 1 + 1e-12


def best_items(worth: Floats, held: Flags, capacity: int) -> Ints:
    """The `capacity` items of most worth, in order. A tie keeps what is held, then prefers the earlier item."""
    claim = worth.copy()
    claim[held] = claim[held] * STRICT_GAIN + 1e-300
    return np.sort(np.argsort(-claim, kind="mergesort")[:capacity])
