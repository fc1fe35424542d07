"""The client's own threads, which share work that was cut up without regard to their number."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

import dask
from dask.base import named_schedulers
from dask.local import get_sync
from dask.system import CPU_COUNT

from dscen.numerics.blas import single_threaded_blas

Part = TypeVar("Part")

MOST_THREADS = 32
"""OpenBLAS has buffers for only so many callers beside its own threads and Dask's."""


class _Team(threading.local):
    pool: ThreadPoolExecutor | None = None
    size = 1


_team = _Team()


@contextmanager
def sharing() -> Iterator[None]:
    """Let this thread `share` work with others, with BLAS held to one thread in each.

    No pass may start inside: a task would round differently here than on a worker.
    """
    before, size = (_team.pool, _team.size), _allowed_threads()
    with single_threaded_blas(), ThreadPoolExecutor(max(size - 1, 1), "dscen") as pool:
        _team.pool, _team.size = pool, size
        try:
            yield
        finally:
            _team.pool, _team.size = before


def is_sharing() -> bool:
    """Also where the team is this thread alone."""
    return _team.pool is not None


def _allowed_threads() -> int:
    """As many as Dask's own threads would be, whether or not the passes run on a cluster."""
    scheduler = dask.config.get("scheduler", None)
    named = named_schedulers.get(scheduler.lower()) if isinstance(scheduler, str) else scheduler
    if named is get_sync:
        return 1
    return min(dask.config.get("num_workers", None) or CPU_COUNT, MOST_THREADS)


def share(work: Callable[[Part], object], parts: Iterable[Part]) -> None:
    """Work on every part. Parts must not depend on each other, as they run in any order."""
    waiting = deque(parts)

    def take_parts() -> None:
        try:
            while part := _next(waiting):
                work(*part)
        finally:
            waiting.clear()  # After a failure or an interrupt, the others stop too.

    def assist() -> None:
        with single_threaded_blas():
            take_parts()

    pool, n_helpers = _team.pool, min(_team.size, len(waiting)) - 1
    helpers = [pool.submit(assist) for _ in range(n_helpers)] if pool else []
    try:
        take_parts()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()


def _next(waiting: deque[Part]) -> tuple[Part] | None:
    try:
        return (waiting.popleft(),)
    except IndexError:
        return None


def strips(length: int, most: int) -> list[slice]:
    """About equal slices of at most `most`, which is a multiple of 16, as their starts are too."""
    count = max(1, -(-length // most))
    step = max(16, -(-length // (16 * count)) * 16)
    return [slice(first, min(first + step, length)) for first in range(0, length, step)]
