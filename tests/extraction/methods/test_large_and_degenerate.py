"""Counts far above the rank, and panels that leave hardly anything to choose."""

import tracemalloc

import dask
import numpy as np
import pytest

import dscen
from dscen.engine import runner
from dscen.numerics.tails import search, tuning
from tests import oracles

X = np.random.default_rng(0).standard_t(5, (6000, 3)) @ np.triu(np.ones((3, 3)))


@pytest.fixture
def _small_counts_are_large(monkeypatch):
    monkeypatch.setattr(tuning, "LARGE_COUNT", 500)
    monkeypatch.setattr(tuning, "LARGEST_PART", 200)


@pytest.fixture
def _no_search(monkeypatch):
    monkeypatch.delattr(search.TailSearch, "_round")


@pytest.mark.usefixtures("_small_counts_are_large", "_no_search")
@pytest.mark.parametrize("keep", [[], [5, 17]])
def test_a_large_count_is_an_exact_sample_that_keeps_the_tails(keep):
    found = dscen.extract(X, n_scenarios=600, keep=keep)
    oracles.assert_exact_rows(found, X, 1)
    assert 570 <= len(found) <= 600
    assert np.isin(keep, found.rows).all()
    # A sample that is only tilted is off by about 1 %.
    assert max(oracles.tail_errors(X, found.points, found.weights)) < 0.004


@pytest.mark.usefixtures("_small_counts_are_large", "_no_search")
def test_a_large_count_of_weighted_rows_is_the_same_on_any_threads():
    weights = np.random.default_rng(1).lognormal(size=len(X))
    panel = dscen.open_panel(X, row_weights=weights)
    found = dscen.extract(panel, n_scenarios=600)
    oracles.assert_exact_rows(found, X, 1, weights)
    with dask.config.set(scheduler="threads", num_workers=3):
        assert np.array_equal(dscen.extract(panel, n_scenarios=600).weights, found.weights)


@pytest.mark.usefixtures("_small_counts_are_large")
def test_a_large_count_is_exact_where_no_sample_can_be_tilted():
    rare = np.zeros((len(X), 1))
    rare[:3, 0] = 1e-3, 2e-3, 1.0
    x = np.hstack([X[:, :2], rare])
    oracles.assert_exact_rows(dscen.extract(x, n_scenarios=500), x, 1)


@pytest.mark.usefixtures("_no_search")
def test_as_many_distinct_rows_as_the_rank_need_no_search_and_no_moment_matrix():
    x = np.eye(90)[np.random.default_rng(0).integers(90, size=3000)]
    dscen.extract(X[:100], tails=False)  # Compiling takes memory of its own.
    tracemalloc.start()
    try:
        found = dscen.extract(x, n_scenarios=91)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found.weights @ found.points, x.mean(axis=0))
    assert found.exact
    assert peak < 8 * (90 * 91 // 2) ** 2 / 2


def test_a_low_rank_is_found_among_many_distinct_rows():
    """Each row has one loss, so only the constant, the 50 losses and their squares are not 0."""
    rng = np.random.default_rng(0)
    columns = np.append(np.arange(50).repeat(3), rng.integers(10, size=3000))
    x = np.eye(50)[rng.permutation(columns)] * rng.uniform(1, 2, (len(columns), 1))
    found = dscen.extract(x, n_scenarios=110, tails=False)
    oracles.assert_exact_rows(found, x, 1)
    assert found.stats["rank"] == 101


def test_only_long_work_on_the_client_reports_its_steps(monkeypatch):
    short, long = [], []
    dscen.extract(X, n_scenarios=30, progress=short.append)
    assert {report.stage for report in short} == {"frame", "moments"}
    monkeypatch.setattr(runner, "_LONG_WORK", 0)
    dscen.extract(X, n_scenarios=30, progress=long.append)
    for stage in ("basis", "selection", "weights"):
        shares = [report.done / report.total for report in long if report.stage == stage]
        assert shares == sorted(shares)
        assert shares[0] < shares[-1] == 1
