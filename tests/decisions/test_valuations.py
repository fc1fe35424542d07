"""`refine` with gradients and budgets, on newsvendors whose best orders are quantiles."""

import re
from collections import Counter

import dask
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import dscen
from dscen import DscenError
from dscen.cluster import use_scheduler
from dscen.decisions.budget import Spending
from tests.decisions.test_convergence import NORMAL, as_days, best_of, first_steps, is_event

pytestmark = pytest.mark.filterwarnings("ignore:`refine` did not reach")

RNG = np.random.default_rng(0)
DEMANDS = np.exp(0.3 * RNG.standard_normal((4000, 1)) + 0.5 * RNG.standard_normal((4000, 6)))
PENALTIES = np.linspace(3, 12, 6)
PANELS = {"rows": {"panel": DEMANDS}, "periods": as_days(DEMANDS[:1500])}
LENGTHS = {"rows": 4000, "periods": 1500}


def loss_and_gradient(order, block):
    short = first_steps(block) - np.asarray(order)
    return np.sum(order) + short.clip(min=0) @ PENALTIES, 1 - (short > 0) * PENALTIES


def loss(order, block):
    return loss_and_gradient(order, block)[0]


def best_order(rows, weights, level=None):
    """The least mean loss is at quantiles, and the least CVaR is a linear programme."""
    if level is None:
        return np.array(
            [
                np.quantile(column, 1 - 1 / penalty, weights=weights, method="inverted_cdf")
                for column, penalty in zip(rows.T, PENALTIES, strict=True)
            ]
        )
    n, k = rows.shape
    shortages = [-np.tile(np.eye(k), (n, 1)), -np.eye(n * k), np.zeros((n * k, n + 1))]
    excesses = [np.zeros((n, k)), np.kron(np.eye(n), PENALTIES), -np.eye(n), -np.ones((n, 1))]
    costs = np.r_[np.ones(k), np.zeros(n * k), weights / (1 - level), 1]
    return linprog(costs, np.block([shortages, excesses]), np.r_[-rows.ravel(), np.zeros(n)]).x[:k]


def solver(level=None):
    def solve(scenarios):
        rows = scenarios.paths[:, 0] if isinstance(scenarios, dscen.Periods) else scenarios.points
        return best_order(rows, scenarios.weights, level)

    return solve


def risk(order, rows, level=None):
    losses = np.sort(loss(order, rows))
    return losses[round((level or 0) * len(rows)) :].mean()


def regret(order, rows):
    return risk(order, rows) / risk(best_order(rows, np.ones(len(rows))), rows) - 1


class Spy:
    """A loss that lists each pair of a decision and a row that it gets."""

    def __init__(self, gradient):
        self.gradient, self.pairs = gradient, []

    def __call__(self, order, block):
        self.pairs += [(tuple(order), row.tobytes()) for row in block]
        return loss_and_gradient(order, block) if self.gradient else loss(order, block)


def refine(kind="rows", solve=None, gradient=True, **options):
    job = {"loss": loss_and_gradient if gradient else loss, "n_scenarios": 20, "level": None}
    job |= PANELS[kind] | options
    return dscen.refine(solve=solve or solver(), gradient=gradient, **job)


@pytest.mark.tails
@pytest.mark.parametrize("level", [None, 0.95])
@pytest.mark.parametrize("kind", PANELS)
def test_gradients_find_the_least_mean_from_each_row_once_a_round(kind, level):
    spy, orders, rows = Spy(gradient=True), [], DEMANDS[: LENGTHS[kind]]

    def solve(scenarios):
        orders.append(solver()(scenarios))
        return orders[-1]

    found = refine(kind, solve, loss=spy, level=level)
    assert regret(found.decision, rows) < min(0.003, regret(orders[0], rows) / 3)
    assert found.actual == pytest.approx(risk(found.decision, rows, level), rel=1e-12)
    assert found.actual_interval == pytest.approx((found.actual, found.actual), rel=1e-12)
    assert found.n_valued == len(spy.pairs) == len(orders) * len(rows)
    assert {order for order, _ in spy.pairs} == set(map(tuple, orders))
    assert len({row for _, row in spy.pairs[: len(rows)]}) == len(rows)


@pytest.mark.parametrize("kind", PANELS)
def test_gradients_find_the_least_cvar(kind):
    rows = DEMANDS[: LENGTHS[kind]]
    found = refine(kind, solver(0.9), level=0.9, n_scenarios=30, rounds=6, prefer="actual")
    # The rows that lose most under a good order hold the tail of the best one.
    hard = rows[np.argsort(-loss(found.decision, rows))[: len(rows) // 10 + 150]]
    least = risk(best_order(hard, np.full(len(hard), 1 / len(rows)), 0.9), rows, 0.9)
    assert found.actual / least - 1 < min(0.01, (found.history.actual[1] / least - 1) / 2)


@pytest.mark.tails
def test_gradients_follow_row_weights_on_a_panel_longer_than_the_sample():
    rng = np.random.default_rng(1)
    rows, weights = rng.lognormal(0, 0.5, (150_000, 6)), rng.integers(0, 3, 150_000)
    weights[rows[:, 0] > 1] *= 5
    found = refine(panel=dscen.open_panel(rows, row_weights=weights), level=0.9, rounds=4)
    losses, best = loss(found.decision, rows), best_order(rows, weights)
    shares, repeated = weights / weights.sum(), np.repeat(rows, weights, axis=0)
    assert found.actual == pytest.approx(risk(found.decision, repeated, 0.9), rel=1e-5)
    assert shares @ losses < 1.01 * shares @ loss(best, rows)
    assert found.n_valued == 4 * np.count_nonzero(weights)


def test_a_table_of_gradients_is_read_by_its_names():
    names = list("abcdef")

    def flawed(order, block):
        losses, gradients = loss_and_gradient(order, block)
        return losses, pd.DataFrame(gradients, columns=names).assign(b=np.inf)[names[::-1]]

    with pytest.raises(DscenError, match='is inf in the decision\'s entry "b"'):
        refine(solve=lambda s: pd.Series(solver()(s), names), loss=flawed)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda losses, slopes: losses, "must return a pair"),
        (lambda losses, slopes: (losses, slopes.T), r"gradients of shape \(6, \d+\).*, 6\)\."),
        (lambda losses, slopes: (losses, slopes.mean(axis=0)), r"gradients of shape \(6,\)"),
        (lambda losses, slopes: (losses, None), "must be real numbers"),
        (lambda losses, slopes: (losses, slopes * np.nan), "gradient of `loss` is nan"),
        (lambda losses, slopes: (losses * np.inf, slopes), "`loss` is inf"),
        (lambda losses, slopes: (slopes, losses), r"`loss` returned float64 values of shape"),
    ],
)
@pytest.mark.usefixtures("narrow_search")
def test_a_bad_gradient_is_named(spoil, message):
    with pytest.raises(DscenError, match=f"In round 1: .*{message}"):
        refine(panel=DEMANDS[:200], loss=lambda *given: spoil(*loss_and_gradient(*given)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": False, "loss": loss_and_gradient}, "pass gradient=True"),
        ({"gradient": loss}, "`gradient` is True or False"),
        ({"loss": None}, "`gradient` needs a `loss`"),
        ({"budget": 1e3 + 0.5}, "`budget` must be a whole number"),
        ({"loss": None, "operate": print}, "Leave them out with `operate`"),
        ({"loss": None, "operate": print, "gradient": False, "budget": 900}, "with `operate`"),
    ],
)
@pytest.mark.usefixtures("narrow_search")
def test_misuse_is_named(options, message):
    with pytest.raises(DscenError, match=message):
        refine(panel=DEMANDS[:200], **options)


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("kind", PANELS)
@pytest.mark.tails
def test_a_budget_is_kept_and_the_risk_is_estimated_on_rows_that_no_round_saw(kind, gradient):
    spy, rows = Spy(gradient), DEMANDS[: LENGTHS[kind]]
    found = refine(kind, gradient=gradient, loss=spy, budget=4000)
    assert found.n_valued == len(spy.pairs) <= 4000
    assert regret(found.decision, rows) < (0.003 if gradient else 0.02)
    fresh, seen = spy.pairs[-4000 // 16 :], Counter(row for _, row in spy.pairs)
    assert {(order, seen[row]) for order, row in fresh} == {(tuple(found.decision), 1)}
    low, high = found.actual_interval
    assert abs(found.actual - risk(found.decision, rows)) < high - low < 0.05 * found.actual
    assert "95 % interval" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize("level", [None, 0.9])
@pytest.mark.usefixtures("narrow_search")
def test_the_intervals_hold_the_true_risk_of_the_round_that_looked_best(level):
    n_held = 0
    for seed in range(30):
        found = refine(n_scenarios=10, budget=800, level=level, prefer="actual", seed=seed)
        low, high = found.actual_interval
        n_held += low <= risk(found.decision, DEMANDS, level) <= high
    assert n_held >= 25


@pytest.mark.parametrize("kind", PANELS)
@pytest.mark.usefixtures("narrow_search")
def test_too_small_a_budget_is_refused_with_the_least_that_works(kind):
    with pytest.raises(DscenError, match="too small for two rounds") as caught:
        refine(kind, budget=10, loss=lambda *_: 1 / 0)
    least = int(re.findall(r"\d+", str(caught.value))[-1])
    with pytest.raises(DscenError, match=f"least that works is {least}"):
        refine(kind, budget=least - 1)
    found = refine(kind, budget=least, keep=[3], level=0.95)
    assert len(found.history) == 2
    assert found.n_valued <= least


@settings(derandomize=True, max_examples=300)
@given(
    st.integers(1, 30_000),
    st.integers(1, 20_000),
    st.integers(1, 300),
    st.integers(1, 30),
    st.booleans(),
)
@example(1, 90, 20, 10, False)
def test_any_budget_that_is_taken_covers_two_rounds(budget, n_rows, count, rounds, gradient):
    try:
        spending = Spending.of(budget, n_rows, count, rounds, gradient)
    except DscenError as error:
        least = int(re.findall(r"\d+", str(error))[-1])
        assert least > budget
        budget, spending = least, Spending.of(least, n_rows, count, rounds, gradient)
    assert spending.n_decisions >= spending.n_rounds >= min(rounds, 2)
    assert spending.n_decisions * (spending.n_rows or n_rows) + spending.n_fresh <= budget


def test_a_budget_that_covers_the_panel_gives_exact_figures():
    found = refine(panel=DEMANDS[:100], budget=700, tolerance=0)
    assert found.n_valued == 100 * len(found.history) <= 700
    assert found.actual_interval == pytest.approx((risk(found.decision, DEMANDS[:100]),) * 2)


def test_rows_that_repeat_are_valued_once_and_need_no_estimate():
    rows = np.tile(DEMANDS[:50], (100, 1))
    found = refine(panel=rows, budget=1000)
    assert found.n_valued == 50 * len(found.history)
    assert found.actual_interval == pytest.approx((risk(found.decision, rows),) * 2, rel=1e-5)


def test_a_failure_under_a_budget_keeps_the_rounds_and_claims_no_interval():
    def failing(order, block):
        assert len(block) != 1000 // 16, "the licence has expired"
        return loss_and_gradient(order, block)

    with pytest.raises(DscenError, match=r"After the last round: .*licence") as caught:
        refine(loss=failing, budget=1000, rounds=2)
    assert caught.value.partial.actual_interval == (-np.inf, np.inf)


@pytest.mark.parametrize("options", [{"gradient": True}, {"gradient": False, "budget": 6000}])
def test_a_plant_that_pays_on_rare_rows_is_built_without_neighbours(options):
    def with_slope(built, block):
        slopes = 1 - 1000 * is_event(block)
        return built[0] * slopes, slopes

    def plain(built, block):
        return with_slope(built, block)[0]

    solve, own = best_of(np.array([[0.0], [1.0]]), plain), [plain, with_slope][options["gradient"]]
    found = refine(panel=NORMAL, solve=solve, loss=own, **options)
    assert found.history.actual[1] == 0
    assert (found.converged, found.decision[0]) == (True, 1)


@pytest.mark.parametrize("level", [None, 0.9])
@pytest.mark.parametrize("kind", PANELS)
@pytest.mark.usefixtures("narrow_search")
def test_the_rows_that_probes_cost_are_counted(kind, level):
    lengths = []

    def counted(order, block):
        lengths.append(len(block))
        return loss(order, block)

    found = refine(kind, gradient=False, loss=counted, level=level, rounds=2)
    assert found.n_valued == sum(lengths)


@pytest.mark.cluster
@pytest.mark.slow
@pytest.mark.parametrize("gradient", [True, False])
def test_the_count_is_the_same_on_every_scheduler(gradient, tmp_path):
    rows = np.random.default_rng(1).lognormal(0, 0.5, (100_000, 6))
    rows[::7, 0] = np.nan
    zarr.create_array(tmp_path / "x.zarr", data=rows, chunks=(10_000, 6))
    panel, log = dscen.open_panel(tmp_path / "x.zarr", missing="drop"), tmp_path / "calls"

    def logged(order, block):
        with log.open("a") as file:
            file.write(f"{len(block)}\n")
        return loss_and_gradient(order, block) if gradient else loss(order, block)

    counts = set()
    for scheduler in (
        lambda: dask.config.set(scheduler="threads"),
        lambda: use_scheduler(workers=2),
    ):
        log.write_text("")
        with scheduler():
            found = refine(panel=panel, loss=logged, gradient=gradient, level=0.95, rounds=2)
        counts |= {found.n_valued, sum(map(int, log.read_text().split()))}
    assert len(counts) == 1


@pytest.mark.parametrize("kind", PANELS)
def test_the_default_level_serves_a_solver_of_the_mean(kind):
    found, rows = refine(kind, gradient=False, level=0.95), DEMANDS[: LENGTHS[kind]]
    assert regret(found.decision, rows) < 0.004


@pytest.mark.parametrize("options", [{"gradient": False}, {}, {"budget": 2000}])
def test_a_right_cvar_excuses_no_wrong_mean(options):
    def capped(order, block):
        losses = np.minimum(np.exp(5 * block[:, 0]), 1.0)
        return (losses, np.zeros(len(block))) if options.get("gradient", True) else losses

    job = {"panel": NORMAL, "loss": capped, "n_scenarios": 1, "level": 0.95, "rounds": 2}
    found = refine(solve=lambda _: [1.0], **job | options)
    assert not found.converged


def test_a_long_gradient_of_low_rank_serves_as_well_as_a_short_one():
    def of_shares(shares, block):
        losses, gradients = loss_and_gradient(shares.reshape(6, 50).sum(axis=1), block)
        return losses, np.repeat(gradients, 50, axis=1)

    found = refine(solve=lambda s: np.repeat(solver()(s) / 50, 50), loss=of_shares, n_scenarios=30)
    assert regret(found.decision.reshape(6, 50).sum(axis=1), DEMANDS) < 0.003


def test_gradients_on_too_long_a_panel_need_a_budget(monkeypatch):
    monkeypatch.setattr("dscen.decisions.tuning.MOST_LISTED_ROWS", 3999)
    with pytest.raises(DscenError, match=r"the limit is 3,999\. Pass a `budget`"):
        refine()
    assert refine(budget=1000, rounds=2).n_valued <= 1000
