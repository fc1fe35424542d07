import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import feather

import dscen
from dscen import DscenError
from dscen.storage import layout
from tests.readers.reading import normal, rows_of

VALUES = normal(700, 2)
FRAME = pd.DataFrame(VALUES, columns=["a", "b"]).assign(
    day=pd.date_range("2024-01-01", periods=700), zone=pd.Categorical(["north", "south"] * 350)
)


def as_stream(path):
    table = pa.table(FRAME)
    with pa.ipc.new_stream(path, table.schema) as stream:
        stream.write_table(table, max_chunksize=3)


WRITERS = {
    "a.feather": FRAME.to_feather,
    "indexed.arrow": lambda path: feather.write_feather(FRAME.set_index("day"), path, chunksize=99),
    "polars.ipc": lambda path: pl.from_pandas(FRAME).write_ipc(path),
    "stream": as_stream,
}


def assert_is_the_frame(panel):
    assert panel.variables == ("a", "b")
    assert_array_equal(rows_of(panel), VALUES)
    labels = panel.source.labels(np.array([699, 2]))
    assert list(labels["day"]) == list(FRAME["day"][[699, 2]])
    assert list(labels["zone"]) == ["south", "north"]


@pytest.mark.parametrize("name", WRITERS)
def test_an_arrow_file_reads_as_its_frame(name, tmp_path, large, monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 1)
    WRITERS[name](tmp_path / name)
    assert_is_the_frame(dscen.open_panel(tmp_path / name))


@pytest.mark.parametrize(
    "make",
    [
        lambda: pl.from_pandas(FRAME).lazy(),
        lambda: duckdb.from_df(FRAME),
        lambda: pa.table(FRAME).to_reader(50),
    ],
)
def test_a_query_or_a_stream_reads_as_its_frame(make):
    assert_is_the_frame(dscen.open_panel(make()))


def test_a_query_that_fails_says_so():
    for query in (pl.LazyFrame({"a": ["x"]}).cast(pl.Float64), duckdb.sql("select 'x'::double")):
        with pytest.raises(DscenError, match="Reading the rows"):
            dscen.open_panel(query)


def test_arrow_files_are_aligned_by_name_and_join_other_formats(tmp_path):
    (tmp_path / "parts").mkdir()
    FRAME[:300].to_feather(tmp_path / "parts/1.feather")
    FRAME[300:].iloc[:, ::-1].to_feather(tmp_path / "parts/2.feather")
    assert_is_the_frame(dscen.open_panel(tmp_path / "parts"))
    FRAME.to_parquet(tmp_path / "a.parquet")
    both = dscen.convert([tmp_path / "parts", tmp_path / "a.parquet"], tmp_path / "a.zarr")
    assert_array_equal(rows_of(both), np.vstack([VALUES, VALUES]))
    FRAME.assign(a="text").to_feather(tmp_path / "parts/3.feather")
    with pytest.raises(DscenError, match=r'"a" is .*string in 3.feather'):
        dscen.open_panel(tmp_path / "parts")


def test_an_arrow_file_that_is_cut_short_is_called_so(tmp_path):
    for name, save in WRITERS.items():
        save(tmp_path / name)
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-101])
        with pytest.raises(DscenError, match="truncated or damaged"):
            dscen.open_panel(tmp_path / name)
