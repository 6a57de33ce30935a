"""`plan` and `evaluate`."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import cellcache
from cellcache_cli._options import Inputs, Json, Seed, Stations
from cellcache_cli._output import print_facts, print_json, print_table, warn

_SHOWN_STATIONS, _SHOWN_ITEMS = 12, 12


def plan(
    stations: Stations,
    inputs: Inputs,
    algorithm: Annotated[str, typer.Option(help=", ".join(cellcache.ALGORITHMS))] = "robr",
    out: Annotated[Path | None, typer.Option(help="Write the placement: .json, .csv or .geojson.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Decide what every station should hold."""
    from cellcache._files.writers import check_writable, placement_document, write_json

    check_writable(out)
    demand, network = inputs.read_demand(), inputs.read_network(stations)
    if out and out.suffix.lower() == ".geojson" and not (network.sites and network.sites.degrees):
        raise cellcache.InputError("GeoJSON needs positions on the globe; give --crs, or write .json or .csv")
    result = cellcache.plan(network, demand, algorithm, seed=seed)
    document = placement_document(
        result.placement, result.hit_probability, algorithm=algorithm, seconds=result.seconds, **_caveats(network)
    )
    if out and out.suffix.lower() in (".csv", ".geojson"):
        cellcache.write_placement(out, result.placement, network)
    elif out:
        write_json(out, document)
    if as_json:
        return print_json(document)
    _summarise(network, demand, document)
    return _show_placement(result.placement)


def evaluate(
    stations: Stations,
    placement: Annotated[str, typer.Argument(help="A placement file.", show_default=False)],
    inputs: Inputs,
    as_json: Json = False,
) -> None:
    """Score a placement."""
    from cellcache._files.writers import placement_document

    demand, placed = inputs.read_demand(), cellcache.read_placement(placement, on_warning=warn)
    network = inputs.read_network(stations, default_capacity=max(map(len, placed.values()), default=0))
    began = time.perf_counter()
    hit = cellcache.hit_probability(network, demand, placed)
    document = placement_document(placed, hit, seconds=time.perf_counter() - began, **_caveats(network))
    return print_json(document) if as_json else _summarise(network, demand, document)


def _caveats(network: "cellcache.Network") -> dict[str, float]:
    return {"uncovered_share": network.uncovered_share, "sampling_error": network.sampling_error}


def _summarise(network: "cellcache.Network", demand: "cellcache.Demand", document: Mapping[str, Any]) -> None:
    popular = cellcache.plan(network, demand, "popular").hit_probability
    in_reach = sum(count * share for count, share in enumerate(network.coverage()))
    hit = document["hit_probability"]
    print_facts(
        {
            "Network": f"{len(network):,} stations, {network.region_count:,} regions, mean coverage {in_reach:.2f}",
            "Hit probability": hit,
            "Miss probability": document["miss_probability"],
            "Most popular": f"{popular:.6f}" + (f" (this is {hit / popular - 1:+.1%})" if popular else ""),
            "Seconds": f"{document['seconds']:.2f}",
        }
    )


def _show_placement(placement: "cellcache.Placement") -> None:
    print()
    shown = list(placement.items())[:_SHOWN_STATIONS]
    print_table(
        ["Station", "Items"],
        [(name, ", ".join(items[:_SHOWN_ITEMS]) + ", ..." * (len(items) > _SHOWN_ITEMS)) for name, items in shown],
    )
    if len(placement) > len(shown):
        print(f"... and {len(placement) - len(shown):,} more; --out FILE or --json gives them all")
