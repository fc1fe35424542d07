import sys

import dask.array
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import dscen
from tests.awkward import PANELS
from tests.oracles import moment_gaps, monomials

ROW_METHODS = ["maxvol", "ghtp"]
METHODS = [*ROW_METHODS, "lasserre"]
DEGENERATE = [
    "constant column",
    "all constant",
    "duplicate column",
    "one-hot columns",
    "few repeated rows",
    "fewer rows than columns",
    "one row",
    "one column",
]


def skewed(n=400, d=3, seed=0):
    return np.random.default_rng(seed).gamma(3.0, size=(n, d))


@pytest.mark.parametrize("count", [None, 6])
def test_maxvol_weighs_the_pivots_of_a_dense_qr_optimally(count):
    x = skewed()
    design = monomials(x, 2)
    pivots = scipy.linalg.qr(np.linalg.qr(design).Q.T, pivoting=True)[2][: count or 10]
    heavy = np.append(1e6, np.ones(9))  # The constant monomial holds the weights' sum at 1.
    best = scipy.optimize.nnls((design[pivots] * heavy).T, design.mean(axis=0) * heavy)[0]
    scenarios = dscen.extract(x, method="maxvol", n_scenarios=count)
    assert scenarios.rows.tolist() == sorted(pivots[best > 0])
    expected = dict(zip(pivots, best, strict=True))
    np.testing.assert_allclose(scenarios.weights, [expected[i] for i in scenarios.rows], atol=1e-7)


def test_ghtp_stops_at_the_cap_or_the_tolerance():
    x = skewed(d=5)
    free, capped, loose = (
        dscen.extract(x, method="ghtp", **options)
        for options in ({}, {"n_scenarios": 4}, {"tol": 0.5})
    )
    assert len(capped.rows) <= 4
    assert len(loose.rows) < len(free.rows) <= 21
    assert free.moment_error < capped.moment_error


@pytest.mark.parametrize("method", ROW_METHODS)
def test_rows_are_the_panels_and_the_error_is_as_reported(method):
    x = skewed(3000)
    x[::7, 1] = np.nan
    scenarios = dscen.extract(dscen.open_panel(x, missing="drop"), 2, method=method)
    np.testing.assert_array_equal(scenarios.points, x[scenarios.rows])
    complete = x[np.isfinite(x).all(axis=1)]
    error = moment_gaps(complete, scenarios.points, scenarios.weights, 4)[0]
    assert scenarios.moment_error == pytest.approx(error, rel=1e-6, abs=1e-12)
    assert (scenarios.stats["rank"], scenarios.stats["n_dropped"]) == (35, 429)


@pytest.mark.parametrize("method", METHODS)
def test_row_weights_act_as_repeated_rows(method):
    x, counts = skewed(200, 1 if method == "lasserre" else 3), np.arange(200) % 4
    weighted = dscen.extract(dscen.open_panel(x, row_weights=counts / 1e3), method=method)
    repeated = dscen.extract(np.repeat(x, counts, axis=0), method=method)
    np.testing.assert_allclose(weighted.points, repeated.points, atol=1e-4)
    np.testing.assert_allclose(weighted.weights, repeated.weights, atol=1e-4)


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("method", METHODS)
def test_degenerate_panels_get_valid_scenarios(method, name):
    x = PANELS[name]()
    scenarios = dscen.extract(x, method=method)
    error, worst = moment_gaps(x, scenarios.points, scenarios.weights, 2)
    assert scenarios.moment_error == pytest.approx(error, abs=1e-9)
    if method == "lasserre" or len(np.unique(x, axis=0)) == scenarios.stats["rank"]:
        assert worst < 1e-10


@pytest.mark.parametrize(("dim", "count", "order"), [(1, 3, 3), (2, 3, 2), (2, 4, 2), (3, 5, 2)])
def test_lasserre_recovers_a_planted_measure_in_the_panels_units(dim, count, order):
    rng = np.random.default_rng(count)
    atoms, counts = 1000 + rng.uniform(-50, 50, (count, dim)), rng.integers(5, 30, count)
    scenarios = dscen.extract(np.repeat(atoms, counts, axis=0), order, method="lasserre")
    ascending = np.argsort(atoms[:, 0])
    np.testing.assert_allclose(scenarios.points, atoms[ascending], rtol=0, atol=1e-7)
    np.testing.assert_allclose(scenarios.weights, counts[ascending] / counts.sum(), atol=1e-9)
    assert scenarios.rows is None
    assert scenarios.exact


def test_lasserre_says_when_it_finds_no_flat_extension():
    with pytest.raises(dscen.DscenError, match=r"no flat extension .* up to degree 2"):
        dscen.extract(skewed(d=6), method="lasserre")


def test_lasserre_names_the_extra_that_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    with pytest.raises(dscen.DscenError, match=r"\.\[sdp\]"):
        dscen.extract(skewed(), method="lasserre")


@pytest.mark.parametrize(
    ("method", "shape", "message"),
    [
        *[(method, (10**9, 2), "at most 1,000,000") for method in METHODS],
        ("maxvol", (30_000, 100), "at most 23,296 with 5,151 moments"),
        ("ghtp", (10_000, 100), "5,151 steps"),
        ("lasserre", (100, 11), "78 rows or more"),
    ],
)
def test_large_panels_are_refused_before_any_read(method, shape, message):
    def unreadable(block):
        raise AssertionError("the panel was read")

    panel = dask.array.zeros(shape).map_blocks(unreadable, meta=np.empty((0, 0)))
    with pytest.raises(dscen.DscenError, match=message):
        dscen.extract(panel, method=method)
