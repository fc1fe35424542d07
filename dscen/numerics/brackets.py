"""Quantiles and CVaR of streams too long to sort, to a proven precision.

Each wanted quantile has a bracket. A read of the stream sums the mass above the bracket and bins
the values inside it. The least and greatest value of the bin that holds the quantile are the next
bracket. A sample only suggests the first one: a wrong guess costs a read, and no accuracy.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from dscen.numerics import binning, lanes
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.binning import GREATEST, MASS, Screen

FEWEST_BINS, MOST_BINS_OF_ONE = 64, 8192
_SORTED_ROWS = 2**13
"""Only so many rows of a sample are sorted. Counting the others is far cheaper."""
_STANDARD_ERRORS = 4.5
# Twenty weights of 0.05 must reach the level 0.95 with nineteen, however their sum is rounded.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Reading:
    """What one read proves of each quantile, and of the mean of the values above it."""

    found: Flags
    """Whether the quantile was in its bracket. If not, only `low` and `high` mean anything, and
    one of them is infinite."""
    low: Floats
    high: Floats
    quantile: Floats
    """It is `low` or `high`, and so a value that occurs in the stream."""
    cvar: Floats
    cvar_error: Floats
    """The true CVaR is at most this far from `cvar`."""

    def joined(self, counts: Integers) -> "Reading":
        """Of brackets that were `cut` into so many, keep the one that holds the quantile."""
        starts = np.cumsum(counts) - counts
        chosen = starts + np.minimum(
            np.add.reduceat(self.high == np.inf, starts, dtype=int), counts - 1
        )
        return Reading(*(getattr(self, member.name)[chosen] for member in fields(self)))


@dataclass(frozen=True)
class Brackets:
    """One entry for each pair of a series of values and a level."""

    series: Integers
    level: Floats
    low: Floats
    high: Floats

    @classmethod
    def around(
        cls,
        sample: Floats,
        levels: Floats,
        projections: Floats | None = None,
        *,
        is_whole: bool = False,
    ) -> "Brackets":
        """Guess brackets from (k, n) equally likely values of the series, or of what is projected.

        A sample that `is_whole` is the stream itself, and needs next to no margin.
        """
        size = sample.shape[1]
        some = np.ascontiguousarray(sample[:, :: -(-size // _SORTED_ROWS)])
        n_some = some.shape[1]
        ranks = n_some * _likely_levels(levels, n_some, is_whole and n_some == size)
        ranks, ends = ranks.astype(np.int64).clip(max=n_some - 1), []
        count = len(sample if projections is None else projections)
        for first in range(0, count, 32):  # Only a few series are in memory at a time.
            own = slice(first, first + 32)
            values = some[own] if projections is None else projections[own] @ some
            upper = np.partition(values, ranks.min())[:, ranks.min() :]
            ends.append(np.sort(upper)[:, ranks - ranks.min()])
        low, high = np.vstack(ends).swapaxes(0, 1).reshape(2, -1)
        wide = cls(np.repeat(np.arange(count), len(levels)), np.tile(levels, count), low, high)
        return wide if n_some == size else wide._sharpened(sample, projections, is_whole)

    def _sharpened(self, sample: Floats, projections: Floats | None, is_whole: bool) -> "Brackets":
        """Narrow the guess by counting a larger sample than it was made from."""
        size = sample.shape[1]
        bins = self.empty_bins(size)
        self.count(sample, np.ones(size), bins, self.screen(projections))
        lower, upper = (
            replace(self, level=level).read(bins, size)
            for level in _likely_levels(self.level, size, is_whole).clip(max=1 - 0.5 / size)
        )
        low, high = np.clip([lower.low, upper.high], self.low, self.high)
        return replace(self, low=low, high=high)

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, chosen: Flags | Integers) -> "Brackets":
        return Brackets(*(getattr(self, member.name)[chosen] for member in fields(self)))

    def widened(self, margin: Floats) -> "Brackets":
        return replace(self, low=self.low - margin, high=self.high + margin)

    def cut(self, counts: Integers) -> "Brackets":
        """Cut each bracket into so many equal ones, which `Reading.joined` puts together again."""
        cut = self[np.repeat(np.arange(len(self)), counts)]
        steps = np.arange(len(cut)) - np.repeat(np.cumsum(counts) - counts, counts)
        low = cut.low.copy()
        later = np.flatnonzero(steps)
        low[later] += (cut.high[later] - low[later]) * (steps / np.repeat(counts, counts))[later]
        high = cut.high.copy()
        high[later - 1] = low[later]
        return replace(cut, low=low, high=high)

    def empty_bins(self, budget: int) -> Floats:
        """Make about `budget` bins in all. Each bracket's last one is for everything above it."""
        of_one = np.zeros((int(np.clip(budget // len(self), FEWEST_BINS, MOST_BINS_OF_ONE)) + 1, 4))
        of_one[:, GREATEST:] = -np.inf
        bins = lanes.aligned(len(self), of_one.size).reshape(len(self), -1, 4)
        bins[:] = of_one
        return bins

    def screen(self, projections: Floats | None) -> Screen | None:
        """Prepare to count series that are these rows of factors times the variables, if any."""
        return None if projections is None else Screen.of(projections, self.series, self.low)

    def count(
        self, values: Floats, weights: Floats, bins: Floats, screen: Screen | None = None
    ) -> None:
        """Add (k, n) values of the series to the bins; or of variables, if they are projected."""
        binning.count(values, weights, self.series, np.array([self.low, self.high]), bins, screen)

    def read(self, bins: Floats, total: float) -> Reading:
        """Interpret the bins of a whole stream whose weights add up to `total`."""
        each, downward = np.arange(len(self)), bins[:, ::-1]
        tail = (1 - self.level) * total
        reached = np.cumsum(downward[..., :GREATEST], axis=1)
        place = (reached[..., MASS] <= (tail + _ROUNDING * total)[:, None]).sum(axis=1)
        above, below = place == 0, place == bins.shape[1]
        found = ~above & ~below
        place = np.clip(place, 1, bins.shape[1] - 1)
        mass, mass_sum, greatest, minus_least = downward[each, place].T
        bottom, top = np.where(found, [-minus_least, greatest], 0.0)
        higher, higher_sum = reached[each, place - 1].T
        low = np.select([above, below], [self.high, -np.inf], bottom)
        high = np.select([above, below], [np.inf, self.low], top)
        # The tail takes the top `share` of the bin, whose sum lies between these two.
        share = np.clip(tail - higher, 0, mass)
        least = share * (mass_sum / np.where(mass > 0, mass, 1.0))
        most = np.minimum(share * top, mass_sum - (mass - share) * bottom)
        return Reading(
            found,
            low,
            high,
            quantile=np.where(share < mass / 2, high, low),
            cvar=(higher_sum + (least + most) / 2) / tail,
            cvar_error=np.abs(most - least) / 2 / tail,
        )

    def narrowed(self, reading: Reading, ranges: Floats) -> "Brackets":
        """Return the next brackets, for series whose values lie within these (2, k) ranges."""
        floor, ceiling = ranges[:, self.series]
        low = np.where(reading.low > -np.inf, reading.low, np.minimum(floor, reading.high))
        high = np.where(reading.high < np.inf, reading.high, np.maximum(ceiling, reading.low))
        return replace(self, low=low, high=high)


def _likely_levels(levels: Floats, size: int, is_whole: bool) -> Floats:
    """Return the lower and the upper levels of a sample between which each quantile lies."""
    errors = 0.0 if is_whole else np.sqrt(levels * (1 - levels) / size)
    margin = _STANDARD_ERRORS * errors + 1 / size
    return np.clip([levels - margin, levels + margin], 0, 1)
