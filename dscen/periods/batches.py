"""A pass over whole periods, which blocks and tasks cut anywhere."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from dscen.arrays import Flags, Floats, Integers
from dscen.engine import Block, Partial, Runner
from dscen.errors import DscenError
from dscen.periods.timeline import Timeline

_BATCH_ROWS = 4096
"""A measure makes some hundred numbers of each row, and they should stay near the cache."""


@dataclass(frozen=True)
class Batch:
    """All the usable rows of some periods."""

    timeline: Timeline
    numbers: Integers
    bounds: Integers
    """Of each period, among these rows."""
    positions: Integers
    values: Floats

    @cached_property
    def sizes(self) -> Integers:
        return np.diff(self.bounds)

    @cached_property
    def regular(self) -> Flags:
        """By the clock, and with no row dropped."""
        return self.timeline.regular[self.numbers] & (self.sizes == self.timeline.steps)

    def paths(self, chosen: Flags) -> Floats:
        """(periods, steps, series), of regular periods."""
        return self.values[self.bounds[:-1][chosen, None] + np.arange(self.timeline.steps)]


class Measure(Protocol):
    """What a pass learns. Batches come in no promised order, but always in the same one."""

    def of(self, batch: Batch) -> Partial: ...

    def merge(self, parts: Sequence[Partial]) -> Partial: ...


class Summed:
    def merge(self, parts: Sequence[Partial]) -> Partial:
        return {key: np.sum([part[key] for part in parts], axis=0) for key in parts[0]}


class Listed:
    def merge(self, parts: Sequence[Partial]) -> Partial:
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def measure(
    runner: Runner, timeline: Timeline, stage: str, **measures: Measure
) -> dict[str, Partial]:
    """Read the panel once, for all of these."""
    reduction = _ByPeriod(stage, timeline, measures)
    with runner.stage(stage):
        total = runner.reduce(reduction)
        total = reduction.merged([total, *reduction.measured(total["positions"], total["values"])])
    return {name: _part(total, name) for name in measures}


@dataclass(frozen=True)
class _ByPeriod:
    """A result holds the rows of its first and last period, which may go on beyond it."""

    name: str
    timeline: Timeline
    measures: Mapping[str, Measure]

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        total: Partial = {}
        for block in blocks:
            total = self._joined([total, {"positions": block.positions(), "values": block.values}])
        return total

    def combine(self, left: Partial, right: Partial) -> Partial:
        return self._joined([left, right]) if left and right else left or right

    def measured(self, positions: Integers, values: Floats) -> Iterator[Partial]:
        numbers = self.timeline.period_of(positions)
        bounds = np.append(np.flatnonzero(np.diff(numbers, prepend=-1)), len(numbers))
        count = max(1, _BATCH_ROWS // self.timeline.steps)
        for first in range(0, len(bounds) - 1, count):
            own = bounds[first : first + count + 1]
            rows = slice(own[0], own[-1])
            batch = Batch(
                self.timeline, numbers[own[:-1]], own - own[0], positions[rows], values[rows]
            )
            for name, wanted in self.measures.items():
                yield _named(wanted.of(batch), name)

    def merged(self, partials: Sequence[Partial]) -> Partial:
        total: Partial = {}
        for name, wanted in self.measures.items():
            if parts := [part for partial in partials if (part := _part(partial, name))]:
                total |= _named(wanted.merge(parts), name)
        return total

    def _joined(self, sides: Sequence[Partial]) -> Partial:
        positions, values = (
            np.concatenate([side[key] for side in sides if side]) for key in ("positions", "values")
        )
        if (np.diff(positions) <= 0).any():
            raise DscenError(
                "The rows are stacked from several dimensions, and the chunks do not follow them "
                "in order.\nCopy the panel with `dscen convert`, and use the copy."
            )
        first, last = self.timeline.period_of(positions[[0, -1]])
        start, stop = np.searchsorted(positions, self.timeline.bounds[[first + 1, last]])
        inner = slice(start, max(start, stop))
        total = self.merged([*sides, *self.measured(positions[inner], values[inner])])
        return total | {
            "positions": np.delete(positions, inner),
            "values": np.delete(values, inner, axis=0),
        }


def _named(partial: Partial, name: str) -> Partial:
    return {f"{name}.{key}": value for key, value in partial.items()}


def _part(partial: Partial, name: str) -> Partial:
    prefix = f"{name}."
    return {key[len(prefix) :]: value for key, value in partial.items() if key.startswith(prefix)}
