"""From a table or a cube to a `Panel`: it is recognised, opened, and searched for ids and marks."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from dscen.engine.panel import Panel, Source
from dscen.engine.panel.names import require_known
from dscen.engine.panel.outlying import Outlying, refuse_marks
from dscen.phrases import counted, listing
from dscen.sources.cubes.fields import Cube
from dscen.sources.cubes.source import CubeSource
from dscen.sources.marked import as_entries, with_marks
from dscen.sources.options import PanelOptions
from dscen.sources.recognition import recognise
from dscen.sources.subsets import SomeVariables, variables_with_values
from dscen.sources.tables.ambiguities import with_settled_variables
from dscen.sources.tables.frames import Frame
from dscen.sources.tables.opening import open_table
from dscen.sources.tables.options import TableOptions
from dscen.sources.weighting import WeightedSource, in_row_order

_OWN_OPTIONS = [option.name for option in fields(PanelOptions) if option.name != "na_values"]
_SMALL_TABLE = 2**22
"""A table of up to this many values is searched for marks at once, and not in its first pass."""


def open_rows(source: Any, **keywords: Any) -> Panel:
    """Open a table or a cube with the keywords of `open_panel`, and search it for ids and marks."""
    panel = open_as_given(source, **keywords)
    return panel if panel is source else searched(panel)


def open_as_given(source: Any, **keywords: Any) -> Panel:
    """Open a table or a cube with the roles that its reader and the user gave the columns."""
    known = [*_OWN_OPTIONS, *(option.name for option in fields(TableOptions))]
    require_known(keywords, known, option="A keyword", owner="open_panel")
    own = {name: keywords.pop(name) for name in _OWN_OPTIONS if name in keywords}
    marks = keywords.get("na_values")
    for_tables = TableOptions(**keywords | {"na_values": as_entries(marks)})
    options = PanelOptions(**own, na_values=for_tables.na_values)
    if isinstance(source, Panel):
        return _unchanged(source, options, for_tables)

    found = recognise(source, options)
    if isinstance(found, Cube):
        for_tables.refuse_all_but(["na_values"], found.name)
        opened: Source = CubeSource(found, options)
    else:
        opened = _open_table(source, found, options, for_tables)
    if options.na_values:
        named = marks if isinstance(marks, Mapping) else ()
        opened = with_marks(opened, options.na_values, named, options.weights_name, opened.is_cube)
    if options.missing == "drop-empty":
        opened = _without_empty_variables(opened)
    return Panel(
        opened,
        missing="error" if options.missing == "error" else "drop",
        named_labels=options.index or (),
        has_named_variables=options.variables is not None,
        is_searched=for_tables.na_values is False,
    )


def searched(panel: Panel) -> Panel:
    """Settle the variables that may be none, and search a small table for marks at once."""
    panel = with_settled_variables(panel)
    is_small_table = panel.n_rows * panel.n_variables <= _SMALL_TABLE and not panel.source.is_cube
    if panel.is_searched or not is_small_table:
        return panel
    _search_for_marks(panel)
    return replace(panel, is_searched=True)


def _without_empty_variables(source: Source) -> Source:
    filled = variables_with_values(source)
    if len(filled) in (0, len(source.variables)):
        return source
    empty = sorted(set(source.variables) - set(filled), key=source.variables.index)
    note = f"Left out {counted(len(empty), 'variable')} with no value: {listing(empty, 4)}."
    return SomeVariables(source, filled).with_notes(note)


def _search_for_marks(panel: Panel) -> None:
    source, width = panel.source, panel.n_variables
    outlying = Outlying.among(width)
    for block in source.read(0, len(source.bounds) - 1):
        outlying.watch(block[block[:, -1] != 0, :width] if source.weighted else block)
    refuse_marks(panel.variables, outlying)


def _unchanged(panel: Panel, options: PanelOptions, for_tables: TableOptions) -> Panel:
    name = "a panel that is already open"
    for_tables.refuse_all_but((), name)
    for option in _OWN_OPTIONS:
        options.refuse(option, name)
    return panel


def _open_table(
    source: Any, frame: Frame | None, options: PanelOptions, for_tables: TableOptions
) -> Source:
    options.refuse("sample_dims", "a table, whose rows are given")
    options.refuse("absent_chunks", "a table, which has no chunks")
    options.refuse("group", "a table")
    options.refuse("masking", "a table")
    table = open_table(frame or source, options.request, for_tables)
    weights = options.row_weights
    if weights is None or options.weights_name is not None:
        return table
    has_index = isinstance(source, pd.DataFrame | pd.Series) and not for_tables.pivot
    n_rows = int(table.bounds[-1])
    weights = in_row_order(weights, n_rows, table.labels, source.index if has_index else None)
    return WeightedSource(table, weights)
