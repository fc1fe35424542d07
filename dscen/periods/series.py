"""Opening a panel as a time series, for typical periods and for segments."""

from dataclasses import replace
from typing import Any

import numpy as np

from dscen.engine.panel import Panel
from dscen.errors import DscenError, warn
from dscen.numerics.arrays import Integers
from dscen.phrases import counted, listing
from dscen.results.opening import as_panel
from dscen.sources.subsets import SomeRows, SomeVariables, complete_rows
from dscen.sources.times.calendars import DAY
from dscen.sources.times.clocks import find_clocks, horizon_columns

_OWN_COLUMNS = ("period", "step")
_LONG_STRETCH = 24


def as_series(source: Any) -> Panel:
    """Open a source, or take a panel, whose rows are the steps of time.

    Numbers that tell the time become labels, and rows between the steps are left out.
    """
    panel = as_panel(source)
    if panel.is_series:
        return panel
    series = _with_time_as_labels(panel)
    if panel.missing == "drop":
        series = _without_rows_between_steps(series)
    if clashing := [name for name in _OWN_COLUMNS if name in series.variables]:
        warn(
            f"The series {listing(clashing)} takes the name of a column of the result's table, "
            "which therefore gets another name there. If it is no series, name it among the "
            "labels with --index (index=)."
        )
    return panel if series is panel else replace(series, is_series=True)


def _with_time_as_labels(panel: Panel) -> Panel:
    source, clocks = panel.source, find_clocks(panel)
    if not clocks:
        return panel
    of_time = {*clocks[0].columns, *horizon_columns(source)}
    if panel.has_named_variables:
        of_time -= set(source.variables)
    of_time -= set(source.label_names)
    variables = [name for name in source.variables if name not in of_time]
    if not of_time or not variables:
        return panel
    labels = tuple(name for name in source.column_names if name in {*source.label_names, *of_time})
    moved = [name for name in labels if name in of_time]
    series = SomeVariables(source, variables).described(label_names=labels)
    series = series.with_notes(f"Taken as labels, since they tell the time: {listing(moved)}.")
    return replace(panel, source=series)


def _without_rows_between_steps(panel: Panel) -> Panel:
    """Keep only the complete rows, if they stand evenly apart, as half hours among quarters do.

    If they do so only for a time, the times of the kept rows then show a change of step.
    """
    source = panel.source
    first = complete_rows(source, 0) if source.label_names else None
    if first is None or (pair := _evenly_apart(first)) is None or not _within_a_day(panel, pair):
        return panel
    rows = complete_rows(source)
    assert rows is not None  # A source's blocks are all scattered, or none is.
    series = SomeRows(source, rows)
    n_blank = int(source.bounds[-1] - series.bounds[-1])
    note = (
        f"One row in {pair[1] - pair[0]} has values, so those are the steps. "
        f"Left out {counted(n_blank, 'row')} with missing values."
    )
    return replace(panel, source=series.with_notes(note))


def _evenly_apart(rows: Integers) -> Integers | None:
    """Return two of the rows from a long stretch in which they are equally far apart."""
    gaps = np.diff(rows)
    firsts = np.flatnonzero(np.diff(gaps, prepend=0))
    lasting = firsts[(np.diff(firsts, append=len(gaps)) >= _LONG_STRETCH) & (gaps[firsts] > 1)]
    return rows[lasting[0] : lasting[0] + 2] if len(lasting) else None


def _within_a_day(panel: Panel, pair: Integers) -> bool:
    clocks = find_clocks(panel)
    if not clocks:
        return False
    try:
        reading = clocks[0].read(pair)
    except DscenError:
        return False  # Unreadable times are explained when the panel is cut.
    return bool(0 < np.diff(reading.base + reading.within)[0] < DAY)
