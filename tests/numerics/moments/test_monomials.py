import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.moments import Whitening, moment_sums, vandermonde
from dscen.numerics.moments.monomials import exponents, moment_matrix, substitute
from dscen.numerics.moments.tiles import MomentSums
from dscen.numerics.moments.whitening import fit_whitening
from tests import oracles

seeds = st.integers(0, 2**32 - 1)


def test_monomials_come_in_the_order_of_the_paper():
    assert exponents(2, 2).tolist() == [[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2]]


@given(st.integers(1, 6), st.integers(0, 5), seeds)
def test_vandermonde_and_exponents_match_plain_products(d, degree, seed):
    x = np.random.default_rng(seed).standard_normal((7, d))
    expected = oracles.monomials(x, degree)
    np.testing.assert_allclose(vandermonde(x, degree), expected, rtol=1e-13)
    np.testing.assert_allclose((x[:, None] ** exponents(d, degree)).prod(axis=2), expected)


@given(st.integers(1, 7), st.integers(1, 4), st.integers(1, 700), st.booleans(), seeds)
def test_the_tiled_kernel_gives_the_plain_moment_matrix(d, half, n, weighted, seed):
    rng = np.random.default_rng(seed)
    x, centre, scale = rng.standard_normal((n, d)), rng.standard_normal(d), 1 + rng.random(d)
    weights = rng.random(n) if weighted else np.ones(n)
    sums = moment_sums(Whitening.diagonal(centre, scale), half, x, weights if weighted else None)
    v = oracles.monomials((x - centre) / scale, half)
    size = (np.abs(v).T * weights) @ np.abs(v)
    assert np.all(
        np.abs(moment_matrix(sums.sequence, d, half) - (v.T * weights) @ v) <= 1e-13 * size
    )


@given(st.integers(1, 4), st.integers(1, 4), st.integers(1, 3), seeds)
def test_substituting_an_affine_map_gives_the_mapped_rows_moments(d, k, order, seed):
    rng = np.random.default_rng(seed)
    u, matrix, shift = rng.standard_normal((50, d)), rng.standard_normal((k, d)), rng.random(k)
    found = substitute(oracles.monomials(u, 2 * order).mean(axis=0), matrix, shift, order)
    expected = oracles.monomials(u @ matrix.T + shift, 2 * order).mean(axis=0)
    np.testing.assert_allclose(found, expected, atol=1e-12 * np.abs(expected).max())


@given(st.integers(1, 9), st.integers(20, 2500), st.booleans(), seeds)
def test_the_kernel_measures_each_row_as_a_plain_solve_does(d, n, repeated, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, d)) @ (np.eye(d) + rng.random((d, d)) / d)
    x = np.column_stack([x, x[:, 0]]) if repeated else x
    whitening = fit_whitening(x)
    distances = x[:, whitening.columns] - whitening.anchor
    u = np.linalg.solve(whitening.factor, (distances - whitening.shift).T).T
    np.testing.assert_allclose(whitening.coordinates(x), u[:, whitening.kept], atol=1e-11)

    sums = moment_sums(whitening, 1, x)
    lengths, importance = MomentSums([whitening], 1).of(x, None, np.zeros(1, int))[2]
    np.testing.assert_allclose(lengths, (u**2).sum(axis=1), atol=1e-4)
    np.testing.assert_allclose(importance, 1 + lengths / d + (u @ whitening.common) ** 2)
    np.testing.assert_allclose(importance, whitening.measure(x)[1])
    assert np.array_equal(sums.max_distances, np.abs(distances).max(axis=0))
    assert len(sums.squares) == repeated * math.comb(d + 3, 2)
