"""Filling a cache of any size in a few passes over arrays."""

import numpy as np

from cellcache._arrays import Floats, Ints
from cellcache._planners.response import first_fit

_SORTED_UP_TO = 1_000


def in_order(order: Ints, size: Ints, room: int) -> Ints:
    """Take the items in this order, passing over those that do not fit."""
    return order[first_fit(np.arange(len(order)), size[order], room)]


def by_score(items: Ints, score: Floats, size: Ints, room: int) -> Ints:
    """Take the items with the highest scores until the room is full. Halving finds the cut without a full sort."""
    taken = []
    while len(items) > _SORTED_UP_TO:
        items = items[np.argpartition(score[items], half := len(items) // 2)]
        lower, upper = items[:half], items[half:]
        if (load := size[upper].sum(dtype=np.float64)) <= room:
            taken.append(upper)
            items, room = lower, room - int(load)
        else:
            items = upper
    return np.concatenate([*taken, in_order(items[np.argsort(-score[items], kind="stable")], size, room)])
