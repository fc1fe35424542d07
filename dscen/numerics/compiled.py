"""The one way in which dscen compiles a loop."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, fastmath: set[str]) -> Function:
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable for the cache, as in a read-only container.
        return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk. Arithmetic keeps its order.

    Numba's cache notices a change only in the function's own file, so functions that call each
    other share a file.
    """
    return _compile(function, {"contract"})


def compiled_sum(function: Function) -> Function:
    """Like `compiled`, but sums may be regrouped, which lets them use vector instructions."""
    return _compile(function, {"contract", "reassoc", "nsz"})
