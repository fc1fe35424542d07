"""The sketch of an iterator of blocks, which is read once and in flat memory."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dscen.engine import Block, Progress
from dscen.engine.blocks import Tally, usable_blocks
from dscen.engine.panel import Panel
from dscen.engine.panel.names import as_name
from dscen.errors import DscenError
from dscen.extraction.options import MOST_VARIABLES
from dscen.extraction.sketches.result import Totals, sketch_of_union
from dscen.extraction.sketches.thinning import Thinning
from dscen.extraction.sketches.union import Piece, Union
from dscen.numerics.rows import Rows, content_hashes, uniform_numbers
from dscen.numerics.streams import priority_key
from dscen.phrases import listing
from dscen.results.opening import ADVICE_TO_MERGE, as_panel, open_panel
from dscen.results.scenarios import Scenarios
from dscen.sources.grouping import label_names, with_groups

_BATCH_VALUES = 2**20
"""Small blocks are joined until they have so many values, since opening one takes milliseconds."""
_LONG_BLOCK = 1000
"""A flat block of so many numbers is far likelier to hold one variable than one row."""


def sketch_stream(
    blocks: Iterator[Any],
    thinning_for: Callable[[int], Thinning],
    by: str | Sequence[str] | None,
    progress: Callable[[Progress], None] | None,
    **stats: Any,
) -> Scenarios:
    """Sketch the blocks' rows. `thinning_for` is called with the number of variables."""
    reader: _Reader | None = None
    for batch in _batches(blocks):
        start = reader.n_positions if reader else 0
        try:
            panel = with_groups(_opened(batch, reader.union.variables if reader else None), by)
            if reader is None:
                thinning = thinning_for(panel.n_variables)
                # A stream cannot be read again, so it is not refused once it proves too long.
                thinning.require_room(thinning.size)
                reader = _Reader(Union(panel.variables, thinning, label_names(by)))
            reader.read(panel)
        except DscenError as error:
            if isinstance(error, OSError):
                raise
            raise DscenError(
                f"In the blocks from row {start:,} of the stream on: {error}\nTo read a block with "
                "options, yield dscen.open_panel(block, ...) in its place."
            ) from error
        if progress:
            progress(Progress("moments", reader.n_positions, reader.n_positions))
    if reader is None or reader.n_rows == 0:
        raise DscenError(
            "The iterator gave no usable rows. It can be read only once, and may be used up."
        )
    totals = Totals(reader.n_rows, reader.n_dropped, reader.n_positions, reader.total_weight)
    return sketch_of_union(reader.union, totals, passes=1, **stats)


@dataclass
class _Reader:
    """Adds the usable rows of one panel after another to a union, and counts them."""

    union: Union
    n_rows: int = 0
    n_dropped: int = 0
    n_positions: int = 0
    total_weight: float = 0.0
    key: int | None = None
    empty_labels: set[str] = field(default_factory=set)

    def read(self, panel: Panel) -> None:
        source, tally = panel.source, Tally()
        if set(panel.variables) != set(self.union.variables):
            raise DscenError(
                f"The variables are {listing(panel.variables)}, but those of the first block were "
                f"{listing(self.union.variables)}."
            )
        self._refuse_late_numbers(panel)
        for number in range(panel.n_blocks):
            part = source.part(number, number + 1)
            arrays = dask.delayed(list)(part).compute() if isinstance(part, Delayed) else part
            for block in usable_blocks(arrays, int(source.bounds[number]), source.weighted, tally):
                self._add(panel, block)
        # A block with no usable row is no fault, as long as some other has one.
        if tally.bad_weights or (tally.missing and panel.missing == "error"):
            tally.raise_flaws(panel)
        self.n_rows += tally.used
        self.n_dropped += tally.missing
        self.n_positions += panel.n_rows

    def _refuse_late_numbers(self, panel: Panel) -> None:
        """Refuse a label that was empty so far and now has numbers, since it was a variable."""
        source = panel.source
        if self.n_positions == 0 and not panel.has_named_variables:
            self.empty_labels = set(source.label_names) - set(panel.named_labels)
        if not (names := [name for name in source.column_names if name in self.empty_labels]):
            return
        head = source.fetch(np.arange(min(panel.n_rows, _BATCH_VALUES)), names)
        for name in names:
            cells = head[name]
            if cells.notna().any():
                self.empty_labels.remove(name)
                if self.n_positions and cells.dtype.kind in "biuf":
                    raise DscenError(
                        f'"{name}" has numbers, but was empty in the first blocks, and so was '
                        "taken for a label. Give it a numeric type in every block."
                    )

    def _add(self, panel: Panel, block: Block) -> None:
        # Taking the columns also copies the values, which the user's generator may overwrite.
        columns = [panel.variables.index(name) for name in self.union.variables]
        values, own_positions = block.values.take(columns, axis=1), block.positions()
        weights = np.ones(len(values)) if block.weights is None else block.weights.copy()
        if self.key is None:
            first_row = int(content_hashes(values[:1])[0])
            self.key = priority_key(self.union.thinning.seed, first_row)
        positions = own_positions + self.n_positions
        labels = panel.source.labels(own_positions).copy()
        uniforms = uniform_numbers(positions, self.key)
        groups = np.zeros(len(values), np.int64) if block.groups is None else block.groups.copy()
        self.union.add(Piece(Rows(positions, values, weights), uniforms, labels, groups))
        self.total_weight += float(weights.sum())


def _opened(batch: Any, variables: tuple[str, ...] | None) -> Panel:
    """Open a batch. The first one decides which of a table's columns are variables."""
    if variables is None or not isinstance(batch, pd.DataFrame):
        panel = as_panel(batch)
    else:
        panel = open_panel(batch, variables=[n for n in map(as_name, batch) if n in variables])
    if panel.result_stats is not None:
        raise DscenError(f"A block holds a result of dscen, not rows. {ADVICE_TO_MERGE}")
    return panel


def _batches(blocks: Iterator[Any]) -> Iterator[Any]:
    """Join small arrays and tables, and check that all have the columns of the first."""
    waiting: list[Any] = []
    n_values, first_columns = 0, None
    for number, block in enumerate(_unless_single_rows(blocks), 1):
        block = _as_array_or_table(block, number)
        can_join = type(block) is np.ndarray or isinstance(block, pd.DataFrame)
        if can_join and len(block) == 0:
            continue
        if waiting and type(block) is not type(waiting[0]):
            yield _joined(waiting)
            waiting, n_values = [], 0
        if not can_join:
            yield block
            continue
        columns = _columns_of(block)
        first_columns = first_columns or columns
        if columns != first_columns:
            raise DscenError(
                f"Block {number:,} has {columns}, but the first has {first_columns}. Give every "
                "block the same columns."
            )
        n_values += block.size
        is_full = n_values >= _BATCH_VALUES
        # A generator may write its next block into the same memory.
        waiting.append(block if is_full else block.copy())
        if is_full:
            yield _joined(waiting)
            waiting, n_values = [], 0
    if waiting:
        yield _joined(waiting)


def _unless_single_rows(blocks: Iterator[Any]) -> Iterator[Any]:
    """Pass the blocks on, but refuse flat ones of one length, which may each be a row.

    Long ones are the values of one variable, until there are enough to be the rows of a panel.
    """
    lengths: set[int | None] = set()
    for count, block in enumerate(blocks, 1):
        length = _length_if_flat(block)
        if len(lengths) < 2:
            lengths.add(length)
        are_alike = count > 1 and len(lengths) == 1
        if are_alike and length and 1 < length < max(_LONG_BLOCK, min(count, MOST_VARIABLES)):
            raise DscenError(
                f"The first {count:,} blocks each hold {length:,} numbers in one dimension, which "
                "may be a row or the values of one variable. Yield arrays of shape (n, d): "
                "block.reshape(1, -1) for a row, or block.reshape(-1, 1) for one variable."
            )
        yield block


def _length_if_flat(block: Any) -> int | None:
    if isinstance(block, list | tuple):
        return len(block) if block and isinstance(block[0], numbers.Number | np.bool_) else None
    has_fields = bool(getattr(getattr(block, "dtype", None), "names", None))
    return len(block) if getattr(block, "ndim", None) == 1 and not has_fields else None


def _as_array_or_table(block: Any, number: int) -> Any:
    if isinstance(block, Mapping):
        is_one_row = all(np.ndim(cell) == 0 for cell in block.values())
        return pd.DataFrame([block] if is_one_row else dict(block))
    if hasattr(block, "to_pandas") and hasattr(block, "columns"):  # Arrow and Polars
        return block.to_pandas()
    if isinstance(block, numbers.Number) or getattr(block, "ndim", None) == 0:
        raise DscenError(f"Block {number:,} is a single number. Yield arrays of shape (n, d).")
    return block


def _columns_of(block: Any) -> str:
    if isinstance(block, pd.DataFrame):
        return f"the columns {listing(sorted(map(str, block.columns)), limit=block.shape[1])}"
    return f"rows of shape {block.shape[1:]}"


def _joined(blocks: Sequence[Any]) -> Any:
    if not isinstance(blocks[0], pd.DataFrame):
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    only_count = all(isinstance(b.index, pd.RangeIndex) and b.index.name is None for b in blocks)
    table = pd.concat(blocks, ignore_index=only_count)
    # pandas joins booleans and numbers as objects, which would make the column a label.
    for place in np.flatnonzero([dtype == "object" for dtype in table.dtypes]):
        column = table.iloc[:, place]
        kinds = set(map(type, column.dropna()))
        if kinds & {bool, np.bool_} and all(issubclass(k, numbers.Real | np.bool_) for k in kinds):
            table.isetitem(place, column.to_numpy(np.float64, na_value=np.nan))
    return table
