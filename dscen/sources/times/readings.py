"""Stamps that mean other times than they show: the ends of steps, and a typical year."""

import calendar
from dataclasses import replace

import numpy as np
import pandas as pd

from dscen.numerics.arrays import Flags, Integers
from dscen.sources.times.axis import TimeAxis
from dscen.sources.times.calendars import DAY, civil_days, first_days

_LEAP_YEAR = 2000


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
