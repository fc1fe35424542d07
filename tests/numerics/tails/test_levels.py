import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dscen.numerics.tails.levels import TailSizes, upper_tails
from tests import oracles


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([1, 7, 300, 20_000]), st.floats(1e-5, 0.75))
@pytest.mark.parametrize("unevenness", [0, 8])
def test_upper_tails_are_those_of_a_full_sort(unevenness, seed, n_rows, tail):
    rng = np.random.default_rng(seed)
    losses, weights = rng.standard_t(3, (2, n_rows)).round(1), rng.random(n_rows) ** unevenness
    weights /= weights.sum()
    found = np.array(upper_tails(losses, weights, np.array([tail])))[:, 0].T
    assert np.allclose(found, [oracles.risks(loss, weights, 1 - tail) for loss in losses])


def test_hinges_lie_at_the_levels_and_are_few_however_many_those_are():
    assert {1 - 0.99, 1 - 0.9999} <= set(TailSizes.around([0.99, 0.9999]).sizes)
    assert len(TailSizes.around(1 - np.geomspace(0.5, 1e-5, 1000)).sizes) < 50
