from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.risk import weighted_cvar, weighted_quantile

atoms = st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 5)), min_size=1, max_size=30).filter(
    lambda pairs: any(count for _, count in pairs)
)


@given(atoms, st.integers(0, 20))
def test_quantile_is_that_of_the_repeated_values(pairs, twentieths):
    values, counts = np.transpose(pairs)
    repeated = np.sort(np.repeat(values, counts))
    rank = max(1, -(-Fraction(twentieths, 20) * len(repeated) // 1))
    assert weighted_quantile(values, counts, twentieths / 20) == repeated[rank - 1]


@given(atoms, st.floats(0, 0.999))
def test_cvar_is_the_minimum_of_rockafellar_and_uryasev(pairs, level):
    losses, counts = np.transpose(pairs)
    shares = counts / counts.sum()
    least = min(t + shares @ np.maximum(losses - t, 0) / (1 - level) for t in losses)
    assert weighted_cvar(losses, counts, level) == pytest.approx(least, abs=1e-10)


def test_rounded_sums_of_weights_still_reach_their_level():
    levels = np.arange(1, 1001) / 1000
    found = weighted_quantile(np.arange(1000), np.full(1000, 0.001), levels)
    assert found.tolist() == list(range(1000))


@pytest.mark.parametrize("measure", [weighted_quantile, weighted_cvar])
def test_level_one_is_the_largest_value_with_any_weight(measure):
    assert measure([1, 2, 3], [1, 1e-30, 0], 1) == 2


@pytest.mark.parametrize("measure", [weighted_quantile, weighted_cvar])
def test_columns_and_levels_are_independent(measure):
    rng = np.random.default_rng(0)
    values, weights, levels = rng.normal(size=(50, 3)), rng.random(50), [0.5, 0.9]
    singly = [[measure(column, weights, level) for column in values.T] for level in levels]
    np.testing.assert_allclose(measure(values, weights, levels), singly, rtol=1e-14)
