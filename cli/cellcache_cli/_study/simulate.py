"""The `simulate` and `reproduce` commands."""

import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import cellcache
from cellcache._algorithms import policy_called
from cellcache._model.slices import DEFAULT_SLICE_BYTES
from cellcache._units import requests_or_duration
from cellcache_cli._options import DelayOptions, Inputs, Json, Plot, Seed, Stations, option
from cellcache_cli._output import label_of, note, print_json, print_table, progress_line, warn

_LINKS_SHOWN = 10


@dataclass(frozen=True)
class Replanning:
    """The flags of the contenders that re-plan periodically."""

    replan_every: Annotated[
        list[str] | None,
        option(
            "Re-planning",
            "Learn and re-plan as a live network does, with this period: a number of requests, or a time such as 60s.",
            metavar="PERIOD",
        ),
    ] = None
    replan_with: Annotated[
        list[str] | None, option("Re-planning", "The planner to re-plan with.", show_default="robr")
    ] = None
    half_life: Annotated[
        str | None,
        option(
            "Re-planning",
            "The half-life of the request counts, in the unit of --replan-every.",
            show_default="10 periods",
        ),
    ] = None
    fill_rate: Annotated[
        str | None,
        option(
            "Re-planning",
            "Limit each station's fills to this many bytes a second, such as 10MB.",
            show_default="--backhaul",
        ),
    ] = None
    replan_ideal: Annotated[
        bool,
        option("Re-planning", "Simulate an ideal that re-plans in every period and fills instantly.", "--replan-ideal"),
    ] = False
    objective: Annotated[
        Literal["hit", "bytes", "delay"],
        option("Re-planning", "The goal of re-planning and of adaptive: most hits, most bytes or least delay."),
    ] = "hit"

    def contenders(self) -> list["cellcache.Replan"]:
        if not self.replan_every and (self.half_life or self.fill_rate or self.replan_ideal):
            warn("--half-life, --fill-rate and --replan-ideal have no effect without --replan-every")
        half_life = None if self.half_life is None else requests_or_duration(self.half_life, "--half-life")
        periods = [requests_or_duration(every, "--replan-every") for every in self.replan_every or ()]
        return [
            cellcache.Replan(every, planner, half_life, fill_rate=self.fill_rate, ideal=self.replan_ideal)
            for every in periods
            for planner in self.replan_with or ["robr"]
        ]


def simulate(
    inputs: Inputs,
    delay: DelayOptions,
    replanning: Replanning,
    stations: Stations = None,
    policy: Annotated[
        list[str] | None,
        option(
            "Contenders",
            f"An online policy: {', '.join(cellcache.POLICIES)}, or all. It may have parameters: qlru-hs:q=0.001. "
            f"With --links also {', '.join(cellcache.LINK_POLICIES)}.",
        ),
    ] = None,
    q: Annotated[
        list[float] | None,
        option(
            "Contenders",
            "Run each qLRU policy with this admission probability. Repeatable.",
            "--q",
            show_default="0.01",
        ),
    ] = None,
    placement: Annotated[
        list[str] | None, option("Contenders", "Replay against the fixed placement in this file.", metavar="FILE")
    ] = None,
    trace: Annotated[
        list[str] | None,
        option(
            "Requests",
            "A trace or an access log. Several files, a folder or a glob pattern are read as one.",
            metavar="FILE",
        ),
    ] = None,
    slice_size: Annotated[
        str | None,
        option(
            "Requests",
            "Replay a log's ranges as slices of this size, from 64KiB to 8MiB, if capacities are in bytes. "
            "0 replays whole objects.",
            metavar="SIZE",
            show_default=f"{DEFAULT_SLICE_BYTES // 2**20}MiB",
        ),
    ] = None,
    requests: Annotated[int | None, option("Requests", "Generate this many requests after the warm-up.", min=1)] = None,
    lifetime: Annotated[
        float | None, option("Requests", "Make each generated item's popularity rise and fade over this many requests.")
    ] = None,
    rate: Annotated[
        float | None, option("Requests", "The number of requests a second.", show_default="the trace's own times")
    ] = None,
    warmup: Annotated[
        Any,
        option(
            "Requests",
            "The unmeasured warm-up: a number of requests, or a time such as 2h.",
            parser=str,
            metavar="LENGTH",
        ),
    ] = 0,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Replay requests against online policies and placements."""
    from cellcache._files.writers import check_plot_path
    from cellcache._online.slicing import slice_bytes_of

    check_plot_path(plot)
    slice_bytes = slice_bytes_of(DEFAULT_SLICE_BYTES if slice_size is None else slice_size)
    if (trace is None) == (requests is None) or (trace and lifetime):
        raise cellcache.InputError("give either --trace FILE, or --requests N and perhaps --lifetime")
    every = [*cellcache.POLICIES, *(cellcache.LINK_POLICIES if inputs.links else ())]
    names = [name for given in policy or () for name in (every if given == "all" else [given])]
    contenders: list[Any] = [
        tuned
        for name in names
        for tuned in (
            [f"{name}:q={each:g}" for each in q] if q and name.startswith("qlru") and ":" not in name else [name]
        )
    ]
    contenders += replanning.contenders()
    contenders += [cellcache.read_placement(file, on_warning=warn) for file in placement or ()]
    if replanning.objective != "hit" and not (
        replanning.replan_every or any(policy_called(name).adapts for name in names)
    ):
        warn("--objective has no effect without --replan-every or --policy adaptive")
    if not contenders:
        raise cellcache.InputError("give a --policy, a --placement or --replan-every")
    options: dict[str, Any] = {
        "warmup": requests_or_duration(str(warmup), "--warmup"),
        "rate": rate,
        "delay": delay.model(),
        "objective": delay.aim(replanning.objective),
        "seed": seed,
    }
    network = inputs.read_network(stations)
    if trace is None:
        traffic = cellcache.Traffic.generate(inputs.read_demand(), requests or 0, lifetime=lifetime)
    else:
        if (inputs.demand, inputs.zipf, inputs.items, inputs.sizes) != (None,) * 4:
            warn("--demand, --zipf, --items and --sizes have no effect with --trace")
        sliced_at = slice_bytes if network.capacity_in_bytes else 0
        traffic = cellcache.Traffic.read(trace, slice_size=sliced_at, **inputs.reading_demand())
    with progress_line() as show:
        replays = cellcache.simulate(
            network,
            traffic,
            contenders,
            progress=lambda done, total: show(f"{done:,} of {total:,} requests"),
            **options,
        )
    if slice_size and slice_bytes and not replays[0].slice_bytes:
        warn("--slice-size has no effect without capacities in bytes and a --trace that logs its ranges")
    files = placement or []
    replays[len(replays) - len(files) :] = [
        replace(r, policy=f) for r, f in zip(replays[len(replays) - len(files) :], files, strict=True)
    ]
    if plot:
        cellcache.plot_replays(plot, replays)
    results = [{name: value for name, value in asdict(each).items() if value is not None} for each in replays]
    return print_json(results[0] | {"results": results}) if as_json else _show(results)


def _show(results: list[dict[str, Any]]) -> None:
    first = results[0]
    print(f"{first['requests']:,} requests after {first['warmup']:,} of warm-up, placed by {first['placed_by']}.")
    if first["unplaced"]:
        print(f"{first['unplaced']:,} more had no station in reach.")
    if "slice_bytes" in first:
        print(
            f"Ranges were replayed as slices of {first['slice_bytes']:,} bytes: "
            f"{first['slice_requests']:,} requests for slices, which sent users {first['sent_bytes']:,} bytes."
        )
    labels = {"hit_ratio": "Hit ratio", "byte_hit_ratio": "Byte hit ratio", "mean_delay": "Mean delay, s"}
    labels["mean_cost"] = "Mean cost"
    measures = list(first["intervals"])
    backhaul = ("backhaul_bytes", "backhaul_bytes_per_request", "backhaul_items")
    amounts = [
        name for name in (*backhaul, "link_bytes", "link_items", "bytes_written", "items_written") if name in first
    ]
    rows = [
        [
            each["policy"],
            *(f"{each[m]:.4f} ± {each['intervals'][m]:.4f}" for m in measures),
            *(f"{each[name]:,.0f}" for name in amounts),
            f"{each['seconds']:.2f}",
        ]
        for each in results
    ]
    print_table(["Policy", *map(labels.__getitem__, measures), *map(label_of, amounts), "Seconds"], rows)
    if "links" in first:
        _show_links(results, "bytes" if "link_bytes" in first else "items")


def _show_links(results: list[dict[str, Any]], unit: str) -> None:
    by_link = [(links[0], [each[unit] for each in links]) for links in zip(*(r["links"] for r in results), strict=True)]
    used = sorted((each for each in by_link if any(each[1])), key=lambda each: -max(each[1]))
    if not used:
        return
    some = f"the busiest {_LINKS_SHOWN} of {len(used):,} links in use; --json has all"
    print(f"\n{unit.capitalize()} on {some if len(used) > _LINKS_SHOWN else 'each link in use'}:")
    rows = [[f"{link['a']} - {link['b']}", *(f"{n:,}" for n in amounts)] for link, amounts in used[:_LINKS_SHOWN]]
    print_table(["Link", *(each["policy"] for each in results)], rows)


def reproduce(
    out: Annotated[Path, typer.Option(help="The file for the HTML report.")] = Path("reproduction.html"),
    quick: Annotated[bool, typer.Option("--quick", help="Use fewer runs and requests.")] = False,
    as_json: Json = False,
) -> None:
    """Run the experiments of the five papers again, and say which claims hold."""
    from cellcache._files.writers import check_writable
    from cellcache._reproduce.findings import summary_of
    from cellcache._reproduce.report import write_report

    check_writable(out)
    began = time.perf_counter()
    claims = write_report(out, quick, lambda title: note(f"{time.perf_counter() - began:4.0f} s  {title}"))
    if as_json:
        listed = [claim._asdict() | {"holds": bool(claim.holds), "verdict": claim.verdict} for claim in claims]
        return print_json({"report": str(out), "claims": listed, "seconds": time.perf_counter() - began})
    return print(f"{summary_of(claims)} The report is {out}")
