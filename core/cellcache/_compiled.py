"""Decorators for hot loops. Importing this imports Numba, so code that agents run must not."""

import types
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numba.extending
import numpy as np
from numba.cpython.unsafe import numbers

P = ParamSpec("P")
R = TypeVar("R")
_CODE = (types.FunctionType, numba.core.dispatcher.Dispatcher)

#: The position of the lowest set bit; for compiled code only.
lowest_bit = cast("Callable[[Any], int]", numbers.trailing_zeros)


# Numba compiles a callee anew for each literal and each width of integer that it is given. These prevent that.
whole = cast("Callable[[Any], int]", np.int64)
flag = cast("Callable[[Any], bool]", np.bool_)


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    return _jit(function)


def hot(function: Callable[P, R]) -> Callable[P, R]:
    """For small functions that only compiled code calls. They allocate nothing, and are built into the caller."""
    return _jit(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def called(function: Callable[P, R]) -> Callable[P, R]:
    """Like `hot`, for a longer or rarer function, which stays a call: building it in would slow compilation."""
    return _jit(function, _nrt=False, no_cpython_wrapper=True)


def called_allocating(function: Callable[P, R]) -> Callable[P, R]:
    """Like `called`, for a function that makes arrays."""
    return _jit(function, no_cpython_wrapper=True)


def lean(function: Callable[P, R]) -> Callable[P, R]:
    """Like `compiled`, for code that allocates nothing: it is spared the reference counting of arrays."""
    return _jit(function, _nrt=False)


def callable_when_compiled(*functions: Callable[..., Any]) -> None:
    """Let compiled code call these plain functions."""
    for function in functions:
        _register(function)


def lean_when_compiled(*functions: Callable[..., Any], built_in: bool) -> None:
    """The same for functions that allocate nothing, and so may be called by `lean` code."""
    for function in functions:
        _register(function, _nrt=False, forceinline=built_in, no_cfunc_wrapper=True)


@cache
def _register(function: Callable[..., Any], **options: bool) -> None:
    numba.extending.register_jitable(error_model="numpy", **options)(function)


def view(function: Callable[P, R]) -> Callable[P, R]:
    """For a one-liner that returns part of an array, which `hot` code can use only if it is written in place."""
    return _jit(function, inline="always")


def specialised(function: Callable[P, R], callee: Callable[..., Any], **constants: bool) -> Callable[P, R]:
    """Like `lean`, with `callee` built in under the global name `_callee`, and with other globals set."""
    ours = callee.__module__.startswith("cellcache.")  # a user's code can change unseen, so it is never kept
    built_in = hot(callee) if ours else numba.njit(error_model="numpy")(callee)
    original = cast("types.FunctionType", function)
    copy = types.FunctionType(original.__code__, original.__globals__ | constants | {"_callee": built_in})
    variant = zlib.crc32(repr((callee.__module__, callee.__name__, constants)).encode())
    copy.__qualname__ = f"{original.__qualname__}_{variant:x}"
    return _jit(cast("Callable[P, R]", copy), cache=ours, _nrt=not ours)


def _jit(function: Callable[P, R], cache: bool = True, **options: Any) -> Callable[P, R]:
    # Numba notices changes to a function's own file only. Naming the cache entry after the files that it
    # calls into keeps an update from running stale machine code.
    original = cast("types.FunctionType", function)
    copy = types.FunctionType(original.__code__, original.__globals__, argdefs=original.__defaults__)
    callees = {
        getattr(value, "source_stamp", 0) or _checksum(value.__code__.co_filename)
        for value in original.__globals__.values()
        if isinstance(value, _CODE)
        and value.__module__ != original.__module__
        and value.__module__.startswith("cellcache")
    }
    stamp = zlib.crc32(repr(sorted(callees)).encode(), _checksum(original.__code__.co_filename))
    copy.__qualname__ = f"{original.__qualname__}_{stamp:x}"
    dispatcher = numba.njit(cache=cache, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(copy)
    dispatcher.source_stamp = stamp
    return cast("Callable[P, R]", dispatcher)


@cache
def _checksum(path: str) -> int:
    return zlib.crc32(Path(path).read_bytes())
