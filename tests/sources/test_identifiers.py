"""Ids and codes that count as variables get one warning, whose flag settles it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dscen
from dscen import DscenError, DscenWarning

pytestmark = pytest.mark.filterwarnings("error::dscen.DscenWarning")
RNG = np.random.default_rng(0)
N = 96
BASE = pd.DataFrame({"loss": RNG.random(N).round(4), "name": ["a", "b", "c"] * 32})
WHOLE = RNG.integers(2, 900, N)


def extracted(source, **options):
    return dscen.extract(dscen.open_panel(source, **options), method="covariance")


def only_warning(source, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        panel = dscen.open_panel(source, **options)
        for _ in range(2):
            dscen.extract(panel, method="covariance")
    (warning,) = caught
    return str(warning.message)


def flags_in(message):
    options = {"index": re.search(r"--index (\S+)", message)[1].split(",")}
    if weights := re.search(r"--row-weights (\w+)", message):
        options["row_weights"] = weights[1]
    return options


@pytest.mark.parametrize("name", ["EventId", "sic", "fyear", "Trial", "zip_code", "ID", "Hour"])
def test_an_id_is_named_and_the_flag_makes_it_a_label(tmp_path, name):
    frame = BASE.assign(**{name: WHOLE})
    frame.to_csv(tmp_path / "a.csv", index=False)
    for source in (frame, tmp_path / "a.csv"):
        message = only_warning(source)
        assert f'times: "{name}".' in message
        assert dscen.open_panel(source, **flags_in(message)).source.label_names == ("name", name)
        assert extracted(source, **flags_in(message)).variables == ("loss",)
        assert extracted(source, variables=["loss", name]).variables == ("loss", name)


def test_counts_indicators_and_prices_get_no_warning():
    whole = ["n_trials", "claim_count", "price", "bid", "paid", "trips_per_year", "price index"]
    frame = BASE.assign(**{name: RNG.integers(2, 900, N) for name in whole})
    frame = frame.assign(weekday=WHOLE % 2, claim_number=WHOLE % 4, KEY=RNG.random(N))
    assert len(extracted(frame).variables) == 11


def test_a_column_that_makes_groups_is_not_doubted():
    found = dscen.extract(BASE.assign(fyear=2020 + WHOLE % 2), by="fyear", tails=False)
    assert found.variables == ("loss",)


def test_a_row_counter_gets_one_warning(tmp_path):
    BASE.assign(Trial=range(N)).to_csv(tmp_path / "a.csv", index=False)
    assert '"Trial"' in only_warning(tmp_path / "a.csv")


def test_a_position_and_day_numbers_stay_variables_of_extract():
    positions = BASE.assign(date=np.repeat(["2031-01-01", "2031-01-02"], 48), SP=[*range(48)] * 2)
    assert 'times: "SP".' in only_warning(positions)
    numbers = pd.DataFrame({"x": 45000 + np.arange(N) / 24, "loss": BASE["loss"]})
    assert 'times: "x".' in only_warning(numbers)


def test_gaps_in_an_id_are_named_as_such():
    frame = BASE.assign(sic=np.where(np.arange(N) % 4, WHOLE, np.nan))
    message = only_warning(frame, missing="drop")
    assert 'A gap in "sic"' in message
    assert_allclose(extracted(frame, **flags_in(message)).mean(), BASE["loss"].mean())
    with pytest.warns(DscenWarning), pytest.raises(DscenError, match=r'"sic" \(24\), among ids'):
        extracted(frame)


def test_a_weight_beside_ids_is_named():
    frame = BASE.assign(EventId=WHOLE, EventWeight=RNG.random(N))
    found = extracted(frame, **flags_in(only_warning(frame)))
    assert_allclose(found.mean(), np.average(frame["loss"], weights=frame["EventWeight"]))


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


@pytest.mark.parametrize(
    ("name", "ids", "mean"),
    [
        ("stock_codes.csv", '"fyear", "fyend", "sic"', 0.0041896),
        ("loss_table_ids.csv", '"Period", "EventId", "SummaryId", "SampleId"', 50293.1484),
    ],
)
def test_tables_in_the_shape_of_exports(real_file, name, ids, mean):
    path = real_file(f"../cases/{name}")
    message = only_warning(path, missing="drop")
    assert ids in message
    found = extracted(path, **flags_in(message))
    assert found.stats["n_rows"] == 300
    assert np.asarray(found.mean())[0] == pytest.approx(mean, rel=1e-7)


def test_an_ensemble_with_cells_at_sea(real_file):
    path = real_file("../cases/sea_cells.nc")
    found = extracted(path, sample_dims="realization", missing="drop-empty")
    assert (found.stats["n_rows"], len(found.variables)) == (40, 18)
