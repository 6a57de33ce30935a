"""Turns one station's reports into the entries of its log in Redis. No I/O."""

from __future__ import annotations

from collections.abc import Iterator

from cellcache_agent._machine.events import Report
from cellcache_agent._storage.holdings import TrackedHoldings
from cellcache_services._wire.released import ReleasedHoldings, ReleasedReport
from cellcache_services._wire.reports import LogEntry

_LEAST_LOG_BYTES = 2_000


class StationLog:
    """A log begins with the whole state, and goes on in differences.

    A new one replaces it once the differences outweigh the beginning. So a log is never much over twice the state,
    and in the long run a change costs at most twice its own size.
    """

    def __init__(self, process: str, numbers: Iterator[int]) -> None:
        self._process, self._numbers = process, numbers
        self._last: Report | None = None
        self._number = self._index = self._bytes_left = 0

    def restart(self) -> None:
        """Redis may lack an entry, so the next one is whole."""
        self._last = None

    def entry(self, report: Report, holder: TrackedHoldings | None) -> tuple[LogEntry, str]:
        """The next entry, and its text. The holder must have the report's catalog."""
        last = self._last
        if last is None or last.catalog.numbering != report.catalog.numbering or self._bytes_left < 0:
            last, self._number, self._index = None, next(self._numbers), 0
        entry = LogEntry(
            process=self._process,
            log=self._number,
            index=self._index,
            standing=report.standing,
            catalog=report.catalog.numbering,
            wanted=report.wanted ^ last.wanted if last else report.wanted,
            holdings=holder and holder.take_changes(whole=last is None),
        )
        text = entry.model_dump_json(exclude_defaults=True)
        self._bytes_left = self._bytes_left - len(text) if last else max(len(text), _LEAST_LOG_BYTES)
        self._last, self._index = report, self._index + 1
        return entry, text


def released_report(report: Report, holder: TrackedHoldings | None) -> str:
    """The whole state by name, for a coordinator that speaks protocol 1."""
    wanted, on_disk = report.wanted, None
    if holder:
        holder.take_changes(whole=False)
        holdings = holder.holdings
        wanted |= holdings.admitted
        on_disk = ReleasedHoldings(
            held=tuple(report.catalog.listed(holdings.held)),
            failed={item: failure.reason for item, failure in holdings.failed.items()},
            unkeepable=tuple(item for item, failure in holdings.failed.items() if failure.lasting),
            purged_through=holdings.purged_through,
        )
    names = tuple(report.catalog.listed(wanted))
    return ReleasedReport(**dict(report.standing), wanted=names, holdings=on_disk).model_dump_json()
