"""What users stored with a release opens, whole, and its checkpoints resume."""

import functools
import json
import shutil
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

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.*"))


def archives_with(member):
    return [archive for archive in ARCHIVES if f"./{member}" in members_of(archive)]


@functools.cache
def members_of(archive):
    with tarfile.open(archive) as tar:
        return set(tar.getnames())


def for_archives_with(member):
    return pytest.mark.parametrize("archive", archives_with(member), ids=lambda path: path.name)


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    @functools.cache
    def unpack(archive):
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


@for_archives_with("map.csv")
def test_a_saved_map_is_replaced_by_one_of_the_same_form(folder):
    before = pd.read_csv(folder / "map.csv")
    (folder / "map.csv").write_text((folder / "map.csv").read_text()[:-20])
    assert stored.save_periods_by_command(folder) == 0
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
    ids = [f"{archive.name}-{job}" for archive, job in pairs]
    return pytest.mark.parametrize(("archive", "job"), pairs, ids=ids)


@pytest.fixture
def resume(folder, facts, job, tmp_path):
    """Run the job on a copy of its checkpoint. Return the result, the progress and the warnings."""
    name, options, _ = stored.JOBS[job]
    if "features" in options and list(sys.version_info[:2]) != facts["python"]:
        pytest.skip("a function is known by its bytecode, which differs between Pythons")
    state = shutil.copytree(folder / "checkpoints" / job, tmp_path / "state")

    def run(**changes):
        reports = []
        arguments = {"checkpoint": state, "progress": reports.append, **options, **changes}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = dscen.extract(stored.source(folder, name), **arguments)
        said = " ".join(str(warning.message) for warning in caught)
        if "rounds differently" in said:
            assert stored.processor() != facts["processor"]
        return found, reports, said

    return run


@checkpoints(*stored.JOBS)
@pytest.mark.usefixtures("narrow_search")
def test_a_checkpoint_resumes(resume, job):
    name, options, cut = stored.JOBS[job]
    found, reports, said = resume()
    assert found.stats["resumed"]
    # Format 1 knows such a function by dscen's own code too, which is free to change.
    cannot_tell = job == "calls dscen" and "another version of dscen may have changed" in said
    if "rounds differently" not in said and not cannot_tell:
        start = next(at for at in reports if at.stage == "moments")
        assert 0 < start.done < start.total if cut == "moments" else start.done == start.total
        assert ("sweeps were done again" in " ".join(found.stats["notes"])) == ("sweep" in job)
    rows = stored.rows_of(name)
    if job == "classic":
        assert found.stats["pivots"] == oracles.dense_pivots(rows, 1)
    elif job in ("classic sweep", "wide"):
        unbroken, _, _ = resume(checkpoint=None)
        assert np.array_equal(found.rows, unbroken.rows)
        assert found.weights == pytest.approx(unbroken.weights, abs=1e-9)
    else:
        degree = 1 if "n_scenarios" in options else 2 * options.get("order", 1)
        assert oracles.moment_gaps(rows, found.points, found.weights, degree)[1] < 1e-10


@checkpoints("count", "signed sweep")
@pytest.mark.usefixtures("narrow_search")
def test_a_checkpoint_that_was_taken_over_needs_no_further_read(resume):
    first, _, _ = resume()
    again, _, said = resume()
    assert (again.stats["passes"], said) == (0, "")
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
