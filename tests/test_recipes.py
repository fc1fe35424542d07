import numpy as np
import pytest
from scipy.optimize import minimize

import dscen
from tests.manual import run_examples
from workflows.studies.least_cvar import LeastCvar


def plain_cvar(losses):
    return np.sort(losses)[-len(losses) // 20 :].mean()


def mean_difference(values):
    return sum(np.abs(values - value).sum() for value in values) / len(values) / (len(values) - 1)


def test_model_points_hold_each_products_count_and_totals():
    made = run_examples("recipes.md", "Model points")
    by_product = made["policies"].groupby("product")
    assert made["counts"].to_numpy() == pytest.approx(by_product.size().to_numpy(), rel=1e-10)
    assert made["totals"].to_numpy() == pytest.approx(by_product.sum().to_numpy(), rel=1e-10)


def test_a_view_and_a_stress_move_the_scenarios_as_they_move_the_rows():
    made = run_examples("recipes.md", "A view")
    returns = made["returns"]
    assert made["under_view"].mean()[0] == pytest.approx(-0.005, rel=1e-8)
    under_view = np.cov(returns.T, aweights=made["view"], bias=True)
    assert made["under_view"].covariance() == pytest.approx(under_view, rel=1e-8)
    repeated = np.vstack([returns, *[returns[made["is_crash"]]] * 3])
    assert made["under_stress"].mean() == pytest.approx(repeated.mean(axis=0), rel=1e-8)


def test_the_long_table_of_chosen_paths_has_the_prices_of_all_paths():
    made = run_examples("recipes.md", "Whole paths")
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
    made = run_examples("decisions.md", "A portfolio in skfolio")
    returns, holdings, scenarios = (
        made["returns"],
        made["refined"].decision,
        made["refined"].scenarios,
    )
    assert made["variance"] == pytest.approx(np.var(returns @ holdings), rel=1e-9)
    own = scenarios.cvar(0.95, lambda x: -x @ holdings)
    assert made["portfolio"].cvar == pytest.approx(own, rel=1e-9)
    ignoring_weights = mean_difference(scenarios.points @ holdings)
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
    made = run_examples("decisions.md", "A two-stage")
    load, wind, solar = made["hours"].to_numpy().T

    def costs(capacities):
        gap = np.maximum(0, load - wind * capacities[0] - solar * capacities[1])
        burn = np.minimum(gap, capacities[2])
        return np.dot([16, 8, 9], capacities) + 80 * burn + 500 * (gap - burn)

    best = minimize(lambda x: costs(x).mean(), [50, 50, 50], method="Nelder-Mead")
    refined = made["refined"]
    actual = costs(refined.decision.to_numpy()).mean()
    assert refined.n_valued <= 6000
    assert actual < 1.002 * best.fun
    assert refined.actual == pytest.approx(actual, rel=0.005)

    capacity, step = 0.9 * refined.decision, np.array([1e-6, 2e-6, 4e-6])
    found, gradients = made["cost_and_gradient"](capacity, made["hours"].to_numpy()[:48])
    assert found == pytest.approx(costs(capacity.to_numpy())[:48])
    changes = costs(capacity.to_numpy() + step)[:48] - found
    assert gradients @ step == pytest.approx(changes, abs=1e-9)


def test_the_chosen_years_keep_each_contracts_mean_and_exceedance_curve():
    made = run_examples("recipes.md", "A table of losses")
    for contract, events in made["events"].groupby("contract"):
        losses = np.bincount(events["year"] - 1, events["loss"], 50_000)
        own = made["chosen"][made["chosen"]["contract"] == contract].groupby("year")
        amounts, chances = own["loss"].sum(), own["probability"].first()
        assert amounts @ chances == pytest.approx(losses.mean(), rel=1e-8)
        for period in made["return_periods"]:
            exceeded = chances[amounts > np.quantile(losses, 1 - 1 / period)].sum()
            assert exceeded == pytest.approx(1 / period, rel=0.15)
