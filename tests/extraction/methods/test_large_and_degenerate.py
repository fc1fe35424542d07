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
    monkeypatch.setattr(tuning, "LARGEST_PART", 200)


@pytest.fixture
def _no_search(monkeypatch):
    monkeypatch.delattr(search.TailSearch, "_round")


@pytest.mark.usefixtures("_small_counts_are_large", "_no_search")
@pytest.mark.parametrize("keep", [[], [5, 17]])
def test_a_large_count_is_an_exact_sample_that_keeps_the_tails(keep):
    found = dscen.extract(X, n_scenarios=600, keep=keep)
    oracles.assert_exact_rows(found, X, 1)
    assert len(found) == 600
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


@pytest.mark.usefixtures("_no_search")
def test_a_large_count_holds_features_that_a_sample_would_miss():
    def features(x):
        return np.column_stack([np.maximum(x - 1, 0), np.isin(x[:, 0], X[:8, 0])[:, None] * x])

    found = dscen.extract(X, n_scenarios=1100, features=features)
    oracles.assert_exact_rows(found, X, 1)
    assert len(found) == 1100
    assert found.weights @ features(found.points) == pytest.approx(features(X).mean(axis=0), 1e-9)


@pytest.mark.usefixtures("_no_search")
@pytest.mark.parametrize("seed", [6, 9, 10])
def test_a_large_count_holds_the_rows_on_which_high_moments_rest(seed):
    x = np.random.default_rng(seed).standard_t(1, (9000, 3))
    found = dscen.extract(x, order=2, n_scenarios=1100)
    oracles.assert_exact_rows(found, x, 2)
    assert max(oracles.tail_errors(x, found.points, found.weights)) < 0.002


@pytest.mark.usefixtures("_no_search")
def test_a_large_count_takes_in_the_rare_rows_that_only_a_sweep_finds():
    x = np.random.default_rng(0).standard_t(4, (300_000, 2))

    def is_rare(rows):
        return np.abs(rows[:, 0] - 0.3) < 2e-5

    found = dscen.extract(x, n_scenarios=1100, features=is_rare)
    assert (len(found), found.exact) == (1100, True)
    assert found.weights @ is_rare(found.points) == pytest.approx(is_rare(x).mean())


@pytest.mark.usefixtures("_no_search")
def test_a_large_start_stays_and_takes_in_a_crash():
    earlier = dscen.extract(X[:5800], n_scenarios=1100)
    x = np.vstack([X[100:], [-40.0, -70.0, -110.0]])
    later = dscen.extract(x, n_scenarios=1100, start=earlier)
    oracles.assert_exact_rows(later, x, 1)
    _, old, new = np.intersect1d(earlier.rows - 100, later.rows, return_indices=True)
    assert len(later) == 1100
    assert len(old) == later.stats["n_carried"] >= 0.97 * np.sum(earlier.rows >= 100)
    assert np.median(np.abs(later.weights[new] / earlier.weights[old] - 1)) < 0.1
    assert later.rows[-1] == len(x) - 1
    assert max(oracles.tail_errors(x, later.points, later.weights)) < 0.004


@pytest.mark.usefixtures("_no_search")
def test_a_small_start_grows_to_a_large_count():
    earlier = dscen.extract(X, tails=False)
    later = dscen.extract(X, n_scenarios=1100, start=earlier)
    assert (len(later), later.stats["n_carried"], later.exact) == (1100, len(earlier), True)
    assert max(oracles.tail_errors(X, later.points, later.weights)) < 0.004


@pytest.mark.usefixtures("_small_counts_are_large", "_no_search")
def test_a_large_count_of_a_table_of_losses_keeps_the_year_without_one():
    x = np.maximum(np.random.default_rng(0).standard_t(3, (20_000, 12)) - 3, 0)
    x = np.hstack([x, np.minimum(x, 2)])
    found = dscen.extract(x, n_scenarios=1000)
    assert len(found) == 1000
    assert found.stats["exact_degree"] == 2
    assert found.weights[~found.points.any(axis=1)] == pytest.approx([np.mean(~x.any(axis=1))])


@pytest.mark.usefixtures("_no_search")
def test_a_large_count_brings_close_the_covariances_of_a_wide_panel(monkeypatch):
    monkeypatch.setattr(tuning, "ATOMS_PER_TERM", 6)
    x = np.random.default_rng(0).standard_normal((6000, 160))
    x *= np.random.default_rng(1).lognormal(0, 0.3, (6000, 1))
    x += x[:, :1] + x[:, 1:2] * (np.arange(160) % 2)
    found = dscen.extract(x, n_scenarios=1100)
    assert (len(found), found.stats["exact_degree"]) == (1100, 1)
    # A sample that is only tilted has three quarters of a random one's error.
    drawn = dscen.Scenarios(points=x[:1100], weights=np.full(1100, 1 / 1100))
    assert found.moment_error < 0.4 * dscen.check(drawn, x).moment_error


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
