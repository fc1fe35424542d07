"""The loops that count values into the bins of brackets.

A bin holds its values' mass, their weighted sum, the greatest, and minus the least. A bracket's
last bin is for everything above it. Every sum is taken in a fixed order, so the compiler has no say
in its rounding.
"""

from typing import NamedTuple

import numpy as np

from dscen.numerics import lanes
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, compiled_in_place, inner
from dscen.numerics.lanes import DOT_WIDTH, WIDTH, each, load, not_below, store
from dscen.numerics.rows import places_of

MASS, SUM, GREATEST, MINUS_LEAST = range(4)
_WORD = 2 * WIDTH
"""So many rows are marked by the bits of one word."""
_ZERO, _ONE, _BITS_AT_ONCE = np.uint64(0), np.uint64(1), np.uint64(8)
_LONGEST_TILE, _SHORTEST_TILE, _TILE_VALUES = 4096, 256, 2**16
"""A tile's values, and the rows that they are projected from, must fit the second cache."""
_MOST_WAITING = 256
_LOWEST = -np.finfo(np.float64).max


class Screen(NamedTuple):
    """Projections, prepared for finding in single precision the few rows that reach a bracket.

    Each has two sides, itself and its opposite, since one product serves both.
    """

    exact: Floats
    """The projections, padded with zeros to multiples of four rows and `DOT_WIDTH` columns."""
    rough: np.ndarray
    """The same in single precision, each scaled so that its factors' sizes add up to 1."""
    floors: Floats
    """For each projection and side, the lowest end of a bracket, on the scale of `rough`."""
    brackets: Integers
    """For each projection and side, where its brackets start and stop."""

    @classmethod
    def of(cls, projections: Floats, series: Integers, low: Floats) -> "Screen":
        """Prepare for brackets of these series, which are rows of `projections`, and low ends."""
        starts = np.flatnonzero(np.diff(series, prepend=-1, append=-1))
        factors = projections[series[starts[:-1]]]
        own, opposite = np.arange(len(factors)), places_of(-factors, factors)
        is_second = (opposite >= 0) & (opposite < own) & (opposite[opposite] == own)
        lines = (np.cumsum(~is_second) - 1)[np.where(is_second, opposite, own)]
        count, width = int(np.sum(~is_second)), factors.shape[1]
        exact = lanes.aligned(-(-count // 4) * 4, -(-width // DOT_WIDTH) * DOT_WIDTH)
        exact[:count, :width] = factors[~is_second]
        floors, brackets = np.zeros((len(exact), 2)), np.zeros((len(exact), 2, 2), np.int64)
        floors[lines, 1 * is_second] = np.minimum.reduceat(low, starts[:-1])
        brackets[lines, 1 * is_second] = np.column_stack([starts[:-1], starts[1:]])
        sizes = np.abs(exact).sum(axis=1, keepdims=True)
        sizes[sizes == 0] = 1.0
        return cls(exact, (exact / sizes).astype(np.float32), floors / sizes, brackets)


class _Room(NamedTuple):
    """What the compiled loops work in, for tiles of `length` rows."""

    length: int
    tile: Floats
    """One series' values, and their weights."""
    marks: np.ndarray
    """Lists of half words, with a bit for each row: eight for `_mark`, and the last for `_sift`."""
    places: np.ndarray
    waiting: Floats
    """The bins, values and weights of the rows that `_bin` has yet to add."""

    @classmethod
    def of(cls, length: int) -> "_Room":
        padded = (length // _WORD + 2) * _WORD
        marks, places = np.empty((9, padded // WIDTH), np.uint32), np.zeros(padded, np.uint64)
        waiting = np.empty((3, length + _MOST_WAITING))
        return cls(length, lanes.aligned(2, padded), marks, places, waiting)


def count(
    values: Floats,
    weights: Floats,
    series: Integers,
    ends: Floats,
    bins: Floats,
    screen: Screen | None,
) -> None:
    """Add (k, n) values to the bins of brackets on these series, whose `ends` are low and high."""
    # Arrays may be read-only, as after a network. One compiled version serves writable ones.
    values = np.require(values, requirements=["C", "W"])
    length = min(max(len(weights), 1), _LONGEST_TILE)
    if screen is None:
        _count(values, weights, series.copy(), ends, bins.reshape(-1, 4), _Room.of(length))
        return
    width = screen.exact.shape[1]
    length = min(length, max(_TILE_VALUES // width, _SHORTEST_TILE))
    room = _Room.of(length)
    # Lines a little longer than a power of two do not all fall into the same sets of the cache.
    singles = lanes.aligned(len(values), len(room.places) // 2 + 8).view(np.float32)
    by_rows = lanes.aligned(len(room.places), width)
    _count_projected(values, weights, screen, ends, bins.reshape(-1, 4), room, singles, by_rows)


def merge_bins(left: Floats, right: Floats) -> Floats:
    merged = np.empty(left.shape)
    sides = left.reshape(-1, 4), right.reshape(-1, 4)
    for side in sides:
        side.flags.writeable = False  # As after a network, so that one compiled version serves.
    _merge(*sides, merged.reshape(-1, 4))
    return merged


@compiled_in_place
def _count(
    values: Floats, weights: Floats, series: Integers, ends: Floats, bins: Floats, room: _Room
) -> None:
    """Add the row `series[i]` of `values` to each bracket i. `bins` has all in one list."""
    n_waiting = 0
    for first in range(0, len(weights), room.length):
        size = min(len(weights) - first, room.length)
        _copy(weights[first:], size, room.tile[1])
        for i in range(len(series)):
            if i == 0 or series[i] != series[i - 1]:
                _copy(values[series[i], first:], size, room.tile[0])
            n_waiting = _sift(room, size, i, ends, bins, n_waiting)
    _bin(room.waiting, n_waiting, bins)


@compiled_in_place
def _count_projected(
    values: Floats,
    weights: Floats,
    screen: Screen,
    ends: Floats,
    bins: Floats,
    room: _Room,
    singles: np.ndarray,
    by_rows: Floats,
) -> None:
    """Do as `_count` for projections, whose brackets few values reach.

    Single precision marks the rows that may, and only those are projected in full. `singles` and
    `by_rows` are room for a tile of the values in the two precisions.
    """
    (width, n_rows), (exact, rough, floors, brackets) = values.shape, screen
    tile, places, n_waiting = room.tile, room.places, 0
    for first in range(0, n_rows, room.length):
        size, own_weights = min(n_rows - first, room.length), weights[first:]
        is_even = True
        for t in range(size):
            tile[1, t] = own_weights[0]
            is_even &= own_weights[t] == own_weights[0]
        largest = _fill(values, first, size, singles, by_rows)
        # Twice what can be lost in rounding the values, the factors, the sums and the bound.
        slack = (width + 4) * 2.0**-23 * largest + 1e-30 if largest < 1e38 else np.inf
        for k in range(len(exact)):
            if k % 4 == 0:
                _mark(singles, size, rough[k:], floors[k:], slack, room.marks)
            for side in range(2):
                if brackets[k, side, 1] == 0:
                    continue
                n_marked = _list_marked(room.marks[k % 4 * 2 + side], size, places)
                sign = each(1.0 - 2 * side)
                for t in range(0, n_marked, WIDTH):
                    store(tile, 0, t, sign * lanes.dots(by_rows, places, t, exact[k]))
                if not is_even:
                    for t in range(n_marked):
                        tile[1, t] = own_weights[places[t]]
                for i in range(brackets[k, side, 0], brackets[k, side, 1]):
                    n_waiting = _sift(room, n_marked, i, ends, bins, n_waiting)
    _bin(room.waiting, n_waiting, bins)


@compiled
def _merge(left: Floats, right: Floats, merged: Floats) -> None:
    """Combine two lists of bins, each of the shape (bins, 4)."""
    for b in range(len(merged)):
        merged[b, MASS] = left[b, MASS] + right[b, MASS]
        merged[b, SUM] = left[b, SUM] + right[b, SUM]
        merged[b, GREATEST] = max(left[b, GREATEST], right[b, GREATEST])
        merged[b, MINUS_LEAST] = max(left[b, MINUS_LEAST], right[b, MINUS_LEAST])


@inner
def _copy(source: Floats, size: int, target: Floats) -> None:
    for t in range(size):  # A slice's assignment is slower to compile and to run.
        target[t] = source[t]


@inner
def _fill(values: Floats, first: int, size: int, singles: np.ndarray, by_rows: Floats) -> float:
    """Copy a tile of values in both precisions, and return the largest size among them."""
    for j in range(len(values)):
        _copy(values[j, first:], size, singles[j])
    largest = 0.0
    for t in range(np.uint64(size)):
        of_row = 0.0
        for j in range(len(values)):
            by_rows[t, j] = value = values[j, np.uint64(first) + t]
            of_row = max(of_row, abs(value))
        largest = max(largest, of_row)
    return largest


@inner
def _mark(
    singles: np.ndarray,
    size: int,
    rough: np.ndarray,
    floors: Floats,
    slack: float,
    words: np.ndarray,
) -> None:
    """Set bits for the rows that may reach the floor of each side of the first four projections."""
    for_a, for_b = _bounds(floors[0], slack), _bounds(floors[1], slack)
    for_c, for_d = _bounds(floors[2], slack), _bounds(floors[3], slack)
    for w in range(-(-size // WIDTH)):
        a = b = c = d = each(np.float32(0))
        for j in range(len(singles)):
            x = load(singles, j, w * WIDTH)
            a, b = a + each(rough[0, j]) * x, b + each(rough[1, j]) * x
            c, d = c + each(rough[2, j]) * x, d + each(rough[3, j]) * x
        words[0, w], words[1, w] = not_below(a, each(for_a[0])), not_below(each(for_a[1]), a)
        words[2, w], words[3, w] = not_below(b, each(for_b[0])), not_below(each(for_b[1]), b)
        words[4, w], words[5, w] = not_below(c, each(for_c[0])), not_below(each(for_c[1]), c)
        words[6, w], words[7, w] = not_below(d, each(for_d[0])), not_below(each(for_d[1]), d)


@inner
def _bounds(floors: Floats, slack: float) -> tuple[np.float32, np.float32]:
    """Return the least value that may reach one side's floor, and the greatest for the other's."""
    return np.float32(floors[0] - slack), np.float32(slack - floors[1])


@inner
def _list_marked(halves: np.ndarray, size: int, places: np.ndarray) -> int:
    """List the set bits among the first `size` of some half words, and return their number."""
    n_listed = _ZERO
    for w in range(-(-size // _WORD)):
        word = np.uint64(halves[2 * w]) | np.uint64(halves[2 * w + 1]) << np.uint64(WIDTH)
        if size < (w + 1) * _WORD:
            word &= (_ONE << np.uint64(size % _WORD)) - _ONE
        at, n_listed = n_listed, n_listed + lanes.count_bits(word)
        while True:
            # Mostly these are enough, so the processor predicts the loop's end. Any more than
            # the word has are overwritten by the next word's.
            for k in range(_BITS_AT_ONCE):
                places[at + k] = np.uint64(w * _WORD) + lanes.lowest_bit(word)
                word &= word - _ONE
            if not word:
                break
            at += _BITS_AT_ONCE
    return int(np.int64(n_listed))


@inner
def _sift(room: _Room, size: int, i: int, ends: Floats, bins: Floats, n_waiting: int) -> int:
    """Sum a tile's values above bracket i, and let those in it wait. Return how many then do."""
    tile, marks, waiting = room.tile, room.marks[8], room.waiting
    store(tile, 0, size, each(_LOWEST))  # The last lanes reach past the values.
    low, high, n_bins = ends[0, i], ends[1, i], len(bins) // ends.shape[1] - 1
    first_bin = i * (n_bins + 1)
    lanes.prefetch_entry(bins, first_bin + n_bins, 0)
    mass = mass_sum = zero = each(0.0)
    for w in range(-(-size // WIDTH)):
        values = load(tile, 0, w * WIDTH)
        weights = lanes.where_above(values, each(high), load(tile, 1, w * WIDTH), zero)
        mass, mass_sum = mass + weights, mass_sum + weights * values
        marks[w] = not_below(values, each(low)) & not_below(each(high), values)
    # Few bins are in the cache. Each is fetched when its value is found, and added to later.
    if n_waiting >= _MOST_WAITING:
        _bin(waiting, n_waiting, bins)
        n_waiting = 0
    n_inside = _list_marked(marks, size, room.places)
    for k in range(n_inside):
        t, at = room.places[k], np.uint64(n_waiting + k)
        place = (tile[0, t] - low) / (high - low) * n_bins if high > low else 0.0
        b = first_bin + (int(place) if place < n_bins else n_bins - 1)
        lanes.prefetch_entry(bins, b, 0)
        waiting[0, at], waiting[1, at], waiting[2, at] = b, tile[0, t], tile[1, t]
    bins[first_bin + n_bins, MASS] += lanes.total(mass)
    bins[first_bin + n_bins, SUM] += lanes.total(mass_sum)
    return n_waiting + n_inside


@inner
def _bin(waiting: Floats, n_waiting: int, bins: Floats) -> None:
    for k in range(n_waiting):
        b, value, weight = np.uint64(waiting[0, k]), waiting[1, k], waiting[2, k]
        bins[b, MASS] += weight
        bins[b, SUM] += weight * value
        bins[b, GREATEST] = max(bins[b, GREATEST], value)
        bins[b, MINUS_LEAST] = max(bins[b, MINUS_LEAST], -value)
