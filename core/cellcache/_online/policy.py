"""What an online policy is. Agents run the decisions as they are, and the replay runs them compiled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import NamedTuple

from cellcache._errors import InputError
from cellcache._online.policies import POLICIES
from cellcache._spec import built_from

#: The size that delays are computed for when the items have none.
USUAL_SIZE = 1e9


class Sight(NamedTuple):
    """What one station in reach knows of a request. Every field is a float, and 1 or 0 stands for yes or no."""

    holds: float
    #: Whether it is the one station picked for the request: a holder if there is one.
    chosen: float
    #: Whether the item would fit with nothing evicted.
    has_room: float
    copies: float
    in_reach: float
    size: float
    #: The seconds that the last copy in reach saves, and that one more would.
    gain_kept: float
    gain_added: float
    #: The largest gain that any copy could have among the requests this station has seen; and per byte.
    best_gain: float
    best_gain_per_byte: float
    q: float
    #: 0 unless the user gave it.
    beta: float


@dataclass(frozen=True)
class OnlinePolicy:
    """`chance` gives the probability that a station acts: a holder promotes the item, and any other admits it.

    It must be a function that Numba can compile.
    """

    name: str
    chance: Callable[[Sight], float]
    q: float = 0.01
    beta: float = 0.0
    #: Evict by greedy-dual-size, and not the least recently used item.
    by_size: bool = False
    #: The user asks only one of the stations in reach.
    single: bool = False

    def __post_init__(self) -> None:
        if not (0 < self.q <= 1 and 0 <= self.beta < 1e100):
            raise InputError("q is more than 0 and at most 1, and beta is more than 0")


def online_policy(text: str) -> OnlinePolicy:
    """From a name in `POLICIES`, perhaps with parameters, as in `qlru-hs:q=0.001`."""
    name, _, arguments = text.partition(":")
    if name not in POLICIES:
        raise InputError(f"there is no policy {name!r}; choose from {', '.join(POLICIES)}")
    policy: OnlinePolicy = import_module(f"cellcache._online.policies.{name.replace('-', '_')}").POLICY

    def tuned(q: float = policy.q, beta: float = policy.beta) -> OnlinePolicy:
        return replace(policy, name=text, q=q, beta=beta)

    return built_from(tuned, arguments, f"policy {name}")
