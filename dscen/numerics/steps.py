"""How long work on the client tells of its steps, without knowing who listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

Listener: TypeAlias = Callable[[int, int, float], None]
"""Takes the arguments of `tell`."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def tell(done: int, total: int, next_work: float = 0.0) -> None:
    """Say that so many steps are done, and about how many multiplications the next one takes."""
    if listener := _listener.get():
        listener(done, total, next_work)


@contextmanager
def heard_by(listener: Listener | None) -> Iterator[None]:
    """Hand the steps of this thread's work to the listener, or to nobody."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def as_part(number: int, n_parts: int) -> Iterator[None]:
    """Count the steps inside as those of one of several like parts. The first has the number 0."""
    outer = _listener.get()

    def listener(done: int, total: int, next_work: float) -> None:
        if outer:
            outer(number * total + done, n_parts * total, next_work)

    with heard_by(listener):
        yield
