import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen.cli import main
from tests import oracles

ABC = ["a", "b", "c"]


@pytest.fixture
def scenarios(table):
    return dscen.extract(table, by="zone", tails=False)


def test_each_group_is_measured_as_by_plain_loops(table, small_blocks):
    weights, rows = np.random.default_rng(1).exponential(size=3000), np.arange(0, 3000, 20)
    x = table[ABC].to_numpy()
    pooled = dscen.Scenarios(
        points=x[rows], weights=np.full(150, 1 / 150), rows=rows, variables=ABC
    )
    checked = dscen.check(pooled, dscen.open_panel(table, row_weights=weights), by="zone")
    found = checked.groups
    assert list(found.index) == ["north", "south", "west"]
    for zone, row in found.iterrows():
        inside = (table.zone == zone).to_numpy()
        own = rows[inside[rows]]
        equal = np.full(len(own), 1 / len(own))
        assert row.share == pytest.approx(weights[inside].sum() / weights.sum())
        assert (row.n_scenarios, row.scenario_share) == pytest.approx((len(own), len(own) / 150))
        error = oracles.moment_gaps(x[inside], x[own], equal, 2, weights[inside])[0]
        assert row.moment_error == pytest.approx(error)
        z, points, shares = (
            a.astype(float) for a in oracles.standardise(x[inside], x[own], weights[inside])
        )
        for family in ("long_only", "short_only", "long_short"):
            p = getattr(checked, family).directions.T
            ratios = [
                oracles.cvar(-points @ p, equal, level) / oracles.cvar(-z @ p, shares, level)
                for level in (0.95, 0.99)
            ]
            assert row[family] == pytest.approx(np.median(np.abs(np.array(ratios) - 1)), abs=1e-4)


def test_a_broken_promise_in_groups_is_not_green(table):
    table = table[:300]
    whole = dscen.extract(table, by="zone", n_scenarios=300)
    assert dscen.check(whole, table, by="zone").grade == "green"
    # Without positions the scenarios' own labels count, and these are shuffled.
    mixed = replace(whole, rows=None, labels=whole.labels.sample(frac=1, random_state=0))
    found = dscen.check(mixed, table, by="zone")
    assert found.exact and found.grade == "amber"
    assert "groups not as exact as promised" in found.verdict
    unpromised = replace(mixed, stats={})
    assert dscen.check(unpromised, table, by="zone").grade == "green"


def test_groups_without_scenarios_and_scenarios_without_groups(table, scenarios):
    renamed = replace(scenarios, rows=None, labels=scenarios.labels.replace("west", "east"))
    found = dscen.check(renamed, table, by="zone")
    assert found.groups.loc["west", "n_scenarios"] == 0
    assert found.to_dict()["groups"][2]["moment_error"] is None
    assert 'no scenario: "west"' in str(found) and 'panel lacks: "east"' in str(found)


def test_groups_by_a_variable_a_missing_label_and_one_row():
    frame = pd.DataFrame({"k": [0.0, 0, 0, 1], "g": ["u", None, None, "u"], "a": [1.0, 2, 4, 8]})
    found = dscen.check(dscen.extract(frame, n_scenarios=4), frame, by=["k", "g"])
    assert found.variables == ("k", "a")
    assert found.groups.share.tolist() == [0.25, 0.5, 0.25]
    assert found.groups[["moment_error", "long_only", "long_short"]].max(axis=None) < 1e-4
    assert [row["group"] for row in found.to_dict()["groups"]] == ["0/u", "0/None", "1/u"]


@pytest.mark.usefixtures("blank_figures")
def test_the_commands_say_what_is_exact_in_groups(table, tmp_path, capsys):
    source, output, page = (str(tmp_path / name) for name in ("t.csv", "s.csv", "r.html"))
    table[:600].replace("west", "<b>west").to_csv(source, index=False)
    flags = ["--by", "zone", "--no-tails", "-n", "12", "-o", output, "--report", page]
    assert main(["extract", source, *flags]) == 0
    printed = capsys.readouterr().out
    assert "3 groups by zone, each with its exact share, and exact mean\n" in printed
    assert "overall, exact mean, approximate" in printed
    html = (tmp_path / "r.html").read_text()
    assert "&lt;b&gt;west" in html and "groups exact, as promised" in html
    assert main(["check", output, source, "--by", "zone", "--json"]) == 0
    groups = json.loads(capsys.readouterr().out)["groups"]
    assert [(row["n_scenarios"], row["exact_degree"]) for row in groups] == [(4, 1)] * 3
