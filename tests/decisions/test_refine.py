import pickle

import numpy as np
import pandas as pd
import pytest
import zarr

import dscen
from dscen import DscenError, DscenWarning
from dscen.cluster import use_scheduler
from tests import oracles
from workflows.studies.cvar_programme import cvar
from workflows.studies.least_cvar import LeastCvar

pytestmark = pytest.mark.filterwarnings("ignore:`refine` did not reach")

RNG = np.random.default_rng(0)
X = RNG.standard_t(5, (3000, 1)) + RNG.standard_t(5, (3000, 5)) * [0.5, 0.7, 1, 1.2, 1.5]


def least_cvar(least):
    return lambda scenarios: LeastCvar(0.95, least).solve(scenarios.points, scenarios.weights)


def regret(x, holdings, least):
    best = LeastCvar(0.95, least).solve_by_adding_rows(x)
    return cvar(-x @ holdings, 0.95) / cvar(-x @ best, 0.95) - 1


def test_adding_rows_solves_the_plain_programme():
    programme = LeastCvar(0.95, -0.2)
    plain = programme.solve(X[:600], np.full(600, 1 / 600))
    assert programme.solve_by_adding_rows(X[:600]) == pytest.approx(plain, abs=1e-7)


def test_real_stocks_get_nearly_the_best_portfolio_and_its_true_risk(stock_returns):
    returns, answers = stock_returns[-3000:], []
    x = returns.to_numpy()

    def solve(scenarios):
        holdings = pd.Series(least_cvar(-0.2)(scenarios), scenarios.variables)
        answers.append((scenarios, holdings[::-1]))
        return answers[-1][1]

    found = dscen.refine(returns, solve, n_scenarios=100, rounds=7)
    holdings, first = (found.decision[returns.columns], answers[0][1][returns.columns])
    assert regret(x, holdings.to_numpy(), -0.2) < 0.015 < 0.04 < regret(x, first.to_numpy(), -0.2)
    scenarios, decision = answers[found.history["gap"].idxmin() - 1]
    assert found.scenarios is scenarios
    assert found.decision.equals(decision)
    assert found.actual == pytest.approx(cvar(-x @ holdings.to_numpy(), 0.95), rel=1e-5)
    losses = -scenarios.points @ holdings.to_numpy()[:, None]
    assert found.claimed == pytest.approx(oracles.cvar(losses, scenarios.weights, 0.95)[0])
    assert oracles.moment_gaps(x, scenarios.points, scenarios.weights, 1)[1] < 1e-10
    history = found.history
    changes = np.maximum((history.claimed - history.actual).abs(), history.actual.diff().abs())
    means = [-x.mean(axis=0) @ decision[returns.columns] for _, decision in answers]
    assert list(history.gap[1:]) == pytest.approx(list((changes / (history.actual - means))[1:]))


@pytest.mark.slow
def test_a_wide_long_only_problem_needs_fewer_scenarios_than_assets():
    rng = np.random.default_rng(1)
    x = rng.standard_t(5, (1000, 1)) * rng.uniform(0.3, 2, 200)
    x += rng.standard_t(5, (1000, 200)) * rng.uniform(0.2, 0.6, 200)
    found = dscen.refine(x, least_cvar(0), n_scenarios=120)
    assert found.converged
    assert regret(x, found.decision, 0) < 0.01


@pytest.mark.parametrize("level", [None, 0.9])
def test_a_newsvendor_with_row_weights_orders_the_right_amounts(level):
    rng = np.random.default_rng(2)
    demand, counts = rng.lognormal(0, 0.7, (4000, 2)), rng.integers(1, 4, 4000)
    grid = np.array(np.meshgrid(*[np.linspace(1, 8, 36)] * 2)).reshape(2, -1).T

    def loss(order, block):
        return np.sum(order) + 12 * np.maximum(block - np.asarray(order), 0).sum(axis=1)

    def risks(points, weights):
        losses = np.column_stack([loss(order, points) for order in grid])
        return weights @ losses if level is None else oracles.cvar(losses, weights, level)

    def solve(scenarios):
        return pd.Series(grid[risks(scenarios.points, scenarios.weights).argmin()], ["x", "y"])

    panel = dscen.open_panel(demand, row_weights=counts)
    found = dscen.refine(panel, solve, n_scenarios=25, loss=loss, level=level, keep=[5])
    every = risks(demand, counts / counts.sum())
    assert found.converged
    assert 5 in found.scenarios.rows
    assert found.actual == pytest.approx(every[(grid == list(found.decision)).all(1)][0], rel=1e-5)
    assert found.actual < 1.005 * every.min()


def test_a_loss_that_refuses_the_probes_still_serves():
    def loss(decision, block):
        if abs(decision.sum() - 1) > 1e-6:
            raise ValueError("not a budget")
        return -block @ decision

    found = dscen.refine(X, least_cvar(0), n_scenarios=40, loss=loss, rounds=3)
    assert found.actual == pytest.approx(cvar(-X @ found.decision, 0.95), rel=1e-5)


@pytest.mark.usefixtures("narrow_search")
def test_the_whole_panel_converges_at_once_and_holding_nothing_is_a_decision():
    found = dscen.refine(X[:50], least_cvar(0), n_scenarios=50)
    assert (found.converged, len(found.history)) == (True, 1)
    found = dscen.refine(X, lambda _: np.zeros(5), n_scenarios=10)
    assert (found.converged, found.actual, len(found.history)) == (True, 0, 2)


@pytest.mark.tails
def test_too_few_scenarios_end_with_a_warning_that_names_a_count():
    with pytest.warns(DscenWarning, match=r"understate .* Try n_scenarios=(8|15|20|25),") as caught:
        found = dscen.refine(X, least_cvar(-1), n_scenarios=4, rounds=3)
    assert not found.converged
    shortfall = (found.actual - found.claimed) / (found.actual + X.mean(axis=0) @ found.decision)
    assert f"by {shortfall:.1%}" in str(caught[0].message)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError"),
        (lambda: np.full(5, np.nan), "returned nan"),
        (lambda: np.ones(4), "returned 4 numbers"),
        (lambda: None, "returned None"),
        (lambda: pd.Series({"y": 1.0}), 'names "y"'),
    ],
)
@pytest.mark.usefixtures("narrow_search")
def test_a_failed_round_is_named_and_nothing_is_lost(fault, message):
    buffer, rounds = np.zeros(5), []

    def solve(scenarios):
        rounds.append(scenarios)
        buffer[:] = np.eye(5)[len(rounds)]
        return fault() if len(rounds) == 3 else buffer

    with pytest.raises(DscenError, match=f"In round 3: .*{message}") as caught:
        dscen.refine(X[:500], solve, n_scenarios=8)
    partial = pickle.loads(pickle.dumps(caught.value)).partial
    assert (len(partial.history), list(partial.decision)) == (2, [0, 0, 1, 0, 0])
    with pytest.raises(DscenError, match="In round 1") as caught:
        dscen.refine(X[:500], lambda _: fault(), n_scenarios=8)
    assert caught.value.partial is None


@pytest.mark.parametrize(
    "options",
    [{"level": 95}, {"rounds": 0}, {"tolerance": -1}, {"loss": [1]}, {"n_scenarios": None}],
)
def test_a_senseless_option_is_named(options):
    with pytest.raises(DscenError, match=f"`{next(iter(options))}`"):
        dscen.refine(X, least_cvar(0), **{"n_scenarios": 9} | options)


def test_an_unknown_preference_is_refused():
    with pytest.raises(DscenError, match="prefer 'best'"):
        dscen.refine(X, least_cvar(0), n_scenarios=9, prefer="best")


@pytest.mark.cluster
@pytest.mark.slow
def test_a_long_panel_takes_one_read_a_round_and_gives_the_same_on_a_cluster(tmp_path):
    x = np.random.default_rng(3).standard_t(5, (300_000, 4)) * [1, 2, 3, 4]
    zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(20_000, 4))
    job, reports = {"n_scenarios": 50, "rounds": 3, "tolerance": 0}, []
    found = dscen.refine(tmp_path / "x.zarr", least_cvar(0), progress=reports.append, **job)
    assert [at.done for at in reports if at.stage == "rounds"] == [0, 1, 2, 3]
    assert sum(at.done == len(x) for at in reports) <= 2 * 3
    assert found.claimed == pytest.approx(cvar(-x @ found.decision, 0.95), rel=0.01)
    with use_scheduler(workers=2):
        remote = dscen.refine(tmp_path / "x.zarr", least_cvar(0), **job)
    assert remote.history.equals(found.history)
    assert np.array_equal(remote.decision, found.decision)


@pytest.mark.parametrize(
    ("count", "order", "degree"),
    [(5, None, 0), (6, None, 1), (41, None, 1), (42, None, 2), (21, 1, 2), (20, 1, 1)],
)
@pytest.mark.usefixtures("narrow_search")
def test_covariances_are_exact_within_half_the_count_or_on_request(count, order, degree):
    found = dscen.refine(X, least_cvar(-1), n_scenarios=count, order=order, rounds=2).scenarios
    gaps = [oracles.moment_gaps(X, found.points, found.weights, held)[1] for held in (1, 2)]
    assert [gap < 1e-10 for gap in gaps] == [degree >= 1, degree >= 2]
    is_noted = any("half of the count" in note for note in found.stats["notes"])
    assert is_noted == (degree == 1 and order is None)
    assert min(found.stats["exact_degree"], 2) == degree
    assert not found.stats["exact_guaranteed"] or found.exact


@pytest.mark.slow
@pytest.mark.tails
def test_a_count_just_above_the_rank_gives_no_worse_a_decision(real_file):
    x = pd.read_csv(real_file("ff25_daily.csv"), index_col=0).to_numpy(float)[-8000:, :10]
    assert regret(x, dscen.refine(x, least_cvar(-0.5), n_scenarios=70).decision, -0.5) < 0.004
