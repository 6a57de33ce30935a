"""30 of Melbourne's sites in a container each, beside the same in four processes."""

import csv
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.measure import table
from cellcache import Demand, read_network
from cellcache_cli._testbed.testbed import Testbed, all_converged, share_out
from cellcache_services import Policy
from tests.containers import images
from tests.containers.stack import Stack
from tests.support.command import run
from tests.support.files import ROOT, real_file
from tests.support.testbeds import eventually, load

SITES, RUNS = 30, 5
OPTIONS = {"radius": 150, "capacity": 10, "crs": "metres"}


def central_sites(path):
    """Those nearest to the middle, so that they overlap."""
    network = read_network(real_file("melbourne_sites.csv"), **OPTIONS | {"crs": None})
    x, y = network.sites.x, network.sites.y
    nearest = ((x - x.mean()) ** 2 + (y - y.mean()) ** 2).argsort()[:SITES]
    with path.open("w") as file:
        csv.writer(file).writerows([("id", "x", "y"), *((network.ids[at], x[at], y[at]) for at in nearest)])
    return read_network(path, **OPTIONS)


def resident_mb(pid):
    """A page that processes share is counted once among them."""
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1e3


def row(setting, client, agents, others):
    def converge(policy):
        began = time.perf_counter()
        client.set_policy(policy)
        status = eventually(lambda: all_converged(now := client.status()) and now, 300)
        return time.perf_counter() - began, status

    runs = []
    for seed in range(RUNS):
        converge(Policy(algorithm="popular", fill=False))
        runs.append(converge(Policy(algorithm="robr", fill=False, seed=seed)))
    seconds, memory = [each for each, _ in runs], sum(map(resident_mb, agents))
    return {
        "Setting": setting,
        "Seconds, median (most)": f"{statistics.median(seconds):.1f} ({max(seconds):.1f})",
        "Hit probability": f"{statistics.mean(status.hit_probability for _, status in runs):.4f}",
        "Moves": round(statistics.mean(status.moves for _, status in runs)),
        "MB an agent": round(memory / len(agents)),
        "MB in all": f"{memory + sum(map(resident_mb, others)):,.0f}",
    }


def in_containers(folder):
    options = [f"--{name}={value}" for name, value in OPTIONS.items()]
    run("compose", "sites.csv", *options, "--zipf=0.8", "--items=10000", "--source", ROOT, cwd=folder)
    with Stack(folder / "docker-compose.yml", images.prepared()) as stack:
        stack.compose("build")
        began = time.perf_counter()
        stack.up()
        stack.rest(180)
        print(f"From `up` until all is converged and held: {time.perf_counter() - began:.0f} s\n")
        stack.compose("stop", "traffic")
        pids = {name: each["State"]["Pid"] for name, each in stack.containers().items()}
        agents = [pid for name, pid in pids.items() if name.startswith("agent-")]
        return row(f"{len(agents)} containers", stack.client, agents, [pids["coordinator"], pids["redis"]])


def in_processes(folder, network):
    with Testbed(folder / "testbed") as bed:
        bed.start(share_out(network, 4), origin=bed.start_origin())
        load(bed, network, Demand.zipf(0.8, 10_000), fill=False)
        agents = [agent.child.process.pid for agent in bed.agents]
        return row("4 processes", bed.client, agents, [bed.coordinator.process.pid, bed.redis.process.pid])


def main():
    with tempfile.TemporaryDirectory() as name:
        network = central_sites(Path(name) / "sites.csv")
        print(f"{statistics.mean(len(network.neighbours(each)) for each in network.ids):.1f} neighbours a station")
        table([in_containers(Path(name)), in_processes(Path(name), network)])
