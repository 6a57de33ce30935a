"""`plan`, `compare` and `evaluate`."""

import time
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

import cellcache
from cellcache._algorithms import REGISTRY
from cellcache_cli._options import DelayOptions, Inputs, Json, Plot, Stations
from cellcache_cli._output import note, print_facts, print_json, print_table, warn
from cellcache_cli._study.search import Search, watched

_SHOWN_STATIONS, _SHOWN_ITEMS = 12, 12


def plan(
    stations: Stations,
    inputs: Inputs,
    search: Search,
    algorithm: Annotated[str, typer.Option(help=", ".join(cellcache.ALGORITHMS))] = "anneal",
    out: Annotated[Path | None, typer.Option(help="Write the placement: .json, .csv or .geojson.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Decide what every station should hold, and prove how close to the best that is."""
    from cellcache._files.writers import check_plot_path, check_writable, placement_document, write_json

    check_writable(out)
    check_plot_path(plot)
    demand, network = inputs.read_demand(), inputs.read_network(stations)
    if out and out.suffix.lower() == ".geojson" and not (network.sites and network.sites.degrees):
        raise cellcache.InputError("GeoJSON needs positions on the globe; give --crs, or write .json or .csv")
    options = search.options(network)
    with watched(search) as watch:
        result = cellcache.plan(network, demand, algorithm, **options, **watch)
        facts = _facts(result) | _caveats(network)
        if network.samples > 1 and not watch["stop"].is_set():
            facts |= _held_out(network, demand, result, options | {"stop": watch["stop"]})
    if out and out.suffix.lower() in (".csv", ".geojson"):
        cellcache.write_placement(out, result.placement, network)
    elif out:
        write_json(out, placement_document(result.placement, **facts))
    if plot:
        cellcache.plot_placement(plot, network, demand, result.placement)
    if as_json:
        return print_json(placement_document(result.placement, **facts))
    _summarise(network, demand, facts)
    return _show_placement(result.placement)


def compare(
    stations: Stations,
    inputs: Inputs,
    search: Search,
    algorithm: Annotated[list[str] | None, typer.Option(help="Give it once for each.", show_default="all")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Run the planners side by side."""
    from cellcache._files.writers import check_plot_path

    check_plot_path(plot)
    demand, network = inputs.read_demand(), inputs.read_network(stations)
    options = search.options(network)
    with watched(search) as watch:
        plans = cellcache.compare(network, demand, algorithm, **options, **watch)
    if not algorithm and (unsuited := cellcache.ALGORITHMS.keys() - {result.algorithm for result in plans}):
        note(f"Left out, as unsuited to this problem: {', '.join(sorted(unsuited))}")
    if plot:
        cellcache.plot_convergence(plot, plans)
    yardstick = cellcache.infeasible_greedy(network, demand, search.model()) if search.objective == "delay" else None
    if as_json:
        extra: dict[str, Any] = {"infeasible_greedy": _facts(yardstick)} if yardstick else {}
        extra |= {"byte_upper_bound": plans[0].byte_upper_bound} if search.objective == "bytes" else {}
        return print_json({"upper_bound": plans[0].upper_bound, "plans": list(map(_facts, plans))} | extra)
    if yardstick:
        rows = [(each.algorithm, each.hit_probability, each.mean_delay, f"{each.seconds:.3f}") for each in plans]
        rows.append(
            (f"IGA (infeasible: {yardstick.overfill:.0%} over)", yardstick.hit_probability, yardstick.mean_delay, "")
        )
        return print_table(["Planner", "Hit probability", "Mean delay, s", "Seconds"], rows)
    if search.objective == "bytes":
        return _compare_bytes(plans)
    gaps = [(each.algorithm, each.hit_probability, f"{each.gap:.2%}", f"{each.seconds:.3f}") for each in plans]
    return print_table(["Planner", "Hit probability", "Gap", "Seconds"], [*gaps, ("upper bound", plans[0].upper_bound)])


def _compare_bytes(plans: list["cellcache.Plan"]) -> None:
    rows = [
        (each.algorithm, each.hit_probability, each.byte_hit_ratio, f"{each.byte_gap:.2%}", f"{each.seconds:.3f}")
        for each in plans
    ]
    bounds = ("upper bound", plans[0].upper_bound, plans[0].byte_upper_bound)
    print_table(["Planner", "Hit probability", "Byte hit ratio", "Byte gap", "Seconds"], [*rows, bounds])


def _facts(result: "cellcache.Evaluation") -> dict[str, Any]:
    names = "algorithm hit_probability expected_hit_probability upper_bound gap seconds moved overfill".split()
    names += ["byte_hit_ratio", "byte_upper_bound", "byte_gap", "mean_delay", "empty_delay", "backhaul_bytes"]
    return {name: value for name in names if (value := getattr(result, name, None)) is not None}


def evaluate(
    stations: Stations,
    placement: Annotated[str, typer.Argument(help="A placement file.", show_default=False)],
    inputs: Inputs,
    delay: DelayOptions,
    as_json: Json = False,
) -> None:
    """Score a placement."""
    from cellcache._files.writers import placement_document

    demand, placed = inputs.read_demand(), cellcache.read_placement(placement, on_warning=warn)
    network = inputs.read_network(stations, default_capacity=max(map(len, placed.values()), default=0))
    began = time.perf_counter()
    measures = _facts(cellcache.evaluate(network, demand, placed, delay.model()))
    facts = measures | {"seconds": time.perf_counter() - began} | _caveats(network)
    return print_json(placement_document(placed, **facts)) if as_json else _summarise(network, demand, facts)


def _caveats(network: "cellcache.Network") -> dict[str, float]:
    samples = {"samples": network.samples} if network.samples else {}
    return {"uncovered_share": network.uncovered_share, "sampling_error": network.sampling_error, **samples}


def _held_out(
    network: "cellcache.Network", demand: "cellcache.Demand", made: "cellcache.Plan", options: dict[str, Any]
) -> dict[str, float]:
    from cellcache._planners.held_out import FOLDS

    note(f"Planning {FOLDS} more times, to score on samples that a plan has not seen")
    # The further plans together get as long as the plan itself had.
    if options["time_limit"] is not None or (REGISTRY[made.algorithm].open_ended and options["steps"] is None):
        options = options | {"time_limit": (options["time_limit"] or max(1.0, made.seconds)) / FOLDS}
    found = cellcache.held_out(network, demand, made.algorithm, **options)
    facts = {"held_out_hit_probability": found.hit_probability, "held_out_error": found.error}
    return {} if options["stop"].is_set() else facts


def _summarise(network: "cellcache.Network", demand: "cellcache.Demand", document: Mapping[str, Any]) -> None:
    popular = cellcache.plan(network, demand, "popular", certify=False).hit_probability
    in_reach = sum(count * share for count, share in enumerate(network.coverage()))
    hit = document["hit_probability"]
    facts = {
        "Network": f"{len(network):,} stations, {network.region_count:,} regions, mean coverage {in_reach:.2f}",
        "Hit probability": hit,
        "Miss probability": 1 - hit,
        "Most popular": f"{popular:.6f}" + (f" (this is {hit / popular - 1:+.1%})" if popular else ""),
    }
    if network.samples:
        facts["Samples"] = f"{network.samples:,}, on which the figures above were scored"
    if (held_out := document.get("held_out_hit_probability")) is not None:
        gain = f" ({held_out / popular - 1:+.1%} on most popular)" if popular else ""
        facts["On held-out samples"] = f"{held_out:.4f} ± {document['held_out_error']:.4f}{gain}"
    if "expected_hit_probability" in document:
        facts["Expected over draws"] = document["expected_hit_probability"]
    if "gap" in document:
        facts["Upper bound"] = f"{document['upper_bound']:.6f} (at most {document['gap']:.2%} is left)"
    if "mean_delay" in document:
        facts["Byte hit ratio"] = document["byte_hit_ratio"]
        if "byte_gap" in document:
            facts["Byte upper bound"] = (
                f"{document['byte_upper_bound']:.6f} (at most {document['byte_gap']:.2%} is left)"
            )
        facts["Mean delay"] = f"{document['mean_delay']:.6g} s (with empty caches, {document['empty_delay']:.6g} s)"
        facts["Backhaul"] = f"{document['backhaul_bytes']:,.0f} bytes a request"
    if "moved" in document:
        facts["To fetch"] = f"{document['moved']:,} {'bytes' if network.capacity_in_bytes else 'items'}"
    print_facts(facts | {"Seconds": f"{document['seconds']:.2f}"})


def _show_placement(placement: "cellcache.Placement") -> None:
    from cellcache._model.placement import first_items

    print()
    shown = [(name, first_items(placement, name, _SHOWN_ITEMS + 1)) for name in islice(placement, _SHOWN_STATIONS)]
    print_table(
        ["Station", "Items"],
        [(name, ", ".join(items[:_SHOWN_ITEMS]) + ", ..." * (len(items) > _SHOWN_ITEMS)) for name, items in shown],
    )
    if len(placement) > len(shown):
        print(f"... and {len(placement) - len(shown):,} more; --out FILE or --json gives them all")
