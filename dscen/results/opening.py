"""`open_panel`: a result of dscen becomes weighted rows, and all else is left to the readers.

Scenarios open panels themselves, to fetch and to plot. So this module does not import their class,
and works on their `Members`, which is also what their files hold.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from dscen.engine.panel import Panel, Sketched
from dscen.errors import DscenError
from dscen.io import Location
from dscen.results.files import holds_result, read
from dscen.results.members import SKETCH, SUM_TOLERANCE, Members, inputs_of, label_table
from dscen.results.table import PROBABILITY, ROW, members_of
from dscen.sources.opening import open_as_given, open_rows, searched
from dscen.sources.options import PanelOptions
from dscen.sources.tables.files import is_glob, matches_of
from dscen.sources.tables.frames import Frame

ADVICE_TO_MERGE = (
    "Read as one table, each set would count the same, however many rows it stands for. Join them "
    "with `dscen merge` (dscen.merge), which weighs each by its panel, and use its result."
)
_MOST_SCENARIOS = 2**20
"""A longer table without metadata is not taken for a result."""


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
    n_outcomes: int | None = None,
    **table_options: Any,
) -> Panel:
    """Open rows of numeric variables lazily, as a `Panel`. See docs/panels.md.

    An option that cannot apply to the source is an error.

    Args:
        source: The path or URL of a Zarr store, a table, a NetCDF or .npy file; or an xarray, Dask,
            Zarr, NumPy, SciPy sparse, pandas, Arrow, Polars or DuckDB object; or a result of dscen.
        variables: The columns or arrays to match, in this order. By default all numeric ones, in
            the source's order.
        index: The columns that label rows, though they may be numeric.
        sample_dims: The dimensions of a cube that become rows. By default, of one 2-D array its
            time dimension or else its first, and of 1-D arrays their common one.
        row_weights: The rows' weights: a column's or coordinate's name, or an array.
        missing: "drop" leaves out the rows with NaN or infinity. "drop-empty" first leaves out the
            variables that have no value at all, which may take a whole read.
        absent_chunks: "fill" accepts a Zarr store that leaves out chunks on purpose.
        group: The group to read of a NetCDF file, a Zarr store or an xarray DataTree.
        masking: "xarray" leaves NetCDF's default fill values, and values outside a valid range, as
            numbers.
        n_outcomes: The table lists only what happened in so many simulated outcomes, such as years,
            which `index` names.
        **table_options: The two arguments below, and those that override a guess about a table:
            `table`, `part`, `encoding`, `separator`, `quote`, `decimal`, `thousands`,
            `header_rows`, `skip_rows`, `skip_footer` and `undated`. See docs/tables.md. `separator`
            may be "tab" or "space", `quote` may be "none", and `thousands` "space" or "none".
        na_values: More words or numbers that mean a missing value, in any source. A mapping gives
            single variables their own. `False` takes values such as -9999 as numbers.
        pivot: For a long table, the column of the variables' names, then those of their values.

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
    options = table_options | {
        "variables": variables,
        "index": index,
        "sample_dims": sample_dims,
        "row_weights": row_weights,
        "missing": missing,
        "absent_chunks": absent_chunks,
        "group": group,
        "masking": masking,
        "n_outcomes": n_outcomes,
    }
    if isinstance(source, Panel):
        return open_as_given(source, **options)
    if isinstance(source, Members):
        name = "the sketch" if source.method == SKETCH else "the scenarios"
        return _weighted_rows(source, options, name)
    if isinstance(source, list | tuple) and any(map(_is_result, source[:2])):
        raise DscenError(f"The list holds sets of scenarios, not rows. {ADVICE_TO_MERGE}")
    return _open_unless_saved_result(source, options)


def as_panel(source: Any) -> Panel:
    """Return a panel as it is, and open anything else with the defaults."""
    return source if isinstance(source, Panel) else open_panel(source)


def _is_result(source: Any) -> bool:
    is_opened = isinstance(source, Panel) and source.result_stats is not None
    return is_opened or isinstance(source, Members)


def _open_unless_saved_result(source: Any, options: Mapping[str, Any]) -> Panel:
    if PROBABILITY in (PanelOptions(options["variables"]).variables or ()):
        return open_rows(source, **options)  # The user says that it is a plain table.
    named = _files_named(source)
    if len(named) == 1 and not named[0].is_distant and holds_result(named[0]):
        return _saved_result(named, options)
    # Distant storage is asked for a result's metadata only where the contents suggest one.
    try:
        panel = open_as_given(source, **options)
    except DscenError as error:
        if isinstance(error, OSError) or not _hold_results(files := _with_matches(named)):
            raise
        return _saved_result(files, options)
    if PROBABILITY in panel.source.column_names:
        places = [Location.of(url) for url in panel.source.locations]
        # Folders and patterns are listed beside the files that they stand for.
        if _hold_results(files := [p for p in places if p.suffix and not is_glob(p)]):
            return _saved_result(files, options)
        if members := _table_of_scenarios(panel, options):
            return _weighted_rows(members, options, panel.source.name)
    return searched(panel)


def _table_of_scenarios(panel: Panel, options: Mapping[str, Any]) -> Members | None:
    """Read a table that is laid out as by `Scenarios.to_pandas`, unless it is asked otherwise."""
    source = panel.source
    # A DataFrame's own index may stand before "row".
    is_laid_out = ROW in source.column_names[:2] and source.column_names[-1] != PROBABILITY
    if not is_laid_out or panel.n_rows > _MOST_SCENARIOS:
        return None
    everywhere = np.arange(panel.n_rows)
    numbers = source.fetch(everywhere, [ROW, PROBABILITY]).apply(pd.to_numeric, errors="coerce")
    total = numbers[PROBABILITY].sum()
    n_sets = np.round(total)
    if not (n_sets >= 1 and abs(total - n_sets) <= SUM_TOLERANCE * n_sets):
        return None
    if n_sets > 1:
        raise DscenError(f"{source.name} holds {n_sets:.0f} sets of scenarios. {ADVICE_TO_MERGE}")
    if options["row_weights"] is not None or not (numbers[ROW] % 1 == 0).all():
        return None
    table = source.fetch(everywhere, None).assign(**{ROW: numbers[ROW].astype(np.int64)})
    return Members(**members_of(table, source.name), sources=source.locations)


def _files_named(source: Any) -> list[Location]:
    """List the paths or patterns that the source is, if it is any."""
    paths = source if isinstance(source, list | tuple) else [source]
    are_paths = all(isinstance(path, str | os.PathLike) for path in paths)
    return list(map(Location.of, paths)) if are_paths else []


def _with_matches(named: Sequence[Location]) -> list[Location]:
    with suppress(DscenError):  # A pattern may match nothing.
        if len(named) == 1 and is_glob(named[0]):
            return list(map(Location.of, matches_of(named[0])))
    return list(named)


def _hold_results(files: Sequence[Location]) -> bool:
    """Tell whether the first or the last file is a result. The others have the same columns."""
    return any(map(holds_result, files[:: max(len(files) - 1, 1)]))


def _saved_result(files: Sequence[Location], options: Mapping[str, Any]) -> Panel:
    if len({file.resolved for file in files}) > 1:
        raise DscenError(f"There are results of dscen among the files. {ADVICE_TO_MERGE}") from None
    return _weighted_rows(read(files[0]), options, str(files[0]))


def _weighted_rows(members: Members, options: Mapping[str, Any], name: str) -> Panel:
    """Open the points of some scenarios as a table, weighted by their probabilities."""
    is_sketch = members.method == SKETCH
    asked = PanelOptions(options["variables"], options["index"], row_weights=options["row_weights"])
    if asked.weights_name != PROBABILITY:
        asked.refuse("scenarios, which have their probabilities", "row_weights")
    if is_sketch and options.get("na_values") is not None and options["na_values"] is not False:
        raise DscenError(
            "--na-values (na_values=) does not apply to a sketch, whose weights and moments count "
            "the marks as numbers. Sketch the panel again, opened with that option."
        )

    points = pd.DataFrame(members.points, columns=list(members.variables))
    labels = label_table(members)
    table = pd.concat([labels, points], axis=1)
    named = asked.index or ()
    if ROW in named and ROW not in table and members.rows is not None:
        table.insert(0, ROW, members.rows)
    variables = asked.variables or [name for name in points.columns if name not in named]
    index = [name for name in dict.fromkeys([*labels.columns, *named]) if name not in variables]
    roles = {"variables": variables, "index": index, "row_weights": members.weights}
    frame = Frame(table, name, inputs_of(members))
    panel = open_as_given(frame, **{**options, **roles, "undated": "keep"})

    stats = members.stats
    return replace(
        panel,
        # The panel behind them has been searched, and their many far rows would look like marks.
        is_searched=True,
        result_stats=stats,
        sketched=Sketched(members.rows, stats, len(table)) if is_sketch else None,
    )
