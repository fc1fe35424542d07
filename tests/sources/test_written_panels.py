import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dscen import DscenError, convert, generate, open_panel
from tests.sources.reading import normal, rows_of


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.zarr"


def write(path, values, labels=None):
    table = pd.DataFrame(values, columns=["b", "Größe/m"])
    labels = table[[]] if labels is None else labels
    convert(labels.join(table), path, variables=list(table), index=list(labels) or None)


@pytest.mark.filterwarnings("error")
def test_xarray_and_dscen_read_what_was_written(path):
    values, hours = normal(700, 2), pd.date_range("2020", periods=700, freq="h")
    write(path, values, pd.DataFrame({"hour": hours, "site": "Zürich"}))
    dataset = xr.open_zarr(path)
    assert_array_equal(dataset.panel, values)
    assert_array_equal(dataset.hour, hours)
    assert list(dataset["variable"].values) == ["b", "Größe/m"]
    assert dataset.site.values[699] == "Zürich"
    for source in (path, dataset):
        assert open_panel(source).variables == ("b", "Größe/m")
        assert_array_equal(rows_of(open_panel(source)), values)


@pytest.mark.parametrize(
    "name", ["when", "row", "Panel", "a/b c", "..", "zarr.json", "Tag der Woche"]
)
def test_a_label_keeps_its_name(path, name):
    write(path, normal(3, 2), pd.DataFrame({"z": [4, 5, 6], name: [1, 2, 3]}))
    labels = open_panel(path).source.labels(np.array([2]))
    assert list(labels.to_dict("list").items()) == [("z", [6]), (name, [3])]
    assert xr.open_zarr(path).sizes["row"] == 3


@pytest.mark.parametrize(
    "column",
    [
        pd.date_range("2024-10-27 01:00", periods=3, freq="h", tz="Europe/Berlin"),
        pd.to_datetime(["2020-01-01 00:00+05:30", None, "2020-01-02 00:00+05:30"]),
        pd.to_datetime([1, None, 3]),
        pd.to_timedelta(["1h", None, "3s"]),
        pd.array([2**62 + 1, None, 0]),
        [True, False, True],
        [0.5, np.nan, 1.0],
        ["=1+1", None, "é"],
        pd.Categorical(["a", "b", "a"]),
    ],
)
def test_a_label_keeps_its_values(path, column):
    labels = pd.DataFrame({"label": column})
    write(path, normal(3, 2), labels)
    found = open_panel(path).source.labels(np.arange(3))["label"]
    assert list(map(str, found.dropna())) == list(map(str, labels["label"].dropna()))
    assert_array_equal(found.isna(), labels["label"].isna())


def test_dates_become_times(path):
    write(path, normal(3, 2), pd.DataFrame({"day": [datetime.date(1600, 1, 2)] * 3}))
    assert open_panel(path).source.labels(np.array([0]))["day"][0] == pd.Timestamp("1600-01-02")


def test_a_label_that_changes_its_type_is_refused(path):
    sources = [pd.DataFrame({"n": [label], "a": [0.5]}) for label in (1, 1.5)]
    with pytest.raises(DscenError, match="one type"):
        convert(sources, path, index="n")
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_no_chunk_is_omitted(path, value):
    write(path, np.full((600, 2), value))
    assert_array_equal(rows_of(open_panel(path)), np.full((600, 2), value))


def test_a_panel_that_lacks_a_chunk_is_not_kept(path):
    def lose_a_chunk(progress):
        for chunk in path.parent.rglob("c.1.0"):
            chunk.unlink()

    with pytest.raises(DscenError, match="did not arrive"):
        generate(path, rows=9000, dim=64, progress=lose_a_chunk)
    assert not list(path.parent.iterdir())


def test_one_flipped_bit_is_noticed(path):
    write(path, normal(300, 2))
    chunk = bytearray((path / "panel/c.0.0").read_bytes())
    chunk[500] ^= 1
    (path / "panel/c.0.0").write_bytes(chunk)
    with pytest.raises(DscenError, match=r"c\.0\.0.*checksum"):
        rows_of(open_panel(path))


def test_what_dscen_did_not_write_is_not_replaced(path):
    path.mkdir()
    (path / "notes.txt").write_text("mine")
    with pytest.raises(DscenError, match="not replaced"):
        write(path, normal(3, 2))
    assert (path / "notes.txt").read_text() == "mine"


def test_a_panel_of_version_1_is_read():
    panel = open_panel(Path(__file__).parent / "panel-v1.zarr")
    assert panel.variables == ("load", "price")
    assert_array_equal(rows_of(panel), [[1, 0.5], [2, -0.25]])
    labels = panel.source.labels(np.array([1])).astype(str).to_dict("list")
    assert labels == {"local time": ["2024-01-02 00:00:00+01:00"], "site": ["Zürich"]}


def test_a_later_version_is_refused(path):
    write(path, normal(3, 2))
    metadata = json.loads((path / "zarr.json").read_text())
    metadata["attributes"]["dscen_panel"]["version"] = 2
    (path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(DscenError, match="version 2"):
        open_panel(path)


@pytest.mark.parametrize("name", ["panel", "row", "variable"])
def test_a_variable_may_share_its_name_with_a_part_of_the_store(path, name):
    values = normal(3, 2)
    convert(pd.DataFrame(values, columns=["a", name]), path, variables=["a", name])
    assert open_panel(path).variables == ("a", name)
    assert_array_equal(rows_of(open_panel(path, variables=name)), values[:, 1:])
    assert_array_equal(rows_of(open_panel(path, row_weights=name)), values)
