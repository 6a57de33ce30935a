"""The time at which each request of a replay is made."""

from __future__ import annotations

import math
from bisect import bisect_left
from datetime import timedelta

import numpy as np

from cellcache._arrays import Floats, Ints
from cellcache._errors import InputError
from cellcache._online.traffic import Traffic


class Clock:
    """Gives each request's time in seconds since the first: from `rate` if that is given, or else from the trace.

    With neither, it assumes one request a second for each station. That assumption paces fills, but is not used to
    convert a duration.
    """

    def __init__(self, traffic: Traffic, rate: float | None, stations: int) -> None:
        if rate is not None and not 1e-9 <= rate <= 1e12:
            raise InputError(f"the rate is requests a second, and more than 0, not {rate}")
        self._times = traffic._times if rate is None else None
        self._known, self._rate = rate is not None or self._times is not None, rate or stations

    def require(self, needed_by: str) -> None:
        if not self._known:
            raise InputError(
                f"{needed_by} needs the requests' times, and they have none; "
                "give a trace with a time column, or a rate in requests a second (--rate)"
            )

    def times(self, requests: Ints) -> Floats:
        """Return the times of the requests with these numbers."""
        if self._times is None:
            return requests / self._rate
        return np.asarray(self._times[requests] - self._times[0], np.float64)

    def requests_within(self, duration: timedelta) -> int:
        if self._times is None:
            return math.ceil(round(duration.total_seconds() * self._rate, 6))
        return bisect_left(self._times, self._times[0] + duration.total_seconds())
