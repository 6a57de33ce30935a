"""Hits at a door under `adaptive`, with and without TLS, beside nginx's `proxy_cache` with one worker.

`wrk` asks by Zipf with a browser's headers, from one of the two cores. Three sites overlap, with an agent each.
"""

import os
import re
import statistics
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import trustme

from benchmarks.films import MB, sites
from benchmarks.measure import table
from cellcache import Demand
from cellcache_cli._testbed.processes import free_ports
from tests.support.origins import nginx, nginx_origin

ZIPF, TURNS, TURN_S = 0.9, 3, 5
#: The objects' number and size, and wrk's connections.
LIBRARIES = {"4 kB": (10_000, 4_000, 32), "1 MB": (20, MB, 8), "1 MB, more than memory holds": (400, MB, 8)}
BROWSER = {
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0 Safari/537.36",
    "Accept": "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-GB,en-US;q=0.9,en;q=0.8",
    "Connection": "keep-alive",
    "Referer": "https://www.example.net/gallery/",
    "Sec-Ch-Ua": '"Chromium";v="140", "Not=A?Brand";v="24"',
    "Sec-Ch-Ua-Mobile": "?0",
    "Sec-Ch-Ua-Platform": '"Linux"',
    "Sec-Fetch-Dest": "image",
    "Sec-Fetch-Mode": "no-cors",
    "Sec-Fetch-Site": "cross-site",
}
_HEADERS = [f"-H{name}: {text}" for name, text in BROWSER.items()]
_SCRIPT = """
local requests, at = {}, 0
function init(arguments)
    for path in io.lines(arguments[1]) do requests[#requests + 1] = wrk.format("GET", path) end
end
function request()
    at = at % #requests + 1
    return requests[at]
end
function done(summary, latency)
    io.write(string.format("figures %d %d %d\\n", summary.requests, summary.duration, latency:percentile(99)))
end
"""


class Server(NamedTuple):
    url: str
    processes: list[psutil.Process]


def library(folder, files, count, size):
    """Write the objects, and the list of requests. Return their paths."""
    paths = [f"/{count}-{rank}.webp" for rank in range(count)]
    (files / "model").write_bytes(os.urandom(size))
    for path in paths:
        os.link(files / "model", files / path[1:])
    (files / "model").unlink()
    (folder / "requests").write_text(
        "\n".join(np.random.default_rng(1).choice(paths, 100_000, p=Demand.zipf(ZIPF, count).popularity))
    )
    return paths


def warm(folder, server, paths):
    """Ask for each object until it is a hit."""
    (folder / "urls").write_text("".join(f'url = "{server.url}{path}"\noutput = "/dev/null"\n' for path in paths))
    command = ["curl", "-sk", "--parallel", "--parallel-max", "8", "-w", "%header{x-cache}\n", "-K", folder / "urls"]
    for _ in range(2):
        hits = subprocess.check_output([*command, *_HEADERS], text=True, stderr=subprocess.DEVNULL).count("HIT")
    assert hits > 0.99 * len(paths), f"{server.url}: only {hits} hits"


def turn(folder, server, connections):
    """Return the requests a second, the 99th percentile in ms, and the servers' microseconds for each request."""
    command = ["taskset", "-c", "1", "wrk", "-t1", f"-c{connections}", f"-d{TURN_S}s", f"-s{folder}/wrk.lua", *_HEADERS]
    before = busy_s(server)
    output = subprocess.check_output([*command, server.url, "--", folder / "requests"], text=True)
    assert "Non-2xx" not in output and "Socket errors" not in output, output
    requests, duration_us, slow_us = map(int, re.search(r"figures (\d+) (\d+) (\d+)", output).groups())
    return 1e6 * requests / duration_us, slow_us / 1000, 1e6 * (busy_s(server) - before) / requests


def busy_s(server):
    return sum(sum(each.cpu_times()[:2]) for each in server.processes)


@contextmanager
def nginx_cache(folder, origin, tls):
    (port,) = free_ports(1)
    proxy = f"proxy_pass {origin}; proxy_cache c; add_header X-Cache $upstream_cache_status;"
    secure = f"ssl; ssl_protocols TLSv1.3; ssl_certificate {tls}; ssl_certificate_key {tls}" if tls else ""
    tuned = "sendfile on; tcp_nopush on; keepalive_requests 1000000; open_file_cache max=4000;"
    server = f"listen 127.0.0.1:{port} {secure}; {tuned} location / {{ {proxy} }}"
    with nginx(folder, f"proxy_cache_path {folder}/cache keys_zone=c:10m; server {{ {server} }}", port) as url:
        yield Server(url.replace("http", "https") if tls else url, [psutil.Process(int((folder / "pid").read_text()))])


@contextmanager
def agents(folder, origin, tls, unknown_reach):
    flags = {"door_cert": tls, "door_key": tls, "door_url": None} if tls else {}
    with sites(folder, ["abc"], 1000 * MB, 60, unknown_reach=unknown_reach, origin=origin, **flags) as bed:
        url = bed.doors["a"].replace("http", "https") if tls else bed.doors["a"]
        yield Server(url, [psutil.Process(agent.child.process.pid) for agent in bed.agents])


def rows(folder, origin, tls, unknown_reach, names):
    with (
        tempfile.TemporaryDirectory(dir=folder) as own,
        nginx_cache(Path(own, "nginx"), origin, tls) as peer,
        agents(Path(own, "sites"), origin, tls, unknown_reach) as door,
    ):
        for name in names:
            count, size, connections = LIBRARIES[name]
            for old in (files := folder / "origin" / "files").iterdir():
                old.unlink()
            paths = library(folder, files, count, size)
            for server in (peer, door):
                warm(folder, server, paths)
            turns = [[turn(folder, server, connections) for server in (peer, door)] for _ in range(1 + TURNS)][1:]
            theirs, ours = ([*map(statistics.median, zip(*each, strict=True))] for each in zip(*turns, strict=True))
            yield {
                "Hits": name + ", TLS" * bool(tls) + ", two in three at a neighbour" * (unknown_reach != "alone"),
                "nginx, a second": f"{theirs[0]:,.0f}",
                "A door": f"{ours[0]:,.0f} ({ours[0] / theirs[0]:.0%})",
                "99th percentile, ms: nginx": f"{theirs[1]:.1f}",
                "A door's": f"{ours[1]:.1f}",
                "CPU, µs: nginx": f"{theirs[2]:.0f}",
                "Three agents'": f"{ours[2]:.0f}",
            }


def main(set_ups=((False, "alone", LIBRARIES), (True, "alone", ["4 kB", "1 MB"]), (False, "neighbours", ["4 kB"]))):
    with tempfile.TemporaryDirectory() as name, nginx_origin(Path(name, "origin"), "expires 1h;") as origin:
        folder, certificate = Path(name), Path(name, "door.pem")
        (folder / "wrk.lua").write_text(_SCRIPT)
        trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(certificate)
        table(row for is_secure, *rest in set_ups for row in rows(folder, origin, is_secure and certificate, *rest))
