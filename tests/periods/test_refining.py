import numpy as np
import pandas as pd
import pytest

import dscen
from dscen import DscenError
from tests import sparing
from workflows import periods_benchmark
from workflows.studies.climates import climate


def shortfall(built, block):
    """Each period's cost of one plant, against a residual load that no hint describes."""
    lacking = block @ [1.0, 0.3, -4.0] - built["plant"]
    return built["plant"] + 60 * lacking.clip(0).mean(axis=1)


def solve(days):
    residual = days.to_scenarios().quantile(1 - 1 / 60, lambda steps: steps @ [1.0, 0.3, -4.0])
    return pd.Series({"plant": residual})


@pytest.mark.slow
def test_the_model_picks_its_own_hard_days():
    hours = climate(11, 1)
    found = periods_benchmark.refined(hours, "green", 12, seed=0)
    assert isinstance(found.scenarios, dscen.Periods)
    assert found.scenarios.exact
    assert periods_benchmark.regret_measure(hours, "green")(found.decision) < 0.02


@pytest.mark.parametrize("level", [None, 0.9])
def test_risks_are_those_of_the_regular_periods(hours, level):
    found = dscen.refine(
        hours[5:], solve, loss=shortfall, n_scenarios=12, period="1D", level=level, keep=[3],
        stress={"demand": 1}, tolerance=0.05,
    )  # fmt: skip
    days, losses = (
        found.scenarios,
        shortfall(found.decision, hours[24:].to_numpy().reshape(-1, 24, 3)),
    )
    own = shortfall(found.decision, days.paths)

    def risk(values, weights):
        tail = 1 - (level or 0)
        return min(t + weights @ np.maximum(values - t, 0) / tail for t in values)

    assert found.converged
    assert found.actual == pytest.approx(risk(losses, np.full(119, 1 / 119)))
    assert found.claimed == pytest.approx(risk(own, days.weights))
    assert {3, hours["demand"].argmax() // 24} <= set(days.positions)


def test_a_panel_longer_than_the_pool(monkeypatch):
    sparing.sample_few_periods(monkeypatch, 256)
    hours = climate(5, 8)
    found = dscen.refine(hours, solve, loss=shortfall, n_scenarios=12, period="1D", level=None)
    days = hours.to_numpy().reshape(-1, 24, 3)
    best = {"plant": np.quantile(days @ [1.0, 0.3, -4.0], 1 - 1 / 60)}
    assert np.array_equal(found.scenarios.paths, days[found.scenarios.positions])
    assert found.actual == pytest.approx(shortfall(best, days).mean(), rel=0.005)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": None}, "pass `loss"),
        ({"order": 2}, "leave out `order`"),
        ({"period": None, "stress": [1, 0, 0]}, "Pass `period` too"),
        ({"loss": lambda built, block: block[..., 0]}, r"In round 1: .* shape \(8, 24\)"),
        ({"loss": lambda built, block: np.arange(len(block))}, "that row alone"),
    ],
)
def test_bad_arguments(hours, options, cause):
    with pytest.raises(DscenError, match=cause):
        dscen.refine(hours, solve, n_scenarios=8, **{"loss": shortfall, "period": "1D"} | options)
