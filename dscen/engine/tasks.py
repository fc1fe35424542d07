"""A pass as Dask tasks.

Each task folds consecutive blocks. The results of a few consecutive tasks merge in a binary *tree*,
and the trees are added up from first to last. All of this depends on the source alone, so every
scheduler takes the same sums in the same order, and a pass can go on after any tree.
"""

import itertools
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dscen.engine.blocks import RawBlock, Tally, n_rows_of, usable_blocks
from dscen.engine.panel import Source
from dscen.engine.statistic import Partial, Statistic
from dscen.errors import DscenError
from dscen.numerics.threads import single_threaded_blas
from dscen.version import source_digest

Key: TypeAlias = tuple[str, int]

MOST_BLOCKS_PER_TASK = 256
MOST_TASKS_PER_TREE = 256
TREES = 64
"""A pass has at most this many trees, unless each already has `MOST_TASKS_PER_TREE`."""
ROW_GROUP = 2**20
"""The rows in a row group of PyArrow's."""

# The source is digested while it is being loaded, since it may be replaced on disk later.
source_digest()

_abandoned: set[str] = set()
"""The tokens of the graphs whose tasks in this process should stop."""
_running_token = ContextVar("running_token", default="")


def abandon(token: str) -> None:
    """Ask this process's tasks with that token to stop, since a thread cannot be interrupted."""
    _abandoned.add(token)


def stop_if_abandoned() -> None:
    """End the running task if nobody waits for it any more. A long task calls it between steps."""
    if _running_token.get() in _abandoned:
        raise InterruptedError("The work was abandoned.")


def plain_task(
    key: Key, function: Callable[..., Any], *arguments: Any, reads: bool = False
) -> Task:
    """Make a task. Unless told that it `reads` data, Dask sends it to whoever holds its inputs."""
    return Task(key, function, *arguments, _data_producer=reads)


@dataclass
class Graph:
    """Some tasks, the keys of their results, and the user's Dask objects that they read."""

    token: str
    """It names the work. It is random, since hashing the data would outlast a small pass."""
    make_task: Callable[..., Task] = plain_task
    tasks: dict[Any, Any] = field(default_factory=dict)
    results: list[Key] = field(default_factory=list)
    inputs: list[Any] = field(default_factory=list)

    def add(self, kind: str, number: int, *call: Any, reads: bool = False) -> Key:
        """Add a call: a function and then its arguments."""
        key = f"dscen-{kind}-{self.token}", number
        self.tasks[key] = self.make_task(key, *call, reads=reads)
        return key

    def add_item(
        self, kind: str, number: int, function: Callable[[Any, Any], Any], item: Any, shared: Any
    ) -> Key:
        """Add `function(item, shared)`, which can be abandoned. A `Delayed` item is computed."""
        run = partial(_run_under, self.token, function)
        if isinstance(item, Delayed):
            self.inputs.append(item)
            return self.add(kind, number, run, TaskRef(item.key), shared)
        return self.add(kind, number, partial(run, item), shared, reads=True)

    def for_cluster(self) -> HighLevelGraph:
        """Return the form to send. Dask would hash a plain mapping, data and all."""
        name = f"dscen-{secrets.token_hex(16)}"
        return HighLevelGraph.from_collections(name, self.tasks, dependencies=self.inputs)

    def for_this_machine(self) -> dict[Any, Any]:
        return dict(self.for_cluster().cull(set(self.results))) if self.inputs else self.tasks


def _run_under(token: str, function: Callable[[Any, Any], Any], item: Any, shared: Any) -> Any:
    earlier = _running_token.set(token)
    try:
        stop_if_abandoned()
        return function(item, shared)
    except InterruptedError:
        if token not in _abandoned:
            raise
        return None  # Nobody reads it, and a worker would log an error.
    finally:
        _running_token.reset(earlier)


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
        return sum(map(self._rows_in, self.tasks))

    def trees_after(self, n_rows: int) -> list[list[range]]:
        """Return the tasks of each tree, without those that read the first `n_rows` rows."""
        trees: dict[int, list[range]] = {}
        length = tasks_per_tree(len(self.tasks))
        for number, start in enumerate(self.rows_before_tasks()[:-1]):
            if start >= n_rows:
                trees.setdefault(number // length, []).append(self.tasks[number])
        return list(trees.values())

    def rows_before_tasks(self) -> list[int]:
        """Return the rows that are read before each task, and then the rows of all."""
        return [0, *itertools.accumulate(map(self._rows_in, self.tasks))]

    def add_tree(
        self,
        graph: Graph,
        tasks: Sequence[range],
        statistic: Statistic | TaskRef,
        wrap: Callable[[Any], Any] | None = None,
    ) -> Key:
        """Add the folds and merges of these tasks. `wrap` replaces each task's blocks, in order."""
        if half := len(tasks) // 2:
            left = TaskRef(self.add_tree(graph, tasks[:half], statistic, wrap))
            right = TaskRef(self.add_tree(graph, tasks[half:], statistic, wrap))
            return graph.add("merge", tasks[half].start, merge, statistic, left, right)
        source, (numbers,) = self.source, tasks
        blocks = source.blocks(numbers.start, numbers.stop)
        start = int(source.bounds[numbers.start])
        fold = partial(_fold, start, self._rows_in(numbers), source.weighted)
        return graph.add_item(
            "fold", numbers.start, fold, wrap(blocks) if wrap else blocks, statistic
        )

    def _rows_in(self, blocks: range) -> int:
        return int(self.source.bounds[blocks.stop] - self.source.bounds[blocks.start])


def merge(statistic: Statistic, left: Subtotal | None, right: Subtotal) -> Subtotal:
    if left is None:
        return right
    with single_threaded_blas():
        merged = statistic.merge(left.partial, right.partial)
    return Subtotal(merged, left.tally.merge(right.tally), left.n_rows + right.n_rows)


def _fold(
    start: int, n_rows: int, weighted: bool, arrays: Iterable[RawBlock], statistic: Statistic
) -> Subtotal:
    """Do the task that reads `n_rows` rows from the row `start` on."""
    tally = Tally()
    with single_threaded_blas():
        blocks = usable_blocks(_counted(arrays, start, n_rows), start, weighted, tally)
        return Subtotal(statistic.fold(map(_unless_abandoned, blocks)), tally, n_rows)


def _unless_abandoned(block: Any) -> Any:
    stop_if_abandoned()
    return block


def _counted(arrays: Iterable[RawBlock], start: int, n_rows: int) -> Iterator[RawBlock]:
    n_read = 0
    for array in arrays:
        n_read += n_rows_of(array)
        yield array
        del array  # Or two chunks would be in memory while the next is read.
    if n_read != n_rows:
        raise DscenError(
            f"The {n_rows:,} rows from row {start:,} on were read as {n_read:,}, so the panel "
            "changed after it was opened, or its chunk sizes are wrong.\n"
            "Run again once nothing writes to it."
        )
