import json
import sys

import fsspec
import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError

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


def test_files_that_are_named_past_the_log_get_a_warning(table, read):
    for file in table.glob("zone=d/*"):
        if "load" in pd.read_parquet(file):
            file.unlink()
    for source in (table / "zone=d", table / "zone=d/*.parquet"):
        assert "without its log" in read(source).doubts
    for source in (table.parent, [table, table]):
        with pytest.raises(DscenError, match=r"(?s)a Delta table.*own folder"):
            read(source)
    with pytest.raises(DscenError, match="is gone"):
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
