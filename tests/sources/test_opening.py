import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError, open_panel
from tests.sources.reading import normal, rows_of

TABLE = {"a": [1.0, 2.0], "b": [3.0, 4.0]}


@pytest.mark.parametrize(
    "source",
    [
        TABLE,
        pa.table(TABLE),
        np.array([(1, 3), (2, 4)], dtype=[("a", ">f8"), ("b", "i4")]),
        [[1, 3], [2, 4]],
        np.array([[1, 3], [2, 4]], dtype=object),
    ],
)
def test_things_like_tables_are_read(source):
    assert_array_equal(rows_of(open_panel(source)), [[1, 3], [2, 4]])


def test_a_series_is_one_variable():
    assert open_panel(pd.Series([1.0, 2.0], name="load")).variables == ("load",)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.empty((0, 3)), "no rows"),
        (np.empty((3, 0)), "no columns of numbers"),
        ([], "no rows"),
        (np.array([["a", "b"]]), "text"),
        (np.array([["a", 1.0]], dtype=object), '"x0".*text'),
        (np.array([[1j]]), "complex"),
        (np.array(["2020"], dtype="M8[D]"), "dates"),
        (None, "NoneType"),
        (3.5, "float"),
        ([[1, 2], [3]], "not a table"),
        ("", "not a path"),
    ],
)
def test_bad_sources_are_refused(source, message):
    with pytest.raises(DscenError, match=message):
        open_panel(source)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.npy", "a.csv", "a", "no/folder/a.zarr"])
def test_a_wrong_path_is_named_and_nothing_is_made(tmp_path, name):
    with pytest.raises(DscenError, match=name):
        open_panel(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": "skip"}, '"error" or "drop"'),
        ({"missing": None}, '"error" or "drop"'),
        ({"absent_chunks": True}, '"error" or "fill"'),
        ({"absent_chunks": "fill"}, "does not apply"),
        ({"variables": []}, "empty"),
        ({"variables": ["x0", "x0"]}, "more than once"),
        ({"variables": "x0", "index": "x0"}, "Both"),
        ({"variables": "x9"}, '"x9"'),
        ({"sample_dims": "time"}, '"time"'),
        ({"sample_dims": {"a", "b"}}, "a set"),
        ({"table": 2}, "does not apply"),
        ({"variable": "x0"}, 'Did you mean "variables"'),
    ],
)
@pytest.mark.parametrize("kind", [np.asarray, lambda x: pd.DataFrame(x).add_prefix("x")])
def test_senseless_options_are_refused(kind, options, message):
    with pytest.raises(DscenError, match=f"{message}|sample_dims=. does not apply"):
        open_panel(kind(normal(4, 2)), **options)


def test_an_open_panel_takes_no_more_options():
    panel = open_panel(normal(4, 2))
    assert open_panel(panel) is panel
    with pytest.raises(DscenError, match="already open"):
        open_panel(panel, row_weights=np.ones(4))


def test_a_panel_shows_what_was_read():
    shown = repr(open_panel(pd.DataFrame({"a": [1.0] * 1200, "site": "x"})))
    assert all(part in shown for part in ("1,200 rows", 'variables: "a"', 'labels: "site"'))


@pytest.mark.slow
def test_reading_a_store_or_an_array_loads_no_heavy_library(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=normal(3, 2))
    dated = pd.DataFrame({"date": pd.date_range("2020", periods=3), "a": normal(3)})
    dscen.convert(dated, tmp_path / "b.zarr")
    script = (
        "import sys, dscen, numpy\n"
        "for source in [*sys.argv[1:], numpy.ones((3, 2))]:\n"
        "    panel = dscen.open_panel(source)\n"
        "    list(panel.source.blocks(0, 1)), panel.source.labels(numpy.arange(3))\n"
        "print([m for m in ('xarray', 'distributed', 'dask.array') if m in sys.modules])"
    )
    command = [sys.executable, "-c", script, tmp_path / "a.zarr", tmp_path / "b.zarr"]
    assert subprocess.check_output(command) == b"[]\n"


def test_several_cubes_get_the_way_to_join_them(tmp_path):
    paths = [tmp_path / "a.nc", tmp_path / "b.nc"]
    for path in paths:
        pd.DataFrame(TABLE).to_xarray().to_netcdf(path)
    for source in (paths, tmp_path / "*.nc", tmp_path):
        with pytest.raises(DscenError, match="open_mfdataset"):
            open_panel(source)
    assert open_panel(paths[:1]).variables == ("a", "b")


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_a_variable_whose_values_begin_in_the_last_block_is_not_empty(scheduler):
    values = np.full((400_000, 3), np.nan)
    values[:, 0], values[-5:, 2] = 1.5, 2.5
    with dask.config.set(scheduler=scheduler):
        for source in (values, da.from_array(values, chunks=(10_000, 3))):
            panel = open_panel(source, missing="drop-empty")
            assert panel.n_blocks > 1
            assert panel.variables == ("x0", "x2")
