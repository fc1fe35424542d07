import dataclasses
import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dscen
from dscen import DscenError, Scenarios
from dscen.cli import main
from tests import oracles
from tests.measures.test_page import Page

X = np.random.default_rng(0).standard_t(5, (4000, 2))
EVEN = np.full(len(X), 1 / len(X))
ITSELF = Scenarios(points=X, weights=EVEN)


def excess(x):
    return np.maximum(x - 1, 0)


def first(x):
    return x[:, 0]


def stretched(factor, beyond=0.0, **members):
    """The panel, with the values that lie beyond a bound moved outwards, and its own mean."""
    points = np.where(np.abs(X) > beyond, factor * X, X)
    return Scenarios(points=points - points.mean(0) + X.mean(0), weights=EVEN, **members)


def test_vars_and_the_counts_beyond_them_are_those_of_sorting():
    scenarios, levels = Scenarios(points=X[:300], weights=np.full(300, 1 / 300)), (0.999, 0.9)
    found = dscen.check(scenarios, X, levels=levels, loss=lambda x: x**2)
    assert found.levels == found.loss.panel.levels == levels
    z = (X - X.mean(0)) / X.std(0)
    tail, own = found.long_short, found.loss
    sides = [
        (-z @ tail.directions.T, tail.errors.T, tail.quantile_errors.T, tail.n_beyond.T),
        (X**2, own.errors, own.quantile_errors, own.n_beyond),
    ]
    for losses, errors, quantile_errors, n_beyond in sides:
        ordered, some = np.sort(losses, axis=0), np.sort(losses[:300], axis=0)
        actual, claimed = ordered[[3995, 3599]], some[[299, 269]]
        assert quantile_errors == pytest.approx(claimed / actual - 1, abs=1e-3)
        counts = np.array([(some > row + 1e-12).sum(axis=0) for row in actual])
        # The panel's VaR is known to 0.05 %, which now and then leaves a scenario in doubt.
        assert np.abs(n_beyond - counts).max() <= 1
        assert np.mean(n_beyond == counts) > 0.95
        expected = oracles.cvar(some, scenarios.weights, 0.9) / ordered[-400:].mean(axis=0) - 1
        assert errors[1] == pytest.approx(expected, abs=1e-4)


def test_the_levels_are_the_scenarios_own_unless_others_are_given():
    scenarios = dataclasses.replace(ITSELF, stats={"levels": [0.975]})
    assert dscen.check(scenarios, X).long_only.errors.shape == (200, 1)
    assert dscen.check(scenarios, X, levels=0.9).levels == (0.9,)


@pytest.mark.parametrize("levels", [[], [95], 1.0, [0.0], [np.nan], "high", [[0.9]]])
def test_senseless_levels_are_refused(levels):
    with pytest.raises(DscenError, match="`levels` must list"):
        dscen.check(ITSELF, X, levels=levels)


def test_a_loss_that_is_far_off_leads_the_verdict_and_is_never_green():
    def layer(x):
        return np.clip(x - 5, 0, 4)

    scenarios = stretched(0.8, beyond=5, stats={"exact_degree": 1})
    assert dscen.check(scenarios, X).grade == "green"
    found = dscen.check(scenarios, X, loss=layer)
    assert found.grade == "amber"
    actual, claimed = (np.sort(layer(x), axis=0)[-200:].mean(axis=0) for x in (X, scenarios.points))
    gap = np.max((actual - claimed) / (actual - layer(X).mean(axis=0)))
    assert found.verdict.startswith(f"Your losses are off by up to {100 * gap:.0f} %; mean exact")


@settings(max_examples=8)
@given(st.sampled_from([0.0, -7.0, 1e6]), st.sampled_from([1.0, 1.02, 1.08]))
def test_no_constant_in_a_loss_changes_the_grade(constant, factor):
    points = X.mean(0) + (X - X.mean(0)) * [factor, 1]
    scenarios = Scenarios(points=points, weights=EVEN, stats={"exact_degree": 1})
    found = dscen.check(scenarios, X, loss=lambda x: constant + x[:, 0])
    assert found.grade == ("amber" if factor == 1.08 else "green")
    assert found.verdict.startswith(f"Your loss is off by up to {100 * (factor - 1):.1f}")


def test_a_var_that_is_off_is_not_hidden_by_its_cvar():
    points = X.copy()
    tail = np.argsort(X[:, 0])[-201:]
    points[tail, 0] = points[tail, 0].mean()
    scenarios = Scenarios(points=points, weights=EVEN, stats={"exact_degree": 1})
    found = dscen.check(scenarios, X, loss=first, levels=0.95)
    assert abs(found.loss.errors).max() < 0.01
    assert found.grade == "amber"
    assert "is the VaR at 95 %" in found.verdict


def test_one_level_that_is_far_off_is_not_hidden_by_the_others():
    scenarios = stretched(0.7, beyond=6, stats={"exact_degree": 1})
    found = dscen.check(scenarios, X, levels=(0.8, 0.9, 0.9995))
    assert max(found.long_only.median, found.long_short.median) < 0.05
    assert found.grade == "amber"
    assert "at 99.95 %." in found.verdict


def test_a_constant_loss_is_green_only_if_the_scenarios_have_it():
    assert dscen.check(ITSELF, X, loss=lambda x: 0 * x + 0.1).grade == "green"
    scenarios = stretched(1.01, stats={"exact_degree": 1})
    found = dscen.check(scenarios, X, loss=lambda x: np.maximum(x - X.max(), 0))
    assert found.grade == "amber"
    assert "inf" not in found.verdict


@pytest.mark.parametrize(
    ("stats", "grade", "opening"),
    [
        ({}, "amber", "Moments not exact"),
        ({"exact_degree": 2}, "amber", "Moments not exact"),
        ({"exact_degree": 1, "exact_guaranteed": True}, "amber", "Moments not exact"),
        ({"exact_degree": 1, "exact_guaranteed": False}, "green", "Mean exact, as promised"),
        ({"exact_degree": 0, "equal_weights": True}, "green", "Moments approximate"),
    ],
)
def test_green_needs_what_was_promised_and_no_more(stats, grade, opening):
    found = dscen.check(stretched(1.01, stats=stats), X)
    assert (found.grade, found.exact) == (grade, False)
    assert found.verdict.startswith(opening)


def test_features_are_measured_in_standard_deviations_and_not_taken_on_trust():
    scenarios = stretched(1.01, stats={"exact_degree": 1})
    found = dscen.check(scenarios, X, features=lambda x: 1e6 + excess(x))
    gaps = (excess(scenarios.points).mean(0) - excess(X).mean(0)) / excess(X).std(0)
    assert found.feature_error == pytest.approx(np.abs(gaps).max(), rel=1e-6)
    assert found.grade == "green"
    claiming = stretched(1.01, stats={"exact_degree": 1, "exact_features": True})
    assert dscen.check(claiming, X, features=excess).grade == "amber"
    assert dscen.check(scenarios, X).feature_error is None
    with pytest.raises(DscenError, match="must be a function"):
        dscen.check(scenarios, X, features=[1, 2])


def test_exact_totals_are_said_first(tmp_path, capsys):
    scenarios = dscen.extract(X, n_scenarios=3, features=excess, tails=False)
    assert scenarios.weights @ excess(scenarios.points) == pytest.approx(excess(X).mean(0), 1e-10)
    assert (scenarios.exact, scenarios.stats["exact_features"]) == (False, True)
    assert "exact features' means, approximate moments" in repr(scenarios)
    assert "exact mean, approx" in repr(dscen.extract(X, n_scenarios=3, tails=False))

    panel, saved = str(tmp_path / "x.npy"), str(tmp_path / "s.parquet")
    np.save(panel, X)
    features = ["--features", f"{__name__}:excess"]
    assert main(["extract", panel, "-n", "5", "-o", saved, *features]) == 0
    assert "exact mean and features' means, approximate" in capsys.readouterr().out
    assert main(["check", saved, panel, "--levels", "0.9,0.995", "--json", *features]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["verdict"].startswith("Mean and features' means exact, as promised")
    assert (found["levels"], found["grade"]) == ([0.9, 0.995], "amber")
    assert found["feature_error"] < 1e-10


def test_exceedance_curves_count_every_row_by_its_weight(tmp_path, monkeypatch):
    figures, weights = [], np.arange(1.0, len(X) + 1)
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda own, *_, **__: figures.append(own)
    )
    scenarios = Scenarios(points=X[:99], weights=weights[:99] / weights[:99].sum())
    panel = dscen.open_panel(X, row_weights=weights)
    dscen.check(scenarios, panel, loss=excess, levels=0.9, report=tmp_path / "report.html")
    for losses, axes in zip(excess(X).T, figures[0].axes, strict=True):
        (thresholds, actual), (values, claimed) = (line.get_data() for line in axes.lines)
        wanted = (losses > thresholds[:, None]) @ weights / weights.sum()
        assert actual == pytest.approx(wanted.clip(0.0005))
        assert thresholds[-1] == losses.max()
        inside = (values > 0) & (values < values[-1])
        wanted = (losses[:99] > values[inside, None]) @ scenarios.weights
        assert len(wanted) > 5 and claimed[inside] == pytest.approx(wanted.clip(0.0005))


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_the_report_leads_with_each_losss_curve(tmp_path):
    path = tmp_path / "report.html"
    found = dscen.check(
        ITSELF, X, loss=lambda x: x * [1, 0], levels=(0.9, 0.99, 0.999), report=path
    )
    page = Page(path)
    assert (found.grade, page.within("h2")[0]) == ("green", "Your own losses")
    assert '<header class="close">' in path.read_text()
    assert {"loss 0", "loss 1", "0.01 %"} <= set(page.figures()[0])


def test_upper_tails_count_as_the_lower_ones_do(tmp_path, blank_figures):
    """The variables share one factor, whose gains alone are cut short."""
    x = np.random.default_rng(0).standard_t(4, (4000, 12)) + 9 * X[:, :1]
    points = x - 0.25 * 9 * np.maximum(X[:, :1] - 2, 0)
    found = dscen.check(Scenarios(points=points, weights=EVEN), x, report=tmp_path / "a.html")
    gains = [(rows - x.mean(0)) / x.std(0) @ found.long_only.directions.T for rows in (points, x)]
    claimed, actual = (np.sort(side, axis=0)[-40:].mean(axis=0) for side in gains)
    assert found.short_only.errors[:, 1] == pytest.approx(claimed / actual - 1, abs=1e-4)
    assert found.long_only.worst < 1e-4 and found.short_only.median > 0.05
    assert f"tails typically off by {100 * found.short_only.median:.2g} %" in found.verdict
    assert found.to_dict()["short_only"]["median"] == found.short_only.median
    assert "Tail error, short-only" in (tmp_path / "a.html").read_text()
    promising_nothing = Scenarios(points=points, weights=EVEN, stats={"exact_degree": 0})
    assert dscen.check(promising_nothing, x).grade == "amber"


def years():
    rng = np.random.default_rng(0)
    return (rng.random((4000, 10)) < 0.06) * rng.lognormal(size=(4000, 10))


@pytest.mark.parametrize("weighted", [False, True])
def test_scenarios_that_lose_the_years_without_a_loss_are_not_green(weighted):
    x = years()
    weights = np.linspace(1, 3, len(x)) if weighted else np.ones(len(x))
    panel, shares = dscen.open_panel(x, row_weights=weights), weights / weights.sum()
    assert dscen.check(Scenarios(points=x, weights=shares), panel).grade == "green"
    is_quiet = ~x.any(axis=1)
    points = x + 1e-12 * (is_quiet & (np.arange(len(x)) % 10 > 0))[:, None]
    found = dscen.check(Scenarios(points=points, weights=shares), panel)
    assert (found.exact, found.grade) == (True, "amber")
    assert f"of {100 * shares[is_quiet].sum():.0f} % on the panel" in found.verdict


def test_holdings_on_a_table_of_losses_get_a_note_on_their_sign():
    x, book = years(), np.ones(10)
    scenarios = dscen.extract(x, n_scenarios=80)

    def notes(rows, loss):
        every = (
            dscen.evaluate(rows, loss).notes,
            dscen.check(scenarios, rows, loss=loss).notes,
            dscen.extract(rows, n_scenarios=80, loss=loss).stats["notes"],
        )
        return [[note for note in own if "opposite sign" in note] for own in every]

    both = pd.DataFrame([book, -book], ["long", "short"], [f"x{j}" for j in range(10)])
    for (note,) in notes(x, both):
        assert note.startswith('The holdings "long" have a CVaR of 0')
    assert notes(x, -book) == notes(x, 0 * book) == [[], [], []]


@pytest.mark.parametrize(
    "options",
    [{"n_scenarios": 60}, {"n_scenarios": 60, "equal_weights": True}, {"n_scenarios": 91}],
    ids=["means", "equal weights", "covariances"],
)
def test_a_set_gets_the_same_grade_from_csv_as_from_parquet(options, tmp_path):
    rng = np.random.default_rng(0)
    x = 3 * rng.standard_normal((3000, 1)) + rng.standard_normal((3000, 12))
    scenarios, found = dscen.extract(x, **options), []
    for name in ("set.csv", "set.parquet"):
        scenarios.save(tmp_path / name)
        found.append(dscen.check(tmp_path / name, x, levels=0.7))
    assert found[0].exact == (options["n_scenarios"] == 91)
    assert found[0].verdict == found[1].verdict
    assert found[0].grade == found[1].grade


@pytest.mark.parametrize(
    ("count", "opening"),
    [(2, "Moments approximate"), (5, "Mean exact, as promised"), (6, "Moments not exact")],
)
def test_without_stats_the_count_says_which_moments_must_be_exact(count, opening):
    points = X[:count] - X[:count].mean(axis=0) + X.mean(axis=0)
    found = dscen.check(Scenarios(points=points, weights=np.full(count, 1 / count)), X)
    assert found.verdict.startswith(opening)


@pytest.mark.parametrize("given", [{"loss": [1, 0]}, {"loss": first}, {"features": excess}])
def test_columns_by_position_are_refused_where_the_two_orders_differ(given):
    table = pd.DataFrame(X, columns=["a", "b"])
    scenarios = Scenarios(points=X[:, ::-1], weights=EVEN, variables=["b", "a"])
    with pytest.raises(DscenError, match="in another order"):
        dscen.check(scenarios, dscen.open_panel(table), **given)
    by_name = dscen.check(scenarios, dscen.open_panel(table), loss=pd.Series({"b": 1.0}))
    by_position = dscen.check(scenarios, table, loss=[1, 0])
    for found in (by_name, by_position):
        assert found.loss.panel.mean == pytest.approx([-X[:, 1].mean()])


def unread(progress):
    pytest.fail("the panel was read")


@pytest.fixture
def five_gigabytes(monkeypatch):
    monkeypatch.setattr("dscen.measures.panel_figures.memory_here", lambda: 5 * 10**9)


@pytest.mark.usefixtures("five_gigabytes")
def test_a_check_that_cannot_fit_is_refused_before_any_row_is_read():
    wide = np.random.default_rng(0).standard_normal((20, 40_000))
    scenarios = Scenarios(points=wide, weights=np.full(20, 0.05))
    with pytest.raises(DscenError, match=r"40,000 variables needs .* GiB"):
        dscen.check(scenarios, wide, progress=unread)


@pytest.mark.usefixtures("five_gigabytes")
def test_groups_that_cannot_fit_are_refused_as_soon_as_they_are_counted():
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((800, 600))).add_prefix("v")
    scenarios = Scenarios(points=table[:1], weights=[1], variables=list(table))
    table, stages = table.assign(site=[f"s{i // 2}" for i in range(800)]), set()
    with pytest.raises(DscenError, match=r"400 groups of 600 variables needs .* GiB"):
        dscen.check(scenarios, table, by="site", progress=lambda at: stages.add(at.stage))
    assert "measure" not in stages


def test_too_many_losses_or_levels_are_refused_before_any_row_is_read():
    levels = np.linspace(0.5, 0.999, 2000)
    for measure in (dscen.evaluate, partial(dscen.check, ITSELF)):
        with pytest.raises(DscenError, match="30,000 losses, and the limit is 10,000"):
            measure(X, loss=np.ones((30_000, 2)), progress=unread)
    with pytest.raises(DscenError, match="at most 200 levels"):
        dscen.check(ITSELF, X, levels=levels, progress=unread)
    with pytest.raises(DscenError, match="100 losses at 2,000 levels"):
        dscen.evaluate(X, np.ones((100, 2)), levels=levels, progress=unread)
    found = dscen.evaluate(X, [-1, 0], levels=levels).quantiles[:, 0]
    assert found == pytest.approx(np.quantile(X[:, 0], levels, method="inverted_cdf"), abs=2e-3)


def test_the_report_says_how_the_scenarios_were_asked_for(tmp_path, blank_figures, narrow_search):
    dscen.extract(X, n_scenarios=37, seed=81, levels=0.975).save(tmp_path / "set.parquet")
    dscen.check(tmp_path / "set.parquet", X, levels=0.9, report=tmp_path / "report.html")
    assert Page(tmp_path / "report.html").within("td")[-4:] == [
        dscen.__version__,
        "81",
        "37",
        "0.975",
    ]
