"""Access logs: common, combined and Squid. Only a GET that the server could answer counts as demand."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from cellcache._files.reading import BadCell, Reading
from cellcache._files.requests import Requests
from cellcache._files.source import Text
from cellcache._files.times import Times


@dataclass(frozen=True)
class LogFormat:
    """`line` matches every line once. `time` is empty if it is unreadable, and `item` if it is no demand."""

    name: str
    line: re.Pattern[str]


_FORMATS = [
    LogFormat(
        "access log",
        re.compile(
            r'(?:[^\[\n]*+\[(?P<time>\d[^\]\n]*+)\] "(?:GET (?P<item>[^ \n]++)(?: [^"\n]*+)?" '
            r'(?:20[036] (?P<size>\d{1,18})|20[036] -|304 \S++)|(?:[^"\\\n]++|\\.)*+" \d{3} [\d-]++))?.*+\n'
        ),
    ),
    LogFormat(
        "squid log",
        re.compile(
            r"(?: *+(?P<time>\d++\.\d++) ++-?\d++ \S++ \w++/"
            r"(?:(?:20[036] (?P<size>\d{1,18})|304 \d++) GET (?P<item>\S++)|\d{3} \d++ \S++ \S))?.*+\n"
        ),
    ),
]


def log_format(text: Text) -> LogFormat | None:
    sample = [line[:10_000] + "\n" for line in text.head[:100_000].splitlines()[:20] if line.strip()]
    for known in _FORMATS:
        if 2 * sum(bool(found and found["time"]) for found in map(known.line.match, sample)) > len(sample):
            return known
    return None


def log_requests(text: Text, log: LogFormat, reading: Reading, timed: bool) -> Iterator[Requests]:
    reading.container, reading.roles = log.name, {"item": "URL", "size": "bytes sent", "time": "time"}
    times, first_line, ignored = Times("the time", [], reading), 1, 0
    for block in text.blocks():
        columns = list(zip(*log.line.findall(block), strict=True))
        stamps, items, sizes = (columns[log.line.groupindex[role] - 1] for role in ("time", "item", "size"))
        seconds, usable = np.zeros(len(stamps)), np.fromiter(map(bool, stamps), np.bool_, len(stamps))
        lines = [] if usable.all() else block.split("\n")
        for at in np.flatnonzero(~usable).tolist():
            if lines[at].strip():
                reading.skip(first_line + at, f"it is not a line of this {log.name}")
        for at in np.flatnonzero(usable).tolist() if timed else ():
            try:
                seconds[at] = times(stamps[at])
            except BadCell as cause:
                reading.skip(first_line + at, cause)
                usable[at] = False
        wanted = usable & np.fromiter(map(bool, items), np.bool_, len(items))
        first_line += len(stamps)
        reading.count += int(usable.sum())
        ignored += int(usable.sum() - wanted.sum())
        known_sizes = np.array([size or 0 for size in sizes], np.float64)[wanted]
        yield Requests(list(compress(items, wanted.tolist())), None, known_sizes, seconds[wanted] if timed else None)
    if ignored:
        reading.warn(f"{ignored:,} lines are errors, redirects or not GET requests, and do not count as demand")
