"""Reading a panel again and again, until the brackets of some quantiles are narrow enough."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.engine import Partial, Statistic
from dscen.engine.passes.profile import Tile
from dscen.errors import DscenError
from dscen.numerics.arrays import Flags, Floats
from dscen.numerics.brackets import Brackets, Reading, merge_bins
from dscen.numerics.scaling import Spread

QUANTILE_PRECISION = 5e-4
CVAR_PRECISION = 1e-5
ROUNDING = 1e-13
"""A computed value may differ by this share in another product, or on another kind of processor."""
FIRST_STAGE, NARROWING_STAGE = "measure", "refine"
"""Progress reports give the reads these names, on which programs may rely."""
# Each read shrinks a bracket at least 64-fold, so this many cross the whole range of floats.
_MOST_READS = 360


@dataclass(frozen=True)
class BracketBins(Statistic):
    """The bins of brackets on the columns of tiles, or on projections of the standardised ones."""

    brackets: Brackets
    budget: int
    projections: Floats | None = None

    def start(self) -> Partial:
        return {"bins": self.brackets.empty_bins(self.budget)}

    def add(self, state: Partial, rows: Tile) -> Partial:
        values = rows.values if self.projections is None else rows.standardised
        self.brackets.count(values, rows.weights, state["bins"], self.projections)
        return state

    def merge(self, left: Partial, right: Partial) -> Partial:
        return {"bins": merge_bins(left["bins"], right["bins"])}

    def finish(self, total: Partial) -> Floats:
        return total["bins"]


@dataclass(frozen=True)
class Precision:
    """What must be known of each series. A figure whose member is `None` is not wanted."""

    widths: Floats | None = None
    """A quantile is settled to a share of its own size, or of this width if that is less."""
    means: Floats | None = None
    """A CVaR is settled to a share of its own size, or of its distance from this mean if less."""

    def is_met(self, reading: Reading, brackets: Brackets, noise: Floats) -> Flags:
        """Tell which brackets need no further read, if each one's values are only so exact."""
        is_met, length = reading.found, reading.high - reading.low
        if self.widths is not None:
            size = np.minimum(_nearer_end(reading), self.widths[brackets.series])
            is_met = is_met & (length <= QUANTILE_PRECISION * size + noise)
        if self.means is not None:
            excess = reading.cvar - self.means[brackets.series]
            size = np.minimum(np.abs(reading.cvar), np.abs(excess))
            # In a bin of one value, the error is only the rounding of its sums.
            error = np.minimum(reading.cvar_error, length)
            is_met = is_met & (error <= CVAR_PRECISION * size + noise)
        return is_met


def typical_widths(spread: Spread, sample: Floats) -> Floats:
    """Measure each series' width in a way that neither an offset nor a wild value inflates."""
    low, high = np.quantile(sample, [0.05, 0.95], axis=1, method="inverted_cdf")
    return np.minimum(spread.deviation, high - low)


@dataclass(frozen=True)
class Series:
    """How the values whose quantiles are sought are got from a tile, and how exact they are."""

    budget: int
    """A read counts them into about so many bins in all."""
    projections: Floats | None = None
    """The series are these combinations of the standardised columns, or else the columns."""
    is_computed: bool = True
    """Computed values may be rounded differently in each read. Stored ones are not."""

    def bins(self, brackets: Brackets) -> BracketBins:
        """Make the statistic that counts these brackets, with room for rounding at their ends."""
        widened = brackets.widened(self.rounding(brackets, _nearer_end(brackets)))
        return BracketBins(widened, self.budget, self.projections)

    def rounding(self, brackets: Brackets, sizes: Floats) -> Floats:
        """Bound the rounding of a value of the given size in each bracket."""
        if not self.is_computed:
            return np.zeros(len(brackets))
        if self.projections is None:
            return ROUNDING * sizes
        # A projection's terms may cancel, and their rounding stays.
        terms = np.abs(self.projections).sum(axis=1)[brackets.series]
        return ROUNDING * terms * np.maximum(sizes, 1.0)


class QuantileSearch:
    """The quantiles and CVaRs found so far, one for each bracket, and the brackets still open."""

    def __init__(self, series: Series, brackets: Brackets, precision: Precision):
        self.quantiles, self.cvars, self.cvar_errors = np.empty((3, len(brackets)))
        self.quantile_bounds = np.empty((len(brackets), 2))
        self._series, self._brackets, self._precision = series, brackets, precision
        self._open = np.arange(len(brackets))

    @property
    def is_settled(self) -> bool:
        return len(self._open) == 0

    def bins(self) -> BracketBins:
        """Make the statistic that the next read must gather."""
        return self._series.bins(self._brackets)

    def advance(self, bins: Floats, total_weight: float) -> None:
        """Take the answers from the bins of a whole read, and narrow the brackets."""
        brackets = self.bins().brackets
        reading = brackets.read(bins, total_weight)
        self.quantiles[self._open], self.cvars[self._open] = reading.quantile, reading.cvar
        self.quantile_bounds[self._open] = np.column_stack([reading.low, reading.high])
        self.cvar_errors[self._open] = np.minimum(reading.cvar_error, reading.high - reading.low)
        noise = 4 * self._series.rounding(brackets, _nearer_end(reading))
        is_open = ~self._precision.is_met(reading, brackets, noise)
        self._brackets, self._open = brackets.narrowed(reading)[is_open], self._open[is_open]


def narrow(
    searches: Mapping[Any, QuantileSearch],
    first_bins: Mapping[Any, Floats],
    total_weight: float | Mapping[Any, float],
    read_again: Callable[[Mapping[Any, Statistic]], Mapping[Any, Floats]],
) -> None:
    """Settle the searches, from the bins of their first read and as many more as they need.

    `read_again` gathers the given statistics of tiles in one pass, and returns them by name.
    Searches that see different rows, as those of groups do, each have a total weight.
    """
    weights = (
        total_weight if isinstance(total_weight, Mapping) else dict.fromkeys(searches, total_weight)
    )
    bins = first_bins
    for _ in range(_MOST_READS):
        for name, search in searches.items():
            search.advance(bins[name], weights[name])
        searches = {name: search for name, search in searches.items() if not search.is_settled}
        if not searches:
            return
        bins = read_again({name: search.bins() for name, search in searches.items()})
    raise changing_values()


def changing_values() -> DscenError:
    """Make the error for reads of one panel that disagree."""
    return DscenError(
        "The panel, or a `loss` of it, gave other values each time that it was read. Wait until "
        "nothing writes to it; if either is computed from random numbers, fix their seed."
    )


def _nearer_end(interval: Brackets | Reading) -> Floats:
    """Return the size of the end that is nearer to zero."""
    return np.minimum(np.abs(interval.low), np.abs(interval.high))
