"""Hits at a door under wrk, alone and behind nginx, beside nginx's own cache. Then a 1 GB object, and a crowd."""

import hashlib
import re
import statistics
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import psutil

from benchmarks.measure import table
from cellcache import Demand, Network
from cellcache_cli._testbed.processes import free_ports
from cellcache_cli._testbed.testbed import Testbed, all_held
from tests.support.crowds import viewers
from tests.support.origins import nginx, nginx_in_front, nginx_origin
from tests.support.testbeds import http, load

HITS = {"4 kB": 4_000, "1 MB": 10**6, "10 MB": 10**7}
FILES = {**{str(size): size for size in HITS.values()}, "huge": 10**9}
TURNS, VIEWERS = 3, 1_000


def wrk(url, connections):
    output = subprocess.check_output(["wrk", "-t1", f"-c{connections}", "-d3s", url], text=True)
    assert "Non-2xx" not in output, output
    return float(re.search(r"Requests/sec:\s*([\d.]+)", output)[1])


def nginx_cache(folder, origin):
    """One process with sendfile, like the nginx in front of the door."""
    (port,) = free_ports(1)
    proxy = f"proxy_pass {origin}; proxy_cache c; proxy_cache_valid 1h; add_header X-Cache $upstream_cache_status;"
    server = f"listen 127.0.0.1:{port}; sendfile on; tcp_nopush on; location / {{ {proxy} }}"
    return nginx(folder, f"proxy_cache_path {folder}/cache keys_zone=c:1m; server {{ {server} }}", port)


def hits(label, size, peer, door, front):
    urls = [f"{base}/{size}" for base in (peer, door, front)]
    assert [http.get(url).headers["x-cache"] for url in urls * 2][3:] == ["HIT"] * 3
    turns = [[wrk(url, 8 if size > 10**6 else 32) for url in urls] for _ in range(TURNS)]
    theirs, alone, behind = map(statistics.median, zip(*turns, strict=True))
    return {
        "Hits": label,
        "nginx's `proxy_cache`": f"{theirs:,.0f}",
        "A door alone": f"{alone:,.0f} ({alone / theirs:.0%})",
        "Behind nginx": f"{behind:,.0f} ({behind / theirs:.0%})",
    }


def growth(label, agent, asked, work):
    """`asked` is the origin's log."""
    process, done, began, lines = psutil.Process(agent.child.process.pid), threading.Event(), time.monotonic(), asked()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    work()
    done.set()
    return {
        "Work": label,
        "Seconds": f"{time.monotonic() - began:.1f}",
        "Origin fetches": asked() - lines,
        "The agent grows by, MB": round((max(sizes) - sizes[0]) / 1e6),
    }


def download(url):
    with http.stream("GET", url) as answer:
        assert sum(map(len, answer.iter_raw())) == FILES["huge"]


def crowd(url, size):
    assert {digest for _, digest in viewers(url, VIEWERS)} == {hashlib.sha1(b"x" * size).hexdigest()}


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with nginx_origin(folder / "origin", f"access_log {folder}/asked;") as origin, Testbed(folder / "bed") as bed:
            files = folder / "origin" / "files"
            for item, size in FILES.items():
                with (files / item).open("wb") as file:
                    file.writelines(b"x" * min(size, 10**6) for _ in range(max(1, size // 10**6)))
            (files / "uncached").symlink_to("huge")
            (files / "event").symlink_to(str(HITS["10 MB"]))
            network, demand = Network.from_regions([("a", 1)], capacity=4), Demand.from_weights(dict.fromkeys(FILES, 1))
            load(bed, network, demand, 1, {"origin": origin, "doors": True})
            bed.wait_for(all_held)
            agent, door = bed.agents[0], bed.doors["a"]
            work = {
                "A hit of 1 GB": lambda: download(f"{door}/huge"),
                "A miss of 1 GB": lambda: download(f"{door}/uncached"),
                f"{VIEWERS:,} viewers of a new 10 MB": lambda: crowd(f"{door}/event", HITS["10 MB"]),
            }
            table(
                growth(label, agent, lambda: (folder / "asked").read_text().count("\n"), work[label]) for label in work
            )
            with (
                nginx_in_front(folder / "front", agent.url, bed.folder / "agent-0", door) as front,
                nginx_cache(folder / "peer", origin) as peer,
            ):
                table(hits(label, size, peer, door, front) for label, size in HITS.items())
