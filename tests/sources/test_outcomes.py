"""Tables of events with `n_outcomes`, and SciPy's sparse arrays, against their dense forms."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import dscen
from dscen.cli import main
from tests.sources.reading import advice, refusal, rows_of

YEARS, NAMES = 600, ["wind", "quake", "flood"]
OPTIONS = {"pivot": ("contract", "loss"), "index": "year", "n_outcomes": YEARS}
_rng = np.random.default_rng(0)
EVENTS = pd.DataFrame(
    {
        "year": _rng.integers(1, YEARS + 1, 450),
        "contract": NAMES * 150,
        "loss": _rng.lognormal(3, 1, 450).round(2),
    }
)
DENSE = np.zeros((YEARS, 3))
for _year, _contract, _loss in EVENTS.itertuples(index=False):
    DENSE[_year - 1, NAMES.index(_contract)] += _loss


def opened(kind, folder):
    if kind == "sparse":
        return dscen.open_panel(sparse.coo_matrix(DENSE))
    if kind == "frame":
        return dscen.open_panel(EVENTS, **OPTIONS)
    path = folder / f"events.{kind}"
    getattr(EVENTS, f"to_{kind}")(path, index=False)
    return dscen.open_panel(path, **OPTIONS)


@pytest.mark.parametrize("kind", ["sparse", "frame", "csv", "parquet"])
def test_every_function_sees_the_dense_table(kind, tmp_path):
    panel = opened(kind, tmp_path)
    assert_allclose(rows_of(panel), DENSE, rtol=1e-14)
    scenarios = dscen.extract(panel, n_scenarios=30, checkpoint=tmp_path / "state")
    assert_allclose(scenarios.points, DENSE[scenarios.rows], rtol=1e-14)
    assert_allclose(scenarios.mean(), DENSE.mean(axis=0), rtol=1e-8)
    assert_allclose(scenarios.fetch(panel, list(panel.variables)), scenarios.points)
    again = dscen.extract(opened(kind, tmp_path), n_scenarios=30, checkpoint=tmp_path / "state")
    assert again.stats["resumed"]
    assert dscen.check(scenarios, panel).n_rows == YEARS
    assert dscen.evaluate(panel, -np.ones(3)).mean == pytest.approx(DENSE.sum() / YEARS)
    assert_allclose(dscen.sketch(panel).mean(), DENSE.mean(axis=0), rtol=1e-8)
    assert dscen.plan(panel).n_rows == YEARS
    assert_allclose(rows_of(dscen.convert(panel, tmp_path / "dense.zarr")), DENSE, rtol=1e-14)
    if kind != "sparse":
        assert_array_equal(scenarios.labels["year"], scenarios.rows + 1)


@pytest.mark.parametrize("source", [sparse.csr_array, sparse.csc_matrix, sparse.dok_array])
def test_a_sparse_array_takes_weights_groups_and_marks(source):
    values = np.column_stack([DENSE, np.arange(YEARS) % 2, 1 + np.arange(YEARS) % 3])
    for weights in ("x4", values[:, 4]):
        panel = dscen.open_panel(source(values), variables=["x1", "x0"], row_weights=weights)
        assert_array_equal(rows_of(panel), values[:, [1, 0, 4]])
    panel = dscen.open_panel(source(values[:, :4]), index="x3")
    for key, group in dscen.extract(panel, by="x3").groups("x3").items():
        assert_allclose(group.mean(), DENSE[int(key) :: 2].mean(axis=0), rtol=1e-8)
    values[5, 0] = -9999
    assert "--na-values -9999" in refusal(source(values))
    assert np.isnan(rows_of(dscen.open_panel(source(values), na_values=-9999))[5, 0])


def test_a_checkpoint_knows_the_entries(tmp_path):
    dscen.extract(sparse.csr_array(DENSE), checkpoint=tmp_path)
    with pytest.raises(dscen.DscenError, match="other data"):
        dscen.extract(sparse.csr_array(DENSE[::-1]), checkpoint=tmp_path)


def test_named_outcomes_come_as_they_appear_and_the_quiet_ones_last(tmp_path):
    events = pd.DataFrame({"run": ["b", "a", "b"], "x": [1.5, 2, 4], "y": [0, 1, 0.5]})
    panel = dscen.open_panel(events, index="run", n_outcomes=4)
    assert rows_of(panel).tolist() == [[5.5, 0.5], [2, 1], [0, 0], [0, 0]]
    dscen.extract(panel).save(tmp_path / "scenarios.parquet")
    assert dscen.load(tmp_path / "scenarios.parquet").labels["run"].isna().sum() == 1
    with pytest.raises(dscen.DscenError, match="groups are not known"):
        dscen.extract(panel, by="run")


@pytest.mark.parametrize(
    ("events", "changes", "message"),
    [
        (EVENTS, {"n_outcomes": 100}, "distinct values"),
        (EVENTS, {"n_outcomes": 0}, "a whole number from 1"),
        (EVENTS, {"index": None}, "Name it with --index"),
        (EVENTS, {"row_weights": np.ones(YEARS)}, "count equally"),
        (EVENTS.assign(year=EVENTS["year"].mask(EVENTS.index == 7)), {}, 'row 7 has no "year"'),
        (EVENTS.assign(loss=EVENTS["loss"].mask(EVENTS.index == 7)), {}, "missing or infinite"),
        (EVENTS.assign(loss=EVENTS["loss"].mask(EVENTS.index < 2, -9999)), {}, "--na-values"),
        (sparse.csr_array(DENSE), {"pivot": None, "index": None}, "does not apply"),
    ],
)
def test_what_would_give_wrong_sums_is_refused(events, changes, message):
    assert message in refusal(events, **OPTIONS | changes)


def test_absent_cells_and_repeated_ones_get_advice_that_works():
    options = {"pivot": ("contract", "loss"), "index": "year"}
    assert "--n-outcomes" in refusal(EVENTS, **options)
    sums = EVENTS.groupby(["year", "contract"], sort=False, as_index=False).sum()
    assert "--n-outcomes" in refusal(sums, **options)
    assert_allclose(rows_of(dscen.open_panel(sums, **OPTIONS)), DENSE, rtol=1e-14)


def test_a_constant_weight_hints_at_the_outcomes_and_the_commands_take_them(tmp_path):
    path, output = tmp_path / "losses.csv", tmp_path / "scenarios.csv"
    events = {"Period": EVENTS["year"], "PeriodWeight": 1 / YEARS, "Loss": EVENTS["loss"]}
    pd.DataFrame(events).to_csv(path, index=False)
    notes = " ".join(dscen.open_panel(path).source.notes)
    assert advice(notes, "index") | advice(notes, "n-outcomes") == {
        "index": ["Period"],
        "n_outcomes": YEARS,
    }
    flags = ["--index", "Period", "--n-outcomes", str(YEARS)]
    assert main(["extract", str(path), "-o", str(output), *flags]) == 0
    assert dscen.load(output).mean() == pytest.approx([DENSE.sum() / YEARS])
    assert main(["check", str(output), str(path), *flags]) == 0


def test_an_export_without_its_quiet_years_gives_the_mean_of_all_years(real_file):
    path = real_file("../cases/quiet_years_omitted.csv")
    notes = " ".join(dscen.open_panel(path, variables="Loss").source.notes)
    rows = rows_of(dscen.open_panel(path, **advice(notes, "index"), **advice(notes, "n-outcomes")))
    assert (rows.shape, rows.mean()) == ((500, 1), pytest.approx(42747.97074))


def test_opening_takes_the_memory_of_the_entries():
    events = pd.DataFrame(
        {"year": np.arange(1, 5001) * 40, "contract": np.arange(5000), "loss": 2.5}
    )
    tracemalloc.start()
    panel = dscen.open_panel(events, **OPTIONS | {"n_outcomes": 200_000})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * panel.n_rows * panel.n_variables / 100


def test_convert_adds_up_no_outcome_twice(tmp_path):
    with pytest.raises(dscen.DscenError, match="must be one table"):
        dscen.convert([EVENTS[:200], EVENTS[200:]], tmp_path / "a.zarr", **OPTIONS)
