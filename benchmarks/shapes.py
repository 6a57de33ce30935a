"""From 10,000 sectors at Melbourne's density of sites to regions, beside testing a million points with Shapely."""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import in_own_process, table
from tests.support.shapes import sector_table

OURS = """
import json, sys, cellcache
network = cellcache.read_network(sys.argv[1], sectors=True, capacity=1, merge_within=sys.argv[2] or None)
in_reach = sum(count * share for count, share in enumerate(network.coverage()))
print(json.dumps([len(network), network.region_count, network.sampling_error, in_reach]))
"""
PEER = """
import collections, json, sys, numpy as np, shapely
x, y, azimuth, width, radius = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=range(1, 6)).T
x, y = x * 87_900, y * 111_000
bearing = np.radians(azimuth[:, None] + width[:, None] * np.linspace(-0.5, 0.5, 33))
arcs = radius[:, None, None] * np.stack((np.sin(bearing), np.cos(bearing)), 2)
sectors = shapely.polygons(np.pad(arcs, ((0, 0), (1, 0), (0, 0))) + np.column_stack((x, y))[:, None])
box = shapely.total_bounds(sectors)
points = shapely.points(np.random.default_rng(0).uniform(box[:2], box[2:], (10**6, 2)))
sector, point = shapely.STRtree(points).query(sectors, "contains")
order = np.argsort(point, kind="stable")
sets = np.split(sector[order], np.flatnonzero(np.diff(point[order])) + 1)
print(json.dumps([len(collections.Counter(each.tobytes() for each in sets)), len(point) / len(sets)]))
"""


def row(path, radius_m, merged):
    path.write_bytes(sector_table(3334, radius_m))
    seconds, memory, output = in_own_process(sys.executable, "-c", OURS, path, "1" * merged)
    stations, regions, error, in_reach = json.loads(output)
    found = {"Radius, m": radius_m, "Caches": f"{stations:,}", "In reach": f"{in_reach:.2f}", "Regions": f"{regions:,}"}
    found |= {"Sampling error": f"{error:.4f}" if error else "none", "Seconds": f"{seconds:.0f}", "Peak MB": memory}
    if merged:
        return found | {"A million points": ""}
    seconds, memory, output = in_own_process(sys.executable, "-c", PEER, path)
    regions, in_reach = json.loads(output)
    return found | {"A million points": f"{in_reach:.2f} in reach, {regions:,} regions, {seconds:.0f} s, {memory} MB"}


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sectors.csv"
        path.write_bytes(sector_table(5, 150))
        in_own_process(sys.executable, "-c", OURS, path, "")  # compiles
        table(row(path, *case) for case in ((150, False), (150, True), (200, False), (500, False)))
