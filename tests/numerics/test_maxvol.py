import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.baselines import maximum_volume_rows


@given(st.integers(1, 12), st.integers(1, 60), st.integers(0, 99), st.floats(0, 1))
def test_rows_are_the_pivots_of_a_pivoted_qr(rank, spare_rows, seed, share):
    features = np.random.default_rng(seed).normal(size=(rank + spare_rows, rank))
    count = max(1, round(share * rank))
    pivots = scipy.linalg.qr(features.T, pivoting=True)[2]
    assert maximum_volume_rows(features, count).tolist() == pivots[:count].tolist()


@pytest.mark.parametrize("n_rows", [12, 80])
def test_each_row_makes_the_volume_as_large_as_any_could(n_rows):
    features = np.random.default_rng(1).normal(size=(n_rows, 5))
    chosen = maximum_volume_rows(features, 5)
    for step, row in enumerate(chosen):
        sets = [features[[*chosen[:step], other]] for other in range(n_rows)]
        assert row == np.argmax([np.linalg.det(rows @ rows.T) for rows in sets])
