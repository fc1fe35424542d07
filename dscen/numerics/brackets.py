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

from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.compiled import compiled, inner
from dscen.numerics.lanes import WIDTH, aligned, each, load, lowest_bit, not_below

MASS, SUM, GREATEST, MINUS_LEAST = range(4)
WORD = 2 * WIDTH
"""So many rows are marked by the bits of one word."""
_ZERO, _ONE, _WORD, _HALF = np.uint64(0), np.uint64(1), np.uint64(WORD), np.uint64(WIDTH)
NARROW = 32
"""Up to so many variables, `_count_projected` is well ahead of a product by BLAS."""
_SERIES_AT_ONCE = 100
"""The projections of so many series stay in the cache until they are counted."""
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
    cvar_error: Floats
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
        starts, series, ends = self._by_series
        starts, series, ends = starts.copy(), series.copy(), ends.copy()
        if projections is None:
            _count(values, weights, starts, series, ends, bins)
        elif len(values) > NARROW:
            for first in range(0, len(series), _SERIES_AT_ONCE):
                projected = projections[series[first : first + _SERIES_AT_ONCE]] @ values
                _count(projected, weights, starts[first:], np.arange(len(projected)), ends, bins)
        else:
            rough = aligned(len(values), -(-len(weights) // WORD) * WORD // 2).view(np.float32)
            _count_projected(values, weights, starts, projections[series], ends, bins, rough)

    @cached_property
    def _by_series(self) -> tuple[Integers, Integers, Floats]:
        """Where each series' brackets start, those series, and the ends as `_count` takes them."""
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
            cvar_error=np.abs(most - least) / 2 / tail,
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
    _merge(*sides, merged.reshape(-1, 4))
    return merged


# The compiled loops take every sum in the order of the rows, so the compiler has no say in its
# rounding.


@compiled
def _count(
    values: Floats, weights: Floats, starts: Integers, series: Integers, ends: Floats, bins: Floats
) -> None:
    """The brackets from `starts[k]` to `starts[k + 1]` count row `series[k]` of `values`.

    `ends` holds their low and high ends, and the lowest of each and those after it in its series.
    """
    words, places = _room(len(weights))
    for k in range(len(series)):
        row, floor = values[series[k]], ends[2, starts[k]]
        for w in range(len(row) // WORD):
            first, bound = w * WORD, each(floor)
            words[0, w] = not_below(load(values, series[k], first), bound) | (
                not_below(load(values, series[k], first + WIDTH), bound) << _HALF
            )
        words[0, len(row) // WORD] = ~_ZERO
        n_marked = _list_marked(words[0], len(row), places[0])
        _count_listed(row, weights, places, n_marked, starts[k], starts[k + 1], ends, bins)


@compiled
def _count_projected(
    values: Floats,
    weights: Floats,
    starts: Integers,
    projections: Floats,
    ends: Floats,
    bins: Floats,
    rough: np.ndarray,
) -> None:
    """Do as `_count` for the rows of `projections @ values`, whose brackets few values reach.

    Single precision, at twice the speed, marks the rows that may; only those are projected in full.
    `rough` is room for the values in it, up to a whole number of words.
    """
    width, size = values.shape
    by_rows, largest = np.empty((size, width)), 0.0
    for j in range(width):
        for t in range(size):
            rough[j, t] = by_rows[t, j] = values[j, t]
            largest = max(largest, abs(values[j, t]))
    # Twice what can be lost in rounding the values, the factors, the sums and the bound.
    slack = (width + 4) * 2.0**-23 * largest + 1e-30 if largest < 1e38 else np.inf
    factors, row = np.empty((2, width + 1), np.float32), np.empty(size)
    words, places = _room(size)
    for k in range(len(projections)):
        if k % 2 == 0:
            for i in range(2):
                which = min(k + i, len(projections) - 1)
                _normalise(projections[which], ends[2, starts[which]], slack, factors[i])
            _mark_pair(factors, rough, words)
        n_marked = _list_marked(words[k % 2], size, places[0])
        _project(projections[k], by_rows, places[0], n_marked, row)
        _count_listed(row, weights, places, n_marked, starts[k], starts[k + 1], ends, bins)


@compiled
def _merge(left: Floats, right: Floats, merged: Floats) -> None:
    """Combine two lists of bins, each of the shape (bins, 4)."""
    for b in range(len(merged)):
        merged[b, MASS] = left[b, MASS] + right[b, MASS]
        merged[b, SUM] = left[b, SUM] + right[b, SUM]
        merged[b, GREATEST] = max(left[b, GREATEST], right[b, GREATEST])
        merged[b, MINUS_LEAST] = max(left[b, MINUS_LEAST], right[b, MINUS_LEAST])


@inner
def _room(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Allocate room for two series' marks, and for two lists of places."""
    return np.empty((2, size // WORD + 1), np.uint64), np.empty((2, size + 4), np.uint64)


@inner
def _normalise(projection: Floats, floor: float, slack: float, factors: np.ndarray) -> None:
    """Scale the factors so that their sizes add up to 1, and put their bound after them."""
    total = 0.0
    for factor in projection:
        total += abs(factor)
    total = total if total > 0 else 1.0
    for j in range(len(projection)):
        factors[j] = projection[j] / total
    factors[-1] = floor / total - slack


@inner
def _mark_pair(factors: np.ndarray, rough: np.ndarray, words: np.ndarray) -> None:
    width = len(rough)
    for w in range(rough.shape[1] // WORD):
        one = other = _ZERO
        for half in range(2):
            first = w * WORD + half * WIDTH
            a = b = each(np.float32(0))
            for j in range(width):
                x = load(rough, j, first)
                a, b = a + each(factors[0, j]) * x, b + each(factors[1, j]) * x
            one |= not_below(a, each(factors[0, width])) << np.uint64(half * WIDTH)
            other |= not_below(b, each(factors[1, width])) << np.uint64(half * WIDTH)
        words[0, w], words[1, w] = one, other


@inner
def _list_marked(words: np.ndarray, size: int, places: np.ndarray) -> np.uint64:
    """List the set bits among the first `size`, and return their number."""
    words[-1] &= (_ONE << np.uint64(size % WORD)) - _ONE
    n_found = _ZERO
    for w in range(np.uint64(len(words))):
        word = words[w]
        while True:
            for _ in range(6):  # Mostly enough, so the processor predicts the loop's end.
                places[n_found] = w * _WORD + lowest_bit(word)
                n_found += np.uint64(word != _ZERO)
                word &= word - _ONE
            if not word:
                break
    return n_found


@inner
def _project(
    projection: Floats, by_rows: Floats, places: np.ndarray, n_places: np.uint64, row: Floats
) -> None:
    """Project the listed rows four at a time, so that no sum waits for its own last step."""
    for k in range(np.int64(n_places), np.int64(n_places) + 3):
        places[k] = 0
    for k in range(0, np.int64(n_places), 4):
        t0, t1, t2, t3 = places[k], places[k + 1], places[k + 2], places[k + 3]
        s0 = s1 = s2 = s3 = 0.0
        for j in range(len(projection)):
            s0, s1 = s0 + projection[j] * by_rows[t0, j], s1 + projection[j] * by_rows[t1, j]
            s2, s3 = s2 + projection[j] * by_rows[t2, j], s3 + projection[j] * by_rows[t3, j]
        row[t0], row[t1], row[t2], row[t3] = s0, s1, s2, s3


@inner
def _count_listed(
    row: Floats,
    weights: Floats,
    places: np.ndarray,
    n_listed: np.uint64,
    first: int,
    stop: int,
    ends: Floats,
    bins: Floats,
) -> None:
    """Add the rows in the first list to one series' brackets. It shrinks as they rise."""
    n_bins = bins.shape[1] - 1
    for i in range(first, stop):
        low, high, next_floor = ends[0, i], ends[1, i], ends[2, min(i + 1, stop - 1)]
        n_kept = n_inside = _ZERO
        mass = mass_sum = 0.0
        # Lists grow by 0 or 1 without a branch, which the processor could not predict.
        for k in range(n_listed):
            t = places[0, k]
            value, weight = row[t], weights[t]
            weight = weight if value > high else 0.0
            mass += weight
            mass_sum += weight * value
            places[1, n_inside] = places[0, n_kept] = t
            n_inside += np.uint64(value <= high)
            n_kept += np.uint64(value >= next_floor)
        n_listed = n_kept
        bins[i, n_bins, MASS] += mass
        bins[i, n_bins, SUM] += mass_sum
        width = high - low if high > low else 1.0
        for k in range(n_inside):
            value, weight = row[places[1, k]], weights[places[1, k]]
            if value >= low:
                place = (value - low) / width * n_bins
                b = np.uint64(int(place) if place < n_bins else n_bins - 1)
                bins[i, b, MASS] += weight
                bins[i, b, SUM] += weight * value
                bins[i, b, GREATEST] = max(bins[i, b, GREATEST], value)
                bins[i, b, MINUS_LEAST] = max(bins[i, b, MINUS_LEAST], -value)
