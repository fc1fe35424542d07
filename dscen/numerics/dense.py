"""Products and solves of large matrices, on all of the client's threads.

Each is cut into tiles by its shape alone, and one thread sums each entry. So the number of threads
changes no bit. Small ones, and all outside `threads.sharing`, are left to NumPy and SciPy.
"""

from collections.abc import Callable
from itertools import product as pairs
from typing import TypeAlias

import numpy as np
from scipy.linalg import blas, solve_triangular
from scipy.sparse import csr_array

from dscen.numerics import lanes
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.threads import is_sharing, share, strips

_Update: TypeAlias = Callable[[Floats, Floats, Floats], object]
"""Takes two factors, and the array that their product goes to."""
_SMALL = 2**24
"""So many multiplications take about as long as waking a few threads."""
_TILE, _PANEL = 1024, 128
_STRIPS_AT_ONCE = 4


def _is_left_to_numpy(multiplications: int) -> bool:
    return multiplications <= _SMALL or not is_sharing()


def product(left: Floats, right: Floats) -> Floats:
    """Return `left @ right`, where `right` may be a vector."""
    result = np.empty((len(left), *right.shape[1:]), left.dtype)
    # Beside a vector, each entry comes from memory for one multiplication.
    if _is_left_to_numpy(left.size * (16 if right.ndim == 1 else right.shape[1])):
        np.matmul(left, right, result)
    elif right.ndim == 1:
        share(lambda rows: np.matmul(left[rows], right, result[rows]), strips(len(left), 768))
    else:
        _by_tiles(np.matmul, left, right, result)
    return result


def subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    """Subtract `left @ right` from `target` in place."""
    if _is_left_to_numpy(left.size * right.shape[1]):
        _subtract(left, right, target)
    else:
        _by_tiles(_subtract, left, right, target)


def _subtract(left: Floats, right: Floats, target: Floats) -> None:
    # The product gets the target's layout, so that the subtraction runs along memory.
    target -= np.matmul(left, right, np.empty_like(target))


def _by_tiles(update: _Update, left: Floats, right: Floats, target: Floats) -> None:
    def fill(tile: tuple[slice, ...]) -> None:
        update(left[tile[0]], right[:, tile[1]], target[tile])

    # BLAS repacks both factors for each tile, so only a product of few tiles gets smaller ones.
    side = _TILE
    while side > 256 and len(strips(len(target), side)) * len(strips(target.shape[1], side)) < 12:
        side //= 2
    share(fill, pairs(*(strips(length, side) for length in target.shape)))


def subtract_lower(target: Floats, left: Floats, right: Floats) -> None:
    """Subtract `left @ right` on and below the diagonal. What lies above is left undefined."""
    _lower(_subtract, left, right, target)


def _lower(update: _Update, left: Floats, right: Floats, target: Floats) -> None:
    def fill(rows: slice) -> None:
        for columns in strips(rows.stop, _TILE):
            update(left[rows], right[:, columns], target[rows, columns])

    longest_first = strips(len(target), 256)[::-1]
    if _is_left_to_numpy(left.size * len(target)):
        for rows in longest_first:
            fill(rows)
    else:
        share(fill, longest_first)


def mirror(matrix: Floats) -> None:
    """Make a matrix symmetric, from what is on and below its diagonal."""

    def fill(rows: slice) -> None:
        matrix[: rows.start, rows] = matrix[rows, : rows.start].T
        corner = matrix[rows, rows]
        corner[:] = np.where(np.tri(len(corner), dtype=bool), corner, corner.T)

    share(fill, strips(len(matrix), 128)[::-1])


def inner_products(rows: Floats) -> Floats:
    """Return `rows @ rows.T`."""
    if _is_left_to_numpy(rows.size * len(rows) // 8):
        return rows @ rows.T
    result = np.empty((len(rows), len(rows)))
    _lower(np.matmul, rows, rows.T, result)
    mirror(result)
    return result


def shifted_inner_products(rows: csr_array, shift: Floats) -> Floats:
    """Return `(rows + shift) @ (rows + shift).T`, for rows that are mostly zero.

    Each product runs over the entries of the sparser of its two rows.
    """
    starts, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
    fullest_first = np.argsort(-np.diff(starts), kind="stable")
    along = rows @ shift + shift @ shift / 2
    count, step = len(along), _STRIPS_AT_ONCE * lanes.WIDTH
    result = np.empty((count, count))

    def fill(first: int) -> None:
        strip, sums = lanes.aligned(len(shift), lanes.WIDTH), lanes.aligned(1, lanes.WIDTH)
        for start in range(first, min(first + step, count), lanes.WIDTH):
            _fill_strip(
                starts, columns, rows.data, along, fullest_first[start:], strip, sums, result
            )

    share(fill, range(0, count, step))
    return result


@compiled
def _fill_strip(
    starts: Integers,
    columns: Integers,
    values: Floats,
    along: Floats,
    rows: Integers,
    strip: Floats,
    sums: Floats,
    result: Floats,
) -> None:
    """Fill in the products of all these rows with the first of them, one in each lane.

    `strip` holds those first rows side by side. It is zero before and after.
    """
    n_lanes = min(lanes.WIDTH, len(rows))
    for lane in range(n_lanes):
        for entry in range(starts[rows[lane]], starts[rows[lane] + 1]):
            strip[columns[entry], lane] = values[entry]
    for place in range(len(rows)):
        row, total = rows[place], lanes.each(0.0)
        for entry in range(starts[row], starts[row + 1]):
            total = total + lanes.each(values[entry]) * lanes.load(strip, columns[entry], 0)
        lanes.store(sums, 0, 0, total)
        for lane in range(min(n_lanes, place + 1)):
            other = rows[lane]
            result[row, other] = result[other, row] = sums[0, lane] + along[row] + along[other]
    for lane in range(n_lanes):
        for entry in range(starts[rows[lane]], starts[rows[lane] + 1]):
            strip[columns[entry], lane] = 0.0


def solve(triangle: Floats, right: Floats, *, lower: bool, unit: bool = False) -> Floats:
    """Return `inv(triangle) @ right`. The array `right` may be overwritten."""
    if right.ndim == 1 or _is_left_to_numpy(right.size * len(right) // 2):
        return solve_triangular(
            triangle, right, lower=lower, unit_diagonal=unit, overwrite_b=True, check_finite=False
        )
    # SciPy holds the GIL, so it gets only small squares on the diagonal.
    panels = strips(len(right), _PANEL)

    def solve_columns(columns: slice) -> None:
        for panel in panels if lower else reversed(panels):
            known = slice(panel.start) if lower else slice(panel.stop, None)
            rest = right[panel, columns] - triangle[panel, known] @ right[known, columns]
            square = triangle[panel, panel]
            # Transposed, the rows lie as BLAS wants them.
            solved = blas.dtrsm(1.0, square.T, rest.T, side=1, lower=not lower, diag=unit)
            right[panel, columns] = solved.T

    share(solve_columns, strips(right.shape[1], 256))
    return right
