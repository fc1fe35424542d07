"""The sketch of an iterator of blocks, which is read once and in flat memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dscen.engine import Block, Progress
from dscen.engine.blocks import Tally, usable_blocks
from dscen.engine.panel import Panel
from dscen.errors import DscenError
from dscen.extraction.sketches.result import Totals, sketch_of_union
from dscen.extraction.sketches.thinning import Thinning
from dscen.extraction.sketches.union import Piece, Union
from dscen.numerics.rows import Rows, content_hashes, uniform_numbers
from dscen.numerics.streams import priority_key
from dscen.phrases import listing
from dscen.results.opening import open_panel
from dscen.results.scenarios import Scenarios
from dscen.sources.grouping import label_names, with_groups

_BATCH_VALUES = 2**20
"""Small blocks are joined until they have so many values, since opening one takes milliseconds."""


def sketch_stream(
    blocks: Iterator[Any],
    thinning_for: Callable[[int], Thinning],
    by: str | Sequence[str] | None,
    progress: Callable[[Progress], None] | None,
    **stats: Any,
) -> Scenarios:
    """Sketch the blocks' rows. `thinning_for` is called with the number of variables."""
    by_names = label_names(by)
    reader: _Reader | None = None
    for batch in _batches(blocks):
        start = reader.n_positions if reader else 0
        try:
            panel = _opened(batch, reader.union.variables if reader else None)
            panel = with_groups(panel, by)
            if reader is None:
                reader = _Reader(Union(panel.variables, thinning_for(panel.n_variables), by_names))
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

    def read(self, panel: Panel) -> None:
        source, tally = panel.source, Tally()
        if set(panel.variables) != set(self.union.variables):
            raise DscenError(
                f"The variables are {listing(panel.variables)}, but those of the first block were "
                f"{listing(self.union.variables)}."
            )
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
    if isinstance(batch, Panel):
        return batch
    if variables is None or not isinstance(batch, pd.DataFrame):
        return open_panel(batch)
    return open_panel(batch, variables=[str(name) for name in batch if str(name) in variables])


def _batches(blocks: Iterator[Any]) -> Iterator[Any]:
    """Join small arrays and tables, and check that all have the columns of the first."""
    waiting: list[Any] = []
    n_values, first_columns = 0, None
    for number, given in enumerate(blocks, 1):
        block = _as_array_or_table(given, number)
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


def _as_array_or_table(block: Any, number: int) -> Any:
    if isinstance(block, Scenarios):
        raise DscenError(
            f"Block {number:,} holds scenarios, which would count as one row in all. Join sketches "
            "with dscen.merge, which weighs each by its panel."
        )
    if isinstance(block, Mapping):
        return pd.DataFrame(dict(block))
    if hasattr(block, "to_pandas") and hasattr(block, "columns"):  # Arrow and Polars
        return block.to_pandas()
    if isinstance(block, list | tuple | np.ndarray) and np.ndim(block) == 0:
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
    return pd.concat(blocks, ignore_index=only_count)
