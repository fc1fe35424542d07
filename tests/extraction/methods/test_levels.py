"""`levels` and `loss`: the tails that the user asks about."""

import numpy as np
import pandas as pd
import pytest

import dscen
from tests import oracles, sparing


def heavy_rows(n_rows, width, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_t(5, (n_rows, width)) + rng.standard_t(5, (n_rows, 1))


def errors(scenarios, rows, loss, level):
    """The relative errors of each loss's VaR and CVaR, as (2, k)."""
    even = np.full(len(rows), 1 / len(rows))
    actual = [oracles.risks(column, even, level) for column in loss(rows).T]
    claimed = [
        oracles.risks(column, scenarios.weights, level) for column in loss(scenarios.points).T
    ]
    return np.abs(np.divide(claimed, actual) - 1).T


def layers(x):
    return np.clip(x - 4, 0, 12)


@pytest.mark.parametrize("atoms_per_mean", [2, np.inf], ids=["drawn", "searched"])
def test_a_large_set_uses_the_few_rows_of_a_far_tail(atoms_per_mean, monkeypatch):
    sparing.call_counts_large(monkeypatch, 100, atoms_per_mean)
    rows, holdings = heavy_rows(30_000, 2), np.random.default_rng(1).standard_normal((2, 9))
    found = dscen.extract(rows, n_scenarios=300, levels=(0.99, 0.9995))
    assert np.median(errors(found, rows, lambda x: x @ holdings, 0.9995)[1]) < 0.01


def test_a_far_level_is_kept_on_a_panel_longer_than_the_sample():
    rows, holdings = heavy_rows(300_000, 3), np.random.default_rng(1).standard_normal((3, 12))
    scenarios = dscen.extract(rows, n_scenarios=60, levels=0.9999)
    assert scenarios.exact
    assert scenarios.stats["levels"] == [0.9999]
    assert scenarios.stats["notes"] == []
    assert np.median(errors(scenarios, rows, lambda x: x @ holdings, 0.9999)[1]) < 0.03


def test_the_default_levels_may_be_spelled_out():
    rows = heavy_rows(400, 2)
    default = dscen.extract(rows, n_scenarios=12)
    assert default.stats["levels"] == [0.95, 0.99]
    assert np.array_equal(
        default.weights, dscen.extract(rows, n_scenarios=12, levels=[0.99, 0.95]).weights
    )


def test_a_loss_is_kept_though_its_function_sees_few_of_the_rows():
    rows, seen = heavy_rows(400_000, 3), []

    def counted(x):
        seen.append(len(x))
        return layers(x)

    scenarios = dscen.extract(rows, n_scenarios=60, levels=[0.995], loss=counted, tails=False)
    assert scenarios.exact
    assert sum(seen) <= 150_000
    of_var, of_cvar = errors(scenarios, rows, layers, 0.995)
    assert of_var.max() < 0.05
    assert of_cvar.max() < 0.015


def test_holdings_on_a_wide_panel_are_aligned_by_name():
    frame = pd.DataFrame(heavy_rows(3000, 160)).add_prefix("asset")
    holdings = {"asset7": 1.0, "asset3": -2.0}
    scenarios = dscen.extract(frame, n_scenarios=30, levels=[0.995], loss=holdings)
    found = errors(scenarios, frame.to_numpy(), lambda x: 2 * x[:, [3]] - x[:, [7]], 0.995)
    assert found.max() < 0.05


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: np.minimum(x[:, :1], 3.0),
        lambda x: 1e6 + x[:, :1],
        lambda x: np.column_stack([x[:, 0] > 5, np.full(len(x), 0.1)]),
    ],
    ids=["capped", "offset", "indicator and constant"],
)
def test_awkward_losses_are_kept(loss):
    rows = heavy_rows(3000, 2)
    scenarios = dscen.extract(rows, n_scenarios=20, levels=[0.99], loss=loss, tails=False)
    actual, claimed = (loss(x)[:, 0].astype(float) for x in (rows, scenarios.points))
    cvar = oracles.risks(actual, np.full(3000, 1 / 3000), 0.99)[1]
    gap = oracles.risks(claimed, scenarios.weights, 0.99)[1] - cvar
    assert abs(gap) < 0.02 * (cvar - actual.mean())


def test_a_level_beyond_the_rows_gets_a_note_and_the_worst_row():
    rows = heavy_rows(500, 2)
    scenarios = dscen.extract(rows, n_scenarios=20, levels=[0.9, 0.9999], loss=[-1, 0])
    assert "500 rows do not reach the level 0.9999" in scenarios.stats["notes"][0]
    assert rows[:, 0].argmax() in scenarios.rows


def test_too_few_scenarios_for_a_level_get_notes():
    scenarios = dscen.extract(heavy_rows(5000, 4), n_scenarios=5, levels=[0.999], loss=layers)
    notes = " ".join(scenarios.stats["notes"])
    assert "too small for the level 0.999" in notes
    assert "too small for `loss` at the level 0.999" in notes


@pytest.mark.parametrize("levels", [[], 99, [0.05], [0.999999], "0.99", [np.nan], [[0.9]], True])
def test_bad_levels_are_refused(levels):
    with pytest.raises(dscen.DscenError, match="`levels` must list probabilities"):
        dscen.extract(heavy_rows(50, 2), levels=levels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 0.9, "tails": False}, "keeps none"),
        ({"levels": 0.9, "method": "covariance"}, "cannot honour `levels`"),
        ({"loss": [1, 1], "method": "maxvol"}, "cannot honour `loss`"),
        ({"loss": [1, 1, 1]}, "shape"),
        ({"loss": lambda x: x - x.mean(axis=0)}, "that row alone"),
    ],
)
def test_options_that_cannot_work_are_refused_before_the_long_pass(options, message):
    reports = []
    with pytest.raises(dscen.DscenError, match=message):
        dscen.extract(heavy_rows(50, 2), progress=reports.append, **options)
    assert reports == []


def test_a_plan_takes_the_options_without_calling_the_loss():
    rows = np.zeros((1_000_000, 2))
    plan = dscen.plan(rows, n_scenarios=100, levels=[0.999], loss=lambda x: 1 / 0)
    assert plan.client_memory > dscen.plan(rows, n_scenarios=100).client_memory


def test_a_checkpoint_resumes_with_levels_and_a_loss(tmp_path):
    rows = heavy_rows(2000, 2)
    options = {"n_scenarios": 12, "levels": [0.999], "loss": layers, "checkpoint": tmp_path}
    first, second = dscen.extract(rows, **options), dscen.extract(rows, **options)
    assert second.stats["resumed"]
    assert np.array_equal(first.weights, second.weights)
