"""A pass as Dask tasks.

Each task folds consecutive blocks. The results of a few consecutive tasks merge in a binary *tree*,
and the trees are added up from first to last. All of this depends on the source alone, so every
scheduler takes the same sums in the same order, and a pass can go on after any task.
"""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from dscen.engine.blocks import RawBlock, Tally, n_rows_of, usable_blocks
from dscen.engine.panel.source import Source, wrapped
from dscen.engine.running import run
from dscen.engine.schedulers import IN_THIS_PROCESS, threads_of
from dscen.engine.statistic import Partial, Statistic
from dscen.engine.work import Work, stop_if_abandoned
from dscen.errors import DscenError
from dscen.io.parallel import AHEAD_BYTES, MOST_AHEAD
from dscen.numerics.arrays import Integers
from dscen.numerics.threads import single_threaded_blas

MOST_BLOCKS_PER_TASK = 256
MOST_TASKS_PER_TREE = 256
TREES = 64
"""A pass has at most this many trees, unless each already has `MOST_TASKS_PER_TREE`."""
ROW_GROUP = 2**20
"""The rows in a row group of PyArrow's."""


def rows_per_task(n_rows: int, width: int, n_chunks: int) -> int:
    """Return the length of a task: a sixteenth of the panel, within the limits below."""
    # A task should take seconds, and a row's work grows with the square of the width. Under 16
    # columns rows are so cheap that tasks must be longer, or starting them would hold up threads.
    rows_in_seconds = max(2**27 // width**2, 2**35 // width**4, 2**17)
    # A lost task is read again, so it holds at most 256 MiB of values.
    longest = min(rows_in_seconds, 2**25 // width)
    # A task is worth its own cost once it holds 1 MiB of values, or reads 64 chunks.
    shortest = min(2**17 // width, 64 * n_rows // n_chunks)
    rows = max(shortest, min(n_rows // 16, longest), 1)
    # A task that starts inside a row group has to decode that group's earlier rows as well.
    return rows - rows % ROW_GROUP if rows > ROW_GROUP else rows


def cut_tasks(source: Source, rows: int | None = None) -> list[range]:
    """Return the numbers of the blocks that each task of a whole pass folds, of about `rows`."""
    rows = rows or rows_per_task(int(source.bounds[-1]), len(source.variables), source.n_chunks)
    # Even a tiny block costs a read.
    cost = np.cumsum(np.maximum(np.diff(source.bounds), -(-rows // MOST_BLOCKS_PER_TASK)))
    starts = np.unique(np.append(0, cost[:-1]) // rows, return_index=True)[1].tolist()
    return list(itertools.starmap(range, itertools.pairwise([*starts, len(cost)])))


def tasks_per_tree(n_tasks: int) -> int:
    return min(-(-n_tasks // TREES), MOST_TASKS_PER_TREE)


@dataclass(frozen=True)
class Subtotal:
    """The result of consecutive tasks, which read `n_rows` rows."""

    partial: Partial
    tally: Tally
    n_rows: int


@dataclass(frozen=True)
class Pass:
    """A statistic over some blocks of a source."""

    source: Source
    statistic: Statistic
    name: str
    """Progress reports and checkpoints call the pass by this."""
    tasks: Sequence[range]

    @property
    def n_rows(self) -> int:
        return sum(stop - start for start, stop in self.bounds)

    @property
    def bounds(self) -> list[list[int]]:
        """The rows at which each task starts and stops."""
        return [self.source.bounds[[task.start, task.stop]].tolist() for task in self.tasks]

    def totals(self, get: Any, total: Subtotal | None, report: Callable[[Subtotal], None]) -> None:
        """Read the rows after `total` on the scheduler `get`, and `report` each running total."""
        # Short tasks, such as those of a first look, share the room of one that fetches ahead.
        task_bytes = self.source.block_bytes * max(map(len, self.tasks))
        per_thread = int(np.clip(AHEAD_BYTES / task_bytes, 1, MOST_AHEAD))
        early = _EarlyReads(per_thread * threads_of(get) if get in IN_THIS_PROCESS else 0)

        def item(numbers: range) -> Any:
            start, stop = self.source.bounds[[numbers.start, numbers.stop]].tolist()
            blocks = early.add(self.source.blocks(numbers.start, numbers.stop))
            return wrapped(partial(_TaskBlocks, start, stop - start), blocks)

        def take(subtotal: Subtotal) -> None:
            nonlocal total
            total = subtotal if total is None else merge(total, subtotal)
            report(total)

        merge = partial(_merge, self.statistic)
        work = Work(
            partial(_fold, self.statistic, self.source.weighted, self.source.left_out), merge
        )
        if trees := self._trees_after(total.n_rows if total else 0):
            run(get, work, (list(map(item, tasks)) for tasks in trees), take)

    def _trees_after(self, n_rows: int) -> list[list[range]]:
        """Return the tasks of each tree, without those that read the first `n_rows` rows."""
        trees: dict[int, list[range]] = {}
        length = tasks_per_tree(len(self.tasks))
        n_read = itertools.accumulate((stop - start for start, stop in self.bounds), initial=0)
        for number, (task, n_before) in enumerate(zip(self.tasks, n_read, strict=False)):
            if n_before >= n_rows:
                trees.setdefault(number // length, []).append(task)
        return list(trees.values())


@dataclass(frozen=True, repr=False)
class _TaskBlocks:
    """The raw blocks of one task, which must hold `n_rows` rows from the row `start` on."""

    start: int
    n_rows: int
    arrays: Iterable[RawBlock]

    def __iter__(self) -> Iterator[RawBlock]:
        n_read = 0
        for array in self.arrays:
            stop_if_abandoned()
            n_read += n_rows_of(array)
            yield array
            del array  # Or two chunks would be in memory while the next is read.
        if n_read != self.n_rows:
            raise DscenError(
                f"The {self.n_rows:,} rows from row {self.start:,} on were read as {n_read:,}, so "
                "the panel changed after it was opened, or its chunk sizes are wrong.\n"
                "Run again once nothing writes to it."
            )


def _fold(statistic: Statistic, weighted: bool, left_out: Integers, task: _TaskBlocks) -> Subtotal:
    tally = Tally()
    with single_threaded_blas():
        folded = statistic.fold(usable_blocks(task, task.start, weighted, left_out, tally))
    return Subtotal(folded, tally, task.n_rows)


def _merge(statistic: Statistic, left: Subtotal, right: Subtotal) -> Subtotal:
    with single_threaded_blas():
        merged = statistic.merge(left.partial, right.partial)
    return Subtotal(merged, left.tally.merge(right.tally), left.n_rows + right.n_rows)


class _EarlyReads:
    """Starts a task's requests while an earlier task runs, for at most `most` tasks at a time.

    The readers of distant storage send their first requests when their iterator is made. So making
    it early hides the wait at the start of each task, and does nothing to any other source.
    """

    def __init__(self, most: int):
        self._most, self._lock = most, threading.Lock()
        self._waiting: dict[int, Iterable[Any]] = {}
        self._started: dict[int, Iterable[Any]] = {}

    def add(self, blocks: Any) -> Any:
        """Take the blocks of the next task, and return what it should read in their place."""
        if not self._most or isinstance(blocks, Delayed):
            return blocks
        number = len(self._waiting)
        self._waiting[number] = blocks
        return self._read(number)

    def _read(self, number: int) -> Iterator[Any]:
        with self._lock:
            own = (self._started if number in self._started else self._waiting).pop(number)
        own = iter(own)
        with self._lock:
            later = (other for other in self._waiting if other > number)
            for other in list(itertools.islice(later, self._most - len(self._started))):
                with suppress(Exception):  # It fails again in its own turn, and is reported then.
                    self._started[other] = iter(self._waiting[other])
                    del self._waiting[other]
        yield from own
