"""Following the parsing of a text table, which takes minutes if it is large."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_WATCHER: ContextVar[Callable[[int, int], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def parsing_reported_to(watcher: Callable[[int, int], None] | None) -> Iterator[None]:
    """While tables are opened inside, `watcher` gets the rows parsed so far and their total."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def report_rows(done: int, total: int) -> None:
    if watcher := _WATCHER.get():
        watcher(done, total)
