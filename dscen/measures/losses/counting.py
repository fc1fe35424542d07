"""The compiled loops that add a tile of values to the bins of brackets.

Every sum is taken in the order of the rows, so the compiler has no say in its rounding.
"""

import numpy as np

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, inner
from dscen.numerics.lanes import WIDTH, each, load, lowest_bit, not_below

MASS, SUM, GREATEST, MINUS_LEAST = range(4)
WORD = 2 * WIDTH
"""So many rows are marked by the bits of one word."""
_ZERO, _ONE, _WORD, _HALF = np.uint64(0), np.uint64(1), np.uint64(WORD), np.uint64(WIDTH)


@compiled
def count(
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
def count_projected(
    values: Floats,
    weights: Floats,
    starts: Integers,
    projections: Floats,
    ends: Floats,
    bins: Floats,
    rough: np.ndarray,
) -> None:
    """Do as `count` for the rows of `projections @ values`, whose brackets few values reach.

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
    doubt = (width + 4) * 2.0**-23 * largest + 1e-30 if largest < 1e38 else np.inf
    factors, row = np.empty((2, width + 1), np.float32), np.empty(size)
    words, places = _room(size)
    for k in range(len(projections)):
        if k % 2 == 0:
            for i in range(2):
                which = min(k + i, len(projections) - 1)
                _normalise(projections[which], ends[2, starts[which]], doubt, factors[i])
            _mark_pair(factors, rough, words)
        n_marked = _list_marked(words[k % 2], size, places[0])
        _project(projections[k], by_rows, places[0], n_marked, row)
        _count_listed(row, weights, places, n_marked, starts[k], starts[k + 1], ends, bins)


@compiled
def merge(left: Floats, right: Floats, merged: Floats) -> None:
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
def _normalise(projection: Floats, floor: float, doubt: float, factors: np.ndarray) -> None:
    """Scale the factors so that their sizes add up to 1, and put their bound after them."""
    total = 0.0
    for factor in projection:
        total += abs(factor)
    total = total if total > 0 else 1.0
    for j in range(len(projection)):
        factors[j] = projection[j] / total
    factors[-1] = floor / total - doubt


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
