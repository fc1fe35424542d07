"""A checkpoint notices changed data on every kind of storage, or does its passes again."""

import json
import os
import shutil
import tarfile
import threading
import tracemalloc
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import dask
import dask.array as da
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from fsspec.implementations.memory import MemoryFileSystem

import dscen
from dscen import DscenError, DscenWarning, open_panel
from tests.promises.test_stored import HERE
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


def test_a_renamed_partition_is_noticed(tmp_path):
    def by_site():
        dscen.extract(tmp_path / "table", by="site", tails=False, checkpoint=tmp_path / "saved")

    frame = pd.DataFrame({"a": VALUES[:, 0], "site": ["north", "south"] * 20})
    frame.to_parquet(tmp_path / "table", partition_cols=["site"])
    by_site()
    (tmp_path / "table" / "site=south").rename(tmp_path / "table" / "site=west")
    with pytest.raises(DscenError, match="made from other data"):
        by_site()


class Versionless(MemoryFileSystem):
    protocol = "versionless"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("versionless://"))


def assert_done_again(make, folder):
    """`make` gives a source of these values, whose change nothing shows."""
    changed = VALUES.copy()
    changed[-1] += 200  # The first block, which a checkpoint reads again, stays the same.
    for values in (VALUES, changed):
        with pytest.warns(DscenWarning, match="will not spare a rerun any work"):
            found = extract(make(values), folder)
        np.testing.assert_allclose(found.mean(), values.mean(axis=0))
    assert not found.stats["resumed"]
    assert "were done again, since" in found.stats["notes"][-1]


def test_storage_without_versions_is_read_again(tmp_path):
    def make(values):
        plain_store(tmp_path / "a.zarr", values)
        Versionless().put(f"{tmp_path}/a.zarr/", f"/{tmp_path.name}", recursive=True)
        return fsspec.FSMap(f"/{tmp_path.name}", Versionless())

    assert_done_again(make, tmp_path)


class Handler(SimpleHTTPRequestHandler):
    def send_header(self, keyword, value):
        if keyword != "Last-Modified" or self.server.tells_times:
            super().send_header(keyword, value)

    def log_message(self, *_):
        pass


@pytest.fixture
def web(tmp_path):
    pytest.importorskip("aiohttp")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.url, server.tells_times = f"http://127.0.0.1:{server.server_port}", True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_store_on_a_web_server_is_read_again(tmp_path, web):
    def make(values):
        plain_store(tmp_path / "a.zarr", values)
        return f"{web.url}/a.zarr"

    assert_done_again(make, tmp_path)


def test_a_file_on_a_web_server_is_known_by_its_time_or_read_again(tmp_path, web):
    def make(values):
        np.save(tmp_path / "a.npy", values)
        return f"{web.url}/a.npy"

    extract(make(VALUES), tmp_path / "timed")
    assert extract(f"{web.url}/a.npy", tmp_path / "timed").stats["resumed"]
    with pytest.raises(DscenError, match="made from other data"):
        extract(make(VALUES + 1), tmp_path / "timed")
    web.tells_times = False
    assert_done_again(make, tmp_path)


def loaded(file):
    return da.from_delayed(dask.delayed(np.load, pure=True)(file), VALUES.shape, float)


def add(block, file, block_info=None):
    """It has the name of a step that is known to read nothing."""
    return block + np.load(file)[slice(*block_info[0]["array-location"][0])]


HIDING = {
    "a delayed call": lambda zeros, file: loaded(file),
    "a second input": lambda zeros, file: zeros + loaded(file),
    "a function": lambda zeros, file: zeros.map_blocks(add, file, dtype=float),
    "a fixed name": lambda zeros, file: da.from_array(np.load(file), chunks=10, name="values"),
    "an xarray": lambda zeros, file: xr.DataArray(zeros + loaded(file), dims=("row", "variable")),
    "a frame": lambda zeros, file: dd.from_map(frame_in, [file], meta={"a": float, "b": float}),
}


def frame_in(file):
    return pd.DataFrame(np.load(file), columns=["a", "b"])


@pytest.mark.parametrize("kind", HIDING)
def test_what_a_dask_graph_may_hide_is_read_again(tmp_path, kind):
    zeros = plain_store(tmp_path / "zeros.zarr", VALUES * 0, fill_value=np.nan)

    def make(values):
        np.save(tmp_path / "a.npy", values)
        return HIDING[kind](da.from_zarr(zeros), tmp_path / "a.npy")

    assert_done_again(make, tmp_path)


def as_dataset(values):
    return xr.Dataset({"value": (("row", "variable"), values)})


def from_zarr(folder, values):
    plain_store(folder / "a.zarr", values)
    return lambda: 2 * da.from_zarr(str(folder / "a.zarr")).rechunk(20)[:, ::-1].astype("f4")


def from_xarray_zarr(folder, values):
    as_dataset(values).to_zarr(folder / "a.zarr", mode="w", consolidated=False)
    return lambda: xr.open_zarr(folder / "a.zarr", consolidated=False) + 1


def from_netcdf(folder, values):
    as_dataset(values).to_netcdf(folder / "new.nc")
    (folder / "new.nc").replace(folder / "a.nc")
    return lambda: xr.open_dataset(folder / "a.nc", chunks={"row": 10})


def from_memory(folder, values):
    return lambda: np.tanh(da.concatenate([da.from_array(values, chunks=10)] * 2) / 9)


def persisted(folder, values):
    np.save(folder / "a.npy", values)
    return lambda: loaded(folder / "a.npy").persist()


def from_pandas(folder, values):
    return lambda: dd.from_pandas(pd.DataFrame(values, columns=["a", "b"]), npartitions=2)


@pytest.mark.parametrize(
    "write", [from_zarr, from_xarray_zarr, from_netcdf, from_memory, persisted, from_pandas]
)
@pytest.mark.filterwarnings("error::dscen.DscenWarning")
def test_a_dask_graph_of_known_steps_is_verified(tmp_path, write):
    opened, changed = write(tmp_path, VALUES), VALUES.copy()
    changed[-1] += 1
    extract(opened(), tmp_path)
    assert extract(opened(), tmp_path).stats["passes"] == 0
    with pytest.raises(DscenError, match="made from other data"):
        extract(write(tmp_path, changed)(), tmp_path)


def test_a_released_checkpoint_is_compared_by_its_own_stamps(tmp_path):
    shutil.unpack_archive(HERE / "formats-1.tar.gz", tmp_path, filter="data")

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
