"""How closely weighted points match a panel's moments."""

from dataclasses import dataclass

import numpy as np

from dscen.numerics.arrays import Floats
from dscen.numerics.moments.monomials import halves, n_monomials, vandermonde

EXACT = 1e-10
"""The largest `Mismatch.worst` of an exact match."""


def point_moments(points: Floats, weights: Floats, order: int) -> Floats:
    """The weighted moments up to degree 2·order, without forming that many columns."""
    lower = vandermonde(points, order)
    return ((lower.T * weights) @ lower)[halves(points.shape[1], order)]


@dataclass(frozen=True)
class Mismatch:
    """`error` is ‖Δŷ‖ / ‖ŷ‖. `worst` is the largest |Δŷ| / max(1, mean |monomial|)."""

    error: float
    worst: float
    exact_degree: int
    """Every moment up to this degree is exact."""

    @property
    def exact(self) -> bool:
        return self.worst <= EXACT


def worst_gap(gaps: Floats, sizes: Floats) -> float:
    """The largest gap, each judged by its own size, so that a huge mean hides no other's error."""
    return float(np.max(np.abs(gaps) / np.maximum(1.0, sizes), initial=0.0))


def mismatch(standardised: Floats, weights: Floats, sequence: Floats, order: int) -> Mismatch:
    """Compare standardised points with the panel's moments in the same variables."""
    gaps = point_moments(standardised, weights, order) - sequence
    sizes = point_moments(np.abs(standardised), weights, order)
    ends = [n_monomials(standardised.shape[1], degree) for degree in range(1, 2 * order + 1)]
    worst = [worst_gap(gaps[:end], sizes[:end]) for end in ends]
    error = float(np.linalg.norm(gaps) / np.linalg.norm(sequence))
    return Mismatch(error, worst[-1], sum(gap <= EXACT for gap in worst))
