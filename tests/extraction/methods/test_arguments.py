import dask.array as da
import numpy as np
import pandas as pd
import pytest

import dscen

X = np.random.default_rng(0).standard_normal((200, 3))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"order": 0}, "`order` must be a whole number"),
        ({"order": 1.5}, "`order` must be a whole number"),
        ({"order": 10**9}, "the limit is 12,000"),
        ({"method": "kmeans"}, "Choose from: omp, omp-classic"),
        ({"basis": "half"}, "full, sample"),
        ({"n_scenarios": True}, "whole number"),
        ({"n_scenarios": 3, "keep": [0, 1, 2]}, r"smallest .* is 4\."),
        ({"seed": -1}, "`seed`"),
        ({"tails": "yes"}, "True, False, or an array"),
        ({"tails": None}, "True, False, or an array"),
        ({"tails": np.ones((2, 4))}, r"shape \(k, 3\)"),
        ({"tails": [[1, 1, 1], [0, 0, 0]]}, "Direction 1"),
        ({"keep": [200]}, "from 0 to 199"),
        ({"keep": [-1]}, "from 0 to 199"),
        ({"keep": X[:, 0] > 0}, "flatnonzero"),
        ({"keep_extremes": ["x9"]}, "x9"),
        ({"tails": {"x9": 1}}, "x9"),
        ({"features": lambda x: x["x0"]}, r"(?s)raised IndexError.*shape \(n, 3\)"),
        ({"missing": "drop"}, "open_panel"),
        ({"features": 3}, "must be a function"),
        ({"features": lambda x: x[:2]}, "one row for each row"),
        ({"features": lambda x: x.sum()}, "one row for each row"),
        ({"features": lambda x: np.where(x > 2, np.nan, x)}, "is nan for the row"),
        ({"features": lambda x: x + 1j}, "real numbers"),
        ({"features": lambda x: x - x.mean(axis=0)}, "that row alone"),
        ({"tol": 1e-3}, 'method "omp" cannot honour `tol`'),
        ({"method": "omp-classic", "tol": -1}, "`tol`"),
        ({"method": "omp-classic", "keep": [1]}, "cannot honour `keep`"),
        ({"method": "omp-classic", "basis": "sample"}, "cannot honour `basis`"),
        ({"method": "covariance", "n_scenarios": 4}, "cannot honour `n_scenarios`"),
        ({"method": "covariance", "tails": np.ones(3)}, "cannot honour `tails`"),
        ({"method": "covariance", "order": 2}, "order 1"),
    ],
)
def test_a_senseless_option_is_named(options, words):
    with pytest.raises(dscen.DscenError, match=words):
        dscen.extract(X, **options)


@pytest.mark.parametrize(
    ("weights", "words"),
    [(np.r_[1, -1, np.ones(198)], "negative.*row 1"), (np.zeros(200), "all zero")],
)
def test_bad_row_weights_are_named(weights, words):
    with pytest.raises(dscen.DscenError, match=words):
        dscen.extract(dscen.open_panel(X, row_weights=weights))


def test_a_row_that_was_left_out_cannot_be_kept():
    panel = dscen.open_panel(X, row_weights=np.r_[1, 0, np.ones(198)])
    with pytest.raises(dscen.DscenError, match=r"position 1 .*left out"):
        dscen.extract(panel, keep=[1])


def test_too_many_moments_are_refused_before_any_read():
    def unreadable(block):
        raise AssertionError("the panel was read")

    wide = da.zeros((10**9, 30), chunks=(10**8, 30)).map_blocks(unreadable, meta=np.empty((0, 0)))
    with pytest.raises(dscen.DscenError, match=r"(?s)46,376 moments.*at most 20 variables.*order"):
        dscen.extract(wide, 2)


def test_directions_in_a_frame_are_aligned_by_name():
    panel = dscen.open_panel(pd.DataFrame(X, columns=list("abc")))

    def rows(tails):
        return dscen.extract(panel, n_scenarios=15, tails=tails).rows.tolist()

    assert rows(pd.Series({"c": 3, "a": 1, "b": 2})) == rows([1, 2, 3]) != rows([3, 1, 2])
    assert rows({"b": 2}) == rows([0, 2, 0])


def test_a_plan_refuses_the_count_that_extract_would():
    with pytest.raises(dscen.DscenError, match=r"smallest .* is 4\."):
        dscen.plan(X, n_scenarios=2, keep=[0, 1, 2])


def test_features_take_the_variables_in_the_order_in_which_they_were_listed():
    panel = dscen.open_panel(pd.DataFrame(X, columns=list("abc")), variables=["c", "a"])
    found = dscen.extract(panel, tails=False, features=lambda x: x[:, 0] > 0.5)
    assert found.weights @ (X[found.rows, 2] > 0.5) == pytest.approx(np.mean(X[:, 2] > 0.5))
