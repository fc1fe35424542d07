"""Hiding a network's latency: making requests before their answers are needed."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

AHEAD_BYTES = 48 * 2**20
"""What one task fetches ahead: a core takes about a tenth of a second to work through as much."""
REQUESTS_AHEAD = 32
MOST_REQUESTS = 128
"""At most so many requests are under way in one process."""

_NAME = "dscen-request"


class ReadAhead(Generic[T, R]):
    """`map(request, items)` whose first requests start at once, and later ones as room comes free.

    Unread answers take at most `room` bytes, by `size`. An item that is larger than that is
    requested alone, and only in its turn if it is even larger than `AHEAD_BYTES`.
    """

    def __init__(
        self,
        request: Callable[[T], R],
        items: Iterable[T],
        size: Callable[[T], int] = lambda _: 0,
        room: int | None = None,
    ):
        self._pending: deque[tuple[Future[R], int]] = deque()
        self._request, self._size = request, size
        self._room = AHEAD_BYTES if room is None else room
        self._items = iter(items)
        self._following: list[T] = []
        self._held = 0
        self._top_up()

    def __iter__(self) -> Iterator[R]:
        return self

    def __next__(self) -> R:
        if not self._pending and not self._following:
            raise StopIteration
        if self._pending:
            future, size = self._pending.popleft()
            answer = future.result()
            self._held -= size
        else:
            answer = self._request(self._following.pop())
        self._top_up()
        return answer

    def __del__(self) -> None:
        for future, _ in self._pending:
            future.cancel()

    def _top_up(self) -> None:
        # A request that waited for others could wait for ever, once all threads do so.
        is_nested = threading.current_thread().name.startswith(_NAME)
        while len(self._pending) < REQUESTS_AHEAD:
            if not self._following:
                try:
                    self._following.append(next(self._items))
                except StopIteration:
                    return
            size = self._size(self._following[0])
            if (
                is_nested
                or size > AHEAD_BYTES
                or (self._pending and self._held + size > self._room)
            ):
                return
            future = _pool(os.getpid()).submit(self._request, self._following.pop())
            self._pending.append((future, size))
            self._held += size


def planned_bytes(largest: int, room: int) -> int:
    """Return the memory of reading ahead for a task and the next, whose requests may start early.

    An answer is held twice while its parts are being joined.
    """
    return 0 if largest > AHEAD_BYTES else 2 * 2 * max(room, largest)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's pool. A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(MOST_REQUESTS, _NAME)
