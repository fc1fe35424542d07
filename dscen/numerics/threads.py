"""The client's own threads, which share work that was cut up without regard to their number."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from typing import TypeVar

import dask
from dask.system import CPU_COUNT

from dscen.numerics import steps
from dscen.numerics.blas import single_threaded_blas

Part = TypeVar("Part")
Result = TypeVar("Result")

MOST_THREADS = 32
"""OpenBLAS has buffers for only so many callers beside its own threads and Dask's."""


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


def share(work: Callable[[Part], object], parts: Iterable[Part]) -> None:
    """Work on every part. Parts must not depend on each other, as they run in any order."""
    waiting = deque(parts)

    def take_parts() -> None:
        try:
            while True:
                try:
                    part = waiting.popleft()
                except IndexError:
                    return
                work(part)
        finally:
            waiting.clear()  # After a failure or an interrupt, the others stop too.

    def take_parts_in_pool() -> None:
        with single_threaded_blas():
            take_parts()

    pool, n_others = _own.pool, min(_own.size, len(waiting)) - 1
    futures = [pool.submit(take_parts_in_pool) for _ in range(n_others)] if pool else []
    try:
        take_parts()
    finally:
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()


def each_apart(work: Callable[[Part], Result], parts: Sequence[Part]) -> Iterator[Result]:
    """Yield the results for long, independent parts in order. Each rounds as it would alone."""
    n_threads = _allowed_threads()
    if n_threads == 1 or len(parts) <= 1:
        for part in parts:
            # Several parts report as they finish, so their own steps would only interrupt that.
            with steps.heard_by(None) if len(parts) > 1 else nullcontext():
                result = work(part)
            yield result
        return

    def work_apart(part: Part) -> Result:
        _own.most = max(n_threads // len(parts), 1)
        with single_threaded_blas():
            return work(part)

    with ThreadPoolExecutor(n_threads, "dscen") as pool:
        try:
            yield from pool.map(work_apart, parts)
        finally:
            pool.shutdown(cancel_futures=True)


def strips(length: int, most: int) -> list[slice]:
    """Cut a length into about equal slices of at most `most`. It and their starts divide by 16."""
    count = max(1, -(-length // most))
    step = max(16, -(-length // (16 * count)) * 16)
    return [slice(first, min(first + step, length)) for first in range(0, length, step)]
