"""Hits under wrk: beside a bare FastAPI file route, and through nginx beside nginx alone. Then a 1 GB object."""

import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from benchmarks.measure import table
from cellcache import Demand, Network
from cellcache_cli._processes import free_ports
from cellcache_cli._testbed import Testbed
from tests.support.origins import listening, nginx_in_front, nginx_origin
from tests.support.testbeds import eventually, http, inventory, load
from tests.support.users import content_url

SIZES = {"small": 4_000, "large": 10_000_000, "huge": 1_000_000_000}
BARE = """
import sys, fastapi, uvicorn
app = fastapi.FastAPI()
@app.get("/{name}")
async def file(name: str):
    return fastapi.responses.FileResponse(f"{sys.argv[1]}/{name}")
uvicorn.run(app, port=int(sys.argv[2]), access_log=False, log_level="warning")
"""


def wrk(url, connections):
    output = subprocess.check_output(["wrk", "-t1", f"-c{connections}", "-d3s", url], text=True)
    assert "Non-2xx" not in output, output
    return float(re.search(r"Requests/sec:\s*([\d.]+)", output)[1])


def beside(label, ours, peer, theirs, connections):
    assert http.get(ours).headers["x-cache"] == "HIT"
    mine, other = map(
        statistics.median, zip(*((wrk(ours, connections), wrk(theirs, connections)) for _ in range(3)), strict=True)
    )
    return {
        "Hits": label,
        "Requests/s": f"{mine:,.0f}",
        "Peer": peer,
        "Its requests/s": f"{other:,.0f}",
        "Ratio": f"{mine / other:.0%}",
    }


def memory_while_serving(agent, item):
    process, size = psutil.Process(agent.child.process.pid), 0
    before = most = process.memory_info().rss
    with http.stream("GET", content_url(agent.url, "a", item)) as answer:
        for number, piece in enumerate(answer.iter_raw()):
            size, most = size + len(piece), most if number % 50 else max(most, process.memory_info().rss)
    assert size == SIZES["huge"]
    return {
        "1 GB object": answer.headers["x-cache"],
        "Agent before, MB": round(before / 1e6),
        "At most": round(most / 1e6),
    }


def main():
    with (
        tempfile.TemporaryDirectory() as name,
        nginx_origin(Path(name) / "origin") as origin,
        Testbed(Path(name) / "bed") as bed,
    ):
        files, (port,) = Path(name) / "origin" / "files", free_ports(1)
        for item, size in SIZES.items():
            with (files / item).open("wb") as file:
                file.writelines(b"x" * min(size, 10**6) for _ in range(max(1, size // 10**6)))
        (files / "uncached").symlink_to("huge")
        load(
            bed,
            Network.from_regions([("a", 1)], capacity=3),
            Demand.from_weights(dict.fromkeys(SIZES, 1)),
            1,
            {"origin": origin},
        )
        agent = bed.agents[0]
        bed.spawn("bare", [sys.executable, "-c", BARE, str(files), str(port)], {})
        eventually(lambda: listening(port) and len(inventory(agent.url, "a")["held"]) == 3, 120)
        memory = [memory_while_serving(agent, item) for item in ("huge", "uncached")]
        with nginx_in_front(Path(name) / "front", agent.url, bed.folder / "agent-0") as front:
            small = beside(
                "4 kB", content_url(agent.url, "a", "small"), "FastAPI", f"http://127.0.0.1:{port}/small", 32
            )
            table(
                [small, beside("10 MB through nginx", content_url(front, "a", "large"), "nginx", f"{origin}/large", 8)]
            )
        table(memory)
