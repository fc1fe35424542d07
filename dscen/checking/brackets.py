"""Quantiles and CVaR of streams too long to sort, to a proven precision.

Each wanted quantile has a bracket. A read of the stream sums the mass above the bracket and bins
the values inside it. The least and greatest value of the bin that holds the quantile are the next
bracket. A sample only suggests the first one: a wrong guess costs a read, and no accuracy.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from dscen.arrays import Flags, Floats, Integers
from dscen.numerics.compiled import compiled

NARROW = 32
"""Up to so many variables, a projection takes longer to store than to compute."""
_GROUP = 16
_MASS, _SUM, _GREATEST, _MINUS_LEAST = range(4)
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
    """`low` or `high`, so a value that occurs in the stream."""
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
    def around(cls, sample: Floats, levels: Floats, floor: Floats, ceiling: Floats) -> "Brackets":
        """Brackets, series by series, from a (k, n) sample of equally likely values."""
        n_series, size = sample.shape
        ordered = np.sort(sample, axis=1)
        margin = _STANDARD_ERRORS * np.sqrt(levels * (1 - levels) * size) + 1
        ranks = np.clip(levels * size + [[-1], [1]] * margin, 0, size - 1).astype(np.int64)
        series = np.repeat(np.arange(n_series), len(levels))
        low, high = ordered[:, ranks[0]].ravel(), ordered[:, ranks[1]].ravel()
        return cls(series, np.tile(levels, n_series), low, high, floor[series], ceiling[series])

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, chosen: Flags) -> "Brackets":
        return Brackets(*(getattr(self, member.name)[chosen] for member in fields(self)))

    def widened(self, margin: Floats) -> "Brackets":
        return replace(self, low=self.low - margin, high=self.high + margin)

    def empty_bins(self, budget: int) -> Floats:
        """About `budget` bins in all. Each bracket's last one is for everything above it."""
        bins = np.zeros((len(self), int(np.clip(budget // len(self), 64, 8192)) + 1, 4))
        bins[..., _GREATEST:] = -np.inf
        return bins

    def count(
        self, values: Floats, weights: Floats, bins: Floats, projections: Floats | None = None
    ) -> None:
        """Add a (k, n) tile of the series to the bins; or of variables, if they are projected."""
        # Copies are writable even where the brackets came over the network, so one compiled
        # version serves.
        edges = self.low.copy(), self.high.copy()
        if projections is None:
            _count(values, weights, self.series.copy(), *edges, bins)
        else:
            used, series = self._renumbered
            group = _GROUP if len(values) <= NARROW else len(used)
            values = np.ascontiguousarray(values)
            _count_projected(projections[used], group, values, weights, series.copy(), *edges, bins)

    @cached_property
    def _renumbered(self) -> tuple[Integers, Integers]:
        """The series that have brackets, and each bracket's place among them."""
        used, places = np.unique(self.series, return_inverse=True)
        return used, places

    def read(self, bins: Floats, total: float) -> Reading:
        """Interpret the bins of a whole stream whose weights add up to `total`."""
        each, downward = np.arange(len(self)), bins[:, ::-1]
        tail = (1 - self.level) * total
        reached = np.cumsum(downward[..., :_GREATEST], axis=1)
        place = (reached[..., _MASS] <= (tail + _ROUNDING * total)[:, None]).sum(axis=1)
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


def merge_bins(left: Floats, right: Floats) -> Floats:
    merged = np.maximum(left, right)
    merged[..., :_GREATEST] = left[..., :_GREATEST] + right[..., :_GREATEST]
    return merged


@compiled
def _count(
    values: Floats, weights: Floats, series: Integers, lows: Floats, highs: Floats, bins: Floats
) -> None:
    n_bins, one = bins.shape[1] - 1, np.uint64(1)
    reaching, inside = np.empty(len(weights), np.uint32), np.empty(len(weights), np.uint32)
    n_reaching = np.uint64(0)
    for i in range(len(series)):
        row, low, high = values[series[i]], lows[i], highs[i]
        # Lists grow by 0 or 1 without a branch, which the processor could not predict.
        k = np.uint64(0)
        if i > 0 and series[i] == series[i - 1] and low >= lows[i - 1]:
            for t in reaching[:n_reaching]:
                reaching[k] = t
                k += np.uint64(row[t] >= low)
        else:
            for t in range(len(weights)):
                reaching[k] = t
                k += np.uint64(row[t] >= low)
        n_reaching, k = k, np.uint64(0)
        mass = mass_sum = 0.0
        for t in reaching[:n_reaching]:
            above = row[t] > high
            mass += weights[t] * above
            mass_sum += weights[t] * above * row[t]
            inside[k] = t
            k += one - np.uint64(above)
        bins[i, n_bins, _MASS] += mass
        bins[i, n_bins, _SUM] += mass_sum
        width = high - low if high > low else 1.0
        for t in inside[:k]:
            value, weight = row[t], weights[t]
            b = np.uint64(min(int((value - low) / width * n_bins), n_bins - 1))
            bins[i, b, _MASS] += weight
            bins[i, b, _SUM] += weight * value
            bins[i, b, _GREATEST] = max(bins[i, b, _GREATEST], value)
            bins[i, b, _MINUS_LEAST] = max(bins[i, b, _MINUS_LEAST], -value)


@compiled
def _count_projected(
    projections: Floats,
    group: int,
    values: Floats,
    weights: Floats,
    series: Integers,
    lows: Floats,
    highs: Floats,
    bins: Floats,
) -> None:
    """The `series` ascend. A group of them is counted while its values are in the cache."""
    projected, stop = np.empty((group, len(weights))), 0
    for first in range(0, len(projections), group):
        some, start = projections[first : first + group], stop
        while stop < len(series) and series[stop] < first + group:
            series[stop] -= first
            stop += 1
        np.dot(some, values, projected[: len(some)])
        own = slice(start, stop)
        _count(projected, weights, series[own], lows[own], highs[own], bins[own])
