"""Which labels of a source tell the time, and what they say."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dscen.arrays import Floats, Integers
from dscen.errors import DscenError
from dscen.panel import Panel, Source
from dscen.periods import date_text
from dscen.periods.date_text import DAY, HOUR, MINUTE, SECOND, Fields
from dscen.phrases import excerpt
from dscen.results.label_text import load_cftime

BY_ROWS = "or give the period as a number of rows, as in --period 24 (period=24)"
_HEAD = 2048
_PARTS = {
    "year": "year|yr|yyyy|jahr|année|annee|año|anno",
    "month": "month|mo|mon|monat|mois|mes|mese",
    "day": "day|dy|dd|day[ _]?of[ _]?month|tag|jour|día|dia|giorno",
    "hour": "hour|hr|hh|he|hour[ _]?(?:of[ _]?day|ending|beginning)|stunde|heure|hora|ora",
    "minute": "minute|min",
}


class Reading(NamedTuple):
    """What a clock shows at some rows, in microseconds. NaN in `within` marks what is no time."""

    base: Integers
    """Since 1970. The time is its sum with `within`, in which an hour 24 still shows."""
    within: Floats
    offset: Floats | None = None
    """Ahead of UTC, where the labels say."""


@dataclass(frozen=True)
class Clock:
    columns: tuple[str, ...]
    read: Callable[[Integers], Reading]
    zone: Any = None
    calendar: str | None = None
    """That of a climate model's dates."""
    notes: list[str] = field(default_factory=list)


def find_clocks(panel: Panel) -> list[Clock]:
    """All the ways in which the labels tell the time, the one to use first."""
    source = panel.source
    head = source.labels(np.arange(min(_HEAD, panel.n_rows)))
    names = sorted(source.label_names, key=lambda name: name not in panel.source.named_labels)
    clocks = list(_clocks(source, head[names]))

    def rank(clock: Clock) -> tuple[bool, bool]:
        # A date that stands beside a full time cannot tell the steps apart.
        coarse = 2 * len(head[list(clock.columns)].drop_duplicates()) <= len(head)
        return set(clock.columns).isdisjoint(panel.source.named_labels), coarse

    return sorted(clocks, key=rank)


def _clocks(source: Source, head: pd.DataFrame) -> Iterator[Clock]:
    parts = {
        part: name
        for part, pattern in _PARTS.items()
        for name in reversed(head.columns)
        if re.fullmatch(pattern, name.strip(), re.IGNORECASE) and _are_numbers(head[name])
    }
    hours = [name for name in head if _holds_times_of_day(head[name])][:1]
    hours = hours or [parts[part] for part in ("hour", "minute") if {"hour", part} <= set(parts)]
    dates = [clock for name in head if (clock := _dated(source, name, head[name]))]
    if {"year", "month", "day"} <= set(parts):
        columns = (parts["year"], parts["month"], parts["day"])
        dates.append(Clock(columns, partial(_split_dates, source, columns)))
    for clock in dates:
        lacks_hours = hours and head[list(clock.columns)].duplicated().mean() >= 0.5
        yield _with_hours(source, clock, hours) if lacks_hours else clock


def _dated(source: Source, name: str, head: pd.Series) -> Clock | None:
    def column(rows: Integers) -> pd.Series:
        return source.fetch(rows, [name])[name]

    first = next(iter(head.dropna()), None)
    is_model = type(first).__module__.startswith("cftime")
    if is_model or head.dtype.kind == "M" or isinstance(first, pd.Period):
        typed = _model_times if is_model else _typed_times
        read = _decoder(source, name) or (lambda rows: typed(column(rows)))
        return Clock(
            (name,), read, getattr(first, "tzinfo", None), getattr(first, "calendar", None)
        )
    if pattern := date_text.date_pattern(_as_text(head)):
        day_first = cache(partial(_is_day_first, source, name, pattern))

        def written(rows: Integers) -> Reading:
            fields = Fields.of(_as_text(column(rows)), pattern)
            days, offset = date_text.days_of(fields, day_first), date_text.utc_offset(fields)
            return _on_days(days, date_text.time_of_day(fields), offset)

        # A Unix time looks like a date such as 2019010100 only now and then.
        if not _unix_unit(head) or Fields.of(_as_text(head), pattern).share > 0.99:
            return Clock((name,), written)
    if unit := _unix_unit(head):
        note = f'The numbers in "{name}" were read as Unix times, so days begin at midnight UTC.'
        return Clock((name,), lambda rows: _scaled(0, _numbers(column(rows)) * unit), notes=[note])
    return None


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
    """Times are linear in the numbers that a store holds, which spares an object for each row."""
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
        return _scaled(first, (numbers.astype(wide) - stored.astype(wide)[0]) * unit)

    return read


def _scaled(start: int, elapsed: Floats) -> Reading:
    known = np.abs(elapsed) < 2**62
    base = start + np.rint(np.where(known, elapsed, 0)).astype(np.int64)
    return Reading(base, np.where(known, 0.0, np.nan))


def _on_days(days: Floats, within: Floats, offset: Floats | None = None) -> Reading:
    stated = offset is not None and not np.isnan(offset).all()
    base = np.nan_to_num(days).astype(np.int64) * DAY
    return Reading(base, within + 0 * days, offset if stated else None)


def _split_dates(source: Source, columns: Sequence[str], rows: Integers) -> Reading:
    table = source.fetch(rows, columns)
    return _on_days(date_text.civil_days(*(_numbers(table[c]) for c in columns)), np.zeros(1))


def _with_hours(source: Source, dates: Clock, columns: Sequence[str]) -> Clock:
    def read(rows: Integers) -> Reading:
        table, days = source.fetch(rows, columns), dates.read(rows)
        hours = table[columns[0]]
        if hours.dtype.kind == "m":
            within = (hours / pd.Timedelta(1, "us")).to_numpy(np.float64, na_value=np.nan)
        elif _are_numbers(hours.iloc[:_HEAD]):
            units = zip(columns, (HOUR, MINUTE), strict=False)
            within = np.sum([_numbers(table[name]) * unit for name, unit in units], axis=0)
        else:
            within = date_text.times_of_day(hours)
        within = np.where((within >= 0) & (within <= 25 * HOUR), within, np.nan)
        return Reading(days.base, days.within + within)

    return Clock((*dates.columns, *columns), read, None, dates.calendar, dates.notes)


def _is_day_first(source: Source, name: str, pattern: str) -> bool:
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
    return head.dtype.kind == "m" or (head.dtype.kind == "O" and date_text.holds_times_of_day(head))


def _unix_unit(head: pd.Series) -> float | None:
    """Microseconds in a unit of these numbers, if they are Unix times from 1973 to 2096."""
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
