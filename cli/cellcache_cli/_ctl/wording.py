"""Formatting of the coordinator's answers for people: readable times, bytes with units, and shortened names."""

from __future__ import annotations

import shutil
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import groupby
from typing import TYPE_CHECKING, Any

from cellcache._errors import counted, shortened
from cellcache._model.slices import object_of
from cellcache._units import bytes_text
from cellcache_cli._output import Lines, label_of, print_facts, print_table, printable

if TYPE_CHECKING:
    from cellcache_services import Job, LinkView, Preview, Savings, StationView, Status, Why
    from cellcache_services._wire.operations import Amount, StationWhy
    from cellcache_services._wire.views import Features

SHOWN_VALUES = 12
#: The items that are fetched to show that many, since an object's slices are shown as one.
FETCHED_ITEMS = 5_000
_SHOWN_SPANS = 3
_TIMES, _NAMES = ("time", "created", "since", "start", "end"), ("id", "item", "target", "station")
_WIDTH_OF_NUMBERS, _LEAST_WIDTH, _USUAL_WIDTH = 12, 24, 60


def told_apart(names: Sequence[str], width: int = _USUAL_WIDTH) -> list[str]:
    """Shorten long names and keep them distinct. Drop the folders that they share, then cut towards `width`."""
    if long := [set(name.split("/")[:-1]) for name in names if len(name) > width]:
        shared = set.intersection(*long) if len(long) > 1 else set()
        plainer = [_without(shared, name) if len(name) > width else name for name in names]
        names = plainer if len(set(plainer)) == len(set(names)) else names
    while len(set(short := [shortened(name, width) for name in names])) < len(set(names)):
        width += 8
    return short


def _without(folders: set[str], name: str) -> str:
    runs = groupby(name.split("/"), folders.__contains__)
    return "/".join("..." if is_shared else "/".join(run) for is_shared, run in runs)


def time_text(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds).astimezone():%Y-%m-%d %H:%M:%S}"


def span_text(seconds: float) -> str:
    for unit, length in (("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(0, seconds):.0f} s"


def by_object(items: Sequence[str], goes_on: bool) -> tuple[list[str], int]:
    """Return the first few names, with an object's slices as one, and the number of ids that they stand for."""
    counts = list(Counter((key := object_of(item), key != item) for item in items).items())[:SHOWN_VALUES]
    at_least = "at least " * goes_on
    names = [f"{key} ({at_least}{counted(count, 'slice')})" if sliced else key for (key, sliced), count in counts]
    return names, sum(count for _, count in counts)


def list_text(values: Sequence[str], count: int | None = None, cut: bool = True) -> Lines:
    """Format the first values of a list. `count` is the list's full length, if `values` is only its beginning."""
    first = told_apart(values[:SHOWN_VALUES], 80) if cut else list(values[:SHOWN_VALUES])
    more = (count or len(values)) - len(first)
    shown = first + [f"and {more:,} more"] * (more > 0)
    is_long = len(line := ", ".join(shown)) > 100 and max(map(len, shown)) > _LEAST_WIDTH
    return Lines(shown if is_long else [line or "none"])


def _cell(name: str, value: Any, count: int | None = None) -> Any:
    if value is None or isinstance(value, bool):
        return value
    if name in _TIMES:
        return time_text(value)
    if isinstance(value, dict):
        pairs = [(key, each) for key, each in value.items() if each not in (None, ())]
        shown = [f"{key}: {_cell('since' if name == 'absent' else key, each)}" for key, each in pairs[:SHOWN_VALUES]]
        return list_text(shown, count or len(pairs), cut=False)
    if isinstance(value, list | tuple):
        if value and isinstance(value[0], dict):
            return list_text([str(_cell(name, each)) for each in value[:SHOWN_VALUES]], len(value), cut=False)
        return list_text(value, count)
    if name.endswith("_bytes"):
        return bytes_text(value)
    return f"{value:.6g}" if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else value


def facts_of(fields: Mapping[str, Any]) -> dict[str, Any]:
    shown = [name for name in fields if name.removesuffix("_count") not in fields.keys() - {name}]
    return {label_of(name): _cell(name, fields[name], fields.get(f"{name}_count")) for name in shown}


def print_columns(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> None:
    room = shutil.get_terminal_size().columns - _WIDTH_OF_NUMBERS * (len(columns) - 1)
    width = min(max(room, _LEAST_WIDTH), _USUAL_WIDTH) if sys.stdout.isatty() else _USUAL_WIDTH
    cells = [[_cell(name, row[name]) for row in rows] for name in columns]
    cells = [told_apart(each, width) if name in _NAMES else each for name, each in zip(columns, cells, strict=True)]
    print_table(list(map(label_of, columns)), zip(*cells, strict=True))


def _savings_facts(savings: Savings | None) -> dict[str, str]:
    if savings is None or not (savings.bytes_served or savings.bytes_from_origin):
        return {}
    flows = {
        "Served locally": savings.local,
        "Served by a neighbour": savings.neighbour,
        "Served by the origin": savings.origin,
        "Fills": savings.fills,
    }
    share = "nothing yet" if savings.saved is None else f"{savings.saved:.1%}"
    total = f"{share}: {bytes_text(savings.bytes_from_origin)} fetched for {bytes_text(savings.bytes_served)} served"
    each = {label: f"{bytes_text(flow.bytes)} in {counted(flow.requests, 'request')}" for label, flow in flows.items()}
    return {"Backhaul saved": total, **each}


def print_status(status: Status) -> None:
    problems = {
        f"Problem {number}": f"{fault.text}; since {time_text(fault.since)}"
        for number, fault in enumerate(status.problems, 1)
    }
    worded = {"problems", "savings", "bytes_served", "bytes_from_origin", "bytes_on_links", "features", "restarting"}
    fields = status.model_dump(exclude_none=True, exclude=worded)
    for kind in ("message", "heartbeat", "lookup") if status.messages is not None else ():
        fields[f"{kind}s"] = f"{fields[f'{kind}s']:,} ({bytes_text(fields.pop(f'{kind}_bytes'))}) in this epoch"
    rest = facts_of(fields)
    if status.bytes_on_links is not None:
        rest = {"Carried by links": f"{bytes_text(status.bytes_on_links)}, counted on each link crossed"} | rest
    print_facts(
        (problems or {"Problems": "none"}) | _savings_facts(status.savings) | rest | _feature_facts(status.features)
    )


def print_links(links: Sequence[LinkView], most: int) -> None:
    if not links:
        return
    shown = links[:most]
    rows = [
        (name, f"{link.cost:g}", f"{link.load:.2%}", measured, f"{link.requests:,}", bytes_text(link.bytes))
        for name, link in zip(told_apart([f"{link.a} - {link.b}" for link in shown]), shown, strict=True)
        for measured in [None if link.measured_load is None else f"{link.measured_load:.2%}"]
    ]
    print()
    print_table(["Link", "Cost", "Predicted load", "Measured load", "Requests", "Bytes"], rows)
    if len(links) > most:
        print(f"and {counted(len(links) - most, 'quieter link')}; see `ctl links`")


def _feature_facts(features: Features | None) -> dict[str, str | Lines]:
    if features is None:
        return {}
    facts: dict[str, str | Lines] = {"Feature level": f"{features.level} of {features.highest_level}"}
    if features.held_back_by:
        stations = [f"{name} (level {level})" for name, level in features.held_back_by.items()]
        facts["Held back by"] = list_text(stations, features.held_back_by_count)
        facts["Lacking"] = Lines(features.lacking)
    return facts | ({"Not carried out": Lines(features.not_carried_out)} if features.not_carried_out else {})


def _capacity_text(station: StationView) -> str:
    return bytes_text(station.capacity) if station.capacity_in_bytes else counted(station.capacity, "slot")


def print_station(station: StationView) -> None:
    fields = station.model_dump(exclude_none=True, exclude={"savings", "capacity_in_bytes"})
    for name in fields.keys() & {"wanted", "held"}:
        total = fields.get(f"{name}_count") or len(fields[name])
        fields[name], ids = by_object(fields[name], total > len(fields[name]))
        fields[f"{name}_count"] = len(fields[name]) + total - ids
    print_facts(facts_of(fields | {"capacity": _capacity_text(station)}) | _savings_facts(station.savings))


def print_stations(stations: Sequence[StationView]) -> None:
    def row(station: StationView) -> dict[str, Any]:
        savings = station.savings
        return {
            "id": station.id,
            "state": station.state,
            "capacity": _capacity_text(station),
            "wanted": len(station.wanted) if station.wanted_count is None else station.wanted_count,
            "held": station.held_count,
            "on_disk": None if station.held_bytes is None else bytes_text(station.held_bytes),
            "failed": station.failed_count,
            "served": savings and bytes_text(savings.bytes_served),
            "saved": None if savings is None or savings.saved is None else f"{savings.saved:.0%}",
        }

    rows = list(map(row, stations))
    print_columns(rows, [name for name in rows[0] if any(each[name] is not None for each in rows)])


def print_job(job: Job) -> None:
    summary = job.summary or f"Done at {job.done:,} of {counted(job.total, 'station')}."
    print(printable(f"Job {job.id}, {job.action} {shortened(job.target)}: {job.state}. {summary}"))
    for label, moment in (("From", job.start), ("Until", job.end)):
        if moment:
            print(f"  {label} {time_text(moment)}")
    for reason in job.reasons:
        print(printable(f"  {reason}"))


def _amount_text(amount: Amount) -> str:
    whole, slices = counted(amount.copies - amount.slices, "copy", "copies"), counted(amount.slices, "slice")
    text = f"{whole} and {slices}" if 0 < amount.slices < amount.copies else slices if amount.slices else whole
    return text + ("" if amount.bytes is None else f", {bytes_text(amount.bytes)}")


def preview_facts(preview: Preview) -> dict[str, str]:
    facts = {"Change": preview.change}
    if preview.hit_probability is None:
        return facts | {"Effect": "none until there are both a network and a demand"}
    before = "" if preview.hit_probability_before is None else f"from {preview.hit_probability_before:.4f} to "
    if preview.stations_added or preview.stations_removed:
        facts["Stations"] = f"{preview.stations_added:,} added, {preview.stations_removed:,} removed"
    if preview.mean_cost is not None:
        earlier = "" if preview.mean_cost_before is None else f"from {preview.mean_cost_before:.6g} to "
        facts["Mean cost"] = f"{earlier}{preview.mean_cost:.6g}"
    if preview.users_cut_off:
        facts["Users"] = f"{preview.users_cut_off:.1%} of today's would reach no station"
    return facts | {
        "Hit probability": f"{before}{preview.hit_probability:.4f}" + ", for the others" * bool(preview.users_cut_off),
        "Held now": _amount_text(preview.held),
        "Would drop": _amount_text(preview.dropped),
        "Would fetch": _amount_text(preview.fetched),
    }


def _held_text(at: StationWhy) -> str:
    if not at.slices:
        facts = [f"{at.variants} variants"] * ((at.variants or 1) > 1) + ["compressed"] * bool(at.is_compressed)
        return ", ".join(["yes", *facts]) if at.held else "no"
    spans = [f"{bytes_text(first)} to {bytes_text(end)}" for first, end in at.spans[:_SHOWN_SPANS]]
    spans += [f"and {len(at.spans) - _SHOWN_SPANS:,} more"] * (len(at.spans) > _SHOWN_SPANS)
    share = "" if at.share is None else f" ({at.share:.1%})"
    return f"{'yes, and ' * bool(at.variants)}{counted(at.slices, 'slice')}{share}: {', '.join(spans)}"


def print_why(why: Why) -> None:
    def age(age_s: float | None, fresh_s: float | None) -> str | None:
        return None if age_s is None else span_text(age_s) + ", stale" * ((fresh_s or 0) < 0)

    print(printable(why.item), printable(why.summary), "", sep="\n")
    rows = [
        {"station": s.station, "held": _held_text(s), "age": age(s.age_s, s.fresh_s), "why": s.reason}
        for s in why.stations
    ]
    print_columns(rows, ["station", "held", "age", "why"])
    if why.total > len(rows):
        print(f"and {counted(why.total - len(rows), 'other station')}; see --limit and --offset")
