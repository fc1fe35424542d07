import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dscen
from tests import oracles
from tests.awkward import PANELS


@given(st.integers(1, 40), st.integers(0, 40), st.integers(0, 2**32 - 1))
def test_any_covariance_is_met_by_rank_plus_one_even_points(d, rank, seed):
    rng = np.random.default_rng(seed)
    scales = 10.0 ** rng.integers(-6, 6, d)
    root, mean = scales[:, None] * rng.standard_normal((d, rank)), scales * rng.standard_normal(d)
    found = dscen.covariance_scenarios(mean, root @ root.T)
    count = min(d, rank) + 1
    assert np.array_equal(found.weights, np.full(count, 1 / count))
    v = np.column_stack([np.ones(count), found.points])
    matrix = np.outer(np.r_[1, mean], np.r_[1, mean]) + np.pad(root @ root.T, (1, 0))
    assert np.linalg.norm(matrix - v.T @ v / count) <= 1e-13 * np.linalg.norm(matrix)
    assert found.exact
    assert found.rows is None


@pytest.mark.parametrize(
    "name",
    [
        "all constant",
        "constant column",
        "sum column",
        "float32 sum column",
        "scales 1e-8 to 1e8",
        "drifting",
        "fewer rows than columns",
        "one row",
    ],
)
def test_panels_are_matched(name):
    x = PANELS[name]().astype(float)
    found = dscen.extract(da.from_array(x, chunks=len(x) // 5 + 1), method="covariance")
    assert len(found) <= x.shape[1] + 1
    assert oracles.paper_error(x, found.points, found.weights) <= 1e-13
    assert oracles.moment_gaps(x, found.points, found.weights, 2)[1] <= 1e-10


def test_rounding_at_a_large_offset_is_admitted():
    found = dscen.extract(PANELS["offset 1e9"](), method="covariance")
    assert not found.exact
    assert found.moment_error < 1e-6
    assert "offset" in " ".join(found.stats["notes"])


def test_more_variables_than_rows_have_no_limit(real_file):
    path = real_file("sp500_prices_wide.csv")
    with pytest.raises(dscen.DscenError, match=r"(?s)127,260 moments.*covariance"):
        dscen.extract(path)
    found = dscen.extract(path, method="covariance")
    x = pd.read_csv(path, index_col=0).to_numpy(float)
    assert len(found) == 377
    assert found.exact
    assert oracles.paper_error(x, found.points, found.weights) <= 1e-13


def test_pandas_input_is_aligned_by_name():
    covariance = pd.DataFrame([[4.0, 1], [1, 9]], index=["a", "b"], columns=["a", "b"])
    found = dscen.covariance_scenarios(pd.Series({"b": 2.0, "a": 1.0}), covariance)
    assert found.variables == ("b", "a")
    np.testing.assert_allclose(found.covariance(), [[9, 1], [1, 4]])


@pytest.mark.parametrize(
    ("mean", "covariance", "words"),
    [
        ([0, 0], [[1, 2], [2, 1]], "positive semi-definite"),
        ([0, 0], [[0, 1e-20], [1e-20, 1e-20]], "positive semi-definite"),
        ([0, 0], [[1, 0.5], [0, 1]], "not symmetric"),
        ([0, 0, 0], np.eye(2), r"\(d,\) and \(d, d\)"),
        ([0, np.nan], np.eye(2), "finite"),
        (pd.Series({"a": 1.0}), pd.DataFrame({"b": [1.0]}), "names"),
    ],
)
def test_impossible_moments_are_refused(mean, covariance, words):
    with pytest.raises(dscen.DscenError, match=words):
        dscen.covariance_scenarios(mean, covariance)
