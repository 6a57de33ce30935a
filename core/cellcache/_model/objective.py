"""What a plan is made for."""

from typing import Literal

import numpy as np

from cellcache._arrays import Floats
from cellcache._delay import Delay
from cellcache._demand import Demand
from cellcache._errors import InputError

#: The least delay under this model, the most bytes served from caches, or with None the most hits.
Objective = Delay | Literal["bytes"] | None


def checked_objective(given: object) -> Objective:
    if isinstance(given, Delay):
        return given
    if given not in (None, "hit", "bytes"):
        raise InputError(f"there is no objective {given!r}; give 'hit', 'bytes' or a cellcache.Delay")
    return "bytes" if given == "bytes" else None


def first_copy_values(demand: Demand, objective: Objective) -> Floats:
    """By rank, what a user's first copy in reach saves: a share of the requests, bytes or delay of empty caches."""
    if objective is None:
        return demand.popularity
    if demand.sizes is None:
        measure = "the byte hit ratio" if objective == "bytes" else "delay"
        raise InputError(f"{measure} depends on the items' sizes; add a size column to the demand, or give --sizes")
    mean_size = float(demand.popularity @ demand.sizes)
    if objective == "bytes":
        return np.asarray(demand.popularity * demand.sizes / mean_size)
    return np.asarray(demand.popularity * objective._first_gain(demand.sizes) / objective.seconds(mean_size, 0, 1))
