"""Quantiles and CVaR of streams too long to sort, to a proven precision.

Each wanted quantile has a bracket. A read of the stream sums the mass above the bracket and bins
the values inside it. The least and greatest value of the bin that holds the quantile are the next
bracket. A sample only suggests the first one: a wrong guess costs a read, and no accuracy.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from dscen.measures.losses.counting import GREATEST, MASS, WORD, count, count_projected, merge
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.lanes import aligned

NARROW = 32
"""Up to so many variables, `count_projected` is well ahead of a product by BLAS."""
_STANDARD_ERRORS = 5.0
# Twenty weights of 0.05 must reach the level 0.95 with nineteen, however their sum is rounded.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Reading:
    """What one read proves of each quantile, and of the mean of the values above it."""

    found: Flags
    """Whether the quantile was in its bracket. If not, only `low` and `high` mean anything."""
    low: Floats
    high: Floats
    quantile: Floats
    """It is `low` or `high`, and so a value that occurs in the stream."""
    cvar: Floats
    cvar_doubt: Floats
    """The true CVaR is at most this far from `cvar`."""


@dataclass(frozen=True)
class Brackets:
    """One entry for each pair of a series of values and a level."""

    series: Integers
    level: Floats
    low: Floats
    high: Floats
    floor: Floats
    """No value of the series is below it, and none is above `ceiling`."""
    ceiling: Floats

    @classmethod
    def around(
        cls, samples: Iterable[Floats], levels: Floats, floor: Floats, ceiling: Floats
    ) -> "Brackets":
        """Guess brackets, series by series, from a sample of equally likely values of each."""
        low, high = np.hstack([_likely_range(sample, levels) for sample in samples])
        series = np.repeat(np.arange(len(floor)), len(levels))
        return cls(series, np.tile(levels, len(floor)), low, high, floor[series], ceiling[series])

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, chosen: Flags) -> "Brackets":
        return Brackets(*(getattr(self, member.name)[chosen] for member in fields(self)))

    def widened(self, margin: Floats) -> "Brackets":
        return replace(self, low=self.low - margin, high=self.high + margin)

    def empty_bins(self, budget: int) -> Floats:
        """Make about `budget` bins in all. Each bracket's last one is for everything above it."""
        of_one = np.zeros((int(np.clip(budget // len(self), 64, 8192)) + 1, 4))
        of_one[:, GREATEST:] = -np.inf
        return np.tile(of_one, (len(self), 1, 1))

    def count(
        self, values: Floats, weights: Floats, bins: Floats, projections: Floats | None = None
    ) -> None:
        """Add a (k, n) tile of the series to the bins; or of variables, if they are projected."""
        values = np.ascontiguousarray(values)
        # Copies are writable even where the brackets came over the network, so one compiled
        # version serves.
        starts, series, ends = self._runs
        starts, series, ends = starts.copy(), series.copy(), ends.copy()
        if projections is None:
            count(values, weights, starts, series, ends, bins)
        elif len(values) > NARROW:
            count(projections[series] @ values, weights, starts, np.arange(len(series)), ends, bins)
        else:
            rough = aligned(len(values), -(-len(weights) // WORD) * WORD // 2).view(np.float32)
            count_projected(values, weights, starts, projections[series], ends, bins, rough)

    @cached_property
    def _runs(self) -> tuple[Integers, Integers, Floats]:
        """Where each series' brackets start, those series, and the ends as `count` takes them."""
        starts = np.flatnonzero(np.diff(self.series, prepend=-1, append=-1))
        floors = [np.minimum.accumulate(self.low[a:b][::-1])[::-1] for a, b in pairwise(starts)]
        return starts, self.series[starts[:-1]], np.array([self.low, self.high, np.hstack(floors)])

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
        higher, higher_sum = reached[each, place - 1].T
        low = np.select([above, below], [self.high, self.floor], -minus_least)
        high = np.select([above, below], [self.ceiling, self.low], greatest)
        # The tail takes the top `share` of the bin, whose sum lies between these two.
        share = np.clip(tail - higher, 0, mass)
        least = share * (mass_sum / np.where(mass > 0, mass, 1.0))
        most = np.minimum(share * high, mass_sum - (mass - share) * low)
        return Reading(
            found,
            low,
            high,
            quantile=np.where(share < mass / 2, high, low),
            cvar=(higher_sum + (least + most) / 2) / tail,
            cvar_doubt=np.abs(most - least) / 2 / tail,
        )

    def narrowed(self, reading: Reading) -> "Brackets":
        return replace(self, low=reading.low, high=reading.high)


def _likely_range(sample: Floats, levels: Floats) -> Floats:
    ranks = _likely_ranks(len(sample), tuple(levels))
    first = ranks.min()
    return np.sort(np.partition(sample, first)[first:])[ranks - first]


@lru_cache(maxsize=1)
def _likely_ranks(size: int, levels: tuple[float, ...]) -> Integers:
    """Return the ranks in a sample between which each quantile lies. Hundreds of series ask."""
    shares = np.array(levels)
    margin = _STANDARD_ERRORS * np.sqrt(shares * (1 - shares) * size) + 1
    return np.clip(shares * size + np.outer([-1, 1], margin), 0, size - 1).astype(np.int64)


def merge_bins(left: Floats, right: Floats) -> Floats:
    merged = np.empty(left.shape)
    sides = left.reshape(-1, 4), right.reshape(-1, 4)
    for side in sides:
        side.flags.writeable = False  # As after a network, so that one compiled version serves.
    merge(*sides, merged.reshape(-1, 4))
    return merged
