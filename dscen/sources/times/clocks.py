"""Which columns of a source tell the time, and what they say."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dscen.engine.panel import Panel, Source
from dscen.engine.panel.keys import factorised
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.phrases import excerpt, listing
from dscen.sources.times import grammar
from dscen.sources.times.calendars import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    civil_days,
    duration,
    full_years,
    load_cftime,
)
from dscen.sources.times.column_names import (
    calendar_part,
    names_horizons,
    names_series,
    speaks_of_time,
)
from dscen.sources.times.grammar import Fields

BY_ROWS = "or give the period in rows, such as --period 24 (period=24) for days of hourly rows"
_HEAD = 2048
_MOST_NUMERIC_COLUMNS = 8
"""Beside the labels, so many of a table's first columns may hold a part of the time."""
_SPREADSHEET_DAYS = (10_000, 80_000)
"""These are the day numbers of 1927 and of 2119."""
_SPREADSHEET_1970 = 25_569
_CODE = r"^\D*(?P<first>\d+(?:\.\d+)?)(?:\D+(?P<second>\d+))?"
_PLACE_VALUE = 10**5
"""Of two numbers, as in "H01Q2" or in two columns, the first counts this many times the second."""
PARTS = ("year", "season", "quarter", "month", "day", "dayofyear", "dayofweek", "hour", "minute")
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"], dtype=object)
_PANDAS_NAMES = {"dayofyear": "day_of_year", "dayofweek": "day_of_week"}
_CFTIME_NAMES = {"dayofyear": "dayofyr", "dayofweek": "dayofwk"}


class Reading(NamedTuple):
    """What a clock shows at some rows, in microseconds. The time is `base` plus `within`."""

    base: Integers
    """The microseconds since 1970; for a written date, those of its midnight."""
    within: Floats
    """The rest, kept apart so that an hour 24 still shows. NaN marks a cell that is no time."""
    offset: Floats | None = None
    """How far the clock is ahead of UTC, where the labels say."""


CellReader = Callable[[pd.Series], Reading]


@dataclass(frozen=True)
class Clock:
    """Some labels that together tell the time, and the function that reads them at any rows."""

    columns: tuple[str, ...]
    read: Callable[[Integers], Reading]
    zone: Any = None
    calendar: str | None = None
    """The calendar of a climate model's dates."""
    notes: list[str] = field(default_factory=list)
    positions_per_day: int | None = None
    """How many positions a usual day has, where a column counts through each day."""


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
    years = {name: _numbers(head[name]) for name in head if _are_numbers(head[name])}
    return [name for name, cells in years.items() if np.isin(cells, range(1900, 2201)).all()]


def _head(source: Source, names: Sequence[str]) -> pd.DataFrame:
    rows = np.arange(min(_HEAD, source.bounds[-1]))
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
        if part is not None and _are_numbers(head[name]):
            parts.setdefault(part, name)
    return parts


def _date_clocks(source: Source, head: pd.DataFrame) -> Iterator[Clock]:
    """Yield a clock for each label that holds dates, and one for a year, a month and a day."""
    for name in head.columns:
        for recognise in (_typed_clock, _written_clock, _unix_clock):
            if clock := recognise(source, name, head[name]):
                yield clock
                break
    parts = _calendar_columns(head)
    if {"year", "month", "day"} <= set(parts):
        columns = (parts["year"], parts["month"], parts["day"])
        yield Clock(columns, partial(_split_dates, source, columns))


def _day_number_clocks(source: Source, head: pd.DataFrame) -> Iterator[Clock]:
    """Yield a clock for each column that counts days as a spreadsheet does."""
    others = [n for n in _other_columns(source) if n == source.column_names[0] or speaks_of_time(n)]
    for name, column in [*head.items(), *_head(source, others).items()]:
        if _are_day_numbers(str(name), column):
            note = f'The numbers in "{name}" were read as a spreadsheet\'s days since 1900.'
            yield Clock((str(name),), _at_rows(source, str(name), _day_numbers), notes=[note])


def _are_day_numbers(name: str, head: pd.Series) -> bool:
    """Whole numbers may count anything, so they need a name that speaks of time."""
    numbers = _advancing_numbers(head)
    if numbers is None or not _SPREADSHEET_DAYS[0] <= np.median(numbers) < _SPREADSHEET_DAYS[1]:
        return False
    minutes = np.diff(np.unique(np.rint(numbers * (DAY / MINUTE))))
    step = np.median(minutes) * MINUTE if len(minutes) else 0
    is_even = step > 0 and DAY % step == 0 and np.mean(minutes * MINUTE == step) > 0.5
    return bool(is_even and (step < DAY or speaks_of_time(name)))


def _day_numbers(column: pd.Series) -> Reading:
    days = _numbers(column) - _SPREADSHEET_1970
    # A day's fraction is often written with too few digits to tell the second.
    return _after(0, np.rint(days * (DAY / MINUTE)) * MINUTE)


def _first_cell(column: pd.Series) -> Any:
    """Return the first cell that is not missing. Iterating would first convert all of them."""
    present = column.dropna()
    return present.iloc[0] if len(present) else None


def _is_model_date(cell: Any) -> bool:
    return type(cell).__module__.startswith("cftime")


def _at_rows(source: Source, name: str, read: CellReader) -> Callable[[Integers], Reading]:
    return lambda rows: read(source.fetch(rows, [name])[name])


def _typed_clock(source: Source, name: str, head: pd.Series) -> Clock | None:
    """Recognise a label whose type is a date: NumPy's, a pandas period or a climate model's."""
    first = _first_cell(head)
    is_model = _is_model_date(first)
    if not (is_model or head.dtype.kind == "M" or isinstance(first, pd.Period)):
        return None
    read = _at_rows(source, name, _model_times if is_model else _typed_times)
    zone, calendar = getattr(first, "tzinfo", None), getattr(first, "calendar", None)
    return Clock((name,), _decoder(source, name) or read, zone, calendar)


def _written_clock(source: Source, name: str, head: pd.Series) -> Clock | None:
    """Recognise a label whose cells are dates by the grammar."""
    pattern = grammar.date_pattern(_as_text(head))
    if pattern is None:
        return None
    # A Unix time looks like a date such as 2019010100 only now and then.
    if _unix_unit(head) and Fields.of(_as_text(head), pattern).share <= 0.99:
        return None
    day_first = cache(partial(_is_day_first, source, name, pattern))
    return Clock((name,), _at_rows(source, name, partial(_written_times, pattern, day_first)))


def _unix_clock(source: Source, name: str, head: pd.Series) -> Clock | None:
    """Recognise a label that counts seconds, or fractions of them, since 1970."""
    unit = _unix_unit(head)
    if unit is None:
        return None
    note = f'The numbers in "{name}" were read as Unix times, so days begin at midnight UTC.'
    return Clock((name,), _at_rows(source, name, partial(_unix_times, unit)), notes=[note])


def _cell_reader(source: Source, name: str, head: pd.Series) -> CellReader | None:
    """Return what reads any cells of this label in a task, if its `head` holds dates."""
    if head.dtype.kind == "M" or isinstance(_first_cell(head), pd.Period):
        return _typed_times
    pattern, unit = grammar.date_pattern(_as_text(head)), _unix_unit(head)
    if pattern is not None and _written_clock(source, name, head):
        is_open = "first" in Fields.of(_as_text(head), pattern)
        # A task does not have the source, so the order of day and month is settled here.
        day_first = is_open and _is_day_first(source, name, pattern)
        return partial(_written_times, pattern, partial(bool, day_first))
    return None if unit is None else partial(_unix_times, unit)


def _written_times(pattern: str, day_first: Callable[[], bool], column: pd.Series) -> Reading:
    fields = Fields.of(_as_text(column), pattern)
    days = grammar.days_of(fields, day_first)
    return _on_days(days, grammar.time_of_day(fields), grammar.utc_offset(fields))


def _unix_times(unit: float, column: pd.Series) -> Reading:
    return _after(0, _numbers(column) * unit)


def _typed_times(column: pd.Series) -> Reading:
    times = pd.DatetimeIndex(column.dt.start_time if column.dtype.kind != "M" else column)
    wall = times.tz_localize(None).as_unit("us").asi8
    offset = None if times.tz is None else (wall - times.as_unit("us").asi8).astype(np.float64)
    return Reading(wall, np.where(times.isna(), np.nan, 0.0), offset)


def _model_times(column: pd.Series) -> Reading:
    first = column.dropna().iloc[0]
    epoch = load_cftime().datetime(1970, 1, 1, calendar=first.calendar).toordinal()
    known = [
        (
            t.toordinal() - epoch,
            t.hour * HOUR + t.minute * MINUTE + t.second * SECOND + t.microsecond,
        )
        for t in column.fillna(first)
    ]
    days, within = np.array(known).T
    return Reading(days * DAY + within, np.where(column.isna(), np.nan, 0.0))


def _decoder(source: Source, name: str) -> Callable[[Integers], Reading] | None:
    """Return a quick way to read a label such as "hours since 1850", if this is one.

    Times are linear in the stored numbers, which spares making an object for each row.
    """
    ends = np.array([0, source.bounds[-1] - 1])
    stored = source.encoded_times(ends, name)
    if stored is None or not stored[0] < stored[1]:
        return None
    labels = source.fetch(ends, [name])[name]
    if labels.isna().any():
        return None
    first, last = (_typed_times if labels.dtype.kind == "M" else _model_times)(labels).base.tolist()
    unit = (last - first) / (stored[1].item() - stored[0].item())

    def read(rows: Integers) -> Reading:
        numbers: Any = source.encoded_times(rows, name)
        wide = np.float64 if numbers.dtype.kind == "f" else np.int64
        return _after(first, (numbers.astype(wide) - stored.astype(wide)[0]) * unit)

    return read


def _after(start: int, elapsed: Floats) -> Reading:
    known = np.abs(elapsed) < 2**62
    base = start + np.rint(np.where(known, elapsed, 0)).astype(np.int64)
    return Reading(base, np.where(known, 0.0, np.nan))


def _on_days(days: Floats, within: Floats, offset: Floats | None = None) -> Reading:
    stated = offset is not None and not np.isnan(offset).all()
    base = np.nan_to_num(days).astype(np.int64) * DAY
    return Reading(base, np.where(np.isnan(days), np.nan, within), offset if stated else None)


def _split_dates(source: Source, columns: Sequence[str], rows: Integers) -> Reading:
    table = source.fetch(rows, columns)
    year, month, day = (_numbers(table[name]) for name in columns)
    if (year < 100).any():
        n_digits = _as_text(table[columns[0]]).str.len().to_numpy(np.float64, na_value=np.nan)
        year = full_years(year, n_digits)
    return _on_days(civil_days(year, month, day), np.zeros(1))


def _with_time_of_day(panel: Panel, dates: Clock, labels: pd.DataFrame) -> Clock | None:
    """Complete a clock that tells only the date, by the first columns that tell its rows apart."""
    source = panel.source
    head = pd.concat([labels, _head(source, _other_columns(source))], axis=1)
    days = head.groupby(list(dates.columns), sort=False, dropna=False).ngroup().to_numpy()
    head = head.drop(columns=list(dates.columns))
    choices = [[name] for name in head.columns if _holds_times_of_day(head[name])]
    parts = _calendar_columns(head)
    if "hour" in parts and np.nanmax(_numbers(head[parts["hour"]])) <= 25:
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
        speaks_of_time(name) or (name in panel.named_labels and _are_numbers(cells[name]))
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
    elif _are_numbers(hours.iloc[:_HEAD]):
        units = zip(cells.columns, (HOUR, MINUTE), strict=False)
        within = np.sum([_numbers(cells[name]) * unit for name, unit in units], axis=0)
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


def _is_day_first(source: Source, name: str, pattern: str) -> bool:
    """Tell from rows all over the source whether 01/02/2019 is the first of February."""
    rows = np.unique(np.linspace(0, source.bounds[-1] - 1, 4 * _HEAD).astype(np.int64))
    cells = source.fetch(rows, [name])[name]
    fields = Fields.of(cells, pattern)
    first, then = fields.number("first"), fields.number("then")
    by_day, by_month, differing = first > 12, then > 12, np.abs(first - then) > 0
    if by_day.any() and by_month.any():
        one, other = (excerpt(cells.iloc[flags.argmax()]) for flags in (by_day, by_month))
        raise DscenError(
            f'The dates in "{name}" mix day-first, as in {one}, with month-first, as in {other}.\n'
            f"Write them as year-month-day, {BY_ROWS}."
        )
    if differing.any() and not (by_day.any() or by_month.any()):
        raise DscenError(
            f'The dates in "{name}", such as {excerpt(cells.iloc[differing.argmax()])}, could be '
            "day-first or month-first: no day is above 12.\n"
            f"Write them as year-month-day, {BY_ROWS}."
        )
    return not by_month.any()


def _holds_times_of_day(head: pd.Series) -> bool:
    return head.dtype.kind == "m" or (head.dtype.kind == "O" and grammar.holds_times_of_day(head))


def _unix_unit(head: pd.Series) -> float | None:
    """Return the microseconds in their unit, if these numbers are Unix times of 1973 to 2096."""
    numbers = _advancing_numbers(head)
    if numbers is None:
        return None
    middle = np.median(numbers)
    return next((unit for unit in (1e6, 1e3, 1.0, 1e-3) if 1e14 <= middle * unit < 4e15), None)


def _advancing_numbers(head: pd.Series) -> Floats | None:
    """Return a column's numbers if they move as times do: one way, and by small steps."""
    if not _are_numbers(head):
        return None
    numbers = _numbers(head)
    numbers = numbers[np.isfinite(numbers)]
    changes = np.diff(numbers)
    changes = changes[changes != 0]
    if not len(changes) or abs(np.sign(changes).mean()) < 0.8:
        return None
    return numbers if np.median(np.abs(changes)) < np.median(numbers) / 100 else None


def _are_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iufO" and bool(np.isfinite(_numbers(column)).mean() > 0.5)


def _numbers(column: pd.Series) -> Floats:
    plain = column if column.dtype.kind in "iuf" else column.astype("string").str.replace(",", ".")
    return pd.to_numeric(plain, errors="coerce").to_numpy(np.float64, na_value=np.nan)


def _as_text(column: pd.Series) -> pd.Series:
    text = column.astype("string")
    return text.str.removesuffix(".0") if column.dtype.kind == "f" else text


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


@dataclass(frozen=True)
class TimePart:
    """Reads a part of a label's times, such as the month in "date.month", on its own clock."""

    part: str
    read: CellReader | None
    """`None` for a climate model's dates, which know their own parts."""

    @classmethod
    def of(cls, source: Source, label: str, part: str) -> "TimePart":
        head = source.fetch(np.arange(min(_HEAD, source.bounds[-1])), [label])[label]
        if _is_model_date(_first_cell(head)):
            return cls(part, None)
        read = _cell_reader(source, label, head)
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
