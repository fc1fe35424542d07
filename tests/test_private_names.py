"""Libraries still have the private names that dscen uses, and dscen works without them.

A library needs its own names, so they are hidden from dscen alone. Numba's tests are with the
numerics, and those that need a cluster are in `test_cluster.py`.
"""

import sys

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import MemoryStore, WrapperStore, ZipStore

import dscen
from dscen.io import Location, c_functions, filesystems, zarr_internals
from dscen.io.stamps import store_stamp
from dscen.io.zarr_files import files_of
from dscen.sources.cubes import xarray_internals

ROWS = np.random.default_rng(0).standard_normal((400, 2))


def assert_reads_the_rows(source, **options):
    means = dscen.moments(dscen.open_panel(source, **options)).sequence[1:3]
    assert means == pytest.approx(ROWS.mean(axis=0))


def zipped(path, rows):
    with ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=rows, chunks=(100, 2))
    return zarr.open_array(ZipStore(path, mode="r"), mode="r")


def test_the_libraries_still_have_the_private_names(tmp_path):
    import s3fs
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
    from zarr.core.sync import sync

    assert callable(sync)
    inner = MemoryStore()
    assert zarr_internals.wrapped_store(WrapperStore(inner)) is inner
    assert "zarr.json" in zarr_internals.zip_members(zipped(tmp_path / "a.zip", ROWS).store)
    references = fsspec.get_filesystem_class("reference")
    assert references._cat_common and references._strip_protocol and s3fs.S3FileSystem._iterdir
    variable = xr.Variable(("row", "x"), ROWS)
    assert variable._data is ROWS and variable._in_memory
    assert NETCDF4_PYTHON_LOCK.locks
    assert c_functions.are_linked() or sys.platform != "linux"


def test_stores_are_read_and_stamped_without_zarrs_names(tmp_path, monkeypatch, hide):
    wrapped = zarr.create_array(WrapperStore(MemoryStore()), data=ROWS, chunks=(100, 2))
    first, other = zipped(tmp_path / "a.zip", ROWS), zipped(tmp_path / "b.zip", ROWS + 1)
    monkeypatch.setitem(sys.modules, "zarr.core.sync", None)
    hide(WrapperStore, "_store")
    hide(ZipStore, "_zf", "_is_open")
    assert_reads_the_rows(wrapped)
    assert_reads_the_rows(first)
    assert store_stamp(files_of(first)) == store_stamp(files_of(wrapped))
    assert store_stamp(files_of(first)) != store_stamp(files_of(other))


def test_a_bucket_is_listed_and_read_without_the_private_names(s3_bucket, monkeypatch, hide):
    import s3fs

    array = zarr.create_array(f"{s3_bucket}/a.zarr", data=ROWS, chunks=(200, 2))
    hide(s3fs.S3FileSystem, "_iterdir", "_strip_protocol")
    with monkeypatch.context() as patch:  # The bucket's fixture needs the module again.
        patch.setitem(sys.modules, "zarr.core.sync", None)
        assert Location.of(f"{s3_bucket}/a.zarr").all_keys() == ["c/0/0", "c/1/0", "zarr.json"]
        assert_reads_the_rows(array)


def test_references_are_resolved_without_fsspecs_name(hide):
    references = {"inline": "text", "whole": ["memory://a"], "part": ["memory://a", 2, 3]}
    fs = fsspec.filesystem("reference", fo=references, skip_instance_cache=True)
    hide(type(fs), "_cat_common")
    for key in references:
        assert filesystems.referenced_bytes(fs, key) == fs._cat_common(key)
    with pytest.raises(FileNotFoundError):
        filesystems.referenced_bytes(fs, "absent")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_datasets_are_read_and_vetted_without_xarrays_names(tmp_path, hide):
    from xarray.backends.zarr import ZarrArrayWrapper

    dataset = xr.Dataset({"a": ("time", ROWS[:, 0]), "b": ("time", ROWS[:, 1])})
    dataset.chunk(time=100).to_zarr(tmp_path / "a.zarr")
    hide(xr.Variable, "_data", "_in_memory")
    hide(ZarrArrayWrapper, "_array")
    for source in (dataset, dataset.chunk(time=50), xr.open_zarr(tmp_path / "a.zarr", chunks=None)):
        assert_reads_the_rows(source)
    (tmp_path / "a.zarr/a/c/2").unlink()
    with pytest.raises(dscen.DscenError, match="chunk"):
        dscen.open_panel(xr.open_zarr(tmp_path / "a.zarr", chunks=None))


def test_netcdf_is_read_without_xarrays_lock(tmp_path, monkeypatch):
    xr.Dataset({"a": ("time", ROWS[:, 0]), "b": ("time", ROWS[:, 1])}).to_netcdf(tmp_path / "a.nc")
    monkeypatch.delattr("xarray.backends.netCDF4_.NETCDF4_PYTHON_LOCK")
    monkeypatch.setattr(xarray_internals, "_lock_parts", xarray_internals._lock_parts.__wrapped__)
    assert_reads_the_rows(tmp_path / "a.nc")
