import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from dscen.periods.assignment import transport, whole_shares


@given(st.integers(0, 10**6), st.integers(1, 600), st.integers(1, 9), st.booleans())
def test_the_cost_is_that_of_the_best_assignment(seed, n_items, n_places, with_ties):
    rng = np.random.default_rng(seed)
    costs = rng.random((n_items, n_places), np.float32) + rng.random(n_places, np.float32)
    costs = (3 * costs).round() if with_ties else costs
    shares = rng.dirichlet(np.full(n_places, 0.5))
    counts = whole_shares(shares, n_items)
    assert np.abs(counts - shares * n_items).max() < 1
    places = transport(costs, counts)
    assert np.array_equal(np.bincount(places, minlength=n_places), counts)
    seats = np.repeat(costs, counts, axis=1).astype(float)
    least = seats[linear_sum_assignment(seats)].sum()
    assert costs[np.arange(n_items), places].sum(dtype=float) == pytest.approx(least, rel=1e-9)
