"""One run of a planner: its seed, its budget, and who is watching."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from cellcache._cooling import Cooling


@dataclass
class Run:
    seed: int = 0
    time_limit_s: float | None = None
    steps: int | None = None
    workers: int = 1
    cooling: Cooling = field(default_factory=Cooling)
    stop: threading.Event = field(default_factory=threading.Event)
    group_size: int | None = None
    #: A randomised planner leaves its expected hit probability here.
    expected: float | None = None
    #: The hit probability that fetching one byte, or one item, must earn.
    move_price: float = 0.0
    #: Told the candidates' value so far.
    report: Callable[[float], None] = lambda value: None
    #: No placement's candidates are worth more.
    bound: float = math.inf
    began: float = field(default_factory=time.perf_counter)

    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.seed % 2**64)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def over(self) -> bool:
        return self.stop.is_set() or (self.time_limit_s is not None and self.seconds >= self.time_limit_s)

    def tighten(self, bounds: Iterable[float]) -> None:
        for bound in bounds:
            self.bound = min(self.bound, bound)

    def abandon(self) -> None:
        """End whatever still works for this run, without touching the caller's `stop`."""
        self.time_limit_s = 0

    def sweeps(self, stations: int, usual: int) -> Iterator[float]:
        """For each sweep of one step a station, how far the run has come, from 0 to 1.

        A step budget sets the pace if there is one, then a time limit, and otherwise `usual` sweeps.
        """
        if self.steps is None and self.time_limit_s is not None:
            while not self.over and (progress := self.seconds / (0.9 * self.time_limit_s)) < 1:
                yield progress
            return
        count = usual if self.steps is None else -(-self.steps // stations)
        for sweep in range(count):
            if self.over:
                return
            yield sweep / max(1, count - 1)
