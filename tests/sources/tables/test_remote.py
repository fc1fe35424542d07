import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pandas as pd
import pytest

import dscen

FRAME = pd.DataFrame({"key": ["é", "007"], "a": [0.5, 1.25], "b": [3.0, 4.5]})
VALUES = [[0.5, 3], [1.25, 4.5]]


@pytest.fixture
def site(tmp_path):
    """Serves `tmp_path` without ranges, and fails the first download of each file."""
    pytest.importorskip("aiohttp")
    asked = set()

    class Handler(SimpleHTTPRequestHandler):
        def copyfile(self, source, output):
            if self.path in asked or "Range" in self.headers:
                super().copyfile(source, output)
            asked.add(self.path)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.zip", "a.parquet"])
def test_a_plain_web_server_is_enough_and_its_token_stays_hidden(name, site, read, tmp_path):
    (FRAME.to_parquet if name == "a.parquet" else FRAME.to_csv)(tmp_path / name, index=False)
    table = read(f"{site}/{name}?token=not-for-logs")
    assert (table.values.tolist(), table.labels) == (VALUES, {"key": ["é", "007"]})
    assert "not-for-logs" not in table.source.name + table.notes


def test_folders_and_globs_in_an_object_store_convert_into_it(s3_bucket, read):
    for name in ("csv/1.csv", "csv/2.csv", "hive/zone=N/0.parquet", "hive/zone=S/0.parquet"):
        with fsspec.open(f"{s3_bucket}/{name}", "wb") as file:
            (FRAME.to_csv if name.endswith("csv") else FRAME.to_parquet)(file, index=False)
    assert read(f"{s3_bucket}/csv/*.csv").values.tolist() == VALUES * 2
    table = read(dscen.convert(f"{s3_bucket}/hive", f"{s3_bucket}/all.zarr"))
    assert (table.values.tolist(), table.labels["zone"]) == (VALUES * 2, list("NNSS"))
