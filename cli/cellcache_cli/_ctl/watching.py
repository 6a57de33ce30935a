"""The commands that change nothing."""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import typer

import cellcache
from cellcache_cli._ctl import wording
from cellcache_cli._ctl.connection import Session
from cellcache_cli._output import (
    CommandFailure,
    comparison_lines,
    note,
    print_facts,
    print_json,
    print_table,
    printable,
    status_line,
    warn,
)
from cellcache_cli._study.probabilities import show_probabilities

_REPLAY_WAIT_S, _REPLAY_WAIT_FOR_SCRIPTS_S = 60, 2
_BUSIEST_LINKS = 10
_PLACED_ITEMS = 200  # for each station; many of them may be slices, which share a name
Limit = Annotated[int, typer.Option(min=1, help="Show at most this many rows.")]
ItemOffset = Annotated[int, typer.Option(min=0, help="Skip this many of each station's items.")]
ItemLimit = Annotated[
    int | None, typer.Option(min=0, help="Show at most this many of each station's items.", show_default=False)
]


def status(session: Session) -> None:
    """Show the network's problems, backhaul savings and convergence, and compare it with ordinary caches."""
    from cellcache_services import ApiError

    with session.client() as client:
        now, comparison = client.status(), None
        loads = [] if now.mean_cost is None else client.links()
        if not session.as_json:
            wording.print_status(now)  # at once, since a first replay has to be compiled
            wording.print_links(loads, _BUSIEST_LINKS)
        try:
            if now.levels and now.state != "stale":
                comparison = client.comparison(wait_s=_REPLAY_WAIT_FOR_SCRIPTS_S if session.as_json else _REPLAY_WAIT_S)
        except ApiError as error:
            if error.status != 404:  # an earlier release has no such route
                warn(f"there is no comparison with ordinary caches: {error}")
    if session.as_json:
        listed = {"links": [link.model_dump() for link in loads]} if loads else {}
        print_json(now.model_dump() | listed | {"comparison": comparison and comparison.model_dump()})
    elif comparison:
        print("", *comparison_lines(comparison), sep="\n")


def watch(
    session: Session, count: Annotated[int | None, typer.Option(min=1, help="Stop after this many lines.")] = None
) -> None:
    """Print a line whenever the status changes. With --json, each line is a JSON object."""
    last, shown = "", 0
    with session.client() as client:
        for now in client.watch():
            if (line := status_line(now)) != last:
                print(now.model_dump_json() if session.as_json else line, flush=True)
                last, shown = line, shown + 1
            if shown == count:
                return
    raise CommandFailure("the coordinator closed the stream")


def wait(
    session: Session,
    until: Annotated[
        Literal["ready", "converged", "all-live", "held"],
        typer.Option(
            help="The state to wait for. Each includes the one before. ready: Redis is reachable; converged: no "
            "station can gain by a move; all-live: no station is down; held: stations hold their planned items."
        ),
    ] = "converged",
    timeout: Annotated[float, typer.Option(min=0, help="Give up after this many seconds, and exit with 1.")] = 300,
) -> None:
    """Wait until the network reaches a state, for use in scripts. The coordinator may still be starting."""
    from cellcache_cli._testbed.testbed import all_converged, all_held
    from cellcache_services import ApiError

    deadline, last = time.monotonic() + timeout, "the coordinator does not answer"
    with session.client() as client:
        while True:
            try:
                now = client.status()
            except ApiError as error:
                if error.status:
                    raise
            else:
                reached = {
                    "ready": now.state != "stale",
                    "converged": now.at_rest,
                    "all-live": all_converged(now),
                    "held": all_held(now),
                }
                if reached[until]:
                    return (session.show if session.as_json else wording.print_status)(now)
                last = printable(". ".join([status_line(now), *(fault.text for fault in now.problems)]))
                if until == "held" and any(fault.kind == "pins" for fault in now.problems):
                    raise CommandFailure(f"not all can be held: {last}")
            if time.monotonic() > deadline:
                raise CommandFailure(f"not {until} after {timeout:g} s: {last}")
            time.sleep(0.2)


def stations(
    session: Session,
    id: Annotated[str | None, typer.Argument(help="Show this station in full.")] = None,
    item_offset: ItemOffset = 0,
    item_limit: ItemLimit = None,
) -> None:
    """List each station's state, holdings and savings, or show one station with its items."""
    limit = wording.FETCHED_ITEMS * (id is not None) if item_limit is None and not session.as_json else item_limit
    with session.client() as client:
        if id is not None:
            show = session.show if session.as_json else wording.print_station
            return show(client.station(id, item_offset=item_offset, item_limit=limit))
        found = client.stations(item_offset=item_offset, item_limit=limit)
        return session.show_all("stations", found, "") if session.as_json else wording.print_stations(found)


def links(
    session: Session, limit: Limit = 100, offset: Annotated[int, typer.Option(min=0, help="Skip this many links.")] = 0
) -> None:
    """List the links between sites with their predicted and measured load, the busiest first."""
    with session.client() as client:
        found = client.links(offset, limit)
    if session.as_json:
        return session.show_all("links", found, "")
    return wording.print_links(found, limit) if found else note("There are no such links.")


def placement(
    session: Session,
    plan: Annotated[
        str | None, typer.Option(help="Show the placement of the plan with this id, not the live one.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Save the placement to this file: .json or .csv.")] = None,
    item_offset: ItemOffset = 0,
    item_limit: ItemLimit = None,
) -> None:
    """Show the items that each station wants to hold."""
    shortened = item_limit is None and not (out or session.as_json)
    limit = _PLACED_ITEMS if shortened else item_limit
    with session.client() as client:
        if plan is None:
            found = client.placement(item_offset=item_offset, item_limit=limit)
        else:
            found = client.planned_placement(plan, item_offset=item_offset, item_limit=limit)
    if out:
        return cellcache.write_placement(out, found.placement)
    if session.as_json:
        return print_json(found.model_dump())
    rows, cut = [], False
    for name, items in found.placement.items():
        shown, is_part = list(items), len(items) == _PLACED_ITEMS
        if shortened:
            shown, ids = wording.by_object(items, is_part)
            shown += ["..."] * (goes_on := is_part or ids < len(items))
            cut |= goes_on
        rows.append((name, ", ".join(wording.told_apart(shown))))
    print_table(["Station", "Items"], rows)
    return note("Some lists go on; --out FILE or --json gives them whole.") if cut else None


def holders(session: Session, item: Annotated[str, typer.Argument(help="The item's id.")]) -> None:
    """List the live stations that want an item, and those that hold it, whole or in part."""
    with session.client() as client:
        session.show(client.holders(item))


def why(
    session: Session,
    item: Annotated[str, typer.Argument(help="The item's id.")],
    limit: Limit = 50,
    offset: Annotated[int, typer.Option(min=0, help="Skip this many stations.")] = 0,
) -> None:
    """Show an item's size and age, and explain why each station does or does not hold it."""
    with session.client() as client:
        (session.show if session.as_json else wording.print_why)(client.why(item, offset=offset, limit=limit))


def export(
    session: Session,
    what: Annotated[Literal["network", "demand", "all"], typer.Argument(help="The part to print.")],
) -> None:
    """Print the live network or demand, or all that an operator has set as a file for `ctl apply`."""
    from cellcache._files.documents import demand_document, network_document

    with session.client() as client:
        if what == "all":
            sys.stdout.buffer.write(client.configuration("json" if session.as_json else "yaml").encode())
            return
        print((network_document(client.network()) if what == "network" else demand_document(client.demand())).decode())


def items(
    session: Session,
    limit: Limit = 20,
    offset: Annotated[int, typer.Option(min=0, help="Skip this many items.")] = 0,
    each_slice: Annotated[bool, typer.Option("--each-slice", help="Give each slice of a large object a row.")] = False,
) -> None:
    """List the most popular items, with how widely each should be placed and how widely it is."""
    with session.client() as client:
        found = client.items(offset, limit, each_slice=each_slice)
    slices = " slices" * any(view.slices for view in found)
    session.show_all("items", found, f"item{slices} popularity probability wanted_by held_by reach")


def probabilities(
    session: Session,
    what_if: Annotated[list[str] | None, typer.Argument(help="The fields of a what-if, such as capacity=20.")] = None,
) -> None:
    """Show the placement probabilities of the live network, or of a what-if."""
    fields = fields_of(what_if)
    if isinstance(fields.get("coverage"), str):
        fields["coverage"] = [fields["coverage"]]
    with session.client() as client:
        found = client.probabilities(**fields).model_dump()
    return print_json(found) if session.as_json else show_probabilities(found)


def history(
    session: Session,
    limit: Annotated[int, typer.Option(min=1, help="Show this many of the latest points.")] = 20,
    epoch: Annotated[int | None, typer.Option(help="Give only the points of this epoch.")] = None,
    out: Annotated[Path | None, typer.Option(help="Save all the points in this CSV file.")] = None,
) -> None:
    """Show the latest points of the miss probability curve, with the moves and messages of each run so far."""
    from cellcache._files.writers import write_csv
    from cellcache_services._wire.curve import CURVE_COLUMNS, curve_rows

    if out and out.suffix.lower() == ".json":
        raise cellcache.InputError("--out writes CSV; for JSON, use --json")
    with session.client() as client:
        points = client.history(epoch=epoch)
    if epoch is not None and not points:
        raise cellcache.InputError(f"the curve has no point of epoch {epoch}")
    if out:
        return write_csv(out, CURVE_COLUMNS, curve_rows(points))
    columns = "time epoch algorithm state miss_probability stations_live moves messages message_bytes"
    return session.show_all("points", points[-limit:], columns)


def log(session: Session) -> None:
    """List recent events: changes, problems and convergences."""
    with session.client() as client:
        session.show_all("events", client.recent_events(), "time kind text")


def rules(session: Session) -> None:
    """List the pins, bans and drains in force, and the absent items, which cannot be kept."""
    with session.client() as client:
        found = client.rules()
    if session.as_json:
        return session.show(found)
    # On a line of their own, the prefixes would stand under a line that says that nothing is banned.
    banned = [*(f"{prefix}*" for prefix in found.banned_prefixes), *found.banned]
    return print_facts(wording.facts_of(found.model_dump(exclude={"banned_prefixes"}) | {"banned": banned}))


def hosts(session: Session) -> None:
    """List the hosts that `ctl apply` has set, with their origins and the number of their rules."""
    with session.client() as client:
        found = client.hosts()
    if session.as_json:
        return print_json(found.model_dump(exclude_none=True))
    if not found.hosts:
        return print("No hosts are set, so each agent goes by its --origin and --route.")
    rows = [
        (", ".join([*host.names, *["any other"] * host.default]), ", ".join(host.origins), len(host.rules))
        for host in found.hosts
    ]
    print_table(["Names", "Origins", "Rules"], rows)
    return note(f"In force at {found.in_force_at:,} of {found.stations:,} stations. `ctl export all` shows the rules.")


def plans(session: Session, id: Annotated[str | None, typer.Argument(help="Show this plan in full.")] = None) -> None:
    """List the planning jobs, with their gain and churn."""
    with session.client() as client:
        if id is not None:
            return session.show(client.plan(id))
        return session.show_all(
            "plans", client.plans(), "id created state hit_probability gap gain objective_gain moved"
        )


def jobs(
    session: Session, id: Annotated[str | None, typer.Argument(help="Show this job's progress at each station.")] = None
) -> None:
    """List the pin, ban, purge and drain jobs, with their progress."""
    with session.client() as client:
        if id is None:
            return session.show_all("jobs", client.jobs(), "id created action target state matched done total")
        job = client.job(id)
    if session.as_json:
        return session.show(job)
    wording.print_job(job)
    return print_table(["Station", "Progress"], job.stations.items())


def fields_of(texts: list[str] | None) -> dict[str, object]:
    """Parse `NAME=VALUE` texts. A value is read as JSON if possible, and otherwise stays a string."""
    from cellcache._files.reading import assignments

    fields: dict[str, object] = {}
    for name, text in assignments(texts, "it").items():
        fields[name.replace("-", "_")] = text
        with suppress(ValueError):
            fields[name.replace("-", "_")] = json.loads(text)
    return fields


COMMANDS = (
    status,
    watch,
    wait,
    stations,
    links,
    placement,
    holders,
    why,
    export,
    items,
    probabilities,
    history,
    log,
    rules,
    hosts,
    plans,
    jobs,
)
