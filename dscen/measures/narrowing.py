"""Reading a panel again and again, until the brackets of some quantiles are narrow enough.

A measurement is a generator: it yields the statistic that it needs next, is sent the finished
result, and in the end returns its figures. So any number of them can share each read.
"""

import itertools
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np

from dscen.engine import Partial, Runner, Statistic, Together
from dscen.engine.passes.profile import Tile
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.binning import Screen, merge_bins
from dscen.numerics.brackets import FEWEST_BINS, MOST_BINS_OF_ONE, Brackets, Reading

Figures = TypeVar("Figures")
Measurement: TypeAlias = Generator[Statistic, Any, Figures]

QUANTILE_PRECISION = 5e-4
CVAR_PRECISION = 1e-5
ROUNDING = 1e-13
"""A computed value may differ by this share in another product, or on another kind of processor."""
# Each read shrinks a bracket at least 64-fold, so this many cross the whole range of floats.
_MOST_READS = 360
_BINS_NEAR_ZERO = 2**15
"""So many settle nine in ten of the quantiles whose bracket holds zero."""
MOST_BINS, MOST_BRACKETS = 3 * 2**17, 120_000
"""A search has a bracket for each pair of a level and a loss or portfolio."""


def measure(runner: Runner, measurement: Measurement[Figures]) -> Figures:
    """Read the panel as often as the measurement asks, and return its figures."""
    n_used, found = runner.tally.used, None
    # Programs may rely on these names in progress reports.
    for stage in itertools.chain(["measure"], itertools.repeat("refine", _MOST_READS)):
        try:
            statistic = measurement.send(found)
        except StopIteration as end:
            return end.value
        found = runner.read(statistic, stage)
        if n_used and runner.tally.used != n_used:
            break
    raise changing_values()


def once(statistic: Statistic) -> Measurement[Any]:
    """Measure one statistic, in the first read."""
    return (yield statistic)


def together(
    measurements: Mapping[Any, Measurement[Any]],
    join: Callable[[dict[Any, Statistic]], Statistic] = Together,
) -> Measurement[dict[Any, Any]]:
    """Let measurements share their reads, and return their figures under the same keys.

    `join` makes one statistic of those that are asked for, which finishes as a dict of them all.
    """
    figures, found = {}, dict.fromkeys(measurements)
    while True:
        asked = {}
        for key in list(found):
            try:
                asked[key] = measurements[key].send(found.pop(key))
            except StopIteration as end:
                figures[key] = end.value
        if not asked:
            return figures
        found = yield join(asked)
        if len(found) < len(asked):  # A group has lost its rows.
            raise changing_values()


@dataclass(frozen=True)
class BracketBins(Statistic):
    """The bins of brackets on the columns of tiles, or on projections of the standardised ones."""

    brackets: Brackets
    counts: Integers
    """Each quantile has so many of the brackets."""
    budget: int
    projections: Floats | None = None

    @cached_property
    def _screen(self) -> Screen | None:
        return self.brackets.screen(self.projections)

    def start(self) -> Partial:
        return {"bins": self.brackets.empty_bins(self.budget), "mass": np.zeros(1)}

    def add(self, state: Partial, rows: Tile) -> Partial:
        values = rows.values if self.projections is None else rows.standardised
        self.brackets.count(values, rows.weights, state["bins"], self._screen)
        state["mass"] += rows.weights.sum()
        return state

    def merge(self, left: Partial, right: Partial) -> Partial:
        return {
            "bins": merge_bins(left["bins"], right["bins"]),
            "mass": left["mass"] + right["mass"],
        }

    def finish(self, total: Partial) -> Reading:
        return self.brackets.read(total["bins"], total["mass"].item()).joined(self.counts)


@dataclass
class QuantileSearch:
    """The search for some series' quantiles and CVaRs, one of each for every bracket."""

    brackets: Brackets
    """Those that are still open."""
    ranges: Floats
    """(2, series): no value of a series lies outside these."""
    widths: Floats | None
    """A quantile is settled to a share of its own size, or of this width if that is less. Without
    the widths, no quantile is wanted."""
    means: Floats | None = None
    """A CVaR is settled to a share of its size, or of its distance from this mean if that is less.
    Without the means, no CVaR is wanted."""
    projections: Floats | None = None
    """The series are these combinations of the standardised columns, or else the columns."""
    is_computed: bool = True
    """Computed values may be rounded differently in each read. Stored ones are not."""
    budget: int = MOST_BINS
    """A read counts the values into at most about so many bins in all."""

    def __post_init__(self) -> None:
        count = len(self.brackets)
        self.quantiles, self.cvars, self.cvar_errors = np.empty((3, count))
        self.quantile_bounds = np.empty((count, 2))
        self._open, self._is_first = np.arange(count), True

    @property
    def is_settled(self) -> bool:
        return len(self._open) == 0

    def settled(self) -> Measurement[None]:
        """Ask for statistics of tiles until every figure is settled."""
        while not self.is_settled:
            self.advance((yield self.bins()))

    def bins(self) -> BracketBins:
        """Make the statistic of the next read, with room for rounding at the brackets' ends."""
        brackets = self.brackets.widened(self._rounding(self.brackets))
        count = len(brackets)
        if self._is_first:
            # Bins that fit the cache are faster, so take no more than would settle most quantiles.
            # The few that need more, as they lie near zero, get them from several brackets.
            with np.errstate(all="ignore"):
                needed = 1.1 * (brackets.high - brackets.low) / self._tolerance(brackets)
            has_zero = (brackets.low < 0) & (brackets.high > 0) & (self.widths is not None)
            needed = np.where(has_zero, np.inf, np.fmax(needed, 1)).clip(max=_BINS_NEAR_ZERO)
            most = np.clip(self.budget // count, FEWEST_BINS, MOST_BINS_OF_ONE)
            for n_bins in np.geomspace(FEWEST_BINS, most, 16).astype(np.int64):
                counts = np.ceil(needed / n_bins).astype(np.int64)
                if counts.sum() <= count + min(count // 4, 32) + 4:
                    budget = int(n_bins * counts.sum())
                    return BracketBins(brackets.cut(counts), counts, budget, self.projections)
        return BracketBins(brackets, np.ones(count, np.int64), self.budget, self.projections)

    def advance(self, reading: Reading) -> None:
        """Take the answers from a whole read, and narrow the brackets."""
        length, noise = reading.high - reading.low, 4 * self._rounding(reading)
        # In a bin of one value, a CVaR's error is only the rounding of its sums.
        cvar_errors = np.minimum(reading.cvar_error, length)
        self.quantiles[self._open], self.cvars[self._open] = reading.quantile, reading.cvar
        self.quantile_bounds[self._open] = np.column_stack([reading.low, reading.high])
        self.cvar_errors[self._open] = cvar_errors
        is_met = reading.found & (length <= self._tolerance(reading) + noise)
        if self.means is not None:
            excess = reading.cvar - self.means[self.brackets.series]
            size = np.minimum(np.abs(reading.cvar), np.abs(excess))
            is_met &= cvar_errors <= CVAR_PRECISION * size + noise
        self.brackets = self.brackets.narrowed(reading, self.ranges)[~is_met]
        self._open, self._is_first = self._open[~is_met], False

    def _tolerance(self, interval: Brackets | Reading) -> Floats:
        """Return how wide an interval around each quantile may stay."""
        if self.widths is None:
            return np.full(len(self.brackets), np.inf)
        size = np.minimum(_nearer_end(interval), self.widths[self.brackets.series])
        return QUANTILE_PRECISION * size

    def _rounding(self, interval: Brackets | Reading) -> Floats:
        """Bound the rounding of a value in each interval."""
        if not self.is_computed:
            return np.zeros(len(self.brackets))
        if self.projections is None:
            return ROUNDING * _nearer_end(interval)
        # A projection's terms may cancel, and their rounding stays.
        terms = np.abs(self.projections).sum(axis=1)[self.brackets.series]
        return ROUNDING * terms * np.maximum(_nearer_end(interval), 1.0)


def typical_widths(sample: Floats) -> Floats:
    """Measure each series' width in a way that neither an offset nor a wild value inflates."""
    some = sample[:, :: max(sample.shape[1] // 4096, 1)]
    low, high = np.quantile(some, [0.05, 0.95], axis=1, method="inverted_cdf")
    return high - low


def changing_values() -> DscenError:
    """Make the error for reads of one panel that disagree."""
    return DscenError(
        "The panel, or a `loss` of it, gave other values each time that it was read. Wait until "
        "nothing writes to it; if either is computed from random numbers, fix their seed."
    )


def _nearer_end(interval: Brackets | Reading) -> Floats:
    """Return the size of the end that is nearer to zero."""
    return np.minimum(np.abs(interval.low), np.abs(interval.high))
