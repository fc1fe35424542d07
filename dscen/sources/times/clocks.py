"""Which columns of a source tell the time: those of a date, and those that complete it."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from dscen.engine.panel import Panel, Source
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.phrases import listing
from dscen.sources.times import grammar
from dscen.sources.times.calendars import DAY, HOUR, MINUTE, SECOND, duration
from dscen.sources.times.column_names import (
    calendar_part,
    names_horizons,
    names_series,
    speaks_of_time,
)
from dscen.sources.times.dates import (
    HEAD,
    Clock,
    Reading,
    are_numbers,
    as_numbers,
    day_number_clock,
    label_clock,
    split_dates,
)
from dscen.sources.times.grammar import Fields

_MOST_NUMERIC_COLUMNS = 8
"""Beside the labels, so many of a table's first columns may hold a part of the time."""
_CODE = r"^\D*(?P<first>\d+(?:\.\d+)?)(?:\D+(?P<second>\d+))?"
_PLACE_VALUE = 10**5
"""Of two numbers, as in "H01Q2" or in two columns, the first counts this many times the second."""


def find_clocks(panel: Panel) -> list[Clock]:
    """Find all the ways in which the columns tell the time, with the one to use first.

    Columns that are no labels are searched only for what the labels lack.
    """
    source = panel.source
    labels = sorted(source.label_names, key=lambda name: name not in panel.named_labels)
    head = _head(source, labels)
    dates = list(_date_clocks(source, head)) or list(_day_number_clocks(source, head))
    ranked = []
    for clock in dates:
        # A date that stands beside a full time cannot tell the steps apart.
        is_coarse = _mostly_repeat(_head(source, clock.columns))
        if is_coarse and (finer := _with_time_of_day(panel, clock, head)):
            clock, is_coarse = finer, False
        ranked.append((set(clock.columns).isdisjoint(panel.named_labels), is_coarse, clock))
    return [clock for *_, clock in sorted(ranked, key=lambda entry: entry[:2])]


def horizon_columns(source: Source) -> list[str]:
    """List the columns that hold the years of a plan, under a name such as "period"."""
    head = _head(source, [name for name in source.column_names if names_horizons(name)])
    years = {name: as_numbers(head[name]) for name in head if are_numbers(head[name])}
    return [name for name, cells in years.items() if np.isin(cells, range(1900, 2201)).all()]


def _head(source: Source, names: Sequence[str]) -> pd.DataFrame:
    rows = np.arange(min(HEAD, source.bounds[-1]))
    if not names:
        return pd.DataFrame(index=rows)
    head = source.fetch(rows, names)
    plain = [name for name in names if _holds_plain_cells(head[name])]
    return head if plain == list(head.columns) else head[plain]


def _holds_plain_cells(column: pd.Series) -> bool:
    """Bytes, lists and the like tell no time, and cannot be compared or read as text."""
    if column.dtype.kind not in "OSV" or isinstance(column.dtype, pd.StringDtype):
        return True
    return not any(isinstance(cell, bytes) or not isinstance(cell, Hashable) for cell in column)


def _other_columns(source: Source) -> list[str]:
    """List the columns that are no labels, but may hold a part of the time."""
    if source.is_cube:
        return []
    labels = set(source.label_names)
    others = [name for name in source.column_names if name not in labels]
    first, later = others[:_MOST_NUMERIC_COLUMNS], others[_MOST_NUMERIC_COLUMNS:]
    return first + list(filter(speaks_of_time, later))[:_MOST_NUMERIC_COLUMNS]


def _mostly_repeat(cells: pd.DataFrame | pd.Series) -> bool:
    return bool(cells.duplicated().mean() >= 0.4)


def _calendar_columns(head: pd.DataFrame) -> dict[str, str]:
    """Map parts of a date, such as "year", to the first label of numbers that is named so."""
    parts: dict[str, str] = {}
    for name in head.columns:
        part = calendar_part(name.strip())
        if part is not None and are_numbers(head[name]):
            parts.setdefault(part, name)
    return parts


def _date_clocks(source: Source, head: pd.DataFrame) -> Iterator[Clock]:
    """Yield a clock for each label that holds dates, and one for a year, a month and a day."""
    for name in head.columns:
        if clock := label_clock(source, name, head[name]):
            yield clock
    parts = _calendar_columns(head)
    if {"year", "month", "day"} <= set(parts):
        columns = (parts["year"], parts["month"], parts["day"])
        yield Clock(columns, partial(split_dates, source, columns))


def _day_number_clocks(source: Source, head: pd.DataFrame) -> Iterator[Clock]:
    """Yield a clock for each column that counts days as a spreadsheet does."""
    others = [n for n in _other_columns(source) if n == source.column_names[0] or speaks_of_time(n)]
    for name, column in [*head.items(), *_head(source, others).items()]:
        if clock := day_number_clock(source, str(name), column):
            yield clock


def _with_time_of_day(panel: Panel, dates: Clock, labels: pd.DataFrame) -> Clock | None:
    """Complete a clock that tells only the date, by the first columns that tell its rows apart."""
    source = panel.source
    head = pd.concat([labels, _head(source, _other_columns(source))], axis=1)
    days = head.groupby(list(dates.columns), sort=False, dropna=False).ngroup().to_numpy()
    head = head.drop(columns=list(dates.columns))
    choices = [[name] for name in head.columns if _holds_times_of_day(head[name])]
    parts = _calendar_columns(head)
    if "hour" in parts and np.nanmax(as_numbers(head[parts["hour"]])) <= 25:
        choices.append([parts[part] for part in ("hour", "minute") if part in parts])
    for columns in choices:
        if not _mostly_repeat(pd.concat([pd.Series(days), head[columns]], axis=1)):
            hours = partial(_hours, is_midnight_last=_is_midnight_last(days, head[columns]))
            return _joined(source, dates, columns, hours)
    names = [name for name in head.columns if not names_series(name)]
    if not _tells_whole_days(dates, len(head)):
        names = []
    for columns in [*([name] for name in names), *map(list, pairwise(names))]:
        positions = DayPositions.of(days, head[columns])
        if positions and _may_be_positions(panel, head[columns], positions.count):
            clock = _joined(source, dates, columns, positions.times_of)
            note = (
                f"The count in {listing(columns)} starts again each day, so it was read as "
                f"{positions.count} steps of {duration(DAY // positions.count)} from midnight."
            )
            return replace(clock, notes=[*dates.notes, note], positions_per_day=positions.count)
    # A long table repeats even its full times, and the error on that should quote them whole.
    return _joined(source, dates, choices[0], _hours) if choices else None


def _tells_whole_days(dates: Clock, n_rows: int) -> bool:
    try:
        reading = dates.read(np.arange(n_rows))
    except DscenError:
        return True  # The order of day and month is open, which is refused in its own place.
    return pd.Series(reading.base % DAY + reading.within).nunique() <= 1


def _may_be_positions(panel: Panel, cells: pd.DataFrame, count: int) -> bool:
    """A short count may as well be one of zones or members, so it needs more to speak for it."""
    return count >= 24 or all(
        speaks_of_time(name) or (name in panel.named_labels and are_numbers(cells[name]))
        for name in cells.columns
    )


def _is_midnight_last(days: Integers, cells: pd.DataFrame) -> bool:
    """Tell whether 00:00 follows the evening of the same date, and so stands for 24:00."""
    within = _hours(cells)
    follows_evening = ((np.diff(days) == 0) & (within[:-1] >= 12 * HOUR))[within[1:] == 0]
    return bool(len(follows_evening) and follows_evening.all())


def _hours(cells: pd.DataFrame, *, is_midnight_last: bool = False) -> Floats:
    """Read times of day, or hours and perhaps minutes, as microseconds since midnight."""
    hours = cells.iloc[:, 0]
    if hours.dtype.kind == "m":
        within = (hours / pd.Timedelta(1, "us")).to_numpy(np.float64, na_value=np.nan)
    elif are_numbers(hours.iloc[:HEAD]):
        units = zip(cells.columns, (HOUR, MINUTE), strict=False)
        within = np.sum([as_numbers(cells[name]) * unit for name, unit in units], axis=0)
    else:
        within = grammar.times_of_day(hours)
    if is_midnight_last:
        within = np.where(within == 0, DAY, within)
    return np.where((within >= 0) & (within <= 25 * HOUR), within, np.nan)


def _joined(
    source: Source, dates: Clock, columns: list[str], times: Callable[[pd.DataFrame], Floats]
) -> Clock:
    """Add the time of day that `times` reads from `columns` to a clock that tells the date."""

    def read(rows: Integers) -> Reading:
        days = dates.read(rows)
        return Reading(days.base, days.within + times(source.fetch(rows, columns)[columns]))

    return Clock((*dates.columns, *columns), read, None, dates.calendar, dates.notes)


def _holds_times_of_day(head: pd.Series) -> bool:
    return head.dtype.kind == "m" or (head.dtype.kind == "O" and grammar.holds_times_of_day(head))


@dataclass(frozen=True)
class DayPositions:
    """The positions of a day, in ascending order, and the time at which each starts.

    A *position* is a number or a code that starts again with each date, under any name. The usual
    day shows how many there are, and so how long a step is.
    """

    count: int
    """The positions of a usual day. More follow, for the hour by which a day may be longer."""
    keys: Floats
    times: Floats

    @classmethod
    def of(cls, days: Integers, cells: pd.DataFrame) -> "DayPositions | None":
        """Learn the positions from some rows, if these cells count through each of their days."""
        keys = _position_keys(cells)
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
        keys = _position_keys(cells)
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


def _position_keys(cells: pd.DataFrame) -> Floats:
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
