"""What "omp" offers beyond exact moments: tails, a count, kept rows, row weights and features."""

import itertools

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import dscen
from tests import oracles, sparing
from tests.awkward import PANELS


@pytest.fixture(scope="module")
def returns():
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((8000, 1)) + rng.standard_normal((8000, 6))
    return normal / np.sqrt(rng.chisquare(5, (8000, 1)) / 5)


def _assert_exact_mean(found, x):
    assert oracles.moment_gaps(x, found.points, found.weights, 1)[1] <= 1e-10


@pytest.mark.parametrize(
    ("name", "count", "moment_error", "long_only", "long_short"),
    [
        ("ff25_daily.csv", None, 1e-10, 0.012, 0.025),
        ("ff25_daily.csv", 100, 0.025, 0.012, 0.04),
        ("ff25_daily.csv", 50, 0.05, 0.045, 0.07),
        ("weather_and_load_hourly.csv", 60, 1e-10, 0.025, 0.03),
    ],
)
def test_real_panels_keep_their_tails(real_file, name, count, moment_error, long_only, long_short):
    x = pd.read_csv(real_file(name), index_col=0).to_numpy(float)
    found = dscen.extract(x, n_scenarios=count)
    assert len(found) <= (count or 351)
    assert oracles.moment_gaps(x, found.points, found.weights, 2)[0] <= moment_error
    errors = oracles.tail_errors(x, found.points, found.weights)
    assert np.all(np.array(errors) <= [long_only, long_short])


def test_tails_cost_no_rows_and_no_pass_and_cut_the_error(returns):
    plain, kept = dscen.extract(returns, tails=False), dscen.extract(returns, n_scenarios=28)
    oracles.assert_exact_rows(kept, returns, 1)
    assert (len(kept), kept.stats["passes"]) == (len(plain), plain.stats["passes"])
    before, after = (oracles.tail_errors(returns, s.points, s.weights) for s in (plain, kept))
    assert sum(after) < 0.6 * sum(before)


@pytest.mark.slow
def test_tail_targets_from_a_bounded_sample_stand_for_a_long_panel(returns):
    found = dscen.extract(np.tile(returns, (60, 1)), n_scenarios=200)
    assert max(oracles.tail_errors(returns, found.points, found.weights)) < 0.02


def test_own_directions_are_favoured_in_the_panels_units(returns):
    x = returns * [1, 10, 100, 1, 10, 100]
    holdings = np.array([[100, -10, 1, 0, 0, 0], [0, 5, -1, 50, 0, 1.0]])

    def error(found):
        losses = [-(a - x.mean(axis=0)) @ holdings.T for a in (found.points, x)]
        even = np.full(len(x), 1 / len(x))
        levels = (0.95, 0.99)
        ratios = [
            oracles.cvar(losses[0], found.weights, a) / oracles.cvar(losses[1], even, a)
            for a in levels
        ]
        return np.abs(np.array(ratios) - 1).mean()

    favoured = dscen.extract(x, n_scenarios=40, tails=holdings)
    oracles.assert_exact_rows(favoured, x, 1)
    assert error(favoured) < min(0.015, error(dscen.extract(x, n_scenarios=40)) / 2)


@pytest.mark.slow
def test_accuracy_rises_with_the_count_and_has_no_cliff_at_the_rank(returns):
    found = {n: dscen.extract(returns, n_scenarios=n) for n in (7, 12, 20, 27, 28, 100, 300)}
    for n, scenarios in found.items():
        assert 0.9 * n <= len(scenarios) <= n
        assert scenarios.exact == scenarios.stats["exact_guaranteed"] == (n >= 28)
        _assert_exact_mean(scenarios, returns)
    moments = [found[n].moment_error for n in (7, 12, 20, 27)]
    assert all(a > b for a, b in itertools.pairwise(moments))
    assert moments[-1] < 1e-3
    tails = {n: sum(oracles.tail_errors(returns, s.points, s.weights)) for n, s in found.items()}
    assert tails[7] > tails[20] > tails[100] > tails[300]
    assert tails[28] < 1.5 * tails[27]


@pytest.mark.parametrize("name", ["binary column", "cauchy", "offset 1e9", "integers", "one row"])
@pytest.mark.parametrize("tails", [True, False])
def test_the_least_count_keeps_the_mean_of_awkward_panels(name, tails):
    x = PANELS[name]()
    found = dscen.extract(x, 2, n_scenarios=x.shape[1] + 1, tails=tails)
    assert len(found) <= x.shape[1] + 1
    _assert_exact_mean(found, x)


@pytest.mark.parametrize("atoms_per_mean", [2, np.inf], ids=["drawn", "searched"])
def test_a_large_count_is_exact_and_keeps_the_tails(returns, atoms_per_mean, monkeypatch):
    sparing.call_counts_large(monkeypatch, 50, atoms_per_mean)
    found = dscen.extract(returns, n_scenarios=150, keep=[5])
    oracles.assert_exact_rows(found, returns, 1)
    assert 135 <= len(found) <= 150
    assert max(oracles.tail_errors(returns, found.points, found.weights)) < 0.03


def test_a_count_beyond_the_panel_gives_the_panel(returns):
    found = dscen.extract(returns[:40], n_scenarios=1000, keep=[3])
    np.testing.assert_allclose(found.weights, np.full(40, 1 / 40))


def test_the_seed_is_fixed_by_default_and_changes_the_choice(returns):
    first, again, other = (
        dscen.extract(returns[:, :2], **s) for s in ({}, {"seed": 0}, {"seed": 1})
    )
    assert np.array_equal(first.rows, again.rows)
    assert not np.array_equal(first.rows, other.rows)


@pytest.mark.parametrize(
    "options", [{}, {"tails": False}, {"n_scenarios": 22}, {"n_scenarios": 45}]
)
def test_kept_rows_are_there_with_at_least_their_share(returns, options):
    found = dscen.extract(returns, keep=[7999, 0, 17], keep_extremes=True, **options)
    kept = np.unique(np.r_[0, 17, 7999, returns.argmin(axis=0), returns.argmax(axis=0)])
    assert np.isin(kept, found.rows).all()
    assert np.all(found.weights[np.isin(found.rows, kept)] >= 1 / 8000)
    assert len(found) <= options.get("n_scenarios", (28 if options else 100) + len(kept))
    _assert_exact_mean(found, returns)
    if options.get("n_scenarios", 100) >= 28 + len(kept):
        oracles.assert_exact_rows(found, returns, 1)


@pytest.mark.parametrize("width", [3, 160])
def test_weighted_kept_rows_have_their_shares_beside_features_at_any_width(width):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(5, 2, (1000, width)), rng.uniform(0.5, 2, 1000)
    panel = dscen.open_panel(da.from_array(x, chunks=(100, -1)), row_weights=weights)
    options = {"keep": [777, 7], "keep_extremes": ["x1"], "features": lambda x: np.abs(x[:, :2])}
    found = dscen.extract(panel, n_scenarios=170, tails=False, **options)
    shares, kept = weights / weights.sum(), sorted({7, 777, x[:, 1].argmin(), x[:, 1].argmax()})
    assert np.all(found.weights[np.isin(found.rows, kept)] >= shares[kept] * (1 - 1e-12))
    assert found.mean() == pytest.approx(shares @ x, rel=1e-11)
    assert found.expectation(options["features"]) == pytest.approx(shares @ np.abs(x[:, :2]))


def test_extremes_can_be_kept_by_name(returns):
    frame = pd.DataFrame(returns, columns=list("abcdef"))
    found = dscen.extract(frame, keep_extremes=["c"], n_scenarios=9)
    assert {frame["c"].idxmin(), frame["c"].idxmax()} <= set(found.rows)


def test_keeping_every_row_gives_the_panel(returns):
    found = dscen.extract(returns[:100, :2], keep=range(100))
    np.testing.assert_allclose(found.weights, np.full(100, 0.01))


def test_the_smallest_count_in_the_message_works(returns):
    options = {"keep": [1], "keep_extremes": ["x0"], "features": lambda x: x[:, :2] > 1}
    with pytest.raises(dscen.DscenError, match=r"smallest .* is 6\."):
        dscen.extract(returns, n_scenarios=5, **options)
    _assert_exact_mean(dscen.extract(returns, n_scenarios=12, **options), returns)
    found = dscen.extract(returns, n_scenarios=6, **options)
    assert len(found) <= 6
    assert found.weights[found.rows == 1] >= 1 / len(returns)
    np.testing.assert_allclose(
        found.weights @ (found.points[:, :2] > 1), (returns[:, :2] > 1).mean(axis=0), atol=1e-12
    )


@pytest.mark.parametrize("method", ["omp", "omp-classic", "covariance"])
def test_whole_row_weights_act_like_repeated_rows(returns, method):
    x, counts = returns[:500, :3], np.random.default_rng(0).integers(0, 4, 500)
    found = dscen.extract(dscen.open_panel(x, row_weights=counts), method=method)
    repeated = np.repeat(x, counts, axis=0)
    if method == "omp-classic":
        twin = dscen.extract(repeated, method=method)
        np.testing.assert_allclose(found.mean(), twin.mean(), atol=1e-9)
        assert np.array_equal(x[found.stats["pivots"]], repeated[twin.stats["pivots"]])
    else:
        assert oracles.moment_gaps(repeated, found.points, found.weights, 2)[1] <= 1e-10


def test_steep_time_decay_is_matched_exactly():
    x = PANELS["drifting"]()
    weights = 0.999 ** np.arange(len(x))[::-1]
    found = dscen.extract(dscen.open_panel(x, row_weights=weights), keep=[len(x) - 1])
    oracles.assert_exact_rows(found, x, 1, weights)
    assert found.weights[-1] >= 1 / weights.sum() * (1 - 1e-12)


@pytest.mark.parametrize("options", [{}, {"tails": False, "basis": "sample"}, {"n_scenarios": 9}])
def test_features_are_matched_exactly_even_rare_and_redundant_ones(options):
    x = np.random.default_rng(0).standard_normal((200_000, 3))

    def features(rows):
        payoff = 1e6 * np.maximum(rows[:, 0] - 1, 0)
        rare = np.abs(rows[:, 1]) < 2e-5
        constant = np.sin(rows[:, 2]) ** 2 + np.cos(rows[:, 2]) ** 2
        return np.column_stack([payoff, rare, rows[:, 0] * rows[:, 1], constant, payoff])

    found = dscen.extract(x, features=features, **options)
    wanted = features(x).mean(axis=0)
    assert 0 < wanted[1] < 1e-4
    np.testing.assert_allclose(found.expectation(features), wanted, rtol=1e-10, atol=1e-12)
    assert len(found) <= options.get("n_scenarios", 15 if options else 105)
    if "n_scenarios" not in options:
        oracles.assert_exact_rows(found, x, 1)
