"""A pass as Dask tasks.

Tasks fold runs of blocks. A few consecutive tasks form a *leg*, whose results merge in a binary
tree, and the legs are added up from first to last. All of this depends on the source alone, so
every scheduler takes the same sums in the same order, and a pass can go on after any leg.
"""

import ctypes
import itertools
import os
import platform
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dscen.engine.blocks import Block, RawBlock, Tally, n_rows_of, usable_blocks
from dscen.engine.panel import Source
from dscen.engine.statistic import Partial, Statistic
from dscen.errors import DscenError
from dscen.io.retries import TASK_WAITS, retried
from dscen.numerics.threads import single_threaded_blas
from dscen.version import source_digest

Span: TypeAlias = tuple[int, int]
"""A first block, and the one after the last."""
Key: TypeAlias = tuple[str, int]

MakeTask: TypeAlias = Callable[..., Task]
"""A function with the arguments of `dask_internals.plain_task`."""

MOST_BLOCKS_PER_TASK = 256
MOST_TASKS_PER_LEG = 256
LEGS = 64
"""A pass has at most this many legs, unless each already has `MOST_TASKS_PER_LEG`."""
ROUND_ROWS = 2**20
"""Long tasks are a multiple of this, which is the length of PyArrow's row groups. A task that
starts inside such a group has to decode its earlier rows as well."""

_DASKS_TRIM_THRESHOLD = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

# The source is digested while it is being loaded, since it may be replaced on disk later.
source_digest()

_abandoned: set[str] = set()
"""The tokens of the work whose tasks in this process should stop."""


def abandon(token: str) -> None:
    """Ask this process's tasks with that token to stop, since a thread cannot be interrupted."""
    _abandoned.add(token)


def is_abandoned(token: str) -> bool:
    return token in _abandoned


@dataclass(frozen=True)
class Subtotal:
    """The result for `n_tasks` consecutive tasks, which read `n_rows` rows."""

    partial: Partial
    tally: Tally
    n_tasks: int
    n_rows: int


def task_spans(source: Source, *, rounded: bool = True) -> list[Span]:
    """Return the blocks that each task of a whole pass folds.

    Only the checkpoints of dscen 0.1.0 hold tasks that are not `rounded`. Those may be shorter.
    """
    n_rows, width = int(source.bounds[-1]), len(source.variables)
    # A row's cost grows with the square of the width or faster; a task should take seconds.
    longest = max(2**27 // width**2, 2**17)
    if rounded:
        # Under 16 columns, rows are so cheap that starting and merging tasks would hold up threads.
        longest = max(longest, 2**35 // width**4)
    longest = min(longest, 2**25 // width)
    # A task is worth its own cost from a MiB of values on, or from a few dozen reads.
    shortest = min(2**17 // width, 64 * n_rows // source.n_chunks)
    rows = max(shortest, min(n_rows // 16, longest), 1)
    if rounded and rows > ROUND_ROWS:
        rows -= rows % ROUND_ROWS
    # Even a tiny block costs a read.
    cost = np.cumsum(np.maximum(np.diff(source.bounds), -(-rows // MOST_BLOCKS_PER_TASK)))
    starts = np.unique(np.append(0, cost[:-1]) // rows, return_index=True)[1].tolist()
    return list(itertools.pairwise([*starts, len(cost)]))


def tasks_per_leg(n_tasks: int) -> int:
    return min(-(-n_tasks // LEGS), MOST_TASKS_PER_LEG)


@dataclass(frozen=True)
class Pass:
    """A statistic over some blocks of a source. Legs are named by their first tasks."""

    source: Source
    statistic: Statistic
    name: str
    """Progress reports and checkpoints call the pass by this."""
    spans: Sequence[Span]
    # Random, since hashing the data to name the tasks would take longer than a small pass.
    token: str = field(default_factory=lambda: secrets.token_hex(16))

    @property
    def n_rows(self) -> int:
        return sum(self._rows(span) for span in self.spans)

    @property
    def leg_length(self) -> int:
        return tasks_per_leg(len(self.spans))

    def legs_after(self, done: Subtotal | None) -> range:
        return range(done.n_tasks if done else 0, len(self.spans), self.leg_length)

    def key(self, kind: str, number: int) -> Key:
        return f"{kind}-{self.token}", number

    def graph(
        self,
        legs: Sequence[int],
        statistic: Statistic | TaskRef,
        make_task: MakeTask,
        wrap: Callable[[Any], Any] | None = None,
    ) -> "LegGraph":
        """Make these legs' tasks. `wrap` replaces each part that is no Dask object, in order."""
        graph = LegGraph()
        part_of = self.source.part_in_runs if self.statistic.takes_runs else self.source.part

        def add_fold(number: int) -> Key:
            key, span = self.key("dscen-fold", number), self.spans[number]
            start = int(self.source.bounds[span[0]])
            fold = _FoldTask(start, self._rows(span), self.source.weighted, self.token)
            part: Any = part_of(*span)
            if isinstance(part, Delayed):
                graph.inputs.append(part)
                graph.tasks[key] = make_task(key, fold.run, TaskRef(part.key), statistic)
            else:
                run = partial(fold.run, wrap(part) if wrap else part)
                graph.tasks[key] = make_task(key, run, statistic, reads=True)
            return key

        for leg in legs:
            numbers = range(leg, min(leg + self.leg_length, len(self.spans)))
            keys = [add_fold(number) for number in numbers]
            graph.results.append(self._add_tree(graph, keys, statistic, make_task))
        return graph

    def _add_tree(
        self,
        graph: "LegGraph",
        keys: list[Key],
        statistic: Statistic | TaskRef,
        make_task: MakeTask,
    ) -> Key:
        if len(keys) == 1:
            return keys[0]
        half = len(keys) // 2
        left = self._add_tree(graph, keys[:half], statistic, make_task)
        right = self._add_tree(graph, keys[half:], statistic, make_task)
        key = self.key("dscen-merge", keys[half][1])
        graph.tasks[key] = make_task(key, merge, statistic, TaskRef(left), TaskRef(right))
        return key

    def _rows(self, span: Span) -> int:
        return int(self.source.bounds[span[1]] - self.source.bounds[span[0]])


@dataclass
class LegGraph:
    """The tasks of some legs, each leg's last key, and the user's Dask objects that they read."""

    tasks: dict[Any, Any] = field(default_factory=dict)
    results: list[Key] = field(default_factory=list)
    inputs: list[Any] = field(default_factory=list)

    def with_inputs(self) -> HighLevelGraph:
        """Return the form to send to a cluster. Dask would hash a plain mapping, data and all."""
        name = f"dscen-{secrets.token_hex(16)}"
        return HighLevelGraph.from_collections(name, self.tasks, dependencies=self.inputs)


def identity(value: Any) -> Any:
    """Return the value, as the task does whose result many other tasks share."""
    return value


def merge(statistic: Statistic, left: Subtotal | None, right: Subtotal) -> Subtotal:
    if left is None:
        return right
    with single_threaded_blas():
        merged = statistic.merge(left.partial, right.partial)
    return Subtotal(
        merged,
        left.tally.merge(right.tally),
        left.n_tasks + right.n_tasks,
        left.n_rows + right.n_rows,
    )


@dataclass(frozen=True)
class _FoldTask:
    """The task that folds `n_rows` rows from the row `start` on."""

    start: int
    n_rows: int
    weighted: bool
    token: str

    def run(self, part: Iterable[RawBlock], statistic: Statistic) -> Subtotal:
        keep_freed_memory()
        tally = Tally()
        with single_threaded_blas():
            blocks = usable_blocks(self._counted(part), self.start, self.weighted, tally)
            folded = statistic.fold(map(self._unless_abandoned, blocks))
        return Subtotal(folded, tally, 1, self.n_rows)

    def _unless_abandoned(self, block: Block) -> Block:
        if is_abandoned(self.token):
            raise InterruptedError("The pass was abandoned.")
        return block

    def _counted(self, part: Iterable[RawBlock]) -> Iterator[RawBlock]:
        n_read = 0
        for array in _read_with_retries(part):
            n_read += n_rows_of(array)
            yield array
            del array  # Or two chunks would be in memory while the next is read.
        if n_read != self.n_rows:
            raise DscenError(
                f"The {self.n_rows:,} rows from row {self.start:,} on were read as {n_read:,}, so "
                "the panel changed after it was opened, or its chunk sizes are wrong.\n"
                "Run again once nothing writes to it."
            )


def _read_with_retries(part: Iterable[RawBlock]) -> Iterator[RawBlock]:
    """Yield each array once. After a failure, read again and pass over those already given."""
    n_given, arrays = 0, None

    def following() -> RawBlock | None:
        nonlocal arrays
        reading = arrays or itertools.islice(part, n_given, None)
        arrays = None  # It stays so if the read fails, and the next attempt starts anew.
        array = next(reading, None)
        arrays = reading
        return array

    waits = () if isinstance(part, Iterator) else TASK_WAITS
    while (array := retried(following, lambda _: True, waits)) is not None:
        yield array
        del array
        n_given += 1


@cache
def keep_freed_memory() -> bool:
    """Have glibc keep up to 64 MiB of freed memory, unless the user chose a threshold.

    A nanny starts its worker with a setting that returns every freed array to the system. Faulting
    the pages in again for each chunk can take longer than all the work on it.
    """
    if (
        os.environ.get("MALLOC_TRIM_THRESHOLD_") != _DASKS_TRIM_THRESHOLD
        or platform.libc_ver()[0] != "glibc"
    ):
        return False
    mallopt = ctypes.CDLL(None).mallopt
    return bool(mallopt(_M_TRIM_THRESHOLD, 2**26) and mallopt(_M_MMAP_THRESHOLD, 2**25))
