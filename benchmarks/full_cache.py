"""An agent with 100,000 objects beside one with 1,000: fills, restart, hits, admissions, and bytes for a change."""

import http.client
import re
import statistics
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import redis

from benchmarks.live_capacity import DEMAND, WAIT_S, load, settle
from benchmarks.measure import high_water_kb, table, timed
from cellcache import Network
from cellcache_cli._testbed.processes import free_ports
from cellcache_cli._testbed.testbed import Testbed, all_converged, all_held, share_out
from cellcache_services import Policy
from tests.support import plain
from tests.support.origins import nginx
from tests.support.testbeds import eventually
from tests.support.users import content_url, fetch

SMALL, LARGE, OBJECT_BYTES = 1_000, 100_000, 2_000
TURNS, ADMISSIONS, CHANGES = 7, 150, 8
_RANDOM_ITEM = "request = function() return wrk.format('GET', '/v1/stations/a/content/' .. math.random(%d)) end"


def any_item_origin(folder):
    (port,) = free_ports(1)
    folder.mkdir()
    (folder / "object").write_bytes(bytes(OBJECT_BYTES))
    rules = f"root {folder}; keepalive_requests 1000000; expires 1d; location / {{ try_files /object =404; }}"
    return nginx(folder, f"server {{ listen 127.0.0.1:{port}; {rules} }}", port)


def peak_mb(bed):
    """Of the largest agent, since it started."""
    return max(high_water_kb(agent.child.process.pid) for agent in bed.agents) / 1e3


def fill(bed, origin, count):
    bed.start([["a"]], origin=origin)
    load(bed, Network.from_regions([("a", 1)], capacity=count), DEMAND, fill=False)
    bed.client.set_policy(Policy(algorithm="popular"))
    bed.wait_for(lambda status: status.held_miss_probability < 1)
    seconds, _ = timed(bed.wait_for, all_held, WAIT_S)
    return {"Held": f"{count:,}", "Fills/s": f"{count / seconds:,.0f}", "Peak MB": f"{peak_mb(bed):.0f}"}


def restart_s(bed, count):
    agent, began = bed.agents[0], time.perf_counter()
    agent.child.process.terminate()
    agent.child.process.wait()
    stopped = time.perf_counter()
    agent.child.start()

    def serves():
        try:
            return fetch(content_url(agent.url, "a", str(count)))[0].headers.get("x-cache") == "HIT"
        except (OSError, http.client.HTTPException):
            return False

    eventually(serves, WAIT_S)
    return {"SIGTERM, s": f"{stopped - began:.2f}", "Restart to a hit, s": f"{time.perf_counter() - stopped:.1f}"}


def hits_a_second(bed, count):
    """Of items drawn evenly from all that it holds."""
    (script := bed.folder / "random.lua").write_text(_RANDOM_ITEM % count)
    before = bed.client.status()
    output = subprocess.check_output(["wrk", "-t1", "-c32", "-d3s", "-s", script, bed.agents[0].url], text=True)
    after = bed.wait_for(lambda status: status.requests > before.requests)
    assert "Non-2xx" not in output, output
    assert after.requests - before.requests == after.hits - before.hits
    return float(re.search(r"Requests/sec:\s*([\d.]+)", output)[1])


def reconnect(bed):
    """The agent closes a connection that was idle for long."""
    with suppress(OSError, http.client.HTTPException):
        fetch(f"{bed.agents[0].url}/healthz")


def admission_ms(bed, label):
    """From asking for a new item under `lru` until it has evicted another, and is served as a hit."""
    reconnect(bed)
    began = time.perf_counter()
    for number in range(ADMISSIONS):
        url = content_url(bed.agents[0].url, "a", f"{label}-{number}")
        assert [fetch(url)[0].headers["x-cache"] for _ in range(2)] == ["MISS", "HIT"]
    return 1e3 * (time.perf_counter() - began) / ADMISSIONS


def one_station(folder, origin):
    with Testbed(folder / "small") as small, Testbed(folder / "large") as large:
        beds = {SMALL: small, LARGE: large}
        rows = {count: fill(bed, origin, count) | restart_s(bed, count) for count, bed in beds.items()}

        def in_turns(column, digits, measure):
            found = [{count: measure(bed, count, turn) for count, bed in beds.items()} for turn in range(TURNS)]
            for count, row in rows.items():
                row[column] = f"{statistics.median(each[count] for each in found):,.{digits}f}"

        in_turns("Hits/s", 0, lambda bed, count, turn: hits_a_second(bed, count))
        for algorithm in ("lru", "gdsize-all"):
            for bed in beds.values():
                settle(bed, lambda bed=bed, name=algorithm: bed.client.set_policy(Policy(algorithm=name)))
            in_turns(f"Admission under {algorithm}, ms", 2, lambda bed, _, n, a=algorithm: admission_ms(bed, f"{a}{n}"))
        for count, row in rows.items():
            row["Peak MB since the restart"] = f"{peak_mb(beds[count]):.0f}"
        table(rows.values())
        table([admission_bytes(large)])


def loopback_bytes():
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


class Meter:
    """Bytes over loopback, with the headers of TCP and HTTP, and bytes that Redis wrote to its append-only file."""

    def __init__(self, bed):
        self._server = redis.Redis.from_url(bed.redis_url)
        self._server.config_set("auto-aof-rewrite-percentage", 0)

    def _read(self):
        return loopback_bytes(), self._server.info("persistence")["aof_current_size"]

    def cost_of(self, change, seconds, count=CHANGES):
        """The mean over several changes, above what an idle network uses in the same time."""
        used = {}
        for label, act in (("idle", lambda number: None), ("busy", change)):
            before = self._read()
            for number in range(count):
                time.sleep(max(0, seconds - timed(act, number)[0]))
            used[label] = [(after - first) / count for first, after in zip(before, self._read(), strict=True)]
        return [busy - idle for busy, idle in zip(used["busy"], used["idle"], strict=True)]


def row_of(change, cost, stations):
    wire, stored = (f"{size / stations / 1e3:.1f}" for size in cost)
    return {"Change": change, "On the wire, kB a station": wire, "Written to Redis, kB a station": stored}


def admission_bytes(bed):
    """Above a miss that is not admitted.

    They are many, because now and then one of them has the station write its whole state again.
    """
    meter, costs = Meter(bed), []
    for q in (1, 1e-12):
        settle(bed, lambda q=q: bed.client.set_policy(Policy(algorithm="qlru", q=q)))
        reconnect(bed)
        costs.append(meter.cost_of(lambda n, q=q: fetch(content_url(bed.agents[0].url, "a", f"{q}-{n}")), 0.3, 100))
    (wire, stored), (wire_without, stored_without) = costs
    return row_of("An admission", (wire - wire_without, stored - stored_without), 1)


def rule_bytes(folder, origin, processes):
    network = plain.scattered(20, 0, capacity=LARGE)
    with Testbed(folder / f"rules-{processes}") as bed:
        bed.start(share_out(network, processes), origin=origin)
        load(bed, network, DEMAND, fill=False)
        settle(bed, lambda: bed.client.set_policy(Policy(algorithm="robr", fill=False)))
        for number in range(100):  # so that there are lists to resend
            bed.client.start_job("purge", f"/an/earlier/purge/of/a/long/name/{number}.mp4")
        bed.wait_for(all_converged, WAIT_S)
        meter = Meter(bed)
        for action in ("pin", "purge"):
            cost = meter.cost_of(lambda number, a=action: bed.client.start_job(a, f"/release/{number}.mp4"), 4)
            assert all_converged(bed.client.status())
            yield row_of(f"A {action}, {processes} agents", cost, len(network)) | {"Peak MB": round(peak_mb(bed))}


def main():
    with tempfile.TemporaryDirectory() as name, any_item_origin(Path(name) / "origin") as origin:
        one_station(Path(name), origin)
        table(row for processes in (4, 20) for row in rule_bytes(Path(name), origin, processes))
