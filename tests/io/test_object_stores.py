import functools
import http.server
import logging
import os
import threading
import traceback

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError, open_panel
from dscen.io import retries
from tests.sources.reading import normal, rows_of

VALUES = normal(40, 2)


def upload(path, url):
    fsspec.filesystem("s3").put(str(path), url, recursive=True)
    return url


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {"shards": (20, 2)}])
def test_a_store_on_s3_is_read_and_watched(s3_bucket, layout):
    url = f"{s3_bucket}/returns"
    array = zarr.create_array(url, data=VALUES, chunks=(10, 2), **layout)
    for source in (url, array):
        assert_array_equal(rows_of(open_panel(source)), array[:])
        before = open_panel(source).source.fingerprint()
        assert open_panel(source).source.fingerprint() == before
        array[0] = array[0] + 1
        assert open_panel(source).source.fingerprint() != before
    array[10:20] = 0
    with pytest.raises(DscenError, match="absent"):
        rows_of(open_panel(url))


@pytest.mark.parametrize("name", ["a.npy", "NETCDF4.nc", "NETCDF3_64BIT.nc"])
def test_a_file_on_s3_is_read(s3_bucket, tmp_path, name):
    if name == "a.npy":
        np.save(tmp_path / name, VALUES)
    else:
        xr.DataArray(VALUES, name="a").to_netcdf(tmp_path / name, format=name[:-3])
    assert_array_equal(rows_of(open_panel(upload(tmp_path / name, f"{s3_bucket}/{name}"))), VALUES)


def test_a_panel_on_s3_is_replaced_whole_or_not_at_all(s3_bucket):
    url = f"{s3_bucket}/a.zarr"
    for values in (2 * VALUES, VALUES):
        dscen.convert(values, url, overwrite=True)

    def interrupt(progress):
        if progress.done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dscen.convert(VALUES[:, :1], url, overwrite=True, progress=interrupt)
    assert fsspec.filesystem("s3").ls(s3_bucket, refresh=True) == [url.removeprefix("s3://")]
    assert_array_equal(xr.open_zarr(url).panel, VALUES)
    assert_array_equal(rows_of(open_panel(url)), VALUES)


@pytest.mark.parametrize("name", ["/a.zarr", "/a.nc", "-none/a.zarr"])
def test_a_wrong_url_is_named(s3_bucket, name):
    with pytest.raises(DscenError, match="does not exist"):
        open_panel(s3_bucket + name)


def test_credentials_reach_no_log_and_no_result(s3_bucket, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    zarr.create_array(f"{s3_bucket}/a.zarr", data=VALUES)
    panel = open_panel(f"{s3_bucket}/a.zarr")
    dscen.extract(panel, tails=False).save(tmp_path / "out.zarr")
    written = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    for name in ("AWS_SECRET_ACCESS_KEY", "AWS_ACCESS_KEY_ID"):
        assert os.environ[name] not in repr(panel) + caplog.text + repr(written)


def test_credentials_in_an_s3_url_are_refused_and_not_repeated(s3_bucket):
    url = s3_bucket.replace("//", "//AKIAEXAMPLE:top/secret+word@") + "/a.zarr"
    with pytest.raises(DscenError, match="AWS_ACCESS_KEY_ID") as caught:
        open_panel(url)
    shown = "".join(traceback.format_exception(caught.value))
    assert not [secret for secret in ("AKIAEXAMPLE", "secret+word") if secret in shown]


@pytest.fixture
def web(tmp_path, monkeypatch):
    """A store on a web server on loopback, and the statuses it will answer chunk requests with."""
    monkeypatch.setattr(retries, "WAITS", (0, 0, 0))
    dataset = xr.Dataset({"a": (("t", "x"), VALUES)})
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    statuses = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            if "/0.0" in self.path and statuses:
                return self.send_error(statuses.pop())
            return super().do_GET()

        def list_directory(self, path):
            self.send_error(403)

        def log_message(self, *arguments):
            pass

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://me:password1@127.0.0.1:{server.server_port}/a.zarr?sig=signature1", statuses
        server.shutdown()


def test_a_read_that_fails_twice_is_tried_again(web):
    url, statuses = web
    statuses += [503, 429]
    assert_array_equal(rows_of(open_panel(url)), VALUES)
    assert not statuses


@pytest.mark.parametrize(("status", "attempts"), [(500, 4), (403, 1)])
def test_a_lasting_failure_is_no_absent_chunk_and_shows_no_credentials(web, status, attempts):
    url, statuses = web
    statuses += [status] * 9
    panel = open_panel(url, absent_chunks="fill")
    with pytest.raises(DscenError, match=r"a/0\.0") as caught:
        rows_of(panel)
    assert 9 - len(statuses) == attempts
    assert isinstance(caught.value, OSError) == (status == 500)
    shown = "".join(traceback.format_exception(caught.value)) + repr(panel)
    assert "password1" not in shown
    assert "signature1" not in shown


def test_the_remains_of_a_killed_writer_are_no_store_and_are_replaced(s3_bucket):
    url = f"{s3_bucket}/a.zarr"
    fsspec.filesystem("s3").pipe(f"{url}/panel/c.7.0", b"chunk")
    with pytest.raises(DscenError, match="not a Zarr store"):
        open_panel(url)
    dscen.convert(VALUES, url)
    assert not fsspec.filesystem("s3", use_listings_cache=False).exists(f"{url}/panel/c.7.0")
    assert_array_equal(rows_of(open_panel(url)), VALUES)
