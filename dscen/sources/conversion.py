"""Copying any sources into one Zarr store that is quick to read."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import dask.threaded
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.engine import Progress
from dscen.engine.panel import Panel, Source
from dscen.engine.panel.outlying import Outlying, refuse_marks
from dscen.engine.panel.source import Derived, Scattered
from dscen.engine.schedulers import current_scheduler, threads_of
from dscen.engine.tasks import ROW_GROUP
from dscen.errors import DscenError
from dscen.io import ordered_map
from dscen.io.destination import Output
from dscen.sources.opening import open_as_given
from dscen.sources.panel_writer import PanelWriter, panel_output, written_panel
from dscen.sources.subsets import observations
from dscen.sources.tables.ambiguities import with_settled_variables
from dscen.sources.tables.chunks import scratch_in
from dscen.sources.tables.opening import separate_tables
from dscen.sources.tables.options import require_same_columns
from dscen.sources.tables.reading import parsing_reported_to

_Rows: TypeAlias = tuple[NDArray[Any], pd.DataFrame]
"""Some rows' values and their labels."""

_READ_VALUES = 2**25
"""One read takes the memory of at most so many numbers, as a task of a pass does."""
_FIRST_ROWS = 4096
"""So many rows show the type of each label."""
_LABEL_WIDTH = 10
"""A label takes about as much memory as this many numbers."""


def convert(
    sources: Any,
    dest: str | PathLike[str],
    *,
    overwrite: bool = False,
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Panel:
    """Copy the rows of tables or other sources into a Zarr store, and return its `Panel`.

    Every row is kept, with NaN for a missing value, and weights are copied like any column.

    Args:
        sources: What `open_panel` takes, but for scenarios, or a list of such with the same
            columns. They are aligned by name, in the order of the first.
        dest: The store's path or URL, which ends in .zarr. A large text's temporary file lies
            beside a local one.
        overwrite: Replace a store that dscen wrote.
        progress: Called with a `Progress` as the work advances.
        **options: Those of `open_panel`, but for `missing` and `row_weights`.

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
    output = panel_output(dest, "", overwrite)
    output.require()

    def report(stage: str, done: int, total: int) -> None:
        if progress is not None:
            progress(Progress(stage, done, total))

    # The store's disk has room for temporary files; /tmp may be small, or memory.
    beside = Path(output.target.path).parent if output.target.is_local else None
    with scratch_in(beside), parsing_reported_to(partial(report, "parsing")):
        panels = [_open(source, options) for source in _separate(sources)]
    if len(panels) > 1 and options.get("n_outcomes"):
        raise DscenError(
            "An outcome's rows may lie in any of these sources, so they must be one table.\n"
            "For --n-outcomes (n_outcomes=), give files of one format, or one DataFrame."
        )
    opened = [panel.source for panel in panels]
    require_same_columns([(source.name, source.variables) for source in opened], "variables")
    require_same_columns([(source.name, source.label_names) for source in opened], "labels")
    output = replace(output, sources=[url for source in opened for url in source.locations])
    _copy(panels, output, partial(report, "writing"))
    return _open_copy(output.target.url, panels)


def _separate(sources: Any) -> list[Any]:
    """Split the sources. Tables of one format stay together, to have their columns judged once."""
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
    if {"row", "probability"} <= set(panel.variables) and not panel.has_named_variables:
        raise DscenError(
            f"{panel.source.name} seems to hold scenarios, whose weights a copy would lose. Join "
            "several sets with `dscen merge`. If it is a plain table, name its --variables."
        )
    is_open = panel is source
    panel = replace(panel, source=observations(panel.source))
    return panel if is_open else with_settled_variables(panel, is_copied=True)


def _open_copy(url: str, panels: Sequence[Panel]) -> Panel:
    """Open the new store, with the notes on its sources. Every row was searched for marks."""
    panel = open_as_given(url)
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


def _copy(panels: Sequence[Panel], output: Output, report: Callable[[int, int], None]) -> None:
    """Read the panels' rows in turn, cut them at the store's chunks, and write those."""
    first, total = panels[0].source, sum(panel.n_rows for panel in panels)
    labels = first.labels(np.arange(min(first.bounds[1], _FIRST_ROWS)))
    outlying = Outlying.among(len(first.variables))
    with written_panel(output, total, first.variables, np.dtype(float), labels, {}) as writer:
        blocks = chain.from_iterable(_blocks(panel.source, first.variables) for panel in panels)
        chunks = _chunks(blocks, writer.chunk_rows)
        # It runs here, as it is the remedy for sources that a cluster's workers cannot reach.
        is_serial = current_scheduler() is dask.get
        n_threads = 1 if is_serial else threads_of(dask.threaded.get)
        with ThreadPoolExecutor(n_threads) as pool:
            for stop, seen in ordered_map(partial(_write, writer), chunks, 3 * n_threads, pool):
                outlying = outlying.merge(seen)
                report(stop, total)
        if not all(panel.is_searched for panel in panels):
            refuse_marks(first.variables, outlying)


def _blocks(source: Source, variables: Sequence[str]) -> Iterator[_Rows]:
    """Yield a source's rows in order, with their values in the order of `variables`."""
    columns = pd.Index(source.variables).get_indexer(list(variables))
    extents = list(pairwise(_read_bounds(source)))
    positions = (np.arange(*source.bounds[[first, last]]) for first, last in extents)
    fetched = ordered_map(lambda rows: (rows, source.labels(rows)), positions, ahead=1)
    for (first, last), (rows, labels) in zip(extents, fetched, strict=True):
        start = 0
        for block in source.read(first, last):
            if isinstance(block, Scattered):
                # It holds other rows, as the cube is cut along several dimensions.
                yield source.fetch(rows, variables).to_numpy(np.float64), labels
                break
            values = block if source.variables == variables else block[:, columns]
            yield values, labels.iloc[start : start + len(block)]
            start += len(block)


def _read_bounds(source: Source) -> list[int]:
    """Return the numbers of the blocks at which a read starts, and then the number of all."""
    # Dask computes a read's values all at once, and fetching a cube's takes several copies.
    copies = 8 if source.is_cube else 1
    width = _LABEL_WIDTH * len(source.label_names) + copies * len(source.variables)
    # A read that starts inside a row group decodes the group's earlier rows as well.
    length = ROW_GROUP
    while length > 1 and length * width > _READ_VALUES:
        length //= 2
    starts = np.searchsorted(source.bounds, np.arange(0, source.bounds[-1], length))
    return np.union1d(starts, [len(source.bounds) - 1]).tolist()


def _chunks(blocks: Iterable[_Rows], length: int) -> Iterator[tuple[int, Sequence[_Rows]]]:
    """Cut blocks at the chunks' ends. Yield each chunk's first row, and its cut blocks."""
    start, filled, held = 0, 0, []
    for values, labels in blocks:
        while count := min(len(values), length - filled):
            held.append((values[:count], labels.iloc[:count]))
            values, labels, filled = values[count:], labels.iloc[count:], filled + count
            if filled == length:
                yield start, held
                start, filled, held = start + length, 0, []
    if held:
        yield start, held


def _write(writer: PanelWriter, chunk: tuple[int, Sequence[_Rows]]) -> tuple[int, Outlying]:
    """Return the row at which the chunk stops, and what in it may be marks for a missing value."""
    start, blocks = chunk
    arrays = [[values, *writer.encode(labels)] for values, labels in blocks]
    values, *labels = map(np.concatenate, zip(*arrays, strict=True)) if arrays[1:] else arrays[0]
    values = np.ascontiguousarray(values, np.float64)
    outlying = Outlying.among(values.shape[1])
    outlying.watch(values)
    return writer.write(start, [values, *labels]), outlying
