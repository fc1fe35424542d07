"""A table gets the same variables, and the same refusals, in every container."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dscen
from dscen import open_panel
from tests.sources.reading import advice, normal, refusal, rows_of

pytestmark = pytest.mark.filterwarnings("error::dscen.DscenWarning")
N = 12
BASE = pd.DataFrame(normal(N, 2), columns=["a", "b"])


@pytest.fixture(params=["frame", "parquet", "csv"])
def stored(request, tmp_path):
    def stored(frame):
        if request.param == "frame":
            return frame
        path = tmp_path / f"table.{request.param}"
        getattr(frame, f"to_{request.param}")(path, index=False)
        return path

    stored.is_typed = request.param != "csv"
    return stored


def test_parts_of_dates_are_labels_unless_they_are_asked_for(stored):
    times = {"Year": 2020, "Month": range(1, N + 1), "timestamp": 1_600_000_000 + np.arange(N)}
    source = stored(BASE.assign(**times))
    panel = open_panel(source)
    assert (panel.variables, panel.source.label_names) == (("a", "b"), tuple(times))
    assert '"Month" holds parts of dates' in repr(panel)
    assert_array_equal(rows_of(open_panel(source, variables="Month"))[:, 0], range(1, N + 1))


def test_whole_numbers_that_are_named_like_a_time_are_a_label(stored):
    panel = open_panel(stored(BASE.assign(SETTLEMENT_PERIOD=np.arange(N) % 4, DAY=BASE.a)))
    assert panel.variables == ("a", "b", "DAY")
    assert '"SETTLEMENT_PERIOD" holds ids or codes' in repr(panel)


def test_true_and_false_as_text_are_a_variable_on_request(stored):
    source = stored(BASE.assign(holiday=["True", "FALSE", None] * 4))
    assert '"holiday" holds True and False' in repr(open_panel(source))
    panel = open_panel(source, variables=["a", "holiday"])
    assert_array_equal(rows_of(panel)[:, 1], [1, 0, np.nan] * 4)
    assert panel.source.fetch(np.array([1, 0]), ["holiday"]).holiday.tolist() == [0, 1]


@pytest.mark.parametrize("cell", ["1.5", "1,5", "1.5%"])
def test_numbers_as_text_are_never_dropped_silently(stored, cell):
    source = stored(BASE.assign(c=cell))
    if stored.is_typed:
        assert "holds figures" in refusal(source)
        assert open_panel(source, **advice(refusal(source), "index")).variables == ("a", "b")
    else:
        assert open_panel(source).variables == ("a", "b", "c")


def test_a_repeated_mark_is_refused_and_can_be_named(stored):
    source = stored(BASE.assign(c=[1, -9999, 3] * 4))
    with pytest.raises(dscen.DscenError, match="-9999 occurs 4 times"):
        open_panel(source)
    panel = open_panel(source, na_values=-9999)
    assert_array_equal(rows_of(panel)[:, 2], [1, np.nan, 3] * 4)


def test_a_word_among_the_numbers_of_a_frame_can_be_named():
    frame = pd.DataFrame({"a": [1.5, "gap", 2]})
    assert_array_equal(rows_of(open_panel(frame, na_values="gap"))[:, 0], [1.5, np.nan, 2])
    assert frame.a[1] == "gap"


def test_a_row_without_a_date_is_refused(stored):
    days = [f"2021-01-{day:02}" for day in range(1, N + 1)]
    with pytest.raises(dscen.DscenError, match=r'(row 5|line 7) has "Subtotal"'):
        open_panel(stored(BASE.assign(day=[*days[:5], "Subtotal", *days[6:]])))


def test_a_total_in_the_index_of_a_frame_is_refused():
    frame = BASE.set_axis([*pd.date_range("2021", periods=N - 1), "Total"])
    with pytest.raises(dscen.DscenError, match='row 11 has "Total"'):
        open_panel(frame)


def test_dates_stored_as_floats_are_not_matched_silently():
    with pytest.raises(dscen.DscenError, match="such as 19260701, look like dates"):
        open_panel(pd.DataFrame({"t": 19260701.0 + np.arange(N), "a": BASE.a}))


def test_a_table_of_scenarios_is_not_taken_for_equal_rows(stored):
    scenarios = dscen.extract(BASE, 10)
    source = stored(scenarios.to_pandas())
    for panel in (
        open_panel(source),
        open_panel(source, variables=["a", "b"]),
        open_panel(source, row_weights="probability", index="row"),
        open_panel(scenarios),
    ):
        assert panel.variables == ("a", "b")
        assert_allclose(dscen.extract(panel, method="covariance").mean(), BASE.mean())


def test_other_probabilities_are_plain_variables(stored):
    assert open_panel(stored(BASE.assign(probability=np.linspace(0.2, 0.3, N)))).n_variables == 3


def test_names_in_a_cube_do_not_depend_on_the_choice():
    arrays = {name: (("time", "lat"), normal(30, 2, seed=n)) for n, name in enumerate("tu")}
    cube = xr.Dataset(arrays, {"lat": [50.1, 51.1]})
    panel = open_panel(cube, sample_dims="time", variables="t")
    assert panel.variables == ("t/50.1", "t/51.1")
    assert open_panel(cube[["t"]], variables="t").variables == open_panel(cube[["t"]]).variables
    with warnings.catch_warnings(action="ignore"):
        assert dscen.check(
            dscen.extract(panel, tails=False), open_panel(cube, sample_dims="time")
        ).exact
