import json
import sys
from datetime import UTC, date, datetime

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError
from tests.sources.reading import refusal

FRAME = pd.DataFrame({"zone": ["a b/c", "d", None] * 4, "price": np.arange(12) + 0.5})


@pytest.fixture
def table(tmp_path):
    """With overwritten rows, deleted ones, a checkpoint and a column that came later."""
    path = tmp_path / "prices"
    write_deltalake(path, FRAME.assign(price=100.5), partition_by="zone")
    write_deltalake(path, FRAME, mode="overwrite")
    DeltaTable(path).create_checkpoint()
    DeltaTable(path).delete("price < 3")
    later = FRAME[:2].assign(price=[20.5, 21.5], load=[1.5, 2.5])
    write_deltalake(path, later, mode="append", schema_mode="merge")
    return path


def test_a_delta_table_is_read_through_its_log(table, read, tmp_path):
    expected = DeltaTable(table).to_pandas().sort_values("price")
    fsspec.filesystem("memory").put(str(table), "/logged", recursive=True)
    for source in (table, "memory://logged", dscen.convert(table, tmp_path / "a.zarr")):
        found = read(source)
        order = np.argsort(found.values[:, 0])
        assert_array_equal(found.values[order], expected[["price", "load"]])
        zones = pd.Series(found.labels["zone"]).fillna("")[order]
        assert list(zones) == list(expected["zone"].fillna(""))


def test_a_new_version_changes_the_fingerprint(table):
    before = dscen.open_panel(table).source.fingerprint()
    assert dscen.open_panel(table).source.fingerprint() == before
    DeltaTable(table).delete("price > 21")
    assert dscen.open_panel(table).source.fingerprint() != before


def test_files_that_are_named_past_the_log_are_refused(table, read):
    for file in table.glob("zone=d/*"):
        if "load" in pd.read_parquet(file):
            file.unlink()
    for source in (table / "zone=d", table / "zone=d/*.parquet"):
        assert "own folder" in refusal(source)
    for source in (table.parent, [table, table]):
        with pytest.raises(DscenError, match=r"(?s)a Delta table.*own folder"):
            read(source)
    with pytest.raises(DscenError, match=r"Cannot read .*zone=d"):
        read(table)


def test_deletion_vectors_are_refused_once_a_file_has_one(tmp_path, read):
    write_deltalake(tmp_path, FRAME, configuration={"delta.enableDeletionVectors": "true"})
    assert len(read(tmp_path).values) == 12
    lines = (tmp_path / f"_delta_log/{0:020}.json").read_text().splitlines()
    (added,) = (action["add"] for action in map(json.loads, lines) if "add" in action)
    vector = {"storageType": "u", "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^", "offset": 1}
    vector |= {"sizeInBytes": 36, "cardinality": 2}
    actions = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector}},
    ]
    (tmp_path / f"_delta_log/{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(DscenError, match=r"(?s)deletion vectors.*scan_delta"):
        read(tmp_path)


def test_a_damaged_log_and_a_missing_library_are_named(table, read, monkeypatch):
    (table / f"_delta_log/{3:020}.json").write_text("{")
    with pytest.raises(DscenError, match=r"log of the Delta table .* cannot be read"):
        read(table)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(DscenError, match=r"\[delta\]"):
        read(table)


@pytest.mark.parametrize(
    ("mark", "words"),
    [("metadata/v2.metadata.json", "Iceberg.*pyiceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
def test_other_logs_are_refused_with_a_way_out(mark, words, read, write, tmp_path):
    write("{}", mark)
    write(FRAME.to_parquet(), "data/0.parquet")
    with pytest.raises(DscenError, match=f"(?s){words}"):
        read(tmp_path)


def write_log(folder, types, commits, features=(), **parquet_options):
    """Write a table as the protocol describes it. Each commit maps its files' names to columns."""
    fields = [{"name": k, "type": v, "nullable": True, "metadata": {}} for k, v in types.items()]
    described = {"id": "1", "format": {"provider": "parquet", "options": {}}, "configuration": {}}
    described |= {"schemaString": json.dumps({"type": "struct", "fields": fields})}
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": list(features), "writerFeatures": list(features)}
    actions = [{"protocol": protocol}, {"metaData": described | {"partitionColumns": []}}]
    (folder / "_delta_log").mkdir(parents=True)
    for version, files in enumerate(commits):
        for name, columns in files.items():
            pq.write_table(pa.table(columns), folder / name, **parquet_options.get(name[0], {}))
            added = {"path": name, "partitionValues": {}, "size": (folder / name).stat().st_size}
            actions.append({"add": added | {"modificationTime": version, "dataChange": True}})
        (folder / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))
        actions = []
    return folder


def test_the_columns_and_their_types_are_the_schemas(tmp_path, read):
    far, near = datetime(9999, 12, 31, tzinfo=UTC), datetime(2024, 1, 1, 3, 0, 0, 7, tzinfo=UTC)
    files = {
        "a.parquet": {"y": [2], "_row-id-col-1": [8], "X": [0.5], "at": [far]},
        "b.parquet": {"x": [1.5], "y": [2.5], "at": [near], "_change_type": ["insert"]},
    }
    as_spark = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    write_log(tmp_path, {"x": "double", "y": "double", "at": "timestamp"}, [files], a=as_spark)
    found = read(tmp_path)
    assert (found.variables, found.values.tolist()) == (["x", "y"], [[0.5, 2], [1.5, 2.5]])
    assert found.labels == {"at": [far, near]}


def test_partition_columns_are_labels_of_their_own_types_and_can_be_variables(tmp_path, read):
    labels = {"rate": [0.1, 1e-7], "year": [2024, 2025], "on": [True, False], "s": ["5%20", "é"]}
    labels |= {"at": [datetime(2024, 1, 1, hour, tzinfo=UTC) for hour in (3, 4)]}
    write_deltalake(tmp_path, pa.table({"x": [0.5, 1.5], **labels}), partition_by=list(labels))
    found = read(tmp_path)
    assert found.variables == ["x"]
    assert found.labels == labels
    found = read(tmp_path, variables=["rate", "x"], row_weights="year")
    assert found.values.tolist() == [[0.1, 0.5, 2024], [1e-7, 1.5, 2025]]


def test_appends_keep_their_order_also_after_a_checkpoint_and_a_cleanup(tmp_path, read):
    commits = [{f"{name}.parquet": {"x": [number + 0.5]}} for number, name in enumerate("dbeac")]
    folder = write_log(tmp_path / "pct%20x #1", {"x": "double"}, commits)
    expected = [[number + 0.5] for number in range(5)]
    assert read(folder).values.tolist() == expected
    folder = folder.rename(tmp_path / "plain")
    DeltaTable(folder, version=3).create_checkpoint()
    assert read(folder).values.tolist() == expected
    for version in range(3):
        (folder / f"_delta_log/{version:020}.json").unlink()
    assert read(folder).values.tolist() == expected


def test_a_glob_in_a_distant_delta_table_is_refused(tmp_path, read):
    for price in (100.5, 1.5):
        write_deltalake(tmp_path / "t", FRAME.assign(price=price), mode="overwrite")
    fsspec.filesystem("memory").put(str(tmp_path / "t"), "/globbed", recursive=True)
    assert "own folder" in refusal("memory://globbed/*.parquet")
    assert read("memory://globbed").values.tolist() == [[1.5]] * 12


def test_widened_types_are_read_and_an_unknown_reader_feature_is_refused(tmp_path, read):
    old = {"x": pa.array([3], pa.int32()), "at": [date(2024, 1, 1)]}
    commits = [{"a.parquet": old}, {"b.parquet": {"x": [0.1], "at": [datetime(2024, 1, 2, 5)]}}]
    types, features = {"x": "double", "at": "timestamp_ntz"}, ["timestampNtz", "typeWidening"]
    found = read(write_log(tmp_path / "a", types, commits, features))
    assert found.values.tolist() == [[3], [0.1]]
    assert found.labels == {"at": [datetime(2024, 1, 1), datetime(2024, 1, 2, 5)]}
    with pytest.raises(DscenError, match="rowShuffling"):
        read(write_log(tmp_path / "b", types, commits, [*features, "rowShuffling"]))


def test_folder_markers_in_an_object_store_are_no_files(s3_bucket, tmp_path, read):
    write_log(tmp_path, {"x": "double"}, [{"a.parquet": {"x": [0.5]}}])
    fs, bucket = fsspec.core.url_to_fs(s3_bucket)
    fs.put(str(tmp_path), f"{bucket}/t", recursive=True)
    fs.put(str(tmp_path / "a.parquet"), f"{bucket}/plain/day.parquet/a.parquet")
    for key in ("t/", "t/_delta_log/", "t/_delta_log/_sidecars/", "plain/", "plain/day.parquet/"):
        fs.call_s3("put_object", Bucket=bucket, Key=key, Body=b"")
    for name in ("t", "plain"):
        assert read(f"{s3_bucket}/{name}").values.tolist() == [[0.5]]
