"""Dates and times of day from text, as microseconds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dscen.arrays import Floats

SECOND = 10**6
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND

_MONTHS = "jan|ene|gen feb|fév|fev mar|mär|mrz|mrt apr|avr|abr may|mai|mei|mag jun|giu jul|lug"
_MONTHS += " aug|aoû|aou|ago sep|set oct|okt|ott|out nov dec|dez|déc|dic"
_MONTH_NUMBERS = {
    name: number for number, names in enumerate(_MONTHS.split(), 1) for name in names.split("|")
}
_MONTH = rf"(?P<name>{'|'.join(_MONTH_NUMBERS)})\pL*\.?"
_TIME = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:\.\d+)?))?)?"
    r" ?(?P<half>[ap]m)?"
)
_DIGITS = r"(?P<hour>\d\d):?(?:(?P<minute>\d\d):?(?P<second>\d\d)?)?"
# A range, as in "00:00 - 00:15", counts by its start.
_END = (
    r"(?: ?(?:(?:utc|gmt)?(?P<sign>[+-])(?P<ahead>\d\d):?(?P<minutes_ahead>\d\d)?|(?P<utc>z)))?"
    r"(?: [-–(\pL].*)?$"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    rf"^(?:\pL+\.?,? )??{date}(?:{time})?{_END}"
    for date, time in [
        (r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)", rf"[t_, ]+{_TIME}"),
        (rf"(?P<first>\d\d?)[-/.] ?(?P<then>\d\d?)[-/.] ?{_YEAR}", rf"[t, ]+{_TIME}"),
        (rf"(?P<day>\d\d?)\.?[-/ ]?{_MONTH}[-/ ]?{_YEAR}", rf"[:, ]+{_TIME}"),
        (rf"{_MONTH}[-/ ](?P<day>\d\d?),?[-/ ]{_YEAR}", rf"[, ]+{_TIME}"),
        (r"(?P<year>[12]\d{3})(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)", rf"[t_: ]?{_DIGITS}"),
    ]
]
_TIME_OF_DAY = rf"^{_TIME}(?: ?[-–].*)?$"


@dataclass(frozen=True)
class Fields:
    """The parts of some cells, by one pattern."""

    parts: pa.StructArray

    @classmethod
    def of(cls, column: pd.Series, pattern: str) -> "Fields":
        cells = pa.array(column.astype("string"), pa.string())
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        return cls(pc.extract_regex(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), pattern))

    @property
    def share(self) -> float:
        """Of the cells, those that fit the pattern."""
        return 1 - self.parts.null_count / len(self.parts)

    def __contains__(self, name: str) -> bool:
        return self.parts.type.get_field_index(name) >= 0

    def number(self, name: str) -> Floats:
        """0 for a part that is left out, and NaN for a cell that does not fit."""
        cells = pc.struct_field(self.parts, name)
        numbers = pc.if_else(pc.equal(cells, ""), "0", cells).cast(pa.float64())
        return numbers.to_numpy(zero_copy_only=False)

    def coded(self, name: str, codes: dict[str, int]) -> Floats:
        """NaN for any other text."""
        places = pc.index_in(pc.struct_field(self.parts, name), pa.array(list(codes)))
        return pa.array(codes.values(), pa.float64()).take(places).to_numpy(zero_copy_only=False)


def date_pattern(column: pd.Series) -> str | None:
    """The form that most of these cells have, if they are dates."""
    return next((form for form in _FORMS if Fields.of(column, form).share > 0.5), None)


def holds_times_of_day(column: pd.Series) -> bool:
    return Fields.of(column, r"^(?P<time>\d\d?(?::\d\d| ?[ap]m))").share > 0.5


def times_of_day(column: pd.Series) -> Floats:
    return time_of_day(Fields.of(column, _TIME_OF_DAY))


def time_of_day(fields: Fields) -> Floats:
    """Since midnight; NaN where it is no time."""
    hour, minute, second = map(fields.number, ("hour", "minute", "second"))
    if "half" in fields:
        half = fields.coded("half", {"am": 0, "pm": 12})
        hour = np.where(np.isnan(half), hour, hour % 12 + half)
    valid = (hour <= 25) & (minute < 60) & (second < 60)
    return np.where(valid, hour * HOUR + minute * MINUTE + second * SECOND, np.nan)


def utc_offset(fields: Fields) -> Floats:
    """How far the clock is ahead of UTC; NaN where the text does not say."""
    ahead = fields.number("ahead") * HOUR + fields.number("minutes_ahead") * MINUTE
    signed = fields.coded("sign", {"+": 1, "-": -1}) * ahead
    return np.where(np.isnan(signed), fields.coded("utc", {"z": 0}), signed)


def days_of(fields: Fields, day_first: Callable[[], bool]) -> Floats:
    """Since 1970; NaN where it is no date."""
    year = fields.number("year")
    if "first" in fields:
        day, month = map(fields.number, ("first", "then") if day_first() else ("then", "first"))
    else:
        day = fields.number("day")
        month = fields.coded("name", _MONTH_NUMBERS) if "name" in fields else fields.number("month")
    return civil_days(year, month, day)


def civil_days(year: Floats, month: Floats, day: Floats) -> Floats:
    """Since 1970; NaN where there is no such date. Two digits are a year from 1969 to 2068."""
    year = year + np.select([year < 69, year < 100], [2000, 1900], 0)
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (year < 10**5)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype("M8[M]")
    first, following = (m.astype("M8[D]").astype(np.int64) for m in (months, months + 1))
    return np.where(valid & (first + day <= following), first + day - 1, np.nan)
