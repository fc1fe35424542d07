"""Copying any sources into one Zarr store that is quick to read."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.engine import Progress
from dscen.engine.panel import Panel, Source
from dscen.engine.panel.outlying import Outlying
from dscen.engine.panel.suspects import warn_of_marks
from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.atomic import Destination
from dscen.io.destination import Output
from dscen.sources.opening import open_rows
from dscen.sources.panel_writer import require_replaceable, write_panel
from dscen.sources.remarks import Remarks
from dscen.sources.tables.chunks import scratch_in
from dscen.sources.tables.files import doubts_on_repeats, find_files
from dscen.sources.tables.opening import is_table, separate_tables
from dscen.sources.tables.options import require_same_columns
from dscen.sources.tables.reading import parsing_reported_to
from dscen.sources.tables.threads import in_parallel

_Span: TypeAlias = tuple[list[NDArray[Any]], pd.DataFrame]
_SPAN_BYTES = 48 * 2**20
"""How much is read at a time, as float64. Parquet reads whole row groups, so more is cheaper."""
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
    value. The store appears only once it is complete; `overwrite` lets it replace a panel that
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
                "Give it when you open the new store; a column of weights is copied like any other."
            )
    target = Location.of(dest)
    _require_free(target, overwrite)

    def report(stage: str, done: int, total: int) -> None:
        if progress is not None:
            progress(Progress(stage, done, total))

    with _spooling_beside(target), parsing_reported_to(partial(report, "parsing")):
        separate = _separate(sources)
        panels = [_open(source, options) for source in separate]
    opened = [panel.source for panel in panels]
    repeats = _repeats(separate).issue()
    _require_alike(opened)
    output = Output(target, "", overwrite, [url for s in opened for url in s.locations])
    first = opened[0]
    total = sum(int(source.bounds[-1]) for source in opened)
    with write_panel(output, first.variables, n_rows=total) as writer:

        def write(span: _Span) -> int:
            blocks, labels = span
            for block, start in zip(blocks, np.cumsum([0, *map(len, blocks)]), strict=False):
                writer.append(block, labels.iloc[start : start + len(block)])
            return writer.n_rows

        spans = (span for panel in panels for span in _spans(panel, first.variables))
        # One span is compressed while the next is read. Closing waits for that thread.
        with closing(in_parallel(write, spans, threads=1)) as written:
            for done in written:
                report("writing", done, total)
    panel = open_rows(target.url)
    notes = [*(note for source in opened for note in source.notes), *repeats]
    return replace(panel, source=panel.source.described(notes=tuple(dict.fromkeys(notes))))


def _require_free(target: Location, overwrite: bool) -> None:
    if target.suffix != ".zarr":
        raise DscenError(
            f"The destination {target} does not end in .zarr.\n"
            "Name the sources first and the new store last, as in: convert data.csv data.zarr"
        )
    require_replaceable(Output(target, "", overwrite))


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
    panel = open_rows(source, **options)
    if panel.source.weighted:
        raise DscenError(
            f"{panel.source.name} was opened with row weights, which convert would lose.\n"
            "Open it without them, so that their column is copied like any other."
        )
    return panel


def _require_alike(sources: Sequence[Source]) -> None:
    require_same_columns([(source.name, source.variables) for source in sources], "variables")
    require_same_columns([(source.name, source.label_names) for source in sources], "labels")


def _repeats(sources: Sequence[Any]) -> Remarks:
    """Warn of files in several sources. A table warns by itself of one that it has twice."""
    files: list[Location] = []
    for source in sources:
        if isinstance(source, list) and is_table(source):
            files += {file.resolved: file for file in find_files(source)}.values()
        elif isinstance(source, str | os.PathLike):
            files.append(Location.of(source))
    return Remarks(doubts=doubts_on_repeats(files))


def _spans(panel: Panel, variables: Sequence[str]) -> Iterator[_Span]:
    """Yield some blocks at a time, with columns in the order of `variables`, and their labels."""
    source = panel.source
    positions = {name: position for position, name in enumerate(source.variables)}
    order = slice(None) if source.variables == variables else [positions[v] for v in variables]
    rows = _SPAN_BYTES // (8 * (len(variables) + _LABEL_WIDTH * len(source.label_names)))
    cuts = np.searchsorted(source.bounds, np.arange(0, source.bounds[-1], max(1, rows)))
    edges = np.unique(np.append(cuts, len(source.bounds) - 1)).tolist()
    outlying = Outlying.among(len(variables))
    for first, last in pairwise(edges):
        blocks = list(source.read(first, last))
        for block in blocks:
            outlying.watch(block)
        labels = source.labels(np.arange(source.bounds[first], source.bounds[last]))
        yield [block[:, order] for block in blocks], labels
    warn_of_marks(panel, outlying)
