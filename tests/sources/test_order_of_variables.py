"""Variables come in the order in which `variables` lists them, from every kind of source."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dscen
from dscen import cli

pytestmark = pytest.mark.filterwarnings("error::dscen.DscenWarning")
VALUES = np.random.default_rng(0).normal(size=(400, 4)) * [1, 10, 100, 1000]
FRAME = pd.DataFrame(VALUES, columns=["x0", "x1", "x2", "x3"])
DATASET = xr.Dataset({name: ("time", FRAME[name].to_numpy()) for name in FRAME})
LISTED, WANTED = ["x3", "x0", "x2"], VALUES[:, [3, 0, 2]]
HOLDINGS = np.array([0.001, 1.0, 0.0])


def written(name, write):
    def make(folder):
        write(folder / name)
        return folder / name

    return make


SOURCES = {
    "DataFrame": lambda _: FRAME,
    "Dask frame": lambda _: dd.from_pandas(FRAME, npartitions=3),
    "Arrow": lambda _: pa.Table.from_pandas(FRAME),
    "array": lambda _: VALUES,
    "Dask array": lambda _: da.from_array(VALUES, chunks=(150, 2)),
    "Dataset": lambda _: DATASET,
    "sketch": lambda _: dscen.sketch(FRAME),
    "CSV": written("t.csv", lambda path: FRAME.to_csv(path, index=False)),
    "Parquet": written("t.parquet", lambda path: FRAME.to_parquet(path, row_group_size=150)),
    "npy": written("t.npy", lambda path: np.save(path, VALUES)),
    "NetCDF": written("t.nc", DATASET.to_netcdf),
    "Zarr array": written(
        "t.zarr", lambda path: zarr.create_array(path, data=VALUES, chunks=(150, 2))
    ),
    "converted": written("t.zarr", lambda path: dscen.convert(FRAME, path)),
    "saved sketch": written("t.parquet", lambda path: dscen.sketch(FRAME).save(path)),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_points_have_their_columns_as_listed(kind, tmp_path):
    panel = dscen.open_panel(SOURCES[kind](tmp_path), variables=LISTED)
    assert (list(panel.variables), panel.reordered) == (LISTED, False)
    scenarios = dscen.extract(panel, tails=False)
    assert list(scenarios.variables) == LISTED
    assert_array_equal(scenarios.points, WANTED[scenarios.rows])
    assert_allclose(scenarios.mean(), WANTED.mean(axis=0))


def test_arrays_of_a_cube_and_their_columns_come_as_listed():
    arrays = {"z": VALUES[:, :2], "u": VALUES[:, 2:]}
    cube = xr.Dataset({name: (("time", "level"), values) for name, values in arrays.items()})
    panel = dscen.open_panel(cube, sample_dims="time", variables=["u/1", "z", "u"])
    assert panel.variables == ("u/1", "z/0", "z/1", "u/0")
    assert_array_equal(dscen.sketch(panel).points, VALUES[:, [3, 0, 1, 2]])


def test_the_names_of_a_long_table_come_as_listed():
    long = FRAME.assign(day=[f"day {i}" for i in range(len(FRAME))]).melt("day")
    panel = dscen.open_panel(long, pivot=["variable", "value"], variables=LISTED)
    assert_array_equal(dscen.sketch(panel).points, WANTED)


def test_marks_weights_and_groups_follow_their_columns():
    table = FRAME.assign(w=np.arange(400) % 3 + 1.0, zone=np.arange(400) % 2)
    table.loc[7, "x3"] = 5.0
    options = {"row_weights": "w", "na_values": {"x3": 5}, "missing": "drop"}
    panel = dscen.open_panel(table, variables=["x3", "zone", "x0", "x2"], **options)
    found, kept = dscen.extract(panel, by="zone", tails=False), table.drop(7)
    assert_allclose(found.mean(), np.average(kept[LISTED], axis=0, weights=kept["w"]))


def test_holdings_and_functions_take_the_columns_as_listed():
    panel, losses = dscen.open_panel(FRAME, variables=LISTED), -WANTED @ HOLDINGS
    for loss in (HOLDINGS, lambda block: -block @ HOLDINGS):
        assert_allclose(dscen.evaluate(panel, loss).mean, losses.mean())
    found = dscen.extract(panel, features=lambda block: abs(block[:, 0]), tails=False)
    assert_allclose(found.weights @ abs(found.points[:, 0]), abs(WANTED[:, 0]).mean())


def test_streams_merges_and_conversions_keep_the_order(tmp_path):
    halves = [dscen.open_panel(half, variables=LISTED) for half in (VALUES[:200], VALUES[200:])]
    assert_array_equal(dscen.sketch(iter(halves)).points, WANTED)
    assert_array_equal(dscen.merge(map(dscen.sketch, halves)).points, WANTED)
    converted = dscen.convert(FRAME, tmp_path / "panel.zarr", variables=LISTED)
    assert_array_equal(dscen.sketch(converted).points, WANTED)


def test_the_command_writes_the_columns_as_listed(tmp_path):
    source, result = SOURCES["CSV"](tmp_path), tmp_path / "result.csv"
    words = ["extract", str(source), "--variables", ",".join(LISTED), "--no-tails"]
    assert cli.main([*words, "-o", str(result)]) == 0
    table = pd.read_csv(result)
    assert list(table.columns) == ["row", "probability", *LISTED]
    assert_allclose(table[LISTED], WANTED[table["row"]])


def test_a_set_has_no_order_and_is_refused():
    with pytest.raises(dscen.DscenError, match=r"variables is a set.*Pass a list"):
        dscen.open_panel(FRAME, variables=set(LISTED))
