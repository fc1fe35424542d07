"""The compiled loops that add a tile of values to the bins of brackets.

Every sum is taken in the order of the rows, so the compiler has no say in its rounding.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from dscen.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, inner

MASS, SUM, GREATEST, MINUS_LEAST = range(4)
_ZERO, _ONE, _WORD = np.uint64(0), np.uint64(1), np.uint64(64)


@compiled
def count(
    values: Floats,
    weights: Floats,
    projections: Floats,
    rows: Floats,
    series: Integers,
    lows: Floats,
    highs: Floats,
    bins: Floats,
) -> None:
    """Bracket i counts row `series[i]` of `rows`, or of `projections @ values` if there are any.

    Those are made into `rows` two at a time, and counted while they are in the cache.
    """
    size, n_bins = len(weights), bins.shape[1] - 1
    reaching, inside = np.empty(size + 1, np.uint64), np.empty(size, np.uint64)
    n_reaching, is_listed, at_hand = _ZERO, False, -1
    for i in range(len(series)):
        row, low, high = np.uint64(series[i]), lows[i], highs[i]
        if len(projections):
            if series[i] // 2 != at_hand:
                at_hand = series[i] // 2
                _project(projections, 2 * at_hand, values, rows)
            row &= _ONE
        if not is_listed:
            n_reaching = _list_reaching(rows, row, low, reaching, inside)
        # What reaches a higher bracket of the same series is among what reaches this one.
        following = min(i + 1, len(series) - 1)
        next_low = lows[following]
        is_listed = series[following] == series[i] and next_low >= low
        n_kept = n_inside = _ZERO
        mass = mass_sum = 0.0
        # Lists grow by 0 or 1 without a branch, which the processor could not predict.
        for k in range(n_reaching):
            t = reaching[k]
            value, weight = rows[row, t], weights[t]
            weight = weight if value > high else 0.0
            mass += weight
            mass_sum += weight * value
            inside[n_inside] = reaching[n_kept] = t
            n_inside += np.uint64(value <= high)
            n_kept += np.uint64(value >= next_low)
        n_reaching = n_kept
        bins[i, n_bins, MASS] += mass
        bins[i, n_bins, SUM] += mass_sum
        width = high - low if high > low else 1.0
        for k in range(n_inside):
            value, weight = rows[row, inside[k]], weights[inside[k]]
            place = (value - low) / width * n_bins
            b = np.uint64(int(place) if place < n_bins else n_bins - 1)
            bins[i, b, MASS] += weight
            bins[i, b, SUM] += weight * value
            bins[i, b, GREATEST] = max(bins[i, b, GREATEST], value)
            bins[i, b, MINUS_LEAST] = max(bins[i, b, MINUS_LEAST], -value)


@inner
def _list_reaching(
    rows: Floats, row: np.uint64, low: float, places: np.ndarray, words: np.ndarray
) -> np.uint64:
    """List the places of a row's values from `low` up, and return their number. `words` is scratch.

    Vector instructions compare 64 values into the bits of a word; only its set bits are visited.
    `places` needs room for one more than the row has.
    """
    size = np.uint64(rows.shape[1])
    n_words, n_found = size // _WORD, _ZERO
    for w in range(n_words):
        word = _ZERO
        for bit in range(_WORD):
            word |= np.uint64(rows[row, w * _WORD + bit] >= low) << bit
        words[w] = word
    for w in range(n_words):
        word = words[w]
        while True:
            for _ in range(6):  # Mostly enough, so the processor predicts the loop's end.
                places[n_found] = w * _WORD + trailing_zeros(word)  # type: ignore[call-arg]
                n_found += np.uint64(word != _ZERO)
                word &= word - _ONE
            if not word:
                break
    for t in range(n_words * _WORD, size):
        places[n_found] = t
        n_found += np.uint64(rows[row, t] >= low)
    return n_found


@inner
def _project(projections: Floats, first: int, values: Floats, pair: Floats) -> None:
    """Two projections, five variables at a time, so that the ten factors stay in registers."""
    p, q = projections[first], projections[min(first + 1, len(projections) - 1)]
    for j0 in range(0, len(values), 5):
        j1, p1, q1 = _factors(p, q, j0 + 1)
        j2, p2, q2 = _factors(p, q, j0 + 2)
        j3, p3, q3 = _factors(p, q, j0 + 3)
        j4, p4, q4 = _factors(p, q, j0 + 4)
        p0, q0 = p[j0], q[j0]
        for t in range(values.shape[1]):
            x0, x1, x2 = values[j0, t], values[j1, t], values[j2, t]
            x3, x4 = values[j3, t], values[j4, t]
            a, b = (pair[0, t], pair[1, t]) if j0 else (0.0, 0.0)
            pair[0, t] = a + p0 * x0 + p1 * x1 + p2 * x2 + p3 * x3 + p4 * x4
            pair[1, t] = b + q0 * x0 + q1 * x1 + q2 * x2 + q3 * x3 + q4 * x4


@inner
def _factors(p: Floats, q: Floats, j: int) -> tuple[int, float, float]:
    """Beyond the last variable, the first stands in and counts for nothing."""
    return (j, p[j], q[j]) if j < len(p) else (0, 0.0, 0.0)
