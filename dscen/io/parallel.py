"""Hiding a network's latency, by making requests before their answers are needed."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

MOST_AHEAD = 32
AHEAD_BYTES = 48 * 2**20
"""What one task fetches ahead: a core takes about a tenth of a second to work through as much."""


def ordered_map(
    function: Callable[[T], R],
    items: Iterable[T],
    ahead: int = MOST_AHEAD,
    pool: ThreadPoolExecutor | None = None,
) -> Iterator[R]:
    """Return `map(function, items)`, computed on threads at most `ahead` items before its reader.

    The first calls start at once, and not when the first answer is asked for. A caller that
    must await the calls after an error gives its own `pool`.
    """
    remaining = iter(items)
    pool = pool or ThreadPoolExecutor(ahead, "dscen-map")
    pending = deque(pool.submit(function, item) for item in islice(remaining, ahead))

    def answers() -> Iterator[R]:
        try:
            while pending:
                answer = pending.popleft().result()
                pending.extend(pool.submit(function, item) for item in islice(remaining, 1))
                yield answer
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    return answers()
