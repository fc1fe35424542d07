import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dscen
from dscen import DscenError, open_panel
from tests.sources.reading import fetched, normal, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

DIMS = ["time", "lat", "lon"]
FORMS = ["memory", "dask", "zarr 2", "zarr 3", "netcdf 3", "netcdf 4", "lazy", "undecoded"]


def in_form(dataset, form, folder):
    if form in ("memory", "dask"):
        return dataset if form == "memory" else dataset.chunk(2)
    if form.startswith("zarr"):
        dataset.chunk(2).to_zarr(folder / "a.zarr", zarr_format=int(form[-1]))
        return folder / "a.zarr"
    dataset.to_netcdf(folder / "a.nc", format="NETCDF3_64BIT" if form == "netcdf 3" else "NETCDF4")
    if form.startswith("netcdf"):
        return folder / "a.nc"
    return xr.open_dataset(folder / "a.nc", decode_cf=form == "lazy")


@pytest.fixture
def cube():
    coordinates = {"time": pd.date_range("2020", periods=5), "lat": [10.0, 20.0, 30.0]}
    data = {"t": (DIMS, normal(5, 3, 4)), "u": (DIMS[::-1], normal(4, 3, 5, seed=1))}
    return xr.Dataset(data, coordinates)


@pytest.mark.parametrize("form", FORMS)
def test_a_cube_is_stacked_and_each_row_has_its_coordinates(cube, form, tmp_path, small_cubes):
    panel = open_panel(in_form(cube, form, tmp_path), sample_dims=DIMS)
    table = cube.to_dataframe(DIMS).reset_index()
    assert_array_equal(rows_of(panel), table[["t", "u"]])
    rows = np.array([59, 0, 17])
    assert panel.source.label_names == tuple(DIMS)
    assert panel.source.fetch(rows, None).to_dict("list") == table.loc[rows].to_dict("list")


@pytest.mark.parametrize("form", FORMS)
def test_dimensions_that_are_not_stacked_give_variables(cube, form, tmp_path):
    source = in_form(cube, form, tmp_path)
    panel = open_panel(source, sample_dims=["lon", "time"], variables=["u", "t/20.0"])
    assert panel.variables == ("u/10.0", "u/20.0", "u/30.0", "t/20.0")
    stacked = cube.stack(row=["lon", "time"]).transpose("row", "lat")
    expected = np.column_stack([stacked.u, stacked.t[:, 1]])
    assert_array_equal(rows_of(panel), expected)
    assert_array_equal(fetched(panel, [7, 2], panel.variables), expected[[7, 2]])


@pytest.mark.parametrize("form", FORMS[2:])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -32767},
        {"dtype": "f4", "_FillValue": 1e20},
        {"dtype": "i4", "_FillValue": None, "missing_value": -9},
        {"dtype": "i1", "_Unsigned": "true", "_FillValue": -1},
    ],
)
def test_packed_and_masked_values_decode_as_xarray_does(form, encoding, tmp_path):
    dataset = xr.Dataset({"a": ("t", [0, 1, np.nan, 200])})
    dataset.a.encoding = dict(encoding)
    source = in_form(dataset, form, tmp_path)
    expected = xr.open_dataset(next(tmp_path.iterdir())).a.values
    assert_allclose(expected, dataset.a, atol=1e-9)
    assert_array_equal(rows_of(open_panel(source))[:, 0], expected)


@pytest.mark.parametrize("form", FORMS)
def test_a_calendar_of_360_days_reaches_the_output(form, tmp_path):
    days = xr.date_range("2001-02-29", periods=3, calendar="360_day")
    source = in_form(xr.Dataset({"a": (("x", "day"), normal(2, 3))}, {"day": days}), form, tmp_path)
    scenarios = dscen.extract(source, tails=False)
    assert list(scenarios.labels["day"]) == list(days)
    scenarios.save(tmp_path / "out.csv")
    assert "2001-02-30" in (tmp_path / "out.csv").read_text()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("mark", ["_FillValue", "missing_value"])
def test_a_time_that_is_marked_as_missing_is_no_date(form, mark, tmp_path):
    hours = np.where(np.arange(48) == 30, -999, np.arange(48))
    stamps = ("step", hours, {"units": "hours since 2020-01-01", mark: -999})
    source = in_form(xr.Dataset({"a": ("step", normal(48))}, {"time": stamps}), form, tmp_path)
    assert list(fetched(source, [29, 30])["time"]) == [pd.Timestamp("2020-01-02 05:00"), pd.NaT]
    with pytest.raises(DscenError, match=r"row 30 .* is missing"):
        dscen.typical_periods(source, n_periods=1)


def test_time_zones_periods_and_categories_label_rows():
    hours = pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin", name="time")
    frame = pd.DataFrame(
        {"a": pd.array([1, None, 3, 4]), "kind": pd.Categorical(list("xyxy"))}, hours
    )
    for table in (
        frame,
        frame.set_axis(pd.period_range("2020-01", periods=4, freq="M", name="time")),
    ):
        panel = open_panel(table.to_xarray())
        assert_array_equal(rows_of(panel)[:, 0], [1, np.nan, 3, 4])
        labels = panel.source.labels(np.array([3]))
        assert labels.to_dict("list") == {"time": [table.index[3]], "kind": ["y"]}
        assert labels["time"].dtype == table.index.dtype


def test_a_stacked_dimension_gives_its_levels(cube):
    panel = open_panel(cube.stack(cell=DIMS))
    assert panel.source.label_names == tuple(DIMS)
    assert panel.source.labels(np.array([5]))["lat"][0] == 20


def test_one_matrix_has_its_rows_along_time_or_else_first():
    dated = xr.DataArray(
        normal(2, 3), {"asset": ["A", "B"], "when": pd.date_range("2020", periods=3)}
    )
    assert open_panel(dated).variables == ("A", "B")
    assert open_panel(xr.DataArray(normal(2, 3), dims=["x", "time"])).n_rows == 3
    assert open_panel(xr.DataArray(normal(2, 3), dims=["x", "y"])).n_rows == 2


def test_an_unclear_cube_lists_the_choices(cube):
    with pytest.raises(DscenError, match="--sample-dims time,lat,lon: 60 rows of 2"):
        open_panel(cube)
    with pytest.raises(DscenError, match=r"(?s)--sample-dims x: 2 rows.*--sample-dims y: 3 rows"):
        open_panel(xr.Dataset({"a": ("x", [1, 2]), "b": ("y", [1, 2, 3])}))


@pytest.mark.parametrize("form", ["memory", "zarr 3", "netcdf 4"])
def test_bounds_are_no_variables_and_a_static_field_only_on_request(cube, form, tmp_path):
    cube = cube.assign(
        lat_bounds=(("lat", "two"), normal(3, 2)), height=("lat", [1.0, 2, 3]), crs=0
    )
    cube.lat.attrs["bounds"] = "lat_bounds"
    source = in_form(cube, form, tmp_path)
    assert open_panel(source, sample_dims="lat", variables=None).n_variables == 41
    panel = open_panel(source, sample_dims=DIMS)
    assert panel.variables == ("t", "u")
    assert '"height"' in panel.source.notes[-1]
    panel = open_panel(source, sample_dims=DIMS, variables=["t", "height"])
    column = rows_of(panel)[:, panel.variables.index("height")]
    assert_array_equal(column, np.tile(np.repeat([1, 2, 3], 4), 5))


def test_opening_computes_and_loads_nothing(cube, tmp_path):
    def fail(block):
        raise AssertionError("computed")

    chunks = da.zeros((6, 2), chunks=2).map_blocks(fail, meta=np.empty((0, 0)))
    assert open_panel(xr.DataArray(chunks)).n_rows == 6
    lazy = in_form(cube, "lazy", tmp_path)
    source = open_panel(lazy, sample_dims=DIMS).source
    assert sum(map(len, source.blocks(0, 1))) == 60
    assert (
        source.fingerprint()
        != open_panel(lazy.isel(lon=[1, 0, 2, 3]), sample_dims=DIMS).source.fingerprint()
    )
    assert not lazy.t.variable._in_memory
    assert source.locations == (str(tmp_path / "a.nc"),)


@pytest.mark.parametrize("form", ["netcdf 3", "netcdf 4"])
@pytest.mark.parametrize("kept", [0, 20, -8])
def test_a_truncated_netcdf_file_is_refused(cube, form, kept, tmp_path):
    path = in_form(cube, form, tmp_path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(DscenError, match="cut short"):
        open_panel(path, sample_dims=DIMS)


def test_a_missing_value_is_located_by_its_coordinates(cube, tmp_path, small_cubes):
    cube.t[1, 2, 3] = np.nan
    source = in_form(cube, "zarr 3", tmp_path)
    with pytest.raises(DscenError, match=r"row 23 \(time 2020-01-02.*lat 30.0, lon 3\)"):
        dscen.extract(open_panel(source, sample_dims=DIMS))


def test_scenarios_of_a_cube_that_is_read_out_of_order_are_its_rows(cube, tmp_path, small_cubes):
    cube.t[1, 2, 3] = np.nan
    panel = open_panel(in_form(cube, "zarr 3", tmp_path), sample_dims=DIMS, missing="drop")
    scenarios, table = dscen.extract(panel, keep=[41], tails=False), cube.to_dataframe(DIMS)
    assert 41 in scenarios.rows
    assert_array_equal(scenarios.points, table.to_numpy()[scenarios.rows])
    assert_allclose(scenarios.weights @ scenarios.points, table.dropna().mean())


def test_the_real_reanalysis_gives_exact_scenarios(real_file):
    dims = ["month", "level", "latitude", "longitude"]
    scenarios = dscen.extract(open_panel(real_file("eraint_uvz.nc"), sample_dims=dims), tails=False)
    assert scenarios.exact
    assert scenarios.stats["n_rows"] == 694_080
    assert scenarios.weights @ scenarios.points[:, 0] == pytest.approx(61179.39046, abs=1e-5)
    with pytest.warns(xr.SerializationWarning):
        cube = xr.load_dataset(real_file("eraint_uvz.nc"))
    chosen = cube.sel({dim: xr.DataArray(scenarios.labels[dim].to_numpy()) for dim in dims})
    assert_array_equal(scenarios.points, chosen.to_dataarray().T)


def test_a_corrupt_netcdf_chunk_is_named(tmp_path):
    path = tmp_path / "a.nc"
    xr.Dataset({"a": ("t", normal(9000))}).to_netcdf(path, encoding={"a": {"zlib": True}})
    content = path.read_bytes()
    path.write_bytes(content[:-9000] + bytes(100) + content[-8900:])
    with pytest.raises(DscenError, match=r'\[0:9000\] of "a" in .*a\.nc cannot be decoded'):
        rows_of(open_panel(path))


def test_netcdf_without_its_package_gives_the_install_command(cube, tmp_path, monkeypatch):
    path = in_form(cube, "netcdf 4", tmp_path)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(DscenError, match=r'pip install "\.\[netcdf\]"'):
        open_panel(path)
