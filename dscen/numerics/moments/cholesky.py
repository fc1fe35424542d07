"""Stage 2: pivoted Cholesky of the moment matrix, and the orthonormal polynomials it gives."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from dscen.numerics import dense
from dscen.numerics.arrays import Floats, Integers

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
    """(r, r). The pivots' rows of L, divided by `scale`."""
    below: Floats
    """(m − r, r). The other rows of L, likewise."""

    @property
    def rank(self) -> int:
        return len(self.triangle)

    @property
    def factor(self) -> Floats:
        """L, (m, r)."""
        result = np.empty((len(self.pivots), self.rank))
        result[self.pivots] = np.vstack([self.triangle, self.below]) * self.scale[:, None]
        return result

    @property
    def dual(self) -> Floats:
        """B, (m, r)."""
        return self.coefficients(np.eye(len(self.pivots), self.rank))

    def evaluate(self, monomials: Floats) -> Floats:
        """φ and the remainders, for one vector of monomials or moments, or for rows of them."""
        scaled = (monomials.take(self.pivots, axis=-1) / self.scale).T
        orthonormal = dense.solve(self.triangle, scaled[: self.rank], lower=True)
        if not len(self.below):
            return orthonormal.T
        remainders = scaled[self.rank :] - dense.product(self.below, orthonormal)
        scaled[: self.rank], scaled[self.rank :] = orthonormal, remainders / self._remainder_scale
        return scaled.T

    def coefficients(self, combination: Floats) -> Floats:
        """The polynomial φ·ρ in monomials, for one ρ or for columns of them."""
        others = combination[self.rank :] / self._remainder_scale
        rest = combination[: self.rank] - self.below.T @ others
        solved = solve_triangular(self.triangle, rest, trans="T", lower=True, check_finite=False)
        result = np.empty(combination.shape)
        result[self.pivots] = (np.concatenate([solved, others]).T / self.scale).T
        return result

    @property
    def _remainder_scale(self) -> float:
        return math.sqrt(_tolerance(len(self.pivots)))


def orthonormal_basis(matrix: Floats, *, floor: float = 0.0, overwrite: bool = False) -> Basis:
    """Factor a moment matrix, scaled to a unit diagonal.

    Diagonal entries below `floor` are not scaled up further: they may be rounding noise alone.
    """
    scale = _scale(np.diag(matrix), floor)
    scaled = np.divide(matrix, scale, out=matrix if overwrite else None)
    scaled /= scale[:, None]
    tolerance = _tolerance(len(matrix))
    lower, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=tolerance, lower=1, overwrite_a=1)
    for j in range(rank):
        lower[:j, j] = 0.0
    return _basis(lower[:, :rank], pivots.astype(np.int64) - 1, scale)


def basis_of_few_rows(monomials: Floats, weights: Floats, *, floor: float = 0.0) -> Basis:
    """Factor the moment matrix of far fewer rows than monomials, without forming it.

    The matrix is AᵀA for the weighted rows A, so their pivoted QR gives its pivoted Cholesky.
    """
    scale = _scale(weights @ np.square(monomials), floor)
    scaled = monomials * np.sqrt(weights)[:, None] / scale
    upper, pivots = qr(scaled, mode="r", pivoting=True, overwrite_a=True, check_finite=False)
    rank = np.count_nonzero(upper.diagonal() ** 2 > _tolerance(len(scale)))
    return _basis(upper[:rank].T * np.sign(upper.diagonal()[:rank]), pivots.astype(np.int64), scale)


def _basis(lower: Floats, pivots: Integers, scale: Floats) -> Basis:
    triangle, below = map(np.asfortranarray, np.split(lower, [lower.shape[1]]))
    return Basis(pivots, scale[pivots], triangle, below)


def _scale(mean_squares: Floats, floor: float) -> Floats:
    scale = np.sqrt(np.maximum(mean_squares, floor))
    scale[scale == 0] = 1.0
    return scale


def _tolerance(size: int) -> float:
    """Bound what rounding leaves on the unit diagonal of a matrix of this size."""
    return 1e-13 + size * float(np.finfo(float).eps)
