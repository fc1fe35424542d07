import pickle
import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dscen
from dscen import DscenError, DscenWarning, typical_periods
from tests import sparing
from workflows.studies.climates import climate

STRESS = {"demand": 1, "wind": -1.5, "solar": -1.5}


@pytest.fixture(scope="module")
def found(hours):
    return typical_periods(hours, 10, stress=STRESS)


def test_real_days_with_exact_means_and_the_peak(found, hours, assert_sound):
    assert_sound(found, hours)
    assert found.paths.shape == (10, 24, 3)
    assert found.starts.tolist() == hours.index[::24][found.positions].tolist()
    peak = (hours @ pd.Series(STRESS)).argmax() // 24
    reasons = dict(zip(found.positions, found.stats["reasons"], strict=True))
    assert reasons[peak] == ["peak of demand - 1.5 wind - 1.5 solar"]


@given(st.data())
def test_the_promises_hold_at_any_size(assert_sound, data):
    total, steps, width = (data.draw(st.integers(1, most)) for most in (60, 5, 6))
    count, rng = (
        data.draw(st.integers(1, total)),
        np.random.default_rng(data.draw(st.integers(0, 99))),
    )
    values = rng.standard_t(4, (total * steps + data.draw(st.integers(0, steps - 1)), width))
    values = values.round(data.draw(st.sampled_from([0, 8]))) * 10.0 ** rng.integers(-6, 7, width)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = typical_periods(values, count, period=steps)
    assert len(found) == count
    assert_sound(found, values, exact=None)
    missed = [warning for warning in caught if "its mean" in str(warning.message)]
    assert len(missed) == (count > width and not found.exact)


@pytest.mark.parametrize("count", [4, 5, 60, 110, 119, 120])
def test_means_are_exact_from_one_more_period_than_series(hours, assert_sound, count):
    found = typical_periods(hours, count)
    assert len(found) == count
    assert_sound(found, hours)


def test_fewer_periods_come_close_and_say_what_exactness_takes(hours, assert_sound):
    found = typical_periods(hours, 3)
    assert_sound(found, hours, exact=False)
    assert found.stats["mean_error"] < 0.1
    assert "take 4 periods" in found.stats["notes"][0]


def test_more_periods_than_there_are_give_them_all(hours):
    found = typical_periods(hours[:120], 12)
    assert found.weights.tolist() == pytest.approx([0.2] * 5)
    assert "only 5 regular periods" in found.stats["notes"][0]


def test_many_series(assert_sound):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((365 * 4, 5)) @ rng.random((5, 60)) + rng.random((365 * 4, 60))
    assert_sound(typical_periods(values, 61, period=4), values)


def test_constant_repeated_and_dependent_series(hours, assert_sound):
    frame = hours.assign(
        flat=7.0, nothing=0.0, both=hours["wind"] + hours["solar"], far=1e9 + hours["demand"]
    )
    assert_sound(typical_periods(frame, 9, keep_extremes="flat"), frame)
    same = np.tile(hours[:24], (30, 1))
    assert_sound(typical_periods(same, 3, period=24, stress=[1, 0, 0]), same)


def test_means_beyond_the_regular_periods_warn(hours, assert_sound):
    frame = hours[:-1].assign(spike=np.r_[np.zeros(len(hours) - 2), 5.0])
    with pytest.warns(DscenWarning, match="give every series its mean"):
        assert_sound(typical_periods(frame, 10), frame, exact=False)


def test_irregular_periods_count_and_are_mapped_but_never_chosen(hours, assert_sound):
    frame = hours.set_axis(
        pd.date_range("2019-03-01 05:00", periods=len(hours), freq="h", tz="CET")
    )
    frame.iloc[100, 0] = np.nan
    frame.loc["2019-05-05", "wind"] = np.nan
    frame.loc["2019-03-31 18:00", "demand"] = 4.0
    found = typical_periods(dscen.open_panel(frame, missing="drop"), 12, stress={"demand": 1})
    assert_sound(found, frame)
    sizes = frame.dropna().resample("1D").size()
    assert len(found.assignment) == len(sizes) == 121
    assert found.stats["n_irregular"] == (sizes != 24).sum() == 5
    assert (sizes.iloc[found.positions] == 24).all()
    highest = frame["demand"].resample("1D").max()[sizes == 24].idxmax()
    assert highest in found.starts
    assert "irregular period from 2019-03-31" in found.stats["notes"][0]
    days = sizes.index.get_indexer(frame.index.normalize())
    laid_out = found.paths[found.assignment[days], frame.index.hour]
    assert np.array_equal(found.expand(found.paths), laid_out)
    assert found.expand(found.to_pandas()["wind"]).index.equals(frame.index.as_unit("us"))


def test_most_periods_with_dropped_rows_still_leave_candidates(monkeypatch, assert_sound):
    sparing.sample_few_periods(monkeypatch, 1)
    values = np.random.default_rng(0).random((20_000, 1))
    values[200::2] = np.nan
    with pytest.warns(DscenWarning, match="9,900 of 10,000 periods"):
        found = typical_periods(dscen.open_panel(values, missing="drop"), 20, period=2)
    assert len(found) == 20
    assert_sound(found, values)


def test_kept_periods_by_date_position_and_extreme(hours, assert_sound):
    keep = ["2030-02-03", pd.Timestamp("2030-03-01 17:30"), np.datetime64("2030-01-09"), 100]
    found = typical_periods(hours, 16, keep=keep, keep_extremes=True)
    assert_sound(found, hours)
    assert {33, 59, 8, 100} <= set(found.positions)
    assert np.array_equal(found.paths.min(axis=(0, 1)), hours.min())
    assert np.array_equal(found.paths.max(axis=(0, 1)), hours.max())
    # Every day has the sun's minimum, so it takes no place of its own.
    assert ["minimum of solar"] not in found.stats["reasons"]


def test_several_stresses_in_any_form(hours):
    forms = [[{"demand": 1}, {"wind": 2, "solar": 1}], [[1, 0, 0], [0, 2, 1]]]
    one, other = (typical_periods(hours, 8, stress=form) for form in forms)
    assert np.array_equal(one.positions, other.positions)
    assert one.stats["stresses"] == ["demand", "2 wind + solar"]
    assert (one.paths @ [0, 2, 1]).max() == (hours @ [0, 2, 1]).max()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_periods": 0}, "whole number"),
        ({"n_periods": 2, "keep_extremes": True}, "must be kept"),
        ({"stress": {"wnid": 1}}, 'Did you mean "wind"'),
        ({"stress": [1, 2]}, r"shape \(k, 3\)"),
        ({"stress": [0, 0, 0]}, "all zero"),
        ({"keep": [120]}, "from 0 to 119"),
        ({"keep": "2031-01-01"}, "none of the panel's periods"),
        ({"keep": "02/03/2030"}, "year first"),
        ({"keep": [1.5]}, "neither"),
        ({"keep": [17], "period": "7D"}, "irregular"),
        ({"period": "200D"}, "is whole"),
        ({"missing": "drop"}, "belong to the panel"),
    ],
)
def test_bad_arguments(hours, options, cause):
    with pytest.raises(DscenError, match=cause):
        typical_periods(hours, **{"n_periods": 8} | options)


def test_row_weights_and_scattered_rows_are_refused(hours, monkeypatch):
    with pytest.raises(DscenError, match="row weights"):
        typical_periods(dscen.open_panel(hours, row_weights="wind"), 8)
    monkeypatch.setattr("dscen.sources.cubes.blocks.LARGEST_BLOCK_BYTES", 8)
    monkeypatch.setattr("dscen.sources.cubes.blocks.rows_per_block", lambda _: 1)
    cube = xr.Dataset({"load": (("day", "step"), da.ones((20, 6), chunks=(20, 3)))})
    with pytest.raises(DscenError, match="dscen convert"):
        typical_periods(dscen.open_panel(cube, sample_dims=["day", "step"]), 4, period=6)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_long_store_whose_chunks_cut_the_days(tmp_path, monkeypatch, assert_sound):
    sparing.sample_few_periods(monkeypatch, 256)
    monkeypatch.setattr("dscen.sources.cubes.blocks.rows_per_block", lambda _: 256)
    frame = climate(3, 6, start="2400-01-01").sort_index(axis=1)
    frame.to_xarray().chunk(time=1001).to_zarr(tmp_path / "hours.zarr")
    panel, stages = dscen.open_panel(tmp_path / "hours.zarr"), []
    assert panel.n_blocks > 50
    found = typical_periods(panel, 12, stress=STRESS, progress=lambda p: stages.append(p.stage))
    assert_sound(found, frame)
    assert list(dict.fromkeys(stages)) == ["times", "survey", "targets", "map"]
    assert found.stats["passes"] == 3
    residual, own = frame @ pd.Series(STRESS), found.paths @ [1, -1.5, -1.5]
    assert own.max() == pytest.approx(residual.max())

    def share_of_excess(days, level):
        threshold = residual.quantile(level)
        excess = np.maximum(days.paths @ [1, -1.5, -1.5] - threshold, 0).mean(axis=1)
        return days.weights @ excess / np.maximum(residual - threshold, 0).mean()

    assert share_of_excess(found, 0.9) == pytest.approx(1, rel=0.4)
    # One set of twelve days can be far off in the top percent, so several seeds are averaged.
    sets = [found, *(typical_periods(panel, 12, stress=STRESS, seed=seed) for seed in range(1, 8))]
    assert np.mean([share_of_excess(days, 0.99) for days in sets]) == pytest.approx(1, rel=0.4)
    with dask.config.set(scheduler="threads"):
        again = typical_periods(panel, 12, stress=STRESS)
    assert np.array_equal(again.weights, found.weights)
    assert np.array_equal(again.assignment, found.assignment)


def test_the_map_pairs_like_with_like():
    rng = np.random.default_rng(0)
    kinds, shapes = rng.integers(0, 3, 90), 5 * rng.standard_normal((3, 6, 2))
    values = shapes[kinds] + 0.01 * rng.standard_normal((90, 6, 2))
    found = typical_periods(values.reshape(-1, 2), 3, period=6)
    assert np.array_equal(kinds[found.positions][found.assignment], kinds)


def test_duration_errors_are_the_distances_of_sorted_values(found, hours):
    levels = (np.arange(len(hours)) + 0.5) / len(hours)
    for j, name in enumerate(hours):
        own = found.to_scenarios().quantile(levels, name)
        error = np.abs(own - np.sort(hours[name])).mean() / np.ptp(hours[name])
        assert found.stats["duration_errors"][j] == pytest.approx(error, abs=3e-4)


def test_expand_takes_tables_in_any_order(found, hours):
    table = found.to_pandas().set_index(["step", "period"]).sample(frac=1, random_state=0)
    year = found.expand(table[["wind", "solar"]])
    assert np.array_equal(year, found.paths[found.assignment].reshape(-1, 3)[:, 1:])
    assert year.index.tolist() == hours.index.tolist()
    with pytest.raises(DscenError, match="10 periods of 24 steps"):
        found.expand(np.zeros(10))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "zarr"])
def test_files_are_scenarios_that_check_takes(found, hours, tmp_path, suffix):
    found.save(tmp_path / f"typical.{suffix}")
    loaded = dscen.load(tmp_path / f"typical.{suffix}")
    assert np.array_equal(loaded.points, found.paths.reshape(-1, 3))
    assert loaded.labels["period"].tolist() == np.repeat(range(10), 24).tolist()
    assert loaded.labels["step"].tolist() == list(range(24)) * 10
    checked = dscen.check(loaded, hours)
    assert checked.from_panel
    assert checked.moment_error_by_degree[1] < 1e-12


def test_the_result_pickles_and_cannot_be_changed(found):
    copy = pickle.loads(pickle.dumps(found))
    assert repr(copy) == repr(found)
    with pytest.raises(ValueError, match="read-only"):
        copy.weights[0] = 1


def test_the_means_under_the_counts_are_closer_than_rounding_alone_leaves_them(hours):
    standard, ratios = (hours - hours.mean()) / hours.std(), []
    # On any one set of periods, rounding alone may happen to be best.
    for count in (22, 24, 26, 28, 30):
        found = dscen.typical_periods(hours, count)
        means = standard.to_numpy().reshape(120, 24, 3).mean(axis=1)[found.positions]
        exact = 120 * found.weights
        nearest = np.floor(exact + 1e-9)
        nearest[np.argsort(nearest - exact)[: 120 - int(nearest.sum())]] += 1
        assert np.abs(found.counts - exact).max() < 1
        ratios.append(np.abs(found.counts @ means).max() / np.abs(nearest @ means).max())
    assert np.median(ratios) < 0.5
