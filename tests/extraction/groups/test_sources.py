"""Every kind of source brings its groups' values into the passes."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import dscen
from dscen.cluster import use_scheduler
from tests.extraction.groups.exactness import assert_exact_in_groups

ABC = ["a", "b", "c"]

PARTS = ("year", "season", "quarter", "month", "day", "dayofyear", "dayofweek", "hour", "minute")


@pytest.fixture(params=["held", "streamed"])
def label_sizes(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr("dscen.sources.cubes.source.MOST_HELD", 4)


def written(table, path):
    if path.suffix == ".csv":
        table.to_csv(path, index=False, date_format="%d/%m/%Y %H:%M")
    elif path.suffix == ".parquet":
        table.to_parquet(path, row_group_size=700)
    elif path.suffix == ".nc":
        table.set_index(["date"]).to_xarray().set_coords("zone").to_netcdf(path)
    else:
        dscen.convert(table, path)
    return path


SOURCES = {
    "frame": lambda table, _: table.astype({"zone": "category"}).set_index("date"),
    "dask": lambda table, _: dd.from_pandas(table, npartitions=4),
    "arrow": lambda table, _: pa.table(table),
    "xarray": lambda table, _: table.set_index("date").to_xarray().set_coords("zone"),
    **{
        suffix: lambda table, folder, suffix=suffix: written(table, folder / f"t{suffix}")
        for suffix in (".csv", ".parquet", ".zarr", ".nc")
    },
}


@pytest.mark.parametrize("kind", SOURCES)
def test_a_label_and_a_part_of_a_time(table, kind, tmp_path, small_blocks, monkeypatch):
    monkeypatch.setattr("dscen.sources.cubes.source.MOST_HELD", 100)
    source = SOURCES[kind](table, tmp_path)
    scenarios = dscen.extract(source, by=["zone", "date.quarter"], tails=False)
    assert_exact_in_groups(scenarios, table[ABC], table.zone + table.date.dt.quarter.astype(str))
    assert list(scenarios.groups())[:2] == [("north", 1), ("north", 2)]


@pytest.mark.parametrize("store", ["dask", "zarr"])
@pytest.mark.parametrize("by", ["member", "time.month", "regime"])
def test_coordinates_of_a_cube_in_scattered_boxes(
    by, store, tmp_path, small_blocks, label_sizes, monkeypatch
):
    monkeypatch.setattr("dscen.sources.cubes.blocks.LARGEST_BLOCK_BYTES", 1)
    rng = np.random.default_rng(0)
    times = xr.date_range("2001-01-01", periods=90, calendar="360_day", use_cftime=True)
    regime = rng.integers(3, size=(8, 90))
    cube = xr.Dataset(
        {name: (("time", "member"), rng.standard_normal((90, 8))) for name in "ab"},
        {"time": times, "regime": (("member", "time"), regime)},
    ).chunk(time=50, member=4)
    source = cube
    if store == "zarr":
        cube.to_zarr(source := tmp_path / "c.zarr", zarr_format=2)
    panel = dscen.open_panel(source, sample_dims=["time", "member"])
    labels = {
        "member": np.arange(720) % 8,
        "time.month": np.arange(720) // 240,
        "regime": regime.T.ravel(),
    }
    x = np.column_stack([cube[name].to_numpy().ravel() for name in "ab"])
    assert_exact_in_groups(dscen.extract(panel, by=by, tails=False), x, labels[by])


def test_whole_numbers_are_one_group_whether_or_not_their_block_has_a_gap(table, tmp_path):
    zone = pd.Series(np.arange(3000) % 2, dtype="Int64").mask(np.arange(3000) > 2900)
    path = written(table.assign(zone=zone), tmp_path / "t.parquet")
    for panel in (path, dscen.open_panel(path, index="zone")):
        scenarios = dscen.extract(panel, by="zone", tails=False)
        assert list(scenarios.groups()) == [0, 1, None]
        assert_exact_in_groups(scenarios, table[ABC], zone.fillna(-1).to_numpy(int))


@pytest.mark.parametrize("part", PARTS)
def test_parts_follow_the_labels_own_clock(part):
    times = pd.date_range("2019-12-30 22:10", periods=40, freq="4111min", tz="Asia/Tokyo")
    expected = getattr(xr.DataArray(times.tz_localize(None)).dt, part).to_numpy()
    for column in (times, times.strftime("%Y-%m-%d %H:%M%z")):
        frame = pd.DataFrame({"t": column, "a": np.arange(40.0)})
        scenarios = dscen.extract(frame, by=f"t.{part}", tails=False)
        assert scenarios.labels[f"t.{part}"].tolist() == expected[scenarios.rows].tolist()
        assert set(scenarios.groups()) == set(expected.tolist())


@pytest.mark.cluster
@pytest.mark.slow
def test_workers_give_the_same_bits_as_one_thread(table, tmp_path, small_blocks):
    options = {"by": ["zone", "date.year"], "n_scenarios": 40, "tails": False}
    sources = [SOURCES[kind](table, tmp_path) for kind in (".csv", ".zarr", "dask")]
    alone = [dscen.extract(source, **options) for source in sources]
    with use_scheduler(workers=2):
        for source, expected in zip(sources, alone, strict=True):
            found = dscen.extract(source, **options)
            assert np.array_equal(found.rows, expected.rows)
            assert np.array_equal(found.weights, expected.weights)
        groups = dscen.check(found, sources[0], by="zone").groups
    assert groups["exact_degree"].min() >= 1
