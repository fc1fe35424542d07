import dataclasses
import json

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray

import dscen
from dscen import DscenError, DscenWarning, Scenarios
from tests import awkward, oracles

PERCENTS = (1, 5, 25, 50, 75, 95, 99)


def normal(n=3000, d=3, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d))


def some_rows(x, count=20, **members):
    rng = np.random.default_rng(1)
    rows = np.sort(rng.choice(len(x), min(count, len(x)), replace=False))
    weights = rng.dirichlet(np.ones(len(rows)))
    return Scenarios(points=np.asarray(x)[rows], weights=weights, rows=rows, **members)


def frame():
    return pd.DataFrame(normal() * [1, 10, 100], columns=["a", "b", "c"])


def assert_like_sorting(found, x, scenarios, row_weights=None, stride=40):
    x = np.asarray(x, float)
    z, atoms, shares = (
        a.astype(float) for a in oracles.standardise(x, scenarios.points, row_weights)
    )
    assert np.array_equal(found.short_only.directions, -found.long_only.directions)
    for tail in (found.long_only, found.short_only, found.long_short):
        losses = -tail.directions[::stride].T
        for i, level in enumerate((0.95, 0.99)):
            expected = oracles.cvar(z @ losses, shares, level)
            assert tail.panel[::stride, i] == pytest.approx(expected, rel=2e-5, abs=1e-12)
            expected = oracles.cvar(atoms @ losses, scenarios.weights, level)
            assert tail.scenarios[::stride, i] == pytest.approx(expected, rel=1e-9, abs=1e-12)
    weights = np.ones(len(x)) if row_weights is None else row_weights
    for j, column in enumerate(x.T):
        order = np.argsort(column)
        reached = np.cumsum(weights[order], dtype=np.longdouble)
        expected = column[order][np.searchsorted(100 * reached, reached[-1] * np.array(PERCENTS))]
        size = np.minimum(np.abs(expected), found.panel.std[j])
        assert np.all(np.abs(found.panel.quantiles[j] - expected) <= 1e-3 * size)
    np.testing.assert_allclose(found.panel.minimum, x[weights > 0].min(axis=0), rtol=1e-15)
    np.testing.assert_allclose(found.panel.maximum, x[weights > 0].max(axis=0), rtol=1e-15)


def outlier(value):
    x = normal(40_000, 2)
    x[777, 0] = value
    return x


def medians_near_zero():
    x = normal(80_001, 2)
    return x - np.median(x, axis=0) + [1e-13, 0.0]


PANELS = {
    **{name: make for name, make in awkward.PANELS.items() if name != "rare indicator"},
    "outlier of 2e30": lambda: outlier(2e30),
    "outlier of -1e300": lambda: outlier(-1e300),
    "medians near zero": medians_near_zero,
    "200 decades": lambda: np.sign(normal(50_000, 2, 1)) * 10 ** (30 * normal(50_000, 2)),
    "mostly zeros": lambda: np.maximum(normal(50_000) - [0, 1.645, 2.326], 0),
    "atoms that end at a level": lambda: np.tile(np.arange(100.0), 400)[:, None],
    "opposite columns": lambda: normal(5000, 1) * [1, -1],
    "two rows": lambda: normal(2),
}


@pytest.mark.parametrize("name", PANELS)
def test_awkward_panels_are_measured_as_sorting_would(name):
    x = PANELS[name]()[:90_000]
    scenarios = some_rows(x)
    found = dscen.check(scenarios, da.from_array(x, chunks=(30_000, -1)))
    assert_like_sorting(found, x, scenarios, stride=100)
    error, worst = oracles.moment_gaps(x, scenarios.points, scenarios.weights, 2)
    assert found.moment_error == pytest.approx(error, abs=1e-12)
    assert found.worst_moment_error == pytest.approx(worst, abs=1e-12)
    assert found.from_panel
    assert found.passes <= (12 if name == "200 decades" else 4)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["verdict"] == found.verdict
    assert "nan" not in str(found).replace("covariance", "")


@pytest.mark.parametrize(
    "weigh",
    [
        lambda x: np.exp(3 * x[:, 0]),
        lambda x: 0.999 ** np.arange(len(x))[::-1],
        lambda x: 1e-300 * (x[:, 1] > 0) * (1 + x[:, 0] ** 2),
        lambda x: 1e290 * np.where(np.arange(len(x)) == 5, 1e5, 1.1),
    ],
    ids=["importance", "decay", "tiny with zeros", "huge with one dominant"],
)
def test_row_weights_are_honoured(weigh):
    x = normal(40_000)
    weights, scenarios = weigh(x), dataclasses.replace(some_rows(x), rows=None)
    found = dscen.check(scenarios, dscen.open_panel(x, row_weights=weights))
    assert_like_sorting(found, x, scenarios, weights)
    error, _ = oracles.moment_gaps(x, scenarios.points, scenarios.weights, 2, weights)
    assert found.moment_error == pytest.approx(error)


def test_a_misleading_sample_costs_reads_and_no_accuracy(monkeypatch):
    x = np.random.default_rng(0).standard_t(2, (20_000, 2))
    monkeypatch.setattr("dscen.numerics.rows.Rows.resampled", lambda *_: x[:1])
    found = dscen.check(some_rows(x), x)
    assert found.passes > 3
    assert_like_sorting(found, x, some_rows(x))


def test_losses_and_groups_of_some_variables_share_the_reads_of_the_portfolios():
    x = 5 + normal(30_000, 4)
    table = pd.DataFrame(x, columns=list("abcd")).assign(site=np.where(x[:, 3] > 5, "up", "down"))
    own = x[:, [0, 2]]
    scenarios = some_rows(own, 60, variables=("a", "c"))
    found = dscen.check(scenarios, dscen.open_panel(table), by="site", loss=[-1, 0])
    assert found.passes == 2
    assert_like_sorting(found, own, scenarios)
    assert found.loss.panel.cvar[0, 0] == pytest.approx(np.sort(x[:, 0])[-1500:].mean(), rel=1e-5)
    is_up, directions = x[:, 3] > 5, found.long_short.directions.T
    points, weights = (a[is_up[scenarios.rows]] for a in (scenarios.points, scenarios.weights))
    z, atoms, shares = (a.astype(float) for a in oracles.standardise(own[is_up], points))
    ratios = [
        oracles.cvar(-atoms @ directions, weights / weights.sum(), level)
        / oracles.cvar(-z @ directions, shares, level)
        for level in found.levels
    ]
    wanted = np.median(np.abs(np.array(ratios) - 1))
    assert found.groups.loc["up", "long_short"] == pytest.approx(wanted, abs=2e-5)


def test_dropped_rows_are_left_out_and_still_count_as_positions():
    x = normal()
    scenarios = some_rows(x)
    gaps = np.setdiff1d(np.arange(0, len(x), 7), scenarios.rows)
    x[gaps, 1] = np.nan
    with pytest.raises(DscenError, match="missing"):
        dscen.check(scenarios, x)
    found = dscen.check(scenarios, dscen.open_panel(x, missing="drop"))
    assert (found.n_rows, found.n_dropped, found.from_panel) == (3000 - len(gaps), len(gaps), True)
    assert_like_sorting(found, np.delete(x, gaps, axis=0), scenarios)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_moment_measures_follow_their_definitions(order):
    x = np.exp(normal() / 2) * [1, 5, 0.2]
    scenarios = some_rows(x)
    found = dscen.check(scenarios, x, order=order)
    z, atoms, _ = oracles.standardise(x, scenarios.points)
    wanted = oracles.monomials(z, 2 * order).mean(axis=0)
    gaps = scenarios.weights @ oracles.monomials(atoms, 2 * order) - wanted
    gaps = (gaps / np.linalg.norm(wanted)).astype(float)
    degrees = np.array([len(factors) for factors in oracles.factor_lists(3, 2 * order)])
    assert found.moment_error_by_degree == pytest.approx(
        {k: np.linalg.norm(gaps[degrees == k]) for k in range(1, 2 * order + 1)}
    )
    assert found.moment_error == pytest.approx(np.linalg.norm(gaps))
    paper = oracles.paper_error(x, scenarios.points, scenarios.weights, order)
    assert found.paper_error == pytest.approx(paper)
    assert found.effective_size == pytest.approx(1 / np.sum(scenarios.weights**2))
    assert not found.exact


def test_tail_errors_pool_200_directions_and_two_levels():
    x = normal(1000)
    scenarios = some_rows(x, 200)
    found = dscen.check(scenarios, x)
    z, atoms, shares = (a.astype(float) for a in oracles.standardise(x, scenarios.points))
    for tail in (found.long_only, found.long_short):
        p = tail.directions.T
        ratios = [
            oracles.cvar(-atoms @ p, scenarios.weights, a) / oracles.cvar(-z @ p, shares, a)
            for a in (0.95, 0.99)
        ]
        errors = np.abs(np.array(ratios) - 1)
        assert errors.shape == (2, 200)
        assert (tail.median, tail.worst) == pytest.approx((np.median(errors), errors.max()), 1e-3)
    assert found.long_only.directions.min() > 0
    assert found.long_only.directions.sum(axis=1) == pytest.approx(1)
    assert found.long_short.directions.std() == pytest.approx(1, abs=0.1)
    assert dscen.check(scenarios, x, seed=1).long_short.median != found.long_short.median


def test_a_panel_is_its_own_perfect_set():
    x = normal(400) + 1e9
    found = dscen.check(Scenarios(points=x, weights=np.full(400, 1 / 400)), x, order=2)
    assert found.exact
    assert found.from_panel is None
    assert max(found.long_only.worst, found.long_short.worst) < 2e-5
    assert found.quantile_gaps.max() < 1e-3
    assert str(found).startswith("Moments exact; tails typically off by 0.00 %.")


def test_exactness_is_measured_and_not_taken_on_trust():
    x = normal()
    scenarios = dscen.extract(x, order=2, tails=False)
    found = dscen.check(scenarios, x)
    assert (found.order, found.exact, found.notes) == (2, True, ())
    assert not dscen.check(scenarios, x, order=3).exact
    weights = scenarios.weights.copy()
    weights[np.argsort(weights)[-2:]] += [1e-8, -1e-8]
    found = dscen.check(dataclasses.replace(scenarios, weights=weights), x)
    assert str(found).startswith("Moments not exact")
    assert "were exact when made" in found.notes[0]


def test_a_wrong_value_of_a_constant_variable_is_not_exact():
    x = np.column_stack([normal(50, 1), np.full(50, 1e-14)])
    points = x * [1, 2]
    found = dscen.check(Scenarios(points=points, weights=np.full(50, 0.02)), x)
    assert not found.exact
    assert found.long_short.worst < 2e-5


@pytest.mark.parametrize(
    "change",
    [lambda x: x[::-1], lambda x: x[:1500], lambda x: x[:1], lambda x: x * (1 + 1e-9)],
    ids=["reordered", "shorter", "one row", "revised"],
)
def test_a_panel_that_the_rows_did_not_come_from_is_noticed(change):
    x = normal()
    with pytest.warns(DscenWarning, match="It is another panel"):
        found = dscen.check(some_rows(x), change(x))
    assert found.from_panel is False
    assert str(found).startswith("The scenarios are not rows of this panel.")


def test_a_panel_that_has_grown_is_noted():
    x = normal()
    found = dscen.check(some_rows(x[:2000], stats={"n_rows": 2000}), x)
    assert found.notes == ("The scenarios were made from 2,000 rows, but this panel has 3,000.",)


def test_every_form_of_scenarios_gives_one_answer(tmp_path):
    panel = frame()
    scenarios = some_rows(panel, variables=("a", "b", "c"))
    expected = dscen.check(scenarios, panel).to_dict()
    for name in ("s.csv", "s.parquet", "s.zarr"):
        scenarios.save(tmp_path / name)
        assert dscen.check(tmp_path / name, panel).to_dict() == expected
    table = scenarios.to_pandas()[["c", "a", "b", "probability"]]
    table.to_csv(tmp_path / "other.csv")
    for other in (table, str(tmp_path / "other.csv")):
        found = dscen.check(other, dscen.open_panel(panel))
        assert found.to_dict() == expected | {"from_panel": None}


@pytest.mark.parametrize(
    ("probabilities", "message"),
    [([0.5, 0.4], "add up to 0.9"), ([1.5, -0.5], "negative"), ([1, np.nan], "finite")],
)
def test_bad_probabilities_are_refused(probabilities, message):
    table = frame()[:2].assign(probability=probabilities)
    with pytest.raises(DscenError, match=message):
        dscen.check(table, frame())


def test_only_the_scenarios_variables_are_read():
    panel = frame()
    scenarios = some_rows(panel[["c", "a"]], variables=("c", "a"))
    found = dscen.check(scenarios, panel.assign(b=np.nan))
    assert found.variables == ("c", "a")
    assert_like_sorting(found, panel[["c", "a"]], some_rows(panel[["c", "a"]]))
    opened = dscen.check(scenarios, dscen.open_panel(panel, variables=["c", "b", "a"]))
    assert opened.long_short.median == pytest.approx(found.long_short.median)
    assert 'not checked: "b"' in opened.notes[0]


def test_variables_are_paired_by_position_only_where_one_side_has_no_names():
    scenarios = some_rows(frame(), variables=("a", "b", "c"))
    found = dscen.check(scenarios, frame().to_numpy())
    assert found.from_panel
    assert "by position" in found.notes[0]
    with pytest.raises(DscenError, match='lacks: "c"'):
        dscen.check(scenarios, frame().rename(columns={"c": "d"}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "`order` must be.*got 0"),
        ({"order": 1.5}, "whole number"),
        ({"order": 60}, "too many moments"),
        ({"seed": -1}, "`seed` must be.*got -1"),
        ({"seed": None}, "`seed` must be.*got None"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(DscenError, match=message):
        dscen.check(some_rows(normal()), normal(), **options)


def test_swapped_arguments_are_explained():
    with pytest.raises(DscenError, match="panel comes second"):
        dscen.check(frame(), some_rows(normal()))
    with pytest.raises(DscenError, match="For arrays"):
        dscen.check(normal(5), normal())


def test_a_panel_that_changes_between_reads_is_refused():
    x = normal()

    def revise(progress):
        if progress.stage == "measure":
            x[:, 0] = normal(seed=5)[:, 0]

    with pytest.raises(DscenError, match="other values each time"):
        dscen.check(some_rows(x), x, progress=revise)


def test_the_result_is_frozen_and_progress_covers_each_read():
    reports = []
    found = dscen.check(some_rows(normal()), normal(), progress=reports.append)
    finished = [report.stage for report in reports if report.done == report.total]
    assert finished == ["survey", "measure", *["refine"] * (found.passes - 2)]
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.exact = True
    with pytest.raises(ValueError, match="read-only"):
        found.panel.quantiles[0, 0] = 0


def chunked_check():
    x = normal(150_000)
    panel = dscen.open_panel(da.from_array(x, chunks=(20_000, -1)), row_weights=1 + x[:, 0] ** 2)
    return dscen.check(some_rows(x), panel).to_dict()


@pytest.mark.cluster
@pytest.mark.slow
def test_the_answer_is_the_same_on_every_scheduler():
    from distributed import Client, LocalCluster

    expected = chunked_check()
    with dask.config.set(scheduler="threads"):
        assert chunked_check() == expected
    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        assert chunked_check() == expected


@pytest.mark.parametrize("name", ["ff25_daily.csv", "sp500_prices_wide.csv"])
def test_real_panels_of_any_width(real_file, name):
    panel = pd.read_csv(real_file(name), index_col=0)
    scenarios = dscen.extract(real_file(name), method="covariance")
    found = dscen.check(scenarios, real_file(name))
    assert found.exact
    assert_like_sorting(found, panel, scenarios)


def test_rows_are_found_in_a_cube_whose_blocks_interleave(monkeypatch):
    monkeypatch.setattr("dscen.sources.cubes.blocks.rows_per_block", lambda width: 8)
    monkeypatch.setattr("dscen.sources.cubes.blocks.LARGEST_BLOCK_BYTES", 512)
    x = normal(600, 2)
    cube = xarray.Dataset(
        {name: (("t", "y"), x[:, j].reshape(6, -1)) for j, name in enumerate("ab")}
    )
    panel = dscen.open_panel(cube.chunk(t=6, y=25), sample_dims=["t", "y"])
    assert dscen.check(some_rows(x, variables=("a", "b")), panel).from_panel


def test_a_variable_in_front_of_the_probabilities_is_said_to_be_unchecked():
    panel = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 5.0]})
    table = pd.DataFrame({"a": [999.0, 999.0], "probability": 0.5, "b": [3.0, 5.0]})
    assert 'not checked: "a"' in " ".join(dscen.check(table, panel).notes)


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_a_long_sorted_panel_is_sampled_so_fairly_that_two_reads_do(missing):
    x = np.sort(5 + normal(125_000, 1), axis=0)
    found = dscen.check(some_rows(x), dscen.open_panel(x, missing=missing))
    assert found.passes == 2
    assert_like_sorting(found, x, some_rows(x))
