"""Labels as text, and back, for formats that lack their type."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from dscen.sources.times.calendars import load_cftime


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
    """Give back the column whose text and `label_type` these are."""
    if noted["type"] == "guessed":
        return guessed_labels(cells)
    if noted["type"] == "period":
        return pd.Series(cells, dtype=noted["dtype"])
    if noted["type"] == "calendar":
        calendar = {"calendar": noted["calendar"], "has_year_zero": noted["year_zero"]}
        date_of = load_cftime().num2date
        return _read_each(cells, lambda cell: date_of(0, f"seconds since {cell}", **calendar))
    if noted["type"] == "text":
        return pd.Series(cells)
    kind: Any = {"date": datetime.date, "time": datetime.time}[noted["type"]]
    return _read_each(cells, kind.fromisoformat)


def guessed_labels(cells: Sequence[str | None]) -> pd.Series:
    """Find the type that would be written as exactly this text, so that "007" stays text."""
    for read in (
        int,
        float,
        {"True": True, "False": False}.__getitem__,
        pd.Timestamp,
        pd.Timedelta,
    ):
        try:
            column = _read_each(cells, read)
        except (ValueError, KeyError, OverflowError):
            continue
        if label_cells(column) == list(cells):
            return column
    return pd.Series(cells)


def _read_each(cells: Sequence[str | None], read: Callable[[str], Any]) -> pd.Series:
    values: list[Any] = [None if cell is None else read(cell) for cell in cells]
    present = [value for value in values if pd.notna(value)]
    if read is pd.Timestamp and present and not any(moment.tz for moment in present):
        # pandas 2 would take nanoseconds, which do not reach before 1677.
        unit = max((moment.unit for moment in present), key=["s", "ms", "us", "ns"].index)
        return pd.Series(values, dtype=f"datetime64[{unit}]")
    return pd.Series(values, dtype="Int64" if read is int and None in values else None)
