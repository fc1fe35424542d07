"""The compiled loops that touch every row: whitening, and each distinct moment about once.

A tile holds a few hundred rows side by side, so that every inner loop runs along them in vector
registers and the tile's monomials stay in the cache. The loops index whole arrays, as each view
of a row would cost two atomic updates of a reference count. Lanes run past a short tile's last
row, into storage that is there and is never summed.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from llvmlite.binding import get_host_cpu_features

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, inner_sum
from dscen.numerics.lanes import WIDTH, aligned, each, farthest, gather, load, prefetch, store
from dscen.numerics.moments.monomials import exponents, n_monomials, partners, recurrence

_BAND = 96  # Left factors that stay in the level-2 cache while the right ones stream by.
_SHORT_TILE, _LONG_TILE = 256, 384
_PADDING = 8
_NO_WEIGHTS = np.empty((0, 0))


def _has_few_registers() -> bool:
    """Tell whether the processor has 16 vector registers, where others have 32."""
    try:
        features = get_host_cpu_features()
    except RuntimeError:  # LLVM does not know this processor.
        return False
    return bool(features.get("sse2") and not features.get("avx512f"))


_ACROSS = 3 if _has_few_registers() else 4
"""Right factors taken at once, which leaves a few registers free. It changes no sum's order."""


class Triangular(Protocol):
    """What the loops need of a `Whitening`."""

    @property
    def columns(self) -> Integers: ...

    @property
    def kept(self) -> Integers: ...

    @property
    def transform(self) -> Floats: ...


def _tile_storage(n_rows: int, length: int) -> Floats:
    """Tile storage whose rows start on cache lines, and do not all share the same cache sets."""
    return aligned(n_rows, length + _PADDING)


def _in_lanes(rows: Floats) -> tuple[Floats, Floats]:
    """The rows, and those beyond the last full lanes with the very last repeated to fill them.

    They are always read-only, so that the loop is compiled for one type.
    """
    rows = np.ascontiguousarray(rows, dtype=np.float64).view()
    rows.flags.writeable = False
    if not (n_left := len(rows) % WIDTH):
        return rows, rows
    last = rows[np.minimum(np.arange(WIDTH) - n_left, -1)]
    last.flags.writeable = False
    return rows, last


def _rounded_up(count: int) -> int:
    return count + -count % WIDTH


def whiten(rows: Floats, whitening: Triangular) -> Floats:
    """The rows in the whitening's coordinates, to the last bit as `MomentSums` sees them."""
    whitened = np.empty(rows.shape)
    transform = whitening.columns.astype(np.int64), whitening.transform
    tile = _tile_storage(rows.shape[1], min(_rounded_up(len(rows)), 8 * _SHORT_TILE))
    max_distances, step = np.zeros((len(tile), WIDTH)), max(tile.shape[1] - _PADDING, 1)
    for first in range(0, len(rows), step):
        some = rows[first : first + step]
        _whiten_tile(*_in_lanes(some), *transform, tile, max_distances)
        whitened[first : first + step] = tile[:, : len(some)].T
    return whitened


class WhitenedSums(NamedTuple):
    """Weighted sums of the monomials up to degree 2·half, in a whitening's kept coordinates."""

    sequence: Floats
    """Its first entry is the total weight."""
    squares: Floats
    """If coordinates were dropped, the sums up to degree 2 of all, which show if that was right."""
    max_distances: Floats
    """Each column's largest distance from the anchor."""


def moment_sums(
    whitening: Triangular, half: int, rows: Floats, weights: Floats | None = None
) -> WhitenedSums:
    """Sum the monomials of some rows in memory."""
    loop = MomentSums([whitening], half)
    sums, max_distances, _ = loop.of(rows, weights, np.zeros(1, np.int64))
    return loop.of_group(0, sums[0], max_distances[0])


class MomentSums:
    """Sums the monomials of each group of a block's rows, under that group's own whitening.

    It sums every coordinate that any whitening keeps, so that all groups' sums have one length.
    """

    def __init__(self, whitenings: Sequence[Triangular], half: int):
        self._columns = np.array([whitening.columns for whitening in whitenings], np.int64)
        self._transforms = np.array([whitening.transform for whitening in whitenings])
        self._kept = [whitening.kept for whitening in whitenings]
        self._per_rank = np.array([1 / max(len(kept), 1) for kept in self._kept])
        self._summed, self._half = np.unique(np.concatenate(self._kept)), half
        width, layouts = self._columns.shape[1], [_layout(self._summed, half, 0)]
        self._n_monomials = self._n_sums = n_monomials(len(self._summed), 2 * half)
        if len(self._summed) < width:
            layouts.append(_layout(np.arange(width), 1, self._n_sums))
            self._n_sums += n_monomials(width, 2)
        self._layouts = np.ascontiguousarray(np.hstack(layouts))
        self._ends = np.cumsum([0, *(layout.shape[1] for layout in layouts)], dtype=np.int64)

    def of(
        self,
        rows: Floats,
        weights: Floats | None,
        own: Integers,
        places: tuple[Integers, Integers] | None = None,
    ) -> tuple[Floats, Floats, Floats]:
        """Return the groups' sums and largest distances, and the rows' lengths and importance.

        Group k has the whitening `own[k]`. With `places = (order, bounds)`, it has the rows
        `order[bounds[k] : bounds[k + 1]]`. A single group needs none, and is not copied.
        """
        width, count = rows.shape[1], max(self._ends[1], rows.shape[1] + 1)
        # Short tiles keep a narrow panel in the level-1 cache; long ones repay a wide one's sums.
        length = _SHORT_TILE if count <= 32 else _LONG_TILE
        storage = _tile_storage(width + count + 4, length)  # Reads overshoot by 3; 1 is scratch.
        tiles: tuple[Any, Any, Any, Any] = (
            self._layouts,
            self._ends,
            storage[:width],
            storage[width:],
        )
        sums, sizes = np.zeros((len(own), self._n_sums)), np.empty((2, _rounded_up(len(rows))))
        max_distances, roots = np.zeros((len(own), width, WIDTH)), _NO_WEIGHTS
        if weights is not None:
            roots = np.zeros((1, sizes.shape[1]))
            np.sqrt(weights, out=roots[0, : len(rows)])
        rows, last = _in_lanes(rows)
        if places is None:
            _add_rows(
                rows, last, roots, self._columns[own[0]], self._transforms[own[0]],
                self._per_rank[own[0]], *tiles, max_distances[0], sums[0], sizes,
            )  # fmt: skip
        else:
            order, bounds = places
            some = np.zeros((length + WIDTH, width)), np.zeros((1, length)), np.zeros((2, length))
            _add_groups(
                rows, roots, order, bounds, own, self._columns, self._transforms, self._per_rank,
                *tiles, *some, max_distances, sums, sizes,
            )  # fmt: skip
        return sums, max_distances.max(axis=2), sizes[:, : len(rows)]

    def of_group(self, own: int, sums: Floats, max_distances: Floats) -> WhitenedSums:
        """Pick from a group's sums those of the coordinates that its own whitening keeps."""
        sequence, squares = np.split(sums, [self._n_monomials])
        is_dropped = ~np.isin(self._summed, self._kept[own])
        if is_dropped.any():
            squares = squares if len(squares) else sums[: n_monomials(len(self._summed), 2)]
            sequence = sequence[~self._exponents[:, is_dropped].any(axis=1)]
        return WhitenedSums(sequence, squares, max_distances)

    @cached_property
    def _exponents(self) -> Integers:
        return exponents(len(self._summed), 2 * self._half)


def _layout(coordinates: Integers, half: int, first_sum: int) -> Integers:
    """A column for each monomial up to degree `half`: how it is built, and where its sums go."""
    parent, variable = recurrence(len(coordinates), half)
    start, offset = partners(len(coordinates), half)
    variable = np.append(-1, coordinates)[variable + 1]
    by_start = np.argsort(start, kind="stable")
    return np.array([parent, variable, by_start, start, offset + first_sum], dtype=np.int64)


@compiled
def _whiten_tile(
    rows: Floats,
    last: Floats,
    columns: Integers,
    transform: Floats,
    tile: Floats,
    max_distances: Floats,
) -> None:
    width = len(columns)
    for t in range(0, len(rows), WIDTH):
        source, first = (rows, t) if t + WIDTH <= len(rows) else (last, 0)
        for j in range(width):
            prefetch(rows, t + 2 * WIDTH, j * WIDTH)
            distance = gather(source, first, columns[j]) - each(transform[j, width])
            store(max_distances, j, 0, farthest(load(max_distances, j, 0), distance))
            rest = distance - each(transform[j, width + 1])
            # Forward substitution reproduces the rows to rounding however collinear the columns
            # are, which a product with the factor's inverse would not.
            for a in range(j):
                rest = rest - each(transform[j, a]) * load(tile, a, t)
            store(tile, j, t, rest * each(1.0 / transform[j, j]))


@compiled
def _add_rows(
    rows: Floats,
    last: Floats,
    roots: Floats,
    columns: Integers,
    transform: Floats,
    per_rank: float,
    layouts: Integers,
    ends: Integers,
    tile: Floats,
    table: Floats,
    max_distances: Floats,
    sums: Floats,
    sizes: Floats,
) -> None:
    """Add the rows' monomials to `sums`, one tile at a time."""
    width, length = len(columns), tile.shape[1] - _PADDING
    for first in range(0, len(rows), length):
        some = rows[first : first + length]
        _whiten_tile(some, last, columns, transform, tile, max_distances)
        for t in range(0, len(some), WIDTH):
            square = along = each(0.0)
            for j in range(width):
                square = square + load(tile, j, t) * load(tile, j, t)
            for j in range(width):
                along = along + each(transform[j, width + 2]) * load(tile, j, t)
            store(sizes, 0, first + t, square)
            store(sizes, 1, first + t, each(1.0) + square * each(per_rank) + along * along)
            # Every monomial is a multiple of the first, so each product of two carries the weight.
            store(table, 0, t, load(roots, 0, first + t) if len(roots) else each(1.0))
        for k in range(len(ends) - 1):
            low, high = ends[k], ends[k + 1]
            for a in range(1, high - low):
                lower, factor = layouts[0, low + a], layouts[1, low + a]
                for t in range(0, len(some), WIDTH):
                    store(table, a, t, load(table, lower, t) * load(tile, factor, t))
            _add_products(
                table,
                len(some),
                layouts[2, low:high],
                layouts[3, low:high],
                layouts[4, low:high],
                sums,
            )


@compiled
def _add_groups(
    rows: Floats,
    roots: Floats,
    order: Integers,
    bounds: Integers,
    own: Integers,
    columns: Integers,
    transforms: Floats,
    per_rank: Floats,
    layout: Integers,
    ends: Integers,
    tile: Floats,
    table: Floats,
    some: Floats,
    some_roots: Floats,
    some_sizes: Floats,
    max_distances: Floats,
    sums: Floats,
    sizes: Floats,
) -> None:
    """Copy each group's rows into `some`, a tile at a time, and sum them there."""
    length, used_roots = some_sizes.shape[1], some_roots[: min(len(roots), 1)]
    for k in range(len(own)):
        for first in range(bounds[k], bounds[k + 1], length):
            count = min(length, bounds[k + 1] - first)
            for t in range(count + -count % WIDTH):
                row = np.uint64(order[first + min(t, count - 1)])
                for j in range(rows.shape[1]):
                    some[t, j] = rows[row, j]
                if len(roots):
                    some_roots[0, t] = roots[0, row]
            _add_rows(
                some[:count], some[count - count % WIDTH :], used_roots, columns[own[k]],
                transforms[own[k]], per_rank[own[k]], layout, ends, tile, table,
                max_distances[k], sums[k], some_sizes,
            )  # fmt: skip
            for t in range(count):
                row = np.uint64(order[first + t])
                sizes[0, row], sizes[1, row] = some_sizes[0, t], some_sizes[1, t]


@inner_sum
def _add_products(
    table: Floats, n: int, by_start: Integers, start: Integers, offset: Integers, sums: Floats
) -> None:
    """Add a tile's moments to `sums`: each is the inner product of two rows of `table`.

    The table has the values of the monomials up to half the degree, at `n` rows of the panel.
    Monomial a is a left factor to all those from `start[a]` on, and these sums go to `offset[a]`
    and on. Left factors are taken in the order `by_start`, so that neighbours need much the same
    right ones. Four left and four right ones at a time give 16 sums for 8 reads.

    The order of these sums decides a whitening's last bits, which `tests/promises` pins.
    """
    count, found = len(start), table[-1]
    for band in range(0, count, _BAND):
        left = by_start[band : band + _BAND]
        last = len(left) - 1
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
                found[0], found[1], found[2], found[4] = s00, s01, s02, s10
                found[5], found[6], found[8], found[9] = s11, s12, s20, s21
                found[10], found[12], found[13], found[14] = s22, s30, s31, s32
                if _ACROSS == 4:
                    found[3], found[7], found[11], found[15] = s03, s13, s23, s33
                for k in range(min(4, len(left) - i)):
                    a = np.uint64(left[i + k])
                    place = offset[a] + b - start[a]
                    for c in range(_ACROSS):
                        if start[a] <= b + c < count:
                            sums[np.uint64(place + c)] += found[np.uint64(4 * k + c)]
