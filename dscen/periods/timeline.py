"""Cutting a panel's rows into periods."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.arguments import is_whole
from dscen.arrays import Flags, Integers
from dscen.engine import Progress
from dscen.errors import DscenError, silenced, warn
from dscen.panel import Panel, even_bounds
from dscen.periods.time_axis import OutOfOrderError, read_axis, slabs
from dscen.phrases import counted, listing
from dscen.times.axis import TimeAxis
from dscen.times.calendars import DAY, duration
from dscen.times.clocks import BY_ROWS, Clock, find_clocks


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

    def step_of(self, rows: Integers) -> Integers:
        """Return each row's step within its period. Noon is the same step on a day of 23 hours."""
        if self.axis is None or self.origin is None:
            return rows % self.steps
        return (self.axis.wall(rows) - self.origin) // self.axis.step % self.steps

    def starts(self, periods: Integers) -> pd.Index:
        """Return the first time of each period, or its first row if there is no clock."""
        rows = self.bounds[periods]
        return pd.Index(rows) if self.axis is None else self.axis.labels(rows)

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


def read_period(period: Any) -> int | pd.Timedelta:
    """Read the user's `period` as a number of rows or a length of time."""
    if isinstance(period, str) and period.strip().isdecimal():
        period = int(period)
    if not isinstance(period, np.timedelta64) and is_whole(period, 1):
        return int(period)
    length = pd.NaT
    if isinstance(period, str | datetime.timedelta | np.timedelta64):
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


def cut(
    panel: Panel, period: int | pd.Timedelta, notes: list[str], progress: Callable[[Progress], None]
) -> Timeline:
    """Cut the panel into periods. What a user should know of how they were found joins `notes`."""
    clocks = find_clocks(panel.source)
    if isinstance(period, int):
        return _by_rows(panel, period, clocks, progress)
    if not clocks:
        raise DscenError(
            f"No label of {panel.source.name} tells the date and time, so it cannot be cut by the "
            f"clock. Its labels are: {listing(panel.source.label_names)}.\n"
            f"Name the columns of the time with --index (index=), {BY_ROWS}."
        )
    clock, *others = clocks
    axis = read_axis(panel.source, clock, progress)
    notes += clock.notes
    if others and set(clock.columns).isdisjoint(panel.source.named_labels):
        notes.append(
            f"Periods follow the clock of {listing(clock.columns)}. For that of "
            f"{listing(others[0].columns)}, name it with --index (index=)."
        )
    return _by_clock(axis, period // pd.Timedelta(1, "us"), clock, notes)


def _by_clock(axis: TimeAxis, length: int, clock: Clock, notes: list[str]) -> Timeline:
    if length % axis.step:
        raise DscenError(
            f"The rows of {listing(clock.columns)} are {duration(axis.step)} apart, and a period "
            f"of {duration(length)} is no whole number of such steps.\n"
            f"Choose a multiple with --period (period=), {BY_ROWS}."
        )
    origin = int(axis.walls[0] // DAY * DAY)
    latest = -1
    firsts = [np.zeros(1, np.int64)]
    for rows in slabs(axis.n_rows):
        # A clock that is put back must not return to an earlier period.
        numbers = np.maximum.accumulate(np.maximum((axis.wall(rows) - origin) // length, latest))
        firsts.append(rows[1:][np.diff(numbers) > 0])
        latest = int(numbers[-1])
    bounds, steps = np.concatenate([*firsts, [axis.n_rows]]), length // axis.step
    runs = np.searchsorted(axis.breaks, [bounds[:-1], bounds[1:] - 1], "right")
    regular = (np.diff(bounds) == steps) & (runs[0] == runs[1])
    earliest = (int(axis.walls[0]) - origin) // length
    if absent := latest - earliest + 1 - len(regular):
        notes.append(f"The times skip {counted(absent, 'whole period')}, which the map leaves out.")
    return Timeline(bounds, steps, regular, axis, origin, clock.columns)


def _by_rows(
    panel: Panel, steps: int, clocks: list[Clock], progress: Callable[[Progress], None]
) -> Timeline:
    """Cut every `steps` rows. This is the way out for faulty times, so they are never refused."""
    try:
        axis = read_axis(panel.source, clocks[0], progress) if clocks else None
    except OutOfOrderError as error:
        warn(f"{str(error).splitlines()[0]} The rows were cut into periods as they stand.")
        axis = None
    except DscenError:
        axis = None
    if axis is None:
        return Timeline.of_rows(panel.n_rows, steps)
    timeline = Timeline.of_rows(panel.n_rows, steps, axis=axis, columns=clocks[0].columns)
    phases = axis.wall(timeline.bounds[:-1]) % DAY
    if axis.step < DAY and steps * axis.step % DAY == 0 and (moved := phases != phases[0]).any():
        days = f"{steps * axis.step // DAY}D"
        warn(
            f"The period from {timeline.starts(np.flatnonzero(moved)[:1])[0]} starts at another "
            "time of day than the first, after a gap or a change of the clocks. To cut by the "
            f'clock, pass --period {days} (period="{days}").'
        )
    return timeline
