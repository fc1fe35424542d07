"""Time as grid operators write it: each kind of file gives the days and means that it holds."""

import re
import shlex

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dscen
from dscen import DscenError, DscenWarning
from tests.periods.cuts import cuts_of

pytestmark = pytest.mark.filterwarnings("error::dscen.DscenWarning")
HOURS = pd.date_range("2031-05-08", periods=24 * 10, freq="h")
HALVES = pd.date_range("2031-05-08", periods=48 * 10, freq="30min")
FIVES = pd.date_range("2031-05-08", periods=288 * 10, freq="5min")
HOUR = pd.Timedelta("1h")


def table(**labels):
    frame = pd.DataFrame({name: np.asarray(cells) for name, cells in labels.items()})
    return frame.assign(load=np.random.default_rng(0).random(len(frame)).round(4))


@pytest.fixture
def written(tmp_path):
    def write(frame):
        frame.to_csv(tmp_path / "series.csv", index=False)
        return tmp_path / "series.csv"

    return write


def assert_times(source, times, **options):
    cuts = cuts_of(source, **options)
    assert cuts.found.variables == ("load",)
    assert list(cuts.times) == list(times)
    assert cuts.bounds == list(range(0, len(times) + 1, cuts.found.paths.shape[1]))
    assert not cuts.irregular
    return cuts.notes


def assert_days(source, n_days, mean, period="1D", **options):
    found = dscen.typical_periods(dscen.open_panel(source, **options), 4, period=period)
    assert len(found.assignment) == n_days
    assert found.weights @ found.paths[:, :, 0].mean(axis=1) == pytest.approx(mean, rel=1e-9)
    return found


def days(times):
    return times.strftime("%Y-%m-%d")


HALF = 2 * HALVES.hour + HALVES.minute // 30
POSITIONS = {
    "hours from 1": (HOURS, {"Hour": HOURS.hour + 1}),
    "any name, from 0": (HOURS, {"k": HOURS.hour}),
    "half hours from 1": (HALVES, {"SP": HALF + 1}),
    "half hours called hours": (HALVES, {"Hour": HALF + 1}),
    "codes": (HOURS, {"product": [f"HE{hour + 1:02}" for hour in HOURS.hour]}),
    "codes in two parts": (HALVES, {"c": [f"H{n // 2 + 1}Q{n % 2 + 1}" for n in HALF]}),
    "hours and minutes in one number": (HALVES, {"t": 100 * HALVES.hour + HALVES.minute}),
    "minutes up to 1440": (HALVES, {"t": 30 * HALF + 30}),
    "hour and interval": (FIVES, {"Hour": FIVES.hour + 1, "Interval": FIVES.minute // 5 + 1}),
    "ranges": (HOURS, {"h": [f"{h:02}\u00a0-\u00a0{(h + 1) % 24:02}" for h in HOURS.hour]}),
    "ends up to 00:00": (HOURS, {"t": (HOURS + HOUR).strftime("%H:%M")}),
    "blocks": (HOURS[::4], {"block": HOURS[::4].hour // 4 + 1}),
}


@pytest.mark.parametrize("kind", POSITIONS)
def test_a_position_within_the_day_needs_no_flag(written, kind):
    times, columns = POSITIONS[kind]
    frame = table(date=days(times), **columns)
    assert_times(written(frame), times)
    assert_times(frame, times, variables="load")


@given(
    st.sampled_from([24, 48, 96]), st.integers(0, 1), st.integers(1, 6), st.sampled_from([-1, 1])
)
def test_a_day_with_an_hour_more_or_less_is_irregular_and_shifts_none(steps, first, odd, sign):
    sizes = np.full(8, steps)
    sizes[odd] += sign * steps // 24
    numbers = np.concatenate([first + np.arange(size) for size in sizes])
    cuts = cuts_of(table(date=np.repeat(days(HOURS[::24][:8]), sizes), n=numbers))
    assert np.array_equal(np.diff(cuts.bounds), sizes)
    assert cuts.irregular == [odd]


@pytest.mark.parametrize("names", [["NO1", "NO2", "NO3", "NO4"], [1, 2, 3, 4]])
def test_a_few_numbered_zones_are_no_positions(names):
    with pytest.raises(DscenError, match="several rows each"):
        cuts_of(table(date=np.repeat(days(HOURS[::24]), 4), zone=names * 10))


def test_members_of_an_ensemble_are_no_positions():
    for labels in (
        {"date": days(HOURS), "member": HOURS.hour},
        {"t": np.repeat(HOURS[:10], 24), "k": HOURS.hour},
    ):
        with pytest.raises(DscenError, match="several rows each"):
            cuts_of(table(**labels), variables="load")


def test_a_position_that_is_named_as_a_variable_stays_one():
    frame = table(date=days(HOURS), k=HOURS.hour)
    cuts = cuts_of(frame, variables=["k", "load"])
    assert (cuts.found.variables, cuts.bounds[1]) == (("k", "load"), 24)


SERIAL = (HOURS - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
SPELLINGS = {
    "day numbers": {"x": np.round(SERIAL, 4)},
    "day numbers under Date": {"Date": SERIAL},
    "whole day numbers and hours": {"day": SERIAL.astype(int), "hour": HOURS.hour},
    "a range without blanks": {"t": HOURS.strftime("%F %H:%M-") + (HOURS + HOUR).strftime("%H:%M")},
    "a.m.": {"t": [f"{t:%F %I:%M} {'a' if t.hour < 12 else 'p'}.\u202fm." for t in HOURS]},
    "Japanese": {"t": [f"{t.year}年{t.month}月{t.day}日 {t.hour}:00" for t in HOURS]},
    "Chinese": {"t": [f"{t.year}年{t.month}月{t.day}日{t.hour}时" for t in HOURS]},
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_spellings(written, kind):
    assert_times(written(table(**SPELLINGS[kind])), HOURS)


def test_an_offset_of_one_hour_behind_stays_an_offset():
    assert_times(table(t=HOURS.strftime("%F %H:%M-01:00")), HOURS.tz_localize("Etc/GMT+1"))


def test_a_year_of_four_digits_is_never_moved():
    found = dscen.typical_periods(table(t=HOURS.strftime("0004-%m-%d %H:%M")), 4, keep="0004-05-09")
    assert {start.year for start in found.starts} == {4}
    assert 1 in found.positions
    assert cuts_of(table(t=HOURS.strftime("%b %d, 04 %H:%M"))).times[0].year == 2004


@pytest.mark.parametrize("codes", [[999_999_999] * 6, [999_999_999, 123_456_789, 555_555_555] * 2])
def test_a_code_is_no_unix_time(codes):
    with pytest.raises(DscenError, match="No label"):
        cuts_of(table(code=codes), index="code")


def test_stamps_that_end_their_steps():
    assert "end of its step" in assert_times(table(t=HOURS + HOUR), HOURS)
    cuts = cuts_of(table(INTERVAL_END=(HOURS + HOUR)[5:-3]))
    assert np.diff(cuts.bounds).tolist() == [19, *[24] * 8, 21]
    for starts in ((HOURS + HOUR)[:-1], HOURS.tz_localize("UTC").tz_convert("Etc/GMT-1")):
        cuts = cuts_of(pd.DataFrame({"t": starts, "load": 0.5}))
        assert cuts.bounds[1] == 23
        assert "end of its step" not in cuts.notes


@pytest.mark.parametrize("years", [(2014, 2008, 2011), (2008, 2012, 2019)])
@pytest.mark.parametrize("shift", [0 * HOUR, HOUR])
def test_a_typical_year_keeps_its_order_and_its_weeks(years, shift):
    year = pd.date_range("2007-01-01", "2007-03-31 23:00", freq="h")
    frame = table(t=[t.replace(year=years[t.month - 1]) + shift for t in year])
    cuts = cuts_of(frame, "7D")
    assert "one typical year" in cuts.notes
    assert cuts.bounds == [*range(0, len(year), 168), len(year)]
    assert cuts.irregular == [12]
    assert list(cuts.times[::168].strftime("%m%d")) == list(year[::168].strftime("%m%d"))


def test_horizons_follow_one_another_and_leave_the_name_period_free(written):
    frame = table(period=np.repeat([2030, 2040], 240), timestep=np.tile(HOURS, 2))
    found = assert_days(written(frame), 20, frame["load"].mean())
    assert "2 horizons" in found.stats["notes"][0]
    assert found.variables == ("load",)
    assert found.to_pandas()["period"].unique().tolist() == [0, 1, 2, 3]
    assert cuts_of(frame, "7D").bounds == [0, 168, 240, 408, 480]


def test_values_on_every_other_row(written):
    frame = table(t=HALVES)
    frame.loc[1::2, "load"] = frame.loc[100, "load"] = np.nan
    found = assert_days(written(frame), 10, frame["load"].mean(), missing="drop")
    assert (found.paths.shape[1], found.stats["n_irregular"]) == (24, 1)
    assert np.array_equal(frame["load"][found.to_scenarios().rows], found.paths.ravel())


@pytest.mark.parametrize("blank", [slice(1, 96, 2), slice(385, None, 2)])
def test_values_on_every_other_row_for_a_time_are_a_change_of_step(blank):
    frame = table(t=HALVES)
    frame.loc[blank, "load"] = np.nan
    with pytest.raises(DscenError, match=r"step .* changes from"):
        cuts_of(frame, missing="drop")


def test_values_on_every_other_row_of_many_blocks(monkeypatch):
    monkeypatch.setattr("dscen.sources.tables.source.rows_per_block", lambda _: 77)
    frame = table(t=HALVES)
    frame.loc[1::2, "load"] = frame.loc[150:230, "load"] = np.nan
    batches = pa.Table.from_pandas(frame).to_reader()
    found = assert_days(batches, 10, frame["load"].mean(), missing="drop")
    assert np.array_equal(frame["load"][found.to_scenarios().rows], found.paths.ravel())


def test_the_days_to_come_are_no_periods(tmp_path):
    frame = table(t=HOURS)
    frame.loc[24 * 7 + 5 :, "load"] = np.nan
    found = assert_days(frame, 8, frame["load"].mean(), missing="drop")
    laid_out = found.expand(found.paths)[:, 0]
    assert np.array_equal(np.isnan(laid_out), np.arange(240) >= 24 * 8)
    assert list(found.expand(found.to_pandas()["load"]).dropna().index) == list(HOURS[: 24 * 8])
    found.save(tmp_path / "days.parquet")
    applied = dscen.Periods.load(tmp_path / "days.parquet").apply(table(t=HOURS))
    assert np.array_equal(applied.expand(applied.paths)[:, 0], laid_out, equal_nan=True)


def test_segments_get_the_same_readings():
    frame = table(date=days(HALVES), SP=HALF + 1)
    frame.loc[1::2, "load"] = np.nan
    found = dscen.segments(dscen.open_panel(frame, missing="drop"), 5)
    assert (found.variables, found.durations.sum()) == (("load",), 240)
    assert found.expand(found.to_pandas()["load"]).index.tolist() == list(HOURS)
    with pytest.raises(DscenError, match="changes from 1 hour to 15 minutes"):
        dscen.segments(table(t=HOURS.append(QUARTERS)), 5)


@pytest.mark.parametrize("period", ["1MS", "MS", "3MS", "1ME", "QS", "1YS", "P1M", "1,5h", "1B"])
def test_a_length_that_pandas_would_misread_is_refused(period):
    with pytest.raises(DscenError, match="fixed length"):
        cuts_of(table(t=HOURS), period)


@pytest.mark.parametrize("period", ["90min", "90MIN", "1h30m", "PT90M", "1.5h", "5400000ms"])
def test_other_lengths_are_cuts_of(period):
    assert cuts_of(table(t=HALVES[:48]), period).bounds[1] == 3


# Each test below follows the advice of a message, and must then get the right values.


def refusal(source, cause, period="1D", **options):
    with pytest.raises(DscenError, match=cause) as caught:
        cuts_of(source, period, **options)
    return str(caught.value)


def by_recipe(message, frame):
    return eval(re.search(r"that is (frame\..*)\.$", message)[1], {"frame": frame})


def flag_in(message, flag):
    return shlex.split(message.partition(f"{flag} ")[2].splitlines()[0].partition(" (")[0])[0]


QUARTERS = pd.date_range("2031-05-18", periods=96 * 4, freq="15min")


@pytest.mark.parametrize("n_quarters", [96, 96 * 4])
@pytest.mark.parametrize("are_ends", [False, True])
def test_a_change_of_step_is_refused_and_resampling_gives_the_mean_over_time(n_quarters, are_ends):
    lengths = np.repeat([60, 15], [240, n_quarters])
    times = HOURS.append(QUARTERS[:n_quarters])
    frame = table(t=times + pd.to_timedelta(lengths * are_ends, "min"))
    frame = frame.rename(columns={"t": "end" if are_ends else "t"})
    message = refusal(frame, "from 1 hour to 15 minutes .*2031-05-18 00:00")
    mended = by_recipe(message, frame.set_index(frame.columns[0]))
    assert_days(mended, 10 + n_quarters // 96, np.average(frame["load"], weights=lengths))
    assert refusal(frame, "changes from", 24) == message
    assert_days(mended, 10 + n_quarters // 96, np.average(frame["load"], weights=lengths), 24)


@pytest.mark.parametrize("sizes", [[24] * 7 + [96], [24] * 3 + [96] * 5, [96] * 6 + [24] * 2])
def test_a_change_in_the_number_of_positions_is_refused(sizes):
    numbers = np.concatenate([1 + np.arange(size) for size in sizes])
    frame = table(date=np.repeat(days(HOURS[::24][:8]), sizes), n=numbers)
    assert "longer" in refusal(frame, "step changes|changes from")
    assert "longer" in refusal(frame, "step changes|changes from", 24)
    per_hour = np.repeat(sizes, sizes) // 24
    mended = frame.assign(n=(numbers - 1) // per_hour).groupby(["date", "n"]).mean().reset_index()
    assert_days(mended, 8, np.average(frame["load"], weights=1 / per_hour))


@pytest.mark.parametrize("start", ["0min", "30min"])
def test_jitter_is_named_and_rounding_mends_it(start):
    noise = pd.to_timedelta(np.random.default_rng(1).integers(-20, 21, 240), "s")
    frame = table(t=HOURS + pd.Timedelta(start) + noise).set_index("t")
    message = refusal(frame, "meant to be 1 hour apart, but they jitter by up to 20 seconds")
    assert_days(by_recipe(message, frame), 10, frame["load"].mean())


ORDERLY = table(t=HOURS)
DISORDER = {
    "Reverse the rows": (ORDERLY[::-1], lambda frame: frame[::-1]),
    "Sort the rows": (ORDERLY.iloc[np.r_[120:240, :120]], lambda frame: frame.sort_values("t")),
    "Remove the repeated": (ORDERLY.iloc[np.r_[:50, 40:240]], pd.DataFrame.drop_duplicates),
}


@pytest.mark.parametrize("advice", DISORDER)
def test_advice_on_disorder(written, advice):
    frame, follow = DISORDER[advice]
    assert "--period" not in refusal(written(frame), advice)
    assert_days(written(follow(frame)), 10, ORDERLY["load"].mean())


def test_advice_on_times_that_start_again(written):
    frame = table(zone=np.repeat(["north", "south"], 240), t=np.tile(HOURS, 2))
    message = refusal(written(frame), 'start again where "zone" changes')
    pivot, index = (flag_in(message, flag).split(",") for flag in ("--pivot", "--index"))
    assert_days(written(frame), 10, frame["load"][:240].mean(), pivot=pivot)
    assert_days(written(frame), 20, frame["load"].mean(), index=index)
    refusal(written(frame[["t", "load"]]), "name a column that says so with --index")


def test_advice_on_several_rows_for_each_time(written):
    frame = table(t=np.repeat(HOURS, 2), zone=["north", "south"] * 240)
    pivot = flag_in(refusal(written(frame), "several rows each"), "--pivot").split(",")
    assert_days(written(frame), 10, frame["load"][::2].mean(), pivot=pivot)
    frame = table(date=days(HOURS))
    refusal(written(frame), 'a column of times such as "14:30"')
    assert_days(written(frame.assign(at=HOURS.strftime("%H:%M"))), 10, frame["load"].mean())


UNREADABLE = {
    "No label": [f"step {number}" for number in range(240)],
    "no date": HOURS.strftime("%F %H:%M").str.replace("05-10 03", "05-40 03"),
    "could be day-first": (HOURS - 7 * 24 * HOUR).strftime("%d/%m/%Y %H:%M"),
    "mix day-first": [*HOURS[:200].strftime("%d/%m/%Y %H"), *HOURS[200:].strftime("%m/%d/%Y %H")],
}


@pytest.mark.parametrize("cause", UNREADABLE)
def test_advice_on_unreadable_times(written, cause):
    frame = table(t=UNREADABLE[cause])
    rows = flag_in(refusal(written(frame), cause), "--period")
    assert_days(written(frame), 10, frame["load"].mean(), period=rows)
    assert_days(written(frame.assign(t=HOURS)), 10, frame["load"].mean())


def test_advice_on_a_period_that_is_no_multiple_of_the_step_or_too_long():
    frame = table(t=HOURS[::5])
    assert "Choose a multiple" in refusal(frame, "5 hours apart")
    assert_days(frame, 8, frame["load"].mean(), period="30h")
    with pytest.raises(DscenError, match="Choose a shorter --period"):
        dscen.typical_periods(ORDERLY, 4, period="14D")
    assert_days(ORDERLY, 10, ORDERLY["load"].mean())


@pytest.mark.parametrize("name", ["{}", "HE{:02}", "{:02}:00"])
@pytest.mark.parametrize("others", [{}, {"Peak": 2.5}])
def test_advice_on_a_column_for_each_hour(written, name, others):
    names = [name.format(hour) for hour in range(1, 25)]
    wide = pd.DataFrame(ORDERLY["load"].to_numpy().reshape(10, 24), columns=names).assign(**others)
    dates = pd.DataFrame({"Date": days(HOURS[::24])})
    path = written(pd.concat([dates, wide], axis=1))
    refusal(path, "24 columns", 24)
    with pytest.raises(DscenError, match="24 columns"):
        dscen.segments(path, 3)
    message = refusal(path, '(?s)24 columns.*"site 1"')
    assert_days(by_recipe(message, pd.read_csv(path)), 10, ORDERLY["load"].mean())
    assert len(cuts_of(path, 1).found.variables) == wide.shape[1]
    sites = wide[names].set_axis([f"site {number}" for number in range(1, 25)], axis=1)
    assert len(cuts_of(written(pd.concat([dates, sites], axis=1))).found.variables) == 24


def daily(names):
    values = np.random.default_rng(0).random((10, len(names)))
    return pd.DataFrame(values, HOURS[::24], names)


def test_a_column_for_each_hour_is_refused_by_the_clock_and_with_an_extra_hour():
    refusal(daily(HOURS[:24].strftime("%I %p")), "24 columns")
    refusal(daily([f"Hour {hour}" for hour in range(1, 26)]), "25 columns")


@pytest.mark.parametrize(
    "names",
    [
        [f"P{number}" for number in range(1, 26)],
        [f"{size}_value{number}" for size in "SMLX" for number in range(6)],
        [f"bus_{number}" for number in range(24)],
    ],
)
def test_numbered_daily_series_are_no_hours(names):
    assert cuts_of(daily(names)).found.variables == tuple(names)


@pytest.mark.parametrize("count", [4, 9])
def test_advice_on_an_irregular_period_that_no_count_makes_up_for(count):
    frame = pd.DataFrame({"north": ORDERLY["load"], "south": 2 * ORDERLY["load"]})[:-12]
    frame.loc[216:, "south"] += 1
    with pytest.warns(DscenWarning, match="No count .* row 216.* Remove their rows") as caught:
        dscen.typical_periods(frame, count, period=24)
    assert "Ask for more" not in str(caught[0].message)
    assert_days(frame[:216], 9, frame["north"][:216].mean(), period=24)


def test_a_date_and_a_time_beside_one_series_are_no_long_table(written):
    frame = table(A=days(HOURS), B=HOURS.strftime("%H:%M"))
    assert dscen.open_panel(written(frame)).source.notes == ()


CASES = [
    ("interval_ending.csv", 20, 0, 488.7072917),
    ("future_days_blank.csv", 42, 0, 492.360119),
    ("own_period_column.csv", 30, 0, 502.2638889),
    ("serial_dates.csv", 10, 0, 1498.210833),
    ("settlement_periods.csv", 28, 1, 496.6833085),
    ("hour_ranges.csv", 30, 1, 498.6615811),
    ("ymd_period.csv", 30, 0, 504.7777778),
    ("date_hour.csv", 30, 0, 501.1263889),
    ("typical_year.csv", 90, 0, 497.6694444),
    ("two_horizons.csv", 40, 0, 488.740625),
    ("blank_quarter_hours.tsv", 14, 0, 506.0044643),
    ("date_time_one_series.csv", 30, 0, 499.2944444),
]


@pytest.mark.parametrize(("name", "n_days", "n_irregular", "mean"), CASES)
def test_files_in_the_shape_of_downloads(real_file, name, n_days, n_irregular, mean):
    found = assert_days(real_file(f"../cases/{name}"), n_days, mean, missing="drop")
    assert found.stats["n_irregular"] == n_irregular


def test_advice_on_files_in_the_shape_of_downloads(real_file):
    path = real_file("../cases/step_change.csv")
    frame = pd.read_csv(path, index_col="time", parse_dates=True)
    assert_days(by_recipe(refusal(path, "2031-10-01"), frame), 66, 502.0953283)
    zones = dscen.open_panel(real_file("../cases/proportional_zones.csv"), index="Time_Index")
    with pytest.warns(DscenWarning, match="No count .* row 1,680"):
        dscen.typical_periods(zones, 10, period=168)
    path = real_file("../cases/row_per_day.csv")
    assert_days(by_recipe(refusal(path, "24 columns"), pd.read_csv(path)), 30, 503.3347222)


@pytest.mark.parametrize(
    ("year", "separator", "decimal"), [("2,000", ",", "."), ("2.000", ";", ",")]
)
def test_a_year_may_have_a_mark_for_thousands(year, separator, decimal, tmp_path):
    hours = pd.date_range("2000", periods=72, freq="h")
    parts = {"Year": year, "Month": hours.month, "Day": hours.day, "Hour": hours.hour}
    frame = pd.DataFrame(parts).assign(load=np.arange(72) / 16)
    frame.to_csv(tmp_path / "a.csv", index=False, sep=separator, decimal=decimal)
    assert list(dscen.typical_periods(tmp_path / "a.csv", 3).starts) == list(hours[::24])
