"""What the summary and the report say of a reduction."""

import matplotlib
import numpy as np
import pandas as pd
import pytest

import dscen

STRESS = {"demand": 1, "wind": -1.5, "solar": -1.5}


def notes(found):
    return " ".join(found.stats["notes"])


@pytest.mark.parametrize("line", ["periods -n 6 --n-segments 3", "segments -n 25"])
def test_the_summed_stress_and_the_lulls_are_those_of_the_expanded_series(
    command, hours, tmp_path, monkeypatch, line
):
    drawn = {}

    def record(figure, *_, **__):
        for axes in figure.axes:
            drawn[axes.get_title("left")] = [curve.get_ydata() for curve in axes.lines]

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", record)
    hours.to_csv(tmp_path / "hours.csv")
    flags = "-o found.parquet --report page.html --stress demand=1,wind=-1.5,solar=-1.5"
    assert command(f"{line} hours.csv {flags}").status == 0
    found, swings = dscen.Periods.load("found.parquet"), []
    mean_supply = (hours["wind"] + hours["solar"]).mean()
    sides = zip(
        (hours.to_numpy(), found.expand(found.paths)),
        drawn["Running sum of demand - 1.5 wind - 1.5 solar"],
        drawn["The deepest lull of each length"],
        strict=True,
    )
    for values, sums, lulls in sides:
        days = pd.DataFrame(values.reshape(-1, 24, 3).mean(axis=1), columns=hours.columns)
        stress, supply = days @ pd.Series(STRESS), days["wind"] + days["solar"]
        expected = np.append(0, (stress - stress.mean()).cumsum())
        assert sums == pytest.approx(expected, abs=1e-9)
        assert lulls[6] == pytest.approx(supply.rolling(7).mean().min() / mean_supply)
        swings.append(np.ptp(expected))
    assert found.stats["swing_errors"] == pytest.approx([swings[1] / swings[0] - 1])


def test_a_summed_stress_that_is_far_off_is_noted(hours):
    assert "swings 100% less" in notes(dscen.segments(hours, 1, stress=STRESS))
    assert "swings" not in notes(dscen.segments(hours, 300, stress=STRESS))


def test_a_stress_in_unlike_units_is_noted(hours):
    in_gw = hours.assign(demand=60 * hours["demand"])
    assert "is nearly demand alone" in notes(dscen.segments(in_gw, 50, stress=STRESS))
    for panel, stress in ((hours, STRESS), (in_gw, {"demand": 1})):
        assert "alone" not in notes(dscen.segments(panel, 50, stress=stress))


def test_a_cut_off_week_is_noted(hours):
    assert "by 144 steps in all" in notes(dscen.typical_periods(hours, 5, period="7D"))
    assert "cut off" not in notes(dscen.typical_periods(hours[:-24], 5, period="7D"))


def test_stresses_have_names_and_tuples_name_series(hours):
    columns = pd.MultiIndex.from_product([["north"], hours.columns])
    stress = {"net": {("north", "demand"): 1, ("north", "wind"): -1}, "dark": [0, 0, -1]}
    found = dscen.typical_periods(hours.set_axis(columns, axis=1), 6, stress=stress)
    assert found.stats["stresses"] == ["net", "dark"]
    peak = (hours["demand"] - hours["wind"]).argmax() // 24
    assert "peak of net" in found.stats["reasons"][found.positions.tolist().index(peak)]


def test_plot_names_the_series_that_it_left_out():
    matplotlib.use("agg")
    names = list("abcdefgh")
    values = np.random.default_rng(0).random((100, 8))
    figure = dscen.segments(pd.DataFrame(values, columns=names), 10).plot()
    drawn = {axes.get_title("left") for axes in figure.axes}
    left_out = figure.get_supxlabel().partition("Left out: ")[2]
    assert {name for name in names if name in left_out} == set(names) - drawn != set()
    matplotlib.pyplot.close(figure)


def test_what_cannot_fit_is_refused_before_any_pass(monkeypatch):
    monkeypatch.setattr("dscen.periods.options.memory_here", lambda: 2**30)
    steps, stages = np.zeros((876_000, 1)), []
    with pytest.raises(dscen.DscenError, match=r"1,000 of 876,000 periods.*9\.8 GiB"):
        dscen.typical_periods(steps, 1000, period=1, progress=stages.append)
    with pytest.raises(dscen.DscenError, match="Merging 876,000 steps"):
        dscen.segments(steps, 1000, progress=stages.append)
    assert not stages
