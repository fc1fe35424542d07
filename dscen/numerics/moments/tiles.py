"""The compiled loops that touch every row: whitening, and each distinct moment about once.

A tile holds a few hundred rows side by side, so that every inner loop runs along them in vector
registers and the tile's monomials stay in the cache. The loops index whole arrays, as each view
of a row would cost two atomic updates of a reference count.
"""

from typing import TYPE_CHECKING

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, has_few_registers, inner, inner_sum
from dscen.numerics.moments.monomials import n_monomials, recurrence, staircase

if TYPE_CHECKING:
    from dscen.numerics.moments.whitening import Whitening

_BAND = 96  # Left factors that stay in the level-2 cache while the right ones stream by.
_SHORT_TILE, _LONG_TILE = 256, 384
_PADDING = 8
_ACROSS = 3 if has_few_registers() else 4
"""The sums of a block must leave a few registers free. Each sum's order is the same either way."""
_NO_WEIGHTS = np.empty(0)


def _tile_storage(n_rows: int, length: int) -> Floats:
    """Tile storage whose rows start on cache lines, and do not all share the same cache sets."""
    size = n_rows * (length + _PADDING)
    raw = np.zeros(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(n_rows, length + _PADDING)


def _frozen(rows: Floats) -> Floats:
    """Always read-only, so that each loop is compiled for one type."""
    rows = np.ascontiguousarray(rows, dtype=np.float64).view()
    rows.flags.writeable = False
    return rows


def _transform(whitening: "Whitening") -> tuple[np.ndarray, ...]:
    # Copies are writable even where the whitening came over the network.
    parts = (whitening.columns, whitening.anchor, whitening.shift, whitening.factor)
    return *(part.copy() for part in parts), _tile_storage(1, _LONG_TILE)[0]


def whiten(rows: Floats, whitening: "Whitening") -> Floats:
    """The rows in the whitening's coordinates, to the last bit as `MomentSums` sees them."""
    whitened = np.empty(rows.shape)
    tile, reaches = _tile_storage(rows.shape[1], _SHORT_TILE), np.zeros(rows.shape[1], np.int64)
    _whiten_rows(_frozen(rows), _transform(whitening), tile, reaches, whitened)
    return whitened


class MomentSums:
    """Weighted sums of the monomials up to degree 2·half, in a whitening's kept coordinates.

    If it drops coordinates, `squares` holds the sums up to degree 2 of all of them, which
    show whether it was right to. `reach` is each column's largest distance from the anchor.
    """

    def __init__(self, whitening: "Whitening", half: int):
        n_variables = len(whitening.columns)
        self._transform = _transform(whitening)
        self._common = whitening.common
        self._kept = self._layout(whitening.kept, half)
        self._all = self._layout(np.arange(n_variables), 1)
        count = max(len(self._kept[0]), n_variables + 1)
        # Short tiles keep a narrow panel in the level-1 cache; long ones repay a wide one's sums.
        length = _SHORT_TILE if count <= 32 else _LONG_TILE
        self._tile = _tile_storage(n_variables, length)
        self._table = _tile_storage(count + 3, length)
        self.sequence = np.zeros(n_monomials(whitening.rank, 2 * half))
        self.squares = np.zeros(n_monomials(n_variables, 2) if whitening.rank < n_variables else 0)
        self.reach = np.zeros(n_variables)

    @staticmethod
    def _layout(coordinates: Integers, half: int) -> tuple[Integers, ...]:
        parent, variable = recurrence(len(coordinates), half)
        start, offset = staircase(len(coordinates), half)
        variable = np.append(-1, coordinates)[variable + 1]
        return parent, variable, np.argsort(start, kind="stable"), start, offset

    def add(self, rows: Floats, weights: Floats | None = None) -> Floats:
        """Add rows, and return their `Whitening.sizes`."""
        sizes = np.empty((2, len(rows)))
        # Summing each block apart keeps the rounding error from growing with the panel.
        sequence, squares = np.zeros_like(self.sequence), np.zeros_like(self.squares)
        roots = _NO_WEIGHTS if weights is None else np.sqrt(weights)
        rows = _frozen(rows)
        _add_rows(
            rows, roots, self._transform, self._kept, self._all, self._tile, self._table,
            sequence, squares, self._common, sizes, self.reach.view(np.int64),
        )  # fmt: skip
        self.sequence += sequence
        self.squares += squares
        return sizes


@inner
def _whiten_tile(rows: Floats, transform: tuple, tile: Floats, reaches: Integers) -> None:
    # A column is built in `work`: in the tile itself, the compiler would fear overlap, and not
    # use vector instructions.
    columns, anchor, shift, factor, work = transform
    n = len(rows)
    for j in range(len(columns)):
        column, origin, centre = np.uint64(columns[j]), anchor[j], shift[j]
        for t in range(n):
            work[t] = rows[t, column]
        reach = reaches[j]
        for t in range(n):
            distance = work[t] - origin
            # Positive floats sort like their bits, and an integer maximum runs in vectors.
            reach = max(reach, np.float64(abs(distance)).view(np.int64))
            work[t] = distance - centre
        reaches[j] = reach
        # Forward substitution reproduces the rows to rounding however collinear the columns are,
        # which a product with the factor's inverse would not.
        for i in range(j // 4):
            a, b, c, d = 4 * i, 4 * i + 1, 4 * i + 2, 4 * i + 3
            fa, fb, fc, fd = factor[j, a], factor[j, b], factor[j, c], factor[j, d]
            for t in range(n):
                rest = work[t] - fa * tile[a, t] - fb * tile[b, t]
                work[t] = rest - fc * tile[c, t] - fd * tile[d, t]
        for a in range(j - j % 4, j):
            fa = factor[j, a]
            for t in range(n):
                work[t] -= fa * tile[a, t]
        scale = 1.0 / factor[j, j]
        for t in range(n):
            tile[j, t] = work[t] * scale


@compiled
def _whiten_rows(
    rows: Floats, transform: tuple, tile: Floats, reaches: Integers, whitened: Floats
) -> None:
    length = tile.shape[1] - _PADDING
    for first in range(0, len(rows), length):
        part = rows[first : first + length]
        _whiten_tile(part, transform, tile, reaches)
        for t in range(len(part)):
            for j in range(len(tile)):
                whitened[first + t, j] = tile[j, t]


@compiled
def _add_rows(
    rows: Floats,
    roots: Floats,
    transform: tuple,
    kept: tuple,
    every: tuple,
    tile: Floats,
    table: Floats,
    sequence: Floats,
    squares: Floats,
    common: Floats,
    sizes: Floats,
    reaches: Integers,
) -> None:
    length = tile.shape[1] - _PADDING
    for first in range(0, len(rows), length):
        part = rows[first : first + length]
        lengths, along = sizes[0, first : first + length], sizes[1, first : first + length]
        n = len(part)
        _whiten_tile(part, transform, tile, reaches)
        _measure_tile(tile, common, lengths, along)
        # Every monomial is a multiple of the first, so each product of two carries the weight.
        for t in range(n):
            table[0, t] = roots[first + t] if len(roots) else 1.0
        _add_tile(tile, n, kept, table, sequence)
        if len(squares):
            _add_tile(tile, n, every, table, squares)


@inner
def _measure_tile(tile: Floats, common: Floats, lengths: Floats, along: Floats) -> None:
    for t in range(len(lengths)):
        lengths[t] = along[t] = 0.0
    for i in range(len(tile) // 4):
        a, b, c, d = 4 * i, 4 * i + 1, 4 * i + 2, 4 * i + 3
        ca, cb, cc, cd = common[a], common[b], common[c], common[d]
        for t in range(len(lengths)):
            ua, ub, uc, ud = tile[a, t], tile[b, t], tile[c, t], tile[d, t]
            lengths[t] = lengths[t] + ua * ua + ub * ub + uc * uc + ud * ud
            along[t] = along[t] + ca * ua + cb * ub + cc * uc + cd * ud
    for a in range(len(tile) - len(tile) % 4, len(tile)):
        ca = common[a]
        for t in range(len(lengths)):
            ua = tile[a, t]
            lengths[t] += ua * ua
            along[t] += ca * ua


@inner
def _add_tile(tile: Floats, n: int, layout: tuple, table: Floats, sequence: Floats) -> None:
    parent, variable, by_start, start, offset = layout
    count = len(parent)
    for a in range(1, count):
        lower, factor = np.uint64(parent[a]), np.uint64(variable[a])
        for t in range(n):
            table[a, t] = table[lower, t] * tile[factor, t]
    for band in range(0, count, _BAND):
        _add_band(table, n, by_start[band : band + _BAND], start, offset, sequence)


@inner_sum
def _add_band(
    table: Floats, n: int, left: Integers, start: Integers, offset: Integers, sequence: Floats
) -> None:
    """Add the staircase's entries for some left factors, in blocks that registers hold."""
    count, last = len(start), len(left) - 1
    for b in range(start[left[0]], count, _ACROSS):
        b0, b1, b2, b3 = np.uint64(b), np.uint64(b + 1), np.uint64(b + 2), np.uint64(b + 3)
        for i in range(0, len(left), 4):
            if start[left[i]] >= b + _ACROSS:
                break
            a0, a1 = np.uint64(left[i]), np.uint64(left[min(i + 1, last)])
            a2, a3 = np.uint64(left[min(i + 2, last)]), np.uint64(left[min(i + 3, last)])
            s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = 0.0
            s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
            for t in range(n):
                y0, y1, y2, y3 = table[b0, t], table[b1, t], table[b2, t], table[b3, t]
                x = table[a0, t]
                s00, s01, s02, s03 = s00 + x * y0, s01 + x * y1, s02 + x * y2, s03 + x * y3
                x = table[a1, t]
                s10, s11, s12, s13 = s10 + x * y0, s11 + x * y1, s12 + x * y2, s13 + x * y3
                x = table[a2, t]
                s20, s21, s22, s23 = s20 + x * y0, s21 + x * y1, s22 + x * y2, s23 + x * y3
                x = table[a3, t]
                s30, s31, s32, s33 = s30 + x * y0, s31 + x * y1, s32 + x * y2, s33 + x * y3
            sums = (
                (s00, s01, s02, s03 if _ACROSS == 4 else 0.0),
                (s10, s11, s12, s13 if _ACROSS == 4 else 0.0),
                (s20, s21, s22, s23 if _ACROSS == 4 else 0.0),
                (s30, s31, s32, s33 if _ACROSS == 4 else 0.0),
            )
            if i + 3 <= last and start[a3] <= b and b + _ACROSS <= count:  # Wholly inside.
                for k in range(4):
                    corner = np.uint64(offset[left[i + k]] + b - start[left[i + k]])
                    for c in range(_ACROSS):
                        sequence[corner + np.uint64(c)] += sums[k][c]
                continue
            for k in range(min(4, len(left) - i)):
                a = left[i + k]
                place = offset[a] + b - start[a]
                for c in range(max(0, start[a] - b), min(_ACROSS, count - b)):
                    sequence[np.uint64(place + c)] += sums[k][c]
