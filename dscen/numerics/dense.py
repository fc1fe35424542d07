"""Products and solves of large matrices, on all of the client's threads.

Each is cut into tiles by its shape alone, and one thread sums each entry. So the number of threads
changes no bit. Small ones, and all outside `threads.sharing`, are left to NumPy and SciPy.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import product as pairs

import numpy as np
from scipy.linalg import cholesky, lapack, qr, solve_triangular

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.routines import gemm, trsm
from dscen.numerics.threads import is_sharing, share, strips

_SMALL = 2**24
"""So many multiplications take about as long as waking a few threads."""
_TILE, _PANEL = 1024, 384


def _is_left_to_numpy(multiplications: int) -> bool:
    return multiplications <= _SMALL or not is_sharing()


def product(left: Floats, right: Floats) -> Floats:
    """Return `left @ right`, where `right` may be a vector."""
    if right.ndim == 1:
        return _times_vector(left, right)
    if _is_left_to_numpy(left.size * right.shape[1]):
        return left @ right
    result = np.empty((len(left), right.shape[1]))
    _by_tiles(1.0, left, right, 0.0, result)
    return result


def _times_vector(matrix: Floats, vector: Floats) -> Floats:
    if _is_left_to_numpy(16 * matrix.size):  # Each entry comes from memory for one multiplication.
        return matrix @ vector
    result = np.empty(len(matrix))
    share(lambda rows: np.matmul(matrix[rows], vector, result[rows]), strips(len(matrix), 768))
    return result


def subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    """Subtract `left @ right` from `target` in place."""
    if _is_left_to_numpy(left.size * right.shape[1]):
        target -= left @ right
    else:
        _by_tiles(-1.0, left, right, 1.0, target)


def _by_tiles(factor: float, left: Floats, right: Floats, keep: float, target: Floats) -> None:
    def fill(tile: tuple[slice, ...]) -> None:
        gemm(factor, left[tile[0]], right[:, tile[1]], keep, target[tile])

    # BLAS repacks both factors for each tile, so only a product of few tiles gets smaller ones.
    side = _TILE
    while side > 256 and len(strips(len(target), side)) * len(strips(target.shape[1], side)) < 12:
        side //= 2
    share(fill, pairs(*(strips(length, side) for length in target.shape)))


def by_rows(function: Callable[[np.ndarray], Floats], rows: np.ndarray, width: int) -> Floats:
    """Return `function(rows)`, for a function that makes `width` values from each row alone."""
    if _is_left_to_numpy(64 * len(rows) * width):
        return function(rows)
    result = np.empty((len(rows), width))
    share(lambda part: np.copyto(result[part], function(rows[part])), strips(len(rows), 32))
    return result


def subtract_lower(target: Floats, left: Floats, right: Floats) -> None:
    """Subtract `left @ right` on and below the diagonal. What lies above is left undefined."""
    _lower(-1.0, left, right, 1.0, target)


def _lower(factor: float, left: Floats, right: Floats, keep: float, target: Floats) -> None:
    def fill(rows: slice) -> None:
        gemm(factor, left[rows], right[:, : rows.stop], keep, target[rows, : rows.stop])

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
    _lower(1.0, rows, rows.T, 0.0, result)
    mirror(result)
    return result


def submatrix(matrix: Floats, order: Integers) -> Floats:
    """Return `matrix[order][:, order]`."""
    return by_rows(lambda rows: matrix.take(rows, axis=0).take(order, axis=1), order, len(order))


def solve(triangle: Floats, right: Floats, *, lower: bool, unit: bool = False) -> Floats:
    """Return `inv(triangle) @ right`. The array `right` may be overwritten."""
    if right.ndim == 1 or _is_left_to_numpy(right.size * len(right) // 2):
        return solve_triangular(
            triangle, right, lower=lower, unit_diagonal=unit, overwrite_b=True, check_finite=False
        )
    size = len(right)
    panels = [slice(first, min(first + _PANEL, size)) for first in range(0, size, _PANEL)]
    for panel in panels if lower else reversed(panels):
        _solve_panel(triangle[panel, panel], right[panel], lower=lower, unit=unit)
        rest = slice(panel.stop, size) if lower else slice(panel.start)
        _by_tiles(-1.0, triangle[rest, panel], right[panel], 1.0, right[rest])
    return right


def _solve_panel(triangle: Floats, right: Floats, *, lower: bool, unit: bool) -> None:
    parts = strips(right.shape[1], 128)
    share(lambda columns: trsm(triangle, right[:, columns], lower=lower, unit=unit), parts)


def thin_qr(columns: Floats) -> tuple[Floats, Floats]:
    """Factor independent columns into an orthonormal Q and an upper triangular R."""
    if not _is_left_to_numpy(columns.size * columns.shape[1]):
        # CholeskyQR2 is all matrix products, and exact unless the columns are nearly dependent.
        with suppress(np.linalg.LinAlgError):
            rows, triangle = columns.T.copy(), np.eye(columns.shape[1])
            for _ in range(2):
                factor = cholesky(inner_products(rows), lower=True, check_finite=False)
                if (flaw := np.abs(factor - np.eye(len(factor))).max()) > 1e-14:
                    rows, triangle = solve(factor, rows, lower=True), factor.T @ triangle
            if flaw < 1e-6:
                return rows.T, triangle
    q, r = qr(columns, mode="economic", check_finite=False)
    return q, r


def eliminate(matrix: Floats, n_eligible: int) -> Integers:
    """Overwrite a tall matrix with L and U, so that `L @ U` is its rows in the returned order.

    Pivots come from the first `n_eligible` rows. If these lack full rank, the factors are useless.
    """
    order, width = np.arange(len(matrix)), matrix.shape[1]
    for panel in strips(width, 256):
        first, last = panel.start, panel.stop
        factors, swaps, _ = lapack.dgetrf(matrix[first:n_eligible, panel])
        for row, other in enumerate(swaps + first, first):
            matrix[[row, other]], order[[row, other]] = matrix[[other, row]], order[[other, row]]
        matrix[first:n_eligible, panel] = factors
        corner = matrix[panel, panel]
        _solve_panel(corner.T, matrix[n_eligible:, panel].T, lower=True, unit=False)
        _solve_panel(corner, matrix[panel, last:], lower=True, unit=True)
        _by_tiles(-1.0, matrix[last:, panel], matrix[panel, last:], 1.0, matrix[last:, last:])
    return order
