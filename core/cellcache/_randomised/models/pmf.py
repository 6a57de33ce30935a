"""A distribution that is given outright."""

import numpy as np

from cellcache._arrays import Floats
from cellcache._errors import InputError

_ROUNDING = 1e-3  # published tables have three or four digits


def distribution(*shares: float) -> Floats:
    given = np.array(shares, np.float64)
    for count in np.flatnonzero(~(given >= 0))[:1]:
        raise InputError(f"the share of users who reach {count} stations is {given[count]}; it must be 0 or more")
    if not abs(given.sum() - 1) <= _ROUNDING:
        raise InputError(f"the probabilities sum to {given.sum():g}, not 1; the first is that of no station in reach")
    return np.asarray(given / given.sum())
