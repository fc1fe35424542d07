"""A part of a time label, such as the month in "date.month"."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dscen.engine.panel import Source
from dscen.engine.panel.keys import factorised
from dscen.errors import DscenError
from dscen.sources.times.calendars import HOUR, MINUTE
from dscen.sources.times.clocks import CellReader, cell_reader

PARTS = ("year", "season", "quarter", "month", "day", "dayofyear", "dayofweek", "hour", "minute")
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"], dtype=object)
_PANDAS_NAMES = {"dayofyear": "day_of_year", "dayofweek": "day_of_week"}
_CFTIME_NAMES = {"dayofyear": "dayofyr", "dayofweek": "dayofwk"}


@dataclass(frozen=True)
class TimePart:
    """Called on cells of a time label, it returns their part, as the label's own clock shows it."""

    part: str
    read: CellReader | None
    """`None` for a climate model's dates, which know their own parts."""

    @classmethod
    def of(cls, source: Source, label: str, part: str) -> "TimePart":
        head = source.fetch(np.arange(min(2048, source.bounds[-1])), [label])[label]
        if type(next(iter(head.dropna()), None)).__module__.startswith("cftime"):
            return cls(part, None)
        read = cell_reader(source, label, head)
        if read is None:
            raise DscenError(
                f'--by (by=) names "{label}.{part}", but "{label}" holds no dates.\n'
                "Name a label of dates, or add a column with the groups."
            )
        return cls(part, read)

    def __call__(self, cells: pd.Series) -> pd.Series:
        codes, distinct = factorised(cells)
        if not len(distinct):
            return pd.Series([None] * len(cells))
        parts = self._parts(pd.Series(distinct))
        return pd.Series(parts.array.take(codes, allow_fill=True))

    def _parts(self, times: pd.Series) -> pd.Series:
        if self.part not in ("season", "quarter"):
            return self._numbers(times, self.part)
        months = self._numbers(times, "month")
        if self.part == "quarter":
            return (months + 2) // 3
        seasons = _SEASONS[months.to_numpy(np.int64, na_value=0) % 12 // 3]
        return pd.Series(seasons).where(months.notna())

    def _numbers(self, times: pd.Series, part: str) -> pd.Series:
        if self.read is None:
            return pd.Series([getattr(time, _CFTIME_NAMES.get(part, part)) for time in times])
        base, within, _ = self.read(times)
        # The time of day is added apart, so that an hour 24 stays on the day that it is written on.
        dates = pd.DatetimeIndex(base.astype("M8[us]"))
        numbers = getattr(dates, _PANDAS_NAMES.get(part, part)).to_numpy(np.float64)
        if part == "hour":
            numbers = numbers + within // HOUR
        elif part == "minute":
            numbers = numbers + within % HOUR // MINUTE
        known = pd.Series(numbers).where(~np.isnan(within))
        return known.astype("Int64" if known.isna().any() else "int64")
