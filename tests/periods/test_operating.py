"""`refine(operate=...)`, for models that can only be run on the whole series."""

import numpy as np
import pytest

import dscen
from dscen.periods import tuning
from dscen.periods.assignment import swapped

STRESS = {"demand": 1, "wind": -1.5, "solar": -1.5}
DAYS = {"period": "1D", "n_scenarios": 8, "n_segments": 3}
pytestmark = pytest.mark.filterwarnings("ignore:`refine` has not converged")


def scripted(hours, answers, **options):
    """Each decision is its round's number from 0, and `operate` gives that round's answer."""
    seen = []

    def solve(periods):
        seen.append(periods)
        return len(seen) - 1

    def operate(number):
        answer = answers[number]
        return np.full(len(hours), answer) if isinstance(answer, float) else answer

    options = {"n_segments": 20, "rounds": len(answers), "stress": STRESS} | options
    return dscen.refine(hours, solve, operate=operate, **options), seen


@pytest.mark.parametrize("options", [{}, DAYS])
def test_it_returns_the_cheapest_round_after_three_without_a_gain(hours, options):
    costs = [-10.0, -9.0, -12.0, -12.01, -3.0, -12.0, -99.0]
    found, seen = scripted(hours[:720], costs, **options)
    assert found.history["actual"].tolist() == pytest.approx(costs[:6])
    assert (found.decision, found.converged, found.actual) == (3, True, pytest.approx(-12.01))
    assert found.scenarios is seen[3]
    assert np.isnan(found.claimed) and "mean cost of -12.01" in repr(found)


def test_running_out_of_rounds_warns(hours):
    with pytest.warns(dscen.DscenWarning, match="cheapest was round 2 of 4"):
        found, _ = scripted(hours[:100], [5.0, 4.0, 4.0, 6.0])
    assert not found.converged


@pytest.mark.parametrize("with_prices", [True, False])
def test_segments_end_where_the_prices_jump(hours, with_prices):
    costs = np.zeros(len(hours))
    costs[1003:1010] = 50.0
    answer = (np.ones(len(hours)), costs[:, None]) if with_prices else costs
    _, (first, second) = scripted(hours, [answer, answer])
    assert not {1003, 1010} & set(first.durations.cumsum())
    assert {1003, 1010} <= set(second.durations.cumsum())


def test_periods_come_to_have_the_cost_of_the_whole_series(hours):
    """The dear days are none that the series could foretell."""
    costs = np.repeat(np.random.default_rng(0).exponential(size=120) ** 2, 24)
    _, (first, second) = scripted(hours, [costs, costs], **DAYS | {"n_scenarios": 12})
    errors = [abs(p.weights @ costs[24 * p.positions] / costs.mean() - 1) for p in (first, second)]
    assert errors[1] < min(0.1, errors[0] / 2)
    reasons = dict(zip(second.positions, second.stats["reasons"], strict=True))
    assert "dearest in round 1" in reasons[costs.argmax() // 24]
    assert second.exact
    assert np.array_equal(second.assignment[second.positions], range(12))
    assert np.abs(second.counts - 120 * second.weights).max() <= 1


def test_the_dearest_period_of_a_long_panel_becomes_a_candidate(hours, monkeypatch):
    monkeypatch.setattr(tuning, "SAMPLE_PERIODS", 1)
    monkeypatch.setattr(tuning, "SWAP_REACH", 2)  # The map is not judged here.
    monkeypatch.setattr(tuning, "SWAP_SWEEPS", 1)
    costs = np.ones(len(hours))
    costs[1500] = 100.0
    _, (_, second) = scripted(hours, [costs, costs], period=1, n_scenarios=8, n_segments=None)
    assert 1500 in second.positions


def test_no_single_swap_improves_a_mended_map(monkeypatch):
    monkeypatch.setattr(tuning, "SWAP_SWEEPS", 50)
    rng = np.random.default_rng(0)
    own, typical, start = rng.normal(size=(25, 2)), rng.normal(size=(4, 2)), np.arange(25) % 4

    def cost(assignment):
        gaps = typical[assignment] - own
        errors = np.cumsum(gaps - gaps.mean(axis=0), axis=0)
        return 25 * errors.var(axis=0).sum() + tuning.SWAP_LIKENESS * np.sum(gaps**2)

    found = swapped(start, np.arange(4), own, typical)
    assert sorted(found) == sorted(start) and found[:4].tolist() == [0, 1, 2, 3]
    assert cost(found) < cost(start)
    for i, j in zip(*np.triu_indices(21, 1), strict=True):
        other = found.copy()
        other[[i + 4, j + 4]] = found[[j + 4, i + 4]]
        assert cost(other) >= cost(found) - 1e-9


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (np.ones(99), "each of the panel's 100 rows"),
        (None, "got None"),
        (np.ones((100, 2)), r"costs of shape \(100, 2\)"),
        ((np.ones(100), np.ones((2, 100))), "real prices"),
        (np.where(np.arange(100) == 7, np.inf, 1), "inf among the costs of row 7"),
    ],
)
def test_a_bad_answer_keeps_the_rounds_before_it(hours, answer, cause):
    with pytest.raises(dscen.DscenError, match=f"In round 2: .*{cause}") as caught:
        scripted(hours[:100], [3.0, answer])
    assert caught.value.partial.actual == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"operate": print, "n_segments": 5, "loss": print}, "leave out `loss`"),
        ({"operate": print}, "pass `n_segments`"),
        ({"operate": print, "n_segments": 5, "n_scenarios": 5}, "leave out `n_scenarios`"),
        ({"operate": print, "period": "1D"}, "`n_scenarios` must be"),
        ({"n_segments": 5, "n_scenarios": 5}, "needs `operate`"),
        ({}, "`n_scenarios` must be"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(hours, options, cause):
    with pytest.raises(dscen.DscenError, match=cause):
        dscen.refine(hours, print, **options)
