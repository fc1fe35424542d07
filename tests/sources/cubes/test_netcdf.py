"""NetCDF's conventions, with the netCDF4 library and xarray as oracles."""

import gc
import zipfile

import dask
import fsspec
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dscen
from dscen import DscenError, open_panel
from tests.sources.reading import normal, rows_of

pytestmark = pytest.mark.filterwarnings("error::dscen.DscenWarning")
FILLS = netCDF4.default_fillvals
f4, i2 = np.float32, np.int16


def write(path, stored, attributes, form="NETCDF4"):
    attributes = dict(attributes)
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", len(stored))
        fill = attributes.pop("_FillValue", None)
        variable = file.createVariable("v", stored.dtype, ("time",), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[:] = stored
        variable.setncatts(attributes)
    return path


def column(source, **options):
    return rows_of(open_panel(source, **options))[:, 0]


@pytest.mark.parametrize("kind", ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_unwritten_cells_are_missing_in_netcdf_alone(kind, tmp_path):
    stored = np.array([3, FILLS[kind], 5], kind)
    assert_array_equal(column(write(tmp_path / "a.nc", stored, {})), [3, np.nan, 5])
    if kind[1] != "8":
        assert_array_equal(column(tmp_path / "a.nc", masking="xarray"), stored)
        assert_array_equal(column(zarr.create_array({}, data=stored)), stored)


RAMP = np.arange(-3, 12)
CASES = {
    "range": (RAMP.astype(f4), {"valid_range": f4([0, 10])}),
    "least": (RAMP.astype(i2), {"valid_min": i2(-1)}),
    "most": (RAMP.astype("f8"), {"valid_max": 9.5}),
    "range before bounds": (RAMP.astype(i2), {"valid_range": i2([0, 10]), "valid_min": i2(5)}),
    "packed": (RAMP.astype(i2), {"valid_range": i2([0, 10]), "scale_factor": 0.5}),
    "single": (RAMP.astype(i2), {"scale_factor": f4(0.1), "add_offset": f4(273.15)}),
    "unsigned": (RAMP.astype(i2), {"valid_range": i2([1, -2]), "_Unsigned": "true"}),
    "own fill": (i2([1, -32767, 7]), {"_FillValue": i2(7)}),
    "fill and mark": (i2([1, -32767, 7]), {"missing_value": i2(7)}),
    "bytes": (np.int8([1, -127, 7]), {}),
}


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("case", CASES)
def test_values_are_those_of_netcdf4_or_on_request_of_xarray(case, form, tmp_path):
    path = write(tmp_path / "a.nc", *CASES[case], form)
    with netCDF4.Dataset(path) as file:
        expected = np.ma.filled(file["v"][:].astype(float), np.nan)
    if case == "bytes":  # Earlier versions of the library mask them.
        expected = CASES[case][0]
    assert_array_equal(column(path), expected)
    assert_array_equal(open_panel(path).source.fetch(np.arange(3), ["v"])["v"], expected[:3])
    fsspec.filesystem("memory").pipe("/conventions/a.nc", path.read_bytes())
    assert_array_equal(column("memory://conventions/a.nc"), expected)
    assert_array_equal(column(path, masking="xarray"), xr.load_dataset(path)["v"])


@pytest.mark.parametrize("kind", ["i1", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("scale", [None, f4(0.1), 0.1, i2(3)])
@pytest.mark.parametrize("offset", [None, f4(273.15), 273.15])
def test_unpacking_gives_the_bits_that_xarray_gives(kind, scale, offset, tmp_path):
    given = {"scale_factor": scale, "add_offset": offset, "_FillValue": np.array(2, kind)}
    attributes = {name: value for name, value in given.items() if value is not None}
    path = write(tmp_path / "a.nc", RAMP.astype(kind), attributes)
    if isinstance(scale, i2) and offset is None:  # xarray cannot hold NaN there.
        assert_array_equal(column(path), np.where(RAMP == 2, np.nan, 3 * RAMP))
    else:
        assert_array_equal(column(path), xr.load_dataset(path)["v"])


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (f4([1, -999.9, 3]), {"missing_value": -999.9}),
        (f4([1, -999, 3]), {"missing_value": "-999"}),
        (np.int8([1, -1, 3]), {"missing_value": -1, "_Unsigned": "true"}),
        (np.int8([1, -1, 3]), {"missing_value": 255, "_Unsigned": "true"}),
        (f4([1, -5, 3]), {"valid_range": [0.1, 99.9]}),
    ],
)
def test_one_decoder_serves_netcdf_and_zarr(stored, attributes, tmp_path):
    store = zarr.create_array(tmp_path / "a.zarr", data=stored, attributes=attributes)
    for source in (write(tmp_path / "a.nc", stored, attributes), store):
        assert_array_equal(column(source), [1, np.nan, 3])


def test_a_range_in_the_wrong_units_is_refused(tmp_path):
    stored, attributes = i2(np.arange(1000, 1400)), {"scale_factor": 0.25}
    path = write(tmp_path / "a.nc", stored, attributes | {"valid_range": f4([150, 400])})
    with pytest.raises(DscenError, match=r"(?s)masks 100% .* wrong units.* --masking xarray"):
        open_panel(path, missing="drop")
    assert_array_equal(column(path, masking="xarray"), stored / 4)
    mostly_land = np.where(stored % 5, -999, stored).astype(i2)
    path = write(tmp_path / "c.nc", mostly_land, {"valid_min": i2(0)})
    assert_array_equal(column(path), np.where(stored % 5, np.nan, stored))


@pytest.mark.parametrize("scale", [0.25, -0.25])
def test_a_range_that_misfits_its_type_is_refused_only_if_values_lie_outside_it(scale, tmp_path):
    stored = i2(np.sign(scale) * np.arange(1000, 1400))
    attributes = {"scale_factor": scale, "valid_range": f4([185.16, 400.5]), "_FillValue": i2(7)}
    path = write(tmp_path / "a.nc", np.append(stored, i2(7)), attributes)
    assert_array_equal(column(path), [*(stored * scale), np.nan])
    path = write(tmp_path / "b.nc", np.append(stored, i2(0)), attributes)
    with pytest.raises(DscenError, match=r"(?s)does not fit its stored type.*--masking xarray"):
        column(path)
    assert_array_equal(column(path, masking="xarray"), [*(stored * scale), 0])


@pytest.mark.parametrize("case", ["range", "least", "most", "packed", "unsigned"])
@pytest.mark.parametrize("chunks", [None, {}])
def test_an_xarray_object_with_values_outside_its_range_is_refused(case, chunks, tmp_path):
    path = write(tmp_path / "a.nc", *CASES[case])
    is_valid = ~np.isnan(column(path))
    with xr.open_dataset(path, chunks=chunks) as opened:
        with pytest.raises(DscenError, match=r"(?s)outside its valid range.*--masking xarray"):
            column(opened)
        assert_array_equal(column(opened, masking="xarray"), opened["v"])
        assert_array_equal(column(opened.isel(time=is_valid)), opened["v"][is_valid])


@pytest.mark.parametrize("chunks", [None, 8])
def test_a_whole_block_outside_the_range_of_an_xarray_object_is_refused(chunks, small_cubes):
    values = np.where(np.arange(80) // 8 == 3, 20.0, normal(80))
    array = xr.DataArray(values, dims="time", attrs={"valid_range": [-9.0, 9.0]})
    with pytest.raises(DscenError, match="outside its valid range"):
        column(array.chunk(chunks) if chunks else array)


def test_an_xarray_object_in_other_units_is_read_despite_its_range():
    celsius = xr.DataArray(normal(9), dims="time", attrs={"valid_range": [180.0, 330.0]})
    assert_array_equal(column(celsius), celsius)


def test_labels_keep_their_type_and_their_values(tmp_path):
    ranged = {"valid_range": [0, 360]}
    variables = {"v": ("lon", [1.5, 2.5]), "id": ("lon", [2**60 + 1, 4], {"valid_min": 0})}
    dataset = xr.Dataset(variables, {"lon": ("lon", [-10, 10], ranged)})
    dataset.to_netcdf(tmp_path / "a.nc")
    dataset.to_zarr(tmp_path / "a.zarr", consolidated=False)
    for name in ("a.nc", "a.zarr"):
        labels = open_panel(tmp_path / name, index="id").source.labels(np.arange(2))
        assert labels.to_dict("list") == {"lon": [-10, 10], "id": [2**60 + 1, 4]}


@pytest.mark.parametrize("method", ["covariance", "omp"])
def test_a_checkpoint_is_redone_if_other_rows_are_masked(method, tmp_path):
    def extract(path, **options):
        panel = open_panel(path, missing="drop", **options)
        return dscen.extract(panel, method=method, checkpoint=path.with_suffix(""))

    values = normal(50)
    marked = write(tmp_path / "marked.nc", np.append(values, [500, 500]), {"valid_max": 100.0})
    extract(marked, masking="xarray")
    found = extract(marked)
    assert "done again, since the panel is now read differently" in str(found.stats["notes"])
    assert_allclose(found.weights @ found.points, values.mean())
    assert extract(marked).stats["passes"] == 0


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("kind", ["nc", "remote", "zarr", "tree"])
def test_groups_are_listed_and_chosen(kind, tmp_path):
    values = normal(3, 5)
    branches = {
        "/": xr.Dataset(coords={"draw": [10, 20, 30, 40, 50]}),
        "posterior": xr.Dataset({"mu": ("draw", values[0])}),
        "prior": xr.Dataset({"mu": ("draw", values[1])}),
        "prior/wide": xr.Dataset({"mu": ("draw", values[2])}),
    }
    source = tree = xr.DataTree.from_dict(branches)
    if kind != "tree":
        source = tmp_path / f"a.{kind}"
        (tree.to_zarr if kind == "zarr" else tree.to_netcdf)(source)
    if kind == "remote":
        fsspec.filesystem("memory").pipe("/groups/a.nc", source.read_bytes())
        source = "memory://groups/a.nc"
    with pytest.raises(DscenError, match=r'(?s)"posterior", "prior".*--group'):
        open_panel(source)
    with pytest.raises(DscenError, match='Did you mean "posterior"'):
        open_panel(source, group="posterio")
    panels = [open_panel(source, group=name) for name in ("posterior", "/prior", "prior/wide")]
    assert_array_equal([rows_of(panel)[:, 0] for panel in panels], values)
    assert len({panel.source.fingerprint() for panel in panels}) == 3
    if kind != "zarr":
        assert panels[2].source.labels(np.array([1]))["draw"][0] == 20


@pytest.mark.parametrize("source", [normal(3, 2), pd.DataFrame(normal(3, 2))])
@pytest.mark.parametrize("option", [{"group": "a"}, {"masking": "xarray"}])
def test_other_sources_refuse_these_options(source, option):
    with pytest.raises(DscenError, match="does not apply"):
        open_panel(source, **option)


WEATHER = xr.Dataset(
    {name: (("time", "lat"), normal(12, 2, seed=n).round(2)) for n, name in enumerate("tp")},
    {"time": pd.date_range("2024-01-01", periods=12), "lat": [50.0, 51.0]},
)


def zipped(path, *datasets):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("readme.txt", "Made up")
        for number, dataset in enumerate(datasets):
            packing = {"dtype": "i4", "scale_factor": 0.01 / (1 + number), "_FillValue": -(10**6)}
            member = path.with_name("member")
            dataset.to_netcdf(member, encoding=dict.fromkeys(dataset.data_vars, packing))
            archive.write(member, f"data/{number}.nc")
    return path


@pytest.mark.parametrize("name", ["a.nc", "a.zip", "download"])
@pytest.mark.parametrize("dims", [["time", "lat"], ["lat"]])
def test_a_zip_of_netcdf_files_is_one_cube(name, dims, tmp_path, small_cubes):
    late, early = WEATHER.isel(time=slice(5, None)), WEATHER.isel(time=slice(5))
    path = zipped(tmp_path / name, late[["t"]], early[["t"]], WEATHER[["p"]])
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        panel, twin = (open_panel(source, sample_dims=dims) for source in (path, WEATHER))
    assert panel.variables == twin.variables
    assert_allclose(rows_of(panel), rows_of(twin))
    rows = np.array([panel.n_rows - 1, 0, 1])
    found, expected = (each.source.fetch(rows, None) for each in (panel, twin))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_like=True)
    assert panel.source.fingerprint() == open_panel(path, sample_dims=dims).source.fingerprint()
    assert dscen.convert(path, tmp_path / "a.zarr", sample_dims=dims).n_rows == panel.n_rows
    del panel
    gc.collect()
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (WEATHER[["p"]].assign_coords(lat=[1.0, 2.0]), "not equal along .*'lat'"),
        (WEATHER[["t"]].isel(time=slice(3, None)), "along dimension time"),
        (WEATHER[["t"]].isel(time=slice(11, None)), "time"),
        (WEATHER[["t"]], "do not make one cube"),
        (WEATHER + 1, "conflicting values for variable 't'"),
    ],
)
def test_files_that_make_no_cube_are_refused(other, cause, tmp_path):
    with pytest.raises(DscenError, match=cause):
        open_panel(zipped(tmp_path / "a.zip", WEATHER[["t"]], other))


@pytest.mark.parametrize("second", [WEATHER[["t"]].isel(time=slice(5, None)), WEATHER[["p"]]])
def test_a_variable_that_several_files_repeat_must_be_the_same_in_all(second, tmp_path):
    first = WEATHER[["t"]].isel(time=slice(5) if "t" in second else slice(None))
    land = xr.DataArray([0.0, 1.0], dims="lat")
    path = zipped(tmp_path / "a.zip", first.assign(land=land), second.assign(land=land))
    rows = rows_of(open_panel(path, sample_dims=["time", "lat"], variables=["t", "land"]))
    assert_allclose(rows, np.column_stack([WEATHER.t.values.ravel(), np.tile(land, 12)]))
    path = zipped(tmp_path / "b.zip", first.assign(land=land), second.assign(land=1 - land))
    with pytest.raises(DscenError, match="conflicting values for variable 'land'"):
        open_panel(path, sample_dims=["time", "lat"])


def test_a_zip_that_is_cut_short_is_called_so(tmp_path):
    path = zipped(tmp_path / "a.nc", WEATHER)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(DscenError, match="truncated"):
        open_panel(path)
