"""Made-up sectors and polygons, and a plain test of which points they cover."""

import json
import math
from collections import Counter

import numpy as np
from matplotlib.path import Path

MELBOURNE_SITES_PER_KM2 = 75


def sector_table(masts, radius_m, seed=0):
    """Three sectors to a mast, at the density of central Melbourne's sites."""
    random, side_m = np.random.default_rng(seed), 1000 * math.sqrt(masts / MELBOURNE_SITES_PER_KM2)
    rows = ["id,lon,lat,azimuth,beamwidth,radius"]
    for mast in range(masts):
        (east, north), turn, width = random.random(2) * side_m, random.integers(120), random.choice([65, 90, 120, 120])
        place = f"{144.9 + east / 87_900:.6f},{-37.8 + north / 111_000:.6f}"
        rows += [f"{mast}-{side},{place},{turn + 120 * side},{width},{radius_m}" for side in range(3)]
    return "\n".join(rows).encode()


def star(random, x, y, least_m, most_m):
    bearings = (np.arange(9) + random.random(9) * 0.9) * 2 * np.pi / 9
    reach = random.uniform(least_m, most_m, 9)
    ring = np.column_stack((x + reach * np.sin(bearings), y + reach * np.cos(bearings))).tolist()
    return [*ring, ring[0]]


def mixed_stations(seed):
    """In metres, within 1,500 of the origin: sectors, discs, and polygons with a hole and a second part."""
    random, stations = np.random.default_rng(seed), []
    for number in range(12):
        x, y = random.uniform(-400, 400, 2).tolist()
        station = {"id": f"s{number}", "x": x, "y": y}
        if number % 3:
            width = 360 if number == 1 else random.uniform(20, 340)
            station |= {"radius": random.uniform(200, 600), "azimuth": random.uniform(0, 360), "beamwidth": width}
        else:
            parts = [[star(random, x, y, 250, 450), star(random, x, y, 50, 150)], [star(random, x + 700, y, 80, 200)]]
            station["polygon"] = {"type": "MultiPolygon", "coordinates": parts}
        stations.append(station)
    return stations


def covers(station, points):
    if "polygon" in station:
        rings = [ring for part in station["polygon"]["coordinates"] for ring in part]
        return sum(Path(ring).contains_points(points).astype(int) for ring in rings) % 2 == 1
    east, north = (points - (station["x"], station["y"])).T
    off_axis = (np.degrees(np.arctan2(east, north)) - station["azimuth"] + 180) % 360 - 180
    return (np.hypot(east, north) <= station["radius"]) & (np.abs(off_axis) <= station["beamwidth"] / 2)


def counted_sets(stations, points):
    """How many of the points each set of stations covers."""
    codes = sum(covers(station, points).astype(np.int64) << at for at, station in enumerate(stations))
    sets = {
        code: tuple(each["id"] for at, each in enumerate(stations) if code >> at & 1) for code in set(codes.tolist())
    }
    return Counter(sets[code] for code in codes[codes > 0].tolist())


def as_json(stations, crs="metres"):
    return json.dumps({"crs": crs, "stations": stations}).encode()
