"""A checkpoint notices changed data on every kind of storage, or says that it cannot."""

import json
import os
import shutil
import tarfile
import tracemalloc
import warnings
import zipfile

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

import dscen
from dscen import DscenError, DscenWarning, open_panel
from tests.promises.test_stored import ARCHIVES
from tests.sources.reading import normal

VALUES = normal(40, 2)


def plain_store(store, values, **options):
    """Its chunks keep their sizes, whatever the values."""
    options |= {"chunks": (10, 2), "compressors": None, "overwrite": True}
    return zarr.create_array(store, data=values, **options)


def zipped(folder, values):
    plain_store(folder / "a.zarr", values)
    return shutil.make_archive(folder / "a.zarr", "zip", folder / "a.zarr")


def zip_store(folder, values):
    return zarr.open_array(zarr.storage.ZipStore(zipped(folder, values)), mode="r")


def tarred(folder, values):
    def timeless(member):
        member.mtime = 1
        return member

    plain_store(folder / "a.zarr", values)
    with tarfile.open(folder / "a.tar", "w") as archive:
        archive.add(folder / "a.zarr", "a.zarr", filter=timeless)
    return f"tar://a.zarr::file://{folder}/a.tar"


def zipped_parquet(folder, values):
    frame = pd.DataFrame(values, columns=["a", "b"])
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.writestr("a.parquet", frame.to_parquet(compression=None))
    return f"zip://a.parquet::file://{folder}/a.zip"


def references(folder, values):
    plain_store(folder / "a.zarr", values, zarr_format=2)
    values.tofile(folder / "a.bin")
    places = {f"{i}.0": [str(folder / "a.bin"), 160 * i, 160] for i in range(4)}
    places[".zarray"] = (folder / "a.zarr/.zarray").read_text()
    (folder / "a.json").write_text(json.dumps({"version": 1, "refs": places}))
    return f"reference://::file://{folder}/a.json"


def reference_store(folder, values):
    return zarr.open_array(references(folder, values), mode="r", zarr_format=2)


def obstore_store(folder, values):
    local = pytest.importorskip("obstore.store").LocalStore(folder / "a.zarr", mkdir=True)
    return plain_store(zarr.storage.ObjectStore(local), values)


def icechunk_store(folder, values):
    icechunk = pytest.importorskip("icechunk")
    storage = icechunk.local_filesystem_storage(str(folder / "repository"))
    repository = icechunk.Repository.open_or_create(storage)
    session = repository.writable_session("main")
    plain_store(session.store, values, name="a")
    session.commit("Write the values")
    return zarr.open_array(repository.readonly_session("main").store, path="a", mode="r")


def extract(source, folder):
    return dscen.extract(source, method="covariance", checkpoint=folder / "saved")


@pytest.mark.parametrize(
    "write",
    [
        *(zipped, zip_store, tarred, zipped_parquet),
        *(references, reference_store, obstore_store, icechunk_store),
    ],
)
@pytest.mark.filterwarnings("error::dscen.DscenWarning")
def test_changed_values_of_the_same_size_are_noticed(tmp_path, write):
    source = write(tmp_path, VALUES)
    first = extract(source, tmp_path)
    np.testing.assert_allclose(first.weights @ first.points, VALUES.mean(axis=0))
    assert extract(source, tmp_path).stats["resumed"]
    with pytest.raises(DscenError, match="made from other data"):
        extract(write(tmp_path, VALUES + 100), tmp_path)


@pytest.mark.parametrize("write", [zip_store, obstore_store, icechunk_store])
def test_a_stamp_reads_no_chunk(tmp_path, write, monkeypatch):
    array = write(tmp_path, VALUES)
    source = open_panel(array).source
    monkeypatch.setattr(type(array.store), "get", lambda *_: pytest.fail("a chunk was read"))
    assert source.fingerprint() == source.fingerprint()


class Versionless(MemoryFileSystem):
    protocol = "versionless"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("versionless://"))


def test_storage_without_versions_gets_a_warning(tmp_path):
    plain_store(tmp_path / "a.zarr", VALUES)
    Versionless().put(str(tmp_path / "a.zarr"), f"/{tmp_path.name}", recursive=True)
    with pytest.warns(DscenWarning, match="nothing tells whether"):
        extract(fsspec.FSMap(f"/{tmp_path.name}", Versionless()), tmp_path)


def test_a_dask_array_of_unknown_origin_gets_a_warning(tmp_path):
    import dask

    np.save(tmp_path / "a.npy", VALUES)
    loaded = dask.delayed(np.load, pure=True)(tmp_path / "a.npy")
    with pytest.warns(DscenWarning, match="what the Dask array reads"):
        extract(da.from_delayed(loaded, VALUES.shape, float), tmp_path)
    with warnings.catch_warnings(action="error", category=DscenWarning):
        extract(da.from_array(VALUES, chunks=10) + 1, tmp_path / "other")


def test_a_released_checkpoint_is_compared_by_its_own_stamps(tmp_path):
    shutil.unpack_archive(ARCHIVES[0], tmp_path, filter="data")

    def resume(name, job):
        return dscen.extract(tmp_path / name, checkpoint=tmp_path / "checkpoints" / job)

    assert resume("rows.npy", "npy").stats["resumed"]
    os.utime(tmp_path / "converted.zarr/panel/c.0.0")
    for name, job in [("zipped.zarr.zip", "zipped"), ("converted.zarr", "converted")]:
        saved = (tmp_path / "checkpoints" / job / "pass-00001.npz").read_bytes()
        stats = resume(name, job).stats
        assert not stats["resumed"]
        assert "done again, since an earlier dscen" in stats["notes"][-1]
        assert (tmp_path / "checkpoints" / job / "earlier-pass-00001.npz").read_bytes() == saved
        assert resume(name, job).stats["passes"] == 0


@pytest.mark.slow
def test_listing_a_bucket_takes_flat_memory(served, tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(10_000, 2), chunks=(1, 2), dtype="f8")
    served.rescan()
    source, status = open_panel("s3://bucket/a.zarr").source, served.files["a.zarr/zarr.json"]

    def peak(n_chunks):
        served.files |= {f"a.zarr/c/{i}/0": status for i in range(n_chunks)}
        served.keys = sorted(served.files)
        tracemalloc.start()
        fingerprints.add(source.fingerprint())
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    fingerprints = set()
    assert 1.3 * peak(3_000) > peak(7_000)
    assert len(fingerprints) == 2
