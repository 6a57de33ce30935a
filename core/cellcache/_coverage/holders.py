"""What a copy of each item adds at one station, given what its neighbours hold. Agents and the monitor share this.

That depends only on which neighbours hold the item. So items with the same holders are one class, and the regions
are gone through once for each class, never for each item.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cellcache._arrays import Flags, Floats, Ints

_GROUP = 32  # holders whose bits go into one key, below the class that the earlier ones give
_CHUNK_CELLS = 500_000


def holder_classes(count: int, held: Sequence[Ints]) -> tuple[Ints, Flags]:
    """From the items of each holder: the class of each of `count` items, and a table of classes by holders."""
    classes, members = np.zeros(count, np.int64), np.zeros((1, 0), np.bool_)
    for first in range(0, len(held) if count else 0, _GROUP):
        group, keys = held[first : first + _GROUP], classes << _GROUP if first else classes
        for bit, items in enumerate(group):
            keys[items] += 1 << bit
        # Items of nearly equal popularity mostly have the same holders, so there are far fewer runs to sort.
        runs = np.flatnonzero(np.concatenate(([True], keys[1:] != keys[:-1], [True])))
        distinct, kind = np.unique(keys[runs[:-1]], return_inverse=True)
        classes = np.repeat(kind, runs[1:] - runs[:-1])
        members = np.hstack((members[distinct >> _GROUP], (distinct[:, None] >> np.arange(len(group))) & 1 > 0))
    return classes, members if count else np.zeros((1, len(held)), np.bool_)


def copies_by_region(members: Flags, covers: Flags) -> Iterator[NDArray[np.floating]]:
    """For some classes at a time, how many holders cover each region. `covers` is holders by regions."""
    step, weights = _CHUNK_CELLS // max(1, covers.shape[1]) + 1, covers.astype(np.float32)
    for first in range(0, len(members), step):
        yield members[first : first + step].astype(np.float32) @ weights


def exclusive_shares(count: int, held: Sequence[Ints], covers: Flags, shares: Floats) -> Floats:
    """For each item, the share of users under the station whom none of its holders reaches."""
    classes, members = holder_classes(count, held)
    return np.concatenate([(copies == 0) @ shares for copies in copies_by_region(members, covers)])[classes]
