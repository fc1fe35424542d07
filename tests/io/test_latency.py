import time
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from dscen import DscenError, open_panel
from dscen.engine import Runner, Together
from dscen.io import Location, layout
from tests.sources.reading import normal, rows_of

VALUES = normal(6_000, 3)
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "c"]).assign(key=[f"k{i}" for i in range(6_000)])


def write(path):
    if path.name == "chunks.zarr":
        zarr.create_array(path, data=VALUES, chunks=(500, 3))
    elif path.name == "shards.zarr":
        zarr.create_array(path, data=VALUES, chunks=(250, 3), shards=(500, 3))
    elif path.name == "arrays.zarr":
        xr.Dataset({name: ("t", FRAME[name]) for name in "abc"}).chunk(500).to_zarr(path)
    else:
        path.mkdir()
        for start in range(0, len(FRAME), 500):
            FRAME[start : start + 500].to_parquet(path / f"{start}.parquet", index=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chunks.zarr", "shards.zarr", "arrays.zarr", "parquet"])
def test_requests_overlap_for_blocks_and_for_single_rows(served, tmp_path, monkeypatch, name):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 1)
    write(tmp_path / name)
    served.rescan()
    panel = open_panel(f"s3://bucket/{name}", variables=list("abc") if "arrays" in name else None)
    rows = np.arange(5_999, 0, -499)
    served.delay, served.most_at_once = 0.15, 0
    assert_array_equal(rows_of(panel, blocks_per_task=100), VALUES)
    assert served.most_at_once >= 4
    served.most_at_once = 0
    assert_array_equal(panel.source.fetch(rows, panel.variables[:1]), VALUES[rows, :1])
    assert served.most_at_once >= 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.zarr", "a.parquet"])
def test_a_slow_reader_stays_within_the_planned_memory(served, tmp_path, monkeypatch, name):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 2**16)
    monkeypatch.setattr("dscen.io.zarr_array.AHEAD_BYTES", 2**22)
    monkeypatch.setattr("dscen.sources.tables.parquet._AHEAD_BYTES", 2**22)
    values = normal(2**20, 4)
    if name == "a.zarr":
        zarr.create_array(tmp_path / name, data=values, chunks=(2**14, 4), compressors=None)
    else:
        table = pa.table(list(values.T), list("abcd"))
        pq.write_table(table, tmp_path / name, 2**15, use_dictionary=False, compression=None)
    served.rescan()
    source = open_panel(f"s3://bucket/{name}").source
    tracemalloc.start()
    row = 0
    for block in source.blocks(0, len(source.bounds) - 1):
        time.sleep(0 if row else 0.3)
        assert (block == values[row : row + len(block)]).all()
        row += len(block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert row == len(values)
    assert peak < source.read_bytes() < 0.8 * values.nbytes


def test_shards_on_a_web_server_are_requested_together(served, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 1)
    write(tmp_path / "shards.zarr")
    served.rescan()
    panel = open_panel(f"http://127.0.0.1:{served.server_port}/bucket/shards.zarr")
    served.delay, served.most_at_once = 0.1, 0
    assert_array_equal(rows_of(panel, blocks_per_task=100), VALUES)
    assert served.most_at_once >= 8
    assert served.requests.count(("HEAD", "shards.zarr/c/5/0")) == 1


@pytest.mark.parametrize(
    ("name", "room", "expected"),
    [
        ("chunks.zarr", 1, [2, 3, 4, 4]),
        ("chunks.zarr", 2**20, [4, 4, 4, 4]),
        ("parquet", 2**20, [2, 3, 4, 4]),
    ],
)
def test_the_next_tasks_requests_start_while_one_runs(
    served, tmp_path, monkeypatch, name, room, expected
):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 1)
    monkeypatch.setattr("dscen.engine.tasks.AHEAD_BYTES", room)
    write(tmp_path / name)
    served.rescan()
    panel, seen = open_panel(f"s3://bucket/{name}"), []

    class Slow(Together):
        def fold(self, blocks):
            blocks = list(blocks)
            time.sleep(0.2)
            seen.append(len({key for _, key in served.requests}))
            return super().fold(blocks)

    served.requests.clear()
    Runner(panel).read(Slow({}), "sums", [0, 4, 6, 8])
    assert seen == expected


def test_of_distant_parquet_only_wanted_columns_are_fetched_and_changes_are_noticed(
    served, tmp_path, monkeypatch
):
    frame = pd.DataFrame(normal(100_000, 4), columns=list("abcd"))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=40_000)
    served.rescan()
    panel = open_panel("s3://bucket/a.parquet", variables=["b"])
    lengths, read = [], Location.read
    monkeypatch.setattr(
        Location, "read", lambda at, **s: lengths.append(s["length"]) or read(at, **s)
    )
    assert_array_equal(rows_of(panel), frame[["b"]])
    assert len(lengths) == 4
    footer = 2**16
    assert sum(lengths) - footer < 0.26 * (tmp_path / "a.parquet").stat().st_size
    (-frame).to_parquet(tmp_path / "a.parquet", row_group_size=40_000)
    served.rescan()
    with pytest.raises(DscenError, match="changed while"):
        rows_of(panel)


@pytest.mark.parametrize("cut", [slice(0, 5), slice(0, -9), slice(900, None)])
def test_damaged_distant_parquet_is_named(served, tmp_path, cut):
    (tmp_path / "a.parquet").write_bytes(FRAME.to_parquet()[cut])
    served.rescan()
    with pytest.raises(DscenError, match=r"a\.parquet is truncated or damaged"):
        rows_of(open_panel("s3://bucket/a.parquet"))


def test_a_change_to_a_small_distant_parquet_file_is_noticed(served, tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    served.rescan()
    panel = open_panel("s3://bucket/a.parquet")
    FRAME.assign(a=-FRAME.a).to_parquet(tmp_path / "a.parquet")
    served.rescan()
    with pytest.raises(DscenError, match="changed while"):
        rows_of(panel)
