"""The top of every report, and what that on typical periods shows, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import pandas as pd

from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.scaling import Spread

MOST_YEARS = 30
"""The calendar of typical periods has at most so many rows."""


class Card(NamedTuple):
    """A large figure at the top of a page."""

    name: str
    figure: str
    caption: str


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The top of a page."""

    tone: Literal["close", "apart", "foreign"]
    headline: str
    detail: str
    extent: str
    """What was read."""
    notes: Sequence[str]
    cards: Sequence[Card]


@dataclass(frozen=True, kw_only=True)
class PeriodCurves:
    """Typical periods beside a panel. The columns are the series, and then the stresses."""

    names: Sequence[str]
    n_series: int
    values: Floats
    """(periods, segments, columns)"""
    durations: Integers
    weights: Floats
    is_kept: Flags
    starts: Sequence[str]
    step_length: float
    time_unit: str
    panel_spread: Spread
    panel_curves: Sequence[tuple[Floats, Floats]]
    """For each column: shares of the time, and the values that are exceeded for so long."""
    errors: Floats
    """Each duration curve's error, as a share of its range."""
    n_rows: int

    @property
    def shares(self) -> Floats:
        """(periods, segments): the share of the time that each segment stands for."""
        return self.weights[:, None] * self.durations / self.durations[0].sum()

    @property
    def colour_column(self) -> int:
        """The column whose mean colours the periods: the first stress, or else the first series."""
        return self.n_series if len(self.names) > self.n_series else 0


@dataclass(frozen=True, kw_only=True)
class Calendar:
    """The map from a panel's periods to the typical ones, laid out in rows."""

    cells: Integers
    """The position of the panel's period in each cell, or −1."""
    row_names: Sequence[str]
    is_by_year: bool
    """Whether each row is a year and each cell a day. Otherwise each cell is a period."""
    assignment: Integers
    typical: Integers
    irregular: Integers
    """Both are positions among the panel's periods."""


@dataclass(frozen=True, kw_only=True)
class Course:
    """What a store feels in the order of time: in the panel, and as the map lays it out."""

    times: Floats
    time_unit: str
    stresses: Sequence[str]
    panel_sums: Floats
    mapped_sums: Floats
    """Both are (times, stresses): running sums of each stress less its mean."""
    supplies: Sequence[str]
    """The series, such as wind and sun, whose lulls follow."""
    lull_lengths: Floats
    panel_lulls: Floats
    mapped_lulls: Floats
    """Both are the least supply over each length of time, as a share of its mean."""


@dataclass(frozen=True, kw_only=True)
class PeriodsContents:
    """What the page on typical periods shows."""

    summary: Summary
    source: str
    table: pd.DataFrame
    """A row of text for each typical period."""
    curves: PeriodCurves
    calendar: Calendar | None
    """It is `None` for the segments of a whole series."""
    course: Course | None
