"""Reading a combined access log of 100,000 items, beside splitting its lines into a `Counter`."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import cellcache
from benchmarks.measure import in_own_process, table

ITEMS, BLOCK = 100_000, 1_000_000
OURS = "import sys, cellcache; cellcache.read_demand(sys.argv[1])"
PEER = "import sys, collections; collections.Counter(line.split()[6] for line in open(sys.argv[1]))"
LINE = (
    '192.0.2.{} - - [17/May/2015:10:05:03 +0000] "GET /videos/{}/master.mp4 HTTP/1.1" 200 {} '
    '"-" "Mozilla/5.0 (X11; Linux)"\n'
)


def rows(log):
    popularity, random = cellcache.Demand.zipf(0.8, ITEMS).popularity, np.random.default_rng(0)
    lines = np.array([LINE.format(item % 256, item, 1000 + item) for item in range(ITEMS)], object)
    for blocks in range(1, 11):
        with log.open("a") as file:
            for _ in range(10):
                file.writelines(random.choice(lines, BLOCK // 10, p=popularity))
        if blocks in (1, 10):
            (ours, memory, _), (peer, _, _) = (in_own_process(sys.executable, "-c", code, log) for code in (OURS, PEER))
            count = blocks * BLOCK
            yield {
                "Lines": f"{count:,}",
                "Lines/s": f"{count / ours:,.0f}",
                "Peak MB": memory,
                "Counter, lines/s": f"{count / peer:,.0f}",
            }


def main():
    with tempfile.TemporaryDirectory() as folder:
        table(rows(Path(folder) / "access.log"))
