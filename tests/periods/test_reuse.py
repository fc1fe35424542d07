"""Applying periods to other series, and saving them with their map."""

import errno
import gzip
import io
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import dscen

STRESS = {"demand": 1, "wind": -1.5, "solar": -1.5}
STORED = Path(__file__).parents[1] / "promises" / "periods-1.parquet"


@pytest.fixture(scope="module")
def zoned(hours):
    """The clocks change on 31 March, and the first day is cut off."""
    return hours.tz_localize("UTC").tz_convert("Europe/Berlin")


@pytest.fixture(scope="module", params=["days", "segmented days", "segments"])
def found(request, zoned):
    if request.param == "segments":
        return dscen.segments(zoned, 60, stress={"net": STRESS})
    n_segments = 5 if request.param == "segmented days" else None
    return dscen.typical_periods(zoned, 6, n_segments=n_segments, stress={"net": STRESS})


def assert_same(copy, found):
    for name in ("paths", "durations", "weights", "positions", "assignment"):
        assert np.array_equal(getattr(copy, name), getattr(found, name))
    assert (copy.stats, copy.exact, repr(copy)) == (found.stats, found.exact, repr(found))
    pd.testing.assert_frame_equal(copy.to_pandas(), found.to_pandas())
    numbers = pd.Series(range(found.durations.size))
    pd.testing.assert_series_equal(copy.expand(numbers), found.expand(numbers), check_exact=True)


@pytest.mark.parametrize("suffix", ["parquet", "zarr"])
def test_periods_load_whole(found, tmp_path, suffix):
    found.save(tmp_path / f"p.{suffix}")
    assert_same(dscen.Periods.load(tmp_path / f"p.{suffix}"), found)
    assert np.array_equal(dscen.load(tmp_path / f"p.{suffix}").points, np.vstack(found.paths))
    assert_same(pickle.loads(pickle.dumps(found)), found)


def test_a_pickle_names_only_public_classes_and_has_a_version(found):
    named = []

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.append((module, name))
            return super().find_class(module, name)

    copy = Recording(io.BytesIO(pickle.dumps(found))).load()
    assert [name for module, name in named if module.startswith("dscen")] == ["Periods"]
    assert not copy.paths.flags.writeable
    with pytest.raises(dscen.DscenError, match=r"version 2.*Update dscen"):
        copy.__setstate__(found.__getstate__() | {"format_version": 2})


def test_a_file_of_the_first_format_opens_whole():
    """It holds 4 weeks in 3 segments, of the 70 days in `days`."""
    time = pd.date_range("2030-03-01", periods=70, freq="D", tz="Europe/Berlin", name="time")
    days = pd.DataFrame({"load": np.arange(70.0) % 11, "wind": np.arange(70.0) % 4}, time)
    found = dscen.Periods.load(STORED)
    assert (found.paths.shape, found.variables) == ((4, 3, 2), ("load", "wind"))
    assert found.stats["stresses"] == ["net"]
    segments = found.expand(pd.Series(range(12)))
    assert segments.index.tolist() == time.tolist()
    assert (segments[::7] // 3).tolist() == found.assignment.tolist()
    own = np.isin(np.arange(70) // 7, found.positions)
    assert np.vstack(found.paths) == pytest.approx(days[own].groupby(segments[own]).mean())
    assert found.apply(days).stats["swing_errors"] == pytest.approx(found.stats["swing_errors"])


def test_a_pickle_from_before_segments_opens_whole(tmp_path):
    """It holds 4 weeks of the 70 days in `values`."""
    pytest.importorskip("pandas", "3", reason="its labels were pickled by pandas 3")
    values = np.column_stack([np.arange(70.0) % 11, np.arange(70.0) % 4])
    found = pickle.loads(gzip.decompress(STORED.with_name("periods-0.pickle.gz").read_bytes()))
    assert np.array_equal(found.paths, values.reshape(10, 7, 2)[found.positions])
    assert np.array_equal(found.durations, np.ones((4, 7)))
    assert np.array_equal(found.expand(found.paths), np.vstack(found.paths[found.assignment]))
    assert np.array_equal(found.apply(2 * values).paths, 2 * found.paths)
    found.save(tmp_path / "p.parquet")
    assert_same(dscen.Periods.load(tmp_path / "p.parquet"), found)


def test_files_without_a_readable_map_are_refused(hours, tmp_path, monkeypatch):
    found = dscen.segments(hours[:50], 5)
    found.save(tmp_path / "p.csv")
    found.to_scenarios().save(tmp_path / "p.parquet")
    for name in ("p.csv", "p.parquet"):
        with pytest.raises(dscen.DscenError, match="holds no map"):
            dscen.Periods.load(tmp_path / name)
    for version, cause in ((1, "damaged"), (2, "format version 2")):
        found.save(tmp_path / "p.zarr", overwrite=True)
        attributes = zarr.open_group(tmp_path / "p.zarr").attrs
        attributes["dscen_scenarios"] |= {"periods": {"format_version": version}}
        with pytest.raises(dscen.DscenError, match=cause):
            dscen.Periods.load(tmp_path / "p.zarr")


def test_apply_averages_other_series_over_the_same_steps(found, zoned):
    other = pd.DataFrame({"mix": zoned["demand"] - zoned["wind"], "square": zoned["wind"] ** 2})
    applied = found.apply(other.tz_convert("UTC"))
    assert applied.variables == ("mix", "square")
    for name in ("durations", "weights", "positions", "assignment"):
        assert np.array_equal(getattr(applied, name), getattr(found, name))
    table = applied.to_pandas()
    steps = zip(table["time"], found.durations.ravel(), table["square"], strict=True)
    for start, length, square in steps:
        assert square == pytest.approx(other["square"][start:].iloc[:length].mean())
    assert applied.exact == (len(found) == 1)
    assert found.apply(other[["mix"]].to_numpy()).exact
    assert found.apply(zoned).stats["duration_errors"] == found.stats["duration_errors"]


def test_apply_refuses_other_times_and_missing_steps(found, zoned):
    holed = zoned.copy()
    holed.loc[found.starts[0]] = np.nan
    cases = {
        "cut from 2,880 rows": zoned[1:],
        "Row 0 is at 2030-01-01 01:00": zoned.shift(freq="1h"),
        "Fill the missing values": dscen.open_panel(holed, missing="drop"),
    }
    for cause, other in cases.items():
        with pytest.raises(dscen.DscenError, match=cause):
            found.apply(other)


@pytest.mark.parametrize("failing", ["map.csv", "typical.csv"])
def test_a_failed_write_leaves_the_earlier_pair(command, hours, tmp_path, monkeypatch, failing):
    def full_disk(draft, target):
        if target.name == failing:
            raise OSError(errno.ENOSPC, "The disk is full")
        os.replace(draft, target)  # noqa: PTH105

    hours.to_csv(tmp_path / "hours.csv")
    line = "periods hours.csv -o typical.csv --assignment map.csv -n"
    assert command(f"{line} 5").status == 0
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(Path, "replace", full_disk)
    assert "Free some space" in command(f"{line} 6").err
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
