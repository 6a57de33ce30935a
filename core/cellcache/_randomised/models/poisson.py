"""The Boolean model, by the mean number of stations in reach."""

import numpy as np
from scipy.special import gammaln, xlogy

from cellcache._arrays import Floats
from cellcache._errors import InputError

_MAX_MEAN = 5_000


def distribution(mean: float) -> Floats:
    if not 0 <= mean <= _MAX_MEAN:
        raise InputError(f"the mean number of stations in reach must be from 0 to {_MAX_MEAN:,}, not {mean:g}")
    counts = np.arange(int(mean + 10 * np.sqrt(mean) + 30))
    shares = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
    return np.asarray(shares[: np.flatnonzero(shares > 1e-17)[-1] + 1])
