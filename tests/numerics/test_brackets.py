import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dscen.numerics.binning import GREATEST, MASS, SUM, merge_bins
from dscen.numerics.brackets import Brackets
from dscen.numerics.scaling import Spread
from tests import oracles

LEVELS = np.array([0.05, 0.5, 0.95])
ATOMS = st.lists(
    st.tuples(st.floats(-1e6, 1e6) | st.sampled_from([0.0, 1.0]), st.integers(1, 5)),
    min_size=1,
    max_size=60,
)


def read(brackets, values, weights):
    halves, counts = [], np.array([3, 1, 2])
    brackets = brackets.cut(counts)
    for part in np.array_split(np.arange(len(values)), 2):
        halves.append(brackets.empty_bins(0))
        brackets.count(values[part][None], weights[part], halves[-1])
    return brackets.read(merge_bins(*halves), weights.sum()).joined(counts)


@given(ATOMS, st.floats(-1e6, 1e6))
def test_every_read_bounds_the_truth_and_any_first_guess_ends_at_it(atoms, guess):
    values, weights = np.array(atoms, dtype=float).T
    repeated = np.sort(np.repeat(values, weights.astype(int)))
    quantiles = repeated[[-(-len(repeated) * percent // 100) - 1 for percent in (5, 50, 95)]]
    cvars = np.ravel([oracles.cvar(values[:, None], weights / weights.sum(), a) for a in LEVELS])
    brackets = Brackets.around(np.array([[guess]]), LEVELS)
    for _ in range(len(values) + 2):
        reading = read(brackets, values, weights)
        assert np.all((reading.low <= quantiles) & (quantiles <= reading.high))
        assert np.all((np.abs(reading.cvar - cvars) <= reading.cvar_error + 1e-6)[reading.found])
        brackets = brackets.narrowed(reading, np.array([[values.min()], [values.max()]]))
    assert reading.found.all()
    assert np.array_equal(reading.quantile, quantiles)


@settings(max_examples=300)
@given(
    st.sampled_from([1, 2, 7, 8, 33]),
    st.sampled_from([1, 63, 64, 65, 200, 4200]),
    st.sampled_from([-200, -170, 0, 99, 110]),
    st.sampled_from([-300, 0, 300]),
    st.integers(0, 99),
)
def test_projected_rows_are_counted_even_where_single_precision_cannot_place_them(
    width, size, exponent, factor_exponent, seed
):
    rng = np.random.default_rng(seed)
    # Whole numbers, which doubles multiply exactly in any order, and singles cannot tell apart.
    values = rng.integers(-(2**30), 2**30, (width, 1)) + rng.integers(0, 9, (width, size))
    factors = rng.integers(-999, 999, (5, width)) * [[1], [0], [1], [1], [1]]
    factors[3] = -factors[0]  # These two share their product.
    series, weights = np.array([0, 0, 0, 1, 3, 4, 4, 2]), rng.integers(1, 2 + seed % 8, size) * 1.0
    losses = np.ldexp((factors @ values)[series].astype(float), exponent + factor_exponent)
    low, high = np.sort(rng.choice(losses, 2, axis=1)).T
    brackets = Brackets(series, np.full(8, 0.95), low, high)
    bins = brackets.empty_bins(0)
    screen = brackets.screen(factors * 2.0**factor_exponent)
    brackets.count(values * 2.0**exponent, weights, bins, screen)
    above = losses > high[:, None]
    inside = (losses >= low[:, None]) & ~above
    assert np.array_equal(bins[:, -1, MASS], above @ weights)
    assert np.array_equal(bins[:, :-1, MASS].sum(axis=1), inside @ weights)
    assert np.array_equal(bins[:, :-1, GREATEST].max(axis=1), high)
    assert bins[:, -1, SUM] == pytest.approx(above * losses @ weights, rel=1e-12, abs=0)


@given(st.integers(1, 99), st.sampled_from([0.0, 1e15]), st.sampled_from([1e-200, 1.0, 1e200]))
def test_merged_spreads_standardise_the_whole(cut, offset, unit):
    rng = np.random.default_rng(cut)
    x = (np.sort(rng.integers(0, 50, (100, 2)), axis=0) + offset) * unit
    weights = rng.exponential(size=100)
    spread = Spread.of(x[:cut].T, weights[:cut]).merged(Spread.of(x[cut:].T, weights[cut:]))
    expected = oracles.standardise(x, x, weights)[0].astype(float)
    assert pytest.approx(expected, abs=1e-11) == spread.scaling.standardise(x.T.T).T.T
