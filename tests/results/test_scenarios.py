import copy
import io
import json
import pickle
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen import DscenError, Scenarios

COUNTS = np.array([1, 4, 2, 3])
POINTS = np.array([[1.0, 5.0], [2.0, -1.0], [3.0, 0.5], [4.0, 2.0]])
REPEATED = np.repeat(POINTS, COUNTS, axis=0)
SCENARIOS = Scenarios(
    points=POINTS,
    weights=COUNTS / 10,
    rows=[0, 1, 3, 4],
    variables=["a", "b"],
    labels=pd.DataFrame({"day": list("mtwf")}),
    order=1,
    method="omp",
    moment_error=np.float64(2e-16),
    exact=np.True_,
    stats={"n_rows": np.int64(5), "seconds": {"moments": 1.0}},
)
PANEL = pd.DataFrame({"day": list("mtxwf"), "a": [1.0, 2, 0, 3, 4], "other": [9, 8, 7, 6, 5]})


@pytest.mark.parametrize(
    "twin", [lambda s: s, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_nothing_can_be_changed(twin):
    scenarios = twin(SCENARIOS)
    with pytest.raises(FrozenInstanceError):
        scenarios.labels = None
    for array in (scenarios.points, scenarios.weights, scenarios.rows):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(TypeError, match="read-only"):
        scenarios.stats["n_rows"] = 0
    scenarios.stats["seconds"].clear()
    labels, frame, dataset = scenarios.labels, scenarios.to_pandas(), scenarios.to_xarray()
    labels.iloc[0, 0] = frame.loc[0, "day"] = "changed"
    frame.loc[0, "a"] = dataset["points"][0, 0] = 99
    assert scenarios.to_pandas().iloc[0].tolist() == [0, "m", 0.1, 1, 5]
    assert json.loads(json.dumps(scenarios.stats))["seconds"] == {"moments": 1.0}
    assert scenarios.exact is True


def test_the_callers_arrays_are_copied_and_put_in_the_order_of_the_rows():
    points = POINTS.copy()
    scenarios = replace(SCENARIOS, points=points, rows=[9, 8, 7, 6])
    points[:] = 0
    assert scenarios.to_pandas().iloc[0].tolist() == [6, "f", 0.3, 4, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": POINTS[0]}, "shape"),
        ({"points": POINTS * np.nan}, "finite"),
        ({"weights": [0.5, 0.5]}, "one for each"),
        ({"weights": [0.5, 0.5, 0, 0]}, "above zero"),
        ({"weights": COUNTS}, "add up to 10"),
        ({"rows": [0, 1, 2, -3]}, "from 0"),
        ({"variables": ["a"]}, "1 names for 2"),
        ({"variables": ["a", "a"]}, "its own name"),
        ({"labels": pd.DataFrame({"day": [1]})}, "1 labels for 4"),
    ],
)
def test_senseless_members_are_refused(change, message):
    with pytest.raises(DscenError, match=message):
        replace(SCENARIOS, **change)


def test_statistics_are_those_of_the_repeated_points():
    np.testing.assert_allclose(SCENARIOS.mean(), REPEATED.mean(axis=0))
    np.testing.assert_allclose(SCENARIOS.covariance(), np.cov(REPEATED.T, bias=True))
    np.testing.assert_allclose(SCENARIOS.expectation(np.exp), np.exp(REPEATED).mean(axis=0))
    assert SCENARIOS.expectation(lambda x: x[:, 0] > 2) == pytest.approx(0.5)
    assert SCENARIOS.quantile([0.5, 0.51]).tolist() == [[2, 0.5], [3, 0.5]]
    assert SCENARIOS.quantile(0.95, "b") == 5
    assert SCENARIOS.cvar(0.8, "b") == pytest.approx(3.5)
    assert SCENARIOS.cvar(0.8, -POINTS[:, 0]) == pytest.approx(-1.5)
    assert SCENARIOS.stats["effective_size"] == pytest.approx(100 / 30)


def test_a_large_offset_costs_the_covariance_no_digits():
    shifted = replace(SCENARIOS, points=POINTS + 1e12)
    np.testing.assert_allclose(shifted.covariance(), SCENARIOS.covariance(), rtol=1e-13)


@pytest.mark.parametrize(
    ("level", "of", "message"),
    [
        (95, None, "from 0 to 1"),
        (np.nan, None, "from 0 to 1"),
        (0.9, "c", "are a, b"),
        (0.9, np.sum, "each of the 4"),
        (0.9, [0.5, 0.5], "each of the 4"),
        (0.9, np.full(4, np.nan), "NaN"),
    ],
)
def test_senseless_questions_are_refused(level, of, message):
    with pytest.raises(DscenError, match=message):
        SCENARIOS.cvar(level, of)


@pytest.mark.filterwarnings("error")
def test_other_columns_are_fetched_at_the_rows():
    assert SCENARIOS.fetch(PANEL, "other").to_dict("list") == {"other": [9, 8, 6, 5]}
    assert list(SCENARIOS.fetch(PANEL)) == ["day", "a", "other"]


def test_a_panel_of_another_length_must_show_that_it_only_grew():
    scenarios = replace(SCENARIOS, stats={"n_positions": len(PANEL)})
    grown = pd.concat([PANEL, PANEL], ignore_index=True)
    assert scenarios.fetch(grown, "other")["other"].tolist() == [9, 8, 6, 5]
    assert scenarios.fetch(PANEL[["other"]])["other"].tolist() == [9, 8, 6, 5]
    with pytest.raises(DscenError, match=r"has changed.*rows, and had"):
        scenarios.fetch(grown[["other"]])


def test_only_groups_that_were_matched_can_be_taken():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.choice(["u", "v"], 400) for name in ("zone", "kind", "day")})
    table["load"] = rng.normal(size=400)
    with pytest.raises(DscenError, match=r"without `by`(.|\n)*by=\['zone'\]"):
        dscen.extract(table, tails=False).groups("zone")
    scenarios = dscen.extract(table, by=["zone", "kind"], tails=False)
    zone = scenarios.groups("zone")["u"]
    rows = table[table["zone"] == "u"]
    assert zone.mean() == pytest.approx([rows["load"].mean()])
    kind = zone.groups("kind")["v"]
    assert kind.mean() == pytest.approx([rows.loc[rows["kind"] == "v", "load"].mean()])
    for grouped in (scenarios, zone, kind):
        with pytest.raises(DscenError, match="neither the share nor the moments"):
            grouped.groups("day")


def test_a_pickle_names_only_the_public_class_and_has_a_version():
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module.partition(".")[0], name))
            return super().find_class(module, name)

    named = set()
    Watching(io.BytesIO(pickle.dumps(SCENARIOS))).load()
    assert {name for package, name in named if package == "dscen"} == {"Scenarios"}
    with pytest.raises(DscenError, match="Update dscen"):
        Scenarios.__new__(Scenarios).__setstate__(SCENARIOS.__getstate__() | {"version": 2})


def test_fetching_from_another_panel_is_refused():
    with pytest.raises(DscenError, match=r"has changed.*'a'"):
        SCENARIOS.fetch(PANEL.assign(a=0.0), "other")
    with pytest.raises(DscenError, match=r"has changed.*'day'"):
        SCENARIOS.fetch(PANEL.assign(day="s").drop(columns="a"), "other")
    with pytest.raises(DscenError, match="only 4 rows"):
        SCENARIOS.fetch(PANEL[:4])
    with pytest.raises(DscenError, match="new points"):
        dscen.covariance_scenarios([0.0], [[1.0]]).fetch(PANEL)


def test_a_plot_is_a_figure():
    assert SCENARIOS.plot().axes


def test_reprs_are_short_and_keep_text_as_text():
    large = Scenarios(points=np.ones((500, 300)), weights=np.full(500, 0.002))
    assert repr(large).startswith("Scenarios: 500 points, 300 variables")
    assert len(repr(large)) < 1500
    assert "exact mean and covariance; moment error 2e-16" in repr(SCENARIOS)
    labels = pd.DataFrame({"<u>": ["<script>"] * 4})
    page = replace(SCENARIOS, variables=["<b>", "b"], labels=labels, method="<i>")._repr_html_()
    assert all(f"&lt;{tag}&gt;" in page and f"<{tag}>" not in page for tag in ("script", *"biu"))


@pytest.mark.parametrize("index", [[2, 0, 1], [30, 10, 20], ["c", "a", "b"]])
def test_a_series_is_aligned_by_number_row_or_label(index):
    labels = pd.DataFrame({"day": ["a", "b", "c"]})
    found = Scenarios(points=np.eye(3), weights=[0.5, 0.3, 0.2], rows=[10, 20, 30], labels=labels)
    assert found.expectation(pd.Series([100.0, 1.0, 10.0], index=index)) == pytest.approx(23.5)
    with pytest.raises(DscenError, match="cannot be aligned"):
        found.expectation(pd.Series([1.0, 2.0, 3.0], index=["x", "y", "z"]))


def test_a_pickle_of_the_first_release_loads_whole():
    found = pickle.loads((Path(__file__).parent / "version_1" / "scenarios.pickle").read_bytes())
    assert (found.points.tolist(), found.weights.tolist()) == ([[1.5, -2], [0, 4]], [0.25, 0.75])
    assert (found.rows.tolist(), found.variables) == ([3, 8], ("a", "b"))
    assert (found.order, found.method, found.moment_error, found.exact) == (1, "omp", 1e-16, True)
    assert found.stats == {"effective_size": 1.6, "n_rows": 10, "notes": ["kept"]}
