"""Whether an origin is failing, judged by the requests that go to it anyway."""

import time
from collections import Counter, defaultdict

from cellcache_services._http.health import Outage

_IN_A_ROW = 3
_FORGOTTEN_AFTER_S = 60


class OriginHealth:
    """Counts an origin's recent failures."""

    def __init__(self) -> None:
        self._outages: dict[str, Outage] = defaultdict(lambda: Outage("the origin"))
        self._failures = Counter[str]()
        self._last: dict[str, tuple[float, str]] = {}

    def failed(self, origin: str, reason: str, surely: bool = False) -> None:
        """One error may be that of one item, unless it is `surely` the origin's own."""
        self._failures[origin] += 1
        if surely or self._failures[origin] >= _IN_A_ROW:
            self._outages[origin].began(reason)
            self._last[origin] = (time.monotonic(), reason)

    def answered(self, origin: str) -> None:
        if self._failures.pop(origin, 0):
            self._outages[origin].ended()
            self._last.pop(origin, None)

    @property
    def reason(self) -> str | None:
        """Of an origin that failed when it was last asked, unless that is long ago."""
        recent = time.monotonic() - _FORGOTTEN_AFTER_S
        return next((reason for at, reason in self._last.values() if at > recent), None)
