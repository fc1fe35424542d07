import base64
import re
import xml.etree.ElementTree as ET

import matplotlib
import numpy as np
import pandas as pd
import pytest

import dscen

LINE = "periods hours.csv -n 8 -o typical.csv"
NAME = "<b>$wind$, on=shore</b>"


@pytest.fixture
def frame(hours, tmp_path):
    frame = hours[3:].rename(columns={"wind": NAME}).round(6)
    frame.to_csv(tmp_path / "hours.csv")
    return frame


def test_the_command_writes_the_periods_the_map_and_a_report(command, frame, tmp_path):
    flags = "--assignment map.csv --report page.html --keep 2030-02-03,7 --stress"
    run = command(f"{LINE} {flags}", f"demand=1,{NAME}=-1.5e0")
    assert run.status == 0, run.err
    found = dscen.typical_periods("hours.csv", 8, stress={"demand": 1, NAME: -1.5}, keep=[33, 7])
    assert np.array_equal(dscen.load("typical.csv").weights, found.to_scenarios().weights)
    assert re.search(r"2030-02-03 .* asked for", run.out)
    assert re.search(r"Irregular  1, .*2030-01-01 03:00", run.out)
    mapped = pd.read_csv("map.csv", parse_dates=["start"])
    assert mapped["period"].tolist() == found.assignment.tolist()
    assert mapped["start"].tolist() == [frame.index[0], *frame.index[21::24]]
    assert mapped["regular"].tolist() == [False] + [True] * 119
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "<b>" not in page
    assert "peak of demand - 1.5 &lt;b&gt;$wind$" in page
    images = [base64.b64decode(code) for code in re.findall(r'base64,([^"]+)"', page)]
    curves, profiles, calendar, course = (
        "".join(ET.fromstring(image).itertext()) for image in images
    )
    assert NAME in curves and NAME in profiles and "2030-02-03" in calendar
    assert f"Running sum of demand - 1.5 {NAME}" in course


def test_json_and_a_second_run_over_the_first(command, frame):
    for _ in range(2):
        facts = command(f"{LINE} --period 7D --assignment map.csv --json").facts()
    assert (facts["n_periods"], facts["exact"], sum(facts["counts"])) == (8, True, 18)
    assert (facts["n_irregular"], facts["time_labels"]) == (2, ["time"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--assignment hours.csv", "is the source"),
        ("--assignment typical.csv", "is the output"),
        ("--assignment notes.csv", "not an unchanged map of dscen"),
        ("--assignment map.txt", "does not end in .csv"),
        ("--stress demand=1,solar", "with a number"),
        ("--stress demand=1,demand=2", "each name once"),
        ("--period 1M", "fixed length"),
    ],
)
def test_bad_flags_write_nothing(command, frame, tmp_path, flags, cause):
    (tmp_path / "notes.csv").write_text("mine")
    run = command(f"{LINE} {flags}")
    assert (run.status, cause in run.err) == (2, True), run.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hours.csv", "notes.csv"]
    assert (tmp_path / "notes.csv").read_text() == "mine"


@pytest.mark.filterwarnings("ignore:No 8 periods")
def test_missed_means_are_status_3_only_where_they_are_promised(command, frame):
    assert command("periods hours.csv -n 2 -o typical.csv").status == 0
    frame.assign(spike=np.eye(len(frame), 1)).to_csv("hours.csv")
    assert command(LINE).status == 3


def test_plot_draws_the_curves_of_the_panel_that_it_is_given(hours):
    matplotlib.use("agg")
    found = dscen.typical_periods(hours, 6)
    for panel, factor in ((None, 1), (2 * hours, 2)):
        figure = found.plot(panel)
        profiles, curves = (side.axes[0] for side in figure.subfigs)
        assert np.array_equal([line.get_ydata() for line in profiles.lines], found.paths[..., 0])
        median = np.interp(0.5, *curves.lines[0].get_data())
        assert median == pytest.approx(factor * hours["demand"].median(), rel=2e-3)
        matplotlib.pyplot.close(figure)
