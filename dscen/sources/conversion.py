"""Copying any sources into one Zarr store that is quick to read."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.engine import Progress, run_tasks
from dscen.engine.panel import Panel, Source
from dscen.engine.panel.outlying import Outlying, refuse_marks
from dscen.engine.panel.source import Derived, Scattered
from dscen.errors import DscenError
from dscen.io import Location, layout
from dscen.io.atomic import Destination
from dscen.io.destination import Output
from dscen.numerics.arrays import Floats, Integers
from dscen.sources.opening import open_as_given
from dscen.sources.panel_writer import PanelWriter, require_store, write_panel
from dscen.sources.tables.ambiguities import with_settled_variables
from dscen.sources.tables.chunks import scratch_in
from dscen.sources.tables.opening import separate_tables
from dscen.sources.tables.options import require_same_columns
from dscen.sources.tables.reading import parsing_reported_to

_Arrays: TypeAlias = dict[str, NDArray[Any]]
"""Some rows of each of the store's arrays."""

_TASK_BYTES = 48 * 2**20
"""How much a task reads, as float64. Parquet reads whole row groups, so more is cheaper."""
_FIRST_ROWS = 4096
"""So many rows show the type of each label."""
_LABEL_WIDTH = 10
"""A label takes about as much memory as this many numbers."""


def convert(
    sources: Any,
    dest: Destination,
    *,
    overwrite: bool = False,
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Panel:
    """Write the rows of one source, or of a list of them in turn, to the Zarr store `dest`.

    A source is anything that `open_panel` takes, and `options` are its options. Columns are
    aligned by name, in the order of the first source. Every row is kept, with NaN for a missing
    value. The store appears only once it is complete; `overwrite` lets it replace a store that
    dscen wrote. Returns the new panel.

    Example:
        >>> import dscen
        >>> import pandas as pd
        >>> june = pd.DataFrame({"load": [51.2, 48.9], "wind": [8.4, 12.0]})
        >>> july = pd.DataFrame({"wind": [9.7], "load": [50.3]})
        >>> panel = dscen.convert([june, july], "summer.zarr")
        >>> panel.n_rows, panel.variables
        (3, ('load', 'wind'))
    """
    for option in ("missing", "row_weights"):
        if options.pop(option, None) is not None:
            raise DscenError(
                f"convert keeps every row as it is, so {option} does not apply.\n"
                "Give it when you open the new store; a column of weights is copied like any "
                "other, if need be by naming it among the variables."
            )
    target = Location.of(dest)
    require_store(Output(target, "", overwrite))

    def report(stage: str, done: int, total: int) -> None:
        if progress is not None:
            progress(Progress(stage, done, total))

    with _spooling_beside(target), parsing_reported_to(partial(report, "parsing")):
        separate = _separate(sources)
        panels = [_open(source, options) for source in separate]
    opened = [panel.source for panel in panels]
    _require_alike(opened)
    output = Output(target, "", overwrite, [url for s in opened for url in s.locations])
    _copy(panels, output, partial(report, "writing"))
    return _open_copy(target, panels)


def _spooling_beside(target: Location) -> AbstractContextManager[Any]:
    """Keep temporary files beside the store. Its disk has room; /tmp may be small, or memory."""
    return scratch_in(Path(target.path).parent if target.is_local else None)


def _separate(sources: Any) -> list[Any]:
    """Split the sources.

    Tables of one format stay together, to have their columns judged as one.
    """
    if not isinstance(sources, list | tuple):
        return separate_tables([sources])
    if not sources:
        raise DscenError("There is nothing to convert: the list of sources is empty.")
    is_matrix = isinstance(sources[0], list | tuple | float | int)
    return [sources] if is_matrix else separate_tables(sources)


def _open(source: Any, options: dict[str, Any]) -> Panel:
    panel = open_as_given(source, **options)
    if panel.source.weighted:
        raise DscenError(
            f"{panel.source.name} was opened with row weights, which convert would lose.\n"
            "Open it without them, so that their column is copied like any other."
        )
    return panel if panel is source else with_settled_variables(panel, is_copied=True)


def _open_copy(target: Location, panels: Sequence[Panel]) -> Panel:
    """Open the new store, with the notes on its sources. Every row was searched for marks."""
    panel = open_as_given(target.url)
    notes = dict.fromkeys(note for original in panels for note in original.source.notes)
    panel = replace(
        panel,
        source=panel.source.with_notes(*notes),
        is_searched=True,
        has_named_variables=panels[0].has_named_variables,
    )
    try:
        return with_settled_variables(panel)
    except OSError:
        raise
    except DscenError as error:
        return replace(panel, source=_Unsettled(panel.source, str(error)))


class _Unsettled(Derived):
    """A whole copy with a column that may be weights. It is refused once a pass would read it."""

    def __init__(self, source: Source, refusal: str):
        super().__init__(source)
        self._refusal = refusal

    def blocks(self, first: int, last: int) -> NoReturn:
        raise DscenError(self._refusal)


def _require_alike(sources: Sequence[Source]) -> None:
    require_same_columns([(source.name, source.variables) for source in sources], "variables")
    require_same_columns([(source.name, source.label_names) for source in sources], "labels")


def _copy(panels: Sequence[Panel], output: Output, report: Callable[[int, int], None]) -> None:
    """Write the panels' rows in turn. The chunks that several tasks share are put together here."""
    first, total = panels[0].source, sum(panel.n_rows for panel in panels)
    labels = first.labels(np.arange(min(first.bounds[1], _FIRST_ROWS)))
    dtype = np.dtype(np.float64)
    with write_panel(output, total, first.variables, dtype, first_labels=labels) as writer:
        shared: list[_Arrays] = []
        offset = 0
        for panel in panels:
            outlying = Outlying.among(panel.n_variables)
            copy = partial(_copy_blocks, panel.source, writer, offset)
            # Converting is the remedy for sources that a cluster's workers cannot reach.
            with run_tasks(copy, _task_blocks(panel.source), in_this_process=True) as results:
                for stop, unwritten, seen in results:
                    outlying = outlying.merge(seen)
                    for end, arrays in unwritten:
                        shared.append(arrays)
                        if end % writer.chunk_rows == 0 or end == total:
                            _write_joined(writer, end, shared)
                            shared = []
                    report(stop, total)
            if not panel.is_searched:
                refuse_marks(panel.variables, outlying)
            offset += panel.n_rows


def _task_blocks(source: Source) -> Iterator[tuple[int, int]]:
    """Cut the source's blocks into tasks, each from its first block up to its last."""
    rows = _TASK_BYTES // (8 * (len(source.variables) + _LABEL_WIDTH * len(source.label_names)))
    cuts = np.searchsorted(source.bounds, np.arange(0, source.bounds[-1], max(1, rows)))
    return pairwise(np.unique(np.append(cuts, len(source.bounds) - 1)).tolist())


def _copy_blocks(
    source: Source, writer: PanelWriter, offset: int, blocks: tuple[int, int]
) -> tuple[int, list[tuple[int, _Arrays]], Outlying]:
    """Write the chunks that these blocks fill, for a source that starts at the row `offset`.

    Returns the row at which they stop, the rows before and after those chunks with the row at
    which each lot stops, and what may be marks for a missing value.
    """
    rows = np.arange(*source.bounds[list(blocks)])
    values = _values(source, blocks, rows)
    outlying = Outlying.among(len(source.variables))
    outlying.watch(values)
    if source.variables != writer.variables:
        values = values[:, pd.Index(source.variables).get_indexer(list(writer.variables))]
    arrays = {layout.VALUES: values} | writer.encode(source.labels(rows))

    start, length = offset + int(rows[0]), writer.chunk_rows
    begin = min(-start % length, len(rows))
    end = begin + (len(rows) - begin) // length * length
    if begin < end:
        writer.write(start + begin, {key: array[begin:end] for key, array in arrays.items()})
    unwritten = [
        (start + last, {key: array[first:last].copy() for key, array in arrays.items()})
        for first, last in ((0, begin), (end, len(rows)))
        if first < last
    ]
    return start + len(rows), unwritten, outlying


def _values(source: Source, blocks: tuple[int, int], rows: Integers) -> Floats:
    values, filled = np.empty((len(rows), len(source.variables))), 0
    for block in source.read(*blocks):
        if isinstance(block, Scattered):  # It holds other rows, as the cube is cut several ways.
            return source.fetch(rows, source.variables).to_numpy(np.float64)
        values[filled : filled + len(block)] = block
        filled += len(block)
    return values


def _write_joined(writer: PanelWriter, stop: int, shared: Sequence[_Arrays]) -> None:
    chunk = {key: np.concatenate([arrays[key] for arrays in shared]) for key in shared[0]}
    writer.write(stop - len(chunk[layout.VALUES]), chunk)
