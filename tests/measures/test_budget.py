"""Figures from a budget of valuations, against sorting the losses of all rows."""

import os
import shutil

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dscen
from dscen import DscenError
from tests import oracles

ROWS = np.random.default_rng(0).standard_t(6, (8000, 4))


def lines(x):
    puts = np.maximum(-x[:, 0] - x[:, 1] - 1, 0)
    return np.c_[2 * puts, np.clip(x[:, 2] - 1, 0, 2), 0.3 * x[:, 3] * np.tanh(x[:, 0])]


def total(x):
    return lines(x).sum(axis=1)


def noise(x):
    return -np.log(1e5 * np.sin(x @ [1e4, 2.1e4, 3.3e4, 4.7e4]) % 1 + 1e-12)


def checkerboard(x):
    return np.floor(4 * x[:, :3]).sum(axis=1) % 2 * (1 + np.abs(x[:, 3]))


class Spy:
    """A loss that lists the rows of each call, and can fail in one."""

    def __init__(self, function=total, fails_in=None, error=RuntimeError):
        self.function, self.fails_in, self.error, self.calls = function, fails_in, error, []

    def __call__(self, x):
        if len(self.calls) == self.fails_in:
            self.fails_in = None
            raise self.error("the licence server is down")
        self.calls.append(x.copy())
        return self.function(x)

    @property
    def rows(self):
        return [tuple(row) for call in self.calls for row in call]


def truth(losses, level, weights=None):
    weights = np.ones(len(losses)) if weights is None else weights
    order = np.argsort(losses)
    quantile = losses[order][np.searchsorted(np.cumsum(weights[order]), level * weights.sum())]
    cvar = oracles.cvar(losses, weights / weights.sum(), level)
    return np.array([np.average(losses, weights=weights), quantile, cvar])


def figures(found, loss=0, level=0):
    """The mean, VaR and CVaR, each with its low and high end."""
    return np.array(
        [
            [found.mean[loss], *found.mean_interval[loss]],
            [found.quantiles[level, loss], *found.quantile_interval[level, loss]],
            [found.cvar[level, loss], *found.cvar_interval[level, loss]],
        ]
    )


def holds(found, actual):
    return (found[..., 1] <= actual) & (actual <= found[..., 2])


def assert_near(found, actual, tolerance):
    """The errors are small beside the CVaR, and at most twice the intervals' half-widths."""
    errors = np.abs(found[:, 0] - actual)
    assert np.all(errors <= tolerance * actual[2])
    assert np.all(errors <= found[:, 2] - found[:, 1])


def test_the_loss_gets_no_row_twice_in_few_calls_and_the_result_lists_them():
    spy, dates = Spy(), pd.date_range("2000-01-01", periods=len(ROWS), name="date")
    found = dscen.evaluate(pd.DataFrame(ROWS, dates), spy, levels=0.99, budget=400)
    assert len(spy.rows) == len(set(spy.rows)) == 400
    assert len(spy.calls) <= 6

    valued = found.valued
    assert list(valued) == ["row", "date", "loss"]
    assert [tuple(row) for row in ROWS[valued["row"]]] == spy.rows
    assert list(valued["date"]) == list(dates[valued["row"]])
    np.testing.assert_allclose(valued["loss"], total(ROWS)[valued["row"]])
    assert list(found.worst["row"]) == list(valued.nlargest(10, "loss")["row"])
    assert_near(figures(found), truth(total(ROWS), 0.99), 0.02)
    assert found.std[0] == pytest.approx(total(ROWS).std(), rel=0.05)


def test_a_long_panel_gives_one_answer_on_every_scheduler_and_the_loss_stays_in_the_process():
    x = np.random.default_rng(1).standard_t(6, (200_000, 4))
    panel, spy = da.from_array(x, chunks=(30_000, -1)), Spy()
    alone = dscen.evaluate(panel, total, levels=0.999, budget=400)
    with dask.config.set(scheduler="threads"):
        threaded = dscen.evaluate(panel, spy, levels=0.999, budget=400)
    assert len(spy.rows) == 400
    np.testing.assert_array_equal(figures(threaded), figures(alone))
    assert_near(figures(alone), truth(total(x), 0.999), 0.02)


@pytest.mark.cluster
def test_on_a_cluster_the_loss_runs_in_the_callers_process():
    from distributed import Client

    x, processes = np.random.default_rng(1).standard_t(6, (100_000, 4)), set()

    def loss(block):
        processes.add(os.getpid())
        return total(block)

    alone = dscen.evaluate(x, total, budget=200)
    client = Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
    with client, dask.config.set(scheduler=client):
        spread = dscen.evaluate(x, loss, budget=200)
    assert processes == {os.getpid()}
    np.testing.assert_array_equal(figures(spread), figures(alone))


def test_row_weights_levels_and_several_losses():
    weights = np.exp(0.5 * ROWS[:, 2].clip(-3, 3))
    panel = dscen.open_panel(ROWS, row_weights=weights)
    found = dscen.evaluate(panel, lines, levels=[0.9, 0.99], budget=600)
    assert found.quantile_interval.shape == found.cvar_interval.shape == (2, 3, 2)
    assert list(found.valued) == ["row", "loss 0", "loss 1", "loss 2"]
    for loss, values in enumerate(lines(ROWS).T):
        for place, level in enumerate(found.levels):
            assert_near(figures(found, loss, place), truth(values, level, weights), 0.05)


def test_on_a_sketch_the_rows_and_intervals_are_those_of_its_panel():
    x = np.random.default_rng(2).standard_t(6, (60_000, 4))
    found = dscen.evaluate(dscen.sketch(x, size=5000), total, levels=0.99, budget=300)
    np.testing.assert_allclose(found.valued["loss"], total(x)[found.valued["row"]])
    assert_near(figures(found), truth(total(x), 0.99), 0.04)
    assert "sketch" in found.notes[-1]


@pytest.mark.parametrize("loss", [noise, checkerboard, total])
@pytest.mark.parametrize("n_seeds", [8, pytest.param(60, marks=pytest.mark.slow)])
def test_intervals_hold_and_there_is_no_bias_whether_or_not_the_proxy_learns(loss, n_seeds):
    x = ROWS[:3000]
    runs = [dscen.evaluate(x, loss, levels=0.9, budget=200, seed=s) for s in range(n_seeds)]
    found, actual = np.array([figures(run) for run in runs]), truth(loss(x), 0.9)
    assert holds(found, actual).mean() >= 0.87
    errors = found[..., 0] - actual
    assert np.all(np.abs(errors.mean(axis=0)) <= 3.5 * errors.std(axis=0, ddof=1) / n_seeds**0.5)
    # They are no wider than they need be, either.
    assert np.all(np.median(found[..., 2] - found[..., 1], axis=0) <= 12 * errors.std(axis=0))


def test_a_budget_too_small_for_a_level_gives_an_open_end():
    found = dscen.evaluate(ROWS, noise, levels=[0.8, 0.999, 1], budget=200)
    assert np.isfinite(found.quantile_interval[0]).all()
    assert np.all(found.quantile_interval[1:, 0, 1] == np.inf)
    assert np.all(found.cvar_interval[1:, 0, 1] == np.inf)
    assert "At 99.9 %, 100 %, the budget is too small" in repr(found)


@pytest.mark.parametrize("n_rows", [1, 3, 150])
def test_a_budget_that_covers_the_panel_gives_exact_figures(n_rows):
    x, spy = ROWS[:n_rows], Spy()
    found = figures(dscen.evaluate(x, spy, levels=0.75, budget=150))
    assert len(spy.rows) == n_rows
    np.testing.assert_allclose(found, np.tile(truth(total(x), 0.75), (3, 1)).T, atol=1e-10)


def test_equal_rows_are_valued_once():
    x, spy = np.where(np.arange(8000)[:, None] % 100 == 0, ROWS, 0.0), Spy()
    found = figures(dscen.evaluate(x, spy, levels=0.995, budget=100))
    assert len(spy.rows) == 81
    np.testing.assert_allclose(found[:, 0], truth(total(x), 0.995), atol=1e-10)


@settings(max_examples=8)
@given(
    scale=st.sampled_from([1e-150, 1.0, 1e150]),
    offset=st.sampled_from([0.0, -1e6]),
    width=st.integers(1, 4),
    seed=st.integers(0, 99),
)
def test_units_and_constant_variables_do_not_matter(scale, offset, width, seed):
    x = np.c_[ROWS[:2000, :width], np.full(2000, 7.0)] * scale

    def loss(block):
        return np.abs(block[:, 0]) + offset * scale

    found = dscen.evaluate(x, loss, levels=0.95, budget=150, seed=seed)
    assert_near(figures(found) / scale - offset, truth(np.abs(ROWS[:2000, 0]), 0.95), 0.03)


def test_a_constant_loss_has_that_value():
    found = figures(dscen.evaluate(ROWS, lambda x: np.full(len(x), 3.0), levels=0.9, budget=100))
    np.testing.assert_allclose(found[:, :2], 3.0, rtol=1e-12)


def test_holdings_need_no_budget():
    found = dscen.evaluate(ROWS, [1, 2, 0, 0], levels=0.99, budget=100)
    assert found.valued is None
    np.testing.assert_allclose(figures(found)[:, 0], truth(-ROWS @ [1, 2, 0, 0], 0.99), rtol=1e-4)


def test_without_a_budget_the_intervals_bound_the_precision():
    x = np.random.default_rng(3).standard_normal((300_001, 4))
    found = figures(dscen.evaluate(x, total, levels=0.99))
    assert holds(found, truth(total(x), 0.99)).all()
    assert np.all(found[:, 2] - found[:, 1] <= 1e-3 * found[:, 0])


@pytest.mark.parametrize(
    ("width", "options", "message"),
    [
        (4, {"budget": 99}, "100 or more"),
        (4, {"checkpoint": "state"}, "valuations of a `budget`"),
        (201, {"budget": 100}, "limit is 200 variables"),
        (4, {"budget": 100, "levels": np.linspace(0.5, 0.9, 101)}, "at most 100 levels"),
    ],
)
def test_what_cannot_work_is_refused_before_any_valuation(width, options, message):
    spy = Spy()
    with pytest.raises(DscenError, match=message):
        dscen.evaluate(np.random.default_rng(0).random((500, width)), spy, **options)
    assert not spy.calls


def test_the_result_prints_its_intervals_and_draws_its_curve_and_proxy():
    found = dscen.evaluate(ROWS, total, levels=0.99, budget=200)
    (line,) = (line for line in repr(found).splitlines() if "cvar 99%" in line)
    np.testing.assert_allclose(np.array(line.split()[-3:], float), figures(found)[2], atol=1e-5)
    assert "rare pocket" in repr(found)

    curve, proxy = found.plot().axes
    losses, chances = curve.lines[0].get_data()
    actual = np.array([np.mean(total(ROWS) > loss) for loss in losses])
    assert np.median(np.abs(np.log(chances / actual))) < 0.1
    assert set(proxy.lines[1].get_ydata()) <= set(found.valued["loss"])
    assert len(dscen.evaluate(ROWS, lines).plot().axes) == 3


class TestCheckpoint:
    X = ROWS[:3000]

    def run(self, loss, folder, budget=200, panel=None, **options):
        panel = self.X if panel is None else panel
        return dscen.evaluate(panel, loss, levels=0.95, budget=budget, checkpoint=folder, **options)

    @pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
    @pytest.mark.parametrize("call", [0, 1, 3])
    def test_a_failure_costs_only_the_call_under_way(self, tmp_path, call, error):
        spy = Spy(fails_in=call, error=error)
        with pytest.raises((DscenError, KeyboardInterrupt), match="licence server"):
            self.run(spy, tmp_path)
        resumed = self.run(spy, tmp_path)
        assert len(spy.rows) == len(set(spy.rows)) == 200
        np.testing.assert_array_equal(figures(resumed), figures(self.run(total, None)))

    def test_each_call_is_saved_before_the_next_begins(self, tmp_path):
        def crashing(x):
            if os.environ.get("CALLS") == "xx":
                shutil.copytree(tmp_path / "live", tmp_path / "left")
            os.environ["CALLS"] = os.environ.get("CALLS", "") + "x"
            return total(x)

        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("CALLS", "")
            first = self.run(crashing, tmp_path / "live")
        spy = Spy()
        self.run(spy, tmp_path / "left")
        saved = {tuple(row) for row in self.X[first.valued["row"][:70]]}
        # Three of them show that the other function gives the same losses.
        assert len(saved & set(spy.rows)) == 3
        assert len(spy.rows) == 130

    def test_a_rerun_values_nothing_and_a_larger_budget_goes_on(self, tmp_path):
        spy = Spy()
        first = self.run(spy, tmp_path)
        np.testing.assert_array_equal(figures(self.run(spy, tmp_path)), figures(first))
        assert len(spy.rows) == 200
        longer = figures(self.run(spy, tmp_path, budget=600))
        assert len(spy.rows) == len(set(spy.rows)) == 600
        assert_near(longer, truth(total(self.X), 0.95), 0.02)
        assert np.all(longer[:, 2] - longer[:, 1] < figures(first)[:, 2] - figures(first)[:, 1])

    def test_a_value_that_is_not_finite_names_its_row_and_the_others_are_kept(self, tmp_path):
        bad = self.run(total, None).valued["row"][50]
        broken = Spy(lambda x: np.where(x[:, 0] == self.X[bad, 0], np.nan, total(x)))
        with pytest.raises(DscenError, match=f"`loss` is nan for row {bad}\\b"):
            self.run(broken, tmp_path)
        mended = Spy()
        found = self.run(mended, tmp_path)
        assert len(set(broken.rows) & set(mended.rows)) == 1 + 3
        assert len(broken.rows) - 1 + len(mended.rows) == 200
        np.testing.assert_allclose(found.valued["loss"], total(self.X)[found.valued["row"]])

    def test_other_losses_data_or_seeds_are_refused_and_nothing_is_lost(self, tmp_path):
        spy = Spy()
        first = self.run(spy, tmp_path)
        changed = self.X.copy()
        changed[np.setdiff1d(np.arange(3000), first.valued["row"])[0], 1] += 0.01
        for loss, options, message in [
            (lambda x: 1.001 * total(x), {}, "another `loss`"),
            (spy, {"panel": changed}, "other data"),
            (spy, {"panel": self.X[::-1]}, "other data"),
            (spy, {"panel": self.X[:, :3]}, "other data"),
            (spy, {"seed": 1}, "seed was 0"),
        ]:
            with pytest.raises(DscenError, match=message):
                self.run(loss, tmp_path, **options)
        np.testing.assert_array_equal(figures(self.run(spy, tmp_path)), figures(first))
        assert len(spy.rows) == 200

    def test_the_same_rows_in_another_format_keep_their_valuations(self, tmp_path):
        spy = Spy()
        self.run(spy, tmp_path / "state")
        pd.DataFrame(self.X, columns=list("abcd")).to_parquet(tmp_path / "rows.parquet")
        self.run(spy, tmp_path / "state", panel=tmp_path / "rows.parquet")
        assert len(spy.rows) == 200

    def test_a_folder_that_cannot_be_written_is_refused_before_any_valuation(self, tmp_path):
        spy = Spy()
        (tmp_path / "file").write_text("")
        with pytest.raises(DscenError):
            self.run(spy, tmp_path / "file" / "state")
        assert not spy.calls


def test_a_budget_that_covers_a_sketch_still_allows_for_the_sketchs_error():
    x = np.random.default_rng(0).standard_t(5, (40_000, 4))
    truth, n_held = np.sort(x.sum(axis=1))[-400:].mean(), 0
    for seed in range(10):
        sketch = dscen.sketch(x, size=1500, seed=seed)
        found = dscen.evaluate(sketch, lambda rows: rows.sum(axis=1), levels=0.99, budget=1500)
        low, high = found.cvar_interval[0, 0]
        assert high - low < 0.3 * truth
        n_held += low <= truth <= high
    assert n_held >= 8
