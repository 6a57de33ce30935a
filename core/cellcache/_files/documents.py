"""Networks and demands as JSON documents that the readers turn back into exactly the same thing."""

import json
from collections.abc import Sequence
from typing import Any

from cellcache._demand import Demand
from cellcache._network import Network

FORMAT = 1


def records_of(columns: dict[str, Any]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def item_records(demand: Demand) -> list[dict[str, Any]]:
    sizes = {} if demand.sizes is None else {"size": demand.sizes.tolist()}
    return records_of({"item": demand.names(range(len(demand))), "weight": demand._weights.tolist(), **sizes})


def station_records(network: Network, stations: Sequence[int] | None = None) -> list[dict[str, Any]]:
    chosen = list(range(len(network)) if stations is None else stations)
    arrays: dict[str, Any] = {"capacity_bytes" if network.capacity_in_bytes else "capacity": network.capacity}
    if sites := network.sites:
        east, north = ("lon", "lat") if sites.degrees else ("x", "y")
        arrays |= {east: sites.x, north: sites.y, "radius": sites.radius_m}
    columns = {"id": [network.ids[station] for station in chosen]}
    return records_of(columns | {name: values[chosen].tolist() for name, values in arrays.items()})


def network_document(network: Network) -> bytes:
    document: dict[str, Any] = {"format": FORMAT, "stations": station_records(network)}
    if network.sites and not network.sites.degrees:
        document["crs"] = "metres"
    if network.area_m2 is None:
        regions = zip(network.regions(), network._weights.tolist(), strict=True)
        document["regions"] = [{"stations": members, "weight": weight} for (members, _), weight in regions]
    return json.dumps(document).encode()


def demand_document(demand: Demand) -> bytes:
    if demand._exponent is not None:
        return json.dumps({"format": FORMAT, "zipf": demand._exponent, "items": len(demand)}).encode()
    return json.dumps({"format": FORMAT, "items": item_records(demand)}).encode()
