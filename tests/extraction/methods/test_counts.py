"""Any count, at any width: what is exact, and how close the rest comes."""

import itertools
import re
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import dscen
from dscen import DscenError
from dscen.cluster import use_scheduler
from tests import oracles

WIDTH = 160
"""The covariance of so many variables has more than 12,000 entries."""


def factor_returns(n_rows, width, seed=0):
    rng = np.random.default_rng(seed)
    loadings = np.vstack([np.full(width, 0.7), 0.3 * rng.standard_normal((4, width))])
    normal = rng.standard_normal((n_rows, 5)) @ loadings + rng.standard_normal((n_rows, width))
    return normal / np.sqrt(rng.chisquare(5, (n_rows, 1)) / 5)


def errors(x, found, row_weights=None):
    """The worst error of the standardised means, and the moment error at order 1."""
    z, atoms, shares = (a.astype(float) for a in oracles.standardise(x, found.points, row_weights))
    target, upper = (z.T * shares) @ z, np.triu_indices(x.shape[1])
    means, squares = found.weights @ atoms, ((atoms.T * found.weights) @ atoms - target)[upper]
    error = np.sqrt((means @ means + squares @ squares) / (1 + np.sum(target[upper] ** 2)))
    return np.abs(means).max(), error


@pytest.mark.parametrize(
    ("width", "options", "count"),
    [
        (1, {}, 100),
        (3, {"order": 2}, 100),
        (14, {}, 120),
        (3, {"keep": [5, 6], "features": lambda x: x[:, 0] > 1}, 103),
        (3, {"tails": False}, 10),
        (3, {"tails": False, "loss": [1, 2, 3]}, 100),
    ],
)
def test_the_default_count_is_the_rank_or_100(width, options, count):
    x = np.random.default_rng(0).standard_t(5, (5000, width))
    found = dscen.extract(x, **options)
    assert 0.98 * count <= len(found) <= count
    assert found.exact
    assert not found.stats["notes"]


@pytest.mark.parametrize(("n_groups", "each"), [(3, 100), (40, 50), (400, 6)])
@pytest.mark.usefixtures("narrow_search")
def test_groups_get_100_each_by_default_or_share_2000(n_groups, each):
    rows = np.random.default_rng(0).standard_t(5, (n_groups * 5 * each, 2))
    table = pd.DataFrame(rows).assign(group=np.arange(len(rows)) % n_groups)
    found = dscen.extract(table, by="group")
    counts = found.labels["group"].value_counts()
    assert counts.max() == each
    assert counts.sum() >= 0.95 * each * n_groups
    assert found.stats["exact_degree_in_groups"] == 2


@pytest.mark.tails
@pytest.mark.parametrize("width", [1, 2, 4])
def test_few_variables_keep_their_value_at_risk_by_default(width):
    x = np.random.default_rng(width).standard_t(4, (20_000, width))
    found = dscen.extract(x)
    order = np.argsort(found.points.sum(axis=1))
    reached = np.searchsorted(np.cumsum(found.weights[order]), 0.05)
    true_share = np.mean(x.sum(axis=1) < found.points[order[reached]].sum())
    assert true_share == pytest.approx(0.05, abs=0.025)  # A scenario weighs up to about so much.
    assert max(oracles.tail_errors(x, found.points, found.weights)) < 0.02


def test_a_plan_counts_on_the_default_count():
    x = np.zeros((10**5, 2))
    assert dscen.plan(x).client_memory == dscen.plan(x, n_scenarios=100).client_memory


@pytest.mark.parametrize(("method", "count"), [("omp", 7), ("omp", None), ("covariance", None)])
def test_a_result_says_how_it_was_asked_for(method, count):
    x = np.random.default_rng(0).standard_normal((50, 2))
    stats = dscen.extract(x, method=method, n_scenarios=count, seed=4).stats
    assert (stats["seed"], stats["requested_count"]) == (4, count)
    assert stats["dscen_version"] == dscen.__version__


@given(st.integers(1, 3), st.integers(1, 2), st.integers(1, 40), st.integers(0, 99))
def test_a_count_holds_all_that_it_can(width, order, count, seed):
    x = np.random.default_rng(seed).standard_t(6, (300, width))
    found = dscen.extract(x, order, n_scenarios=count, tails=False, seed=seed)
    sizes = {degree: len(oracles.factor_lists(width, degree)) for degree in (0, 1, 2, 2 * order)}
    promised = max(degree for degree, size in sizes.items() if size <= count)
    gaps = [oracles.moment_gaps(x, found.points, found.weights, k + 1)[1] for k in range(2 * order)]
    assert len(found) <= count
    assert np.array_equal(found.points, x[found.rows])
    assert promised <= found.stats["exact_degree"] == sum(gap <= 1e-10 for gap in gaps)
    assert found.stats["exact_guaranteed"] == (promised == 2 * order)


@pytest.mark.slow
def test_accuracy_grows_with_the_count_across_the_exact_mean():
    x = factor_returns(1500, WIDTH)
    found = [dscen.extract(x, n_scenarios=n) for n in (1, 10, 60, WIDTH, WIDTH + 1, 300)]
    means, moments = np.array([errors(x, scenarios) for scenarios in found]).T
    assert [scenarios.moment_error for scenarios in found] == pytest.approx(moments)
    assert [scenarios.stats["exact_degree"] for scenarios in found] == [0, 0, 0, 0, 1, 1]
    assert np.all(np.diff(means[:5]) < 0)
    assert means[3] < 2e-3
    assert means[4:].max() < 1e-10
    assert all(later < 1.1 * earlier for earlier, later in itertools.pairwise(moments))
    assert f"by {means[2]:.2g} at worst" in found[2].stats["notes"][0]
    assert found[0].stats["rank"] == 1500


@pytest.mark.slow
def test_order_2_holds_the_covariance_beyond_12000_moments():
    x = factor_returns(2000, 21)
    ratios = []
    for seed in range(3):  # One seed's ratio is anywhere from 0.57 to 0.71.
        found, lower = (dscen.extract(x, order, n_scenarios=300, seed=seed) for order in (2, 1))
        assert oracles.moment_gaps(x, found.points, found.weights, 2)[1] < 1e-10
        error, other = (oracles.moment_gaps(x, s.points, s.weights, 4)[0] for s in (found, lower))
        assert (found.stats["exact_degree"], found.moment_error) == (2, pytest.approx(error))
        ratios.append(error / other)
    assert np.mean(ratios) < 0.7


@pytest.mark.parametrize("width", [40, 60])
def test_a_low_rank_is_exact_in_few_scenarios(width):
    x = np.eye(width)[np.random.default_rng(0).integers(0, width, 3000)]
    found = dscen.extract(x, n_scenarios=width + 5)
    assert (found.exact, found.stats["rank"]) == (True, width)
    assert errors(x, found)[1] < 1e-12


def test_repeated_columns_are_exact_from_their_rank():
    x = np.tile(factor_returns(3000, 5), 12)
    found = dscen.extract(x, n_scenarios=21, tails=False)
    assert (len(found), found.stats["rank"]) == (21, 21)
    assert errors(x, found)[1] < 1e-12


def test_awkward_columns_keep_the_mean_the_features_and_the_kept_rows():
    x = factor_returns(30_000, WIDTH)
    x[:, 0], x[:, 1], x[:, 2], x[:, 3] = 7.0, x[:, 4], 1e8 * x[:, 2], 1e9 + x[:, 3]
    x[:, 5], x[:, 6] = np.arange(len(x)) == 17_001, np.sign(x[:, 6])
    x[20_003, 6] = 0
    weights = np.random.default_rng(1).uniform(0.5, 2, len(x))
    panel = dscen.open_panel(da.from_array(x, chunks=(7000, 90)), row_weights=weights)
    options = {"keep": [9], "keep_extremes": ["x7"], "features": lambda block: block[:, 6] == 0}
    for count, degree in ((5, 0), (WIDTH + 5, 1)):
        found = dscen.extract(panel, n_scenarios=count, tails=False, **options)
        assert (len(found) <= count, found.stats["exact_degree"]) == (True, degree)
        shares = dict(zip(found.rows, found.weights * weights.sum(), strict=True))
        assert shares[20_003] == pytest.approx(weights[20_003], rel=1e-7)
        for row in (9, x[:, 7].argmin(), x[:, 7].argmax()):
            assert shares[row] >= weights[row] * (1 - 1e-12)
    assert errors(x, found, weights) == pytest.approx((0, found.moment_error), abs=1e-9)


@pytest.mark.parametrize("count", [40, 10**9])
def test_with_more_variables_than_rows_a_count_of_all_rows_is_exact(count):
    x = np.exp(factor_returns(40, 300).cumsum(axis=0) / 50) * np.logspace(0, 8, 300)
    found = dscen.extract(x, n_scenarios=count, keep=[3])
    assert (found.exact, found.weights) == (True, pytest.approx(np.full(40, 1 / 40)))
    assert errors(x, dscen.extract(x, n_scenarios=15))[1] < 0.2


def test_own_directions_are_favoured_on_a_wide_panel():
    x, holdings = factor_returns(3000, WIDTH), np.eye(WIDTH)[0] - np.eye(WIDTH)[1]
    expected = oracles.cvar(x @ -holdings[:, None], np.full(len(x), 1 / len(x)), 0.95)[0]
    sets = (dscen.extract(x, n_scenarios=40, tails=tails) for tails in (holdings, True))
    favoured, plain = (abs(s.cvar(0.95, s.points @ -holdings) / expected - 1) for s in sets)
    assert favoured < min(0.05, plain)


@pytest.mark.cluster
@pytest.mark.slow
def test_a_wide_panel_gives_the_same_answer_on_every_scheduler_and_after_a_stop(tmp_path):
    store = tmp_path / "wide.zarr"
    zarr.create_array(store, data=factor_returns(9000, WIDTH), chunks=(500, WIDTH))
    job = {"n_scenarios": 30, "tails": False}
    expected = dscen.extract(store, **job)

    def stop(at):
        if at.stage == "moments" and 0 < at.done < at.total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dscen.extract(store, checkpoint=tmp_path / "state", progress=stop, **job)
    with dask.config.set(scheduler="threads"):
        resumed = dscen.extract(store, checkpoint=tmp_path / "state", **job)
    assert (resumed.stats["resumed"], resumed.stats["passes"]) == (True, 1)
    with use_scheduler(workers=2):
        remote = dscen.extract(store, **job)
    for found in (resumed, remote):
        assert np.array_equal(found.rows, expected.rows)
        assert np.array_equal(found.weights, expected.weights)


@pytest.mark.parametrize(
    ("name", "order", "count", "floors"),
    [
        ("sp500_returns.parquet", 1, 100, (0.095, 0.02, 0.075)),
        ("ftse100_returns.parquet", 1, 30, (0.28, 0.06, 0.28)),
        ("ff25_daily.csv", 2, 500, (0.01, 0.02, 0.03)),
    ],
)
def test_real_wide_panels_keep_their_moments_and_tails(real_file, name, order, count, floors):
    path = real_file(name)
    table = pd.read_csv(path, index_col=0) if name.endswith("csv") else pd.read_parquet(path)
    found = dscen.extract(table, order, n_scenarios=count)
    tails = oracles.tail_errors(table.to_numpy(), found.points, found.weights)
    assert np.all(np.array([found.moment_error, *tails]) <= floors)


def test_fewer_scenarios_than_real_stocks_keep_the_long_only_tails(stock_returns):
    found, x = dscen.extract(stock_returns, n_scenarios=15), stock_returns.to_numpy()
    assert errors(x, found)[1] < 0.35
    assert oracles.tail_errors(x, found.points, found.weights)[0] < 0.15


def test_the_limits_on_width_say_what_to_do():
    def wide(width):
        return da.zeros((100, width))

    with pytest.raises(DscenError, match=r"^Give a count with -n .*13,041 moments"):
        dscen.extract(wide(WIDTH))
    with pytest.raises(DscenError, match="limit at order 2 is 76"):
        dscen.extract(wide(77), 2, n_scenarios=10)
    assert not dscen.plan(wide(10_001), n_scenarios=10).fits
    assert dscen.plan(wide(5000), n_scenarios=10).fits
    assert dscen.plan(wide(64), 2, n_scenarios=10).fits


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_a_count_that_cannot_fit_under_a_memory_cap_is_refused_before_any_read():
    script = (
        "import resource, dask.array as da, dscen\n"
        "resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)\n"
        "dscen.extract(da.zeros((10**7, 10)), n_scenarios=5 * 10**6, progress=print)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "cannot fit" in run.stderr
    assert "Ask for fewer scenarios" in run.stderr
    assert run.stdout == ""


def rare_events(n_rows, width, n_rare, chance):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n_rows, width))
    x[:, :n_rare] = (rng.random((n_rows, n_rare)) < chance) * rng.pareto(1.5, (n_rows, n_rare))
    return x


@pytest.mark.tails
@pytest.mark.parametrize(
    ("width", "n_rare", "chance", "options"),
    [
        (30, 4, 0.02, {"levels": [0.995], "loss": lambda x: x[:, :4].sum(axis=1)}),
        (10, 2, 0.01, {"levels": [0.999]}),
        (6, 6, 0.002, {}),
    ],
)
def test_rare_heavy_events_do_not_crowd_out_the_count(width, n_rare, chance, options):
    x = rare_events(150_000, width, n_rare, chance)
    found = dscen.extract(x, n_scenarios=400, **options)
    assert len(found) >= 390
    weights = found.weights[found.points.any(axis=1)]
    assert weights.sum() ** 2 / (weights @ weights) > 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": np.ones((30_000, 3))}, "30,000 losses.*limit is 1,024"),
        ({"loss": np.ones((600, 3)), "levels": np.linspace(0.5, 0.99, 20)}, "limit is 500"),
        ({"levels": np.linspace(0.5, 0.99, 2000)}, "2,000 levels, and the limit is 100"),
    ],
)
def test_too_many_losses_or_levels_are_refused_before_a_read(options, message):
    x = da.zeros((10**10, 3), chunks=(10**7, 3))
    with pytest.raises(DscenError, match=message):
        dscen.extract(x, **options)
    plan = dscen.plan(x, **options)
    assert not plan.fits
    assert re.search(message, plan.advice[0])


@pytest.mark.parametrize("chunk", [7, 250, 600])
def test_of_equal_extremes_the_first_row_is_kept_for_any_chunks(chunk):
    rows = np.random.default_rng(0).integers(0, 30, (600, 3)).astype(float)
    panel = da.from_array(rows, chunks=(chunk, 3))
    found = dscen.extract(panel, n_scenarios=7, keep_extremes=True, tails=False)
    assert {*rows.argmin(axis=0), *rows.argmax(axis=0)} <= set(found.rows)
