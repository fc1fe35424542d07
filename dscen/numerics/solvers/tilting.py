"""Exponential tilting: the least change of a weighted sample that gives it exact means.

Each weight w becomes w·exp(a·h(x)), where h is a combination of the terms and a is the row's
*mobility*. The h that gives the means minimises a convex function, so Newton's method finds it.
Its steps are solved by conjugate gradients, which need only products with the rows' terms.

A *polish* is one such step that also lowers a quadratic cost, by changes that keep the means.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from dscen.numerics import dense, steps
from dscen.numerics.arrays import Floats
from dscen.numerics.moments import Whitening, moment_sums
from dscen.numerics.moments.cholesky import orthonormal_basis
from dscen.numerics.moments.kernel import Scorer, Terms
from dscen.numerics.moments.monomials import moment_matrix

Linear: TypeAlias = Callable[[Floats], Floats]
"""Multiplies a vector by a symmetric matrix, which need not be formed."""

_MOST_STEPS, _MOST_INNER_STEPS = 60, 100
_ROUNDING = 2e-15
"""A relative error in the means at which further steps would only chase rounding."""
_FEW_MOMENTS = 500
"""With more moments of degree 2, forming the Hessian takes longer than doing without it."""
_POLISHING_STEPS = 10
"""Later steps would mostly fit the cost's own hinges, and hardly show in other portfolios."""
_LEAST_EXPONENT = -4.0
"""A polish may be wrong about a row, so it leaves a weight that the next one can raise again."""


class Tilting:
    """Changes the weights of some rows, but for those whose mobility or weight is 0."""

    def __init__(self, terms: Terms, rows: Floats, mobility: Floats, means: Floats):
        self._terms, self._rows, self._mobility, self._means = terms, rows, mobility, means
        self._scorer = Scorer(terms, rows)

    def exact(self, weights: Floats) -> Floats:
        """Return weights near the given ones with which the rows have the means of the terms.

        If no such weights exist, those that came closest are returned, so the caller must measure
        them.
        """
        scorer, means = self._scorer, self._means
        sizes = np.maximum(scorer.sums(weights, np.abs), np.abs(means)).clip(min=1e-3)
        best, least_error, n_idle = weights, np.inf, 0
        precondition, with_remainders = None, False
        for number in range(_MOST_STEPS):
            steps.tell(number, _MOST_STEPS, next_work=20 * len(weights) * len(means))
            lack = means - scorer.sums(weights)
            error = float(np.abs(lack / sizes).max())
            n_idle = 0 if error < 0.9 * least_error else n_idle + 1
            if error < least_error:
                best, least_error = weights, error
            if error <= _ROUNDING or n_idle == (1 if least_error < 10 * _ROUNDING else 6):
                break
            if n_idle and error < 1e-7 and not with_remainders:
                # What is left may lie in polynomials too small for the Hessian's factor to see.
                precondition, with_remainders = None, True
            curvatures = weights * self._mobility
            precondition = precondition or self._preconditioner(curvatures, with_remainders)
            hessian = partial(self._hessian_times, curvatures)
            step, n_inner_steps = _solve(hessian, lack, _MOST_INNER_STEPS, precondition)
            if n_inner_steps > 10:
                precondition = None  # The weights have moved far since it was made.
            weights = _damped(weights, self._mobility, scorer(step), float(step @ lack))
        return best

    def polished(self, weights: Floats, gram: Linear, price: float) -> Floats:
        """Take one step towards the means that also lowers the cost wᵀ·gram·w.

        Random changes of the weights would raise that cost. A change of the same size as those
        is charged `price` times as much.
        """
        scorer, curvatures = self._scorer, weights * self._mobility
        roots, inverse = np.sqrt(curvatures), self._inverse_hessian(curvatures)

        # Changes are in units of `roots`, so that the tilt is the shortest that gives the means.
        def tilt_by(lack: Floats) -> Floats:
            return roots * scorer(inverse(lack))

        def keeping_means(change: Floats) -> Floats:
            return change - tilt_by(scorer.sums(roots * change))

        def slopes(weights: Floats) -> Floats:
            return keeping_means(roots * gram(weights))

        noise = keeping_means(np.random.default_rng(0).standard_normal(len(weights)) * (roots > 0))
        ridge = price * (noise @ slopes(roots * noise)) / np.count_nonzero(roots)
        change = tilt_by(self._means - scorer.sums(weights))
        if ridge > 0:
            pull = -slopes(weights + roots * change)
            change += _solve(lambda x: slopes(roots * x) + ridge * x, pull, _POLISHING_STEPS)[0]
        relative = np.divide(roots * change, weights, out=np.zeros(len(roots)), where=roots > 0)
        return weights * (np.exp(relative.clip(_LEAST_EXPONENT, 0)) + relative.clip(min=0))

    def _hessian_times(self, curvatures: Floats, coefficients: Floats) -> Floats:
        return self._scorer.sums(curvatures * self._scorer(coefficients))

    def _preconditioner(self, curvatures: Floats, with_remainders: bool) -> Linear:
        if self._terms.degree == 2 and self._terms.n_monomials > _FEW_MOMENTS:
            diagonal = np.maximum(self._scorer.sums(curvatures, np.square), 1e-300)
            return lambda vector: vector / diagonal
        return self._inverse_hessian(curvatures, with_remainders)

    def _inverse_hessian(self, curvatures: Floats, with_remainders: bool = False) -> Linear:
        """Factor the Hessian, which is a moment matrix with a border for the features."""
        terms, features = replace(self._terms, features=None), self._scorer.features
        rows, weights = self._rows[curvatures > 0], curvatures[curvatures > 0]
        if terms.degree <= 1:
            hessian = dense.inner_products(terms(rows).T * np.sqrt(weights))
        else:
            assert isinstance(terms.whitening, Whitening)
            sums = moment_sums(terms.whitening, terms.degree, rows, weights)
            hessian = moment_matrix(sums.sequence, terms.whitening.rank, terms.degree)
        if features.size:
            border = np.array([self._scorer.sums(curvatures * feature) for feature in features.T])
            hessian = np.block([[hessian, border[:, : len(hessian)].T], [border]])
        # A term that is zero but for rounding must not be scaled up to look like the others.
        basis = orthonormal_basis(hessian, floor=1e-20 * hessian[0, 0], overwrite=True)
        n_used = len(hessian) if with_remainders else basis.rank

        def solve(vector: Floats) -> Floats:
            half = basis.evaluate(vector)
            half[n_used:] = 0.0
            return basis.coefficients(half)

        return solve


def _solve(
    matrix: Linear, right: Floats, most_steps: int, precondition: Linear = np.copy
) -> tuple[Floats, int]:
    """Solve to three digits by conjugate gradients, and count the steps that this took.

    Unlike SciPy's, these stop where dependent terms leave no curvature to divide by.
    """
    solution, residual, direction = np.zeros(len(right)), right, precondition(right)
    size = residual @ direction
    for n_steps in range(1, most_steps + 1):
        image = matrix(direction)
        curvature = direction @ image
        if not (0 < curvature < np.inf and size > 0):
            break
        solution += size / curvature * direction
        residual = residual - size / curvature * image
        if residual @ residual <= 1e-6 * (right @ right):
            return solution, n_steps
        preconditioned = precondition(residual)
        size, earlier_size = residual @ preconditioned, size
        direction = preconditioned + size / earlier_size * direction
    return solution, most_steps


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
