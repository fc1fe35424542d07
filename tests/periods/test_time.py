import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dscen
from dscen import DscenError, DscenWarning
from tests.periods.cuts import cuts_of

TIMES = pd.date_range("2020-02-20", periods=24 * 14, freq="h")  # With a leap day.
BERLIN = pd.date_range("2019-03-28", "2019-10-29 23:00", freq="h", tz="Europe/Berlin")


def table(**labels):
    frame = pd.DataFrame(labels)
    return frame.assign(load=np.random.default_rng(0).random(len(frame)))


def written(tmp_path, **labels):
    table(**labels).to_csv(tmp_path / "hours.csv", index=False)
    return tmp_path / "hours.csv"


def assert_whole_days(cuts):
    assert cuts.bounds == list(range(0, len(TIMES) + 1, 24))
    assert not cuts.irregular
    starts = [start.isoformat()[:19] for start in cuts.found.starts]
    assert starts == [time.isoformat() for time in TIMES[::24]]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y/%m/%d %H:%M-05:00",
        "%d.%m.%Y %H:%M",
        "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%Y %H:%M",
        "%a, %d %B %Y %H:%M:%S GMT",
        "%b %d, %Y %I %p",
        "%Y%m%d%H",
        "%Y%m%d:%H%M",
        "%d.%m.%Y %H:%M - %d.%m.%Y %H:59 (UTC)",
    ],
)
def test_dates_as_text(tmp_path, form):
    assert_whole_days(cuts_of(written(tmp_path, time=TIMES.strftime(form))))


DATES, PARTS = TIMES.strftime("%Y-%m-%d"), {"year": TIMES.year, "month": TIMES.month}
ENDS = [f"{hour + 1:02}:00" for hour in TIMES.hour]
LABELS = {
    "date and time": {"date": DATES, "from": TIMES.strftime("%H:%M"), "to": ENDS},
    "date and hour": {"date": DATES, "hour": TIMES.hour},
    "hours from 1": {"date": DATES, "hour": TIMES.hour + 1},
    "ends up to 24:00": {"time": DATES + " " + pd.Index(ENDS)},
    "parts": PARTS | {"day": TIMES.day, "hour": TIMES.hour},
    "parts from 1": PARTS | {"day": TIMES.day, "hour": TIMES.hour + 1, "minute": 0 * TIMES.hour},
    "date beside time": {"date": DATES, "time": TIMES},
    "unix": {"timestamp": TIMES.as_unit("s").asi8},
}


@pytest.mark.parametrize("kind", LABELS)
def test_times_in_several_columns(tmp_path, kind):
    labels = LABELS[kind]
    assert_whole_days(cuts_of(written(tmp_path, **labels), index=list(labels)))
    assert_whole_days(cuts_of(table(**labels), index=list(labels)))


def test_typed_times():
    wobbly = TIMES + pd.to_timedelta(np.resize([0, -3, 2], len(TIMES)), "ms")
    for index in (TIMES, TIMES.tz_localize("Asia/Kolkata"), TIMES.to_period("h"), wobbly):
        assert_whole_days(cuts_of(table(day=TIMES)[["load"]].set_axis(index)))
    assert_whole_days(cuts_of(table(day=TIMES.date, at=TIMES.time)))
    assert_whole_days(cuts_of(table(day=TIMES.normalize(), at=TIMES - TIMES.normalize())))


@pytest.mark.parametrize(
    ("calendar", "last"), [("360_day", "2850-03-03"), ("noleap", "2850-03-05")]
)
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_models_calendar_in_memory_and_in_a_store(tmp_path, calendar, last):
    times = xr.date_range("2850-02-20", periods=24 * 14, freq="h", calendar=calendar)
    dataset = xr.Dataset({"load": ("time", table(t=TIMES)["load"].to_numpy())}, {"time": times})
    dataset.to_zarr(
        tmp_path / "a.zarr", encoding={"time": {"units": "days since 1850-1-1", "dtype": "f8"}}
    )
    for source in (dataset, tmp_path / "a.zarr"):
        found = dscen.typical_periods(source, 4, keep=last)
        assert found.stats["n_irregular"] == 0
        assert (found.positions[-1], found.starts[-1]) == (13, times[-24])


@pytest.mark.parametrize("form", ["zone", "offsets", "naive", "numbered"])
def test_days_of_23_and_25_hours(tmp_path, monkeypatch, form):
    monkeypatch.setattr("dscen.periods.time_axis._ROWS_AT_ONCE", 1024)
    days = BERLIN.strftime("%Y-%m-%d")
    labels = {
        "zone": {"time": BERLIN},
        "offsets": {"time": BERLIN.strftime("%Y-%m-%dT%H:%M:%S%z")},
        "naive": {"time": BERLIN.tz_localize(None)},
        "numbered": {"date": days, "hour": pd.Series(1, days).groupby(days).cumsum().to_numpy()},
    }[form]
    cuts = cuts_of(table(**labels), index=list(labels))
    sizes = days.value_counts().sort_index()
    assert np.diff(cuts.bounds).tolist() == sizes.tolist()
    assert sizes.index[cuts.irregular].tolist() == ["2019-03-31", "2019-10-27"]
    if form != "numbered":
        assert np.array_equal(cuts.found.expand(np.tile(range(24), 214)), BERLIN.hour)
    if form in ("zone", "offsets"):
        assert list(cuts.times) == list(BERLIN)
        assert list(cuts.found.starts) == list(BERLIN[BERLIN.hour == 0][sizes == 24])


def test_gaps_and_ends_make_periods_irregular_and_shift_none():
    times = TIMES[5:-3].delete([100, *range(24 * 9 - 5, 24 * 10 - 5)])
    cuts = cuts_of(table(time=times))
    assert np.diff(cuts.bounds).tolist() == [19, 24, 24, 24, 23, *[24] * 7, 21]
    assert cuts.irregular == [0, 4, 12]
    assert "skip 1 whole period" in cuts.notes


def test_a_day_with_the_right_count_but_uneven_steps_is_irregular():
    times = TIMES.where(TIMES[30] != TIMES, TIMES[30] + pd.Timedelta("20min"))
    assert cuts_of(table(time=times)).irregular == [1]


@pytest.mark.parametrize(
    ("period", "steps"),
    [("7D", 672), ("1W", 672), ("12h", 48), ("d", 96), (np.timedelta64(2, "D"), 192), ("50", 50)],
)
def test_lengths_of_periods(period, steps):
    cuts = cuts_of(table(time=pd.date_range("2021", periods=1500, freq="15min")), period)
    assert cuts.bounds == [*range(0, 1500, steps), 1500]
    assert len(cuts.found) == 1500 // steps


@pytest.mark.parametrize("make", [lambda tmp_path, **labels: table(**labels), written])
def test_of_two_clocks_the_first_is_used_unless_the_other_is_named(tmp_path, make):
    source = make(tmp_path, utc=BERLIN.tz_convert("UTC"), local=BERLIN)
    first = cuts_of(source)
    assert first.bounds[1] == 1
    assert '"utc"' in first.notes and '"local"' in first.notes and "--index" in first.notes
    chosen = cuts_of(source, index="local")
    assert (list(chosen.found.stats["time_labels"]), chosen.bounds[1]) == (["local"], 24)


def swapped(cells):
    return np.r_[cells[:100], cells[124:148], cells[100:124], cells[148:]]


ISO = TIMES.strftime("%Y-%m-%d %H:%M").to_numpy()
FIRST_DAYS = pd.date_range("2020-03-01", periods=24 * 10, freq="h")
FAULTS = {
    "not in order: .*line 126": swapped(ISO),
    "are repeated: .*line 53": np.insert(ISO, 50, ISO[50]),
    "several rows each": np.repeat(ISO, 3),
    "run backwards": ISO[::-1],
    "could be day-first or month-first": FIRST_DAYS.strftime("%d/%m/%Y %H:%M"),
    "mix day-first": [
        *TIMES[:48].strftime("%d/%m/%Y %H:%M"),
        *TIMES[48:].strftime("%m/%d/%Y %H:%M"),
    ],
    '"2020-02-30 00:00", which': np.where(ISO[240] == ISO, "2020-02-30 00:00", ISO),
    "not written like the others": [*ISO[:99], *(cell + "+01:00" for cell in ISO[99:])],
    "5 hours apart": ISO[::5],
    "No label": [f"step {i}" for i in range(99)],
}


@pytest.mark.parametrize("cause", FAULTS)
def test_unusable_times_are_refused_with_their_cause(tmp_path, cause):
    with pytest.raises(DscenError, match=cause):
        cuts_of(written(tmp_path, time=FAULTS[cause]))


def test_disorder_between_two_slabs_is_found(monkeypatch):
    monkeypatch.setattr("dscen.periods.time_axis._ROWS_AT_ONCE", 64)
    for row in (63, 64, 65):
        with pytest.raises(DscenError, match="repeated"):
            cuts_of(table(time=TIMES.insert(row, TIMES[row])))


@pytest.mark.parametrize("period", ["1M", "month", "1Y", 0, -24, 24.5, True, None, "0h", "-1D"])
def test_a_period_must_be_a_fixed_length(period):
    with pytest.raises(DscenError, match="fixed length"):
        cuts_of(table(time=TIMES), period)


def test_counting_rows_warns_of_shifted_days():
    with pytest.warns(DscenWarning, match="2019-04-01 01:00:00.* another time of day"):
        cuts_of(table(time=BERLIN), 24)


@pytest.mark.parametrize(
    "reduce",
    [lambda path: dscen.segments(path, 9), lambda path: dscen.typical_periods(path, 4, period=24)],
)
@pytest.mark.parametrize("cause", [*list(FAULTS)[:4], "backwards"])
def test_counting_rows_is_no_way_round_times_that_are_out_of_order(tmp_path, reduce, cause):
    with_bad_date = np.where(ISO[240] == ISO, "2020-02-30 00:00", ISO)[::-1]
    with pytest.raises(DscenError, match=cause):
        reduce(written(tmp_path, time=FAULTS.get(cause, with_bad_date)))


@pytest.mark.filterwarnings("error::dscen.DscenWarning")
def test_rows_that_share_their_date_are_counted_as_the_steps_of_its_day():
    frame = table(date=DATES)
    assert cuts_of(frame, 24).bounds == list(range(0, len(TIMES) + 1, 24))
    assert dscen.segments(frame[5:-3], 1).paths.item() == pytest.approx(frame["load"][5:-3].mean())
    long_tables = [frame.assign(zone=np.resize(zones, len(frame))) for zones in ([*"abc"], [1, 2])]
    for odd in (frame[::-1], frame.drop(50), frame[::8], *long_tables):
        with pytest.raises(DscenError, match="The times in"):
            cuts_of(odd, 24)


@pytest.mark.parametrize(
    ("name", "options", "columns", "total", "n_irregular"),
    [
        ("opsd_hourly_2019.csv", {}, ["utc_timestamp"], 366, 2),
        ("opsd_hourly_2019.csv", {"index": "cet_cest_timestamp"}, ["cet_cest_timestamp"], 365, 2),
        ("entsoe_generation_2022.csv", {}, ["MTU"], 365, 0),
        # The clocks change on 14 days, and the last two have missing values.
        ("smard_consumption.csv", {"missing": "drop"}, ["Datum", "Anfang"], 2549, 16),
        ("weather_and_load_hourly.csv", {}, ["index"], 366, 2),
    ],
)
def test_real_files(real_file, name, options, columns, total, n_irregular):
    found = dscen.typical_periods(dscen.open_panel(real_file(name), **options), 1)
    assert (list(found.stats["time_labels"]), len(found.assignment)) == (columns, total)
    assert found.stats["n_irregular"] == n_irregular
