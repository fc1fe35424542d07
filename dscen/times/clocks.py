"""Which labels of a source tell the time, and what they say."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dscen.arrays import Floats, Integers
from dscen.errors import DscenError
from dscen.panel import Source
from dscen.phrases import excerpt
from dscen.times import grammar
from dscen.times.calendars import DAY, HOUR, MINUTE, SECOND, civil_days, load_cftime
from dscen.times.column_names import calendar_part
from dscen.times.grammar import Fields

BY_ROWS = "or give the period as a number of rows, as in --period 24 (period=24)"
_HEAD = 2048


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


def find_clocks(source: Source) -> list[Clock]:
    """Find all the ways in which the labels tell the time, with the one to use first."""
    head = source.labels(np.arange(min(_HEAD, source.bounds[-1])))
    head = head[sorted(source.label_names, key=lambda name: name not in source.named_labels)]
    parts = _calendar_columns(head)
    hours = _time_of_day_columns(head, parts)
    clocks = []
    for clock in _date_clocks(source, head, parts):
        dates_repeat = head[list(clock.columns)].duplicated().mean() >= 0.5
        clocks.append(_with_hours(source, clock, hours) if hours and dates_repeat else clock)

    def rank(clock: Clock) -> tuple[bool, bool]:
        # A date that stands beside a full time cannot tell the steps apart.
        coarse = 2 * len(head[list(clock.columns)].drop_duplicates()) <= len(head)
        return set(clock.columns).isdisjoint(source.named_labels), coarse

    return sorted(clocks, key=rank)


def _calendar_columns(head: pd.DataFrame) -> dict[str, str]:
    """Map parts of a date, such as "year", to the first label of numbers that is named so."""
    parts: dict[str, str] = {}
    for name in head.columns:
        part = calendar_part(name.strip())
        if part is not None and _are_numbers(head[name]):
            parts.setdefault(part, name)
    return parts


def _time_of_day_columns(head: pd.DataFrame, parts: dict[str, str]) -> list[str]:
    """Find one label with times of day, or else the hour's label and perhaps the minute's."""
    for name in head.columns:
        if _holds_times_of_day(head[name]):
            return [name]
    if "hour" not in parts:
        return []
    return [parts[part] for part in ("hour", "minute") if part in parts]


def _date_clocks(source: Source, head: pd.DataFrame, parts: dict[str, str]) -> Iterator[Clock]:
    """Yield a clock for each label that holds dates, and one for a year, a month and a day."""
    for name in head.columns:
        for recognise in (_typed_clock, _written_clock, _unix_clock):
            if clock := recognise(source, name, head[name]):
                yield clock
                break
    if {"year", "month", "day"} <= set(parts):
        columns = (parts["year"], parts["month"], parts["day"])
        yield Clock(columns, partial(_split_dates, source, columns))


def _typed_clock(source: Source, name: str, head: pd.Series) -> Clock | None:
    """Recognise a label whose type is a date: NumPy's, a pandas period or a climate model's."""
    first = next(iter(head.dropna()), None)
    is_model = type(first).__module__.startswith("cftime")
    if not (is_model or head.dtype.kind == "M" or isinstance(first, pd.Period)):
        return None

    def read(rows: Integers) -> Reading:
        column = source.fetch(rows, [name])[name]
        return _model_times(column) if is_model else _typed_times(column)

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

    def read(rows: Integers) -> Reading:
        fields = Fields.of(_as_text(source.fetch(rows, [name])[name]), pattern)
        days = grammar.days_of(fields, day_first)
        return _on_days(days, grammar.time_of_day(fields), grammar.utc_offset(fields))

    return Clock((name,), read)


def _unix_clock(source: Source, name: str, head: pd.Series) -> Clock | None:
    """Recognise a label that counts seconds, or fractions of them, since 1970."""
    unit = _unix_unit(head)
    if unit is None:
        return None

    def read(rows: Integers) -> Reading:
        return _after(0, _numbers(source.fetch(rows, [name])[name]) * unit)

    note = f'The numbers in "{name}" were read as Unix times, so days begin at midnight UTC.'
    return Clock((name,), read, notes=[note])


def cell_reader(source: Source, name: str, head: pd.Series) -> CellReader | None:
    """Return what reads any cells of this label in a task, if its `head` holds dates."""
    if head.dtype.kind == "M" or isinstance(next(iter(head.dropna()), None), pd.Period):
        return _typed_times
    pattern, unit = grammar.date_pattern(_as_text(head)), _unix_unit(head)
    if pattern is not None and _written_clock(source, name, head):
        is_open = "first" in Fields.of(_as_text(head), pattern)
        return partial(_written_times, pattern, is_open and _is_day_first(source, name, pattern))
    return None if unit is None else partial(_unix_times, unit)


def _written_times(pattern: str, day_first: bool, column: pd.Series) -> Reading:
    fields = Fields.of(_as_text(column), pattern)
    return _on_days(grammar.days_of(fields, lambda: day_first), grammar.time_of_day(fields))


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
    return _on_days(civil_days(*(_numbers(table[c]) for c in columns)), np.zeros(1))


def _with_hours(source: Source, dates: Clock, columns: Sequence[str]) -> Clock:
    """Add the time of day in `columns` to a clock that tells only the date."""

    def read(rows: Integers) -> Reading:
        table, days = source.fetch(rows, columns), dates.read(rows)
        hours = table[columns[0]]
        if hours.dtype.kind == "m":
            within = (hours / pd.Timedelta(1, "us")).to_numpy(np.float64, na_value=np.nan)
        elif _are_numbers(hours.iloc[:_HEAD]):
            units = zip(columns, (HOUR, MINUTE), strict=False)
            within = np.sum([_numbers(table[name]) * unit for name, unit in units], axis=0)
        else:
            within = grammar.times_of_day(hours)
        within = np.where((within >= 0) & (within <= 25 * HOUR), within, np.nan)
        return Reading(days.base, days.within + within)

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
    if not _are_numbers(head):
        return None
    middle = np.nanmedian(_numbers(head))
    return next((unit for unit in (1e6, 1e3, 1.0, 1e-3) if 1e14 <= middle * unit < 4e15), None)


def _are_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iufO" and bool(np.isfinite(_numbers(column)).mean() > 0.5)


def _numbers(column: pd.Series) -> Floats:
    plain = column if column.dtype.kind in "iuf" else column.astype("string")
    return pd.to_numeric(plain, errors="coerce").to_numpy(np.float64, na_value=np.nan)


def _as_text(column: pd.Series) -> pd.Series:
    text = column.astype("string")
    return text.str.removesuffix(".0") if column.dtype.kind == "f" else text
