"""Starting a task's requests while the task before it runs, where all run in one process.

The readers of distant storage send their first requests when a part's iterator is made. So making
it early hides the wait at the start of each task, and does nothing to any other source.
"""

import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any


class Relay:
    """The parts of a pass, in order. At most `most_early` of them are started before their turn."""

    def __init__(self, most_early: int):
        self._most_early = most_early
        self._lock = threading.Lock()
        self._parts: list[Iterable[Any]] = []
        self._begun: set[int] = set()
        self._early: dict[int, Iterator[Any] | None] = {}

    def add(self, part: Iterable[Any]) -> Iterable[Any]:
        if isinstance(part, Iterator):  # It can be read only once.
            return part
        self._parts.append(part)
        return _Entry(self, len(self._parts) - 1)

    def begin(self, number: int) -> Iterator[Any]:
        with self._lock:
            self._begun.add(number)
            own = self._early.pop(number, None)
            later = (
                range(number + 1, len(self._parts)) if len(self._early) < self._most_early else ()
            )
            following = next((n for n in later if n not in self._begun and n not in self._early), 0)
            if following:
                self._early[following] = None
        own = own or iter(self._parts[number])
        if following:
            self._start_early(following)
        return own

    def close(self) -> None:
        with self._lock:
            self._most_early = 0
            self._early.clear()

    def _start_early(self, number: int) -> None:
        # A failure will come again in that part's turn, where it is retried or reported.
        with suppress(Exception):
            started = iter(self._parts[number])
            with self._lock:
                if number in self._early:
                    self._early[number] = started


@dataclass(frozen=True, repr=False)
class _Entry:
    relay: Relay
    number: int

    def __iter__(self) -> Iterator[Any]:
        return self.relay.begin(self.number)
