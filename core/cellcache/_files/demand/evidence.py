"""What a file without a header is, judged by its first rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from cellcache._errors import InputError, quoted
from cellcache._files.cells import as_text
from cellcache._files.demand.rule import is_operation
from cellcache._files.numbers import is_number
from cellcache._files.table import Table

_TWITTER = ["time_s", "key", "key_size", "value_size", "client_id", "operation", "ttl"]
_WEBCACHESIM = ["time", "id", "size"]
_LOG_FLAG = "If it is an access log, give its format with --log-format"
#: What else lines can be: the sign of it, and what to do then.
_OTHER_KINDS = {
    "XML or HTML": (r"^<[\w/?!]", "Save its data as CSV"),
    "JSON with a fault in it": (r'^[\[{]\s*$|^"[^"]*":\s|^\{.*\},?$', "Mend its first line"),
    "a log": (r"\s.*\d\d:\d\d:\d\d|\d\d:\d\d:\d\d.*\s|\sHTTP/\d|^\d{10}[.\d]*\s|\w=\S*\s\w+=", _LOG_FLAG),
    "columns parted by colons": (r"^[^\s:]+::[^:]+::[^:]", "Part them with commas, and give --column item=NUMBER"),
    "a table with uneven rows": (
        r"^(?!/|https?:)[^\s,;|]+([,;|]\S|\t)",
        "Take out the lines that are not of the table",
    ),
    "a program or its settings": (
        r"[{};:,]$|\s=\s|^[A-Z_]+=[^=]|^\[.*\]$|^[\w.-]+: \S",
        "Give a file of items or requests",
    ),
    "prose": (r"^(\S+\s+){12}|\s\w+[.!?]$", "Give a file of items or requests"),
}


def share(test: Callable[[Any], object], cells: Sequence[Any]) -> float:
    return sum(map(bool, map(test, cells))) / max(1, len(cells))


def check_is_list(lines: list[str]) -> None:
    """Any text has lines. They are ids if they are single words, or if they recur as requests do."""
    spaced = [line for line in lines if re.search(r"\s", line)]
    recur = len(spaced) - len(set(spaced)) >= 0.05 * len(spaced)
    for kind, (sign, remedy) in _OTHER_KINDS.items():
        found = [line for line in set(lines) if re.search(sign, line[:300])]
        if len(found) > (0.5 if recur or len(spaced) < 0.3 * len(lines) else 0.25) * len(set(lines)):
            _refuse(f"it looks like {kind}", min(found, key=lines.index), remedy)
    if 2 * len(spaced) > len(lines) and not recur:
        columns_flag = "If they are columns, give --format spaces; if a count and an id, --format counts"
        _refuse("its lines have spaces and do not recur", spaced[0], f"{_LOG_FLAG}. {columns_flag}")


def _refuse(finding: str, line: str, remedy: str) -> None:
    raise InputError(
        f"{finding}, as in {quoted([line])}, so it was not taken for a list of ids. {remedy}. "
        "If each line is an id, give --format list"
    )


def name_known_columns(table: Table) -> None:
    """Gives a header to the published traces that have none."""
    rows = [cells for _, cells in table.sample if len(cells) == len(table.header)]
    if not rows or len(table.header) < 2 or "item" in table.asked:
        return
    first, second, *rest = zip(*rows, strict=True)
    if not _are_times(first):
        return
    if len(rest) == 5 and share(is_operation, rest[3]) > 0.9:
        table.header, table.reading.format = _TWITTER, "twitter"
    elif rest and share(_is_whole, rest[0]) > 0.9 and _follow_items(rest[0], second):
        table.header = _WEBCACHESIM + table.header[len(_WEBCACHESIM) :]
        table.reading.format = "webcachesim"
    elif not rest and len(set(first)) > 2 and len(set(second)) < len(second):
        table.header = _WEBCACHESIM[:2]
        table.reading.warn("column 1 was taken for the time, and 2 for the item; see --column")


def are_ranks(cells: Sequence[Any], is_named: bool) -> bool:
    """They count 1, 2, 3 and so on. Without a name to go by, it takes three to tell."""
    texts = [as_text(cell).strip() for cell in cells]
    return len(texts) >= 3 - is_named and any(
        texts == [str(first + at) for at in range(len(texts))] for first in (0, 1)
    )


def is_request_line(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.match(r"[A-Z]{3,10} (/|\*|https?://|\S+ HTTP/)", cell))


def is_target(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lstrip().startswith(("/", "http://", "https://"))


def _is_whole(cell: Any) -> bool:
    return as_text(cell).strip().isdecimal()


def _are_times(cells: Sequence[Any]) -> bool:
    """Numbers that hardly ever fall."""
    texts = [as_text(cell).strip() for cell in cells]
    if not all(re.fullmatch(r"\d{1,19}(\.\d+)?", text) and is_number(text) for text in texts):
        return False
    return share(lambda pair: pair[0] > pair[1], list(pairwise(map(float, texts)))) < 0.2


def _follow_items(sizes: Sequence[Any], items: Sequence[Any]) -> bool:
    """An item that comes again has the size that it had. With none that does, many rows of whole numbers must do."""
    try:
        distinct, pairs = len(set(items)), len(set(zip(items, sizes, strict=True)))
    except TypeError:
        return False
    if distinct == len(items):
        return distinct >= 100 and all(map(_is_whole, items))
    return pairs - distinct <= 0.1 * (len(items) - distinct)
