"""Threads that change no result: BLAS is held to one, and the client's own share the work.

Work is cut up without regard to the number of threads, so each sum has one order.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import dask
import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be limited)
from dask.system import CPU_COUNT
from threadpoolctl import OpenBLASController, ThreadpoolController

from dscen.numerics import steps

Job = TypeVar("Job")
Result = TypeVar("Result")

MOST_THREADS = 32
"""OpenBLAS has buffers for only so many callers beside its own threads and Dask's."""

_lock = threading.Lock()
_holders = 0
_shared_limits: dict[Any, int] = {}
"""What the BLAS libraries had before the first holder came."""


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread for as long as this thread is inside.

    Dask already runs one task per core, and BLAS rounds differently with each thread count, which
    greedy selection would amplify into different scenarios.

    Some builds have one limit for the process, as in NumPy's wheels, and it is held while any
    thread is inside. Others have one for each thread, as with MKL or OpenMP.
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
    # threadpoolctl gives OpenBLAS to the first thread that sets a limit, and silently ignores all
    # others: ours, or later the user's.
    OpenBLASController.clear_controlling_thread(force=True)
    library.set_num_threads(count)
    OpenBLASController.clear_controlling_thread()


def _in_another_thread(change: Callable[[dict[Any, int]], None], limits: dict[Any, int]) -> None:
    """Change limits in a short-lived thread, so that only those of the whole process last."""
    thread = threading.Thread(target=change, args=(limits,))
    thread.start()
    thread.join()


class _OwnPool(threading.local):
    """The pool with which this thread shares work. `size` counts this thread too."""

    pool: ThreadPoolExecutor | None = None
    size = 1
    most = MOST_THREADS
    """What is left for this thread, where it is one of several that work apart."""


_own = _OwnPool()


@contextmanager
def sharing() -> Iterator[None]:
    """Let this thread `share` work with others, with BLAS held to one thread in each.

    No pass may start inside: a task would round differently here than on a worker.
    """
    before, size = (_own.pool, _own.size), _allowed_threads()
    with single_threaded_blas(), ThreadPoolExecutor(max(size - 1, 1), "dscen") as pool:
        _own.pool, _own.size = pool, size
        try:
            yield
        finally:
            _own.pool, _own.size = before


def is_sharing() -> bool:
    """Tell whether this thread is inside `sharing`, even if no other thread is allowed."""
    return _own.pool is not None


def _allowed_threads() -> int:
    """Count the threads that Dask would use here, whether or not the passes run on a cluster."""
    scheduler = dask.config.get("scheduler", None)
    if isinstance(scheduler, str):
        scheduler = scheduler.lower()
    if scheduler in (dask.get, "sync", "synchronous", "single-threaded"):
        return 1
    return min(dask.config.get("num_workers", None) or CPU_COUNT, _own.most)


def share(work: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
    """Return the result of each job. Jobs run in any order, so none may depend on another."""
    waiting = deque(enumerate(jobs))
    results: list[Any] = [None] * len(waiting)

    def take_jobs() -> None:
        try:
            while True:
                try:
                    number, job = waiting.popleft()
                except IndexError:
                    return
                results[number] = work(job)
        finally:
            waiting.clear()  # After a failure or an interrupt, the others stop too.

    def take_jobs_in_pool() -> None:
        with single_threaded_blas():
            take_jobs()

    pool, n_others = _own.pool, min(_own.size, len(waiting)) - 1
    futures = [pool.submit(take_jobs_in_pool) for _ in range(n_others)] if pool else []
    try:
        take_jobs()
    finally:
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
    return results


def each_apart(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    """Yield the results for long, independent jobs in order. Each rounds as it would alone."""
    n_threads = _allowed_threads()
    if n_threads == 1 or len(jobs) <= 1:
        for job in jobs:
            # Several jobs report as they finish, so their own steps would only interrupt that.
            with steps.heard_by(None) if len(jobs) > 1 else nullcontext():
                result = work(job)
            yield result
        return

    def work_apart(job: Job) -> Result:
        _own.most = max(n_threads // len(jobs), 1)
        with single_threaded_blas():
            return work(job)

    with ThreadPoolExecutor(n_threads, "dscen") as pool:
        try:
            yield from pool.map(work_apart, jobs)
        finally:
            pool.shutdown(cancel_futures=True)


def strips(length: int, most: int) -> list[slice]:
    """Cut a length into about equal slices of at most `most`. It and their starts divide by 16."""
    count = max(1, -(-length // most))
    step = max(16, -(-length // (16 * count)) * 16)
    return [slice(first, min(first + step, length)) for first in range(0, length, step)]
