"""Requests for ranges, the ways in which servers log them, and a plain replay of them as slices."""

import json
import random
from collections import Counter, OrderedDict, defaultdict
from typing import NamedTuple

from tests.support import logs
from tests.support.logs import Format

SLICE = 2**16


class Asked(NamedTuple):
    """A request for the bytes from `first` up to `end`, of which `sent` were sent."""

    time: int
    path: str
    size: int
    first: int
    end: int
    sent: int
    status: int = 206
    station: str = "a"

    @property
    def plain(self):
        return logs.Request(self.time, self.path, self.sent, status=self.status)

    @property
    def content_range(self):
        return f"bytes {self.first}-{self.end - 1}/{self.size}" if self.status == 206 else "-"

    @property
    def range(self):
        """In each of its three forms."""
        if self.status != 206:
            return "-"
        if self.end < self.size:
            return f"bytes={self.first}-{self.end - 1}"
        return f"bytes={self.first}-" if self.first % 2 else f"bytes=-{self.end - self.first}"


def some_ranges(count, seed=0, stations="a"):
    """Each object is first fetched whole, so that every format shows its size. A third of the rest are cut short."""
    dice = random.Random(seed)
    sizes = [300, SLICE - 1, SLICE, SLICE + 1, 3 * SLICE, *(dice.randrange(SLICE, 12 * SLICE) for _ in range(10))]
    found = [Asked(1709287200, f"/{at}.mp4", size, 0, size, size, 200) for at, size in enumerate(sizes)]
    for number in range(count):
        whole, status = dice.choice(found[: len(sizes)]), dice.choice([206] * 6 + [200, 200, 304])
        edges = [*range(0, whole.size, SLICE), whole.size, dice.randrange(whole.size), dice.randrange(whole.size)]
        first, end = sorted(dice.sample(sorted(set(edges)), 2)) if status == 206 else (0, whole.size)
        sent = 0 if status == 304 else dice.choice([end - first, end - first, dice.randrange(end - first)])
        found.append(
            Asked(whole.time + number, whole.path, whole.size, first, end, sent, status, dice.choice(stations))
        )
    return found


def slices_of(r, step=SLICE):
    """The id, the size and the bytes sent of each slice that a request touches."""
    if r.size <= step:
        return [(r.path, r.size, r.sent)]
    found = []
    for start in range(0, r.size, step):
        sent = len(range(max(start, r.first), min(start + step, r.first + r.sent)))
        if sent or start <= r.first < start + step:
            found.append((f"{r.path}#bytes={start}-{start + step - 1}", min(step, r.size - start), sent))
    return found


def plain_lru(requests, capacity, warmup=0, step=SLICE):
    """An LRU cache of slices at each station. The keys are those of a `Replay`."""
    caches, total = defaultdict(OrderedDict), Counter()
    for number, r in enumerate(requests):
        if number == warmup:
            total.clear()
        cache, all_hit = caches[r.station], True
        for name, size, sent in slices_of(r, step):
            total.update(slice_requests=1, sent_bytes=sent, hit_bytes=sent * (name in cache))
            if name in cache:
                cache.move_to_end(name)
                continue
            all_hit = False
            total["backhaul_bytes"] += size
            if size <= capacity:
                cache[name] = size
                total["bytes_written"] += size
            while sum(cache.values()) > capacity:
                cache.popitem(last=False)
        total.update(requests=1, hits=int(all_hit))
    return {"byte_hit_ratio": total.pop("hit_bytes") / total["sent_bytes"], **total}


def measures(replay, like):
    return {name: getattr(replay, name) for name in like}


def _with_headers(line, r, add):
    record = json.loads(line(r.plain))
    if r.status == 206:
        add(record)
    return json.dumps(record)


def _caddy(r):
    def add(record):
        record["request"]["headers"]["Range"], record["resp_headers"]["Content-Range"] = [r.range], [r.content_range]

    return _with_headers(logs.caddy, r, add)


def _cloudfront(r):
    span = (r.first, r.end - 1) if r.status == 206 else "--"
    return "\t".join(map(str, [logs.w3c(r.plain, "\t"), "-" if r.status == 304 else r.end - r.first, *span]))


def agent(r, as_released=False):
    line = f'{logs.combined(r.plain)} "{r.station}" origin "default" miss 0.0010 0.0020'
    return line if as_released else f'{line} "{r.content_range}" {r.size}'


def _cells(*cells):
    return ",".join("" if cell == "-" else str(cell) for cell in cells)


_COMBINED = '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$agent"'
NGINX_FORMAT = _COMBINED.replace("$agent", "$http_user_agent") + ' "$sent_http_content_range"'
LOGS = {
    "agent": Format("combined", agent),
    "nginx": Format("custom", lambda r: f'{logs.combined(r.plain)} "{r.content_range}"', flag=NGINX_FORMAT),
    "apache": Format(
        "custom",
        lambda r: f'{r.range} {logs.stamp(r)} "GET {r.path} HTTP/1.1" {r.status} {r.sent or "-"}',
        flag='%{Range}i %t "%r" %>s %b',
    ),
    "lancache": Format("lancache", lambda r: logs.LOGS["lancache"].line(r.plain).removesuffix('"-"') + f'"{r.range}"'),
    "cloudfront": Format(
        "cloudfront", _cloudfront, logs.LOGS["cloudfront"].head[:-1] + " sc-content-len sc-range-start sc-range-end\n"
    ),
    "iis": Format(
        "w3c",
        lambda r: f"{logs.w3c(r.plain, ' ')} {r.content_range.replace(' ', '+')}",
        logs.LOGS["iis"].head[:-1] + " sc(Content-Range)\n",
    ),
    "caddy": Format("caddy", _caddy),
    "cloudflare": Format(
        "cloudflare",
        lambda r: _with_headers(logs.cloudflare, r, lambda to: to.update(RequestHeaders={"range": r.range})),
    ),
    "traefik": Format(
        "traefik", lambda r: _with_headers(logs.traefik, r, lambda to: to.update({"request_Range": r.range}))
    ),
    "csv": Format(
        "csv",
        lambda r: _cells(r.time, r.path, r.status, r.range.removeprefix("bytes="), r.sent, r.station),
        "time,url,status,range,bytes,station\n",
    ),
    "offsets": Format(
        "csv", lambda r: _cells(r.time, r.path, r.first, r.sent, r.size), "time,item,offset,length,size\n"
    ),
    "blocks": Format("csv", lambda r: _cells(r.time, r.path, r.first, r.sent), "time,item,offset,size\n"),
}
