"""Exponential tilting: the least change of a weighted sample that gives it exact means.

Each weight w becomes w·exp(a·h(x)), where h is a combination of the terms and a is the row's
*mobility*. The h that gives the means minimises a convex function, so Newton's method finds it.
Its steps are solved by conjugate gradients, which need only products with the rows' terms.
"""

from collections.abc import Callable

import numpy as np

from dscen.numerics import dense, steps
from dscen.numerics.arrays import Floats
from dscen.numerics.moments import Whitening, moment_sums
from dscen.numerics.moments.cholesky import orthonormal_basis
from dscen.numerics.moments.kernel import Scorer, Terms
from dscen.numerics.moments.monomials import moment_matrix

_MOST_STEPS, _MOST_INNER_STEPS = 60, 100
_ROUNDING = 2e-15
"""A relative error in the means at which further steps would only chase rounding."""
_FEW_MOMENTS = 500
"""With more moments of degree 2, forming the Hessian takes longer than doing without it."""


def tilt(terms: Terms, rows: Floats, weights: Floats, mobility: Floats, means: Floats) -> Floats:
    """Return weights near the given ones with which the rows have these means of the monomials.

    Rows of mobility 0 keep their weights. If no such weights exist, those that came closest are
    returned, so the caller must measure them.
    """
    monomials = Scorer(terms, rows)
    sizes = np.maximum(monomials.absolute_sums(weights), np.abs(means))
    sizes[sizes < 1e-3] = 1e-3
    best, least_error, n_idle = weights, np.inf, 0
    precondition, with_remainders = None, False
    for number in range(_MOST_STEPS):
        steps.tell(number, _MOST_STEPS, next_work=20 * len(rows) * len(means))
        lack = means - monomials.sums(weights)
        error = float(np.abs(lack / sizes).max())
        n_idle = 0 if error < 0.9 * least_error else n_idle + 1
        if error < least_error:
            best, least_error = weights, error
        if error <= _ROUNDING or n_idle == (1 if least_error < 10 * _ROUNDING else 6):
            break
        if n_idle and error < 1e-7 and not with_remainders:
            # What is left may lie in polynomials too small for the Hessian's factor to see.
            precondition, with_remainders = None, True
        curvatures = weights * mobility
        if precondition is None:
            precondition = _preconditioner(terms, rows, monomials, curvatures, with_remainders)
        step, n_inner_steps = _newton_step(monomials, curvatures, lack, precondition)
        if n_inner_steps > 10:
            precondition = None  # The weights have moved far since it was made.
        weights = _damped(weights, mobility, monomials(step), float(step @ lack))
    return best


def _newton_step(
    monomials: Scorer, curvatures: Floats, lack: Floats, precondition: Callable[[Floats], Floats]
) -> tuple[Floats, int]:
    """Solve for the coefficients of h to three digits, and count the products that this took."""
    from scipy.sparse.linalg import LinearOperator, cg  # It is slow to load, and few jobs tilt.

    n_products = 0

    def hessian_times(coefficients: Floats) -> Floats:
        nonlocal n_products
        n_products += 1
        return monomials.sums(curvatures * monomials(coefficients))

    shape = (len(lack), len(lack))
    hessian = LinearOperator(shape, hessian_times, dtype=np.float64)
    inverse = LinearOperator(shape, precondition, dtype=np.float64)
    last_finite = np.zeros(len(lack))

    def remember(current: Floats) -> None:
        # Where the moments are dependent, the iteration can divide by zero once it has converged.
        if np.isfinite(current).all():
            last_finite[:] = current
        else:
            raise FloatingPointError

    with np.errstate(all="ignore"):
        try:
            step = cg(
                hessian, lack, rtol=1e-3, maxiter=_MOST_INNER_STEPS, M=inverse, callback=remember
            )[0]
        except FloatingPointError:
            step = last_finite
    return step, n_products


def _preconditioner(
    terms: Terms, rows: Floats, monomials: Scorer, curvatures: Floats, with_remainders: bool
) -> Callable[[Floats], Floats]:
    """Approximate the inverse Hessian, which is a moment matrix, by its factor or its diagonal."""
    if terms.degree == 2 and terms.n_monomials > _FEW_MOMENTS:
        diagonal = np.maximum(monomials.square_sums(curvatures), 1e-300)
        return lambda vector: vector / diagonal
    if terms.degree == 1:
        hessian = dense.inner_products(terms(rows).T * np.sqrt(curvatures))
    else:
        assert isinstance(terms.whitening, Whitening)
        sums = moment_sums(terms.whitening, terms.degree, rows, curvatures)
        hessian = moment_matrix(sums.sequence, terms.whitening.rank, terms.degree)
    # A monomial that is zero but for rounding must not be scaled up to look like the others.
    basis = orthonormal_basis(hessian, floor=1e-20 * hessian[0, 0], overwrite=True)
    n_used = len(hessian) if with_remainders else basis.rank

    def solve(vector: Floats) -> Floats:
        half = basis.evaluate(vector)
        half[n_used:] = 0.0
        return basis.coefficients(half)

    return solve


def _damped(weights: Floats, mobility: Floats, heights: Floats, gain: float) -> Floats:
    """Take as much of a step as lowers the convex function, which may be none of it."""
    if not gain > 0:
        return weights
    exponents = mobility * heights
    masses = np.divide(weights, mobility, out=np.zeros(len(weights)), where=mobility > 0)
    length = min(1.0, 20 / max(np.abs(exponents).max(), 1e-300))
    for _ in range(30):
        changes = np.expm1(length * exponents)
        if masses @ (changes - length * exponents) <= 0.99 * length * gain:
            return weights + weights * changes
        length /= 2
    return weights
