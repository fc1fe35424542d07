"""Parquet and Dask DataFrames."""

import pickle
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError
from tests.sources.reading import refusal


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-03-30", periods=700, freq="h", tz="Europe/Berlin", name="time")
    columns = {"Größe": rng.normal(size=700), "n": rng.integers(9, size=700)}
    return pd.DataFrame({"zone": rng.choice(["007", "Köln"], 700), **columns}, index=times)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("dscen.io.layout.BLOCK_BYTES", 1)


@pytest.fixture(params=["file", "folder", "glob", "list", "dask"])
def source(request, frame, tmp_path):
    if request.param == "dask":
        return dd.from_pandas(frame, npartitions=5)
    if request.param == "file":
        frame.to_parquet(tmp_path / "all.parquet", row_group_size=300)
        return tmp_path / "all.parquet"
    paths = [tmp_path / f"part.{number}.parquet" for number in (1, 2, 10)]
    frame[:100].to_parquet(paths[0])
    frame[:0].to_parquet(paths[1])
    frame[100:].iloc[:, ::-1].astype({"n": "float32"}).to_parquet(paths[2], row_group_size=77)
    (tmp_path / "_SUCCESS").touch()
    return {"folder": tmp_path, "glob": tmp_path / "part.*.parquet", "list": paths}[request.param]


def test_blocks_and_labels_are_those_of_the_frame(source, frame, read):
    table, twin = read(source), read(frame)
    assert (table.variables, table.labels) == (twin.variables, twin.labels)
    assert [len(block) for block in table.blocks] == [256, 256, 188]
    assert_array_equal(table.values, twin.values)
    labels = table.source.labels(np.array([650, 3, 300]))
    assert labels["time"].tolist() == frame.index[[650, 3, 300]].tolist()
    assert str(labels["time"].dt.tz) == "Europe/Berlin"


def test_scenarios_are_those_of_the_frame(source, frame):
    found, expected = (dscen.extract(each, tails=False) for each in (source, frame))
    assert_array_equal(found.rows, expected.rows)
    assert_array_equal(found.weights, expected.weights)


def test_a_part_of_a_file_holds_no_rows_and_notices_a_change(frame, tmp_path):
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=300)
    source = dscen.open_panel(tmp_path / "a.parquet").source
    part, before = pickle.dumps(source.blocks(1, 2)), source.fingerprint()
    assert len(part) < 2000
    assert_array_equal(next(iter(pickle.loads(part))), frame.iloc[256:512, 1:])
    frame[1:].to_parquet(tmp_path / "a.parquet")
    assert dscen.open_panel(tmp_path / "a.parquet").source.fingerprint() != before
    with pytest.raises(DscenError, match="changed while"):
        list(pickle.loads(part))


def test_partition_folders_and_indexes_become_labels(read, tmp_path):
    frame = pd.DataFrame({"a": [1.5, 2.5, 3.5], "year": [2023, 2024, 2024]})
    frame.to_parquet(tmp_path / "hive", partition_cols=["year"], index=False)
    for source in (tmp_path / "hive", tmp_path / "hive" / "*" / "*.parquet"):
        table = read(source)
        assert (table.variables, table.labels) == (["a"], {"year": ["2023", "2024", "2024"]})
    frame[["a"]].set_axis(pd.RangeIndex(5, 8, name="step")).to_parquet(tmp_path / "range.pq")
    assert read(tmp_path / "range.pq").labels == {"step": [5, 6, 7]}
    frame[["a"]].iloc[[2, 0, 1]].to_parquet(tmp_path / "moved.pq")
    assert read(tmp_path / "moved.pq").labels == {"index": [2, 0, 1]}


def test_types_convert_exactly_and_dates_in_digits_are_labels(read, tmp_path):
    columns = {
        "t": [19260701, 19260702, 19260703],
        "money": pa.array([Decimal("0.07"), Decimal("1234567.89"), None]),
        "single": pa.array([-99.99, -99.99, 0.5], pa.float32()),
        "count": [1, None, 3],
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    assert "--na-values -99.99 " in refusal(tmp_path / "a.parquet")
    table = read(tmp_path / "a.parquet", na_values=-99.99)
    assert table.labels == {"t": columns["t"]}
    nan = np.nan
    assert_array_equal(table.values, [[0.07, nan, 1], [1234567.89, nan, nan], [nan, 0.5, 3]])


def test_faults_are_explained(frame, read, write, tmp_path):
    path, other = tmp_path / "a.parquet", tmp_path / "b.parquet"
    frame.to_parquet(path)
    for changed, message in [
        (frame.drop(columns="n"), 'lacks "n"'),
        (frame.astype({"n": str}), 'Column "n" is int64 in .* but .*string in'),
        (frame.assign(n=2**53 + 1), "float64 cannot hold exactly"),
    ]:
        changed.to_parquet(other)
        with pytest.raises(DscenError, match=message):
            read([path, other])
    with pytest.raises(DscenError, match="truncated or damaged"):
        read(write(path.read_bytes()[:-100], "cut.parquet"))
    with pytest.raises(DscenError, match="not real numbers"):
        read(path, variables="zone")
    with pytest.raises(DscenError, match="does not apply to the Parquet table"):
        read(path, decimal=",")
    with pytest.raises(DscenError, match="No file matches"):
        read(tmp_path / "none*.parquet")


def test_a_dask_frame_that_changes_between_reads_is_refused(frame, read):
    lengths = iter(range(700, 0, -1))
    meta = frame[:0]
    changing = dd.from_pandas(frame, npartitions=1).map_partitions(
        lambda part: part[: next(lengths)], meta=meta, enforce_metadata=False
    )
    with pytest.raises(DscenError, match="had 700 rows, and now has 699"):
        read(changing)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("group_rows", [100, 256, 700, 2000])
def test_blocks_that_start_inside_a_row_group_hold_their_own_rows(tmp_path, group_rows):
    rows = np.random.default_rng(0).integers(-99, 99, (1500, 3)).astype(float)
    rows[[0, 255, 256, 900], [0, 1, 2, 0]] = np.nan
    columns = [pa.array(column, from_pandas=True) for column in rows.T]
    table = pa.table(
        {"a": columns[0], "b": columns[1].cast("int16"), "c": columns[2].cast("float32")}
    )
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=group_rows)
    source = dscen.open_panel(tmp_path / "a.parquet", variables=["a", "b", "c"]).source
    for first, last in [(0, 6), (1, 2), (3, 6)]:
        blocks = list(source.read(first, last))
        assert [len(block) for block in blocks] == np.diff(source.bounds)[first:last].tolist()
        np.testing.assert_array_equal(np.vstack(blocks), rows[256 * first : 256 * last])
