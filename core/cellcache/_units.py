"""Lengths and sizes as people write them."""

import re

from cellcache._errors import InputError

LENGTHS = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1000.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    **dict.fromkeys(("mi", "mile", "miles"), 1609.344),
}
SIZES = {
    **dict.fromkeys(("b", "byte", "bytes"), 1.0),
    **{prefix + unit: 1000.0**power for power, prefix in enumerate("kmgtp", 1) for unit in "bo"},
    **{prefix + "ib": 1024.0**power for power, prefix in enumerate("kmgtp", 1)},
}
SLOTS = dict.fromkeys(("slot", "slots", "item", "items", "files"), 1.0)

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)\s*")


def metres(value: float | str, name: str) -> float:
    return _quantity(value, LENGTHS, f"{name} is metres, as in 150 or 1.5km")[0]


def byte_count(value: float | str, name: str) -> float:
    return _quantity(value, SIZES, f"{name} is bytes, as in 500 or 50GB")[0]


def capacity_of(value: float | str) -> tuple[float, bool]:
    """The amount, and whether it is in bytes."""
    amount, unit = _quantity(value, SIZES | SLOTS, "a capacity is slots, as in 10, or bytes, as in 50GB")
    return (round(amount), True) if unit in SIZES else (amount, False)


def _quantity(value: float | str, units: dict[str, float], rule: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(str(value).lower())
    if not match or (match[2] and match[2] not in units) or abs(float(match[1])) > 1e30:
        raise InputError(f"{rule}, not {value!r}")
    return float(match[1]) * units.get(match[2], 1.0), match[2]
