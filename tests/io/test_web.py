"""Every format, from web servers on loopback that each behave in one awkward way."""

import gzip
import re
import socket
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal

from dscen import DscenError, open_panel
from dscen.io import retries
from dscen.io.retries import AccessError, StorageError, with_retries
from tests.sources.reading import normal, rows_of

VALUES = normal(300, 2)
NAMES = ["a.csv", "a.parquet", "a.feather", "a.npy", "a.nc", "classic.nc", "a.zarr.zip", "download"]
HABITS = [
    "plain",
    "no length",
    "no ranges",
    "no length, no ranges",
    "gzip if allowed",
    "gzip always",
    "forbids the rest",
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    frame = pd.DataFrame(VALUES, columns=["a", "b"])
    frame.to_csv(folder / "a.csv", index=False)
    frame.to_parquet(folder / "a.parquet")
    frame.to_feather(folder / "a.feather")
    np.save(folder / "a.npy", VALUES)
    frame.to_xarray().to_netcdf(folder / "a.nc")
    frame.to_xarray().to_netcdf(folder / "classic.nc", engine="scipy")
    store = tmp_path_factory.mktemp("store")
    frame.to_xarray().to_zarr(store, zarr_format=2)
    with zipfile.ZipFile(folder / "a.zarr.zip", "w") as archive:
        for path in store.rglob("*"):
            archive.write(path, path.relative_to(store))
    contents = {f"/{path.name}": path.read_bytes() for path in folder.iterdir()}
    return contents | {"/download": contents["/a.npy"]}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site, habit = self.server, self.server.habit
        site.requests.append(self.headers)
        if self.path.endswith(site.forbidden):
            return self.send_error(403)
        if site.statuses:
            return self.send_error(site.statuses.pop())
        if self.path not in site.files:
            return self.send_error(403 if habit == "forbids the rest" else 404)
        body, status, headers = site.files[self.path], 200, {}
        allowed = "gzip" in self.headers.get("Accept-Encoding", "")
        if habit == "gzip always" or (habit == "gzip if allowed" and allowed):
            body, headers["Content-Encoding"] = gzip.compress(body, mtime=0), "gzip"
        span = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if span and "no ranges" not in habit:
            first = int(span[1]) if span[1] else max(0, len(body) - int(span[2]))
            last = min(int(span[2]), len(body) - 1) if all(span.groups()) else len(body) - 1
            if first >= len(body):
                return self.send_error(416)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
            body, status = body[first : last + 1], 206
        if "no length" not in habit:
            headers["Content-Length"] = len(body)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        return self.wfile.write(body if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def site(files, monkeypatch):
    monkeypatch.setattr(retries, "WAITS", (0, 0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.habit, server.statuses, server.requests = files, "plain", [], []
        server.forbidden = ()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("habit", HABITS)
def test_every_format_is_read_whatever_the_servers_habit(site, habit):
    site.habit = habit
    for name in NAMES:
        assert_array_equal(rows_of(open_panel(f"{site.url}/{name}")), VALUES, err_msg=name)


@pytest.mark.parametrize("name", NAMES)
def test_a_failure_is_retried_and_never_called_an_absent_file(site, name):
    url = f"{site.url}/{name}"
    site.statuses = [503] * 3
    assert_array_equal(rows_of(open_panel(url)), VALUES)
    for status, kind in [(503, StorageError), (403, AccessError), (401, AccessError)]:
        site.statuses = [status] * 99
        for source in (url, [url, url]):
            with pytest.raises(kind, match=str(status)):
                open_panel(source)
    site.statuses = [404] * 99
    with pytest.raises(DscenError, match="does not exist"):
        open_panel(url)


def test_a_server_that_is_down_is_no_absent_file(monkeypatch):
    monkeypatch.setattr(retries, "WAITS", (0,))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(StorageError, match="Cannot reach"):
            open_panel(f"http://127.0.0.1:{deaf.getsockname()[1]}/a.csv")


def test_a_file_that_is_cut_short_is_still_called_so_without_a_length(site, files):
    site.habit, site.files = "no length", {name: data[:-99] for name, data in files.items()}
    for name in ("a.parquet", "a.npy", "a.nc"):
        with pytest.raises(DscenError, match=r"truncated|cut short"):
            open_panel(f"{site.url}/{name}")


def test_configured_headers_go_with_every_request(site, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "http", {"headers": {"X-Team": "blue"}})
    for name in NAMES:
        open_panel(f"{site.url}/{name}")
    assert {headers["X-Team"] for headers in site.requests} == {"blue"}


def gcsfs_error(code):
    return type("HttpError", (Exception,), {"__module__": "gcsfs.retry", "code": code})("failed")


@pytest.mark.parametrize(
    ("error", "attempts", "kind"),
    [
        (OSError("Forbidden: b/bucket/o\nNo storage.objects.get access."), 1, AccessError),
        (gcsfs_error(401), 1, AccessError),
        (gcsfs_error(400), 1, DscenError),
        (gcsfs_error("503"), 3, StorageError),
    ],
)
def test_errors_in_the_shape_of_gcsfs_are_retried_by_status(error, attempts, kind, monkeypatch):
    monkeypatch.setattr(retries, "WAITS", (0, 0))
    made = []

    def request():
        made.append(error)
        raise error

    with pytest.raises(DscenError) as caught:
        with_retries(request, verb="read", url="gs://bucket/a")
    assert (len(made), type(caught.value)) == (attempts, kind)


def publish(site, folder, **layout):
    zarr.create_array(folder, data=VALUES, chunks=(50, 2), **layout)
    files = [path for path in folder.rglob("*") if path.is_file()]
    site.files = {
        f"/a.zarr/{path.relative_to(folder).as_posix()}": path.read_bytes() for path in files
    }
    return f"{site.url}/a.zarr"


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("filters", [[], [zarr.codecs.TransposeCodec(order=(1, 0))]])
def test_chunks_inside_shards_are_read_whatever_the_servers_habit(site, habit, filters, tmp_path):
    site.habit, url = habit, publish(site, tmp_path, shards=(200, 2), filters=filters)
    assert_array_equal(rows_of(open_panel(url)), VALUES)


def test_an_absent_chunk_behind_dask_is_refused_though_the_store_cannot_be_listed(site, tmp_path):
    array = da.from_zarr(zarr.open_array(publish(site, tmp_path), mode="r"))
    assert_array_equal(rows_of(open_panel(array)), VALUES)
    del site.files["/a.zarr/c/3/0"]
    with pytest.raises(DscenError, match=r"c/3/0 .*absent"):
        open_panel(array)


def test_attributes_that_are_refused_are_not_taken_for_absent(site, tmp_path):
    url = publish(site, tmp_path, zarr_format=2, attributes={"scale_factor": 2.0})
    site.habit = "forbids the rest"
    assert_array_equal(rows_of(open_panel(url, na_values=False)), 2 * VALUES)
    site.forbidden = ".zattrs"
    with pytest.raises(DscenError, match=r"\.zattrs.*403"):
        open_panel(url)
