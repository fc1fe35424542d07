import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import dscen
from workflows.studies.least_cvar import LeastCvar

PAGE = Path(__file__).parents[2] / "docs" / "recipes.md"


def run_recipe(title):
    (section,) = (part for part in PAGE.read_text("utf-8").split("\n## ") if part.startswith(title))
    names = {"__name__": __name__}
    exec("\n".join(re.findall("```python\n(.*?)```", section, re.DOTALL)), names)
    return names


def plain_cvar(losses):
    return np.sort(losses)[-len(losses) // 20 :].mean()


def mean_difference(values):
    return sum(np.abs(values - value).sum() for value in values) / len(values) / (len(values) - 1)


def test_risk_figures_are_near_those_of_the_panel():
    made = run_recipe("Risk figures")
    losses = -made["returns"] @ [0.5, 0.2, 0.3]
    assert made["shortfall"] == pytest.approx(plain_cvar(losses), rel=0.06)
    assert made["value_at_risk"] == pytest.approx(np.quantile(losses, 0.95), rel=0.15)
    dates = made["scenarios"].labels["date"]
    assert made["volumes"]["volume"].tolist() == made["history"]["volume"][dates].tolist()


def test_a_view_and_a_stress_move_the_scenarios_as_they_move_the_rows():
    made = run_recipe("A stress or a view")
    returns = made["returns"]
    assert made["under_view"].mean()[0] == pytest.approx(-0.005, rel=1e-8)
    under_view = np.cov(returns.T, aweights=made["view"], bias=True)
    assert made["under_view"].covariance() == pytest.approx(under_view, rel=1e-8)
    repeated = np.vstack([returns, *[returns[made["is_crash"]]] * 3])
    assert made["under_stress"].mean() == pytest.approx(repeated.mean(axis=0), rel=1e-8)


def test_the_long_table_of_chosen_paths_has_the_prices_of_all_paths():
    made = run_recipe("Whole paths")
    long, chosen = made["long"], made["chosen"]

    def prices(table):
        discount = np.exp(-table.groupby("scenario")["rate"].cumsum())
        payoffs = table[["equity"]].assign(bond=1, put=(1 - table["equity"]).clip(lower=0))
        return payoffs.mul(discount * table["probability"], axis=0).groupby(table["step"]).sum()

    assert len(chosen) == 10 * len(made["paths"]) <= 1000
    assert len(chosen.merge(long, on=["scenario", "step", "rate", "equity"])) == len(chosen)
    wanted = prices(long.assign(probability=1 / 4_000))
    assert prices(chosen).to_numpy() == pytest.approx(wanted.to_numpy(), rel=1e-9)
    assert wanted["equity"].to_numpy() == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_skfolio_finds_a_portfolio_that_is_nearly_the_best_for_the_panel():
    made = run_recipe("A portfolio in skfolio")
    returns, holdings = made["returns"], made["holdings"]
    best = minimize(
        lambda x: 100 * plain_cvar(-returns @ x),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
    )
    assert plain_cvar(-returns @ holdings) == pytest.approx(best.fun / 100, rel=0.03)
    assert made["variance"] == pytest.approx(np.var(returns @ holdings), rel=1e-9)
    own = made["scenarios"].cvar(0.95, lambda x: -x @ holdings)
    assert made["portfolio"].cvar == pytest.approx(own, rel=1e-9)
    ignoring_weights = mean_difference(made["scenarios"].points @ holdings)
    assert made["portfolio"].gini_mean_difference == pytest.approx(ignoring_weights, rel=1e-9)
    equal = dscen.extract(returns, n_scenarios=80, equal_weights=True)
    true_difference = mean_difference(returns @ holdings)
    assert mean_difference(equal.points @ holdings) == pytest.approx(true_difference, rel=0.03)
    with_shorts = LeastCvar(0.95, -0.5).solve_by_adding_rows(returns)
    assert made["refined"].converged
    assert plain_cvar(-returns @ made["refined"].decision) < 1.005 * plain_cvar(
        -returns @ with_shorts
    )


@pytest.mark.slow
def test_pyomo_finds_capacities_that_are_nearly_the_best_for_all_hours():
    made = run_recipe("A two-stage")
    load, wind, solar = made["hours"].to_numpy().T

    def cost(capacities):
        gap = np.maximum(0, load - wind * capacities[0] - solar * capacities[1])
        burn = np.minimum(gap, capacities[2])
        return np.dot([16, 8, 9], capacities) + np.mean(80 * burn + 500 * (gap - burn))

    best = minimize(cost, [50, 50, 50], method="Nelder-Mead", bounds=[(0, None)] * 3)
    assert cost(list(made["capacities"].values())) == pytest.approx(best.fun, rel=0.01)
    assert made["model"].cost() == pytest.approx(best.fun, rel=0.02)
    assert made["refined"].converged
    assert made["refined"].actual == pytest.approx(cost(made["refined"].decision.to_numpy()))
    assert made["refined"].actual < 1.005 * best.fun

    by_duals, block = made["by_duals"], made["hours"].to_numpy()[:48]
    assert by_duals.n_valued <= 3000
    assert cost(by_duals.decision.to_numpy()) < 1.002 * best.fun
    assert by_duals.actual == pytest.approx(cost(by_duals.decision.to_numpy()), rel=0.005)
    capacity, step = 0.9 * by_duals.decision, np.array([1e-6, 2e-6, 4e-6])
    costs, gradients = made["cost_and_gradient"](capacity, block)
    assert costs == pytest.approx(made["hourly_cost"](capacity, block))
    changes = made["hourly_cost"](capacity + step, block) - costs
    assert gradients @ step == pytest.approx(changes, abs=1e-9)


def test_the_chosen_years_keep_each_contracts_mean_and_exceedance_curve():
    made = run_recipe("A table of losses")
    for contract, events in made["events"].groupby("contract"):
        losses = np.bincount(events["year"] - 1, events["loss"], 50_000)
        own = made["chosen"][made["chosen"]["contract"] == contract].groupby("year")
        amounts, chances = own["loss"].sum(), own["probability"].first()
        assert amounts @ chances == pytest.approx(losses.mean(), rel=1e-8)
        for period in made["return_periods"]:
            exceeded = chances[amounts > np.quantile(losses, 1 - 1 / period)].sum()
            assert exceeded == pytest.approx(1 / period, rel=0.15)
