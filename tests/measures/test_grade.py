import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dscen
from dscen import DscenError, Scenarios
from dscen.cli import main
from dscen.engine import Runner
from dscen.measures.evaluation import evaluate_panel
from dscen.measures.losses.reading import Losses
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


def test_exceedance_curves_count_every_row_by_its_weight():
    weights = np.arange(1.0, len(X) + 1)
    runner = Runner(dscen.open_panel(X, row_weights=weights))
    _, curves = evaluate_panel(runner, Losses(excess, (0, 1)), np.array([0.9]), with_curves=True)
    for losses, thresholds, found in zip(excess(X).T, *curves, strict=True):
        assert found == pytest.approx((losses > thresholds[:, None]) @ weights / weights.sum())
        assert thresholds[-1] == losses.max()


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


def test_a_check_that_cannot_fit_is_refused_before_any_row_is_read(monkeypatch):
    monkeypatch.setattr("dscen.measures.limits.memory_here", lambda: 6 * 10**9)
    wide = np.random.default_rng(0).standard_normal((20, 40_000))
    scenarios = Scenarios(points=wide, weights=np.full(20, 0.05))
    with pytest.raises(DscenError, match=r"40,000 variables needs .* GiB"):
        dscen.check(scenarios, wide, progress=lambda _: pytest.fail("the panel was read"))
