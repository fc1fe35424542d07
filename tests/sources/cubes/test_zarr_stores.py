import json
import os
import pickle
import shutil
import tracemalloc

import fsspec
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from zarr.codecs import (
    BloscCodec,
    BytesCodec,
    Crc32cCodec,
    GzipCodec,
    ShardingCodec,
    TransposeCodec,
)

from dscen import DscenError, open_panel
from tests.sources.reading import fetched, normal, rows_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore::zarr.errors.UnstableSpecificationWarning"
)

VALUES = normal(50, 6)
LAYOUTS = {
    "zstd": {},
    "raw": {"compressors": None},
    "blosc": {"compressors": [BloscCodec(cname="lz4"), Crc32cCodec()]},
    "gzip": {"compressors": [Crc32cCodec(), GzipCodec()]},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "transposed": {"filters": [TransposeCodec(order=(1, 0))]},
    "other codec": {"compressors": [{"name": "numcodecs.zlib", "configuration": {}}]},
    "dotted": {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    "shards": {"shards": (16, 8)},
    "index first": {"shards": {"shape": (24, 4), "index_location": "start"}},
    "nested shards": {"shards": (16, 8), "serializer": ShardingCodec(chunk_shape=(4, 2))},
    "format 2": {"zarr_format": 2},
    "Fortran": {"zarr_format": 2, "order": "F", "compressors": numcodecs.Blosc()},
    "filtered": {"zarr_format": 2, "filters": [numcodecs.Shuffle(8)], "compressors": None},
    "folders": {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.zarr"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_stored_values(path, layout, small_cubes):
    zarr.create_array(path, data=VALUES, chunks=(8, 4), **LAYOUTS[layout])
    assert_array_equal(rows_of(open_panel(path)), VALUES)
    assert_array_equal(
        rows_of(open_panel(path, variables=["x5", "x1", "x3"])), VALUES[:, [5, 1, 3]]
    )
    assert_array_equal(fetched(open_panel(path), [49, 0, 9]), VALUES[[49, 0, 9]])


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", ">i4", "u8", "f2", "f4", ">f8"])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_every_real_dtype_is_read(path, dtype, zarr_format):
    values = np.abs(10 * VALUES).astype(dtype)
    zarr.create_array(path, data=values, zarr_format=zarr_format)
    assert_array_equal(rows_of(open_panel(path)), values)


@pytest.mark.parametrize(
    ("dtype", "word"), [("c16", "complex"), ("U3", "text"), ("M8[s]", "dates")]
)
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_other_dtypes_are_refused(path, dtype, word, zarr_format):
    zarr.create_array(path, shape=(3, 2), dtype=dtype, zarr_format=zarr_format)
    with pytest.raises(DscenError, match=word):
        open_panel(path)


def test_zarr_objects_and_archives_are_read(path, tmp_path):
    on_disk = zarr.create_array(path, data=VALUES, chunks=(8, 4))
    in_memory = zarr.create_array({}, data=VALUES, chunks=(8, 3), shards=(16, 6))
    group = zarr.create_group({}, path="deep/down")
    group.create_array("values", data=VALUES)
    archive = shutil.make_archive(path, "zip", path)
    unnamed = shutil.copytree(path, tmp_path / "folder")
    for source in (
        on_disk,
        in_memory,
        on_disk.store,
        group,
        archive,
        unnamed,
        fsspec.get_mapper(str(path)),
    ):
        panel = open_panel(source)
        assert_array_equal(rows_of(panel), VALUES)
        assert panel.source.fingerprint() == open_panel(source).source.fingerprint()


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    chunks=st.tuples(*(st.integers(1, size) for size in (5, 4, 6))),
    dims=st.permutations(["t", "y", "x"]),
    count=st.integers(1, 3),
)
def test_a_cube_is_stacked_as_xarray_does_and_each_chunk_read_once(
    tmp_path_factory, small_cubes, reads, chunks, dims, count
):
    path = tmp_path_factory.mktemp("cube")
    cube = xr.DataArray(normal(5, 4, 6), dims=["t", "y", "x"])
    zarr.create_array(path, data=cube.values, chunks=chunks, dimension_names=cube.dims)
    panel = open_panel(path, sample_dims=dims[:count])
    reads.clear()
    expected = cube.stack(row=dims[:count]).transpose("row", ...).values.reshape(panel.n_rows, -1)
    assert_array_equal(rows_of(panel), expected)
    assert set(reads.values()) == {1}
    rows = np.array([panel.n_rows - 1, 1, 1])
    assert_array_equal(panel.source.fetch(rows, panel.variables), expected[rows])


def test_only_the_chunks_of_chosen_columns_and_rows_are_read(path, reads):
    coordinates = {"time": pd.date_range("2020", periods=50), "asset": list("abcdef")}
    cube = xr.DataArray(VALUES, coordinates, name="returns").to_dataset()
    cube.to_zarr(path, encoding={"returns": {"chunks": (50, 1)}, "time": {"chunks": 10}})
    panel = open_panel(path, variables=["b", "f"])
    rows_of(panel)
    assert list(panel.source.labels(np.array([31, 33]))["time"]) == list(cube.time.values[[31, 33]])
    chunks = {os.path.relpath(name, path) for name, _ in reads if "/c/" in name}
    assert chunks == {"asset/c/0", "returns/c/0/1", "returns/c/0/5", "time/c/3"}


def test_an_array_inside_a_group_keeps_its_coordinates(path):
    cube = xr.DataArray(VALUES, {"day": np.arange(50) + 7, "asset": list("abcdef")})
    xr.Dataset({"returns": cube, "volume": 2 * cube}).to_zarr(path, group="daily")
    for source in (path / "daily" / "returns", zarr.open_group(path)["daily/returns"]):
        panel = open_panel(source)
        assert panel.variables == tuple("abcdef")
        assert panel.source.labels(np.array([1])).to_dict("list") == {"day": [8]}
    with pytest.raises(DscenError, match='its groups are: "daily"'):
        open_panel(path)


def test_stale_consolidated_metadata_is_not_believed(path):
    xr.Dataset({"a": ("t", VALUES[:, 0]), "b": ("t", VALUES[:, 1])}).to_zarr(path)
    zarr.open_array(path / "a").append(VALUES[:5, 0])
    with pytest.raises(DscenError, match=r"entries along \"t\""):
        open_panel(path)
    shutil.rmtree(path / "b")
    with pytest.raises(DscenError, match='lacks "b"'):
        open_panel(path)
    assert open_panel(path, variables="a").n_rows == 55


def test_real_zeros_survive_a_fill_value_of_zero(path):
    attributes = {"_ARRAY_DIMENSIONS": ["t"]}
    group = zarr.create_group(path, zarr_format=2)
    group.create_array("rain", data=np.array([0.0, 2.0]), fill_value=0, attributes=attributes)
    panel = open_panel(path)
    assert_array_equal(rows_of(panel)[:, 0], [0, 2])
    assert "Zeros are read as values" in panel.source.notes[0]
    masked = xr.open_zarr(path, consolidated=False)
    with pytest.raises(DscenError, match="every zero"):
        rows_of(open_panel(masked, missing="drop"))
    assert_array_equal(rows_of(open_panel(masked, masking="xarray"))[:, 0], [np.nan, 2])
    assert_array_equal(rows_of(open_panel(masked.isel(t=[1]))), [[2]])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_bare_array_is_unpacked(path, zarr_format):
    attributes = {"scale_factor": 0.5, "add_offset": 10, "_FillValue": -99}
    stored = np.array([[0, 4], [-99, 1]], "i2")
    zarr.create_array(path, data=stored, attributes=attributes, zarr_format=zarr_format)
    assert_array_equal(rows_of(open_panel(path)), [[10, 12], [np.nan, 10.5]])


def test_positions_beyond_two_billion_make_a_small_task(path):
    array = zarr.create_array(path, shape=(2**33, 2), chunks=(2**16, 2), dtype="f4")
    array[-1] = [3, 4]
    panel = open_panel(path)
    assert panel.n_rows == 2**33
    assert len(pickle.dumps(panel.source.blocks(5000, 5100))) < 5000
    assert_array_equal(fetched(panel, [2**33 - 1]), [[3, 4]])


def test_small_chunks_are_grouped_into_few_blocks(path):
    zarr.create_array(path, shape=(10**7, 4), chunks=(100, 4), dtype="f8")
    panel = open_panel(path)
    assert panel.n_blocks == 100_000 // 32
    assert (panel.source.bounds % 100 == 0).all()


@pytest.mark.parametrize("chunks", [(2**20, 4), (2**20, 1), (2**13, 4)])
def test_reading_takes_no_more_memory_than_it_reports(path, chunks):
    zarr.create_array(
        path, data=normal(2**21, 4), chunks=chunks, compressors=BloscCodec(cname="lz4")
    )
    panel = open_panel(path)
    tracemalloc.start()
    n_rows = sum(len(block) for block in panel.source.blocks(0, panel.n_blocks))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert n_rows == 2**21
    assert peak < panel.source.read_bytes() < 4 * peak + 2**25


def test_a_store_is_found_from_another_directory(path, monkeypatch):
    zarr.create_array(path, data=VALUES)
    monkeypatch.chdir(path.parent)
    panel = open_panel("a.zarr")
    monkeypatch.chdir(path)
    assert_array_equal(rows_of(panel), VALUES)


def test_the_fingerprint_notices_a_rewritten_chunk_without_reading(path, reads):
    array = zarr.create_array(path, data=VALUES, chunks=(8, 4), compressors=None)
    os.utime(path / "c/2/0", (0, 0))
    before = open_panel(path).source.fingerprint()
    assert open_panel(path).source.fingerprint() == before
    assert open_panel(path, row_weights="x0").source.fingerprint() != before
    array[20, 0] = 7
    assert open_panel(path).source.fingerprint() != before
    assert not [name for name, _ in reads if "/c/" in name]


@pytest.mark.parametrize("layout", ["zstd", "format 2", "shards"])
@pytest.mark.parametrize("fill_value", [0, 7])
def test_an_absent_chunk_is_refused_unless_it_is_wanted(path, layout, fill_value):
    values = VALUES.copy()
    values[8:16, :4] = fill_value
    zarr.create_array(path, data=values, chunks=(8, 4), fill_value=fill_value, **LAYOUTS[layout])
    name = {"zstd": "c/1/0", "format 2": r"1\.0", "shards": r"\(1, 0\).*shard c/0/0"}[layout]
    with pytest.raises(DscenError, match=f'(?s){name}.*absent.*absent_chunks="fill"'):
        rows_of(open_panel(path))
    assert_array_equal(rows_of(open_panel(path, absent_chunks="fill")), values)


def test_an_absent_shard_is_refused(path):
    zarr.create_array(path, data=VALUES, chunks=(8, 4), shards=(16, 8))
    (path / "c/1/0").unlink()
    with pytest.raises(DscenError, match="shard c/1/0 is absent"):
        rows_of(open_panel(path))


@pytest.mark.parametrize("chunks", [None, {}])
def test_an_absent_chunk_behind_xarray_is_refused_too(path, chunks):
    xr.Dataset({"a": ("t", np.arange(9))}).to_zarr(path, encoding={"a": {"chunks": 3}})
    (path / "a/c/1").unlink()
    with pytest.raises(DscenError, match=r"c/1 .*absent"):
        open_panel(xr.open_zarr(path, chunks=chunks))
    assert open_panel(xr.open_zarr(path, chunks=chunks), absent_chunks="fill").n_rows == 9


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_the_first_label_may_equal_the_fill_value(path, zarr_format):
    cube = xr.Dataset({"a": (("time", "x"), VALUES[:1])}, {"time": pd.to_datetime(["2020-05-01"])})
    cube.to_zarr(path, zarr_format=zarr_format)
    assert open_panel(path).source.labels(np.array([0]))["time"][0] == pd.Timestamp("2020-05-01")


@pytest.mark.parametrize("layout", ["zstd", "raw", "blosc", "gzip", "shards", "Fortran"])
@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b"junk" * 9]
)
def test_a_corrupt_chunk_is_named(path, layout, damage):
    zarr.create_array(path, data=VALUES, chunks=(8, 4), **LAYOUTS[layout])
    key = "1.0" if layout == "Fortran" else "c/1/0"
    (path / key).write_bytes(damage((path / key).read_bytes()))
    with pytest.raises(DscenError, match=f"{key}.*cannot be decoded"):
        rows_of(open_panel(path, absent_chunks="fill"))


def test_a_corrupt_chunk_inside_a_shard_is_named(path):
    zarr.create_array(path, data=VALUES, chunks=(8, 4), shards=(16, 8))
    (path / "c/1/0").write_bytes(b"junk" + (path / "c/1/0").read_bytes()[4:])
    with pytest.raises(DscenError, match=r"Chunk \(2, 0\).*shard c/1/0.*cannot be decoded"):
        rows_of(open_panel(path))


def test_damaged_metadata_is_named(path):
    zarr.create_array(path, data=VALUES)
    metadata = json.loads((path / "zarr.json").read_text())
    cases = {"{": "corrupt", json.dumps(metadata | {"chunk_grid": {}}): "corrupt"}
    for text, message in cases.items():
        (path / "zarr.json").write_text(text)
        with pytest.raises(DscenError, match=message):
            open_panel(path)
    (path / "zarr.json").unlink()
    with pytest.raises(DscenError, match="not a Zarr store"):
        open_panel(path)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_fractional_and_missing_times_label_rows(path, zarr_format):
    times = pd.to_datetime(["2020-01-01 12:00", None])
    encoding = {"seen": {"units": "days since 2020-01-01", "dtype": "f8"}}
    dataset = xr.Dataset({"a": ("x", [1.0, 2.0]), "seen": ("x", times), "ok": ("x", [True, False])})
    dataset.set_coords("ok").to_zarr(path, zarr_format=zarr_format, encoding=encoding)
    labels = open_panel(path).source.labels(np.arange(2))
    assert_array_equal(labels["seen"], times)
    assert labels["ok"].dtype == bool


def test_a_lost_chunk_of_dates_is_refused(path):
    dataset = xr.Dataset({"a": ("time", [1.0, 2.0])}, {"time": pd.date_range("2020", periods=2)})
    dataset.to_zarr(path, encoding={"time": {"chunks": 1}})
    (path / "time/c/1").unlink()
    with pytest.raises(DscenError, match=r"c/1 .*absent"):
        open_panel(path).source.labels(np.array([1]))


def test_packed_zeros_that_are_also_the_fill_value_are_refused_until_explained(path):
    stored, attributes = np.array([[0], [2]], "u2"), {"scale_factor": 0.5, "add_offset": 3}
    array = zarr.create_array(path, data=stored + 1, attributes=attributes, zarr_format=2)
    assert_array_equal(rows_of(open_panel(path)), [[3.5], [4.5]])
    array[:] = stored
    with pytest.raises(DscenError, match=r"--na-values 3\.0 .*missing_value = 0.*--no-na-values"):
        rows_of(open_panel(path))
    assert_array_equal(rows_of(open_panel(path, na_values=3)), [[np.nan], [4]])
    assert_array_equal(rows_of(open_panel(path, na_values=False)), [[3], [4]])
    with pytest.raises(DscenError, match="holds zeros"):
        rows_of(open_panel(path, na_values=-9999))
    array.attrs["missing_value"] = 0
    assert_array_equal(rows_of(open_panel(path)), [[np.nan], [4]])


def test_a_column_of_one_of_several_arrays_is_named_with_its_array(path):
    cube = xr.DataArray(VALUES, {"day": np.arange(50), "asset": list("abcdef")})
    xr.Dataset({"returns": cube, "volume": 2 * cube}).to_zarr(path)
    assert_array_equal(rows_of(open_panel(path, variables="volume/b")), 2 * VALUES[:, 1:2])


def test_arrays_with_different_chunks_are_each_read_once(path, reads, small_cubes):
    group = zarr.create_group(path)
    for column, length in enumerate([4, 6]):
        group.create_array(f"v{column}", data=VALUES[:, column], chunks=(length,))
    panel = open_panel(path)
    reads.clear()
    assert_array_equal(rows_of(panel, blocks_per_task=1), VALUES[:, :2])
    assert set(reads.values()) == {1}
