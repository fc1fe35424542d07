"""A row's position within its day: a number or a code that starts again with each date.

The name of the column does not matter. The usual day shows how many positions there are, and so
how long a step is.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dscen.numerics.arrays import Floats, Integers
from dscen.sources.times.calendars import DAY, HOUR, MINUTE, SECOND
from dscen.sources.times.grammar import Fields

_CODE = r"^\D*(?P<first>\d+(?:\.\d+)?)(?:\D+(?P<second>\d+))?"
_PLACE_VALUE = 10**5
"""Of two numbers, as in "H01Q2" or in two columns, the first counts this many times the second."""


@dataclass(frozen=True)
class DayPositions:
    """The positions of a day, in ascending order, and the time at which each starts."""

    count: int
    """The positions of a usual day. More follow, for the hour by which a day may be longer."""
    keys: Floats
    times: Floats

    @classmethod
    def of(cls, days: Integers, cells: pd.DataFrame) -> "DayPositions | None":
        """Learn the positions from some rows, if these cells count through each of their days."""
        keys = _keys(cells)
        by_day = np.split(keys, np.flatnonzero(np.diff(days)) + 1)
        whole_days = Counter(tuple(np.sort(day)) for day in by_day if _counts_through_a_day(day))
        if not whole_days:
            return None
        usual = np.array(max(whole_days, key=lambda day: (whole_days[day], len(day))))
        if np.isin(keys, usual).mean() <= 0.5 or not _starts_at_the_beginning(cells, keys, usual):
            return None
        step = DAY // len(usual)
        per_hour = HOUR // step
        extra = usual[len(usual) - per_hour :] + (usual[-1] - usual[-1 - per_hour])
        # The extra hour stays in its day, within the last step, which makes that day irregular.
        extra_times = DAY - step + SECOND * np.arange(1.0, per_hour + 1)
        times = np.append(step * np.arange(len(usual)), extra_times)
        return cls(len(usual), np.append(usual, extra), times)

    def times_of(self, cells: pd.DataFrame) -> Floats:
        """Return the microseconds since midnight, with NaN where a cell is no position."""
        keys = _keys(cells)
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.times[places], np.nan)


def _counts_through_a_day(keys: Floats) -> bool:
    """Tell whether the keys are in order, and as many as a day has steps of a customary length."""
    changes = np.diff(keys)
    if len(keys) < 2 or DAY % len(keys) or not ((changes > 0).all() or (changes < 0).all()):
        return False
    step = DAY // len(keys)
    return step % HOUR == 0 or (HOUR % step == 0 and step % MINUTE == 0 and step > MINUTE)


def _starts_at_the_beginning(cells: pd.DataFrame, keys: Floats, usual: Floats) -> bool:
    """Tell whether the count starts at 0, or at its own first step, as 1, 2, 3 and 30, 100 do."""
    rows = np.isin(keys, usual)
    for name in cells:
        numbers = np.unique(_numbers_in(cells[name])[0][rows])
        if len(numbers) < 2 or not 0 <= 2 * numbers[0] <= numbers[1]:
            return False
    return True


def _keys(cells: pd.DataFrame) -> Floats:
    """Make one number of each row's cells, which rises through the day."""
    if cells.shape[1] == 1:
        first, second = _numbers_in(cells.iloc[:, 0])
    else:
        first, second = (_numbers_in(cells[name])[0] for name in cells)
    return first * _PLACE_VALUE + second


def _numbers_in(column: pd.Series) -> tuple[Floats, Floats]:
    """Return the first number in each cell, and the second or else 0."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan), np.zeros(len(column))
    fields = Fields.of(column, _CODE)
    return fields.number("first"), fields.number("second")
