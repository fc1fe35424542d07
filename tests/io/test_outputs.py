"""What an output may replace, through every function and command that writes."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

import dscen
from dscen import DscenError, Scenarios

each_format = pytest.mark.parametrize("extension", ["csv", "parquet", "zarr"])

RELEASED = Path(__file__).parents[1] / "results" / "version_1"
MONDAY = Scenarios(points=[[1.0], [2.0]], weights=[0.25, 0.75], rows=[0, 1], variables=["loss"])
TUESDAY = replace(MONDAY, points=[[3.0], [4.0]])
HOURS = pd.DataFrame(
    np.random.default_rng(0).normal(size=(240, 2)),
    pd.date_range("2030", periods=240, freq="h", name="time"),
    ["a", "b"],
)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def assert_needs_overwrite(write, path):
    before = contents(path.parent)
    with pytest.raises(DscenError, match=r"not replaced\.\n.*--overwrite"):
        write(path)
    assert contents(path.parent) == before
    write(path, overwrite=True)
    assert contents(path.parent) != before
    write(path)


@each_format
@pytest.mark.parametrize("folder", ["", "memory://"])
def test_a_daily_job_replaces_its_own_result(tmp_path, extension, folder):
    path = f"{folder}{tmp_path}/s.{extension}"
    new_points = replace(TUESDAY, rows=None)
    for scenarios in (MONDAY, TUESDAY, TUESDAY, new_points, MONDAY):
        scenarios.save(path)
        np.testing.assert_array_equal(dscen.load(path).points, scenarios.points)


@each_format
def test_an_empty_file_is_replaced(tmp_path, extension):
    (tmp_path / f"s.{extension}").touch()
    MONDAY.save(tmp_path / f"s.{extension}")
    assert len(dscen.load(tmp_path / f"s.{extension}")) == 2


def test_a_hand_written_table_in_the_layout_of_a_result_is_kept(tmp_path):
    (tmp_path / "mine.csv").write_text("row,name,probability,loss\n0,a,0.5,1.0\n1,b,0.5,2.0\n")
    assert_needs_overwrite(MONDAY.save, tmp_path / "mine.csv")


def add_to_csv(path):
    pd.read_csv(path).assign(cost=1.5).to_csv(path, index=False)


def edit_csv(path):
    path.write_text(path.read_text().replace("2.0", "2.5"))


def add_to_parquet(path):
    table = pq.read_table(path)
    pq.write_table(table.append_column("cost", pa.array(np.ones(len(table)))), path)


def edit_parquet(path):
    table = pq.read_table(path)
    pq.write_table(table.set_column(2, "loss", pa.array([1.0, 2.5])), path)


def cut_parquet(path):
    pq.write_table(pq.read_table(path)[1:], path)


def add_a_file(path):
    (path / "points" / "notes.txt").write_text("mine")


def edit_zarr(path):
    zarr.open_array(path / "points")[0] = 9


def annotate_zarr(path):
    zarr.open_group(path).attrs["approved"] = True


@pytest.mark.parametrize(
    ("extension", "change"),
    [
        *(("csv", change) for change in (add_to_csv, edit_csv)),
        *(("parquet", change) for change in (add_to_parquet, edit_parquet, cut_parquet)),
        *(("zarr", change) for change in (add_a_file, edit_zarr, annotate_zarr)),
    ],
)
def test_a_result_that_was_changed_is_kept(tmp_path, extension, change):
    path = tmp_path / f"s.{extension}"
    MONDAY.save(path)
    change(path)
    assert_needs_overwrite(TUESDAY.save, path)


@pytest.mark.parametrize(
    ("extension", "change"),
    [("parquet", add_to_parquet), ("parquet", cut_parquet), ("zarr", add_a_file)],
)
def test_a_result_without_a_digest_must_agree_with_its_metadata(tmp_path, extension, change):
    folder = shutil.copytree(RELEASED, tmp_path / "unchanged")
    MONDAY.save(folder / f"scenarios.{extension}")
    folder = shutil.copytree(RELEASED, tmp_path / "changed")
    change(folder / f"scenarios.{extension}")
    assert_needs_overwrite(MONDAY.save, folder / f"scenarios.{extension}")


@pytest.mark.parametrize("extension", ["parquet", "zarr"])
def test_no_kind_of_result_replaces_another(tmp_path, extension):
    path = tmp_path / f"s.{extension}"
    sketch, periods = dscen.sketch(HOURS), dscen.segments(HOURS, 3)
    sketch.save(path)
    for result in (MONDAY, periods, sketch):
        assert_needs_overwrite(result.save, path)


def test_a_csv_file_needs_its_hidden_file_only_to_be_replaced_by_another(tmp_path):
    MONDAY.save(tmp_path / "s.csv")
    (hidden,) = tmp_path.glob(".*")
    hidden.unlink()
    assert len(dscen.load(tmp_path / "s.csv")) == 2
    with pytest.raises(DscenError, match="not replaced"):
        TUESDAY.save(tmp_path / "s.csv")
    MONDAY.save(tmp_path / "s.csv")
    TUESDAY.save(tmp_path / "s.csv")


def test_a_crash_between_the_two_writes_of_a_csv_file_blocks_no_rerun(tmp_path, monkeypatch):
    def snapshot(draft, target):
        os.replace(draft, target)  # noqa: PTH105
        crashes.append(shutil.copytree(tmp_path / "job", tmp_path / f"crash {len(crashes)}"))

    crashes = []
    MONDAY.save(tmp_path / "job" / "s.csv")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", snapshot)
        TUESDAY.save(tmp_path / "job" / "s.csv")
    assert len(crashes) == 2
    for folder in crashes:
        replace(MONDAY, points=[[5.0], [6.0]]).save(folder / "s.csv")


@each_format
def test_a_loaded_result_that_serves_as_the_panel_is_never_replaced(tmp_path, extension):
    path = tmp_path / f"s.{extension}"
    dscen.extract(HOURS, n_scenarios=50).save(path)
    before = contents(tmp_path)
    for panel in (dscen.load(path), path):
        with pytest.raises(DscenError, match="is the source"):
            dscen.extract(panel, tails=False).save(path, overwrite=True)
    assert contents(tmp_path) == before
    dscen.load(path).save(path)
    for start in (dscen.load(path), path):
        dscen.extract(HOURS, n_scenarios=50, start=start).save(path)


def test_a_merge_never_replaces_a_part_that_was_loaded(tmp_path):
    path = tmp_path / "part.parquet"
    dscen.sketch(HOURS[:100]).save(path)
    with pytest.raises(DscenError, match="is the source"):
        dscen.merge([dscen.load(path), dscen.sketch(HOURS[100:])]).save(path)


def test_a_stream_never_replaces_a_file_that_it_read(tmp_path):
    path = tmp_path / "hours.parquet"
    HOURS.to_parquet(path)
    with pytest.raises(DscenError, match="is the source"):
        dscen.sketch(iter([dscen.open_panel(path)])).save(path, overwrite=True)


def test_overwrite_spares_a_folder_that_is_no_store_of_dscen(tmp_path):
    path = tmp_path / "mine.zarr"
    zarr.create_array(path, data=np.ones(3))
    before = contents(tmp_path)
    for write in (
        lambda: MONDAY.save(path, overwrite=True),
        lambda: dscen.convert(HOURS, path, overwrite=True),
        lambda: dscen.generate(path, rows=5, dim=2, overwrite=True),
    ):
        with pytest.raises(DscenError, match="even with --overwrite"):
            write()
    assert contents(tmp_path) == before


def generate(path, **options):
    return dscen.generate(path, rows=5, dim=2, **options)


@pytest.mark.parametrize(
    "change",
    [
        lambda path: (path / "notes.txt").write_text("mine"),
        lambda path: zarr.open_array(path / "panel").__setitem__((0, 0), 9),
        lambda path: dscen.convert(HOURS, path, overwrite=True),
    ],
)
def test_a_generated_store_that_was_changed_is_kept(tmp_path, change):
    generate(tmp_path / "g.zarr", seed=1)
    change(tmp_path / "g.zarr")
    assert_needs_overwrite(generate, tmp_path / "g.zarr")


def test_a_generated_store_without_a_digest_is_replaced_unless_it_has_gained_files(tmp_path):
    path = tmp_path / "g.zarr"
    generate(path, seed=1)
    root = json.loads((path / "zarr.json").read_text())
    del root["attributes"]["dscen_seal"]
    (path / "zarr.json").write_text(json.dumps(root))
    generate(shutil.copytree(path, tmp_path / "copy.zarr"))
    (path / "notes.txt").write_text("mine")
    assert_needs_overwrite(generate, path)


def test_a_report_that_was_changed_is_kept(tmp_path):
    def report(path, **options):
        dscen.check(scenarios, HOURS, report=path, **options)

    scenarios, path = dscen.extract(HOURS, tails=False), tmp_path / "r.html"
    report(path)
    path.write_text(path.read_text().replace("<main>", "<main>Approved."))
    assert_needs_overwrite(report, path)


@each_format
def test_what_is_replaced_keeps_its_permissions(tmp_path, extension):
    path = tmp_path / f"s.{extension}"
    MONDAY.save(path)
    for place in [path, *path.rglob("*")]:
        place.chmod(0o700 if place.is_dir() else 0o600)
    TUESDAY.save(path)
    for place in [path, *path.rglob("*")]:
        assert place.stat().st_mode & 0o777 == (0o700 if place.is_dir() else 0o600)


def test_a_draft_is_private_and_a_new_store_is_as_open_as_any_folder(tmp_path):
    def look(progress):
        modes.update(draft.stat().st_mode & 0o777 for draft in tmp_path.glob(".*.partial"))

    modes = set()
    generate(tmp_path / "g.zarr", progress=look)
    assert modes == {0o700}
    (tmp_path / "plain").mkdir()
    assert (tmp_path / "g.zarr").stat().st_mode == (tmp_path / "plain").stat().st_mode
