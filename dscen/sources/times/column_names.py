"""The names of columns and dimensions that hold the time, or a part of it.

Which columns become labels is promised to users, and follows from these names. So a new name of
a calendar column goes among the `ambiguous` ones, which never make a label.
"""

import re
from dataclasses import dataclass

DATE_NAME = re.compile(r"date|dates|datum|datetime|date[ _]time|timestamp|fecha", re.IGNORECASE)
"""A column of this name is a label, even if it holds numbers."""
UNIX_TIME_NAME = re.compile(r"(?:.*[ _])?(?:time|ts|epoch|unix)", re.IGNORECASE)
"""A column of this name is a label if all its numbers can be Unix times."""
TIME_HEADING = re.compile(
    r"|(?:(?:obs\w*|time)[ _])?(?:dates?|datum|time|timestamp|period|day|tag|zeit|fecha)", re.I
)
"""A header starts with such a cell, or with an empty one, above a column of dates."""
TIME_DIMENSIONS = {"time", "times", "date", "dates", "datetime", "timestamp", "valid_time"}
"""A cube's dimension of this name is its time, whatever its coordinate holds."""


@dataclass(frozen=True)
class _Names:
    """The names of one part of a date, as patterns, from the surest to the least sure."""

    words: str | None = None
    """These make a label beside a column of years, and get a note if they stay variables."""
    variants: str | None = None
    """These make a label beside a column of years."""
    codes: str | None = None
    """These make a label only beside "yy" or "yyyy". Beside "Year", "mm" is more often the rain."""
    ambiguous: str | None = None
    """These count only in a column that is a label already: "min" may be a minimum."""


_CALENDAR = {
    "year": _Names("year|jahr", "years|année|año|anno", "yy|yyyy", "yr|annee"),
    "month": _Names("month|monat", "mo", "mm", "mon|mois|mes|mese"),
    "day": _Names("day|tag", "dy", "dd", "day[ _]?of[ _]?month|jour|día|dia|giorno"),
    "hour": _Names(
        "hour|stunde", "hr", "hh", "he|hour[ _]?(?:of[ _]?day|ending|beginning)|heure|hora|ora"
    ),
    "minute": _Names("minute", codes="mn", ambiguous="min"),
    "second": _Names(codes="ss"),
}
_OTHER_WORDS = "quarter|week|woche|weekday|period|date|time|timestamp|datetime"
_ALL_WORDS = "|".join([*(names.words for names in _CALENDAR.values() if names.words), _OTHER_WORDS])
_CALENDAR_PHRASE = rf"(?:settlement[ _]?)?(?:{_ALL_WORDS})(?:[ _]?of[ _]?(?:year|month|week|day))?"
_TIME_WORDS = (
    rf"(?:{_ALL_WORDS}|datum|zeit|fecha|heure|hora|ora|block|step|timestep|slot|interval)s?"
)


def calendar_part(name: str, *, codes: bool = True, ambiguous: bool = True) -> str | None:
    """Return the part of a date that a column's name stands for, such as "year" or "hour".

    `codes` and `ambiguous` say whether those less sure kinds of name count.
    """
    for part, names in _CALENDAR.items():
        if (
            _matches(names.words, name)
            or _matches(names.variants, name)
            or (codes and _matches(names.codes, name))
            or (ambiguous and _matches(names.ambiguous, name))
        ):
            return part
    return None


def is_year_code(name: str) -> bool:
    """Tell whether the name is "yy" or "yyyy", beside which "mm" and "dd" are parts of a date."""
    return _matches(_CALENDAR["year"].codes, name)


def sounds_like_calendar(name: str) -> bool:
    """Tell whether the name spells out a part of a date, as "Week" and "hour_of_day" do."""
    return _matches(_CALENDAR_PHRASE, name)


def words_of(name: str) -> str:
    """Split a name such as "EventId" or "INTERVAL_END" into words in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def speaks_of_time(name: str) -> bool:
    """Tell whether some word of the name is one for a time, or for a part of the day."""
    return any(_matches(_TIME_WORDS, word) for word in words_of(name).split())


def speaks_of_ends(name: str) -> bool:
    """Tell whether the name says that its times end their steps, as "INTERVAL_END" does."""
    words = set(words_of(name).split())
    return bool(words & {"end", "ending", "ende"}) and not words & {"start", "begin"}


def names_series(name: str) -> bool:
    """Tell whether the name is one for what a long table sets side by side, such as "zone"."""
    kinds = "zone|area|region|bus|node|station|site|member|scenario|run|trial|reali[sz]ation"
    return _matches(f"(?:{kinds})(?: id| no| number)?", words_of(name))


def names_horizons(name: str) -> bool:
    """Tell whether the name is one for the years of a plan, as "investment_period" is."""
    return _matches(r"(?:.* )?(?:period|horizon|year)", words_of(name))


def _matches(pattern: str | None, name: str) -> bool:
    return pattern is not None and re.fullmatch(pattern, name, re.IGNORECASE) is not None
