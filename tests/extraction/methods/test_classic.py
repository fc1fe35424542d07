import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dscen
from tests import oracles
from tests.awkward import PANELS


def _mixture(n, d, seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(-4, 4, (4, d))[rng.integers(0, 4, n)] + rng.standard_normal((n, d))


def _weights_on_pivots(found):
    by_row = dict(zip(found.rows, found.weights, strict=True))
    return np.array([by_row.get(row, 0.0) for row in found.stats["pivots"]])


@settings(max_examples=15)
@given(
    st.sampled_from([(2, 1), (5, 1), (2, 2), (3, 2), (1, 3)]),
    st.integers(60, 700),
    st.sampled_from([4, 40, 20_000]),
    st.integers(0, 2**32 - 1),
)
def test_pivots_are_the_dense_algorithms_for_any_chunking_and_pool(shape, chunk, pool, seed):
    d, order = shape
    x = _mixture(700, d, seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dscen.extraction.paper.POOL_SIZE", pool)
        found = dscen.extract(da.from_array(x, chunks=(chunk, 2)), order, method="omp-classic")
    assert found.stats["pivots"] == oracles.dense_pivots(x, order)


def test_pivots_of_a_rank_deficient_panel_are_the_dense_algorithms():
    x = _mixture(600, 3, 0)
    x = np.column_stack([x, x[:, 0] - x[:, 1], x[:, 2] > 0])
    found = dscen.extract(x, method="omp-classic")
    assert found.stats["rank"] == 14
    assert found.stats["pivots"] == oracles.dense_pivots(x, 1)


def test_it_stops_at_the_tolerance_or_the_count():
    x = _mixture(600, 5, 0)
    loose = dscen.extract(x, method="omp-classic", tol=0.2).stats["pivots"]
    assert loose == oracles.dense_pivots(x, 1, tol=0.2)
    assert len(loose) < 21
    few = dscen.extract(x, method="omp-classic", n_scenarios=4).stats["pivots"]
    assert few == oracles.dense_pivots(x, 1, most=4)


def test_a_long_panel_takes_far_fewer_passes_than_pivots():
    found = dscen.extract(_mixture(150_000, 10, 0), method="omp-classic")
    assert len(found.stats["pivots"]) >= 60
    assert 3 <= found.stats["passes"] <= 10


@pytest.mark.parametrize(("d", "order", "seed"), [(4, 1, 0), (8, 1, 1), (3, 2, 2)])
def test_weights_reach_the_optimum_in_raw_monomials(d, order, seed):
    x = _mixture(2000, d, seed) * np.linspace(0.5, 3, d) + 1
    found = dscen.extract(x, order, method="omp-classic")
    design = oracles.monomials(x[found.stats["pivots"]], 2 * order)
    target = oracles.monomials(x, 2 * order).mean(axis=0)
    error = np.linalg.norm(_weights_on_pivots(found) @ design - target)
    best = oracles.simplex_optimum(design, target)
    assert best > 1e-3
    assert best * (1 - 1e-3) <= error <= best * (1 + 1e-9)


def test_weights_on_real_returns_satisfy_the_optimality_conditions(real_file):
    x = pd.read_csv(real_file("ff25_daily.csv"), index_col=0).to_numpy(float)
    found = dscen.extract(x, method="omp-classic")
    gaps = oracles.monomials(x[found.stats["pivots"]], 2) - oracles.monomials(x, 2).mean(axis=0)
    nearest = _weights_on_pivots(found) @ gaps
    # The nearest point of a convex hull has every atom on or beyond its tangent plane.
    assert (gaps @ nearest).min() >= (nearest @ nearest) * (1 - 1e-8)


@pytest.mark.parametrize(
    "name", ["one row", "all constant", "few repeated rows", "integers", "offset 1e9", "cauchy"]
)
def test_awkward_panels_give_rows_with_probabilities_and_a_true_error(name):
    x = PANELS[name]().astype(float)
    found = dscen.extract(x, method="omp-classic")
    assert np.array_equal(found.points, x[found.rows])
    error = oracles.moment_gaps(x, found.points, found.weights, 2)[0]
    assert found.moment_error == pytest.approx(error, rel=1e-8, abs=1e-13)


def test_raw_monomials_that_overflow_are_refused():
    with pytest.raises(dscen.DscenError, match="overflow"):
        dscen.extract(PANELS["scales 1e-200 to 1e200"](), method="omp-classic")
