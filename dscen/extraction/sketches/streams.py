"""The sketch of an iterator of blocks, which can be read only once.

The caller's thread copies the blocks, a million rows or two for a task. Meanwhile tasks in other
threads thin their rows to the few that they should add to the sketch, with their exact moments.
A `Union` of those is thinned for the last time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dscen.engine import Block, Progress, Runner
from dscen.engine.blocks import refuse_flaws
from dscen.engine.panel import Panel, Source
from dscen.engine.panel.names import as_name
from dscen.engine.passes import scan_panel
from dscen.engine.passes.importance import ClippedScaling, Importance
from dscen.errors import DscenError
from dscen.extraction.options import MOST_VARIABLES
from dscen.extraction.sketches.thinning import Thinning
from dscen.extraction.sketches.union import Batch, Union, joined_labels
from dscen.io import ordered_map
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import n_monomials
from dscen.numerics.moments.monomials import Mismatch
from dscen.numerics.rows import Rows, content_hashes, uniform_numbers
from dscen.numerics.streams import priority_key
from dscen.numerics.threads import single_threaded_blas
from dscen.phrases import listing
from dscen.results.opening import ADVICE_TO_MERGE, as_panel, open_panel
from dscen.results.scenarios import Scenarios
from dscen.results.table import PROBABILITY
from dscen.sources.grouping import with_groups
from dscen.sources.opening import open_as_given

_BATCH_VALUES = 2**20
"""Small blocks are joined until they have so many values, since opening one takes milliseconds."""
_SMALL_VALUES = 2**18
"""Joining a larger block would take longer than opening it."""
_TASK_VALUES = 24 * 2**20
"""A task holds at most 192 MiB. Each costs a fit and a tilt, so shorter ones would be slower."""
_TASKS_AT_ONCE = 2
_GLIMPSE_ROWS = 2048


def sketch_stream(
    blocks: Iterator[Any],
    thinning_for: Callable[[int], Thinning],
    by: str | Sequence[str] | None,
    progress: Callable[[Progress], None] | None,
) -> Scenarios:
    """Sketch the blocks' rows. `thinning_for` is called with the number of variables."""
    reader = _Reader(thinning_for, by, progress or (lambda _: None))
    for batch, mismatch in ordered_map(_thinned, reader.tasks(blocks), _TASKS_AT_ONCE):
        assert reader.union is not None
        if mismatch is not None:
            reader.union.record(mismatch, reader.union.thinning.degree)
        reader.union.add(batch, float(batch.rows.weights.sum()))
    if reader.union is None or not reader.union.n_rows:
        raise DscenError(
            "The iterator gave no usable rows. It can be read only once, and may be used up."
        )
    return reader.union.as_sketch(passes=1)


class _Copy(NamedTuple):
    """Usable rows at their positions in the stream, which the user's code cannot overwrite."""

    block: Block
    labels: pd.DataFrame | None

    def labels_at(self, chosen: Integers) -> pd.DataFrame:
        return _no_labels(len(chosen)) if self.labels is None else self.labels.iloc[chosen]

    def rows(self, chosen: Integers) -> Rows:
        block = self.block
        weights = np.ones(len(chosen)) if block.weights is None else block.weights[chosen]
        return Rows(block.positions(chosen), block.values.take(chosen, axis=0), weights)


@dataclass(frozen=True)
class _Task:
    """Consecutive rows of the stream, and how to thin them."""

    copies: list[_Copy]
    thinning: Thinning | None
    """`None` if the union is to get every row."""
    key: int
    """It gives the rows their random numbers for the union."""

    def batch(self, places: Integers) -> Batch:
        """Return the rows at these ascending places in the task, at their own weights."""
        bounds = _bounds(self.copies)
        in_copies = map(np.subtract, np.split(places, places.searchsorted(bounds[1:-1])), bounds)
        chosen = list(zip(self.copies, in_copies, strict=True))
        rows = Rows.joined([copy.rows(own) for copy, own in chosen])
        if all(copy.labels is None for copy in self.copies):
            labels = _no_labels(len(rows))
        else:
            labels = joined_labels([copy.labels_at(own) for copy, own in chosen])
        return Batch(rows, uniform_numbers(rows.positions, self.key), labels)


class _TaskSource(Source):
    """A task's rows as the scan reads them."""

    def __init__(self, copies: list[_Copy]):
        self._blocks = [copy.block for copy in copies]
        super().__init__(
            name="the stream",
            variables=tuple(map(str, range(self._blocks[0].values.shape[1]))),
            bounds=_bounds(copies),
            weighted=any(block.weights is not None for block in self._blocks),
        )

    def blocks(self, first: int, last: int) -> Iterator[Floats]:
        for block in self._blocks[first:last]:
            if not self.weighted:
                yield block.values
            else:
                weights = np.ones(len(block.values)) if block.weights is None else block.weights
                yield np.column_stack([block.values, weights])

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        return _no_labels(len(rows))


def _bounds(copies: list[_Copy]) -> Integers:
    return np.cumsum([0, *(len(copy.block.values) for copy in copies)])


def _least_rows(thinning: Thinning) -> int:
    """Return how many rows a task keeps at least. Tilting fewer would bend their tails."""
    return max(8192, 32 * n_monomials(thinning.n_variables, thinning.degree))


def _no_labels(n_rows: int) -> pd.DataFrame:
    return pd.DataFrame(index=pd.RangeIndex(n_rows))


def _thinned(task: _Task) -> tuple[Batch, Mismatch | None]:
    """Return a tilted sample and what it misses, or every row if there is no such sample.

    The union has slower ways to an exact set, as for an event that the sample lacks.
    """
    panel, thinning = Panel(_TaskSource(task.copies), is_searched=True), task.thinning
    if thinning is not None:
        request = replace(thinning.request(panel.n_rows), n_extreme=1)  # A tilt needs none.
        with single_threaded_blas():
            scan = scan_panel(Runner(panel, in_this_thread=True, task_rows=panel.n_rows), request)
            if (rows := thinning.tilted_sample(scan)) is not None:
                rows = rows[np.argsort(rows.positions)]
                batch = task.batch(rows.positions)
                weighted = batch.rows.weighing(rows.weights * scan.total_weight)
                return replace(batch, rows=weighted), scan.mismatch(rows)
    return task.batch(np.arange(panel.n_rows)), None


class _Reader:
    """Opens one block after another. The first decides the roles of a table's columns."""

    def __init__(
        self,
        thinning_for: Callable[[int], Thinning],
        by: str | Sequence[str] | None,
        report: Callable[[Progress], None],
    ):
        self.union: Union | None = None
        self._thinning_for, self._by, self._report = thinning_for, by, report
        self._labels: tuple[str, ...] = ()
        self._settled: set[str] = set()
        self._key: int | None = None
        self._seen: Rows | None = None
        """A few rows that stand for those of the tasks so far."""

    def tasks(self, blocks: Iterator[Any]) -> Iterator[_Task]:
        copies: list[_Copy] = []
        n_rows = 0
        for copy in self._copies(blocks):
            copies.append(copy)
            n_rows += len(copy.block.values)
            # Beside its values, a row may take a position, a weight and some labels.
            length = _TASK_VALUES // (copy.block.values.shape[1] + 4)
            # Rows that all go to the union should not wait here as well.
            if n_rows >= (length if self._is_worth_thinning(length) else length // 24):
                yield self._task(copies, n_rows)
                copies, n_rows = [], 0
        if copies:
            yield self._task(copies, n_rows)

    def _is_worth_thinning(self, n_rows: int) -> bool:
        """Tell whether a sample would be far shorter. Groups' shares are not known in time."""
        assert self.union is not None
        thinning = self.union.thinning
        return not self.union.by and n_rows > 4 * max(thinning.size, _least_rows(thinning))

    def _task(self, copies: list[_Copy], n_rows: int) -> _Task:
        assert self.union is not None
        thinning = self.union.thinning
        if self._key is None:  # It depends on the first row, so that streams draw apart.
            first_row = copies[0].block.values[:1]
            self._key = priority_key(thinning.seed, int(content_hashes(first_row)[0]))
        if not self._is_worth_thinning(n_rows):
            return _Task(copies, None, self._key)
        # The rows get half as much room again as they would if the stream ended here.
        most = thinning.size if thinning.can_tilt else min(thinning.sample_size, n_rows // 2)
        size = min(int(1.5 * self._share(copies, n_rows) * most), most)
        return _Task(copies, replace(thinning, size=max(size, _least_rows(thinning))), self._key)

    def _share(self, copies: list[_Copy], n_rows: int) -> float:
        """Estimate these rows' share of the weight so far, or of the importance if that is more."""
        step = -(-n_rows // _GLIMPSE_ROWS)
        blocks = [copy.block for copy in copies]
        some = Rows.joined([c.rows(np.arange(0, len(c.block.values), step)) for c in copies])
        weight = sum(len(b.values) if b.weights is None else b.weights.sum() for b in blocks)
        some = some.weighing(some.weights / some.weights.sum() * weight)
        every = some if self._seen is None else some + self._seen
        total = every.weights.sum()
        masses = every.weights / total * Importance(ClippedScaling.fit(every), True)(every.values)
        values = every.resampled(_GLIMPSE_ROWS)
        self._seen = Rows(np.arange(len(values)), values, np.full(len(values), total / len(values)))
        return float(np.fmax(weight / total, masses[: len(some)].sum() / masses.sum()))

    def _copies(self, blocks: Iterator[Any]) -> Iterator[_Copy]:
        start = 0
        for batch in _batches(blocks):
            try:
                panel = self._opened(batch)
                yield from self._read(panel, start)
            except OSError:
                raise
            except DscenError as error:
                raise DscenError(
                    f"In the blocks from row {start:,} of the stream on: {error}\nTo read a block "
                    "with options, yield dscen.open_panel(block, ...) in its place."
                ) from error
            start += panel.n_rows
            self._report(Progress("moments", start, start))

    def _opened(self, batch: Any) -> Panel:
        is_frame = isinstance(batch, pd.DataFrame)
        if self.union is None:
            panel = with_groups(as_panel(batch), self._by)
            thinning = self._thinning_for(panel.n_variables)
            # A stream cannot be read again, so it must not be refused once it proves too long.
            thinning.require_room(thinning.size)
            self.union = Union(panel.variables, thinning, panel.by)
            self._labels = panel.source.label_names
            self._settled = {*panel.variables, *(_with_values(batch) if is_frame else self._labels)}
            return panel
        if not is_frame:
            # The columns of a plain array have no names that could make labels of them.
            is_plain = type(batch) is np.ndarray and batch.dtype.kind == "f"
            return with_groups((open_as_given if is_plain else as_panel)(batch), self._by)
        if late := _with_values(batch.select_dtypes(["number", "bool"])) - self._settled:
            raise DscenError(
                f"{listing(sorted(late))} has numbers, but was empty or absent in the first "
                "blocks, and so is no variable. Give it a numeric type in every block."
            )
        index = [name for name in map(as_name, batch) if name in self._labels]
        return with_groups(open_panel(batch, variables=self.union.variables, index=index), self._by)

    def _read(self, panel: Panel, start: int) -> Iterator[_Copy]:
        union, source, runner = self.union, panel.source, Runner(panel)
        assert union is not None
        if panel.result_stats is not None:
            raise DscenError(f"A block holds a result of dscen, not rows. {ADVICE_TO_MERGE}")
        is_reordered = panel.variables != union.variables
        columns = union.columns_in(panel.variables, "this block") if is_reordered else None
        for block in runner.blocks():
            values = block.values.copy() if columns is None else block.values.take(columns, axis=1)
            labels = source.labels(block.positions()).copy() if source.label_names else None
            yield _Copy(Block(values, block.weights, start + block.start, block.offsets), labels)
        tally = runner.tally
        # A block with no usable row is no fault, as long as some other has one.
        if tally.used or tally.bad_weights or (tally.missing and panel.missing == "error"):
            refuse_flaws(tally, panel)
        union.count(tally.used, panel.n_rows, tally.missing, source.locations)


def _with_values(table: pd.DataFrame) -> set[str]:
    return set(map(as_name, table.columns[table.notna().any()]))


def _batches(blocks: Iterator[Any]) -> Iterator[Any]:
    """Join small arrays and tables that have the same columns."""
    for columns, alike in groupby(_checked(blocks), _columns_if_small):
        if columns is None:
            yield from alike
            continue
        waiting, n_values = [], 0
        for block in alike:
            waiting.append(block.copy())  # A generator may write its next one into the same memory.
            n_values += block.size
            if n_values >= _BATCH_VALUES:
                yield _joined(waiting)
                waiting, n_values = [], 0
        if waiting:
            yield _joined(waiting)


def _checked(blocks: Iterator[Any]) -> Iterator[Any]:
    """Pass on the blocks that have rows, unless they may each be a single row."""
    first_length = 0
    for number, block in enumerate(blocks, 1):
        if hasattr(block, "to_pandas") and hasattr(block, "columns"):  # Arrow and Polars
            block = block.to_pandas()
        if number == 1:
            first_length = _length_if_flat(block)
        elif number == 2 and 1 < first_length == _length_if_flat(block) <= MOST_VARIABLES:
            raise DscenError(
                f"The first 2 blocks each hold {first_length:,} numbers in one dimension, which "
                "may be a row or the values of one variable. Yield arrays of shape (n, d): "
                "block.reshape(1, -1) for a row, or block.reshape(-1, 1) for one variable."
            )
        if _columns_if_small(block) is None or len(block):
            yield block


def _length_if_flat(block: Any) -> int:
    if isinstance(block, list | tuple):
        return len(block) if block and np.ndim(block[0]) == 0 else 0
    has_fields = bool(getattr(getattr(block, "dtype", None), "names", None))
    return len(block) if getattr(block, "ndim", None) == 1 and not has_fields else 0


def _columns_if_small(block: Any) -> Any:
    if type(block) is np.ndarray and block.ndim and block.size < _SMALL_VALUES:
        return block.shape[1:]
    is_small_table = isinstance(block, pd.DataFrame) and block.size < _SMALL_VALUES
    # Tables of scenarios would not show as such once they were joined.
    return set(block.columns) if is_small_table and PROBABILITY not in block else None


def _joined(blocks: Sequence[Any]) -> Any:
    if not isinstance(blocks[0], pd.DataFrame):
        return np.concatenate(blocks)
    only_count = all(isinstance(b.index, pd.RangeIndex) and b.index.name is None for b in blocks)
    return pd.concat(blocks, ignore_index=only_count)
