"""Graded hard thresholding pursuit (Bouchot, Foucart and Hitczenko)."""

import numpy as np
import scipy.linalg

from dscen.arrays import Floats, Integers


def graded_pursuit(features: Floats, target: Floats, *, steps: int, tol: float) -> Integers:
    """At most `steps` rows of `features`, ascending, whose span comes close to `target`.

    Step n takes a gradient step, keeps the n largest coefficients and fits them by least squares,
    so it can drop a row that an earlier step took. It stops at a relative residual of `tol`.
    """
    # The unit step presumes rows of unit length. On raw monomials it overshoots by many powers of
    # ten, and the rows kept are just the longest ones.
    lengths = np.sqrt(np.einsum("ij,ij->i", features, features))
    support, coefficients, residual = np.empty(0, dtype=np.int64), np.empty(0), target
    for size in range(1, steps + 1):
        stepped = (features @ residual) / lengths
        stepped[support] += coefficients
        support = _largest(np.abs(stepped), size)
        atoms = features[support] / lengths[support, None]
        coefficients, residual = _least_squares(atoms, target)
        if np.linalg.norm(residual) <= tol * np.linalg.norm(target):
            break
    return support


def _largest(values: Floats, count: int) -> Integers:
    """The positions of the largest values, ascending. Ties go to the lowest position."""
    threshold = np.partition(values, -count)[-count]
    above = np.flatnonzero(values > threshold)
    return np.union1d(above, np.flatnonzero(values == threshold)[: count - len(above)])


def _least_squares(atoms: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Coefficients and residual. An atom that the others span gets 0, and so is dropped next."""
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(atoms @ atoms.T, tol=1e-13)
    independent = pivots[:rank] - 1
    cholesky = np.asfortranarray(factor[:rank, :rank]), False
    coefficients, residual = np.zeros(len(atoms)), target
    for _ in range(2):  # The second round wins back the digits that normal equations lose.
        coefficients[independent] += scipy.linalg.cho_solve(
            cholesky, (atoms @ residual)[independent], check_finite=False
        )
        residual = target - coefficients @ atoms
    return coefficients, residual
