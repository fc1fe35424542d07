import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from dscen.numerics.sparse import shifted_inner_products


@given(st.integers(0, 150), st.integers(1, 20), st.floats(0, 1), st.integers(0, 999))
def test_the_products_are_those_of_the_dense_rows(n_rows, width, density, seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((n_rows, width)) * (rng.random((n_rows, width)) < density)
    shift = rng.standard_normal(width)
    found = shifted_inner_products(csr_array(rows), shift)
    np.testing.assert_allclose(found, (rows + shift) @ (rows + shift).T, atol=1e-12)
    assert np.array_equal(found, found.T)
