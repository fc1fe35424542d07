"""What users stored with a release opens, whole, and its checkpoints resume."""

import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import dscen
from tests import oracles
from tests.promises import stored

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.gz"))


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda archive: archive.name)
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(request.param, folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def facts(folder):
    return json.loads((folder / "facts.json").read_text())


def test_there_is_a_release_to_test():
    assert ARCHIVES


@pytest.mark.parametrize("suffix", stored.FORMATS)
def test_scenario_files_load_whole(folder, facts, suffix):
    loaded = dscen.load(folder / f"scenarios.{suffix}")
    assert (loaded.rows.tolist(), loaded.weights.tolist()) == (facts["rows"], facts["weights"])
    assert np.array_equal(loaded.points, stored.ROWS[loaded.rows])
    assert loaded.variables == ("a", "b", "c")
    days = stored.frame().index[loaded.rows].strftime("%Y-%m-%d")
    assert [str(day)[:10] for day in loaded.labels["day"]] == list(days)
    assert suffix == "csv" or (loaded.stats == facts["stats"] and loaded.exact)


def test_a_converted_panel_opens_whole(folder):
    panel = dscen.open_panel(folder / "converted.zarr")
    table = panel.source.fetch(np.arange(panel.n_rows), None)
    assert np.array_equal(table[["a", "b", "c"]], stored.ROWS)
    assert list(table["day"].astype(str)) == list(stored.frame().index.astype(str))


@pytest.mark.parametrize("job", stored.JOBS)
def test_a_checkpoint_resumes(folder, facts, job):
    name, options, is_cut = stored.JOBS[job]
    if "features" in options and list(sys.version_info[:2]) != facts["python"]:
        pytest.skip("a function is known by its bytecode, which differs between Pythons")
    source, reports = stored.source(folder, name), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = dscen.extract(
            source, checkpoint=folder / "checkpoints" / job, progress=reports.append, **options
        )
    assert found.stats["resumed"]
    if any("rounds differently" in str(warning.message) for warning in caught):
        assert stored.processor() != facts["processor"]
    else:
        start = next(at for at in reports if at.stage == "moments")
        assert 0 < start.done < start.total if is_cut else start.done == start.total
    degree = 1 if "n_scenarios" in options else 2 * options.get("order", 1)
    if job == "classic":
        assert found.stats["pivots"] == oracles.dense_pivots(stored.ROWS, 1)
    else:
        assert oracles.moment_gaps(stored.ROWS, found.points, found.weights, degree)[1] < 1e-10
