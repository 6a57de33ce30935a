"""Finding the role of each column in a table of items or requests.

A usual name counts only if the cells fit the role.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from cellcache._errors import InputError, quoted
from cellcache._files import columns
from cellcache._files.cells import as_text, is_blank
from cellcache._files.columns import Column
from cellcache._files.containers.log_formats import EVIDENT_FORMATS, TRACE_FORMATS, asked_format, is_address
from cellcache._files.demand import evidence, rule
from cellcache._files.demand.evidence import is_request_line, is_target, share
from cellcache._files.numbers import is_number
from cellcache._files.table import Table

#: From each role to its column.
Fields = dict[str, Column]
_KNOWN_BY_A_COLUMN = [
    ("caddy", "item", "request.uri"),
    ("cloudflare", "item", "ClientRequestURI"),
    ("meta", "repeat", "op_count"),
    ("nginx", "size", "body_bytes_sent"),
]
_OF_TRAEFIK = ("DownstreamStatus", "DownstreamContentSize", "OriginStatus", "RouterName", "StartUTC")
_WHOLE_SIZES = ("object", "obj", "file", "item")
_MOST_HOSTS = 30  # in a sample; a column called `host` with more holds the clients


def fields_of(table: Table) -> Fields:
    if not table.has_header:
        evidence.name_known_columns(table)
    elif _is_from_traefik(table):
        table.reading.format = "traefik"
    found = _outcome_fields(table)
    is_log = table.is_log or bool(found.keys() & {"status", "method"})
    found |= _item_and_popularity(table, is_log)
    lines = holds_request_lines(table, found["item"])
    optional = {
        "size": _find(table, "size", lambda cell: not isinstance(cell, dict)),
        "whole_size": _find(table, "whole_size", is_number),
        "time": _time(table, is_log),
        "repeat": None if "weight" in found else _find(table, "repeat", is_number),
    }
    if lines or share(is_target, table.cells(found["item"])) > 0.5 or "host" in table.asked:
        optional |= _host_and_client(table)
        optional["query"] = _find(table, "query") if is_log or lines or "query" in table.asked else None
    if "status" in found:
        optional |= {
            role: optional.get(role) or _find(table, role) for role in ("client", "forwarded", "agent", "part")
        }
    found |= {role: column for role, column in optional.items() if column and column not in found.values()}
    found = {role: found[role] for role in columns.ROLES if role in found}
    table.reading.format = table.reading.format or next(
        (name for name, role, column in _KNOWN_BY_A_COLUMN if role in found and found[role].name == column), ""
    )
    _check_format(table)
    if is_log and found.keys() >= {"weight", "time"} and "weight" not in table.asked:
        table.reading.warn(
            f"each row was counted as {found['weight'].name} requests; if it is one request, give --column weight=none"
        )
    table.reading.roles |= {role: column.name for role, column in found.items()}
    return found


def _is_from_traefik(table: Table) -> bool:
    """Return whether the table is a Traefik log. A summary of such a log may have the same names, but has no time."""
    has_own_names = table.called("RequestPath") and any(map(table.called, _OF_TRAEFIK))
    return bool(has_own_names and columns.candidates(table.header, "time"))


def _check_format(table: Table) -> None:
    asked, found = asked_format(table.reading), table.reading.format or table.reading.container
    if asked in TRACE_FORMATS and table.has_header:
        table.reading.warn(f"it has a header, which was used in place of --format {asked}")
    elif asked in EVIDENT_FORMATS and asked != found:
        raise InputError(f"its format is {found}, not {asked}; leave out --format")


def gives_whole_sizes(size: Column) -> bool:
    """Return whether a column of sizes has the item's, as `object_size` does, and not the response's."""
    return size.name.lower().startswith(_WHOLE_SIZES)


def holds_request_lines(table: Table, item: Column) -> bool:
    """Return whether the item column holds request lines, such as `GET /a HTTP/1.1`."""
    return (table.is_log and item.name in ("request", "request_line")) or share(
        is_request_line, table.cells(item)
    ) > 0.5


def _find(table: Table, role: str, fits: Callable[[Any], object] = lambda cell: True) -> Column | None:
    """Return the column that the user chose for the role, or else the first usual one whose cells mostly fit."""
    if role in table.asked:
        return table.find(role)
    for column in table.usual(role):
        cells = [cell for cell in table.cells(column) if not (is_blank(cell) or cell == "-")]
        if not cells or share(fits, cells[:200]) > 0.5:
            return first if (first := table.find(role)) and first.position == column.position else column
    return None


def _outcome_fields(table: Table) -> Fields:
    found = {"status": _filled(table, _find(table, "status", rule.is_status))}
    for role in ("method", "operation"):
        names = "".join(column.name for column in table.usual(role)[:1])
        decoded = rule.decoder_of(names)
        found[role] = _filled(table, _find(table, role, lambda cell: rule.is_operation(decoded(cell))))  # noqa: B023
        if role == "operation" and not found[role] and (column := table.find(role)):
            values = dict.fromkeys(map(as_text, table.cells(column)))
            if len(values) > 1:
                table.reading.doubt(
                    f"it is not known which values of {column.name} are reads ({quoted(values, 5)}), so all rows "
                    f"count; choose with --where {column.name}=VALUE and --column operation=none"
                )
    return {role: column for role, column in found.items() if column}


def _filled(table: Table, column: Column | None) -> Column | None:
    return column if column and (table.is_log or not all(map(is_blank, table.cells(column)))) else None


def _item(table: Table, is_log: bool) -> Column | None:
    if "item" in table.asked:
        return table.find("item")
    usual = [
        each for each in table.usual("item") if share(lambda cell: isinstance(cell, dict), table.cells(each)) < 0.5
    ]
    targets = [each for each in usual if share(lambda c: is_target(c) or is_request_line(c), table.cells(each)) > 0.5]
    if is_log and targets:
        return targets[0]
    return next((each for each in usual if each in targets or table.is_log or each.name.lower() != "request"), None)


def _item_and_popularity(table: Table, is_log: bool) -> Fields:
    item = _item(table, is_log)
    # In these formats each row is one request. Traefik's `RequestCount` is a running number, not a weight.
    has_no_weights = table.is_log or table.reading.format == "traefik"
    weight = None if has_no_weights and "weight" not in table.asked else table.find("weight")
    rank = (
        None
        if weight or is_log or ("rank" not in table.asked and table.find("time"))
        else _find(table, "rank", is_number)
    )
    if rank and not table.asked.keys() & {"rank", "weight"} and (weight := _counts_behind(table, rank)):
        rank = None
    filled = [Column(at, name) for at, name in enumerate(table.header) if any(table.cells(Column(at, name)))]
    if item is None and len(filled) == 1 and not table.is_log:
        item, weight, rank = filled[0], None, None
        if not (table.has_header or table.reading.options.get("format")):
            evidence.check_is_list(list(map(as_text, table.cells(item))))
    elif len(filled) == 2 and not is_log and (item is None or (weight is None and not table.has_header)):
        # A column of names and a column of numbers must be items and their popularity, unless the numbers are times.
        numeric = [column for column in filled if share(is_number, table.cells(column)) > 0.9]
        like_times = numeric and all(len(str(cell).partition(".")[0]) in (10, 13) for cell in table.cells(numeric[0]))
        if len(numeric) == 1 and not like_times and not any(table.find(role) for role in ("time", "size")):
            item = filled[filled[0] == numeric[0]]
            counts_up = numeric[0] == filled[0] and evidence.are_ranks(table.cells(numeric[0]), table.has_header)
            weight, rank = (None, numeric[0]) if rank or (counts_up and not weight) else (numeric[0], None)
            table.reading.warn(
                f"column {item.name!r} was taken for the item, and {numeric[0].name!r} for its "
                + ("weight" if weight else "rank")
            )
    if item is None:
        raise InputError(f"no column is known to hold the item; {table.listing()}. {_remedy(table)}")
    if table.sample and max(len(cells) for _, cells in table.sample) < len(table.header) and not any(table.cells(item)):
        raise InputError(f"its header is wider than its rows, and {item.name} is empty; {table.listing()}")
    return {role: column for role, column in (("item", item), ("weight", weight), ("rank", rank)) if column}


def _counts_behind(table: Table, rank: Column) -> Column | None:
    """Return the column of counts that the ranks come from, or None.

    A rating also falls with the rank, so the column's name must suggest counts.
    """
    counts = [each for each in evidence.falling_with(table, rank) if columns.mentions(each.name, "weight")]
    if len(counts) != 1:
        return None
    table.reading.warn(f"{counts[0].name} was taken for the weight, since it falls with {rank.name}; see --column")
    return counts[0]


def _remedy(table: Table) -> str:
    if table.has_header:
        return "Give --column item=NAME"
    return (
        "Give --column item=NAME with a number for the name, --log-format for a log, "
        "--format webcachesim for a time, an id and a size, or --format list for ids"
    )


def _time(table: Table, is_log: bool) -> Column | None:
    if table.reading.format == "traefik" and "time" not in table.asked and (start := table.called("StartUTC")):
        return start  # its `time` is when the answer ended, in whole seconds
    column = _find(table, "time", lambda cell: not isinstance(cell, dict))
    # To nginx, `request_time` is how long a request took.
    is_duration = column and is_log and column.name == "request_time" and "time" not in table.asked
    if column and is_duration and all(len(as_text(cell).partition(".")[0]) < 6 for cell in table.cells(column)):
        return None
    return column


def _host_and_client(table: Table) -> dict[str, Column | None]:
    host, client = _find(table, "host", lambda cell: isinstance(cell, str)), _find(table, "client")
    if host and host.name.lower() == "host" and not (client or table.is_log or "host" in table.asked):
        names = list(map(as_text, table.cells(host)))
        if share(is_address, names) > 0.5 or len(set(names)) > _MOST_HOSTS:
            table.reading.warn("host was taken for the client; if it is the site, give --column host=host")
            host, client = None, host
    return {"host": host, "client": client}
