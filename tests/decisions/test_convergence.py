"""`refine` converges where the decision is right, and never by accident."""

import itertools

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen import DscenWarning
from tests import oracles
from tests.decisions.test_refine import X, least_cvar, regret
from workflows.studies.least_cvar import LeastCvar

RNG = np.random.default_rng(0)
NORMAL = RNG.standard_normal((4000, 3))
unconverged = pytest.mark.filterwarnings("ignore:`refine` did not reach")


def as_rows(scenarios):
    return scenarios.paths if isinstance(scenarios, dscen.Periods) else scenarios.points


def best_of(decisions, loss, level=None):
    """Make a `solve` that tries every decision, for rows or for periods."""

    def solve(scenarios):
        losses = np.column_stack([loss(decision, as_rows(scenarios)) for decision in decisions])
        weights = scenarios.weights
        risks = weights @ losses if level is None else oracles.cvar(losses, weights, level)
        return decisions[np.argmin(risks)]

    return solve


def as_days(rows):
    """Make a series whose days have two steps, each of which is one of these rows."""
    index = pd.date_range("2000", periods=2 * len(rows), freq="12h")
    return {"panel": pd.DataFrame(np.repeat(rows, 2, axis=0), index), "period": "1D"}


def first_steps(block):
    return block[:, 0] if block.ndim == 3 else block


def is_event(block):
    """True of about 0.9 % of the rows, in the midst of the others."""
    return np.abs(first_steps(block)[:, 0] - 0.3) < 0.012


PANELS = {"rows": {"panel": NORMAL}, "periods": as_days(NORMAL[:1000])}
MOSTLY_PERIODS = [pytest.param("rows", marks=pytest.mark.slow), "periods"]


@unconverged
def test_a_constant_in_the_loss_hides_no_regret():
    found = dscen.refine(1000 + X, least_cvar(-1), n_scenarios=6, rounds=2)
    assert regret(X, found.decision, -1) > 0.02
    assert not found.converged


@unconverged
@pytest.mark.parametrize("level", [None, 0.9])
@pytest.mark.parametrize("kind", PANELS)
def test_the_gap_is_relative_to_the_spread_of_the_loss(kind, level):
    def loss(decision, block):
        return 1e4 + decision[0] * np.sin(9 * first_steps(block)[:, 0])

    job = {"loss": loss, "level": level, "n_scenarios": 1, "rounds": 2, "tolerance": 0}
    scenarios = []
    found = dscen.refine(solve=lambda own: scenarios.append(own) or [2.0], **PANELS[kind], **job)
    losses = loss([2.0], NORMAL[: 1000 if kind == "periods" else None]) - 1e4
    # The decision never changes, so its gap is the larger error of the second round's claims.
    own = loss([2.0], as_rows(scenarios[1])).item() - 1e4
    gap = abs(own - losses.mean()) / np.abs(losses - losses.mean()).mean()
    if level is not None:
        cvar = np.sort(losses)[-len(losses) // 10 :].mean()
        gap = max(gap, abs(own - cvar) / (cvar - losses.mean()))
    assert found.history.gap[2] == pytest.approx(gap, rel=1e-4)


@unconverged
@pytest.mark.parametrize("sign", [1, -1])
def test_the_mean_absolute_deviation_is_exact_where_the_sample_misses_the_mean(sign):
    rng = np.random.default_rng(1)
    values, weights = rng.integers(-1, 3, (300_000, 1)) * 1.0, rng.random(300_000)
    job = {"level": None, "n_scenarios": 1, "rounds": 2, "tolerance": 0}
    panel = dscen.open_panel(sign * values, row_weights=weights)
    last = dscen.refine(panel, lambda _: [1.0], **job).history.loc[2]
    scale = np.average(abs(values[:, 0] - np.average(values[:, 0], weights=weights)), 0, weights)
    assert last.gap == pytest.approx(abs(last.claimed - last.actual) / scale, rel=1e-10)


@pytest.mark.tails
@pytest.mark.parametrize(
    ("kind", "nothing"), [("rows", 0.0), *(("periods", zero) for zero in (0.0, 1e-11, 0, False))]
)
def test_a_plant_that_pays_on_rare_rows_is_built(kind, nothing):
    types = set()

    def loss(built, block):
        types.add(built.dtype)
        return built[0] * (1 - 1000 * is_event(block))

    solve = best_of(np.array([[nothing], [type(nothing)(1)]]), loss)
    found = dscen.refine(solve=solve, loss=loss, level=None, n_scenarios=20, **PANELS[kind])
    assert found.history.actual[1] == pytest.approx(0, abs=1e-9)
    assert (found.converged, found.decision[0]) == (True, 1)
    assert types == {np.array(nothing).dtype}


@pytest.mark.parametrize("unit", [1e-3, 1e4])
@pytest.mark.parametrize("kind", MOSTLY_PERIODS)
def test_so_it_is_beside_another_entry_whatever_its_units(kind, unit):
    def loss(built, block):
        sales = 1000 * np.minimum(built[1] / unit, 1) * is_event(block)
        return 30 * built[0] * first_steps(block)[:, 1] + built[1] / unit - sales

    solve = best_of(np.array([[1, 0], [1, unit]]), loss)
    found = dscen.refine(solve=solve, loss=loss, level=None, n_scenarios=20, **PANELS[kind])
    assert (found.converged, found.decision[1]) == (True, unit)


@pytest.mark.parametrize("level", [None, 0.95])
@pytest.mark.parametrize("kind", MOSTLY_PERIODS)
def test_building_nothing_converges_where_it_is_right(kind, level):
    def loss(built, block):
        return (
            7.3
            + built[0] * (1 - 50 * is_event(block))
            + built[1] * np.exp(first_steps(block)[:, 1])
        )

    solve = best_of(np.array(list(itertools.product([0.0, 1.0], repeat=2))), loss, level)
    found = dscen.refine(solve=solve, loss=loss, level=level, n_scenarios=20, **PANELS[kind])
    assert (found.converged, list(found.decision)) == (True, [0, 0])


def test_too_few_scenarios_to_show_a_rare_gain_do_not_converge():
    def loss(built, block):
        return built[0] * (1 - 1000 * is_event(block))

    solve = best_of(np.array([[0.0], [1.0]]), loss)
    with pytest.warns(DscenWarning, match="misjudge decisions near it"):
        found = dscen.refine(NORMAL, solve, loss=loss, level=None, n_scenarios=1, rounds=3)
    assert not found.converged


@pytest.mark.parametrize("kind", MOSTLY_PERIODS)
def test_an_entry_that_cannot_be_probed_is_named(kind):
    def loss(built, block):
        assert built["peaker"] == 0
        return built["base"] * first_steps(block)[:, 0]

    decision = pd.Series({"base": 1.0, "peaker": 0.0})
    with pytest.warns(DscenWarning, match='cannot probe.*away from 0: "peaker"'):
        found = dscen.refine(
            solve=lambda _: decision, loss=loss, level=None, n_scenarios=20, **PANELS[kind]
        )
    assert (found.converged, len(found.history)) == (False, 2)


@pytest.mark.slow
def test_a_loss_that_demands_a_budget_is_probed_within_it():
    def loss(holdings, block):
        assert holdings.sum() == pytest.approx(1)
        return -block @ holdings

    assert dscen.refine(NORMAL, lambda _: [0.5, 0.5, 0], loss=loss, n_scenarios=40).converged


@pytest.mark.slow
def test_whole_numbers_can_serve_as_indices():
    def loss(choice, block):
        return block[:, choice[0]] ** 2 * [3, 1, 2][choice[0]]

    solve = best_of(np.arange(3, dtype=np.uint8)[:, None], loss, 0.95)
    found = dscen.refine(NORMAL, solve, loss=loss, n_scenarios=30)
    assert (found.converged, found.decision[0]) == (True, 1)


@pytest.mark.parametrize("kind", PANELS)
def test_a_tail_thinner_than_one_row_is_settled_by_the_worst_row(kind):
    def loss(decision, block):
        return (
            decision[0]
            * np.sin(7 * first_steps(block)[:, 0])
            / (0.1 + first_steps(block)[:, 1] ** 2)
        )

    found = dscen.refine(
        solve=lambda _: [1.0], loss=loss, level=0.9999, n_scenarios=20, **PANELS[kind]
    )
    worst = loss([1.0], NORMAL[: 1000 if kind == "periods" else None]).max()
    assert found.converged
    assert (found.claimed, found.actual) == pytest.approx((worst, worst), rel=0.005)


@pytest.mark.slow
def test_so_it_is_for_holdings():
    programme = LeastCvar(0.9999, 0)
    found = dscen.refine(
        X, lambda s: programme.solve(s.points, s.weights), level=0.9999, n_scenarios=40
    )
    best = programme.solve(X, np.full(len(X), 1 / len(X)))
    assert found.converged
    assert found.actual == pytest.approx((-X @ best).max(), rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.9999, 0.9999999])
def test_so_it_is_where_the_sample_lacks_the_worst_rows(level):
    def loss(decision, block):
        return decision[0] / (1e-6 + np.square(block - 0.5).sum(axis=1)) ** 0.25

    x = np.random.default_rng(1).standard_normal((400_000, 3))
    found = dscen.refine(x, lambda _: [1.0], loss=loss, level=level, n_scenarios=30)
    assert found.converged


def test_a_tail_that_lies_at_a_cap_is_fitted():
    def loss(decision, block):
        return decision[0] * np.minimum(1 / np.abs(block[:, 0] - 0.3), 80)

    first_claims = []
    for seed in range(3):
        found = dscen.refine(
            NORMAL, lambda _: [1.0], loss=loss, level=0.995, n_scenarios=12, seed=seed
        )
        assert (found.converged, found.actual) == (True, pytest.approx(80))
        first_claims.append(found.history.claimed[1])
    assert min(first_claims) < 79  # A first set may hit the cap by chance, and then shows nothing.


def test_holding_cash_converges_despite_a_solvers_crumbs():
    x = np.column_stack([NORMAL[:200], np.full(200, 0.01)])
    found = dscen.refine(x, lambda _: [1e-10, 0, 2e-10, 1], n_scenarios=8, rounds=2)
    assert found.converged


def test_a_large_variable_that_is_not_held_excuses_no_error():
    with pytest.warns(DscenWarning, match="did not reach"):
        found = dscen.refine(
            NORMAL[:200] * [1, 1, 1e12], lambda _: [1.0, 1, 0], n_scenarios=1, rounds=2
        )
    assert not found.converged


def test_the_round_of_least_actual_loss_can_be_preferred():
    def run(**options):
        answers = iter([[1.0], [3.0], [2.0]])
        job = {"loss": lambda d, x: d[0] * x[:, 0] ** 2, "level": None, "rounds": 3}
        with pytest.warns(DscenWarning) as caught:
            found = dscen.refine(
                NORMAL[:100], lambda _: next(answers), n_scenarios=3, **job, **options
            )
        return found, str(caught[0].message)

    found, warning = run()
    assert found.decision != [1.0]
    assert "Round 1 had a mean loss" in warning
    assert "risk" not in warning + repr(found)
    found, _ = run(prefer="actual")
    assert (found.decision, found.actual) == ([1.0], found.history.actual.min())


@pytest.mark.parametrize("where", ["solve", "read", "rounds"])
@pytest.mark.usefixtures("narrow_search")
def test_an_interrupt_keeps_the_rounds_so_far(where):
    calls = []

    def solve(scenarios):
        calls.append(scenarios)
        if where == "solve" and len(calls) == 3:
            raise KeyboardInterrupt
        return np.eye(3)[len(calls) - 1] * len(calls)

    def progress(at):
        in_third_read = where == "read" and len(calls) == 3
        if in_third_read or (where == at.stage and at.done == 2):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        dscen.refine(NORMAL[:300], solve, n_scenarios=5, progress=progress)
    assert len(caught.value.partial.history) == 2
    assert caught.value.partial.scenarios is calls[1]


def test_the_warning_says_that_the_decision_still_moves_where_the_claim_is_right():
    x, stocks = np.random.default_rng(0).normal(size=(500, 1)), iter([[1.0], [5.0]])
    with pytest.warns(DscenWarning, match="still moved from 1.* to 5") as caught:
        dscen.refine(
            x - x.mean(),
            lambda _: next(stocks),
            n_scenarios=10,
            loss=lambda stock, rows: stock[0] + rows[:, 0],
            level=None,
            rounds=2,
        )
    assert "they claim" not in str(caught[-1].message)
