"""What the reports show, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import pandas as pd

from dscen.measures.reports.views import Scene
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.scaling import Spread

MOST_YEARS = 30
"""The calendar of typical periods has at most so many rows."""


class Card(NamedTuple):
    """A large figure at the top of a page."""

    name: str
    figure: str
    remark: str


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


class TailChart(NamedTuple):
    """The signed errors of one family of portfolios, with the shape (portfolios, levels)."""

    title: str
    levels: Sequence[float]
    errors: Floats


class LossCurves(NamedTuple):
    """The upper tails of k losses on the panel, and the same losses at the scenarios."""

    names: Sequence[Any]
    levels: Sequence[float]
    thresholds: Floats
    probabilities: Floats
    """Both have the shape (k, steps): each threshold is exceeded with its probability."""
    scenarios: Floats
    """The shape is (k, scenarios)."""


class PairedTable(NamedTuple):
    """A table of text whose rows come in pairs: the panel's figures, then the scenarios'."""

    title: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True, kw_only=True)
class CheckContents:
    """What the page of a check shows."""

    summary: Summary
    scene: Scene
    panel_quantiles: Floats
    scenario_quantiles: Floats
    """Both are (d, 7), from 1 % to 99 %, in standard deviations from the panel's mean."""
    furthest_first: Integers
    """The variables, ordered by how far their quantiles are off."""
    variables: PairedTable
    tails: Sequence[TailChart]
    losses: PairedTable | None
    groups: PairedTable | None
    loss_curves: LossCurves | None
    furthest_losses: Sequence[int]
    """The losses, ordered by how far they are off."""
    measures: Sequence[tuple[str, str]]
    n_passes: int
    seed: int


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
