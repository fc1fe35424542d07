"""Every function takes a sketch, speaks of its panel, and claims no more than the sketch holds."""

import numpy as np
import pandas as pd
import pytest

import dscen
from tests import oracles

X = np.random.default_rng(0).standard_t(5, (30_000, 2))
FRAME = pd.DataFrame(X, pd.date_range("2000", periods=len(X), freq="h", name="time"), ["a", "b"])


@pytest.fixture(scope="module")
def sketch():
    return dscen.sketch(FRAME, size=2000)


def says_sketch(notes):
    return any("those of a sketch" in note for note in notes)


@pytest.mark.parametrize("suffix", [None, "parquet", "zarr"])
def test_scenarios_from_a_sketch_are_exact_rows_of_its_panel(sketch, suffix, tmp_path, recwarn):
    source = sketch if suffix is None else tmp_path / f"sketch.{suffix}"
    if suffix:
        sketch.save(source)
    found = dscen.extract(source, tails=False)
    oracles.assert_exact_rows(found, X, 1)
    assert list(found.labels["time"]) == list(FRAME.index[found.rows])
    assert [found.stats[key] for key in ("n_rows", "n_positions", "total_weight")] == [len(X)] * 3
    assert says_sketch(found.stats["notes"])
    assert not recwarn
    if suffix:
        with pytest.raises(dscen.DscenError):
            found.save(source)


def test_a_sketch_in_an_object_store_is_known_too(sketch, s3_bucket):
    for name in ("sketch.parquet", "sketch.zarr"):
        sketch.save(f"{s3_bucket}/{name}")
        oracles.assert_exact_rows(dscen.extract(f"{s3_bucket}/{name}", tails=False), X, 1)


@pytest.mark.parametrize(
    ("options", "lacking", "exact"),
    [
        ({"order": 2}, "moments above degree 2", False),
        ({"features": np.tanh}, "features' means", False),
        ({"keep_extremes": True}, "minima and maxima", True),
    ],
)
def test_what_the_sketch_does_not_hold_is_not_called_exact(sketch, options, lacking, exact):
    with pytest.warns(dscen.DscenWarning, match=lacking):
        found = dscen.extract(sketch, tails=False, **options)
    assert (found.exact, found.stats["exact_degree"]) == (exact, 2)
    assert not found.stats["exact_guaranteed"]
    assert not found.stats.get("exact_features")


def test_a_sketch_that_is_the_whole_panel_holds_everything(recwarn):
    found = dscen.extract(dscen.sketch(X[:500]), 2, tails=False)
    oracles.assert_exact_rows(found, X[:500], 2)
    assert not recwarn


def test_keep_takes_the_panels_positions(sketch):
    assert sketch.rows[700] in dscen.extract(sketch, keep=[sketch.rows[700]], tails=False).rows
    absent = np.setdiff1d(np.arange(100), sketch.rows)[0]
    with pytest.raises(dscen.DscenError, match=f"row {absent} of the panel"):
        dscen.extract(sketch, keep=[absent])


def test_a_sketch_of_a_sketch_speaks_of_the_first_panel(sketch):
    smaller = dscen.sketch(sketch, size=200)
    oracles.assert_exact_rows(smaller, X, 1)
    assert (smaller.stats["n_rows"], smaller.stats["is_whole"]) == (len(X), False)
    assert not dscen.sketch(sketch).stats["is_whole"]


def test_check_says_that_it_saw_a_sketch(sketch):
    own, foreign = dscen.extract(sketch, tails=False), dscen.extract(FRAME[:-1], tails=False)
    checked = dscen.check(own, sketch)
    assert (checked.from_panel, checked.exact, checked.n_rows) == (True, True, len(X))
    assert checked.verdict.startswith("Against a sketch")
    assert dscen.check(foreign, sketch).from_panel is None
    assert np.array_equal(own.fetch(sketch, ["a", "b"]), own.points)
    with pytest.warns(dscen.DscenWarning, match="up to degree 4"):
        assert not dscen.check(sketch, sketch, order=2).exact


def test_evaluate_gives_the_panels_worst_row_and_close_figures(sketch):
    figures, losses = dscen.evaluate(sketch, [1, 2], levels=[0.999]), -X @ [1, 2]
    assert figures.worst["row"][0] == losses.argmax()
    assert figures.cvar.item() == pytest.approx(np.sort(losses)[-30:].mean(), rel=0.01)
    assert says_sketch([repr(figures)])


@pytest.mark.usefixtures("narrow_search")
def test_refine_and_plan_say_so_too(sketch):
    refined = dscen.refine(sketch, lambda _: np.array([0.5, 0.5]), n_scenarios=20, tolerance=0.05)
    assert np.array_equal(refined.scenarios.points, X[refined.scenarios.rows])
    assert repr(refined).endswith("on the sketch")
    assert any("sketch" in sentence for sentence in dscen.plan(sketch).advice)


def test_marks_cannot_be_taken_out_of_a_sketch():
    sketch = dscen.sketch(np.random.default_rng(0).integers(0, 9, (5000, 2)), size=50)
    with pytest.raises(dscen.DscenError, match="Sketch the panel again"):
        dscen.open_panel(sketch, na_values=[8], missing="drop")


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".zarr"])
@pytest.mark.parametrize("method", ["omp", "covariance"])
def test_a_saved_result_keeps_its_weights(tmp_path, suffix, method):
    x, path = np.random.default_rng(0).lognormal(size=(500, 2)), tmp_path / f"result{suffix}"
    dscen.extract(x, method=method).save(path)
    as_before = {"row_weights": "probability", "index": "row"} if method == "omp" else {}
    for options in ({}, {"variables": ["x0", "x1"]}, as_before):
        panel = dscen.open_panel(path, **options)
        assert panel.variables == ("x0", "x1")
        assert dscen.extract(panel, tails=False).mean() == pytest.approx(x.mean(axis=0))
    with pytest.raises(dscen.DscenError, match="row-weights"):
        dscen.open_panel(path, row_weights="x0")


def test_a_result_is_found_alone_in_a_folder_and_can_be_read_as_a_plain_table(tmp_path):
    x = np.random.default_rng(0).lognormal(size=(500, 2))
    dscen.extract(x).save(tmp_path / "result.parquet")
    for source in (tmp_path, str(tmp_path / "*.parquet")):
        assert dscen.extract(source, tails=False).mean() == pytest.approx(x.mean(axis=0))
    plain = dscen.open_panel(tmp_path / "result.parquet", variables=["probability", "x0"])
    assert dscen.extract(plain, tails=False).mean()[0] == pytest.approx(1 / plain.n_rows)
