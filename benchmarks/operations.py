"""A purge by prefix, beside Varnish's ban; and how near a preview comes to what then happens."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import cellcache
from benchmarks.full_cache import any_item_origin
from benchmarks.measure import present, table, timed
from cellcache import Demand, Network
from cellcache_cli._testbed.processes import Child, free_ports, stop_all
from cellcache_cli._testbed.testbed import Testbed, all_converged, all_held, share_out
from cellcache_services import Policy
from tests.support.files import DATA
from tests.support.origins import listening
from tests.support.testbeds import eventually
from tests.support.users import fetch

PREFIX, OBJECTS = "/vod/t01/", 10_000
ITEMS = [f"/vod/{title}/{n}.ts" for n in range(OBJECTS) for title in ("t01", "t02")]


def seconds_until(check, began):
    while not check():
        time.sleep(0.005)
    return f"{time.perf_counter() - began:.3f}"


def our_purge(folder, origin, stations):
    """Every station holds every object."""
    with Testbed(folder / f"bed-{stations}") as bed:
        bed.start([[name] for name in stations], doors=True, origin=origin)
        bed.client.set_policy(Policy(algorithm="popular"))
        network = Network.from_regions([(name, 1) for name in stations], capacity=len(ITEMS))
        bed.client.load(network, Demand.from_weights(dict.fromkeys(ITEMS, 1)))
        bed.wait_for(all_held, 900)
        began, job = time.perf_counter(), bed.client.start_job("purge", prefixes=[PREFIX])
        # The last of them, which is also the last to be fetched again.
        urls = [door + ITEMS[-2] for door in bed.doors.values()]
        gone = [seconds_until(lambda url=url: fetch(url)[0].headers["x-cache"] == "MISS", began) for url in urls]
        done = seconds_until(lambda: bed.client.job(job.id).state == "done", began)
        assert all(fetch(door + ITEMS[-1])[0].headers["x-cache"] == "HIT" for door in bed.doors.values())
        return row(f"cellcache, stations: {len(stations)}", gone[-1], done, f"{bed.client.job(job.id).matched:,}")


def varnish_ban(folder, origin):
    (port,), home = free_ports(1), str(folder / "varnish")
    command = ["varnishd", "-F", "-j", "none", "-n", home, "-a", f"127.0.0.1:{port}", "-T", "127.0.0.1:0"]
    server = Child("varnish", [*command, "-b", origin.removeprefix("http://"), "-s", "malloc,256m"], {}, folder)

    def is_hit(item):
        return " " in fetch(f"http://127.0.0.1:{port}{item}")[0].headers["x-varnish"]

    try:
        eventually(lambda: listening(port))
        assert not any(map(is_hit, ITEMS)) and is_hit(ITEMS[-2])
        began = time.perf_counter()
        subprocess.run(["varnishadm", "-n", home, f"ban req.url ~ ^{PREFIX}"], check=True, capture_output=True)
        gone = seconds_until(lambda: not is_hit(ITEMS[-2]), began)
        assert is_hit(ITEMS[-1])
        return row("Varnish", gone, "", "It does not say")
    finally:
        stop_all([server])


def row(*cells):
    return dict(zip(("Caches", "A miss at every door, s", "Reported done, s", "Copies matched"), cells, strict=True))


def previews(folder, capacity, items):
    network = cellcache.read_network(DATA / "melbourne_sites.csv", radius=150, capacity=capacity, on_warning=str)
    with Testbed(folder / f"preview-{capacity}") as bed:
        bed.start(share_out(network, 2))
        bed.client.load(network, Demand.zipf(0.8, items))
        bed.wait_for(all_converged, 600)
        bed.client.dry_run().set_demand(Demand.zipf(1, items))  # so that no compilation is timed
        for name, change in (
            ("a station is removed", lambda changes: changes.remove_station(network.ids[0])),
            ("Zipf 0.8 becomes 1.1", lambda changes: changes.set_demand(Demand.zipf(1.1, items))),
        ):
            before, (seconds, preview) = bed.client.placement().placement, timed(change, bed.client.dry_run())
            change(bed.client)
            status, after = bed.wait_for(all_converged, 600), bed.client.placement().placement
            dropped = sum(len(set(before[station]) - set(after.get(station, ()))) for station in before)
            yield {
                "Change": f"{capacity:,} slots: {name}",
                "Preview, s": f"{seconds:.1f}",
                "Hit probability, foreseen and real": f"{preview.hit_probability:.4f}, {status.hit_probability:.4f}",
                "Copies dropped, foreseen and real": f"{preview.dropped.copies:,}; {dropped:,}",
            }


def main():
    with tempfile.TemporaryDirectory() as name, any_item_origin((folder := Path(name)) / "origin") as origin:
        rows = [our_purge(folder, origin, stations) for stations in ("a", "abc")]
        table([*rows, varnish_ban(folder, origin)] if shutil.which("varnishd") else rows)
        if present("melbourne_sites.csv"):
            table(each for size in ((10, 10_000), (2_000, 200_000)) for each in previews(folder, *size))
