"""From whatever the user has to a `Panel`."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Literal

import pandas as pd

from dscen.engine.panel import Panel, Source
from dscen.engine.panel.names import require_known
from dscen.engine.panel.outlying import Outlying
from dscen.engine.panel.panel import WeightedPoints
from dscen.engine.panel.suspects import warn_of_marks
from dscen.errors import DscenError
from dscen.phrases import counted, listing
from dscen.results.formats.contents import SKETCH
from dscen.sources import scenario_sets
from dscen.sources.cubes.fields import Cube
from dscen.sources.cubes.source import CubeSource
from dscen.sources.doubts import remarks_on_roles
from dscen.sources.identifiers import suspect_identifiers
from dscen.sources.marked import as_entries, with_marks
from dscen.sources.options import PanelOptions
from dscen.sources.recognition import recognise
from dscen.sources.subsets import SomeVariables, variables_with_values
from dscen.sources.tables.opening import open_table
from dscen.sources.tables.options import TableOptions
from dscen.sources.weighting import WeightedSource, in_row_order

_OWN_OPTIONS = [option.name for option in fields(PanelOptions) if option.name != "na_values"]
_SMALL_TABLE = 2**22
"""A table of up to this many values is searched for marks at once, and not in its first pass."""


def open_panel(
    source: Any,
    *,
    variables: str | Sequence[Any] | None = None,
    index: str | Sequence[Any] | None = None,
    sample_dims: str | Sequence[str | int] | None = None,
    row_weights: Any = None,
    missing: Literal["error", "drop", "drop-empty"] = "error",
    absent_chunks: Literal["error", "fill"] = "error",
    group: str | None = None,
    masking: Literal["netcdf", "xarray"] = "netcdf",
    **table_options: Any,
) -> Panel:
    """Open rows of numeric variables lazily, for `extract`, `check`, `moments` or `plan`.

    Args:
        source: The path or URL of a Zarr store, a table, a NetCDF or .npy file; or an xarray,
            Dask, Zarr, NumPy, pandas, Arrow, Polars or DuckDB object; or `Scenarios`, weighted by
            their probabilities.
        variables: The columns or data variables to match. They keep the source's order.
            Default: all numeric ones.
        index: The columns that label rows.
        sample_dims: The dimensions that are stacked into rows, in C order. Default: of one 2-D
            array, its time dimension, else its first; of 1-D variables, their dimension.
        row_weights: The rows' non-negative weights: a column's or variable's name, or an array.
            A Series is matched to the rows by its index.
        missing: "drop" leaves out the rows with NaN or infinity. "drop-empty" first leaves out
            the variables that have no value at all.
        absent_chunks: "fill" accepts a Zarr store that leaves out chunks on purpose.
        group: The group to read of a NetCDF file, a Zarr store or an xarray DataTree.
        masking: "xarray" leaves NetCDF's default fill values, and values outside a valid range,
            as numbers.
        **table_options: Overrides for what is guessed about a table, such as `table`,
            `na_values`, `pivot`, `separator` and `decimal`. See docs/tables.md. `na_values`
            applies to every source, and may map variables' names to their own marks.

    Raises:
        DscenError: The source cannot be read, or an option does not fit it.

    Example:
        >>> import dscen
        >>> from pathlib import Path
        >>> lines = ["Datum;Last;Wind", "01.06.2024;51,2;8,4", "02.06.2024;48,9;12,0"]
        >>> _ = Path("load.csv").write_text("\\n".join(lines))
        >>> dscen.open_panel("load.csv")
        Panel of 2 rows and 2 variables from load.csv
          variables: "Last", "Wind"
          labels: "Datum"
          Numbers were read with a decimal comma.
    """
    options = PanelOptions(
        variables, index, sample_dims, row_weights, missing, absent_chunks, group, masking
    )
    known = [*_OWN_OPTIONS, *(option.name for option in fields(TableOptions))]
    require_known(table_options, known, option="A keyword", owner="open_panel")
    marks = table_options.get("na_values")
    for_tables = TableOptions(**table_options | {"na_values": as_entries(marks)})
    if isinstance(source, Panel):
        return _unchanged(source, options, for_tables)
    options = replace(options, na_values=for_tables.na_values)
    scenario_sets.refuse_several_sets(source)
    if not isinstance(source, WeightedPoints):
        opened = _open_unless_sketch(source, options, for_tables, marks)
        if isinstance(opened, Source):
            return _as_checked_panel(opened, options)
        source = opened
    table, options = scenario_sets.as_weighted_rows(source, options)
    opened = _open(table, options, for_tables, marks)
    if source.method == SKETCH:
        scenario_sets.mark_as_sketch(opened, source)
    return _as_checked_panel(opened, options)


def _open_unless_sketch(
    source: Any, options: PanelOptions, for_tables: TableOptions, marks: Any
) -> Source | WeightedPoints:
    """Open the source, or read it as a sketch if its metadata say that it is one."""
    location = scenario_sets.location_named(source)
    if location and not location.is_distant and (sketch := scenario_sets.stored_sketch(source)):
        return sketch
    # Distant storage is asked for those metadata only where the contents suggest a sketch.
    try:
        opened = _open(source, options, for_tables, marks)
    except DscenError as error:
        if isinstance(error, OSError) or not (sketch := scenario_sets.stored_sketch(source)):
            raise
        return sketch
    if "probability" not in opened.column_names or not opened.locations:
        return opened
    if sketch := scenario_sets.stored_sketch(source):
        return sketch
    scenario_sets.refuse_sketches_among(opened.locations)
    return opened


def _open(source: Any, options: PanelOptions, for_tables: TableOptions, marks: Any) -> Source:
    is_long = isinstance(source, pd.DataFrame) and for_tables.pivot
    found = None if is_long else recognise(source, options)
    if isinstance(found, Cube):
        for_tables.refuse_all_but(["na_values"], found.name)
        opened: Source = CubeSource(found, options)
    else:
        opened = _open_rows(source, found, options, for_tables)
    is_cube = isinstance(found, Cube)
    if options.na_values:
        named = marks if isinstance(marks, Mapping) else ()
        opened = with_marks(opened, options.na_values, named, options.weights_name, is_cube)
    opened.is_cube = is_cube
    return opened


def _as_checked_panel(opened: Source, options: PanelOptions) -> Panel:
    """Voice the doubts on a source that need no pass over it, or only a short one."""
    if options.missing == "drop-empty":
        opened, options = _without_empty_variables(opened), replace(options, missing="drop")
    is_small = opened.bounds[-1] * len(opened.variables) <= _SMALL_TABLE
    is_small_table = is_small and not (opened.is_cube or opened.sketched)
    if is_small_table:
        _search_for_marks(opened)
    opened.named_labels = options.index or ()
    opened.has_named_variables = options.variables is not None
    suspect_identifiers(opened, search_all=is_small_table)
    opened.notes += remarks_on_roles(opened, options).issue()
    return Panel(opened, options.missing, _is_reordered(options.variables or (), opened.variables))


def as_panel(source: Any) -> Panel:
    """Return a panel as it is, and open anything else with the defaults."""
    return source if isinstance(source, Panel) else open_panel(source)


def _without_empty_variables(source: Source) -> Source:
    filled = variables_with_values(source)
    if len(filled) in (0, len(source.variables)):
        return source
    empty = sorted(set(source.variables) - set(filled), key=source.variables.index)
    narrower = SomeVariables(source, filled)
    narrower.notes += (
        f"Left out {counted(len(empty), 'variable')} with no value: {listing(empty, 4)}.",
    )
    return narrower


def _search_for_marks(source: Source) -> None:
    width = len(source.variables)
    outlying = Outlying.among(width)
    for block in source.read(0, len(source.bounds) - 1):
        outlying.watch(block[block[:, -1] != 0, :width] if source.weighted else block)
    warn_of_marks(source, outlying)


def _is_reordered(listed: Sequence[str], variables: Sequence[str]) -> bool:
    """Tell whether the user listed the variables in another order than the source's.

    A cube's array, such as "z", stands where its first column does.
    """
    places = {name.partition("/")[0]: i for i, name in reversed(list(enumerate(variables)))}
    places |= {name: i for i, name in enumerate(variables)}
    order = [places[name] for name in listed if name in places]
    return order != sorted(order)


def _unchanged(panel: Panel, options: PanelOptions, for_tables: TableOptions) -> Panel:
    name = "a panel that is already open"
    for_tables.refuse_all_but((), name)
    for option in _OWN_OPTIONS:
        options.refuse(option, name)
    return panel


def _open_rows(
    source: Any, table: Source | None, options: PanelOptions, for_tables: TableOptions
) -> Source:
    options.refuse("sample_dims", "a table, whose rows are given")
    options.refuse("absent_chunks", "a table, which has no chunks")
    options.refuse("group", "a table")
    options.refuse("masking", "a table")
    if table is None:
        table = open_table(source, options.request, for_tables)
    else:
        for_tables.refuse_all_but(["na_values"], table.name)
    weights = options.row_weights
    if weights is None or options.weights_name is not None:
        return table
    has_index = isinstance(source, pd.DataFrame | pd.Series) and not for_tables.pivot
    n_rows = int(table.bounds[-1])
    weights = in_row_order(weights, n_rows, table.labels, source.index if has_index else None)
    return WeightedSource(table, weights)
