"""Stage 4: weights for the gathered atoms, by ADMM and an active-set polish."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack, lstsq, qr

from dscen.numerics import steps
from dscen.numerics.arrays import Floats
from dscen.numerics.solvers.active_set import ActiveSet

RANK_TOLERANCE = 1e-7
"""Held quantities, in an orthonormal basis, count as dependent below this share."""
_MOST_POLISHES = 8
_FIRM = 1e5
"""In a least-squares problem, rows of this weight act as equations."""


def admm(gram: Floats, held: Floats, start: Floats, *, iterations: int = 200) -> Floats:
    """Approach the minimum of wᵀ·gram·w over w ≥ 0 with `w @ held == start @ held`.

    The columns of `held` must be independent. One half-step keeps the equalities and the other the
    signs; the result has true zeros, but keeps the equalities only to ADMM's modest accuracy.
    """
    # A unit diagonal lets one penalty suit all atoms.
    lengths = np.sqrt(np.diag(gram))
    lengths = np.maximum(lengths, 1e-12 * lengths.max()) if lengths.any() else lengths + 1
    penalty = 0.02
    system = gram / lengths / lengths[:, None]
    system[np.diag_indices_from(system)] += penalty
    factor = cho_factor(system, overwrite_a=True, check_finite=False)
    normals = qr(held / lengths[:, None], mode="economic")[0]
    pushed = cho_solve(factor, normals, check_finite=False)
    restoring = np.linalg.solve(normals.T @ pushed, pushed.T)
    clipped, dual = start * lengths, np.zeros(len(start))
    levels = clipped @ normals
    for _ in range(iterations):
        free = lapack.dpotrs(factor[0], penalty * (clipped - dual))[0]
        free += (levels - free @ normals) @ restoring
        previous, clipped = clipped, np.maximum(free + dual, 0.0)
        dual += free - clipped
        if max(np.abs(free - clipped).max(), np.abs(clipped - previous).max()) < 1e-7 * free.max():
            break
    return clipped / lengths


def simplex_weights(design: Floats, target: Floats) -> Floats:
    """The probabilities w that minimise ‖w @ design − target‖; `design` has a row per atom.

    Atoms that the optimum does not use get exactly zero.
    """
    count = len(design)
    steps.tell(0, 1, next_work=4 * count * design.size)
    # As the weights sum to 1, this is the point nearest to 0 in the convex hull of the gaps.
    gaps = design - target
    gaps /= np.median(np.abs(gaps).max(axis=1)) or np.abs(gaps).max() or 1.0
    guess = admm(gaps @ gaps.T, np.ones((count, 1)), np.full(count, 1 / count))
    # Fitting (0, 1) by non-negative multiples of (gap, 1) finds that point up to a scale factor.
    atoms = np.column_stack([gaps, np.ones(count)])
    fit = ActiveSet(np.eye(1, atoms.shape[1], atoms.shape[1] - 1)[0], independence=1e-13)
    used = np.argsort(-guess, kind="stable")[: np.count_nonzero(guess)]
    fit.adopt(used, atoms[used], guess[used])
    lengths = np.linalg.norm(atoms, axis=1)
    while True:
        pull = atoms @ fit.residual / lengths
        pull[fit.ids] = 0.0
        best = np.argsort(-pull, kind="stable")[: min(256, np.count_nonzero(pull > 0))]
        if not len(best) or not fit.offer(best, atoms[best], most=32):
            break
    weights = np.zeros(count)
    weights[fit.ids] = fit.weights
    return weights / weights.sum()


def independent_columns(held: Floats) -> Floats:
    """Orthonormal columns that hold the same quantities as `held`, which has a row per atom."""
    lengths = np.linalg.norm(held, axis=1)[:, None]
    q, r, _ = qr(held / lengths, mode="economic", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(np.diag(r)) > RANK_TOLERANCE)
    return qr(q[:, :rank] * lengths, mode="economic", check_finite=False)[0]


def held_weights(gram: Floats, held: Floats, start: Floats) -> Floats:
    """Minimise wᵀ·gram·w over w ≥ 0, with `w @ held` as it is for the positive weights `start`."""
    normals = independent_columns(held)
    if normals.shape[1] == len(start):
        return start
    polished = admm(gram, normals, start)
    # ADMM may keep a few atoms too many. Dropping them all at once is far quicker than the walk.
    for _ in range(_MOST_POLISHES):
        polished = _optimum_on(np.flatnonzero(polished > 0), gram, normals, start)
        if polished.min() >= 0:
            break
    if polished.min() >= 0 and np.abs((polished - start) @ normals).max() < 1e-15:
        return polished
    # ADMM missed the support. Walk from the start instead, dropping atoms as they reach zero.
    weights = start
    while True:
        optimum = _optimum_on(np.flatnonzero(weights), gram, normals, start)
        falling = np.flatnonzero(optimum < 0)
        if not len(falling):
            return optimum
        reach = weights[falling] / (weights[falling] - optimum[falling])
        weights = np.maximum(weights + reach.min() * (optimum - weights), 0.0)
        weights[falling[reach.argmin()]] = 0.0


def weights_above(least: float, gram: Floats, held: Floats, target: Floats) -> Floats:
    """Minimise wᵀ·gram·w over w ≥ least, with `w @ held == target` if any such weights have it.

    `gram` must be positive definite with entries near 1, and `held` must have entries near 1.
    """
    from scipy.optimize import nnls  # It is slow to load, and most jobs never get here.

    _, sizes, axes = np.linalg.svd(held / np.sqrt(len(held)), full_matrices=False)
    independent = sizes > 1e-12
    basis = axes[independent].T / sizes[independent]
    vectors, floors, root = held @ basis, np.full(len(held), least), cholesky(gram)
    design = np.vstack([_FIRM * vectors.T, root])
    aim = np.append(_FIRM * (target - floors @ held) @ basis, -root @ floors)
    extra = nnls(design, aim, maxiter=50 * len(held) + 1000)[0]
    drift = (target - (floors + extra) @ held) @ basis
    corrected = extra * (1 + lstsq(vectors.T * extra, drift, cond=1e-10)[0])
    return floors + (corrected if corrected.min() >= 0 else extra)


def _optimum_on(support: np.ndarray, gram: Floats, normals: Floats, start: Floats) -> Floats:
    """The minimum with the equalities, without the signs, and zero off the support."""
    part = normals[support]
    feasible = start[support] + lstsq(part.T, start @ normals - start[support] @ part)[0]
    free = qr(part, check_finite=False)[0][:, normals.shape[1] :]
    hessian = gram[np.ix_(support, support)]
    weights = np.zeros(len(start))
    weights[support] = feasible
    if free.size:
        weights[support] -= free @ lstsq(free.T @ hessian @ free, free.T @ (hessian @ feasible))[0]
    return weights
