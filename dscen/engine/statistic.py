"""What a pass learns of the rows, and the ways to build one statistic from others."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Partial: TypeAlias = dict[str, NDArray[Any]]
"""What a statistic knows of some rows. Only numeric arrays, so that a checkpoint can hold it."""


class Statistic(ABC):
    """Something that can be learned from a panel block by block.

    Each task calls `start`, then `add` for each of its blocks, then `pack`. The tasks' partial
    results are merged, and the client calls `finish` on the total. Subclasses are frozen
    dataclasses, since they travel to the workers and identify their pass in a checkpoint.
    """

    @abstractmethod
    def start(self) -> Any:
        """Return the working state of a task that has seen no rows."""

    @abstractmethod
    def add(self, state: Any, rows: Any) -> Any:
        """Return the state with more rows in it. It may be the same object, changed in place.

        `rows` is a `Block`, unless an enclosing statistic has made something else of it.
        """

    def pack(self, state: Any) -> Partial:
        """Turn a task's state into arrays. By default the state is such a dict already."""
        return state

    @abstractmethod
    def merge(self, left: Partial, right: Partial) -> Partial:
        """Combine the results for earlier and for later rows, changing neither."""

    def finish(self, total: Partial) -> Any:
        """Turn the arrays for all rows into what the caller wants."""
        return total

    def fold(self, blocks: Iterable[Any]) -> Partial:
        """Do the work of one task, on blocks of which there may be none."""
        state = self.start()
        for block in blocks:
            state = self.add(state, block)
            del block  # The next is then decoded into the same memory, which the cache holds.
        return self.pack(state)


@dataclass(frozen=True)
class Together(Statistic):
    """Several statistics of the same rows. It finishes as a dict with the same keys."""

    parts: Mapping[str, Statistic]

    def start(self) -> dict[str, Any]:
        return {name: part.start() for name, part in self.parts.items()}

    def add(self, state: dict[str, Any], rows: Any) -> dict[str, Any]:
        for name, part in self.parts.items():
            state[name] = part.add(state[name], rows)
        return state

    def pack(self, state: dict[str, Any]) -> Partial:
        return nested({name: part.pack(state[name]) for name, part in self.parts.items()})

    def merge(self, left: Partial, right: Partial) -> Partial:
        return nested(
            {
                name: part.merge(member(left, name), member(right, name))
                for name, part in self.parts.items()
            }
        )

    def finish(self, total: Partial) -> dict[str, Any]:
        return {name: part.finish(member(total, name)) for name, part in self.parts.items()}


@dataclass(frozen=True)
class Prepared(Statistic):
    """A statistic of what `prepare` makes of each block, such as its losses or its tiles.

    `prepare` yields any number of items, and must pickle.
    """

    prepare: Callable[[Any], Iterable[Any]]
    statistic: Statistic

    def start(self) -> Any:
        return self.statistic.start()

    def add(self, state: Any, rows: Any) -> Any:
        for item in self.prepare(rows):
            state = self.statistic.add(state, item)
        return state

    def pack(self, state: Any) -> Partial:
        return self.statistic.pack(state)

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self.statistic.merge(left, right)

    def finish(self, total: Partial) -> Any:
        return self.statistic.finish(total)


class Sum(Statistic):
    """A statistic whose arrays simply add up."""

    def merge(self, left: Partial, right: Partial) -> Partial:
        return {key: left[key] + right[key] for key in left}


class Listing(Statistic):
    """A statistic that lists entries for its rows, one after another."""

    @abstractmethod
    def entries(self, rows: Any) -> Partial:
        """Return arrays whose first axis runs over the entries for these rows."""

    def start(self) -> list[Partial]:
        return []

    def add(self, state: list[Partial], rows: Any) -> list[Partial]:
        state.append(self.entries(rows))
        return state

    def pack(self, state: list[Partial]) -> Partial:
        if len(state) <= 1:
            return state[0] if state else {}
        return {key: np.concatenate([part[key] for part in state]) for key in state[0]}

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self.pack([side for side in (left, right) if side])


def nested(partials: Mapping[str, Partial]) -> Partial:
    """Put several partial results into one, with each one's name before its keys."""
    return {
        f"{name}.{key}": array
        for name, partial in partials.items()
        for key, array in partial.items()
    }


def member(partial: Partial, name: str) -> Partial:
    """Take one of the partial results that `nested` put together."""
    prefix = f"{name}."
    return {
        key.removeprefix(prefix): array for key, array in partial.items() if key.startswith(prefix)
    }
