"""The lines' contributions to a CVaR, against sorting the rows."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dscen
from dscen import DscenError
from dscen.cli import main

RNG = np.random.default_rng(0)
RETURNS = pd.DataFrame(
    RNG.standard_t(4, (4001, 1)) / 2 + RNG.standard_t(4, (4001, 6)), columns=list("abcdef")
)
HOLDINGS = pd.Series([1, -0.5, 2, 0.3, 1, 0], list("abcdef"))
POSITIONS = -(RETURNS * HOLDINGS).to_numpy()


def contributions(lines, level, weights=None):
    """Fill the tail from the worst total down. Rows of equal totals share alike."""
    weights = np.ones(len(lines)) if weights is None else weights
    totals, left, sums = lines.sum(axis=1), (1 - level) * weights.sum(), 0.0
    for value in np.unique(totals)[::-1]:
        tied = totals == value
        taken = min(left, weights[tied].sum())
        sums, left = sums + taken * np.average(lines[tied], 0, weights[tied]), left - taken
    return sums / ((1 - level) * weights.sum())


def allocation_error(found, actual):
    return np.abs(found - actual).sum() / np.abs(actual).sum()


def test_one_vector_of_holdings_is_allocated_to_its_positions():
    found = dscen.evaluate(RETURNS, HOLDINGS, levels=[0.9, 0.99], allocate=True)
    assert list(found.contributions) == list("abcdef")
    assert list(found.contributions.index) == [0.9, 0.99]
    expected = [contributions(POSITIONS, level) for level in (0.9, 0.99)]
    np.testing.assert_allclose(found.contributions, expected, atol=1e-3)
    np.testing.assert_allclose(found.contributions.sum(axis=1), found.cvar[:, 0], rtol=1e-12)
    plain = dscen.evaluate(RETURNS, HOLDINGS, levels=[0.9, 0.99])
    np.testing.assert_allclose(found.to_pandas(), plain.to_pandas())


@given(seed=st.integers(0, 999), level=st.sampled_from([0.0, 0.5, 0.83, 0.99]))
def test_ties_and_row_weights_split_the_tail_as_sorting_would(seed, level):
    rng = np.random.default_rng(seed)
    lines, weights = rng.integers(-3, 4, (60, 3)).astype(float), rng.random(60)
    panel = dscen.open_panel(lines, row_weights=weights)
    for budget in (None, 100):
        found = dscen.evaluate(panel, lambda x: x, levels=level, allocate=True, budget=budget)
        expected = contributions(lines, level, weights)
        np.testing.assert_allclose(found.contributions.iloc[0], expected, atol=1e-9)


def test_a_budget_allocates_a_total_that_is_not_linear():
    def lines(x):
        return np.c_[np.maximum(x[:, 0] + x[:, 1] - 1, 0), np.abs(x[:, 2]), -0.5 * x[:, 3]]

    found = dscen.evaluate(RETURNS, lines, levels=0.95, allocate=True, budget=400)
    actual = contributions(lines(RETURNS.to_numpy()), 0.95)
    assert allocation_error(found.contributions.to_numpy()[0], actual) < 0.03
    assert found.contributions.to_numpy().sum() == pytest.approx(found.cvar[0, 0], rel=1e-12)
    assert found.mean.shape == (1,)


@pytest.mark.tails
def test_extract_fits_the_contributions_and_check_grades_by_them():
    options = {"loss": HOLDINGS, "levels": 0.99}
    actual = contributions(POSITIONS, 0.99)
    for allocate, grade in [(False, "amber"), (True, "green")]:
        scenarios = dscen.extract(RETURNS, n_scenarios=100, allocate=allocate, **options)
        claimed = contributions(POSITIONS[scenarios.rows], 0.99, scenarios.weights)
        found = dscen.check(scenarios, RETURNS, allocate=True, **options)
        assert found.allocation_error == pytest.approx(
            [allocation_error(claimed, actual)], abs=1e-4
        )
        assert (found.grade, scenarios.exact) == (grade, True)
        assert dscen.check(scenarios, RETURNS, **options).grade == "green"
    assert found.allocation_error[0] < 0.005
    assert "its allocation by" in found.verdict


@pytest.mark.tails
def test_300_scenarios_allocate_real_returns_to_a_percent(real_file):
    panel = dscen.open_panel(real_file("ftse100_returns.parquet"))
    options = {"loss": np.full(64, 1 / 64), "allocate": True}
    scenarios = dscen.extract(panel, n_scenarios=300, **options)
    assert dscen.check(scenarios, panel, **options).allocation_error.max() < 0.01


def test_allocate_needs_a_loss():
    scenarios = dscen.Scenarios(points=RETURNS[:2], weights=[0.5, 0.5])
    with pytest.raises(DscenError, match="`allocate` needs a `loss`"):
        dscen.extract(RETURNS, allocate=True)
    with pytest.raises(DscenError, match="`allocate` needs a `loss`"):
        dscen.check(scenarios, RETURNS, allocate=True)


def test_the_commands_allocate(tmp_path, monkeypatch, capsys, blank_figures):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("returns.csv", index=False)
    HOLDINGS.to_frame().T.to_csv("book.csv", index=False)
    own = ["--portfolios", "book.csv", "--allocate"]
    made = ["-n", "90", "-o", "set.parquet"]
    assert main(["extract", "returns.csv", *own, *made]) == 0
    capsys.readouterr()
    assert main(["check", "set.parquet", "returns.csv", *own, "--json", "--report", "r.html"]) == 0
    errors = json.loads(capsys.readouterr().out)["allocation_error"]
    assert len(errors) == 2
    assert max(errors) < 0.05
    assert "its allocation by" in (tmp_path / "r.html").read_text("utf-8")


def test_what_is_not_held_contributes_nothing():
    x = np.random.default_rng(0).standard_t(5, (40_000, 4))
    found = dscen.evaluate(x, [1, 2, 0, -0.5], levels=[0.95, 0.995], allocate=True)
    assert found.contributions["x2"].tolist() == [0, 0]
