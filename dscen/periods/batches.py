"""Statistics of whole periods, which blocks and tasks cut anywhere."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dscen.engine import Block, Partial, Runner, Statistic
from dscen.engine.statistic import member, nested
from dscen.errors import DscenError
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.rows import Rows
from dscen.periods.timeline import Timeline

_BATCH_ROWS = 4096
"""A statistic makes some hundred numbers of each row, and they should stay near the cache."""


@dataclass(frozen=True)
class Batch:
    """All the usable rows of some periods."""

    timeline: Timeline
    numbers: Integers
    bounds: Integers
    """Where each period starts among these rows, and where the last one ends."""
    positions: Integers
    values: Floats

    @cached_property
    def sizes(self) -> Integers:
        return np.diff(self.bounds)

    @cached_property
    def regular(self) -> Flags:
        """Which periods are regular by the clock, and have had no row dropped."""
        return self.timeline.regular[self.numbers] & (self.sizes == self.timeline.steps)

    def paths(self, chosen: Flags) -> Floats:
        """Return the values of some regular periods as (periods, steps, series)."""
        return self.values[self.bounds[:-1][chosen, None] + np.arange(self.timeline.steps)]

    def rows(self) -> Iterator[Block]:
        """Yield all these rows as one block."""
        yield Block(self.values, None, 0, self.positions)

    def regular_periods(self) -> Iterator[Block]:
        """Yield the regular periods, if there are any, as a block with one long row for each."""
        if self.regular.any():
            paths = self.paths(self.regular)
            yield Block(paths.reshape(len(paths), -1), None, 0, self.numbers[self.regular])


def as_paths(periods: Rows, n_steps: int) -> Rows:
    """Give periods that were gathered as long rows their shape (periods, steps, series) again."""
    shape = (len(periods), n_steps, periods.values.shape[1] // n_steps)
    return Rows(periods.positions, periods.values.reshape(shape), periods.weights)


def read_periods(runner: Runner, timeline: Timeline, statistic: Statistic, stage: str) -> Any:
    """Read the panel once, and finish a statistic that takes each `Batch`."""
    with runner.stage(stage):
        return runner.read(ByPeriod(timeline, statistic), stage)


@dataclass(frozen=True)
class ByPeriod(Statistic):
    """Hands whole periods to another statistic, in the order of time, a `Batch` at a time.

    The first and the last period of some rows may go on beyond them. So their rows, the *edges*,
    are held back until the rows on either side are known.
    """

    timeline: Timeline
    statistic: Statistic

    def start(self) -> tuple[Any, Partial]:
        return self.statistic.start(), {}

    def add(self, state: tuple[Any, Partial], rows: Block) -> tuple[Any, Partial]:
        inner, edges = state
        whole, edges = self._split(edges, {"positions": rows.positions(), "values": rows.values})
        for batch in self._batches(whole):
            inner = self.statistic.add(inner, batch)
        return inner, edges

    def pack(self, state: tuple[Any, Partial]) -> Partial:
        inner, edges = state
        return nested({"inner": self.statistic.pack(inner), "edges": edges})

    def merge(self, left: Partial, right: Partial) -> Partial:
        whole, edges = self._split(member(left, "edges"), member(right, "edges"))
        inner = self.statistic.merge(member(left, "inner"), self._folded(whole))
        inner = self.statistic.merge(inner, member(right, "inner"))
        return nested({"inner": inner, "edges": edges})

    def finish(self, total: Partial) -> Any:
        edges = member(total, "edges")
        numbers = self.timeline.period_of(edges["positions"])
        first = {key: array[numbers == numbers[0]] for key, array in edges.items()}
        last = {key: array[numbers != numbers[0]] for key, array in edges.items()}
        inner = self.statistic.merge(self._folded(first), member(total, "inner"))
        return self.statistic.finish(self.statistic.merge(inner, self._folded(last)))

    def _folded(self, rows: Partial) -> Partial:
        return self.statistic.fold(self._batches(rows))

    def _split(self, earlier: Partial, later: Partial) -> tuple[Partial, Partial]:
        """Join two sets of rows, and split them into whole periods and the edges."""
        sides = [side for side in (earlier, later) if side]
        if not sides:
            return {}, {}
        rows = {key: np.concatenate([side[key] for side in sides]) for key in sides[0]}
        positions = rows["positions"]
        if (np.diff(positions) <= 0).any():
            raise DscenError(
                "The rows are stacked from several dimensions, and the chunks do not follow them "
                "in order.\nCopy the panel with `dscen convert`, and use the copy."
            )
        first, last = self.timeline.period_of(positions[[0, -1]])
        start, stop = np.searchsorted(positions, self.timeline.bounds[[first + 1, last]])
        middle = slice(start, max(start, stop))
        whole = {key: array[middle] for key, array in rows.items()}
        return whole, {key: np.delete(array, middle, axis=0) for key, array in rows.items()}

    def _batches(self, rows: Partial) -> Iterator[Batch]:
        if not rows:
            return
        positions, values = rows["positions"], rows["values"]
        numbers = self.timeline.period_of(positions)
        bounds = np.append(np.flatnonzero(np.diff(numbers, prepend=-1)), len(numbers))
        count = max(1, _BATCH_ROWS // self.timeline.steps)
        for first in range(0, len(bounds) - 1, count):
            own = bounds[first : first + count + 1]
            some = slice(own[0], own[-1])
            yield Batch(
                self.timeline, numbers[own[:-1]], own - own[0], positions[some], values[some]
            )
