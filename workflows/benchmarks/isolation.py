"""Running one measurement in a process of its own, so that its peak memory is its own."""

import multiprocessing
import os
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

GIB = 2**30
_SLOWING = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def isolated(function: Callable[..., Any], *arguments: Any, cap: float) -> tuple[Any, int]:
    """The function's value and peak resident bytes, on all cores and in `cap` bytes of data."""
    free = {k: v for k, v in os.environ.items() if k not in _SLOWING + _THREAD_LIMITS}
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, free, clear=True), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_capped, function, arguments, int(cap)).result()


def _capped(function: Callable[..., Any], arguments: tuple[Any, ...], cap: int) -> tuple[Any, int]:
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    value = function(*arguments)
    # `ru_maxrss` would include the parent's peak, which survives the fork.
    with open("/proc/self/status") as status:  # noqa: PTH123
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return value, 1024 * peak
