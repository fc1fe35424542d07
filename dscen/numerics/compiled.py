"""The one way in which dscen compiles a loop.

Numba's cache notices a change only in a function's own file, so functions that call each other
share a file. The exception is `lanes.py`, whose source is saved with every loop.
"""

import inspect
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core.serialize import dumps

from dscen.numerics import lanes

Function = TypeVar("Function", bound=Callable[..., Any])

_IN_ORDER, _REGROUPED = {"contract"}, {"contract", "reassoc", "nsz"}
# Nothing needs the rewrites of array expressions, or an entry from C, and both take time.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_rewrites": True, "no_cfunc_wrapper": True}
_LANES_SOURCE = inspect.getsource(lanes)


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk. Arithmetic keeps its order."""
    return _cached(function, _IN_ORDER)


def compiled_sum(function: Function) -> Function:
    """Compile as `compiled` does, but let sums be regrouped for vector instructions."""
    return _cached(function, _REGROUPED)


def compiled_in_place(function: Function) -> Function:
    """Compile as `compiled` does a loop that makes no array, and so need not count references."""
    return _cached(function, _IN_ORDER, _nrt=False)


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls. Its callers' caches hold its code."""
    return _njit(function, fastmath=_IN_ORDER, no_cpython_wrapper=True)


def inner_sum(function: Function) -> Function:
    """Compile as `inner` does, but let sums be regrouped."""
    return _njit(function, fastmath=_REGROUPED, no_cpython_wrapper=True)


def _njit(function: Function, **options: Any) -> Any:
    # Each caller has a copy of what it calls, optimised anew, and the first copy that a process
    # loads would stand for all. Without inlining, a first run would round unlike later ones.
    options |= _OPTIONS
    return numba.njit(forceinline=True, **options)(function)


def _cached(function: Function, fastmath: set[str], **options: Any) -> Any:
    try:
        loop = _njit(function, fastmath=fastmath, cache=True, **options)
    except RuntimeError:  # No folder can be written, as in a read-only container.
        return _njit(function, fastmath=fastmath, **options)
    if loop is not function:  # Numba may be switched off.
        # Numba has no public way in here, so pyproject.toml bounds its version.
        loop._cache._cache_file = _CheckedFiles(loop._cache._cache_file)
    return loop


class _CheckedFiles:
    """Numba's cache files, made to cost no more than a compilation if they are wrong.

    Numba would run machine code that a crash left half written: zlib's checksum catches that. And
    processes that save at once can be handed each other's code, so each entry holds its own key.
    """

    def __init__(self, files: Any):
        self._files = files

    def load(self, key: Any) -> Any:
        try:
            if (entry := self._files.load(key)) is not None:
                *made_for, code = pickle.loads(zlib.decompress(entry))
                return code if made_for == [key, _LANES_SOURCE] else None
        except Exception:  # A damaged pickle can raise anything.
            self.flush()
        return None

    def save(self, key: Any, code: Any) -> None:
        with suppress(Exception):  # The disk may be full, or the index still damaged.
            self._files.save(key, zlib.compress(dumps((key, _LANES_SOURCE, code)), 1))

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()
