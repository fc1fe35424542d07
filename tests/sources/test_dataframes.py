import pickle
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError, open_panel
from tests.sources.reading import normal, rows_of


@pytest.fixture
def frame():
    days = pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin", name="day")
    columns = {"a": [1.0, 2.0, 3.0], "site": list("xyz"), "b": [4, 5, 6], "w": [0.5, 1.0, 2.0]}
    return pd.DataFrame(columns, index=days)


def test_numbers_are_variables_and_the_rest_labels(frame):
    panel = open_panel(frame)
    assert panel.variables == ("a", "b", "w")
    assert_array_equal(rows_of(panel), [[1, 4, 0.5], [2, 5, 1], [3, 6, 2]])
    expected = frame.reset_index().loc[[2, 0], ["day", "site"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(panel.source.labels(np.array([2, 0])), expected)


def test_a_label_or_a_weight_is_no_variable(frame):
    panel = open_panel(frame, index="b", row_weights="w")
    assert (panel.variables, panel.source.label_names) == (("a",), ("day", "site", "b"))
    assert_array_equal(rows_of(panel), [[1, 0.5], [2, 1], [3, 2]])


def test_other_columns_can_be_fetched(frame):
    fetched = open_panel(frame, variables="a").source.fetch(np.array([1]), ["w", "site"])
    assert fetched.to_dict("list") == {"w": [1.0], "site": ["y"]}


@pytest.mark.parametrize(
    "dtype", ["Int8", "UInt64", "Float32", "boolean", "int64[pyarrow]", "Sparse[float]", object]
)
def test_missing_values_of_any_dtype_become_nan(dtype):
    panel = open_panel(pd.DataFrame({"a": pd.array([1, None, 0], dtype=dtype)}))
    assert_array_equal(rows_of(panel)[:, 0], [1, np.nan, 0])


def test_decimals_are_numbers():
    panel = open_panel(pd.DataFrame({"a": [Decimal("1.5"), None]}))
    assert_array_equal(rows_of(panel)[:, 0], [1.5, np.nan])


def test_levels_of_the_index_and_of_the_columns_are_kept():
    index = pd.MultiIndex.from_product([["p", "q"], [1, 2]], names=["site", None])
    columns = pd.MultiIndex.from_product([["Close", "Open"], ["A"]])
    panel = open_panel(pd.DataFrame(normal(4, 2), index, columns), variables=[("Open", "A")])
    assert panel.variables == ("Open/A",)
    assert panel.source.labels(np.array([3])).to_dict("list") == {"site": ["q"], "level_1": [2]}


def test_repeated_and_non_text_names_stay_apart():
    values = normal(3, 5)
    panel = open_panel(pd.DataFrame(values, columns=["a", "a", "a.1", 7, "7"]))
    assert panel.variables == ("a", "a.2", "a.1", "7", "7.1")
    assert_array_equal(rows_of(panel), values)


@pytest.mark.parametrize("dtype", ["int64", "Int64", "uint64", object])
def test_integers_that_float64_would_round_are_refused(dtype):
    with pytest.raises(DscenError, match=r'"id".*9007199254740993'):
        open_panel(pd.DataFrame({"id": pd.array([1, 2**53 + 1], dtype=dtype)}))
    assert rows_of(open_panel(pd.DataFrame({"id": pd.array([2**60], dtype=dtype)})))[0] == 2**60


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"a": []}, {}, "no rows"),
        ({"a": ["x"]}, {}, "no columns of numbers"),
        ({"a": [1j], "b": [1]}, {}, '"a".*complex'),
        ({"a": ["x"], "b": [1]}, {"variables": "a"}, '"a".*text'),
        ({"a": [1, 2, "n/a"], "b": [1, 2, 3]}, {}, "holds figures, but as text"),
        ({"a": ["1.5", "-", "2"], "b": [1, 2, 3]}, {}, "holds figures, but as text"),
        ({"Load": [1]}, {"variables": "load"}, 'Did you mean "Load"'),
        ({"a": [1]}, {"index": "day"}, 'index names "day"'),
        ({"a": [1]}, {"row_weights": "w"}, 'row_weights names "w"'),
        ({"a": [1], "w": ["x"]}, {"row_weights": "w"}, '"w".*text'),
    ],
)
def test_bad_frames_are_refused(columns, options, message):
    with pytest.raises(DscenError, match=message):
        open_panel(pd.DataFrame(columns), **options)


def test_a_task_carries_only_its_own_rows(small_blocks):
    panel = open_panel(pd.DataFrame(normal(256 * 50, 2)), row_weights=np.ones(256 * 50))
    assert len(pickle.dumps(panel.source.blocks(7, 8))) < 2 * 256 * 3 * 8


def test_the_fingerprint_follows_values_and_weights(frame):
    def fingerprint(source, **options):
        return open_panel(source, **options).source.fingerprint()

    assert fingerprint(frame) == fingerprint(frame.copy())
    others = [fingerprint(frame.assign(a=0.0)), fingerprint(frame, row_weights="w")]
    others += [fingerprint(frame, row_weights=[1, 1, k]) for k in (1, 2)]
    assert len({fingerprint(frame), *others}) == 5


@pytest.mark.parametrize(
    ("name", "values", "is_label"),
    [
        ("caldt", [19260701, 19260702], True),
        ("month", [192607, 192608], True),
        ("Unnamed: 0", [0, 1], True),
        ("volume", [19260701, 19261399], False),
    ],
)
def test_a_leading_date_or_counter_is_a_label_unless_it_is_asked_for(name, values, is_label):
    frame = pd.DataFrame({name: values, "a": [1.0, 2.0]})
    assert open_panel(frame).variables == (("a",) if is_label else (name, "a"))
    assert open_panel(frame, variables=[name, "a"]).variables == (name, "a")


def test_booleans_beside_floats_are_one_variable():
    blocks = [pd.DataFrame({"k": k, "a": [0.5, 1.5]}) for k in ([True, False], [2.5, 4.0])]
    lazy = dd.from_map(lambda number: blocks[number], [0, 1], enforce_metadata=False)
    for source in (pd.concat(blocks, ignore_index=True), lazy):
        assert_array_equal(rows_of(open_panel(source))[:, 0], [1, 0, 2.5, 4])
    for stream in (blocks, blocks[::-1]):
        found = dscen.sketch(iter(stream))
        assert found.variables == ("k", "a")
        assert np.asarray(found.mean())[0] == pytest.approx(7.5 / 4)


def test_labels_keep_types_that_arrow_lacks():
    labels = {
        "mixed": [1, "x", ("y",)],
        "kind": pd.Categorical([3, 4, 3]),
        "bin": pd.cut([1, 2, 3], 2),
    }
    frame = pd.DataFrame(
        {**labels, "a": [0.5, 1.5, 2]}, pd.period_range("2024", periods=3, freq="M")
    )
    found = open_panel(frame).source.labels(np.arange(3))
    pd.testing.assert_frame_equal(found, frame.reset_index().drop(columns="a"))
