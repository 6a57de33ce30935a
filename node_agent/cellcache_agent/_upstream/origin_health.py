"""Detects a failing origin or a slow origin clock, from the requests that go to the origin anyway."""

import logging
from collections import Counter, defaultdict, deque
from collections.abc import Container, Sequence
from urllib.parse import urlsplit

from cellcache_agent._types import Clock
from cellcache_services._http.health import Outage

_IN_A_ROW = 3
_FORGOTTEN_AFTER_S = 60
#: While others stand in for a failing origin, one request goes to it first this often, to see whether it is back.
PROBE_EVERY_S = 5
#: A date has whole seconds, and servers make it a little early.
_HARMLESS_LAG_S = 5


class OriginHealth:
    """Counts an origin's recent failures."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._outages: dict[str, Outage] = defaultdict(lambda: Outage("the origin"))
        self._failures = Counter[str]()
        self._last: dict[str, tuple[float, str]] = {}
        self._probe_at: dict[str, float] = {}
        self._lags_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_IN_A_ROW))
        #: The warning for each origin whose clock is slow.
        self.clock_warnings: dict[str, str] = {}

    def failed(self, origin: str, reason: str, surely: bool = False) -> None:
        """Record a failure. One failure may concern only one item, so it starts an outage only if `surely` is set.

        Otherwise an outage starts after several failures in a row.
        """
        self._failures[origin] += 1
        if surely or self._failures[origin] >= _IN_A_ROW:
            self._outages[origin].began(reason)
            self._last[origin] = (self._clock.monotonic(), reason)
            self._probe_at[origin] = self._clock.monotonic() + PROBE_EVERY_S

    def in_order(self, origins: Sequence[str], is_probe: bool) -> Sequence[str]:
        """Return the origins in the order in which to ask them: by preference, but with the failing ones last.

        A request that would wait long for a hung origin is no probe. It avoids one until its failure is forgotten.
        """
        if len(origins) == 1 or not self._last:
            return origins
        now = self._clock.monotonic()
        if not is_probe:
            return sorted(origins, key=lambda origin: self.all_fail([origin]))
        ordered = sorted(origins, key=lambda origin: origin in self._last and now < self._probe_at[origin])
        self._probe_at[ordered[0]] = now + PROBE_EVERY_S
        return ordered

    def keep_only(self, origins: Container[str]) -> None:
        """Forget the troubles of the origins that are no longer in use."""
        for table in (self._outages, self._failures, self._last, self._probe_at, self._lags_s, self.clock_warnings):
            for origin in [origin for origin in table if origin not in origins]:
                del table[origin]

    def all_fail(self, origins: Sequence[str]) -> bool:
        recent = self._clock.monotonic() - _FORGOTTEN_AFTER_S
        return all(origin in self._last and self._last[origin][0] > recent for origin in origins)

    def answered(self, origin: str, clock_lag_s: float | None) -> None:
        if self._failures.pop(origin, 0):
            self._outages[origin].ended()
            self._last.pop(origin, None)
        if clock_lag_s is not None:
            self._judge_clock(origin, clock_lag_s)

    def _judge_clock(self, origin: str, lag_s: float) -> None:
        """Warn if the origin's clock is slow. One old date may be one item's, so use the smallest recent lag."""
        self._lags_s[origin].append(lag_s)
        if (least_s := min(self._lags_s[origin])) <= _HARMLESS_LAG_S:
            self.clock_warnings.pop(origin, None)
        elif origin not in self.clock_warnings:
            self.clock_warnings[origin] = warning = (
                f"the clock of the origin {urlsplit(origin).hostname} is {least_s:,.0f} s behind this site's, "
                "so copies may expire early: set both clocks by NTP"
            )
            logging.getLogger("cellcache").warning("%s", warning)

    @property
    def reason(self) -> str | None:
        """The failure of an origin whose latest request failed recently, or None."""
        recent = self._clock.monotonic() - _FORGOTTEN_AFTER_S
        return next((reason for at, reason in self._last.values() if at > recent), None)
