import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.moments.cholesky import basis_of_few_rows
from tests import oracles


@given(st.integers(1, 8), st.integers(0, 999))
def test_a_basis_from_few_rows_factors_their_moment_matrix(n_distinct, seed):
    rng = np.random.default_rng(seed)
    monomials = oracles.monomials(rng.standard_normal((n_distinct, 5)), 2).repeat(2, axis=0)
    weights = rng.dirichlet(np.full(len(monomials), 5))
    basis = basis_of_few_rows(monomials, weights)
    assert basis.rank == n_distinct
    matrix = monomials.T * weights @ monomials
    np.testing.assert_allclose(basis.factor @ basis.factor.T, matrix, atol=1e-12)
    orthonormal, remainders = np.split(basis.evaluate(monomials), [n_distinct], axis=1)
    identity = np.eye(n_distinct)
    np.testing.assert_allclose(orthonormal.T * weights @ orthonormal, identity, atol=1e-10)
    assert np.abs(remainders).max() < 1e-6
    other, mix = oracles.monomials(rng.standard_normal((1, 5)), 2)[0], rng.standard_normal(21)
    np.testing.assert_allclose(other @ basis.coefficients(mix), basis.evaluate(other) @ mix)
