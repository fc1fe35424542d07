"""Columns that may be weights, and series with their own dates, are refused until settled."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.sources.reading import advice, normal, refusal

VALUES = pd.DataFrame(normal(40, 2).round(4), columns=["a", "b"])
SHARES = np.random.default_rng(1).dirichlet(np.ones(40))


@pytest.mark.parametrize("name", ["Probability", "PROB", "weight", "PeriodWeight", "weights"])
@pytest.mark.parametrize("shares", [SHARES, SHARES.round(3), (100 * SHARES).round(1)])
def test_a_column_that_adds_up_like_weights_is_refused(name, shares, read, write):
    frame = VALUES.assign(**{name: shares})
    for source in (frame, write(frame.to_csv(index=False))):
        weighted = read(source, **advice(refusal(source), "row-weights"))
        assert weighted.variables == ["a", "b"]
        assert_array_equal(weighted.values, frame)
        assert read(source, variables=["a", name]).variables == ["a", name]


@pytest.mark.parametrize(
    "column", [{"weight": 70 + 900 * SHARES}, {"probability": 9 * SHARES}, {"share": SHARES}]
)
def test_kilograms_and_other_probabilities_are_variables(column, read):
    table = read(VALUES.assign(**column))
    assert (table.variables, table.warnings) == (["a", "b", *column], "")


def test_a_chain_that_starts_with_its_counts_is_refused(read, write):
    rows = "".join(f"{1 + n % 7} {a} {b}\n" for n, (a, b) in enumerate(VALUES.to_numpy()))
    path = write("# weight a b\n" + rows)
    table = read(path, **advice(refusal(path), "row-weights"))
    assert_array_equal(table.values, VALUES.assign(w=1 + np.arange(40) % 7))
    assert read(write("weight a b\n" + rows)).variables == ["weight", "a", "b"]


def test_scenarios_in_columns_are_refused_until_transposed(read, write):
    hours = pd.date_range("2031-05-01", periods=6, freq="h").astype(str)
    wide = pd.DataFrame([SHARES, *normal(6, 40)], ["Probability", *hours]).add_prefix("path")
    path = write(wide.to_csv())
    assert 'index_col=0).T, and pass "Probability" to --row-weights' in refusal(path)
    table = read(pd.read_csv(path, index_col=0).T, row_weights="Probability")
    assert_allclose(table.values, np.column_stack([normal(6, 40).T, SHARES]))


def side_by_side(names, shift):
    days = pd.date_range("2031-01-06", periods=40)
    columns = [days, VALUES.a, days + pd.Timedelta(days=shift), VALUES.b]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


@pytest.mark.parametrize("names", [["Date", "a", "Date", "b"], ["date_a", "a", "date_b", "b"]])
def test_series_with_their_own_dates_are_refused_if_those_differ(names, read, write):
    frame = side_by_side(names, 9)
    for source in (frame, write(frame.to_csv(index=False))):
        message = refusal(source)
        assert "2031-01-06" in message
        assert "2031-01-15" in message
        one = read(source, **advice(message, "index"), **advice(message, "variables"))
        assert_array_equal(one.values, VALUES[["a"]])
    first, second = (frame.iloc[:, at : at + 2] for at in (0, 2))
    joined = pd.merge(first, second, left_on=names[0], right_on=names[2])
    assert_array_equal(read(joined).values.T, [VALUES.a[9:], VALUES.b[:-9]])
    assert_array_equal(read(side_by_side(names, 0)).values, VALUES)


def test_dates_of_two_kinds_are_ordinary_labels(read):
    assert_array_equal(read(side_by_side(["traded", "a", "settled", "b"], 2)).values, VALUES)


@pytest.mark.parametrize(
    "cells",
    [["18-25", "65+", "<18"], ["INV100", "ABC-1"], ["2020 Q1", "2020 Q2"], ["1 Jan", "2 PM"]],
)
def test_ordinary_labels_with_digits_are_no_figures(cells, read, write):
    frame = VALUES.assign(k=np.resize(cells, 40))
    for source in (frame, write(frame.to_csv(index=False))):
        assert read(source).variables == ["a", "b"]
