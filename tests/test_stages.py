import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dscen
from dscen import stages
from tests import oracles


def _panel(seed, singular=False):
    x = np.random.default_rng(seed).standard_normal((300, 3)) + 0.5
    return np.column_stack([x, x[:, 0] + x[:, 1], x[:, 2] > 0]) if singular else x


@given(st.integers(1, 3), st.integers(0, 1000))
def test_moments_are_the_plain_means(order, seed):
    x = _panel(seed) * [1, 1e3, 1e-3]
    found, v = dscen.moments(x, order), oracles.monomials(x, 2 * order)
    np.testing.assert_allclose((x[:, None] ** found.exponents).prod(axis=2), v, rtol=1e-12)
    assert np.all(np.abs(found.sequence - v.mean(axis=0)) <= 1e-13 * np.abs(v).mean(axis=0))
    assert np.all(np.abs(found.matrix - v.T @ v / 300) <= 1e-13 * np.abs(v).T @ np.abs(v) / 300)


@given(st.integers(1, 2), st.booleans(), st.integers(0, 1000))
def test_the_identities_of_the_paper_hold(order, singular, seed):
    x = _panel(seed, singular)
    matrix, v, n = dscen.moments(x, order).matrix, oracles.monomials(x, 2 * order), len(x)
    found = stages.pivoted_cholesky(matrix)
    factor, dual, identity = found.factor, found.dual, np.eye(np.linalg.matrix_rank(v))
    q = v @ dual / np.sqrt(n)
    np.testing.assert_allclose(dual.T @ factor, identity, atol=1e-9)
    np.testing.assert_allclose(matrix @ dual, factor, atol=1e-9 * np.abs(factor).max())
    np.testing.assert_allclose(q.T @ q, identity, atol=1e-9)
    np.testing.assert_allclose((n * q @ q.T) @ v, n * v, atol=1e-9 * n * np.abs(v).max())


def test_the_stages_one_by_one_give_exact_scenarios():
    x = _panel(0)
    atoms = stages.select_atoms(x)
    weights = stages.simplex_weights(stages.vandermonde(atoms.points, 2), dscen.moments(x).sequence)
    assert np.array_equal(atoms.points, x[atoms.rows])
    assert oracles.moment_gaps(x, atoms.points, weights, 2)[1] < 1e-12


def test_the_classic_stage_gives_the_dense_pivots():
    x = _panel(1)
    assert stages.select_atoms(x, rule="classic").rows.tolist() == oracles.dense_pivots(x, 1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: stages.pivoted_cholesky([[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: stages.pivoted_cholesky([[2, 0], [1, 2]]), "symmetric"),
        (lambda: stages.pivoted_cholesky(np.ones((2, 3))), "square"),
        (lambda: stages.simplex_weights(np.ones((2, 3)), [1, 2]), "a column for each"),
        (lambda: stages.vandermonde([[np.nan]], 2), "finite"),
        (lambda: stages.select_atoms(_panel(0), rule="other"), "signed, classic"),
        (lambda: dscen.moments(_panel(0) * 1e200), "overflow"),
    ],
)
def test_bad_input_to_a_stage_is_named(call, words):
    with pytest.raises(dscen.DscenError, match=words):
        call()
