"""Times in the usual spellings, as seconds since 1970. One without a zone counts as UTC."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time
from functools import lru_cache
from typing import Any

from cellcache._errors import InputError
from cellcache._files.reading import BadCell, Reading

_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2\d{2,4}\b")
_LOG_TIME = re.compile(r"(\d\d)/([A-Za-z]{3})/(\d{4}):(\d\d:\d\d:\d\d(?:\.\d+)?) ?([-+]\d{4})?")
_MONTHS = {name: at for at, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}
_START = datetime(1970, 1, 1, tzinfo=UTC)


class Times:
    """Reads one column. Its first cells settle the unit of numbers and the order of day and month."""

    def __init__(self, name: str, sample: Iterable[Any], reading: Reading, unit: str = "") -> None:
        self._name = name
        texts = [str(cell).strip() for cell in sample]
        numbers = sorted(abs(number) for text in texts if (number := _number(text)) is not None)
        typical = numbers[len(numbers) // 2] if numbers else 0
        guessed = 1e-9 if typical > 1e17 else 1e-6 if typical > 1e14 else 1e-3 if typical > 1e11 else 1.0
        self._scale = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}.get(unit, guessed)

        order: str | None = reading.options.get("date_order")
        for found in filter(None, map(_NUMERIC_DATE.match, texts)):
            order = order or ("dmy" if int(found[1]) > 12 or found[2] == "." else "mdy" if int(found[3]) > 12 else None)
        self._order = order
        self._spelled = lru_cache(maxsize=2**14)(self._parse)

    def __call__(self, cell: Any) -> float:
        if isinstance(cell, date):
            moment = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - _START).total_seconds()
        return self._spelled("" if cell is None else str(cell).strip(" []")[:80])

    def _parse(self, text: str) -> float:
        if (number := _number(text)) is not None:
            return number * self._scale
        iso = text
        if (found := _LOG_TIME.fullmatch(text)) and (month := _MONTHS.get(found[2].lower())):
            iso = f"{found[3]}-{month:02}-{found[1]}T{found[4]}{found[5] or ''}"
        with suppress(ValueError):
            return self(datetime.fromisoformat(iso))
        found = _NUMERIC_DATE.match(text)
        if found and not self._order and int(found[1]) != int(found[3]):
            raise InputError(f"{self._name} {text!r} may have the day or the month first; give --date-order dmy or mdy")
        from dateutil import parser

        with suppress(ValueError, ArithmeticError):
            return self(parser.parse(text, default=_START, dayfirst=bool(found) and self._order == "dmy"))
        raise BadCell(f"{self._name} {text[:40]!r} is not a time")


def _number(text: str) -> float | None:
    with suppress(ValueError):
        if abs(number := float(text.replace(",", "."))) < 1e20:
            return number
    return None
