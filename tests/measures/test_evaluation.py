import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dscen
from dscen import DscenError
from dscen.cli import main
from tests import oracles

X = np.random.default_rng(0).standard_t(4, (50_000, 3))
FRAME = pd.DataFrame(X, pd.date_range("1900", periods=len(X), name="day"), ["a", "b", "c"])
SHAPES = {
    "heavy": lambda x: x**3,
    "offset": lambda x: 1e9 + x,
    "tiny": lambda x: 1e-40 * x,
    "atoms": np.round,
    "mostly zero": lambda x: np.maximum(x - 3, 0),
    "constant": lambda x: 0 * x - 2.5,
}


@given(
    st.sampled_from(list(SHAPES)),
    st.sampled_from([1, 20, 50_000]),
    st.booleans(),
    st.integers(0, 9),
)
def test_the_figures_are_those_of_sorting(shape, n_rows, weighted, seed):
    weights = np.random.default_rng(seed).integers(1, 4 if weighted else 2, n_rows)
    rows = da.from_array(X[:n_rows], chunks=(7000, 3))
    panel = dscen.open_panel(rows, row_weights=1e200 * weights if weighted else None)
    levels = [0, 0.3, 0.95, 0.999, 1]
    found = dscen.evaluate(panel, lambda block: SHAPES[shape](block[:, :2]), levels=levels)
    losses = np.repeat(SHAPES[shape](X[:n_rows, :2]), weights, axis=0)
    offset, spread = losses[0], (losses - losses[0]).std(axis=0)
    slack = 1e-12 * np.abs(offset)
    assert np.all(
        np.abs(found.mean - offset - (losses - offset).mean(axis=0)) <= slack + 1e-12 * spread
    )
    assert found.std == pytest.approx(spread, rel=1e-9, abs=0)
    ranks = np.clip(np.ceil(np.round(np.array(levels) * len(losses), 6)) - 1, 0, None).astype(int)
    assert np.all(np.abs(found.quantiles - np.sort(losses, axis=0)[ranks]) <= 5e-4 * spread + slack)
    even = np.full(len(losses), 1 / len(losses))
    cvars = [
        *(oracles.cvar(losses - offset, even, a) for a in levels[:-1]),
        (losses - offset).max(0),
    ]
    size = np.abs(np.array(cvars) + offset - losses.mean(axis=0)) + spread
    assert np.all(np.abs(found.cvar - offset - cvars) <= 1e-5 * size + slack)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_an_ordinary_panel_is_read_twice_and_each_row_is_valued_about_once(is_sorted):
    x, sizes, reports = np.random.default_rng(0).standard_normal((400_000, 2)), [], []
    x = np.sort(x, axis=0) if is_sorted else x
    loss = lambda rows: sizes.append(len(rows)) or rows  # noqa: E731
    found = dscen.evaluate(x, loss, progress=reports.append)
    assert [at.stage for at in reports if at.done == len(x)][-2:] == ["survey", "measure"]
    assert sum(sizes) < 1.1 * len(x)
    wanted = np.quantile(x, [0.95, 0.99], axis=0, method="inverted_cdf")
    assert found.quantiles == pytest.approx(wanted, abs=5e-4)


AWKWARD = {
    "sorted": lambda x: np.sort(x, axis=0),
    "heavy": lambda x: x**5,
    "tied": np.round,
    "hedged": lambda x: x[:, :1] + 1e-7 * x,
    "one wild row": lambda x: np.where(np.arange(len(x))[:, None] == 31_234, 3e25, x),
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", AWKWARD)
def test_many_holdings_on_awkward_panels_are_as_sorting_finds_on_any_scheduler(name, weighted):
    x, rng = AWKWARD[name](X), np.random.default_rng(1)
    holdings = np.vstack([[1, -1, 0], rng.integers(-4, 5, (39, 3))])
    weights = rng.integers(0, 4, len(x)) if weighted else np.ones(len(x), int)
    chunked = da.from_array(x, chunks=(7001, 3))
    panel = dscen.open_panel(chunked, row_weights=weights if weighted else None)
    found = dscen.evaluate(panel, holdings)
    losses = np.repeat(-x @ holdings.T, weights, axis=0)
    assert found.std == pytest.approx(losses.std(axis=0), rel=1e-8, abs=0)
    quantiles = np.quantile(losses, found.levels, axis=0, method="inverted_cdf")
    assert found.quantiles == pytest.approx(quantiles, rel=5e-4, abs=0)
    excess = np.maximum(losses - quantiles[:, None], 0).mean(axis=1) / [[0.05], [0.01]]
    assert found.cvar == pytest.approx(quantiles + excess, rel=1e-5, abs=0)
    with dask.config.set(scheduler="threads"):
        assert dscen.evaluate(panel, holdings).to_pandas().equals(found.to_pandas())


@pytest.mark.parametrize(("unit", "weight"), [(1e306, 1.0), (1.0, 1e308)])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_losses_or_weights_that_overflow_are_refused(unit, weight):
    panel = dscen.open_panel(unit * X.clip(-9, 9), row_weights=np.full(len(X), weight))
    with pytest.raises(DscenError, match="overflow"):
        dscen.evaluate(panel, [50, -50, 50])


def test_one_quantile_near_zero_among_many_costs_no_further_read():
    x, reports = np.random.default_rng(0).standard_normal((500_000, 1)), []
    shifts = np.append(-1.63, np.linspace(3, 9, 199))
    x = np.column_stack([x, np.ones(len(x))])
    found = dscen.evaluate(x, -np.column_stack([np.ones(200), shifts]), progress=reports.append)
    assert reports[-1].stage == "measure"
    wanted = np.quantile(x[:, 0], 0.95, method="inverted_cdf") + shifts
    assert found.quantiles[0] == pytest.approx(wanted, rel=5e-4)


def test_of_equal_losses_the_first_rows_are_the_worst():
    x = np.random.default_rng(0).integers(0, 400, (30_000, 2)) * 1.0
    found = dscen.evaluate(da.from_array(x, chunks=(700, 2)), -np.eye(2))
    assert list(found.worst["row"]) == list(np.argsort(-x, axis=0, kind="stable")[:10].T.ravel())


def test_holdings_are_aligned_by_name_and_the_worst_rows_have_their_labels():
    holdings = pd.DataFrame({"c": [1.0, 0.0], "a": [-2.0, 0.0]}, index=["spread", "cash"])
    found = dscen.evaluate(FRAME, holdings)
    losses = 2 * FRAME["a"] - FRAME["c"]
    worst = found.worst[found.worst["loss"] == "spread"]
    assert list(worst["day"]) == list(losses.nlargest(10).index) == list(FRAME.index[worst["row"]])
    assert list(worst["value"]) == pytest.approx(list(losses.nlargest(10)))
    table = found.to_pandas()
    assert table.loc["spread", "cvar 99%"] == pytest.approx(losses.nlargest(500).mean(), rel=1e-5)
    assert not table.loc["cash"].any()
    assert dscen.evaluate(X, [-2, 0, 1]).cvar[:, 0] == pytest.approx(found.cvar[:, 0], rel=1e-5)


def test_dropped_rows_keep_their_positions_among_many_losses():
    x = X[:9000].copy()
    x[::2, 1] = np.nan
    holdings = np.random.default_rng(1).standard_normal((300, 3))
    found = dscen.evaluate(dscen.open_panel(x, missing="drop"), holdings, levels=0.9)
    assert list(found.worst["row"][::10]) == list(np.nanargmax(-x @ holdings.T, axis=0))


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        ([1, 2], {}, r"shape \(k, 3\)"),
        ([1, np.nan, 0], {}, "missing or infinite holdings"),
        (pd.Series({"A": 1.0}), {}, 'Did you mean "a"'),
        (lambda x: x.sum(), {}, "for each row"),
        (lambda x: x[:, 9], {}, "raised IndexError"),
        (lambda x: np.where(x[:, 0] == X[:, 0].max(), np.inf, 0), {}, "is inf for the row"),
        (lambda x: x[:, 0] - x[:, 0].mean(), {}, "that row alone"),
        ([1, 0, 0], {"levels": [95]}, "from 0 to 1"),
        ([1, 0, 0], {"levels": []}, "at least one"),
    ],
)
def test_a_senseless_loss_is_refused(loss, options, message):
    with pytest.raises(DscenError, match=message):
        dscen.evaluate(FRAME, loss, **options)


def test_check_sets_own_portfolios_side_by_side(tmp_path, capsys):
    table, name = FRAME[:4000], "<b>mine</b>"
    scenarios = dscen.extract(table, tails=False)
    holdings = pd.DataFrame({"b": [0.5], "a": [0.5]}, index=pd.Index([name], name="fund"))
    own = dscen.check(scenarios, table, loss=holdings).loss
    actual = (-(table["a"] + table["b"]) / 2).nlargest(200).mean()
    claimed = oracles.cvar(-scenarios.points @ [[0.5], [0.5], [0]], scenarios.weights, 0.95)[0]
    assert own.errors[0, 0] == pytest.approx(claimed / actual - 1, abs=2e-5)
    files = [str(tmp_path / f) for f in ("s.csv", "panel.csv", "own.csv", "report.html")]
    scenarios.save(files[0])
    table.to_csv(files[1])
    holdings.to_csv(files[2])
    assert main(["check", *files[:2], "--portfolios", files[2], "--report", files[3]]) == 0
    printed, page = capsys.readouterr().out, (tmp_path / "report.html").read_text()
    assert all(words in printed for words in (name, f"{actual:.4g}", f"{claimed:.4g}"))
    assert "&lt;b&gt;mine" in page
    assert name not in page
    assert "dscen.refine" in page
