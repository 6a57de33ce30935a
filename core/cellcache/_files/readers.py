"""Site lists, regions, popularity lists and placements, from CSV or JSON."""

import csv
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from cellcache._demand import Demand
from cellcache._errors import InputError
from cellcache._network import Network
from cellcache._placement import Placement

Source = str | PathLike[str] | bytes
_ALIASES = {"site_id": "id", "latitude": "lat", "longitude": "lon"}


@contextmanager
def _parsed(source: Source) -> Iterator[Any]:
    name = "the upload" if isinstance(source, bytes) else str(source)
    try:
        text = (source if isinstance(source, bytes) else Path(source).read_bytes()).decode("utf-8-sig")
        if text.lstrip()[:1] in ("{", "["):
            yield json.loads(text)
        else:
            rows = csv.DictReader(io.StringIO(text))
            yield [{_ALIASES.get(key.lower(), key.lower()): value for key, value in row.items()} for row in rows]
    except KeyError as error:
        raise InputError(f"{name}: {error} is missing") from None
    except (OSError, ValueError, TypeError, AttributeError, IndexError) as error:
        raise InputError(f"{name}: {error}") from None


def read_network(source: Source, *, radius: float | None = None, capacity: int | None = None) -> Network:
    with _parsed(source) as document:
        rows = document.get("stations", []) if isinstance(document, dict) else document
        ids = [row.get("id", str(number)) for number, row in enumerate(rows, 1)] or None
        slots = [float(row["capacity"]) for row in rows] if capacity is None else capacity
        if isinstance(document, dict) and "regions" in document:
            regions = [(region["stations"], region["weight"]) for region in document["regions"]]
            return Network.from_regions(regions, capacity=slots, ids=ids)
        degrees = "lat" in rows[0]
        x, y = ([float(row[key]) for row in rows] for key in (("lon", "lat") if degrees else ("x", "y")))
        reach = [float(row["radius"]) for row in rows] if radius is None else radius
        return Network.from_discs(x, y, radius=reach, capacity=slots, ids=ids, degrees=degrees)


def read_demand(source: Source) -> Demand:
    with _parsed(source) as document:
        if isinstance(document, dict) and "zipf" in document:
            return Demand.zipf(document["zipf"], document["items"])
        rows = document["items"] if isinstance(document, dict) else document
        return Demand.from_weights({row["item"]: float(row["weight"]) for row in rows})


def read_placement(source: Source) -> Placement:
    with _parsed(source) as document:
        return Placement(document["placement"])
