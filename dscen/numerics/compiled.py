"""The one way in which dscen compiles a loop."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from types import FunctionType
from typing import Any, Generic, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_features
from numba.extending import is_jitted, register_jitable

from dscen.numerics import lanes

try:
    from dscen.numerics import numba_internals
except (ImportError, AttributeError) as _error:
    USES_NUMBA_INTERNALS = False
    logging.getLogger("dscen").warning(
        "dscen runs more slowly with Numba %s, which lacks a part that it uses (%s). "
        "Update dscen, or install an older Numba.",
        numba.__version__,
        _error,
    )
    for _operation in lanes.OPERATIONS:
        register_jitable(_operation)
else:
    USES_NUMBA_INTERNALS = True

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_VALUES_FOR_PYTHON = 2**17
"""Python takes a tenth of a second or two for so many."""
_MOST_VALUES_FOR_NUMPY = 2**20
"""NumPy takes as long for so many as loading a compiled loop does."""

_listeners: list[Callable[[], None]] = []


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk. Arithmetic keeps its order.

    Numba's cache notices a change only in the function's own file, so functions that call each
    other share a file.
    """
    return _compile(function, {"contract"})


def compiled_sum(function: Function) -> Function:
    """Compile as `compiled` does, but let sums be regrouped for vector instructions."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls, which needs no entry from Python."""
    return _compile(function, {"contract"}, is_inner=True)


def inner_sum(function: Function) -> Function:
    """Compile as `inner` does, but let sums be regrouped."""
    return _compile(function, {"contract", "reassoc", "nsz"}, is_inner=True)


class DeferredJit(Generic[Function]):
    """A loop that is compiled only once the process has given it enough values to repay that.

    Until then `in_numpy` does the work, or without it Python runs the loop's own code. Only a loop
    that never adds a rounded product gives the same bits either way.
    """

    def __init__(self, loop: Function, in_numpy: Function | None = None):
        self._loop = loop
        self._in_numpy = in_numpy
        self._n_values = 0

    def for_values(self, count: int) -> Function:
        """Return the function to call on `count` more values."""
        self._n_values += count
        most = _MOST_VALUES_FOR_NUMPY if self._in_numpy else _MOST_VALUES_FOR_PYTHON
        if self._n_values > most:
            return self._loop
        return self._in_numpy or self.interpreted

    @cached_property
    def interpreted(self) -> Function:
        """The loop as Python runs it, with the compiled functions of its file run by Python too."""
        source: Any = getattr(self._loop, "py_func", self._loop)
        names = dict(source.__globals__)
        for name, value in source.__globals__.items():
            if is_jitted(value) and value.__module__ == source.__module__:
                names[name] = FunctionType(value.py_func.__code__, names)
        return cast(Function, np.errstate(all="ignore")(FunctionType(source.__code__, names)))


def has_few_registers() -> bool:
    """Tell whether the processor has 16 vector registers, where others have 32."""
    try:
        features = get_host_cpu_features()
    except RuntimeError:  # LLVM does not know this processor.
        return False
    return bool(features.get("sse2") and not features.get("avx512f"))


@contextmanager
def when_compiling(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` once, if this process meets a loop that is not in the cache."""
    _listeners.append(tell)
    try:
        yield
    finally:
        with suppress(ValueError):
            _listeners.remove(tell)


def _tell_listeners() -> None:
    while _listeners:  # Numba's lock is held, so no other thread is here.
        tell = _listeners.pop()
        tell()


def _compile(function: Function, fastmath: set[str], *, is_inner: bool = False) -> Function:
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    if USES_NUMBA_INTERNALS:
        return numba_internals.jit(function, is_inner=is_inner, on_miss=_tell_listeners, **options)
    # Numba's own cache is not used: code from it can round unlike code that was just compiled.
    return cast(Function, numba.njit(**options)(function))
