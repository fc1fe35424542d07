"""The arithmetic of times, in microseconds: units, calendars, and the time of every row."""

import calendar
import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dscen.errors import import_extra
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.phrases import counted

SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
MICROSECOND = datetime.timedelta(microseconds=1)
_LEAP_YEAR = 2000


def first_days(months: Integers) -> Integers:
    """Count the days since 1970 at which these months since 1970 begin."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def civil_days(year: Floats, month: Floats, day: Floats) -> Floats:
    """Count the days since 1970, with NaN where there is no such date."""
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (year < 10**5)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64)
    first, following = first_days(months), first_days(months + 1)
    return np.where(valid & (first + day <= following), first + day - 1, np.nan)


def full_years(year: Floats, n_digits: Floats) -> Floats:
    """Place a year that is written with one or two digits between 1969 and 2068."""
    return np.where(n_digits > 2, year, year + np.where(year < 69, 2000, 1900))


def duration(microseconds: int) -> str:
    """Put a length of time into words, in the largest unit that divides it."""
    units = {"day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND, "microsecond": 1}
    name = next(name for name, unit in units.items() if microseconds % unit == 0)
    return counted(microseconds // units[name], name)


def load_cftime() -> Any:
    """Import the optional library for the calendars of climate models."""
    return import_extra("cftime", extra="netcdf", purpose="A model's calendar")


@dataclass(frozen=True)
class TimeAxis:
    """The time of every row, kept as *stretches* of even steps.

    Times are microseconds since 1970 on the labels' own clock: the *wall* time.
    """

    n_rows: int
    step: int
    breaks: Integers
    """The first row of each stretch."""
    walls: Integers
    """The wall time at which each stretch starts."""
    offsets: Integers | None
    """How far each stretch's clock is ahead of UTC, where the labels say."""
    zone: Any
    calendar: str | None
    restarts: tuple[int, ...] = ()
    """The rows at which the times start again, for another horizon."""

    def wall(self, rows: Integers) -> Integers:
        """Return the wall times of these rows."""
        stretches = self._stretches(rows)
        return self.walls[stretches] + (rows - self.breaks[stretches]) * self.step

    def dates(self, wall: Integers) -> pd.Index:
        """Turn wall times into dates of the axis's calendar."""
        if self.calendar is None:
            return pd.DatetimeIndex(wall.astype("M8[us]"))
        return pd.Index(load_cftime().num2date(wall, "microseconds since 1970-1-1", self.calendar))

    def index(self, rows: Integers) -> pd.Index:
        """Return the rows' times in one zone, which is UTC if offsets change in no named zone."""
        wall = self.wall(rows)
        if self.offsets is None:
            return self.dates(wall)
        zone = self.zone or _fixed_zone(self.offsets[0] if np.ptp(self.offsets) == 0 else 0)
        instants = wall - self.offsets[self._stretches(rows)]
        return pd.DatetimeIndex(instants.astype("M8[us]"), tz="UTC").tz_convert(zone)

    def labels(self, rows: Integers) -> pd.Index:
        """Return the rows' times, each with the offset that its label has."""
        times = self.index(rows)
        if self.offsets is None or self.zone is not None:
            return times
        zones = map(_fixed_zone, self.offsets[self._stretches(rows)])
        return pd.Index([time.tz_convert(zone) for time, zone in zip(times, zones, strict=True)])

    def wall_of(self, moment: Any) -> int:
        """Return the wall time of a date that a user names. One with a zone is an instant."""
        if self.calendar is not None:
            text = str(moment).replace("T", " ")
            since = load_cftime().num2date(0, f"days since {text}", self.calendar)
            return (since - self.dates(np.zeros(1, np.int64))[0]) // MICROSECOND
        time = pd.Timestamp(moment).as_unit("us")
        if time.tz is None or self.offsets is None:
            return int(time.tz_localize(None).asm8.astype(np.int64))
        instant = int(time.asm8.astype(np.int64))
        stretch = int(np.searchsorted(self.walls - self.offsets, instant, "right")) - 1
        return instant + int(self.offsets[max(stretch, 0)])

    def _stretches(self, rows: Integers) -> Integers:
        return np.searchsorted(self.breaks, rows, "right") - 1


def _fixed_zone(offset: Any) -> datetime.timezone:
    return datetime.timezone(int(offset) * MICROSECOND)


def stamps_end_steps(axis: TimeAxis, is_named_so: bool) -> bool:
    """Tell whether each stamp marks the end of its step.

    It does if its column's name says so, or if the rows are whole days only by that reading.
    """
    first, last = axis.wall(np.array([0, axis.n_rows - 1])) % DAY
    if axis.step >= DAY or DAY % axis.step or first % axis.step:
        return False
    # Days of UTC start at 01:00 on a clock that is an hour ahead.
    is_utc_midnight = axis.offsets is not None and axis.offsets[0] == first
    return is_named_so or bool(first == axis.step and last == 0 and not is_utc_midnight)


def changes_only_the_year(before: Integers, after: Integers, step: int) -> Flags:
    """Tell where a time follows on from the one before, but in another year.

    The 29th of February may be left out between them.
    """
    advance = _in_year(after, _LEAP_YEAR) - _in_year(before, _LEAP_YEAR)
    return (np.abs(after - before) > 300 * DAY) & (advance > 0) & (advance <= step + DAY)


def as_one_year(axis: TimeAxis) -> TimeAxis | None:
    """Move the months of a typical year into one year, or return `None` if this is no such year."""
    if axis.calendar is not None or len(axis.breaks) == 1:
        return None
    ends = axis.wall(np.append(axis.breaks[1:], axis.n_rows) - 1)
    # A single change of year may as well come from two files in the wrong order.
    if changes_only_the_year(ends[:-1], axis.walls[1:], axis.step).sum() < 2:
        return None
    walls = _in_year(axis.walls, _year_for(axis.walls, ends))
    gaps = walls[1:] - (walls + ends - axis.walls)[:-1]
    runs_back = (gaps <= 0) & (np.abs(axis.walls[1:] - ends[:-1]) > DAY)
    is_longer = (ends - axis.walls > 366 * DAY).any()
    if is_longer or not np.isin(axis.breaks[1:][runs_back], axis.restarts).all():
        return None
    offsets = np.zeros_like(walls) if axis.offsets is None else axis.offsets
    is_break = np.append(True, (gaps != axis.step) | (np.diff(offsets) != 0))
    return replace(
        axis,
        breaks=axis.breaks[is_break],
        walls=walls[is_break],
        offsets=None if axis.offsets is None else offsets[is_break],
        zone=None,
    )


def _year_for(starts: Integers, ends: Integers) -> int:
    """Choose the latest year up to the first row's that is a leap year just if the rows' is."""
    years = _dates(starts).year.to_numpy(np.float64)
    leap_days = civil_days(years, np.full_like(years, 2), np.full_like(years, 29))
    has_leap_day = bool(((starts // DAY <= leap_days) & (leap_days <= ends // DAY)).any())
    year = int(years[0])
    while calendar.isleap(year) != has_leap_day:
        year -= 1
    return year


def _in_year(walls: Integers, year: int) -> Integers:
    dates = _dates(walls)
    months = 12 * (year - 1970) + dates.month.to_numpy(np.int64) - 1
    days = first_days(months) + dates.day.to_numpy(np.int64) - 1
    return days * DAY + walls % DAY


def _dates(walls: Integers) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(walls.astype("M8[us]"))
