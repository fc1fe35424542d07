import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import dscen


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(10, 600), st.integers(1, 9), st.booleans())
@example(0, 600, 4, True)  # So many periods for each typical one are thinned first.
def test_the_map_is_the_best_assignment(seed, n_rows, count, with_ties):
    rows = np.random.default_rng(seed).gamma(2, size=(n_rows, 2))
    rows = (2 * rows).round() if with_ties else rows
    with warnings.catch_warnings(action="ignore", category=dscen.DscenWarning):
        found = dscen.typical_periods(rows, count, period=1)
    assert np.abs(found.counts - found.weights * n_rows).max() < 1
    assert found.assignment[found.positions].tolist() == list(range(count))
    points, others = rows / rows.std(axis=0), np.delete(np.arange(n_rows), found.positions)
    costs = cdist(points[others], points[found.positions], "sqeuclidean")
    seats = np.repeat(costs, found.counts - 1, axis=1)
    own = costs[np.arange(len(others)), found.assignment[others]].sum()
    assert own == pytest.approx(seats[linear_sum_assignment(seats)].sum(), rel=1e-6, abs=1e-9)
