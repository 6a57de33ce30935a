"""Remembers why recent items were not kept, so that `ctl why` can say. No I/O."""

from __future__ import annotations

from collections import OrderedDict

from cellcache._model.slices import object_of
from cellcache_agent._types import Activity, Clock, Outcome, Reason
from cellcache_services._wire.messages import NotKept

MOST_REASONS, _LONGEST_TEXT = 10_000, 300
#: This is shown only if the station no longer has the copy.
_STORED = Reason("it was kept here, and has since been evicted")


class RecentReasons:
    """The latest reason for each station and URL, for a bounded number of them."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        # A hash stands for the station and the URL, which may be long.
        self._reasons: OrderedDict[int, tuple[Reason, float]] = OrderedDict()

    def note(self, station: str, url: str, reason: Reason) -> None:
        self._reasons[key := hash((station, object_of(url)))] = (reason, self._clock.monotonic())
        self._reasons.move_to_end(key)
        if len(self._reasons) > MOST_REASONS:
            self._reasons.popitem(last=False)

    def record(self, outcome: Outcome) -> None:
        if outcome.activity is Activity.FILL:
            self.note(outcome.station, outcome.key.url, outcome.not_kept or _STORED)

    def of(self, station: str, url: str) -> NotKept | None:
        if (found := self._reasons.get(hash((station, url)))) is None:
            return None
        (text, is_general), noted_at = found
        return NotKept(reason=text[:_LONGEST_TEXT], is_general=is_general, age_s=self._clock.monotonic() - noted_at)
