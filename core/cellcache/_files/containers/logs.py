"""Access logs: common, combined and Squid."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from cellcache._arrays import Floats, Ints
from cellcache._files.containers.source import Text
from cellcache._files.demand.catalog import Catalog, Requests
from cellcache._files.reading import BadCell, Reading
from cellcache._files.times import Times

_SIGNS = {
    "access log": re.compile(r'[^\["]* \[\d\d/\w{3}/\d{4}:[^\]]*\] "'),
    "squid log": re.compile(r" *\d+\.\d+ +-?\d+ \S+ \w+/\d{3} "),
}


def log_format(text: Text) -> str | None:
    sample = [line[:1000] for line in text.head[:100_000].splitlines()[:20] if line.strip()]
    return next(
        (name for name, sign in _SIGNS.items() if 2 * sum(map(bool, map(sign.match, sample))) > len(sample)), None
    )


def log_requests(text: Text, name: str, reading: Reading, catalog: Catalog, timed: bool) -> Iterator[Requests]:
    from cellcache._files.containers import logscan as log

    reading.container, reading.roles = name, {"item": "URL", "size": "bytes sent", "time": "time"}
    times, items, first_line, ignored = Times("the time", [], reading), log.Numbering(), 1, 0
    for block in text.blocks():
        data = block.encode()
        array = np.frombuffer(data, np.uint8)
        lines = log.scan(array, np.flatnonzero(array == ord("\n")), name == "squid log")
        kind, seconds = lines[:, log.KIND], np.zeros(len(lines))
        if timed:
            seconds = _seconds(times, *log.Numbering().add(data, lines[:, log.TIME], lines[:, log.TIME_END]))
            kind[(kind != log.BLANK) & np.isnan(seconds)] = log.UNREADABLE
        for at in np.flatnonzero(kind == log.UNREADABLE).tolist():
            reading.skip(first_line + at, f"it is not a whole line of this {name}")
        first_line += len(lines)
        reading.count += int(np.count_nonzero(kind >= log.NO_DEMAND))
        ignored += int(np.count_nonzero(kind == log.NO_DEMAND))

        wanted = kind == log.REQUEST
        numbers, new = items.add(data, lines[wanted, log.ITEM], lines[wanted, log.ITEM_END])
        catalog.names += new
        yield Requests(numbers, None, lines[wanted, log.SIZE].astype(np.float64), seconds[wanted] if timed else None)
    if ignored:
        reading.warn(f"{ignored:,} lines are errors, redirects or not GET requests, and do not count as demand")


def _seconds(times: Times, numbers: Ints, stamps: list[str]) -> Floats:
    def parse(stamp: str) -> float:
        try:
            return times(stamp)
        except BadCell:
            return np.nan

    return np.array(list(map(parse, stamps)))[numbers]
