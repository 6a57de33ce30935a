"""A script that saves each folder's plan in the other forms, and prints all that its version reads from the folder."""

import json
import sys
from pathlib import Path

import cellcache

MEASURES = ("hit_probability", "byte_hit_ratio", "mean_delay", "empty_delay", "backhaul_bytes")
PLACEMENTS = ("plan.json", "bare.json", "rows.csv")


def contents(folder):
    network = cellcache.read_network(folder / "network.json", strict=True)
    demand = cellcache.read_demand(folder / "demand.json", strict=True)
    placements, sites = [cellcache.read_placement(folder / name, strict=True) for name in PLACEMENTS], network.sites
    scores = [cellcache.evaluate(network, demand, placement) for placement in placements]
    return {
        "exact": {
            "ids": list(network.ids),
            "capacity": [network.capacity.tolist(), network.capacity_in_bytes],
            "sites": sites and [sites.x.tolist(), sites.y.tolist(), sites.radius_m.tolist(), sites.degrees],
            "items": demand.names(range(len(demand))),
            "sizes": None if demand.sizes is None else demand.sizes.tolist(),
            "placements": [{station: list(items) for station, items in each.items()} for each in placements],
        },
        "computed": {
            **{f"region {sorted(members)}": share for members, share in network.regions()},
            **{f"popularity {rank}": share for rank, share in enumerate(demand.popularity.tolist())},
            **{f"{name} {i}": getattr(each, name) or 0 for i, each in enumerate(scores) for name in MEASURES},
        },
    }


def complete(folder):
    for name in PLACEMENTS[1:]:
        cellcache.write_placement(folder / name, cellcache.read_placement(folder / "plan.json"))
    return contents(folder)


if __name__ == "__main__":
    print(json.dumps({folder: complete(Path(folder)) for folder in sys.argv[1:]}))
