"""The units of time and the arithmetic of calendars. All times are counted in microseconds."""

from typing import Any

import numpy as np

from dscen.errors import import_extra
from dscen.numerics.arrays import Floats, Integers
from dscen.phrases import counted

SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR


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
