"""The recipes of the page on risk figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import oracles
from tests.manual import examples

CAPITAL, OUTSIDE = examples("risk.md")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(code):
    names = {"__name__": "recipe"}
    exec(code, names)
    return names


def test_the_capital_and_its_allocation_are_near_those_of_all_years(blank_figures):
    made = run(CAPITAL)
    lines = made["lines"](made["years"])
    totals = lines.sum(axis=1)
    capital = np.quantile(totals, 0.995) - totals.mean()
    tail = lines[np.argsort(totals)[-1000:]].mean(axis=0)
    assert made["capital"] == pytest.approx(capital, rel=0.01)
    np.testing.assert_allclose(made["capital_by_line"], capital * tail / tail.sum(), rtol=0.03)


def test_an_outside_system_values_four_batches():
    def model(rows):
        return np.maximum(rows["a"] + rows["b"], 0) + rows["c"].abs()

    for number in range(4):
        assert run(OUTSIDE)["found"] is None
        asked = pd.read_csv("to-value.csv", index_col="id")
        model(asked).rename("loss").to_csv(f"answers-{number}.csv")
    made = run(OUTSIDE)
    assert sum(len(pd.read_csv(file)) for file in Path().glob("answers-*.csv")) == 500
    actual = oracles.cvar(model(made["years"]).to_numpy(), np.full(50_000, 2e-5), 0.995)
    assert made["found"].cvar[0, 0] == pytest.approx(actual, rel=0.01)
