import shutil
import time
import zipfile
from collections import Counter

import dask
import fsspec
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dscen
from dscen import DscenError, open_panel
from tests.sources.reading import normal, rows_of

VALUES = normal(40, 2)
URL = "s3://bucket/a.zarr"


@pytest.mark.parametrize("form", ["{}", "zip://::file://{}", "zip://::{}"])
def test_threads_never_read_one_archive_at_once(tmp_path, monkeypatch, form):
    values = normal(4_000, 2)
    zarr.create_array(tmp_path / "a", data=values, chunks=(50, 2), shards=(500, 2))
    archive = shutil.make_archive(tmp_path / "a.zarr", "zip", tmp_path / "a")
    readers, overlaps, read = Counter(), [], zipfile.ZipExtFile.read

    def watched(member, *arguments):
        file = member._fileobj._file
        readers[file] += 1
        time.sleep(0.002)
        overlaps.append(readers[file] > 1)
        readers[file] -= 1
        return read(member, *arguments)

    monkeypatch.setattr(zipfile.ZipExtFile, "read", watched)
    with dask.config.set(scheduler="threads", num_workers=4):
        found = dscen.extract(form.format(archive), method="covariance")
    assert overlaps and not any(overlaps)
    assert_allclose(found.weights @ found.points, values.mean(axis=0))


def test_an_array_inside_an_archive_keeps_its_coordinates(tmp_path):
    xr.DataArray(VALUES, {"day": range(1, 41), "x": ["p", "q"]}, name="a").to_zarr(tmp_path / "g")
    archive = shutil.make_archive(tmp_path / "g", "zip", tmp_path / "g")
    assert open_panel(f"zip://a::file://{archive}").variables == ("p", "q")


@pytest.mark.parametrize("form", ["zip://::a.parquet", "zip://::file://{}/a.parquet"])
def test_a_result_does_not_replace_the_archive_that_was_read(tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("values", data=VALUES)
    shutil.move(shutil.make_archive("a", "zip", "values"), "a.parquet")
    scenarios = dscen.extract(form.format(tmp_path), method="covariance")
    with pytest.raises(DscenError, match="is the source"):
        scenarios.save("a.parquet", overwrite=True)


@pytest.mark.parametrize("absent_chunks", ["error", "fill"])
def test_a_stale_listing_hides_no_chunk_from_xarray(served, tmp_path, absent_chunks):
    dataset = xr.Dataset({"a": (("t", "x"), VALUES)})
    dataset.to_zarr(tmp_path / "a.zarr", encoding={"a": {"chunks": (10, 2)}}, zarr_format=2)
    late = (tmp_path / "a.zarr/a/2.0").rename(tmp_path / "late")
    served.rescan()
    source = xr.open_zarr(URL, consolidated=False)
    zarr.core.sync.sync(zarr.open_group(URL, mode="r").store.fs._ls(f"{URL}/a"))
    late.rename(tmp_path / "a.zarr/a/2.0")
    served.rescan()
    assert_array_equal(rows_of(open_panel(source, absent_chunks=absent_chunks)), VALUES)


@pytest.mark.parametrize("opened", [str, zarr.open_array, "simplecache::{}".format])
def test_a_chunk_that_arrives_after_a_listing_is_read(served, tmp_path, opened):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(10, 2), zarr_format=2)
    late = (tmp_path / "a.zarr/2.0").rename(tmp_path / "late")
    served.rescan()
    panel = open_panel(opened(URL), absent_chunks="fill")
    panel.source.fingerprint()
    fsspec.filesystem("s3").ls(URL)
    late.rename(tmp_path / "a.zarr/2.0")
    served.rescan()
    assert_array_equal(rows_of(panel), VALUES)


@pytest.mark.parametrize("opened", [str, zarr.open_array])
def test_a_chunk_on_s3_costs_one_request(served, tmp_path, opened):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(10, 2))
    served.rescan()
    panel = open_panel(opened(URL))
    served.requests.clear()
    assert_array_equal(rows_of(panel), VALUES)
    assert sorted(served.requests) == [("GET", f"a.zarr/c/{i}/0") for i in range(4)]


def test_an_empty_chunk_on_s3_is_corrupt_and_not_absent(s3_bucket):
    zarr.create_array(f"{s3_bucket}/a.zarr", data=VALUES, chunks=(10, 2))
    fsspec.filesystem("s3").pipe(f"{s3_bucket}/a.zarr/c/1/0", b"")
    with pytest.raises(DscenError, match=r"c/1/0.*cannot be decoded"):
        rows_of(open_panel(f"{s3_bucket}/a.zarr", absent_chunks="fill"))


def test_a_file_url_is_read_as_pathlib_writes_it(tmp_path):
    (file := tmp_path / "daily returns.csv").write_text("a,b\n1,2\n3,5\n")
    assert open_panel(file.as_uri()).n_rows == 2
