"""What users stored with a release opens, whole, and its checkpoints resume."""

import functools
import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen.extraction.options import Options
from tests import oracles
from tests.promises import stored

HERE = Path(__file__).parent
ARCHIVES = sorted(HERE.glob("*.tar.*"))
RELEASES = {"3043328": "formats-1.tar.gz", "e00cb2b": "release-0.2.0.tar.xz"}
"""Each released commit, and the archive that has the names of the jobs that it can run."""


def archives_with(member):
    return [archive for archive in ARCHIVES if f"./{member}" in members_of(archive)]


@functools.cache
def members_of(archive):
    with tarfile.open(archive) as tar:
        return set(tar.getnames())


def for_archives_with(member):
    return pytest.mark.parametrize("archive", archives_with(member), ids=lambda path: path.name)


def jobs_of(commit):
    members = members_of(HERE / RELEASES[commit])
    unarchived = ["flat", "flat groups"] if commit == "e00cb2b" else []
    return [job for job in stored.JOBS if f"./checkpoints/{job}" in members] + unarchived


def record_with(commit, work):
    """Have a release's source write its checkpoints, which then round as this machine does."""
    command = ["git", "-C", HERE.parents[1], "archive", commit, "dscen"]
    if (
        not shutil.which("git")
        or (found := subprocess.run(command, capture_output=True)).returncode
    ):
        pytest.skip(f"the commit {commit} is not in this copy's history")
    with tarfile.open(fileobj=io.BytesIO(found.stdout)) as tar:
        tar.extractall(work, filter="data")
    (work / "tests" / "promises").mkdir(parents=True)
    (work / "tests" / "__init__.py").touch()
    shutil.copy(stored.__file__, work / "tests" / "promises")
    command = [sys.executable, "-m", "tests.promises.stored", "made.tar.xz", *jobs_of(commit)]
    subprocess.run(command, cwd=work, env=os.environ | {"PYTHONPATH": str(work)}, check=True)
    return work / "made.tar.xz"


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    @functools.cache
    def unpack(archive):
        if archive in RELEASES:
            archive = record_with(archive, tmp_path_factory.mktemp("release"))
        folder = tmp_path_factory.mktemp("stored")
        shutil.unpack_archive(archive, folder, filter="data")
        return folder

    return unpack


@pytest.fixture
def folder(unpacked, archive):
    return unpacked(archive)


@pytest.fixture
def facts(folder):
    return json.loads((folder / "facts.json").read_text())


def test_there_is_a_release_to_test():
    for member in ("scenarios.csv", "checkpoints/signed sweep", "checkpoints/classic sweep"):
        assert len(archives_with(member)) >= 2
    assert archives_with("map.csv")
    assert archives_with("checkpoints/wide")
    assert HERE / "checkpoints-3.tar.xz" in archives_with("checkpoints/default")


@for_archives_with("scenarios.csv")
@pytest.mark.parametrize("suffix", stored.FORMATS)
def test_scenario_files_load_whole(folder, facts, suffix):
    loaded = dscen.load(folder / f"scenarios.{suffix}")
    assert (loaded.rows.tolist(), loaded.weights.tolist()) == (facts["rows"], facts["weights"])
    assert np.array_equal(loaded.points, stored.ROWS[loaded.rows])
    assert loaded.variables == ("a", "b", "c")
    days = stored.frame().index[loaded.rows].strftime("%Y-%m-%d")
    assert [str(day)[:10] for day in loaded.labels["day"]] == list(days)
    assert suffix == "csv" or (loaded.stats == facts["stats"] and loaded.exact)


@for_archives_with("periods.csv")
@pytest.mark.parametrize("suffix", stored.FORMATS)
def test_saved_periods_load_whole(folder, facts, suffix):
    loaded, saved = dscen.load(folder / f"periods.{suffix}"), facts["periods"]
    rows = (7 * np.array(saved["positions"])[:, None] + np.arange(7)).ravel()
    assert np.array_equal(loaded.rows, rows)
    assert np.array_equal(loaded.points, stored.ROWS[rows])
    assert loaded.weights == pytest.approx(np.repeat(saved["weights"], 7) / 7, rel=1e-14)
    assert loaded.labels["period"].astype(int).tolist() == np.repeat(range(6), 7).tolist()
    assert loaded.labels["step"].astype(int).tolist() == list(range(7)) * 6


def assert_holds(result, held):
    found = stored.contents(result)
    assert found["stats"].items() >= held["stats"].items()
    assert found | {"stats": None} == held | {"stats": None}


KINDS = ("counted", "equal", "grouped", "sketch", "grouped sketch", "merged sketch")


@for_archives_with("weeks.pickle")
@pytest.mark.parametrize("kind", [*KINDS, "weeks", "segments"])
@pytest.mark.parametrize("suffix", ["parquet", "zarr", "pickle"])
def test_every_kind_of_result_opens_whole(folder, facts, kind, suffix):
    file = folder / f"{kind}.{suffix}"
    if suffix == "pickle":
        pytest.importorskip(
            "pandas", "3", "The files hold pickles of pandas 3, which 2 cannot read."
        )
        found = pickle.loads(file.read_bytes())
    else:
        found = dscen.load(file) if kind in KINDS else dscen.Periods.load(file)
    assert_holds(found, facts["held"][kind])
    assert_holds(pickle.loads(pickle.dumps(found)), facts["held"][kind])
    if kind not in KINDS:
        assert len(found.expand(found.to_pandas())) == len(stored.ROWS)
    elif "merged" not in kind:
        days = stored.frame().index[found.rows].strftime("%Y-%m-%d")
        assert [str(day)[:10] for day in found.labels["day"]] == list(days)
    if "grouped" in kind:
        assert [int(year) for year in found.groups()] == [2020, 2021]


@for_archives_with("grouped.csv")
@pytest.mark.parametrize("kind", KINDS[:3])
def test_scenarios_in_text_load_whole(folder, facts, kind):
    found, held = dscen.load(folder / f"{kind}.csv"), facts["held"][kind]
    assert (found.rows.tolist(), found.points.tolist()) == (held["rows"], held["points"])
    assert found.weights == pytest.approx(held["weights"], rel=1e-14)


@for_archives_with("sketch.zarr")
@pytest.mark.parametrize("kind", KINDS[3:])
@pytest.mark.parametrize("suffix", ["parquet", "zarr"])
def test_a_saved_sketch_still_stands_for_its_panel(folder, kind, suffix):
    file = folder / f"{kind}.{suffix}"
    for found in (dscen.extract(file, tails=False), dscen.merge([file])):
        assert found.stats["n_rows"] == len(stored.ROWS)
        assert oracles.moment_gaps(stored.ROWS, found.points, found.weights, 2)[1] < 1e-10


@for_archives_with("map.csv")
def test_a_saved_map_is_replaced_by_one_of_the_same_form(folder):
    before = pd.read_csv(folder / "map.csv")
    (folder / "map.csv").write_text((folder / "map.csv").read_text()[:-20])
    assert stored.save_periods_by_command(folder) == 2
    assert stored.save_periods_by_command(folder, "--overwrite") == 0
    after = pd.read_csv(folder / "map.csv")
    assert set(after["period"]) == set(before["period"]) == set(range(6))
    same = ["position", "start", "regular"]
    assert after[same].equals(before[same])


@for_archives_with("converted.zarr")
def test_a_converted_panel_opens_whole(folder):
    panel = dscen.open_panel(folder / "converted.zarr")
    table = panel.source.fetch(np.arange(panel.n_rows), None)
    assert np.array_equal(table[["a", "b", "c"]], stored.ROWS)
    assert list(table["day"].astype(str)) == list(stored.frame().index.astype(str))


def checkpoints(*jobs):
    pairs = [(archive, job) for job in jobs for archive in archives_with(f"checkpoints/{job}")]
    cases = [pytest.param(archive, job, id=f"{archive.name}-{job}") for archive, job in pairs]
    for commit in RELEASES:
        own = [job for job in jobs if job in jobs_of(commit)]
        slow = pytest.mark.slow
        cases += [pytest.param(commit, job, id=f"{commit}-{job}", marks=slow) for job in own]
    return pytest.mark.parametrize(("archive", "job"), cases)


@pytest.fixture
def resume(archive, folder, facts, job, tmp_path):
    """Run the job on a copy of its checkpoint. Return the result, the progress and the warnings."""
    if "features" in stored.JOBS[job][1] and list(sys.version_info[:2]) != facts["python"]:
        pytest.skip("a function is known by its bytecode, which differs between Pythons")
    state = shutil.copytree(folder / "checkpoints" / job, tmp_path / "state")

    def run(**changes):
        reports = []
        arguments = {"checkpoint": state, "progress": reports.append, **changes}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = stored.run(folder, job, **arguments)
        said = " ".join([*(str(warning.message) for warning in caught), *found.stats["notes"]])
        if "rounds differently" in said:
            assert "checkpoints-3" not in str(archive), "format 3 resumes on any processor"
            assert stored.processor() != facts["processor"]
        return found, reports, said

    return run


# A Dask array's name holds its store's path, which is another one here.
@checkpoints(*(job for job in stored.JOBS if job != "dask array"))
@pytest.mark.usefixtures("narrow_search")
def test_a_checkpoint_resumes(resume, job):
    name, options, cut = stored.JOBS[job]
    found, reports, said = resume()
    # The first release knew the members of a zip file by their sizes alone.
    is_verified = "by sizes alone" not in said
    assert found.stats["resumed"] == is_verified
    assert is_verified or job == "zipped"
    # Format 1 knows such a function by dscen's own code too, which is free to change.
    cannot_tell = job == "calls dscen" and "another version of dscen may have changed" in said
    if "rounds differently" not in said and is_verified and not cannot_tell:
        start = next(at for at in reports if at.stage == "moments")
        assert 0 < start.done < start.total if cut == "moments" else start.done == start.total
        assert ("only the moments" in said) == ("sweep" in job)
    rows, weights = stored.rows_of(name), None
    if job == "some variables":
        rows = rows[:, [0, 2]]
    elif job == "weights":
        weights = stored.OPENING[job]["row_weights"]
    elif job == "weights column":
        rows, weights = rows[:, :2], rows[:, 2]
    elif "marked" in job:
        rows = rows[~(rows == rows[5, 0]).any(axis=1)]
    if weights is not None:
        rows = np.repeat(rows, weights.astype(int), axis=0)
    if job == "classic":
        assert found.stats["pivots"] == oracles.dense_pivots(rows, 1)
    elif job in ("classic sweep", "wide"):
        unbroken, _, _ = resume(checkpoint=None)
        assert np.array_equal(found.rows, unbroken.rows)
        assert found.weights == pytest.approx(unbroken.weights, abs=1e-9)
    else:
        degree = 1 if job == "count" else 2 * options.get("order", 1)
        assert oracles.moment_gaps(rows, found.points, found.weights, degree)[1] < 1e-10


@checkpoints("dask array")
def test_a_checkpoint_of_what_may_be_other_data_is_kept_and_done_again(resume, tmp_path):
    found, _, said = resume()
    assert not found.stats["resumed"]
    assert "were done again" in said
    assert (tmp_path / "state" / "earlier-pass-00001.npz").exists()
    assert oracles.moment_gaps(stored.ROWS, found.points, found.weights, 2)[1] < 1e-10


@checkpoints("count", "signed sweep")
@pytest.mark.usefixtures("narrow_search")
def test_a_checkpoint_that_was_taken_over_needs_no_further_read(resume):
    first, _, _ = resume()
    again, _, said = resume()
    assert again.stats["passes"] == 0
    assert "checkpoint" not in said
    assert np.array_equal(again.rows, first.rows)


@checkpoints("features", "wide")
def test_another_function_is_still_refused(resume, facts):
    if stored.processor() != facts["processor"]:
        pytest.skip("a pass that rounds differently is done again, whatever its function")
    with pytest.raises(dscen.DscenError, match="another `features` function"):
        resume(features=lambda block: np.maximum(block[:, :1] - 2, 0))


@checkpoints("covariance")
def test_an_option_added_later_matches_while_it_has_its_default(resume, monkeypatch):
    describe = Options.describe
    monkeypatch.setattr(Options, "describe", lambda self: describe(self) | {"later": False})
    assert resume()[0].stats["resumed"]
