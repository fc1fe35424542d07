"""Cutting a panel's rows into periods, and finding the typical segment for each row."""

import datetime
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dscen.arguments import is_whole
from dscen.engine import Runner
from dscen.engine.panel import Panel, even_bounds
from dscen.errors import DscenError, silenced, warn
from dscen.numerics.arrays import Flags, Integers
from dscen.periods.time_axis import (
    MisleadingTimesError,
    dates_cover_rows,
    jitter,
    read_axis,
    row_ranges,
)
from dscen.phrases import counted, listing
from dscen.sources.subsets import complete_rows, rows_in_input
from dscen.sources.times.calendars import DAY, MINUTE, TimeAxis, duration
from dscen.sources.times.clocks import DayPositions, find_clocks
from dscen.sources.times.column_names import calendar_part, names_series
from dscen.sources.times.dates import BY_ROWS, Clock
from dscen.sources.times.grammar import holds_times_of_day


@dataclass(frozen=True)
class Timeline:
    """The periods into which a panel's rows are cut, and their times if labels tell them."""

    bounds: Integers
    """Period i has the rows from `bounds[i]` up to `bounds[i + 1]`."""
    steps: int
    """The rows of a regular period."""
    regular: Flags
    axis: TimeAxis | None = None
    origin: int | None = None
    """The wall time from which periods are counted; `None` if they are counted in rows."""
    columns: tuple[str, ...] = ()
    """The labels that tell the time."""
    n_after: int = 0
    """The rows after the last period. None of them is usable."""
    panel_rows: Integers | None = None
    """Each row's position in the panel, where the rows between the steps were left out."""

    def __len__(self) -> int:
        return len(self.regular)

    @classmethod
    def of_rows(cls, n_rows: int, steps: int, **clock: Any) -> "Timeline":
        bounds = even_bounds(n_rows, steps)
        return cls(bounds, steps, np.diff(bounds) == steps, **clock)

    def period_of(self, rows: Integers) -> Integers:
        return np.searchsorted(self.bounds, rows, "right") - 1

    def rows_of(self, periods: Integers) -> Integers:
        """Return the rows of these periods, which must be regular."""
        return (self.bounds[periods, None] + np.arange(self.steps)).ravel()

    def in_panel(self, rows: Integers) -> Integers:
        """Return the positions that these rows have in the panel as it was opened."""
        return rows if self.panel_rows is None else self.panel_rows[rows]

    def step_of(self, rows: Integers) -> Integers:
        """Return each row's step within its period. Noon is the same step on a day of 23 hours."""
        if self.axis is None or self.origin is None:
            return rows % self.steps
        return (self.axis.wall(rows) - self.origin) // self.axis.step % self.steps

    def starts(self, periods: Integers) -> pd.Index:
        """Return the first time of each period, or its first row if there is no clock."""
        rows = self.bounds[periods]
        return pd.Index(rows) if self.axis is None else self.axis.labels(rows)

    def start_of(self, period: int) -> str:
        """Say when a period starts, for a message."""
        (start,) = self.starts(np.array([period]))
        return f"row {start:,}" if self.axis is None else str(start)

    def period_at(self, moment: Any) -> int | None:
        """Find the period in which a date falls. The timeline must have an axis."""
        assert self.axis is not None
        wall, step = self.axis.wall_of(moment), self.axis.step
        starts = self.axis.wall(self.bounds[:-1])
        if self.origin is None:
            ends = self.axis.wall(self.bounds[1:] - 1) + step
        else:
            starts -= (starts - self.origin) % (step * self.steps)
            ends = starts + step * self.steps
        found = np.flatnonzero((starts <= wall) & (wall < ends))
        return int(found[0]) if len(found) else None

    @property
    def length(self) -> str:
        """The length of a period, in words."""
        if self.axis is None or self.origin is None:
            return counted(self.steps, "row")
        return f"{duration(self.steps * self.axis.step)}, in steps of {duration(self.axis.step)}"


@dataclass(frozen=True)
class Layout:
    """Segments are numbered through all the typical periods, in the order of `to_pandas`."""

    timeline: Timeline
    assignment: Integers
    first_steps: Integers
    """(periods, segments): the step of its period at which each segment starts."""

    def segment_of(self, rows: Integers) -> Integers:
        """Return the segment that stands for each of these rows of the panel."""
        timeline = self.timeline
        offsets = timeline.steps * np.arange(len(self.first_steps))
        steps = offsets[self.assignment[timeline.period_of(rows)]] + timeline.step_of(rows)
        return np.searchsorted((offsets[:, None] + self.first_steps).ravel(), steps, "right") - 1


def read_period(period: Any) -> int | pd.Timedelta:
    """Read the user's `period` as a number of rows or a length of time."""
    if isinstance(period, str) and period.strip().isdecimal():
        period = int(period)
    if not isinstance(period, np.timedelta64) and is_whole(period, 1):
        return int(period)
    length = pd.NaT
    if isinstance(period, str | datetime.timedelta | np.timedelta64) and not _is_misread(period):
        spelt = re.sub(r"^(?=[A-Za-z]+$)", "1", period) if isinstance(period, str) else period
        try:
            with silenced():  # Pandas frowns on "1d" and "24H".
                length = pd.Timedelta(spelt)
        except (ValueError, OverflowError):
            pass
    if pd.isna(length) or length < pd.Timedelta(1, "ms"):
        raise DscenError(
            '`period` (--period) must be a fixed length of time, such as "1D", "7D" or "12h", or '
            f"a whole number of rows; got {period!r}. Months and years differ in length."
        )
    return length


def _is_misread(period: Any) -> bool:
    """Tell whether pandas would take a period for another length than is meant.

    It reads "1MS", from the start of a month, as a millisecond, "P1M" as a minute, and "1,5h" as
    15 hours.
    """
    if not isinstance(period, str):
        return isinstance(period, np.timedelta64) and np.datetime_data(period.dtype)[0] in "MY"
    text = period.strip()
    if text.startswith("P"):
        return bool(re.search("[MY]", text.partition("T")[0]))
    return bool(re.search(r"M[Ss]?(?![A-Za-z])|\d[, ]+\d", text))


def cut(runner: Runner, period: int | pd.Timedelta) -> Timeline:
    """Cut the panel into periods. What a user should know of that joins the runner's notes."""
    with runner.stage("times"):
        if isinstance(period, int):
            timeline = _by_rows(runner, period)
        else:
            timeline = _by_first_clock(runner, period)
        if runner.panel.missing == "drop":
            timeline = _without_empty_end(runner.panel, timeline, runner.notes)
    return replace(timeline, panel_rows=rows_in_input(runner.panel.source))


def _without_empty_end(panel: Panel, timeline: Timeline, notes: list[str]) -> Timeline:
    """Leave out the periods after the last complete row, such as a running year's days to come."""
    blocks = (complete_rows(panel.source, number) for number in reversed(range(panel.n_blocks)))
    rows = next((rows for rows in blocks if rows is None or len(rows)), None)
    count = len(timeline) if rows is None else int(timeline.period_of(rows[-1:])[0]) + 1
    if count == len(timeline):
        return timeline
    notes.append(
        f"Left out {counted(len(timeline) - count, 'period')} at the end with no usable row."
    )
    bounds, regular = timeline.bounds[: count + 1], timeline.regular[:count]
    return replace(timeline, bounds=bounds, regular=regular, n_after=panel.n_rows - int(bounds[-1]))


def _by_first_clock(runner: Runner, period: pd.Timedelta) -> Timeline:
    panel, notes, clocks = runner.panel, runner.notes, find_clocks(runner.panel)
    if not clocks:
        advice = "Let --index (index=) name a column" if panel.named_labels else "Give it a label"
        raise DscenError(
            f"No label of {panel.source.name} tells the date and time, so it cannot be cut by the "
            f"clock. Its labels are: {listing(panel.source.label_names)}.\n"
            f'{advice} of times such as "2030-01-31 14:00", {BY_ROWS}.'
        )
    clock, *others = clocks
    axis = read_axis(runner, clock)
    notes += clock.notes
    if others and set(clock.columns).isdisjoint(panel.named_labels):
        notes.append(
            f"Periods follow the clock of {listing(clock.columns)}. For that of "
            f"{listing(others[0].columns)}, name it with --index (index=)."
        )
    return _by_clock(axis, period // pd.Timedelta(1, "us"), clock, notes)


def require_row_for_each_step(panel: Panel, timeline: Timeline) -> None:
    """Refuse a row for each day, if the names of its series count through a day as 1 to 24 do."""
    if timeline.axis is None or timeline.axis.step != DAY:
        return
    # Only the columns of one family, such as "HE01" to "HE24", can be the steps of one series.
    families = defaultdict(list)
    for name in panel.variables[: DAY // MINUTE]:
        if numbered := re.match(r"(\D*)\d", name):
            families[numbered[1]].append(name)
    for stem, names in families.items():
        if _count_through_a_day(stem, names):
            others = [name for name in panel.variables if name not in names]
            without_others = f".drop(columns={others})" if others else ""
            raise DscenError(
                f'Each row is a day, and the {len(names)} columns from "{names[0]}" count through '
                'it.\nIf they are separate series, give them names such as "site 1". If they are '
                "the steps of one, give each step a row. In pandas, that is "
                f"frame.set_index({list(timeline.columns)}){without_others}.stack()"
                '.rename("value").'
            )


def _count_through_a_day(stem: str, names: list[str]) -> bool:
    """Tell whether names that are a stem and a number could be the steps of a day."""
    # The columns of an array are called x0, x1 and so on.
    if len(names) < 24 or stem == "x" or names_series(stem):
        return False
    if holds_times_of_day(pd.Series(names)):
        return True
    if len(names) == 25 and (not stem or calendar_part(stem.strip(" _")) == "hour"):
        names = names[:24]  # The last is the extra hour of the day on which the clocks go back.
    two_days = pd.DataFrame({"name": names * 2})
    return DayPositions.of(np.repeat([0, 1], len(names)), two_days) is not None


def _by_clock(axis: TimeAxis, length: int, clock: Clock, notes: list[str]) -> Timeline:
    if length % axis.step:
        raise DscenError(
            jitter(axis, clock)
            or f"The rows of {listing(clock.columns)} are {duration(axis.step)} apart, and a "
            f"period of {duration(length)} is no whole number of such steps.\n"
            f"Choose a multiple with --period (period=), {BY_ROWS}."
        )
    origin = int(axis.walls[0] // DAY * DAY)
    firsts, n_spanned = [], 0
    for start, stop in pairwise([0, *axis.restarts, axis.n_rows]):
        earliest = latest = (int(axis.wall(np.array([start]))[0]) - origin) // length
        firsts.append(np.array([start]))
        for rows in (start + some for some in row_ranges(stop - start)):
            # A clock that is put back must not return to an earlier period.
            numbers = np.maximum.accumulate(
                np.maximum((axis.wall(rows) - origin) // length, latest)
            )
            firsts.append(rows[1:][np.diff(numbers) > 0])
            latest = int(numbers[-1])
        n_spanned += latest - earliest + 1
    bounds, steps = np.concatenate([*firsts, [axis.n_rows]]), length // axis.step
    stretches = np.searchsorted(axis.breaks, [bounds[:-1], bounds[1:] - 1], "right")
    regular = (np.diff(bounds) == steps) & (stretches[0] == stretches[1])
    if regular.mean() < 0.5 and (advice := jitter(axis, clock)):
        if not regular.any():
            raise DscenError(advice)
        warn(advice.replace("\n", " "))
    if absent := n_spanned - len(regular):
        notes.append(f"The times skip {counted(absent, 'whole period')}, which the map leaves out.")
    return Timeline(bounds, steps, regular, axis, origin, clock.columns)


def _by_rows(runner: Runner, steps: int) -> Timeline:
    """Cut every `steps` rows. The times may be unreadable, but must not speak against that."""
    panel, clocks = runner.panel, find_clocks(runner.panel)
    try:
        axis = read_axis(runner, clocks[0]) if clocks else None
    except MisleadingTimesError:
        if not dates_cover_rows(panel.source, clocks[0]):
            raise
        axis = None
    except DscenError:
        axis = None
    if axis is None:
        return Timeline.of_rows(panel.n_rows, steps)
    runner.notes += clocks[0].notes
    timeline = Timeline.of_rows(panel.n_rows, steps, axis=axis, columns=clocks[0].columns)
    phases = axis.wall(timeline.bounds[:-1]) % DAY
    if axis.step < DAY and steps * axis.step % DAY == 0 and (moved := phases != phases[0]).any():
        days = f"{steps * axis.step // DAY}D"
        warn(
            f"The period from {timeline.start_of(int(moved.argmax()))} starts at another "
            "time of day than the first, after a gap or a change of the clocks. To cut by the "
            f'clock, pass --period {days} (period="{days}").'
        )
    return timeline


def require_same_times(panel: Panel, timeline: Timeline) -> None:
    """Compare the times where both sides have a clock, and else only the number of rows."""
    n_rows, own = int(timeline.bounds[-1]) + timeline.n_after, timeline.axis
    if panel.n_rows != n_rows:
        raise DscenError(
            f"The periods were cut from {n_rows:,} rows, but the other series have "
            f"{panel.n_rows:,}. Give series of the same time axis."
        )
    other = cut(Runner(panel), n_rows).axis
    if own is None or other is None:
        return
    are_instants = own.offsets is not None and other.offsets is not None
    for rows in row_ranges(n_rows):
        if are_instants:
            differs = own.index(rows) != other.index(rows)
        else:
            differs = own.wall(rows) != other.wall(rows)
        if differs.any():
            row = rows[differs][:1]
            raise DscenError(
                f"Row {row[0]:,} is at {own.labels(row)[0]} in the periods, but at "
                f"{other.labels(row)[0]} in the other series. Give series of the same time axis, "
                "or to match them row by row, leave out their times."
            )
