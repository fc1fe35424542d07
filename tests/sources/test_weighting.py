import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dscen
from dscen import DscenError, open_panel
from tests.sources.reading import normal, rows_of

VALUES, WEIGHTS = normal(600, 2), normal(600, seed=1) ** 2


def source_of(kind, values, folder):
    frame = pd.DataFrame(values).add_prefix("x")
    writers = {
        "a.zarr": lambda path: zarr.create_array(path, data=values, chunks=(70, 1)),
        "a.npy": lambda path: np.save(path, values),
        "a.nc": lambda path: frame.to_xarray().to_netcdf(path),
        "a.csv": lambda path: frame.to_csv(path, index=False),
        "a.parquet": frame.to_parquet,
    }
    if kind in writers:
        writers[kind](folder / kind)
        return folder / kind
    if kind == "dask frame":
        import dask.dataframe as dd

        return dd.from_pandas(frame, npartitions=4)
    objects = {"numpy": values, "pandas": frame, "dask": da.from_array(values, (70, 1))}
    return objects.get(kind, frame.to_xarray())


KINDS = ["numpy", "pandas", "dask", "xarray", "dask frame"]
KINDS += ["a.zarr", "a.npy", "a.nc", "a.csv", "a.parquet"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_source_takes_weights_by_name_and_as_an_array(kind, tmp_path, small_blocks):
    source = source_of(kind, np.column_stack([WEIGHTS, VALUES]), tmp_path)
    by_name = open_panel(source, row_weights="x0")
    by_array = open_panel(source, variables=["x1", "x2"], row_weights=WEIGHTS)
    for panel in (by_name, by_array):
        assert panel.variables == ("x1", "x2")
        assert_array_equal(rows_of(panel), np.column_stack([VALUES, WEIGHTS]))


@pytest.mark.parametrize("kind", [list, pd.Series, xr.DataArray, lambda w: da.from_array(w, 77)])
@pytest.mark.parametrize("source", [VALUES, pd.DataFrame(VALUES)])
def test_weights_may_be_any_kind_of_array(source, kind, small_blocks):
    assert_array_equal(rows_of(open_panel(source, row_weights=kind(WEIGHTS)))[:, -1], WEIGHTS)


@pytest.mark.parametrize("source", [VALUES, pd.DataFrame(VALUES)])
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (WEIGHTS[1:], "599.*600 rows"),
        (VALUES, "shape"),
        (1.5, "shape"),
        (["a"] * 600, "real numbers"),
        (WEIGHTS * 1j, "real numbers"),
        (np.mean, "real numbers"),
    ],
)
def test_weights_that_do_not_fit_are_refused(source, weights, message):
    with pytest.raises(DscenError, match=message):
        open_panel(source, row_weights=weights)


def test_a_masked_weight_is_missing():
    weights = np.ma.masked_equal([1, 9, 2], 9)
    assert_array_equal(rows_of(open_panel(normal(3, 1), row_weights=weights))[:, 1], [1, np.nan, 2])


def test_a_series_of_weights_is_matched_by_its_index():
    frame = pd.DataFrame({"a": [1.0, 2.0]}, index=["p", "q"])
    for source in (frame, frame.to_xarray()):
        panel = open_panel(source, row_weights=pd.Series({"q": 7, "p": 5}))
        assert_array_equal(rows_of(panel), [[1, 5], [2, 7]])
        with pytest.raises(DscenError, match="index differs"):
            open_panel(source, row_weights=pd.Series({"q": 7, "r": 5}))


def test_weights_made_before_a_frame_was_sorted_follow_their_rows():
    frame = pd.DataFrame({"a": [2.0, 1.0]})
    panel = open_panel(frame.sort_values("a"), row_weights=pd.Series([20, 10]))
    assert_array_equal(rows_of(panel), [[1, 10], [2, 20]])


@pytest.fixture
def grid():
    cube = xr.Dataset({"t": (("time", "lat", "lon"), normal(3, 4, 5))}, {"lat": [0, 20, 40, 60]})
    return cube.assign(area=np.cos(np.deg2rad(cube.lat)))


@pytest.mark.parametrize("form", ["name", "DataArray", "cube", "flat"])
def test_cell_areas_are_repeated_along_the_other_dimensions(grid, form):
    full = np.broadcast_to(grid.area.values[:, None], (3, 4, 5))
    weights = {"name": "area", "DataArray": grid.area, "cube": full, "flat": full.ravel()}[form]
    panel = open_panel(grid, sample_dims=["time", "lat", "lon"], row_weights=weights)
    assert_array_equal(rows_of(panel), np.column_stack([grid.t.values.ravel(), full.ravel()]))
    scenarios = dscen.extract(panel, tails=False)
    assert_allclose(scenarios.weights @ scenarios.points, grid.t.weighted(grid.area).mean())


def test_weights_on_another_grid_are_refused(grid):
    with pytest.raises(DscenError, match='other "lat" coordinates'):
        open_panel(grid, sample_dims=["time", "lat", "lon"], row_weights=grid.area[::-1])
    with pytest.raises(DscenError, match="not one for each row"):
        open_panel(grid, sample_dims="time", row_weights="area")


@pytest.fixture(params=["frame", "column", "csv", "parquet", "dask", "store"])
def dated(request, tmp_path):
    """A source of four days, and the days."""
    days = pd.date_range("2020-01-01", periods=4, name="day")
    frame = pd.DataFrame({"a": [1.0, 2.5, 4, 9]}, days)
    frame.to_csv(tmp_path / "a.csv")
    frame.to_parquet(tmp_path / "a.parquet")
    if request.param == "dask":
        import dask.dataframe as dd

        return dd.from_pandas(frame, npartitions=2), days
    if request.param == "store":
        dscen.convert(tmp_path / "a.csv", tmp_path / "a.zarr")
        return tmp_path / "a.zarr", days
    objects = {"frame": frame, "column": frame.reset_index()}
    return objects.get(request.param, tmp_path / f"a.{request.param}"), days


def test_labelled_weights_follow_their_rows_in_every_source(dated):
    source, days = dated
    weights = pd.Series([1.0, 2, 3, 7], days).iloc[[2, 0, 3, 1]]
    for given in (weights, weights.rename_axis(None), weights.rename_axis("t").to_xarray()):
        assert_array_equal(rows_of(open_panel(source, row_weights=given))[:, 1], [1, 2, 3, 7])
    foreign = [weights.shift(1, freq="D"), weights.tz_localize("UTC")]
    for given in [*foreign, weights.set_axis([5, 3, 2, 1])]:
        with pytest.raises(DscenError, match=r"\.to_numpy\(\)"):
            open_panel(source, row_weights=given)


def test_labelled_weights_are_matched_to_several_dimensions(grid):
    weights = (grid.t**2).to_series()
    panel = open_panel(grid[["t"]], sample_dims=grid.t.dims, row_weights=weights[::-1])
    assert_array_equal(rows_of(panel)[:, 1], grid.t.values.ravel() ** 2)


def test_labelled_weights_are_refused_for_rows_without_labels():
    with pytest.raises(DscenError, match="index differs"):
        open_panel(normal(2, 1), row_weights=pd.Series({"q": 7, "p": 5}))


def test_the_order_of_day_and_month_is_not_guessed_for_weights():
    frame = pd.DataFrame({"a": [1.0, 2.0]}, index=["1/2/2020", "2/1/2020"])
    with pytest.raises(DscenError, match="index differs"):
        open_panel(frame, row_weights=pd.Series([1, 2], pd.to_datetime(frame.index, dayfirst=True)))
