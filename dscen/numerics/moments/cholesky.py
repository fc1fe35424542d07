"""Stage 2: pivoted Cholesky of the moment matrix, and the orthonormal polynomials it gives."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from dscen.arrays import Floats, Integers
from dscen.numerics import dense

WHITENED_FLOOR = 1e-6
"""The `floor` for monomials of whitened variables, whose mean squares are near 1 or above."""


@dataclass(frozen=True)
class Basis:
    """M ≈ LLᵀ with BᵀL = I and MB = L, so that φ = Bᵀτ is orthonormal over the panel.

    Rounding in M hides a polynomial whose spread is below about 1e-7 of its terms', yet an exact
    match must honour it. So the r orthonormal polynomials are followed by the remainders of the
    other monomials, scaled by that bound. Where these are truly zero they stay negligible.
    """

    pivots: Integers
    """All monomials, with the r pivots first."""
    scale: Floats
    triangle: Floats
    """(m, m). Its first r columns are L, in pivot order and divided by `scale`."""
    rank: int

    @property
    def factor(self) -> Floats:
        """L, (m, r)."""
        return self.moments(np.eye(len(self.pivots), self.rank))

    @property
    def dual(self) -> Floats:
        """B, (m, r)."""
        return self.coefficients(np.eye(len(self.pivots), self.rank))

    def evaluate(self, monomials: Floats) -> Floats:
        """φ and the remainders, for one vector of monomials or moments, or for rows of them."""
        if monomials.ndim == 1:
            return dense.solve(self.triangle, self._scaled(monomials), lower=True)
        scaled = dense.by_rows(self._scaled, monomials, len(self.pivots))
        return dense.solve(self.triangle, scaled.T, lower=True).T

    def coefficients(self, combination: Floats) -> Floats:
        """The polynomial φ·ρ in monomials, for one ρ or for columns of them."""
        result = np.empty(combination.shape)
        solved = solve_triangular(
            self.triangle, combination, trans="T", lower=True, check_finite=False
        )
        result[self.pivots] = (solved.T / self.scale).T
        return result

    def moments(self, means: Floats) -> Floats:
        """The moments that belong to these means of φ: the inverse of `evaluate`, by columns."""
        result = np.empty(means.shape)
        result[self.pivots] = ((self.triangle @ means).T * self.scale).T
        return result

    def _scaled(self, monomials: Floats) -> Floats:
        return monomials.take(self.pivots, axis=-1) / self.scale


def orthonormal_basis(matrix: Floats, *, floor: float = 0.0, overwrite: bool = False) -> Basis:
    """Factor a moment matrix, scaled to a unit diagonal.

    Diagonal entries below `floor` are not scaled up further: they may be rounding noise alone.
    """
    size = len(matrix)
    scale = np.sqrt(np.maximum(np.diag(matrix), floor))
    scale[scale == 0] = 1.0
    scaled = np.divide(matrix, scale, out=matrix if overwrite else None)
    scaled /= scale[:, None]
    tolerance = 1e-13 + size * np.finfo(float).eps
    triangle, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=tolerance, lower=1, overwrite_a=1)
    for j in range(size):
        triangle[: j if j < rank else size, j] = 0.0
    rest = np.arange(rank, size)
    triangle[rest, rest] = np.sqrt(tolerance)
    pivots = pivots.astype(np.int64) - 1
    return Basis(pivots, scale[pivots], triangle, int(rank))
