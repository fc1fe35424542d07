"""The arguments of `typical_periods` and `segments`: the panel as a time series, and options."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dscen.arguments import whole_number
from dscen.engine.panel import Panel
from dscen.engine.panel.names import unique_names
from dscen.engine.schedulers import memory_here
from dscen.errors import DscenError, warn
from dscen.extraction.arguments import extreme_columns
from dscen.numerics.arrays import Floats, Integers
from dscen.periods.timeline import Timeline, read_period
from dscen.phrases import counted, listing
from dscen.results.opening import as_panel
from dscen.sources.subsets import SomeRows, SomeVariables, complete_rows, observations
from dscen.sources.times.calendars import DAY
from dscen.sources.times.clocks import find_clocks, horizon_columns
from dscen.sources.vectors import is_named, read_directions

_GIB = 2**30
_FITS_ANYWHERE = 2**28
"""Asking for the limit loads `distributed`, which a small job should not wait for."""
_BYTES_PER_DISTANCE = 12
"""The map's distances take four bytes each, and are held three times while they are gathered."""
_BYTES_PER_PAIR = 40
"""The search holds five matrices with an entry for each pair of candidates."""
_BYTES_PER_STEP = 1600
"""A step's losses, in single precision as they were read and in double for merging."""
_OWN_COLUMNS = ("period", "step")
_LONG_STRETCH = 24


@dataclass(frozen=True)
class Options:
    n_periods: int
    period: int | pd.Timedelta
    stresses: Floats
    """(k, series), in the panel's units."""
    stress_names: tuple[str, ...]
    keep: tuple[Any, ...]
    keep_extremes: tuple[int, ...]
    """Columns."""
    seed: int
    n_segments: int | None


def read_options(
    panel: Panel,
    n_periods: Any,
    period: Any,
    stress: Any,
    keep: Any,
    keep_extremes: Any,
    seed: Any,
    n_segments: Any = None,
) -> Options:
    """Validate the arguments of `typical_periods`."""
    refuse_row_weights(panel)
    if keep is None:
        keep = ()
    elif isinstance(keep, str) or not np.iterable(keep):
        keep = (keep,)
    return Options(
        whole_number("n_periods", n_periods, 1),
        read_period(period),
        *_stresses(stress, panel),
        tuple(keep),
        extreme_columns(keep_extremes, panel),
        whole_number("seed", seed, 0),
        None if n_segments is None else whole_number("n_segments", n_segments, 1),
    )


def read_segment_options(panel: Panel, n_segments: Any, stress: Any, seed: Any) -> Options:
    """Read the options for the whole series as a single period."""
    count = whole_number("n_segments", n_segments, 1)
    return read_options(panel, 1, panel.n_rows, stress, None, False, seed, count)


def refuse_unknown(function: str, unknown: Mapping[str, Any]) -> None:
    if unknown:
        raise DscenError(
            f"`{function}` has no argument `{next(iter(unknown))}`. Options on how to read "
            "the rows, such as `variables`, `index` and `missing`, belong to the panel: "
            f"dscen.{function}(dscen.open_panel(source, ...), ...)."
        )


def refuse_row_weights(panel: Panel) -> None:
    if panel.source.weighted:
        raise DscenError(
            "The panel has row weights, but each step of a time series counts the same. "
            "Open it without `row_weights` (--row-weights)."
        )


def _stresses(stress: Any, panel: Panel) -> tuple[Floats, tuple[str, ...]]:
    """Return the stresses and their names. One that has no name is called by its formula."""
    has_names = isinstance(stress, Mapping) and any(map(_is_several_factors, stress.values()))
    if has_names:
        given = list(stress.values())
    elif isinstance(stress, list | tuple) and (not stress or any(map(is_named, stress))):
        given = list(stress)
    else:
        given = [] if stress is None else [stress]
    others = "a dict of a factor for each series, a list or a dict of such dicts"
    found = [read_directions(one, panel, "`stress`", others) for one in given]
    stresses = np.vstack([np.empty((0, panel.n_variables)), *found])
    if not has_names:
        return stresses, tuple(_formula(one, panel.variables) for one in stresses)
    if len(stresses) != len(given):
        raise DscenError("Each name in `stress` must have one stress. Give each its own name.")
    return stresses, tuple(unique_names(stress))


def _is_several_factors(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def _formula(direction: Floats, variables: tuple[str, ...]) -> str:
    """Write a stress as a formula, such as "demand - 1.5 wind"."""
    terms = [
        f"{'-' if factor < 0 else '+'} {'' if abs(factor) == 1 else f'{abs(factor):g} '}{name}"
        for factor, name in zip(direction, variables, strict=True)
        if factor
    ]
    return " ".join(terms).removeprefix("+ ")


def kept_position(wanted: Any, timeline: Timeline) -> int:
    """Return the period that an entry of `keep` names: a position, or a date within it."""
    if isinstance(wanted, int | np.integer) and not isinstance(wanted, bool):
        if not 0 <= wanted < len(timeline):
            raise DscenError(
                f"`keep` asks for period {wanted}, but positions run from 0 to "
                f'{len(timeline) - 1}. Write a date as text, such as "2019-01-24".'
            )
        return int(wanted)
    if timeline.axis is None:
        raise DscenError(
            f"`keep` has {wanted!r}, but the panel has no usable dates. Give positions, from 0."
        )
    # Pandas would take a float for nanoseconds, and guess the order of day and month.
    is_dated = (
        wanted.strip()[:4].isdecimal() if isinstance(wanted, str) else not np.isscalar(wanted)
    )
    try:
        if not (is_dated or isinstance(wanted, np.datetime64)):
            raise ValueError(wanted)
        position = timeline.period_at(wanted)
    except (ValueError, TypeError, AttributeError):
        raise DscenError(
            f"`keep` has {wanted!r}, which is neither a position nor a date such as "
            '"2019-01-24", with the year first.'
        ) from None
    if position is None:
        first, last = timeline.starts(np.array([0, len(timeline) - 1]))
        raise DscenError(
            f"`keep` asks for {wanted}, which is in none of the panel's periods. "
            f"The first starts at {first}, and the last at {last}."
        )
    return position


def require_room_for_map(n_all: int, n_periods: int) -> None:
    """Refuse to map `n_all` periods onto `n_periods` if that cannot fit."""
    count = min(n_periods, n_all)
    for_candidates = _BYTES_PER_PAIR * min(2 * count, n_all) ** 2
    _require_memory(
        max(_BYTES_PER_DISTANCE * n_all * count, for_candidates),
        f"Choosing {count:,} of {n_all:,} periods, and mapping the others onto them,",
        "Ask for fewer (-n, n_periods), or for longer ones (--period, period=).",
    )


def require_room_for_segments(n_rows: int) -> None:
    """Refuse to merge so many steps if they cannot fit."""
    _require_memory(
        _BYTES_PER_STEP * n_rows,
        f"Merging {n_rows:,} steps into segments",
        "Cut the series into shorter ones, or use typical periods with `n_segments`.",
    )


def _require_memory(need: int, job: str, advice: str) -> None:
    if need > _FITS_ANYWHERE and need > (room := memory_here()):
        raise DscenError(
            f"{job} takes about {need / _GIB:,.1f} GiB, but only {room / _GIB:,.1f} GiB are "
            f"available.\n{advice}"
        )


def as_series(source: Any) -> Panel:
    """Open a source, or take a panel, whose rows are the steps of time.

    Numbers that tell the time become labels, and rows between the steps are left out.
    """
    panel = as_panel(source)
    if panel.is_series:
        return panel
    series = (
        replace(panel, source=observations(panel.source)) if len(panel.source.left_out) else panel
    )
    series = _with_time_as_labels(series)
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
