"""Working on a file's chunks side by side. Arrow and NumPy release the GIL."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from dask.system import CPU_COUNT

Chunk = TypeVar("Chunk")
T = TypeVar("T")


def in_parallel(
    work: Callable[[Chunk], T], chunks: Iterable[Chunk], threads: int = min(4, CPU_COUNT)
) -> Generator[T, None, None]:
    """Map in order on threads, with only a few chunks in memory, unlike `Executor.map`."""
    pending: deque[Future[T]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for chunk in chunks:
            pending.append(pool.submit(work, chunk))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
