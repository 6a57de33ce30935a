"""Models written on one line, as in `sinr:threshold=0.2,beta=4`."""

import inspect
import math
from collections.abc import Callable
from typing import TypeVar

from cellcache._errors import InputError

Built = TypeVar("Built")


def built_from(build: Callable[..., Built], arguments: str, what: str) -> Built:
    """Call `build` with numbers, given in order or by name."""
    ordered: list[float] = []
    named: dict[str, float] = {}
    for part in filter(str.strip, arguments.split(",")):
        name, _, text = part.rpartition("=")
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{what}: {text.strip()!r} is not a finite number")
        if name:
            named[name.strip().replace("-", "_")] = number
        else:
            ordered.append(number)
    signature = inspect.signature(build)
    try:
        signature.bind(*ordered, **named)
    except TypeError as error:
        raise InputError(f"{what}: {error}; it takes {', '.join(signature.parameters)}") from None
    try:
        return build(*ordered, **named)
    except (InputError, OverflowError, ZeroDivisionError) as error:
        raise InputError(f"{what}: {error if isinstance(error, InputError) else 'a number is out of range'}") from None
