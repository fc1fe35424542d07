"""Ids, codes and counters are labels, unless they are asked for."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dscen
from dscen import DscenError

pytestmark = pytest.mark.filterwarnings("error::dscen.DscenWarning")
RNG = np.random.default_rng(0)
N = 96
BASE = pd.DataFrame({"loss": RNG.random(N).round(4), "name": ["a", "b", "c"] * 32})
WHOLE = RNG.integers(2, 900, N)


def extracted(source, **options):
    return dscen.extract(dscen.open_panel(source, **options), method="covariance")


@pytest.mark.parametrize("name", ["EventId", "sic", "fyear", "Trial", "zip_code", "ID", "Hour"])
def test_an_id_is_a_label_unless_it_is_asked_for(tmp_path, name):
    frame = BASE.assign(**{name: WHOLE})
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, tmp_path / "a.csv", tmp_path / "a.parquet"):
        panel = dscen.open_panel(source)
        assert (panel.variables, panel.source.label_names) == (("loss",), ("name", name))
        assert f'"{name}" holds ids or codes' in repr(panel)
        assert extracted(source, variables=["loss", name]).variables == ("loss", name)


@pytest.mark.parametrize(("separator", "decimal", "thousands"), [",.,", ";,.", ";, ", "\t.'"])
def test_an_id_may_have_its_digits_in_groups(tmp_path, separator, decimal, thousands):
    ids = [f"{n:,}".replace(",", thousands) for n in 7 * WHOLE]
    prices = [f"{n + 1000:,}".replace(",", decimal) for n in WHOLE]
    frame = BASE.assign(sic=ids, KEY=prices)
    frame.to_csv(tmp_path / "a.csv", index=False, sep=separator, decimal=decimal)
    panel = dscen.open_panel(tmp_path / "a.csv")
    assert (panel.variables, panel.source.label_names) == (("loss", "KEY"), ("name", "sic"))
    found = extracted(tmp_path / "a.csv", variables=["sic", "KEY"])
    assert_allclose(found.mean(), [7 * WHOLE.mean(), 1 + WHOLE.mean() / 1000])


def test_a_spreadsheets_dates_are_a_label_but_other_times_are_not():
    frame = BASE.assign(time=44991 + np.arange(N) / 24, wait_time=44991 + WHOLE / 24)
    assert dscen.open_panel(frame).variables == ("loss", "wait_time")
    assert extracted(frame, variables=["loss", "time"]).variables == ("loss", "time")


def test_counts_indicators_and_prices_are_variables():
    whole = ["n_trials", "claim_count", "price", "bid", "paid", "trips_per_year", "price index"]
    frame = BASE.assign(**{name: RNG.integers(2, 900, N) for name in whole})
    frame = frame.assign(weekday=WHOLE % 2, claim_no=np.arange(N), KEY=RNG.random(N))
    assert len(extracted(frame).variables) == 11


def test_a_column_that_makes_groups_may_be_an_id():
    found = dscen.extract(BASE.assign(fyear=2020 + WHOLE % 2), by="fyear", tails=False)
    assert found.variables == ("loss",)


@pytest.mark.parametrize("name", ["Trial", "No.", "t"])
def test_a_row_counter_is_a_label(tmp_path, name):
    BASE.assign(**{name: range(N)}).to_csv(tmp_path / "a.csv", index=False)
    panel = dscen.open_panel(tmp_path / "a.csv")
    assert (panel.variables, panel.source.label_names) == (("loss",), ("name", name))


def test_a_name_that_may_be_a_variable_must_count_the_rows():
    assert dscen.open_panel(BASE.assign(t=WHOLE)).variables == ("loss", "t")


def test_gaps_in_an_id_drop_no_row(tmp_path):
    frame = BASE.assign(sic=np.where(np.arange(N) % 4, WHOLE, np.nan))
    frame.to_csv(tmp_path / "a.csv", index=False)
    for source in (frame, tmp_path / "a.csv"):
        assert_allclose(extracted(source, missing="drop").mean(), BASE["loss"].mean())


def test_a_constant_weight_is_a_label():
    panel = dscen.open_panel(BASE.assign(EventWeight=0.005))
    assert (panel.variables, panel.source.label_names) == (("loss",), ("name", "EventWeight"))


def test_odd_labels_do_not_stop_the_search_for_times():
    frame = BASE.assign(date="2031-01-01", k=WHOLE % 3, blob=b"\xff", items=[[1]] * N)
    assert extracted(frame).variables == ("loss", "k")


@pytest.mark.parametrize("chunks", [None, {"member": 7}])
def test_variables_with_no_value_can_be_left_out(chunks):
    values = RNG.random((20, 4))
    values[:, 1] = values[3, 2] = np.nan
    cube = xr.DataArray(values, {"cell": list("abcd")}, ("member", "cell"))
    cube = cube if chunks is None else cube.chunk(chunks)
    with pytest.raises(DscenError, match="pass --missing drop-empty"):
        extracted(cube, missing="drop")
    found = extracted(cube, missing="drop-empty")
    assert found.variables == ("a", "c", "d")
    assert_allclose(found.mean(), np.delete(values, 3, axis=0)[:, [0, 2, 3]].mean(axis=0))


def test_an_ensemble_with_cells_at_sea(real_file):
    path = real_file("../cases/sea_cells.nc")
    found = extracted(path, sample_dims="realization", missing="drop-empty")
    assert (found.stats["n_rows"], len(found.variables)) == (40, 18)


def test_an_id_among_the_arrays_of_a_dataset_is_a_label():
    frame = BASE[["loss"]].assign(EventId=WHOLE, KEY=RNG.random(N))
    assert dscen.open_panel(frame.to_xarray()).variables == ("loss", "KEY")
