"""A pass as Dask tasks.

Tasks fold runs of blocks. A few consecutive tasks form a *leg*, whose results merge in a binary
tree, and the legs are added up from first to last. All of this depends on the source alone, so
every scheduler takes the same sums in the same order, and a pass can go on after any leg.
"""

import itertools
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dscen.engine.allocator import keep_freed_memory
from dscen.engine.blocks import Block, RawBlock, Tally, n_rows_of, usable_blocks
from dscen.engine.statistic import Partial, Statistic
from dscen.errors import DscenError
from dscen.numerics.blas import single_threaded_blas
from dscen.panel import Source
from dscen.storage.retries import TASK_WAITS, retried
from dscen.version import __version__

Span: TypeAlias = tuple[int, int]
"""A first block, and the one after the last."""
Key: TypeAlias = tuple[str, int]

MOST_BLOCKS_PER_TASK = 256
MOST_TASKS_PER_LEG = 256
LEGS = 64
"""At most this many, until they are full."""

_abandoned: set[str] = set()
"""The passes whose tasks in this process should stop: a thread cannot be interrupted."""


class Reduction(Protocol):
    """One read of a panel. Instances are frozen dataclasses of arrays and plain values."""

    @property
    def name(self) -> str:
        """What progress reports call this pass."""

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        """Fold consecutive blocks, of which there may be none."""

    def combine(self, left: Partial, right: Partial) -> Partial:
        """Merge the results for earlier and later rows, changing neither."""


@dataclass(frozen=True)
class StatisticReduction:
    """A statistic in the form that tasks take."""

    statistic: Statistic
    name: str

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        return self.statistic.fold(blocks)

    def combine(self, left: Partial, right: Partial) -> Partial:
        return self.statistic.merge(left, right)


@dataclass(frozen=True)
class Subtotal:
    """The result for `n_tasks` consecutive tasks, which read `n_rows` rows."""

    partial: Partial
    tally: Tally
    n_tasks: int
    n_rows: int


def task_spans(source: Source) -> list[Span]:
    """The blocks that each task of a whole pass folds."""
    n_rows, width = int(source.bounds[-1]), len(source.variables)
    # A row's cost grows with the square of the width or faster; a task should take seconds.
    longest = min(2**25 // width, max(2**27 // width**2, 2**17))
    # A task is worth its own cost from a MiB of values on, or from a few dozen reads.
    shortest = min(2**17 // width, 64 * n_rows // source.n_chunks)
    rows = max(shortest, min(n_rows // 16, longest), 1)
    # Even a tiny block costs a read.
    cost = np.cumsum(np.maximum(np.diff(source.bounds), -(-rows // MOST_BLOCKS_PER_TASK)))
    starts = np.unique(np.append(0, cost[:-1]) // rows, return_index=True)[1].tolist()
    return list(itertools.pairwise([*starts, len(cost)]))


def tasks_per_leg(n_tasks: int) -> int:
    return min(-(-n_tasks // LEGS), MOST_TASKS_PER_LEG)


@dataclass(frozen=True)
class Pass:
    """A reduction over some blocks of a source. Legs are named by their first tasks."""

    source: Source
    reduction: Reduction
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

    def abandon(self) -> None:
        _abandoned.add(self.token)

    def graph(
        self,
        legs: Sequence[int],
        reduction: Reduction | TaskRef,
        wrap: Callable[[Any], Any] | None = None,
    ) -> "LegGraph":
        """`wrap` gets each part that reads by itself, in order, and gives one in its place."""
        graph = LegGraph()
        for leg in legs:
            numbers = range(leg, min(leg + self.leg_length, len(self.spans)))
            keys = [self._add_fold(graph, number, reduction, wrap) for number in numbers]
            graph.results.append(self._add_tree(graph, keys, reduction))
        return graph

    def _add_fold(
        self, graph: "LegGraph", number: int, reduction: Reduction | TaskRef, wrap: Any
    ) -> Key:
        span = self.spans[number]
        part: Any = self.source.part(*span)
        if isinstance(part, Delayed):
            graph.inputs.append(part)
            part = TaskRef(part.key)
        elif wrap:
            part = wrap(part)
        fold = _Fold(
            int(self.source.bounds[span[0]]), self._rows(span), self.source.weighted, self.token
        )
        key = self.key("dscen-fold", number)
        # Unless told that it reads data, Dask would send it to whoever holds the reduction.
        reads = not isinstance(part, TaskRef)
        graph.tasks[key] = Task(key, fold.run, reduction, part, _data_producer=reads)
        return key

    def _add_tree(self, graph: "LegGraph", keys: list[Key], reduction: Reduction | TaskRef) -> Key:
        if len(keys) == 1:
            return keys[0]
        half = len(keys) // 2
        halves = [self._add_tree(graph, side, reduction) for side in (keys[:half], keys[half:])]
        key = self.key("dscen-merge", keys[half][1])
        graph.tasks[key] = Task(key, merge, reduction, *map(TaskRef, halves))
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
        """The form to send to a cluster, where Dask would hash a plain mapping, data and all."""
        name = f"dscen-{secrets.token_hex(16)}"
        return HighLevelGraph.from_collections(name, self.tasks, dependencies=self.inputs)


def merge(reduction: Reduction, left: Subtotal | None, right: Subtotal) -> Subtotal:
    if left is None:
        return right
    with single_threaded_blas():
        partial = reduction.combine(left.partial, right.partial)
    return Subtotal(
        partial,
        left.tally.merge(right.tally),
        left.n_tasks + right.n_tasks,
        left.n_rows + right.n_rows,
    )


@dataclass(frozen=True)
class _Fold:
    start: int
    n_rows: int
    weighted: bool
    token: str
    version: str = field(default_factory=lambda: __version__)

    def run(self, reduction: Reduction, part: Iterable[RawBlock]) -> Subtotal:
        if self.version != __version__:  # A worker may join after all have been checked.
            raise DscenError(
                f"A worker has dscen {__version__}, but the client has {self.version}.\n"
                "Install the same version everywhere."
            )
        keep_freed_memory()
        tally = Tally()
        with single_threaded_blas():
            blocks = usable_blocks(self._counted(part), self.start, self.weighted, tally)
            partial = reduction.chunk(map(self._if_wanted, blocks))
        return Subtotal(partial, tally, 1, self.n_rows)

    def _if_wanted(self, block: Block) -> Block:
        if self.token in _abandoned:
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
    """Each array once. After a failure, read again and pass over those already given."""
    n_given, arrays = 0, None

    def following() -> RawBlock | None:
        nonlocal arrays
        reading, arrays = arrays or itertools.islice(part, n_given, None), None
        array, arrays = next(reading, None), reading
        return array

    waits = () if isinstance(part, Iterator) else TASK_WAITS
    while (array := retried(following, lambda _: True, waits)) is not None:
        yield array
        del array
        n_given += 1
