"""How far ahead of a reader slices are asked for. No I/O and no clock.

The *lead* is what the reader takes while a slice is on its way, so that it need not wait. That is several slices for a
download from a distant origin, and next to nothing for a player. What is fetched ahead of a reader who then leaves is
wasted, so the lead is also limited by what the reader has taken so far.
"""

from __future__ import annotations

#: The greatest lead, in slices and in bytes. A range that has an end may begin with half of it.
MOST_LEAD, _MOST_LEAD_BYTES = 8, 2**23
#: A player leaves its range open, and most viewers leave early. Its lead is at most this share of what it has read.
_OPEN_RANGE_SHARE = 1 / 32
#: Latencies vary, and a hit must not make us forget the last miss.
_MARGIN, _DECAY = 2, 0.9


class Lead:
    """The lead of one response."""

    def __init__(self, slice_bytes: int, is_open_ended: bool, now: float) -> None:
        self._most_bytes = min(MOST_LEAD * slice_bytes, _MOST_LEAD_BYTES)
        self._is_open_ended, self._reading_since = is_open_ended, now
        self._read_bytes, self._latency_s = 0, 0.0

    def note_latency(self, seconds: float) -> None:
        self._latency_s = max(seconds, _DECAY * self._latency_s)

    def note_wait(self, seconds: float) -> None:
        """Leave a wait for a slice out of the reader's rate, which it would otherwise hold down."""
        self._reading_since += seconds

    def after(self, read_bytes: int, now: float) -> float:
        """Note that the reader has taken some more bytes, and return the lead in bytes."""
        self._read_bytes += read_bytes
        needed = _MARGIN * self._latency_s * self._read_bytes / max(now - self._reading_since, 1e-6)
        if self._is_open_ended:
            earned = _OPEN_RANGE_SHARE * self._read_bytes
        else:
            earned = self._most_bytes / 2 + self._read_bytes
        return min(needed, earned, self._most_bytes)
