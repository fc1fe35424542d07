r"""The one grammar of dates: how they are spelt, and what a spelling means.

Each way to write a day is a row of `_DAYS`. The readers recognise dates by those rows, and the
clocks parse them by the same rows, so a new spelling is entered once. The patterns are in lower
case and in the syntax of RE2, which Arrow uses; `[\pL]` is any letter.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dscen.numerics.arrays import Floats
from dscen.sources.times.calendars import HOUR, MINUTE, SECOND, civil_days, full_years

# Digits alone may be any number, so a reader takes them for a time only from 1600 to 2199.
YEAR = r"(?:1[6-9]|2[01])\d\d"
UNIX_TIME = r"1\d{9}(?:\d{3}){0,3}"
_MM, _DD = "(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_DIGITS_ALONE = rf"{YEAR}{_MM}(?:{_DD}(?:(?:[01]\d|2[0-4])(?:[0-5]\d){{0,2}})?)?"
COMPACT_DATE = rf"{_DIGITS_ALONE}(?:\.0)?"
_MARK = "[,.' ’\u00a0\u202f]"
_GROUPED_DATE = rf"(?:1[6-9]|2[01]){_MARK}\d\d(?:0{_MARK}[1-9]|1{_MARK}[0-2]){_DD}"
DIGIT_DATE = f"(?:{COMPACT_DATE}|{_GROUPED_DATE})"
"""This matches 19260701, and also 19,260,701 from a spreadsheet that took it for a number."""

_MONTH_STARTS = {
    1: "jan ene gen",
    2: "feb fév fev féb",
    3: "mar mär mrz mrt",
    4: "apr avr abr",
    5: "may mai mei mag maj",
    6: "jun juin giu",
    7: "jul juil lug",
    8: "aug aoû aou ago",
    9: "sep set",
    10: "oct okt ott out",
    11: "nov marras",
    12: "dec dez déc dic",
}
_MONTH_NUMBERS = {
    start: number for number, starts in _MONTH_STARTS.items() for start in starts.split()
}
# The longest start is tried first. A bare "jui" is June or July: a month, but with no number.
_MONTH = rf"(?P<name>{'|'.join(sorted(_MONTH_NUMBERS, key=len, reverse=True))}|jui)[\pL]*\.?"

_ANY_YEAR = r"(?P<year>\d{4}|\d\d)"
_YEAR_FIRST = r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
_YEAR_LAST = rf"(?P<first>\d\d?)[-/.] ?(?P<then>\d\d?)[-/.] ?{_ANY_YEAR}"
_DAYS = [
    # The day, and what stands between it and a time of day.
    (_YEAR_FIRST, "[t_, ]+"),
    (_YEAR_LAST, "[t, ]+"),
    (rf"(?P<day>\d\d?)\.?[-/ ]?{_MONTH}[-/ ]?{_ANY_YEAR}", "[:, ]+"),
    (rf"{_MONTH}[-/ ](?P<day>\d\d?),?[-/ ]{_ANY_YEAR}", "[, ]+"),
    (rf"(?P<year>\d{{4}})\.?[-/ ]?{_MONTH}[-/ ]?(?P<day>\d\d?)", "[t_, ]+"),
    (r"(?P<year>\d{4})[年년] ?(?P<month>\d\d?)[月월] ?(?P<day>\d\d?)[日일]", " *"),
]
_PARTIAL_DATES = [
    # These name no day, so they mark a row as dated, but no clock reads them.
    r"\d\d?:\d\d",
    rf"{YEAR}(?:[-/:]|[- :]?[qmwh])\d\d?",
    rf"(?:\d\d?[-/]|q\d[- /]?){YEAR}",
    rf"(?:\d{{1,4}}\.?[-/ ]?)?{_MONTH}[-/ ]?\d{{1,4}}",
    rf"{YEAR}[- ]?{_MONTH}",
]

_TIME = (
    r"(?P<hour>\d\d?)(?:[:.h時时시] ?(?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:\.\d+)?))?)?"
    r"[時时시分분]? ?(?:(?P<half>[ap])\.? ?m\.?)?"
)
_COMPACT_STAMP = (
    rf"(?P<year>[12]\d{{3}})(?P<month>{_MM})(?P<day>[0-3]\d)"
    r"(?:[t_: ]?(?P<hour>\d\d):?(?:(?P<minute>\d\d):?(?P<second>\d\d)?)?)?"
)
_OFFSET = r" ?(?:(?:utc|gmt)?(?P<sign>[+-])(?P<ahead>\d\d):?(?P<minutes_ahead>\d\d)?|(?P<utc>z))"
_STAMPS = [*(f"{day}(?:{joint}{_TIME})?" for day, joint in _DAYS), _COMPACT_STAMP]
_WEEKDAY = r"(?:[\pL]+\.?,? )??"
# A range, as in "00:00 - 00:15", counts by its start.
_FORMS = [rf"^{_WEEKDAY}{stamp}(?:{_OFFSET})?(?: [-–(\pL].*|–.*)?$" for stamp in _STAMPS]
_RANGE_FORMS = [rf"^{_WEEKDAY}{stamp} ?-\d.*$" for stamp in _STAMPS]
"""These read "00:00-01:00" as a range, where the other forms see an offset from UTC."""
_LIKE_DATE = r"(?P<digits>\d\D*\d\D*\d)"
"""Every form has at least three digits, so most other labels are ruled out by one search."""
_TIME_OF_DAY = rf"^{_TIME}(?: ?[-–~].*)?$"


def _any_of(*patterns: str) -> str:
    """Join patterns as alternatives. Their groups lose their names, which must not repeat."""
    return re.sub(r"\(\?P<\w+>", "(?:", f"(?:{'|'.join(patterns)})")


# A reader skips only a short word as a weekday, since a long one may name a subtotal.
DATED = (
    r"(?i)^(?:(?:[a-zà-ÿ]{2,10}\.?,? )??"
    + _any_of(*(day for day, _ in _DAYS), *_PARTIAL_DATES)
    + rf"(?:\D|$)|{DIGIT_DATE}(?:[t ]|[_:]\d\d|$))"
)
"""This matches a cell that starts with a date, a month, a quarter, a week or a time of day."""

_IN_DIGITS = re.compile(
    _any_of(f"{_YEAR_FIRST}.*", f"{_YEAR_LAST}.*", _DIGITS_ALONE)
    + r"|\d+[-/:]\d[-+/:\dTZ .]*",  # Any digits in groups, such as 2019/20 or 12:30.
    re.ASCII,
)


def narrowed_to(cells: pa.Array, pattern: str) -> str:
    """Return a pattern that matches these cells as the given one does, but compiles sooner.

    Arrow compiles a pattern anew in each call, and a class of all letters takes milliseconds.
    """
    is_ascii = pc.all(pc.string_is_ascii(cells), min_count=0).as_py()
    return pattern.replace(r"\pL", "a-zA-Z") if is_ascii else pattern


def is_date_in_digits(cell: str) -> bool:
    """Tell whether a cell is a date or a time without words, which could pass for a figure."""
    return bool(_IN_DIGITS.fullmatch(cell))


@dataclass(frozen=True)
class Fields:
    """The named groups of one pattern, for each cell of a column."""

    groups: pa.StructArray

    @classmethod
    def of(cls, column: pd.Series, pattern: str) -> "Fields":
        cells = pa.array(column.astype("string"), pa.string())
        if isinstance(cells, pa.ChunkedArray):
            cells = cells.combine_chunks()
        for no_break_space in "\u00a0\u202f":
            cells = pc.replace_substring(cells, no_break_space, " ")
        cells = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
        return cls(pc.extract_regex(cells, narrowed_to(cells, pattern)))

    @property
    def share(self) -> float:
        """The share of the cells that fit the pattern."""
        return 1 - self.groups.null_count / len(self.groups)

    def __contains__(self, name: str) -> bool:
        return self.groups.type.get_field_index(name) >= 0

    def number(self, name: str) -> Floats:
        """Read a group as numbers: 0 where it is left out, and NaN where a cell does not fit."""
        cells = pc.struct_field(self.groups, name)
        numbers = pc.if_else(pc.equal(cells, ""), "0", cells).cast(pa.float64())
        return numbers.to_numpy(zero_copy_only=False)

    def length(self, name: str) -> Floats:
        """Count the characters of a group, with NaN where a cell does not fit."""
        lengths = pc.utf8_length(pc.struct_field(self.groups, name))
        return lengths.cast(pa.float64()).to_numpy(zero_copy_only=False)

    def coded(self, name: str, codes: dict[str, int]) -> Floats:
        """Look a group up in `codes`, with NaN for any other text."""
        places = pc.index_in(pc.struct_field(self.groups, name), pa.array(list(codes)))
        return pa.array(codes.values(), pa.float64()).take(places).to_numpy(zero_copy_only=False)


def date_pattern(column: pd.Series) -> str | None:
    """Return the form of date that most of these cells have, if there is one."""
    if Fields.of(column, _LIKE_DATE).share <= 0.5:
        return None
    for form, range_form in zip(_FORMS, _RANGE_FORMS, strict=True):
        fields = Fields.of(column, form)
        if fields.share > 0.5 and not _are_ends_of_ranges(utc_offset(fields)):
            return form
        if Fields.of(column, range_form).share > 0.5:
            return range_form
    return None


def _are_ends_of_ranges(offsets: Floats) -> bool:
    """No zone is over 12 hours behind UTC, and none has more than a few offsets."""
    behind = offsets[offsets < 0]
    return len(np.unique(behind)) > 3 or bool((behind < -12 * HOUR).any())


def holds_times_of_day(column: pd.Series) -> bool:
    """Tell whether most cells are such as "14:30", "2 pm" or "14 - 15"."""
    pattern = r"^(?P<time>\d\d?(?::\d\d|[時时시]| ?[ap]\.? ?m| ?[-–] ?\d\d?$))"
    return Fields.of(column, pattern).share > 0.5


def times_of_day(column: pd.Series) -> Floats:
    """Parse cells such as "14:30" or "2 pm" as microseconds since midnight."""
    return time_of_day(Fields.of(column, _TIME_OF_DAY))


def time_of_day(fields: Fields) -> Floats:
    """Return the microseconds since midnight, with NaN where a cell is no time."""
    hour, minute, second = map(fields.number, ("hour", "minute", "second"))
    if "half" in fields:
        half = fields.coded("half", {"a": 0, "p": 12})
        hour = np.where(np.isnan(half), hour, hour % 12 + half)
    valid = (hour <= 25) & (minute < 60) & (second < 60)
    return np.where(valid, hour * HOUR + minute * MINUTE + second * SECOND, np.nan)


def utc_offset(fields: Fields) -> Floats:
    """Return how far the clock is ahead of UTC, with NaN where the text does not say."""
    if "sign" not in fields:
        return np.full(len(fields.groups), np.nan)
    ahead = fields.number("ahead") * HOUR + fields.number("minutes_ahead") * MINUTE
    signed = fields.coded("sign", {"+": 1, "-": -1}) * ahead
    return np.where(np.isnan(signed), fields.coded("utc", {"z": 0}), signed)


def days_of(fields: Fields, day_first: Callable[[], bool]) -> Floats:
    """Count the days since 1970, with NaN where a cell is no date.

    `day_first` is asked only where the form leaves the order open, as 01/02/2019 does.
    """
    if "first" not in fields:
        day = fields.number("day")
        month = fields.coded("name", _MONTH_NUMBERS) if "name" in fields else fields.number("month")
    elif day_first():
        day, month = fields.number("first"), fields.number("then")
    else:
        month, day = fields.number("first"), fields.number("then")
    return civil_days(full_years(fields.number("year"), fields.length("year")), month, day)
