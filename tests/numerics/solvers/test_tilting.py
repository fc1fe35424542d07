import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.moments import Whitening
from dscen.numerics.moments.kernel import Terms
from dscen.numerics.solvers.tilting import Tilting
from tests import oracles


def terms(width, degree):
    return Terms(Whitening.diagonal(np.zeros(width), np.ones(width)), degree)


@given(st.integers(1, 3), st.sampled_from([1, 2, 4]), st.integers(0, 999))
def test_a_planted_tilt_is_recovered(width, degree, seed):
    rng = np.random.default_rng(seed)
    rows, weights = rng.uniform(-1.5, 1.5, (400, width)), rng.dirichlet(np.full(400, 5.0))
    mobility, monomials = rng.random(400) * (rng.random(400) < 0.8), oracles.monomials(rows, degree)
    planted = weights * np.exp(mobility * (monomials @ rng.normal(0, 0.1, monomials.shape[1])))
    found = Tilting(terms(width, degree), rows, mobility, planted @ monomials).exact(weights)
    assert found == pytest.approx(planted, rel=1e-9)


def test_means_out_of_reach_give_finite_weights_that_miss_them():
    rows, weights = np.linspace(-1, 1, 50)[:, None], np.full(50, 0.02)
    found = Tilting(terms(1, 1), rows, np.ones(50), np.array([1.0, 3.0])).exact(weights)
    assert np.isfinite(found).all()
    assert abs(found @ rows[:, 0] - 3) + abs(found.sum() - 1) > 0.5
