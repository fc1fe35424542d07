import csv
import datetime
import json
import shutil
from dataclasses import replace
from pathlib import Path

import cftime
import fsspec
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import dscen
from dscen import DscenError, DscenWarning, Scenarios

SAMPLES = Path(__file__).parent / "version_1"
FORMATS = ["csv", "parquet", "zarr"]
each_format = pytest.mark.parametrize("extension", FORMATS)

HOURS = pd.date_range("2022-03-27", periods=3, freq="2h", tz="Europe/Berlin")
MODEL_DAYS = [cftime.Datetime360Day(year, 2, 30, 6, 0, 7) for year in (1, 2000, 2300)]
SAMPLE = Scenarios(
    points=[[0.1, -0.0], [1 / 3, 5e-324], [-1e300, 2.0]],
    weights=[0.2, 0.7 - 1e-9, 0.1 + 1e-9],
    rows=[0, 7, 2**53 + 1],
    variables=["probability", "Größe, €/t"],
    labels=pd.DataFrame({"row": ["=1+1", "b", "007"], "time": HOURS, "day": MODEL_DAYS}),
    order=1,
    method="omp",
    moment_error=1e-16,
    exact=True,
    stats={"n_rows": 9, "seconds": {"moments": 0.5}, "pivots": [7, 0]},
)


def saved(scenarios, path):
    scenarios.save(path)
    return dscen.load(path)


def assert_same_numbers(found, expected):
    assert found.points.tobytes() == expected.points.tobytes()
    assert found.weights.tobytes() == expected.weights.tobytes()
    np.testing.assert_array_equal(found.rows, expected.rows, strict=True)
    assert found.variables == expected.variables


def contents(path):
    return {file: file.read_bytes() for file in [path, *path.rglob("*")] if file.is_file()}


@each_format
@pytest.mark.parametrize("place", ["committed", "disk", "url"])
def test_every_member_comes_back(tmp_path, extension, place):
    folder = {"committed": SAMPLES, "disk": tmp_path / "new", "url": f"memory://{tmp_path.name}"}
    path = f"{folder[place]}/scenarios.{extension}"
    if place != "committed":
        Scenarios(points=[[1.0]], weights=[1.0]).save(path)
        SAMPLE.save(path)
    found = dscen.load(path)
    assert_same_numbers(found, SAMPLE)
    assert found.labels.map(str).equals(SAMPLE.labels.map(str))
    if extension != "csv":
        assert (found.order, found.method, found.moment_error) == (1, "omp", 1e-16)
        assert found.exact is True
        assert found.stats == SAMPLE.stats
        assert str(found.labels["time"].dt.tz) == "Europe/Berlin"
        assert found.labels["day"].tolist() == MODEL_DAYS


@each_format
def test_new_points_have_no_rows(tmp_path, extension):
    scenarios = Scenarios(points=np.zeros((2, 2)), weights=[0.5, 0.5], variables=["row", "row_"])
    found = saved(scenarios, tmp_path / f"s.{extension}")
    assert_same_numbers(found, scenarios)
    assert found.labels is None


names = st.text("ab'=+-@ ,;\"\n\r\t/._é日", max_size=4) | st.sampled_from(
    ["row", "row_", "probability", "probability_", "points", "variable", "zarr.json"]
)


@each_format
@given(
    points=arrays(np.float64, (3, 2), elements=st.floats(allow_nan=False, allow_infinity=False)),
    columns=st.lists(names, min_size=4, max_size=4, unique=True),
    texts=st.lists(names.filter(len), min_size=3, max_size=3),
)
def test_any_numbers_and_names_come_back(tmp_path_factory, extension, points, columns, texts):
    labels = pd.DataFrame(dict.fromkeys(columns[2:], texts))
    scenarios = replace(SAMPLE, points=points, variables=columns[:2], labels=labels)
    found = saved(scenarios, tmp_path_factory.getbasetemp() / f"any.{extension}")
    assert_same_numbers(found, scenarios)
    assert found.labels.to_dict("list") == labels.to_dict("list")


TYPED = {
    "whole": [19260701, -3, 2**60],
    "gappy": pd.array([1, None, 2**60], dtype="Int64"),
    "real": [-180.0, 0.1, np.nan],
    "flag": [True, False, True],
    "days": pd.DatetimeIndex(np.array(["1500-01-01", "NaT", "2020-02-29"], "M8[s]")),
    "fine": pd.to_datetime([1, 2, 10**18]),
    "utc": HOURS.tz_convert("UTC"),
    "fixed": HOURS.tz_convert(datetime.timezone(datetime.timedelta(hours=-5))),
    "lead": pd.to_timedelta([-1, 0, 36], unit="h"),
    "codes": ["007", "1e3", None],
    "signs": ["-1", "-2", "-3"],
    "words": ["NA", "nan", "None"],
}
BEYOND_CSV = {
    "summer": HOURS,
    "single": np.float32([0.1, 0.2, 0.3]),
    "digits": ["1", "2", "3"],
    "empty": ["", None, "a"],
    "month": pd.period_range("2020-01", periods=3, freq="M"),
    "date": [datetime.date(2020, 1, day) for day in (1, 2, 3)],
    "clock": [datetime.time(hour) for hour in (1, 2, 3)],
    "model": MODEL_DAYS,
    "no leap": [cftime.DatetimeNoLeap(year, 1, 1) for year in (-5, 0, 12000)],
}


@each_format
def test_labels_keep_their_values_and_types(tmp_path, extension):
    labels = pd.DataFrame(TYPED if extension == "csv" else TYPED | BEYOND_CSV)
    found = saved(replace(SAMPLE, labels=labels), tmp_path / f"s.{extension}").labels
    if extension == "csv":
        assert found.map(str).equals(labels.map(str))
        assert [kind.kind for kind in found.dtypes] == [kind.kind for kind in labels.dtypes]
    else:
        # Beside pandas 2, Arrow gives a fixed offset as pytz's class, so compare its text.
        pd.testing.assert_frame_equal(found.astype({"fixed": str}), labels.astype({"fixed": str}))
        assert found["fixed"].dtype.kind == "M"
        assert type(found["model"][0]) is cftime.Datetime360Day


@each_format
def test_labels_of_odd_types_are_saved_as_text(tmp_path, extension):
    labels = pd.DataFrame({"mixed": [1, "a", (2, 3)], "kind": pd.Categorical(["a", "b", "a"])})
    found = saved(replace(SAMPLE, labels=labels), tmp_path / f"s.{extension}").labels
    assert found.to_dict("list") == {"mixed": ["1", "a", "(2, 3)"], "kind": ["a", "b", "a"]}


def test_csv_text_never_starts_a_formula_and_numbers_stay_numbers(tmp_path):
    labels = pd.DataFrame({"@note": ["=1+1", " +1", "\t-1"], "lon": [-1.5, 0, 1]})
    replace(SAMPLE, labels=labels, variables=["-a", "row"]).save(tmp_path / "s.csv")
    header, *records = csv.reader((tmp_path / "s.csv").read_text().splitlines())
    assert header == ["row", "'@note", "lon", "probability", "'-a", "row_"]
    assert [record[1] for record in records] == ["'=1+1", "' +1", "'\t-1"]
    assert (records[0][2], records[2][4]) == ("-1.5", "-1e+300")


@pytest.mark.filterwarnings("error")
def test_other_libraries_read_the_files():
    table = pd.read_parquet(SAMPLES / "scenarios.parquet")
    assert list(table) == [
        "row",
        "row_",
        "time",
        "day",
        "probability",
        "probability_",
        "Größe, €/t",
    ]
    dataset = xr.open_zarr(SAMPLES / "scenarios.zarr", chunks=None)
    np.testing.assert_array_equal(
        dataset["points"].sel(variable="probability"), SAMPLE.points[:, 0]
    )
    assert dataset["day"].values.tolist() == MODEL_DAYS
    assert (dataset["time"].values == HOURS.tz_convert(None)).all()
    assert set(dataset.coords) == set(SAMPLE.to_xarray().coords)


def test_a_later_format_is_refused(tmp_path):
    store = shutil.copytree(SAMPLES / "scenarios.zarr", tmp_path / "s.zarr")
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["dscen_scenarios"] = later = {"format_version": 2}
    (store / "zarr.json").write_text(json.dumps(root))
    table = pq.read_table(SAMPLES / "scenarios.parquet")
    table = table.replace_schema_metadata({"dscen_scenarios": json.dumps(later)})
    pq.write_table(table, tmp_path / "s.parquet")
    for path in (store, tmp_path / "s.parquet"):
        with pytest.raises(DscenError, match=r"format version 2.*Update dscen"):
            dscen.load(path)


@each_format
def test_a_file_that_is_cut_short_is_refused(tmp_path, extension):
    path = tmp_path / f"s.{extension}"
    SAMPLE.save(path)
    file = path / "points" / "c.0.0" if extension == "zarr" else path
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(DscenError, match=r"cut short|damaged"):
        dscen.load(path)


def test_an_absent_chunk_is_not_read_as_zeros(tmp_path):
    SAMPLE.save(tmp_path / "s.zarr")
    (tmp_path / "s.zarr" / "points" / "c.0.0").unlink()
    with pytest.raises(DscenError, match=r"points/c\.0\.0 is absent"):
        dscen.load(tmp_path / "s.zarr")


def test_tables_from_other_tools_load(tmp_path):
    path = tmp_path / "other.csv"
    path.write_text(",name,a,b,probability\n0,u,1,2.50,0.333\n1,v,3,4,0.666\n2,w,5,6,0\n")
    with pytest.warns(DscenWarning, match="0.999"):
        found = dscen.load(path)
    assert (found.variables, found.rows) == (("a", "b"), None)
    assert found.points.tolist() == [[1, 2.5], [3, 4]]
    assert found.weights == pytest.approx([1 / 3, 2 / 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", 'no column "probability"'),
        ("", 'no column "probability"'),
        ("probability,a\n", "no scenarios"),
        ("probability,a\n0.5,1\n", "add up to 0.5"),
        ("probability,a\n0.5,1\n0.25,2\n0.241,3\n", "add up to 0.991"),
        ("probability,a\n0.7000000001234,1\n0.2999999,2\n", "their rounding"),
        ("probability,a\n1.5,1\n-0.5,2\n", "negative"),
        ("probability,a\n0.5,1\n0.5,oops\n", "oops.*scenario 2"),
        ("a,b,probability\n1,1,0.5\n2,oops,0.5\n", "oops.*scenario 2"),
        ("probability,a,a\n1,1,2\n", "two columns"),
        ("row,probability,a\n1.5,1,2\n", "whole numbers"),
    ],
)
def test_a_table_that_holds_no_scenarios_is_refused(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(DscenError, match=message):
        dscen.load(tmp_path / "s.csv")


@pytest.mark.parametrize("rounded", ["{:.4f}".format, "{:.3g}".format, np.float32])
def test_probabilities_may_miss_one_by_their_rounding_and_no_more(rounded):
    weights = np.random.default_rng(0).dirichlet(np.full(30, 2))
    table = pd.DataFrame({"probability": [float(rounded(w)) for w in weights], "a": 1.0})
    with pytest.warns(DscenWarning, match="rounded"):
        np.testing.assert_allclose(Scenarios.from_pandas(table).weights, weights, atol=5e-4)
    with pytest.raises(DscenError, match="their rounding"):
        Scenarios.from_pandas(table.drop(index=np.abs(weights - 0.007).argmin()))


def test_only_results_are_replaced(tmp_path):
    frame = pd.DataFrame({"row": [0, 1], "probability": [0.9, 0.8], "a": [1.0, 2.0]})
    frame.to_csv(tmp_path / "like.csv", index=False)
    frame.to_parquet(tmp_path / "data.parquet")
    frame.to_xarray().to_zarr(tmp_path / "data.zarr", consolidated=False)
    (tmp_path / "text.parquet").write_text("notes")
    (tmp_path / "binary.csv").write_bytes(bytes(range(256)))
    (tmp_path / "file.zarr").write_text("notes")
    (tmp_path / "folder.csv").mkdir()
    SAMPLE.save(tmp_path / "extended.zarr")
    (tmp_path / "extended.zarr" / "notes.txt").write_text("notes")
    before = contents(tmp_path)
    for path in list(tmp_path.iterdir()):
        with pytest.raises(DscenError, match="not replaced"):
            SAMPLE.save(path)
    with pytest.raises(DscenError, match="inside the Zarr store"):
        SAMPLE.save(tmp_path / "data.zarr" / "s.csv")
    assert contents(tmp_path) == before


def test_a_result_that_served_as_the_source_is_not_replaced(tmp_path):
    source = tmp_path / "first.csv"
    SAMPLE.save(source)
    (tmp_path / "link.csv").symlink_to(source)
    (tmp_path / "twin.csv").hardlink_to(source)
    second = dscen.extract(dscen.open_panel(source, variables=["probability"]), tails=False)
    for name in ("first.csv", "link.csv", "twin.csv", "absent/../first.csv"):
        with pytest.raises(DscenError, match="is the source"):
            second.save(tmp_path / name)
    assert_same_numbers(dscen.load(source), SAMPLE)


def test_sources_hold_no_credentials():
    scenarios = replace(SAMPLE, sources=["https://ann:secret@host/a.csv?token=abcdefg"])
    assert scenarios.sources == ("https://host/a.csv",)


@each_format
def test_results_on_s3_are_replaced_and_other_objects_are_not(s3_bucket, extension):
    url, other = f"{s3_bucket}/runs/s.{extension}", f"{s3_bucket}/other.{extension}"
    SAMPLE.save(url)
    later = Scenarios(points=[[1.0]], weights=[1.0])
    assert_same_numbers(saved(later, url), later)
    fs = fsspec.filesystem("s3", skip_instance_cache=True)
    names = {path.rpartition("/")[2] for path in fs.ls(f"{s3_bucket}/runs")}
    assert names - {".s.csv.dscen"} == {f"s.{extension}"}
    notes = f"{other}/notes" if extension == "zarr" else other
    fs.pipe(notes, b"notes")
    with pytest.raises(DscenError, match="not replaced"):
        SAMPLE.save(other)
    assert fs.cat(notes) == b"notes"
    with pytest.raises(DscenError, match="Cannot write"):
        SAMPLE.save(f"{s3_bucket}-absent/s.{extension}")


def test_a_hand_written_table_of_probabilities_is_not_replaced(tmp_path):
    own = tmp_path / "views.csv"
    own.write_text("probability,gdp\n0.25,-1\n0.75,2\n")
    with pytest.raises(DscenError):
        Scenarios(points=[[1.0]], weights=[1.0]).save(own)
    assert own.read_text() == "probability,gdp\n0.25,-1\n0.75,2\n"


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=20))
def test_a_csv_file_has_every_digit_of_any_number(tmp_path_factory, numbers):
    path, numbers = tmp_path_factory.mktemp("digits") / "s.csv", [*numbers, -0.0, 3.0, 1e22]
    weights = np.full(len(numbers), 1 / len(numbers))
    dscen.Scenarios(points=np.c_[numbers], weights=weights).save(path)
    cells = [line.split(",")[1] for line in path.read_text().splitlines()[1:]]
    assert [float(cell).hex() for cell in cells] == [number.hex() for number in numbers]
    assert cells[-2] == "3.0"
    assert dscen.load(path).points.tobytes() == np.array(numbers).tobytes()


def test_a_csv_result_that_is_cut_within_its_last_number_is_refused(tmp_path):
    path = tmp_path / "s.csv"
    Scenarios(points=[[1.5], [2.25]], weights=[0.5, 0.5]).save(path)
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(DscenError, match="cut short"):
        dscen.load(path)
    (tmp_path / "other.csv").write_bytes(path.read_bytes())
    assert dscen.load(tmp_path / "other.csv").points.tolist() == [[1.5], [2.2]]


def test_a_spreadsheets_empty_rows_are_left_out_and_its_semicolons_are_named(tmp_path):
    path = tmp_path / "s.csv"
    path.write_bytes(b"row,day,probability,a\r\n3,x,0.25,1\r\n,,,\r\n7,y,0.75,2.5\r\n,,,\r\n")
    found = dscen.load(path)
    assert (found.rows.tolist(), found.points.tolist()) == ([3, 7], [[1], [2.5]])
    assert found.labels["day"].tolist() == ["x", "y"]
    path.write_text("row;probability;a\n3;0,25;1\n7;0,75;2,5\n")
    with pytest.raises(DscenError, match="semicolons"):
        dscen.load(path)
