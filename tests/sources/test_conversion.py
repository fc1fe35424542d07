from itertools import pairwise

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError

pytestmark = pytest.mark.filterwarnings("error::dscen.DscenWarning")


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    labels = [f"{n:04} é" for n in range(700)]
    return pd.DataFrame({"Ort/Zeit": labels, "Größe": rng.normal(size=700), "b": rng.random(700)})


def contents(panel):
    rows = np.arange(panel.n_rows)
    return panel.source.labels(rows).join(panel.source.fetch(rows, panel.variables))


def test_files_of_any_format_and_column_order_become_one_store(frame, tmp_path):
    frame.loc[5, "b"] = np.nan
    paths = [tmp_path / name for name in ("1.csv", "2.csv.gz", "3.parquet")]
    frame[:300].to_csv(paths[0], index=False)
    frame[300:400].iloc[:, ::-1].to_csv(paths[1], index=False, sep=";", decimal=",")
    frame[400:600].iloc[:, ::-1].to_parquet(paths[2], index=False)
    reports = []
    sources = [*paths, frame[600:].reset_index(drop=True)]
    panel = dscen.convert(sources, tmp_path / "all.zarr", progress=reports.append)
    assert "2.csv.gz: Numbers were read with a decimal comma." in panel.source.notes
    last = {report.stage: (report.done, report.total) for report in reports}
    assert last == {"parsing": (400, 400), "writing": (700, 700)}
    pd.testing.assert_frame_equal(contents(dscen.open_panel(tmp_path / "all.zarr")), frame)
    plain = xr.open_zarr(tmp_path / "all.zarr")["panel"]
    assert_array_equal(plain.sel(variable=["Größe", "b"]), frame[["Größe", "b"]])
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        *(p.name for p in paths),
        "all.zarr",
    ]


def test_a_cube_keeps_its_variables_and_coordinates(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 100, 4))
    coordinates = {"time": pd.date_range("2024", periods=100), "x": [0.5, 1, 2, 3]}
    cube = xr.Dataset(
        {"u": (("time", "x"), values[0]), "v": (("time", "x"), values[1])}, coordinates
    )
    options = {"sample_dims": ["time", "x"]}
    panel = dscen.convert(cube.chunk(time=30), tmp_path / "cube.zarr", **options)
    expected = contents(dscen.open_panel(cube, **options))
    pd.testing.assert_frame_equal(contents(panel), expected, check_dtype=False)


def test_a_cube_that_is_chunked_several_ways_keeps_the_order_of_its_rows(tmp_path):
    values = np.random.default_rng(0).normal(size=(60, 50))
    cube = xr.Dataset({"u": (("time", "x"), values)}).chunk(time=30, x=20)
    dscen.convert(cube, tmp_path / "cube.zarr", sample_dims=["time", "x"])
    stored = xr.open_zarr(tmp_path / "cube.zarr")
    assert_array_equal(stored["panel"], values.reshape(-1, 1))
    assert_array_equal(stored["x"], np.tile(np.arange(50), 60))


@settings(max_examples=10)
@given(lengths=st.lists(st.sampled_from([1, 2047, 2048, 2049, 5000]), min_size=1, max_size=4))
def test_sources_of_any_lengths_follow_each_other(tmp_path_factory, lengths):
    values = np.random.default_rng(0).normal(size=(sum(lengths), 129))
    names = [f"n{i}" for i in range(len(values))]
    table = xr.DataArray(values, {"name": names}, ["name", "x"])
    path = tmp_path_factory.getbasetemp() / "lengths.zarr"
    dscen.convert([table[a:b] for a, b in pairwise(np.cumsum([0, *lengths]))], path, overwrite=True)
    stored = xr.open_zarr(path, chunks=None)
    assert stored["panel"].encoding["chunks"][0] == min(2048, len(values))
    assert_array_equal(stored["panel"], values)
    assert stored["name"].values.tolist() == names


def test_a_long_table_keeps_its_rows_beside_their_labels(tmp_path):
    table = pd.DataFrame({"key": np.arange(1_200_000), "a": np.arange(1_200_000) / 2})
    table.to_parquet(tmp_path / "a.parquet", row_group_size=70_000)
    dscen.convert(tmp_path / "a.parquet", tmp_path / "a.zarr", index="key")
    stored = xr.open_zarr(tmp_path / "a.zarr", chunks=None)
    assert_array_equal(stored["key"], table["key"])
    assert_array_equal(stored["panel"], table[["a"]])


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_results_are_not_joined_into_a_panel_that_ignores_their_weights(frame, tmp_path, suffix):
    paths = [tmp_path / f"{name}.{suffix}" for name in "ab"]
    for path, rows in zip(paths, (frame[:600], frame[600:]), strict=True):
        dscen.extract(rows.reset_index(drop=True), tails=False).save(path)
    with pytest.raises(DscenError, match="dscen merge"):
        dscen.convert(paths, tmp_path / "both.zarr")


def test_converting_asks_nothing_of_workers_elsewhere(frame, tmp_path):
    def elsewhere(*arguments, **options):
        raise AssertionError("The source was sent away.")

    with dask.config.set(scheduler=elsewhere):
        assert dscen.convert(frame, tmp_path / "a.zarr").n_rows == 700


def test_a_store_that_is_named_twice_is_read_once(frame, tmp_path):
    dscen.convert(frame, tmp_path / "a.zarr")
    (tmp_path / "link.zarr").symlink_to(tmp_path / "a.zarr")
    sources = [tmp_path / "a.zarr", frame, tmp_path / "link.zarr", frame]
    assert dscen.convert(sources, tmp_path / "b.zarr").n_rows == 3 * 700


def test_weights_are_copied_and_their_role_is_settled_when_the_store_is_read(tmp_path):
    table = pd.DataFrame({"a": [1.0, 2.0, 6.0], "weight": [0.5, 0.25, 0.25]})
    path = tmp_path / "a.zarr"
    copy = dscen.convert(table, path)
    assert copy.variables == ("a", "weight")
    for panel in (copy, path):
        with pytest.raises(DscenError, match="--row-weights weight"):
            dscen.extract(panel)
    assert dscen.extract(dscen.open_panel(path, row_weights="weight")).mean() == pytest.approx(2.5)
    named = dscen.convert(table, path, variables=["a", "weight"], overwrite=True)
    assert dscen.extract(named).mean() == pytest.approx([3, 1 / 3])


def test_the_store_gives_the_scenarios_of_its_source(frame, tmp_path):
    frame.to_csv(tmp_path / "a.csv", index=False)
    dscen.convert(tmp_path / "a.csv", tmp_path / "a.zarr")
    found, expected = (dscen.extract(tmp_path / name, tails=False) for name in ("a.zarr", "a.csv"))
    pd.testing.assert_frame_equal(found.to_pandas(), expected.to_pandas(), check_exact=True)


def test_an_interrupted_conversion_leaves_what_was_there(frame, tmp_path):
    def interrupt(progress):
        if progress.done > 300:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dscen.convert(frame, tmp_path / "a.zarr", progress=interrupt)
    assert not list(tmp_path.iterdir())
    dscen.convert(frame[:10], tmp_path / "a.zarr")
    with pytest.raises(KeyboardInterrupt):
        dscen.convert(frame, tmp_path / "a.zarr", overwrite=True, progress=interrupt)
    assert dscen.open_panel(tmp_path / "a.zarr").n_rows == 10
    assert dscen.convert(frame, tmp_path / "a.zarr", overwrite=True).n_rows == 700


def test_faults_are_refused_before_anything_is_written(frame, tmp_path):
    store, new = tmp_path / "a.zarr", tmp_path / "b.zarr"
    dscen.convert(frame, store)
    for sources, dest, options, message in [
        ([frame, frame.rename(columns={"b": "c"})], new, {}, 'lacks "b" and also has "c"'),
        (frame, store, {}, "--overwrite"),
        (store, store, {"overwrite": True}, "is the source"),
        (frame, tmp_path / "b.csv", {}, "does not end in .zarr"),
        (frame, new, {"row_weights": "b"}, "row_weights does not apply"),
        (dscen.open_panel(frame, row_weights="b"), new, {}, "would lose"),
        ([], new, {}, "nothing to convert"),
    ]:
        with pytest.raises(DscenError, match=message):
            dscen.convert(sources, dest, **options)
    assert list(tmp_path.iterdir()) == [store]
