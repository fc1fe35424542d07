import math

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import dscen
from dscen.engine.passes import ScanRequest
from dscen.extraction import omp
from tests import oracles
from tests.awkward import PANELS


@pytest.mark.parametrize("name", PANELS)
def test_awkward_panels_are_matched_exactly_with_either_basis_and_with_tails(name):
    x = PANELS[name]()
    for order in (1, 2) if len(x) <= 200_000 else (1,):
        settings = [{"tails": False}, {"tails": False, "basis": "sample"}] + [{}] * (order == 1)
        moments = oracles.PanelMoments(x, 2 * order)
        for options in settings:
            found = dscen.extract(x, order, **options)
            moments.assert_exact_rows(found)
            assert len(found) <= max(found.stats["rank"], 0 if options else 100)
            assert found.stats["rank"] <= math.comb(x.shape[1] + 2 * order, 2 * order)


@given(st.lists(st.integers(2, 7), min_size=1, max_size=4), st.integers(1, 2), st.integers(0, 99))
@pytest.mark.usefixtures("narrow_search")
def test_there_are_at_most_as_many_scenarios_as_the_rank_in_exact_arithmetic(levels, order, seed):
    x = np.random.default_rng(seed).integers(0, levels, (400, len(levels)))
    x = np.column_stack([x, x.sum(axis=1)])
    rank = oracles.integer_rank(oracles.monomials(np.unique(x, axis=0), 2 * order))
    count = rank if seed % 4 == 0 else None
    found = dscen.extract(x, order, n_scenarios=count, tails=count is not None, seed=seed)
    oracles.assert_exact_rows(found, x, order)
    n_common = np.count_nonzero(np.unique(x, axis=0, return_counts=True)[1] >= 20)
    assert len(found) <= (count or rank + n_common)
    assert found.stats["rank"] == rank


@pytest.mark.parametrize(("n_stocks", "order"), [(20, 1), (5, 2)])
def test_real_stock_returns_are_matched_exactly_and_keep_tails(stock_returns, n_stocks, order):
    returns = stock_returns.iloc[:, :n_stocks]
    x, found = returns.to_numpy(), dscen.extract(returns, order)
    oracles.assert_exact_rows(found, x, order)
    assert len(found) <= np.linalg.matrix_rank(oracles.monomials(x / x.std(axis=0), 2 * order))
    assert list(found.labels["Date"]) == list(returns.index[found.rows])
    assert max(oracles.tail_errors(x, found.points, found.weights)) < 0.04


@pytest.mark.parametrize(
    ("name", "rank"),
    [
        ("constant column", 10),
        ("sum column", 10),
        ("float32 sum column", 15),
        ("binary column", 14),
        ("one-hot columns", 4),
        ("rare indicator", 9),
        ("one row", 1),
    ],
)
@pytest.mark.parametrize("basis", ["full", "sample"])
def test_the_rank_counts_the_independent_monomials(name, rank, basis):
    assert dscen.extract(PANELS[name](), tails=False, basis=basis).stats["rank"] == rank


@pytest.mark.parametrize(
    ("name", "skip", "order"),
    [
        ("ff25_daily.csv", 0, 1),
        ("weather_and_load_hourly.csv", 0, 1),
        ("weather_and_load_hourly.csv", 0, 2),
        ("weather_and_load_hourly.csv", 0, 3),
        ("yfinance_prices.csv", 2, 1),
    ],
)
def test_real_panels_are_matched_exactly(real_file, name, skip, order):
    table = pd.read_csv(real_file(name), skiprows=skip, index_col=0, dtype=str)
    found = dscen.extract(real_file(name), order)
    oracles.assert_exact_rows(found, table.map(float).to_numpy(), order)
    assert len(found) <= max(math.comb(table.shape[1] + 2 * order, 2 * order), 100)


COLUMNS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "heavy": lambda rng, n: rng.standard_t(2, n),
    "binary": lambda rng, n: rng.random(n) < 0.1,
    "counts": lambda rng, n: rng.poisson(1, n),
    "constant": lambda rng, n: np.full(n, 3.3),
    "trend": lambda rng, n: 1e6 + np.arange(n),
    "mostly zero": lambda rng, n: np.maximum(rng.standard_normal(n) - 1, 0),
}


@given(
    st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=4),
    st.integers(1, 9000),
    st.integers(1, 2),
    st.sampled_from(["full", "sample"]),
    st.booleans(),
    st.integers(0, 2**32 - 1),
)
def test_any_mix_of_columns_and_weights_is_matched_exactly(kinds, n, order, basis, weighted, seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([COLUMNS[kind](rng, n) for kind in kinds]).astype(float)
    weights = np.exp(3 * rng.standard_normal(n)) if weighted else None
    panel = dscen.open_panel(da.from_array(x, chunks=(n // 3 + 1, 2)), row_weights=weights)
    found = dscen.extract(panel, order, tails=False, basis=basis, seed=seed)
    oracles.assert_exact_rows(found, x, order, weights)


def test_a_usual_run_reads_the_panel_at_most_twice():
    x = np.random.default_rng(0).standard_t(5, (400_000, 4))
    assert dscen.extract(x).stats["passes"] == 2


@pytest.mark.parametrize("basis", ["full", "sample"])
def test_a_starved_pool_is_refilled_by_several_sweeps(monkeypatch, basis):
    x = np.random.default_rng(0).standard_t(4, (30_000, 4))
    starved = ScanRequest(2, matrix=basis == "full", n_random=3, n_extreme=1)
    sweep = omp.signed_sweep
    monkeypatch.setattr(omp, "scan_request", lambda *_: starved)
    monkeypatch.setattr(omp, "signed_sweep", lambda a, b, _, key: sweep(a, b, 25, key))
    found = dscen.extract(x, 2, tails=False, basis=basis)
    oracles.assert_exact_rows(found, x, 2)
    assert found.stats["passes"] >= 5


def test_a_rare_inner_value_is_found_by_a_sweep():
    x = PANELS["rare inner level"]()
    found = dscen.extract(x, tails=False)
    assert found.stats["passes"] == 3
    assert found.weights[found.points[:, 1] == 0].sum() == pytest.approx(3 / len(x), rel=1e-6)


def test_a_miss_is_reported_and_never_called_exact(monkeypatch):
    monkeypatch.setattr("dscen.extraction.pursuit.MOST_SWEEPS", 0)
    with pytest.warns(dscen.DscenWarning, match="miss the moments"):
        found = dscen.extract(PANELS["rare inner level"](), tails=False)
    assert not found.exact
    assert found.stats["exact_guaranteed"]


def test_a_panel_that_cannot_be_reduced_says_so():
    found = dscen.extract(PANELS["fewer rows than moments"]())
    assert np.array_equal(found.weights, np.full(8, 1 / 8))
    assert any("Every one of the 8 distinct rows" in note for note in found.stats["notes"])


def test_dropped_rows_are_counted_and_keep_their_positions():
    x = np.random.default_rng(0).standard_normal((300_000, 2))
    x[:270_000:2, 0], x[1:270_000:2, 1] = np.nan, np.inf
    found = dscen.extract(dscen.open_panel(x, missing="drop"), tails=False)
    assert (found.stats["n_rows"], found.stats["n_dropped"]) == (30_000, 270_000)
    assert np.array_equal(found.points, x[found.rows])
    assert oracles.moment_gaps(x[270_000:], found.points, found.weights, 2)[1] < 1e-10
    with pytest.raises(dscen.DscenError, match=r"270,000 of 300,000 rows.*row 0"):
        dscen.extract(x)


def test_usable_rows_that_the_first_rows_miss_are_found():
    x = np.full((100_000, 2), np.nan)
    x[20_120:20_180] = np.random.default_rng(0).standard_normal((60, 2))
    panel = dscen.open_panel(da.from_array(x, chunks=(10_000, 2)), missing="drop")
    found = dscen.extract(panel, tails=False)
    assert oracles.moment_gaps(x[20_120:20_180], found.points, found.weights, 2)[1] < 1e-10


@pytest.mark.cluster
@pytest.mark.slow
def test_every_scheduler_gives_the_same_scenarios(tmp_path):
    from distributed import Client, LocalCluster, get_task_stream

    x = PANELS["rare inner level"]()
    zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(7000, 2))
    jobs = [{"tails": False}, {"n_scenarios": 8}, {"method": "omp-classic"}, {"order": 2}]

    def run():
        return [dscen.extract(tmp_path / "x.zarr", **job) for job in jobs]

    expected = run()
    with dask.config.set(scheduler="threads"):
        others = [run()]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster:
        for size in (1, 2):
            cluster.scale(size)
            with Client(cluster) as client:
                client.wait_for_workers(size)
                with get_task_stream(client) as stream:
                    others.append(run())
                assert len({task["worker"] for task in stream.data}) == size
    for results in others:
        for found, wanted in zip(results, expected, strict=True):
            assert np.array_equal(found.rows, wanted.rows)
            assert np.abs(found.weights - wanted.weights).max() <= 1e-12
