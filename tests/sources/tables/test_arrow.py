from datetime import date, datetime
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from pyarrow import feather

import dscen
from dscen import DscenError
from dscen.io import layout
from tests.sources.reading import normal, rows_of

pytestmark = pytest.mark.filterwarnings("ignore:Feather V1 files are deprecated")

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
    "first.feather": lambda path: FRAME.to_feather(path, version=1),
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


def in_files(folder, suffix, *columns):
    write = pq.write_table if suffix == "parquet" else feather.write_feather
    for number, column in enumerate(columns):
        write(pa.table({"k": column, "x": [0.5] * len(column)}), folder / f"{number}.{suffix}")
    return folder


DAY, NOON = date(2024, 1, 1), datetime(2024, 1, 2, 12, 0, 0, 5)
TENTHS = [Decimal(number) / 10**4 for number in range(1, 200)]


def stamps(zone):
    return pa.array([NOON], pa.timestamp("us", zone))


@pytest.mark.parametrize("suffix", ["arrow", "parquet"])
@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ([[True, False], [7]], [1, 0, 7]),
        ([[1, 2], [2.5]], [1, 2, 2.5]),
        ([pa.array([1], pa.int8()), [1000]], [1, 1000]),
        ([pa.array([0.5], pa.float32()), [0.1]], [0.5, 0.1]),
        ([[None], [True], [7]], [np.nan, 1, 7]),
        ([TENTHS, [0.1]], [*map(float, TENTHS), 0.1]),
        ([[DAY], [NOON]], [datetime(2024, 1, 1), NOON]),
    ],
)
def test_the_files_types_are_unified_without_loss(columns, expected, suffix, tmp_path, read):
    for step in (1, -1):
        source = read(in_files(tmp_path, suffix, *columns[::step])).source
        found = source.fetch(np.arange(len(expected)), ["k"])["k"]
        pd.testing.assert_series_equal(
            found.sort_values(ignore_index=True),
            pd.Series(expected, name="k").sort_values(ignore_index=True),
            check_dtype=False,
            check_exact=True,
        )


@pytest.mark.parametrize("suffix", ["arrow", "parquet"])
@pytest.mark.parametrize(
    "columns",
    [
        [stamps(None), stamps("UTC")],
        [stamps("Asia/Tokyo"), stamps("UTC")],
        [[DAY], stamps("UTC")],
        [["1"], [2]],
        [[2**53 + 1], [0.5]],
        [pa.array([2**63], pa.uint64()), [-1]],
    ],
)
def test_types_that_cannot_be_unified_are_named(columns, suffix, tmp_path, read):
    with pytest.raises(DscenError, match=r'(?s)Column "k" is .* in .*0\..*one type'):
        read(in_files(tmp_path, suffix, *columns))


def test_encoded_numbers_are_numbers_and_encoded_text_is_a_label(tmp_path, read):
    numbers, words = pa.array([9.0, 1.5, 1.5, None, 4.0]), pa.array(list("zaabb"))
    encodings = {"dictionary": pc.dictionary_encode, "runs": pc.run_end_encode}
    table = pa.table(
        {name: encode(numbers) for name, encode in encodings.items()}
        | {f"{name} of text": encode(words) for name, encode in encodings.items()}
    ).slice(1)
    feather.write_feather(table, tmp_path / "a.arrow")
    for source in (tmp_path / "a.arrow", table.to_reader(), table, table.to_batches()[0]):
        found = read(source)
        assert_array_equal(found.values.T, [[1.5, 1.5, np.nan, 4]] * 2)
        assert list(found.labels.values()) == [list("aabb")] * 2


def test_integers_of_128_bits_are_read_from_polars_and_named_in_files(tmp_path, read):
    frame = pl.DataFrame({"k": pl.Series([3, -(2**40)], dtype=pl.Int128)})
    frame.write_ipc(tmp_path / "a.arrow")
    frame.write_parquet(tmp_path / "a.parquet")
    scans = pl.scan_ipc(tmp_path / "a.arrow"), pl.scan_parquet(tmp_path / "a.parquet")
    for source in (frame, *scans):
        assert read(source).values.tolist() == [[3], [-(2**40)]]
    for name in ("a.arrow", "a.parquet"):
        with pytest.raises(DscenError, match=r"(?s)more than 64 bits.*polars.scan_"):
            read(tmp_path / name)
    with pytest.raises(DscenError, match="column 'k'"):
        read(frame.lazy().select(pl.col("k") * 2**40))
