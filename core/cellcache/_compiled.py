"""Decorators for hot loops. Importing this imports Numba, so code that agents run must not."""

import types
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.cpython.unsafe import numbers

P = ParamSpec("P")
R = TypeVar("R")

#: The position of the lowest set bit; for compiled code only.
lowest_bit = cast("Callable[[Any], int]", numbers.trailing_zeros)


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    return _jit(function)


def hot(function: Callable[P, R]) -> Callable[P, R]:
    """Like `compiled`, for code that allocates nothing: it is spared the reference counting of arrays."""
    return _jit(function, _nrt=False, forceinline=True)


def view(function: Callable[P, R]) -> Callable[P, R]:
    """For a one-liner that returns part of an array, which `hot` code can use only if it is written in place."""
    return _jit(function, inline="always")


def _jit(function: Callable[P, R], **options: Any) -> Callable[P, R]:
    # Numba notices changes to a function's own file only. Naming the cache entry after the files that it
    # calls into keeps an update from running stale machine code.
    original = cast("types.FunctionType", function)
    copy = types.FunctionType(original.__code__, original.__globals__, argdefs=original.__defaults__)
    callees = {
        getattr(value, "source_stamp", 0)
        for value in original.__globals__.values()
        if isinstance(value, numba.core.dispatcher.Dispatcher) and value.__module__ != original.__module__
    }
    stamp = zlib.crc32(repr(sorted(callees)).encode(), _checksum(original.__code__.co_filename))
    copy.__qualname__ = f"{original.__qualname__}_{stamp:x}"
    dispatcher = numba.njit(cache=True, nogil=True, error_model="numpy", **options)(copy)
    dispatcher.source_stamp = stamp
    return cast("Callable[P, R]", dispatcher)


@cache
def _checksum(path: str) -> int:
    return zlib.crc32(Path(path).read_bytes())
