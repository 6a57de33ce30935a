"""From probabilities to one station's items."""

import numpy as np

from cellcache._arrays import Floats, Ints
from cellcache._seeds import stable_hash

_UNIT = 2**36


def draw(probabilities: Floats, seed: int, station: str) -> Ints:
    """Exactly `sum(probabilities)` distinct items, each with its own probability; fixed by seed and station.

    The items are laid end to end and cut at points one slot apart. Whole numbers keep rounding from
    dropping an item or drawing one twice.
    """
    lengths = np.floor(probabilities * _UNIT).astype(np.int64)
    slots = round(float(probabilities.sum()))
    room = np.where(probabilities > 0, _UNIT - lengths, 0)
    lengths += np.clip(slots * _UNIT - lengths.sum() - (np.cumsum(room) - room), 0, room)
    cuts = stable_hash(seed, station) % _UNIT + _UNIT * np.arange(slots)
    return np.searchsorted(np.cumsum(lengths), cuts, side="right")
