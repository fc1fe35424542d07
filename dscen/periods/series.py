"""Opening a panel as a time series, for typical periods and for segments."""

from dataclasses import replace
from typing import Any

import numpy as np

from dscen.engine.panel import Panel, Source
from dscen.errors import DscenError, warn
from dscen.numerics.arrays import Integers
from dscen.phrases import counted, listing
from dscen.sources.identifiers import suspect_identifiers
from dscen.sources.opening import as_panel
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
    if panel.source.is_series:
        return panel
    series = _with_time_as_labels(panel.source)
    if panel.missing == "drop":
        series = _without_rows_between_steps(series)
    if clashing := [name for name in _OWN_COLUMNS if name in series.variables]:
        warn(
            f"The series {listing(clashing)} takes the name of a column of the result's table, "
            "which therefore gets another name there. If it is no series, name it among the "
            "labels with --index (index=)."
        )
    if series is panel.source:
        return panel
    series.is_series = True
    return replace(panel, source=series)


def _with_time_as_labels(source: Source) -> Source:
    clocks = find_clocks(source)
    if not clocks:
        return source
    of_time = {*clocks[0].columns, *horizon_columns(source)}
    if source.has_named_variables:
        of_time -= set(source.variables)
    of_time -= set(source.label_names)
    variables = [name for name in source.variables if name not in of_time]
    if not of_time or not variables:
        return source
    series = SomeVariables(source, variables)
    labels = {*source.label_names, *of_time}
    series.label_names = tuple(name for name in source.column_names if name in labels)
    moved = [name for name in series.label_names if name in of_time]
    suspect_identifiers(series, search_all=False)
    series.notes += (f"Taken as labels, since they tell the time: {listing(moved)}.",)
    return series


def _without_rows_between_steps(source: Source) -> Source:
    """Keep only the complete rows, if they stand evenly apart, as half hours among quarters do.

    If they do so only for a time, the times of the kept rows then show a change of step.
    """
    first = complete_rows(source, 0) if source.label_names else None
    if first is None or (pair := _evenly_apart(first)) is None or not _within_a_day(source, pair):
        return source
    blocks = (complete_rows(source, number) for number in range(1, len(source.bounds) - 1))
    series = SomeRows(source, np.concatenate([first, *(b for b in blocks if b is not None)]))
    n_blank = int(source.bounds[-1] - series.bounds[-1])
    series.notes += (
        f"One row in {pair[1] - pair[0]} has values, so those are the steps. "
        f"Left out {counted(n_blank, 'row')} with missing values.",
    )
    return series


def _evenly_apart(rows: Integers) -> Integers | None:
    """Return two of the rows from a long stretch in which they are equally far apart."""
    gaps = np.diff(rows)
    firsts = np.flatnonzero(np.diff(gaps, prepend=0))
    lasting = firsts[(np.diff(firsts, append=len(gaps)) >= _LONG_STRETCH) & (gaps[firsts] > 1)]
    return rows[lasting[0] : lasting[0] + 2] if len(lasting) else None


def _within_a_day(source: Source, pair: Integers) -> bool:
    clocks = find_clocks(source)
    if not clocks:
        return False
    try:
        reading = clocks[0].read(pair)
    except DscenError:
        return False  # Unreadable times are explained when the panel is cut.
    return bool(0 < np.diff(reading.base + reading.within)[0] < DAY)
