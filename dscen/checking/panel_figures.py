"""What scenarios are checked against: a panel's moments, quantiles and CVaRs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dscen.arrays import Flags, Floats
from dscen.engine import Partial, Runner
from dscen.errors import DscenError
from dscen.losses.brackets import (
    CVAR_PRECISION,
    MOST_READS,
    QUANTILE_PRECISION,
    Brackets,
    Reading,
    merge_bins,
)
from dscen.numerics.moments.monomials import halves
from dscen.passes.accumulators import Accumulator, Products, accumulate
from dscen.passes.profile import Profile
from dscen.passes.tiles import Tile

QUANTILE_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
TAIL_LEVELS = (0.95, 0.99)


@dataclass(frozen=True)
class PanelFigures:
    sequence: Floats
    """The moments of the standardised variables."""
    quantiles: Floats
    """(d, quantile levels)"""
    cvars: Floats
    """(k, tail levels)"""
    extra: Floats | None
    """The total of the extra accumulator, if there was one."""


def measure_panel(
    runner: Runner, profile: Profile, order: int, losses: Floats, extra: Accumulator | None
) -> PanelFigures:
    """Read the panel until every quantile, and the CVaR of each of `losses @ z`, is settled."""
    n_variables, total, used = len(profile.columns), profile.total_weight, runner.tally.used
    searches = {"quantiles": _QuantileSearch(profile), "cvars": _CvarSearch(profile, losses)}
    riders: dict[str, Accumulator] = {"products": Products(n_variables, order)}
    riders |= {} if extra is None else {"extra": extra}
    kept: Partial = {}
    for attempt in range(MOST_READS):
        accumulators = {
            key: search.accumulator() for key, search in searches.items() if len(search.brackets)
        }
        if not accumulators:
            return PanelFigures(
                kept["products"][halves(n_variables, order)] / total,
                searches["quantiles"].answers.reshape(n_variables, -1),
                searches["cvars"].answers.reshape(len(losses), -1),
                kept.get("extra"),
            )
        totals = accumulate(
            runner, profile, accumulators | riders, "refine" if attempt else "measure"
        )
        kept = totals | kept
        if runner.tally.used != used or not _is_standard(kept["products"] / total, profile):
            break
        for key in accumulators:
            searches[key].advance(totals[key], total)
        riders = {}
    raise DscenError(
        "The panel gave other values each time that it was read. Wait until nothing writes to "
        "it; if it is computed from random numbers, fix their seed."
    )


def _is_standard(products: Floats, profile: Profile) -> bool:
    """Whether the second read found the means and variances of the first."""
    linear = np.arange(1, len(profile.columns) + 1)
    gaps = [products[0, linear], products[linear, linear] - (profile.spread.deviation > 0)]
    return bool(np.abs(gaps).max() < 1e-6)


class _Search(ABC):
    """The answers found so far, and the brackets of those that are still open."""

    def __init__(self, brackets: Brackets):
        self.brackets = brackets
        self.answers = np.empty(len(brackets))
        self._open = np.arange(len(brackets))

    @abstractmethod
    def accumulator(self) -> Accumulator:
        """What the next read must count."""

    @abstractmethod
    def _judge(self, reading: Reading) -> tuple[Floats, Flags]:
        """The best answers now, and which are precise enough."""

    def advance(self, bins: Floats, total: float) -> None:
        reading = self._counted().read(bins, total)
        self.answers[self._open], precise = self._judge(reading)
        unsettled = ~(reading.found & precise)
        self.brackets = self.brackets.narrowed(reading)[unsettled]
        self._open = self._open[unsettled]

    def _counted(self) -> Brackets:
        return self.brackets


class _QuantileSearch(_Search):
    def __init__(self, profile: Profile):
        spread, levels = profile.spread, np.array(QUANTILE_LEVELS)
        super().__init__(Brackets.around(profile.sample, levels, spread.least, spread.greatest))
        # Beside an offset of 1e9, a share of the value itself would say nothing.
        low, high = np.quantile(profile.sample, [0.05, 0.95], axis=1, method="inverted_cdf")
        self._spread = np.minimum(spread.deviation, high - low)

    def accumulator(self) -> Accumulator:
        return BracketBins(self.brackets, budget=2**18)

    def _judge(self, reading: Reading) -> tuple[Floats, Flags]:
        size = np.minimum(np.abs(reading.low), np.abs(reading.high))
        size = np.minimum(size, self._spread[self.brackets.series])
        return reading.quantile, reading.high - reading.low <= QUANTILE_PRECISION * size


class _CvarSearch(_Search):
    def __init__(self, profile: Profile, losses: Floats):
        spread = profile.spread
        ends = spread.scaling.standardise(np.array([spread.least, spread.greatest])).T
        reach = 2 * np.abs(losses) @ np.abs(ends).max(axis=1)
        sample = spread.scaling.standardise(profile.sample.T).T
        samples = (row for some in np.array_split(losses, 20) for row in some @ sample)
        super().__init__(Brackets.around(samples, np.array(TAIL_LEVELS), -reach, reach))
        self._losses = losses
        # A loss is rounded differently in another product, or on another kind of processor.
        self._noise = 1e-13 * np.abs(losses).sum(axis=1)

    def accumulator(self) -> Accumulator:
        return BracketBins(self._counted(), budget=2**16, projections=self._losses)

    def _counted(self) -> Brackets:
        size = np.maximum(1.0, np.minimum(np.abs(self.brackets.low), np.abs(self.brackets.high)))
        return self.brackets.widened(self._noise[self.brackets.series] * size)

    def _judge(self, reading: Reading) -> tuple[Floats, Flags]:
        allowed = CVAR_PRECISION * np.abs(reading.cvar) + self._noise[self.brackets.series]
        return reading.cvar, reading.cvar_doubt <= allowed


@dataclass(frozen=True)
class BracketBins(Accumulator):
    """The bins of brackets on the variables, or on projections of the standardised ones."""

    brackets: Brackets
    budget: int
    projections: Floats | None = None

    def start(self) -> Floats:
        return self.brackets.empty_bins(self.budget)

    def add(self, total: Floats, tile: Tile) -> None:
        values = tile.values if self.projections is None else tile.standardised
        self.brackets.count(values, tile.weights, total, self.projections)

    def merge(self, left: Floats, right: Floats) -> Floats:
        return merge_bins(left, right)
