"""Dates, however their columns hold them, read as microseconds since 1970."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dscen.engine.panel import Source
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.phrases import excerpt
from dscen.sources.times import grammar
from dscen.sources.times.calendars import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    civil_days,
    full_years,
    load_cftime,
)
from dscen.sources.times.column_names import speaks_of_time
from dscen.sources.times.grammar import Fields

BY_ROWS = "or give the period in rows, such as --period 24 (period=24) for days of hourly rows"
HEAD = 2048
"""A column is recognised by so many of its first rows."""
_SPREADSHEET_DAYS = (10_000, 80_000)
"""These are the day numbers of 1927 and of 2119."""
_SPREADSHEET_1970 = 25_569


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
    read_cells: CellReader | None = None
    """Reads any cells of the column, where there is just one."""


def label_clock(
    source: Source, name: str, head: pd.Series, *, for_tasks: bool = False
) -> Clock | None:
    """Recognise dates by their type, by the grammar or as Unix times, in a label's first cells.

    With `for_tasks`, the clock's `read_cells` pickles without the source.
    """
    first = _first_cell(head)
    is_model = type(first).__module__.startswith("cftime")
    if is_model or head.dtype.kind == "M" or isinstance(first, pd.Period):
        read = _model_times if is_model else _typed_times
        zone, calendar = getattr(first, "tzinfo", None), getattr(first, "calendar", None)
        clock = _clock(source, name, read, zone=zone, calendar=calendar)
        return replace(clock, read=_decoder(source, name) or clock.read)
    pattern, unit = grammar.date_pattern(_as_text(head)), _unix_unit(head)
    # A Unix time looks like a date such as 2019010100 only now and then.
    if pattern and (not unit or Fields.of(_as_text(head), pattern).share > 0.99):
        day_first: Callable[[], bool] = cache(partial(_is_day_first, source, name, pattern))
        if for_tasks:
            day_first = partial(bool, "first" in Fields.of(_as_text(head), pattern) and day_first())
        return _clock(source, name, partial(_written_times, pattern, day_first))
    if unit is None:
        return None
    note = f'The numbers in "{name}" were read as Unix times, so days begin at midnight UTC.'
    return _clock(source, name, partial(_unix_times, unit), notes=[note])


def day_number_clock(source: Source, name: str, head: pd.Series) -> Clock | None:
    """Recognise a spreadsheet's days. Whole numbers may count anything, so they need a name too."""
    numbers = _advancing_numbers(head)
    if numbers is None or not _SPREADSHEET_DAYS[0] <= np.median(numbers) < _SPREADSHEET_DAYS[1]:
        return None
    minutes = np.diff(np.unique(np.rint(numbers * (DAY / MINUTE))))
    step = np.median(minutes) * MINUTE if len(minutes) else 0
    is_even = step > 0 and DAY % step == 0 and np.mean(minutes * MINUTE == step) > 0.5
    if not (is_even and (step < DAY or speaks_of_time(name))):
        return None
    note = f'The numbers in "{name}" were read as a spreadsheet\'s days since 1900.'
    return _clock(source, name, _day_numbers, notes=[note])


def _clock(source: Source, name: str, read: CellReader, **fields: Any) -> Clock:
    return Clock(
        (name,), lambda rows: read(source.fetch(rows, [name])[name]), read_cells=read, **fields
    )


def split_dates(source: Source, columns: Sequence[str], rows: Integers) -> Reading:
    table = source.fetch(rows, columns)
    year, month, day = (as_numbers(table[name]) for name in columns)
    if (year < 100).any():
        # The year has two digits, or a spreadsheet wrote it as 2,021.
        digits = _as_text(table[columns[0]]).str.replace(r"[.,](\d{3})$", r"\1", regex=True)
        n_digits = digits.str.len().to_numpy(np.float64, na_value=np.nan)
        year = full_years(as_numbers(digits), n_digits)
    return _on_days(civil_days(year, month, day), np.zeros(1))


def _first_cell(column: pd.Series) -> Any:
    """Return the first cell that is not missing. Iterating would first convert all of them."""
    present = column.dropna()
    return present.iloc[0] if len(present) else None


def _day_numbers(column: pd.Series) -> Reading:
    days = as_numbers(column) - _SPREADSHEET_1970
    # A day's fraction is often written with too few digits to tell the second.
    return _after(0, np.rint(days * (DAY / MINUTE)) * MINUTE)


def _written_times(pattern: str, day_first: Callable[[], bool], column: pd.Series) -> Reading:
    fields = Fields.of(_as_text(column), pattern)
    days = grammar.days_of(fields, day_first)
    return _on_days(days, grammar.time_of_day(fields), grammar.utc_offset(fields))


def _unix_times(unit: float, column: pd.Series) -> Reading:
    return _after(0, as_numbers(column) * unit)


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


def _is_day_first(source: Source, name: str, pattern: str) -> bool:
    """Tell from rows all over the source whether 01/02/2019 is the first of February."""
    rows = np.unique(np.linspace(0, source.bounds[-1] - 1, 4 * HEAD).astype(np.int64))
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


def _unix_unit(head: pd.Series) -> float | None:
    """Return the microseconds in their unit, if these numbers are Unix times of 1973 to 2096."""
    numbers = _advancing_numbers(head)
    if numbers is None:
        return None
    middle = np.median(numbers)
    return next((unit for unit in (1e6, 1e3, 1.0, 1e-3) if 1e14 <= middle * unit < 4e15), None)


def _advancing_numbers(head: pd.Series) -> Floats | None:
    """Return a column's numbers if they move as times do: one way, and by small steps."""
    if not are_numbers(head):
        return None
    numbers = as_numbers(head)
    numbers = numbers[np.isfinite(numbers)]
    changes = np.diff(numbers)
    changes = changes[changes != 0]
    if not len(changes) or abs(np.sign(changes).mean()) < 0.8:
        return None
    return numbers if np.median(np.abs(changes)) < np.median(numbers) / 100 else None


def are_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iufO" and bool(np.isfinite(as_numbers(column)).mean() > 0.5)


def as_numbers(column: pd.Series) -> Floats:
    plain = column if column.dtype.kind in "iuf" else column.astype("string").str.replace(",", ".")
    return pd.to_numeric(plain, errors="coerce").to_numpy(np.float64, na_value=np.nan)


def _as_text(column: pd.Series) -> pd.Series:
    text = column.astype("string")
    return text.str.removesuffix(".0") if column.dtype.kind == "f" else text
