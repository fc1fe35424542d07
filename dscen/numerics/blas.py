"""Holding BLAS to one thread.

Some builds have one limit for the process, as in NumPy's wheels, and others one for each thread, as
with MKL or OpenMP. The first kind is held while any thread is inside; the second by each thread.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be limited)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_shared_limits: dict[Any, int] = {}
"""What the libraries had before the first holder came."""


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread for as long as this thread is inside.

    Dask already runs one task per core, and BLAS rounds differently with each thread count, which
    greedy selection would amplify into different scenarios.
    """
    global _holders
    own_limits: dict[Any, int] = {}
    with _lock:
        _holders += 1
    try:
        with _lock:
            if _threaded_libraries():
                _in_another_thread(_limit, _shared_limits)
                _limit(own_limits)  # These libraries have one limit for each thread.
        yield
    finally:
        with _lock:
            _holders -= 1
            _restore(own_limits)
            if _holders == 0 and _shared_limits:
                _in_another_thread(_restore, _shared_limits)


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _threaded_libraries() -> dict[Any, int]:
    counts = {library: library.get_num_threads() for library in _libraries()}
    return {library: count for library, count in counts.items() if count not in (None, 1)}


def _limit(earlier: dict[Any, int]) -> None:
    for library, count in _threaded_libraries().items():
        earlier[library] = count
        _set_threads(library, 1)


def _restore(earlier: dict[Any, int]) -> None:
    while earlier:
        _set_threads(*earlier.popitem())


def _set_threads(library: Any, count: int) -> None:
    # From threadpoolctl 3.8 on, the public method gives OpenBLAS to the first thread that calls it,
    # and silently ignores all others: ours, or later the user's.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _in_another_thread(change: Callable[[dict[Any, int]], None], limits: dict[Any, int]) -> None:
    """Change limits in a short-lived thread, so that only those of the whole process last."""
    thread = threading.Thread(target=change, args=(limits,))
    thread.start()
    thread.join()
