"""Labels as text, and back, for formats that lack their type."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from dscen.sources.times.calendars import load_cftime

_MOMENT = re.compile(r"(-?\d{4,})-(\d\d)-(\d\d)(?: (\d\d):(\d\d):(\d\d)(?:\.(\d+))?)?")


def label_cells(column: pd.Series) -> list[str | None]:
    """Write each label as text, with `None` for a missing one. Dates are in ISO form."""
    dates = pd.api.types.is_datetime64_dtype(column.dtype)
    if dates and column.dropna().eq(column.dropna().dt.normalize()).all():
        column = column.map(lambda day: str(day).partition(" ")[0], na_action="ignore")
    cells = zip(column.array, column.isna(), strict=True)
    return [None if missing else str(cell) for cell, missing in cells]


def label_type(column: pd.Series) -> dict[str, Any]:
    """Note what `restored_labels` must know, beside the text, to give the column back."""
    present = list(column.dropna())
    if isinstance(column.dtype, pd.PeriodDtype):
        return {"type": "period", "dtype": str(column.dtype)}
    if all(isinstance(cell, str) for cell in present):
        return {"type": "text"}
    if all(type(cell).__module__.startswith("cftime") for cell in present):
        first = present[0]
        return {"type": "calendar", "calendar": first.calendar, "year_zero": first.has_year_zero}
    for kind in (datetime.date, datetime.time):
        if all(type(cell) is kind for cell in present):
            return {"type": kind.__name__}
    return {"type": "guessed"}


def restored_labels(cells: Sequence[str | None], noted: Mapping[str, Any]) -> pd.Series:
    if noted["type"] == "guessed":
        return guessed_labels(cells)
    if noted["type"] == "period":
        return pd.Series(cells, dtype=noted["dtype"])
    readers: dict[str, Callable[[str], Any]] = {
        "text": str,
        "date": datetime.date.fromisoformat,
        "time": datetime.time.fromisoformat,
        "calendar": lambda cell: _calendar_date(cell, noted),
    }
    return _read_each(cells, readers[noted["type"]])


def guessed_labels(cells: Sequence[str | None]) -> pd.Series:
    """Find the type that would be written as exactly this text, so that "007" stays text."""
    for read in (int, float, {"True": True, "False": False}.__getitem__, _moment, _duration):
        try:
            column = _read_each(cells, read)
        except (ValueError, KeyError, OverflowError):
            continue
        if label_cells(column) == list(cells):
            return column
    return _read_each(cells, str)


def _read_each(cells: Sequence[str | None], read: Callable[[str], Any]) -> pd.Series:
    values = [None if cell is None else read(cell) for cell in cells]
    present = [value for value in values if value is not None]
    if read is _moment and present and not any(moment.tz for moment in present):
        # pandas 2 would take nanoseconds, which do not reach before 1677.
        unit = max((moment.unit for moment in present), key=["s", "ms", "us", "ns"].index)
        return pd.Series(values, dtype=f"datetime64[{unit}]")
    return pd.Series(values, dtype="Int64" if read is int and None in values else None)


def _moment(cell: str) -> pd.Timestamp:
    if not _MOMENT.match(cell):
        raise ValueError(cell)
    return pd.Timestamp(cell)


def _duration(cell: str) -> pd.Timedelta:
    if " days " not in cell:
        raise ValueError(cell)
    return pd.Timedelta(cell)


def _calendar_date(cell: str, noted: Mapping[str, Any]) -> Any:
    cftime = load_cftime()
    parts = _MOMENT.fullmatch(cell)
    if parts is None:
        raise ValueError(f"{cell!r} is not a date")
    date = cftime.datetime(
        *map(int, parts.groups("0")), calendar=noted["calendar"], has_year_zero=noted["year_zero"]
    )
    # Only this gives the calendar's own subclass, which xarray needs.
    units = f"days since {date.year}-{date.month}-{date.day}"
    midnight = cftime.num2date(0, units, date.calendar, has_year_zero=date.has_year_zero)
    return midnight + (date - midnight)
