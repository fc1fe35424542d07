"""Stage 2: an orthonormal basis for each degree of moments that a count may hold exactly."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from dscen.engine.passes import MOST_MOMENTS, Scan
from dscen.numerics import steps
from dscen.numerics.arrays import Integers
from dscen.numerics.moments import Kernel, moment_sums, n_monomials
from dscen.numerics.moments.cholesky import (
    WHITENED_FLOOR,
    Basis,
    basis_of_few_rows,
    orthonormal_basis,
)
from dscen.numerics.moments.kernel import Scorer, Terms
from dscen.numerics.moments.monomials import moment_matrix
from dscen.numerics.rows import Rows
from dscen.numerics.tails.costs import monomial_products

_FEW_MOMENTS = 1000
"""Up to this many, the pool's moment matrix takes no time to form."""
_MOMENTS_PER_ROW = 4
"""With more moments for each row, factoring the rows is faster than their matrix."""


@dataclass(frozen=True)
class Bases:
    """The rank of the moments up to each degree, and the kernels of those that may be held."""

    ranks: dict[int, int]
    """Where no kernel was built, this is an upper bound."""
    kernels: list[Kernel]
    """The highest degree comes first."""


def holdable_degrees(highest: int) -> list[int]:
    """List the degrees up to which moments may be held, from all of them down to none."""
    even = list(range(highest, 1, -2))
    return [*even, 1, 0] if highest else [0]


def orthonormal_bases(scan: Scan, highest_degree: int, n_atoms: float) -> Bases:
    """Factor moment matrices from the highest degree down, until `n_atoms` are sure to do."""
    ranks, kernels, width = {}, [], len(scan.scaling.scale)
    for degree in holdable_degrees(highest_degree):
        count = n_monomials(width, degree)
        if degree > 1 and count > MOST_MOMENTS:
            ranks[degree] = min(count, scan.n_rows)
            continue
        bound = replace(scan.terms, degree=degree).n_monomials
        ranks[degree] = min(bound, len(scan.sample) if scan.whole else scan.n_rows)
        may_be_too_many = bound > max(n_atoms, _FEW_MOMENTS)
        if may_be_too_many and _rank_exceeds(scan, degree, int(n_atoms)):
            continue
        kernel = build_kernel(scan, degree, likely_rank=int(min(bound, n_atoms)))
        ranks[degree] = kernel.basis.rank
        if kernel.basis.rank <= n_atoms:
            kernels.append(kernel)
        if bound <= n_atoms:
            break
    return Bases(ranks, kernels)


def build_kernel(
    scan: Scan, degree: int, pool: Rows | None = None, likely_rank: int = MOST_MOMENTS
) -> Kernel:
    """Build the kernel of the monomials up to `degree`, from the panel's M or else the pool's."""
    terms, sequence = replace(scan.terms, degree=degree), scan.sequence
    if basis_needs_pool(scan, degree):
        pool = scan.pool if pool is None else pool
        if basis := _basis_of_low_rank(terms, pool, likely_rank):
            return Kernel(terms, basis)
        steps.tell(0, 2, next_work=len(pool) * n_monomials(scan.whitening.rank, 2 * degree))
        weights = pool.weights / pool.weights.sum()
        sequence = moment_sums(scan.whitening, degree, pool.values, weights).sequence
    steps.tell(1, 2, next_work=terms.n_monomials**3 / 2)
    matrix = moment_matrix(sequence, terms.whitening.rank, degree) if degree else np.ones((1, 1))
    return Kernel(terms, orthonormal_basis(matrix, floor=WHITENED_FLOOR, overwrite=True))


def _basis_of_low_rank(terms: Terms, pool: Rows, likely_rank: int) -> Basis | None:
    """Factor a few rows that span the whole pool, or return `None` if that takes too many."""
    terms, rank = replace(terms, features=None), 0
    chosen = _spread_over(pool, likely_rank)
    while terms.n_monomials > max(_FEW_MOMENTS, _MOMENTS_PER_ROW * len(chosen)):
        rows = pool[chosen]
        steps.tell(0, 2, next_work=8 * len(rows) ** 2 * terms.n_monomials)
        weights = rows.weights / rows.weights.sum()
        basis = basis_of_few_rows(terms(rows.values), weights, floor=WHITENED_FLOOR)
        # A random mix of the remainders is negligible on just the rows that the basis spans.
        mix = np.random.default_rng(0).standard_normal(terms.n_monomials)
        mix[: basis.rank] = 0.0
        sizes = np.abs(Scorer(terms, pool.values)(basis.coefficients(mix)))
        sizes[chosen] = 0.0
        outside = np.flatnonzero(sizes > 1)
        if not len(outside) or basis.rank == rank:
            return basis
        chosen = np.union1d(chosen, outside[_spread_over(pool[outside], likely_rank // 2)])
        rank = basis.rank
    return None


def _spread_over(pool: Rows, count: int) -> Integers:
    """Return the places of a few more rows than `count`, from all over the pool."""
    return np.linspace(0, len(pool) - 1, min(len(pool), count + count // 4 + 64)).astype(int)


def basis_needs_pool(scan: Scan, degree: int) -> bool:
    """Tell whether the scan summed too few moments to fill the moment matrix of this degree."""
    return len(scan.sequence) < n_monomials(scan.terms.whitening.rank, 2 * degree)


def _rank_exceeds(scan: Scan, degree: int, count: int) -> bool:
    """Try to prove that the rank exceeds `count`, from about that many rows of the pool."""
    rows = scan.pool.values[_spread_over(scan.pool, count)]
    steps.tell(0, 2, next_work=len(rows) ** 3 / 2)
    gram = monomial_products(scan.terms.points(rows), np.ones(degree + 1), np.zeros(len(rows)))
    lengths = np.sqrt(np.diag(gram))
    return bool(lapack.dpstrf(gram / lengths / lengths[:, None], tol=1e-10)[2] > count)
