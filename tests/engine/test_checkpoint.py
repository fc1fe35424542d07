import errno
import functools
import json
import os
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen import DscenError, DscenWarning
from dscen.engine.passes import scan

ROWS = np.random.default_rng(0).standard_t(5, (600_000, 3))
FEW = ROWS[:300]
SCAN = "pass-00001.npz"


def run(folder, rows=FEW, **options):
    return dscen.extract(rows, checkpoint=folder, tails=False, **options)


def start_of_the_scan(reports):
    return next(at.done for at in reports if at.stage == "moments")


def assert_same(found, expected):
    assert np.array_equal(found.rows, expected.rows)
    assert np.array_equal(found.weights, expected.weights)


def edit_headers(folder, **changes):
    for file in folder.iterdir():
        with zipfile.ZipFile(file) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        members["header.json"] = json.dumps(json.loads(members["header.json"]) | changes)
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)


@pytest.mark.parametrize("n_rows", [2**17, 3 * 2**17, len(ROWS)])
@pytest.mark.parametrize("remote", [False, True])
def test_a_rerun_reads_only_the_rest_and_ends_with_the_same_bits(tmp_path, n_rows, remote):
    def interrupt(at):
        if at.stage == "moments" and at.done >= n_rows:
            raise KeyboardInterrupt

    folder = f"memory://{tmp_path.name}/saved" if remote else tmp_path / "new" / "saved"
    with pytest.raises(KeyboardInterrupt):
        run(folder, ROWS, progress=interrupt)
    reports = []
    found = run(folder, ROWS, progress=reports.append)
    assert start_of_the_scan(reports) == n_rows
    assert_same(found, run(None, ROWS))
    assert (found.stats["resumed"], found.stats["n_rows"]) == (True, len(ROWS))
    assert found.stats["passes"] == int(n_rows < len(ROWS))


def test_a_checkpoint_keeps_the_tasks_that_it_began_with(tmp_path, monkeypatch):
    expected, n_tasks, reports = run(None, ROWS), dscen.plan(ROWS).n_tasks, []
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, ROWS, progress=stop_within_the_scan)
    monkeypatch.setattr("dscen.engine.tasks.rows_per_task", lambda *_: 2**18)
    assert dscen.plan(ROWS).n_tasks < n_tasks
    assert_same(run(tmp_path, ROWS, progress=reports.append), expected)
    assert start_of_the_scan(reports) == 2**17


def test_a_first_run_is_not_resumed_and_a_second_reads_nothing(tmp_path):
    first, second = run(tmp_path), run(tmp_path)
    assert (first.stats["resumed"], second.stats["resumed"]) == (False, True)
    assert second.stats["passes"] == 0
    assert_same(second, first)


def test_flawed_rows_are_refused_on_a_rerun_too(tmp_path):
    for _ in range(2):
        with pytest.raises(DscenError, match="1 of 301 rows have missing"):
            run(tmp_path, np.vstack([FEW, [[np.nan, 0, 0]]]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": 2}, "order was 1 and is now 2"),
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"rows": dscen.open_panel(FEW, missing="drop")}, "missing was 'error'"),
        ({"rows": FEW[::-1]}, "other data"),
        ({"features": np.cos}, "another `features` function"),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_kept(tmp_path, change, message):
    run(tmp_path, features=np.abs)
    before = (tmp_path / SCAN).read_bytes()
    with pytest.raises(DscenError, match=message):
        run(tmp_path, **{"features": np.abs} | change)
    assert (tmp_path / SCAN).read_bytes() == before


def test_a_pass_with_other_inputs_is_done_again(tmp_path):
    first = run(tmp_path)
    edit_headers(tmp_path, inputs="other")
    again = run(tmp_path)
    assert "done again" in again.stats["notes"][-1]
    assert not again.stats["resumed"]
    assert_same(again, first)


@pytest.mark.parametrize("damage", [lambda data: data[:-40], lambda data: b"", bytes.swapcase])
def test_a_damaged_checkpoint_is_refused(tmp_path, damage):
    run(tmp_path)
    file = tmp_path / "pass-00000.npz"
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(DscenError, match=r"pass-00000\.npz is damaged"):
        run(tmp_path)


def test_a_later_format_is_refused(tmp_path):
    run(tmp_path)
    edit_headers(tmp_path, version=99)
    with pytest.raises(DscenError, match="format version 99"):
        run(tmp_path)


@pytest.mark.parametrize("method", ["omp", "omp-classic", "covariance"])
def test_a_checkpoint_of_version_1_is_resumed_by_a_later_release(tmp_path, monkeypatch, method):
    monkeypatch.setattr(dscen, "__version__", "99.0")
    shutil.copytree(Path(__file__).with_name("version_1") / method, tmp_path / "state")
    # Every sum over these rows is exact, so the files hold on any processor.
    rows = np.tile([[-1.0], [1.0]], (8, 1))
    found = dscen.extract(rows, method=method, checkpoint=tmp_path / "state")
    assert (found.stats["resumed"], found.stats["passes"]) == (True, 0)
    assert sorted(found.points.ravel()) == pytest.approx([-1, 1])
    assert found.weights == pytest.approx([0.5, 0.5])


def stop_within_the_scan(at):
    if at.stage == "moments" and 0 < at.done < at.total:
        raise KeyboardInterrupt


def spread_rows():
    rows = np.random.default_rng(3).standard_t(5, (280_000, 3)) + 40
    return pd.DataFrame(rows, columns=["a", "b", "c"]).assign(site=["north", "south"] * 140_000)


@pytest.mark.parametrize("by", [None, "site"])
def test_a_scan_goes_on_with_the_whitening_that_it_began_with(tmp_path, monkeypatch, by):
    frame, job, reports = spread_rows(), {"tails": False, "by": by}, []
    unbroken = dscen.extract(frame, **job)
    with pytest.raises(KeyboardInterrupt):
        dscen.extract(frame, checkpoint=tmp_path, progress=stop_within_the_scan, **job)

    def rounding_differently(*arguments, fit=scan.fit_whitening):
        whitening = fit(*arguments)
        return replace(whitening, factor=whitening.factor * 1.001)

    monkeypatch.setattr(scan, "fit_whitening", rounding_differently)
    found = dscen.extract(frame, checkpoint=tmp_path, progress=reports.append, **job)
    assert 0 < next(at.done for at in reports if at.stage == "moments") < len(frame)
    assert np.array_equal(found.rows, unbroken.rows)
    assert np.array_equal(found.weights, unbroken.weights)


def test_a_function_that_now_reads_other_values_from_a_file_is_run_again(tmp_path):
    rows, file = spread_rows()[["a", "b"]].to_numpy()[:500], str(tmp_path / "strike.npy")

    def payoff(block):
        return np.maximum(block[:, :1] - np.load(file), 0)

    for strike in (40.0, 41.0):
        np.save(file, strike)
        found = dscen.extract(rows, features=payoff, tails=False, checkpoint=tmp_path / "saved")
        assert found.expectation(payoff) == pytest.approx(payoff(rows).mean(), rel=1e-10)


def test_a_checkpoint_holds_only_numbers_and_a_header(tmp_path):
    run(tmp_path)
    with np.load(tmp_path / SCAN, allow_pickle=False) as archive:
        arrays = [archive[name] for name in archive.files if name != "header.json"]
    assert arrays
    assert all(array.dtype.kind in "biuf" for array in arrays)


def test_a_full_disk_keeps_the_last_checkpoint_and_the_job(tmp_path, monkeypatch):
    def no_room(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_disk(at):
        if at.stage == "moments" and at.done:
            disk.setattr(os, "fsync", no_room)

    with monkeypatch.context() as disk, pytest.warns(DscenWarning, match="No space left"):
        found = run(tmp_path, ROWS, progress=fill_disk)
    reports = []
    assert_same(run(tmp_path, ROWS, progress=reports.append), found)
    assert start_of_the_scan(reports) == 2**17
    assert sorted(file.name for file in tmp_path.iterdir()) == ["pass-00000.npz", SCAN]


def test_a_folder_that_cannot_hold_a_checkpoint_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(DscenError, match="is a file"):
        run(tmp_path / "file")
    with pytest.raises(DscenError, match="Cannot write"):
        run(tmp_path / "file" / "below")
    panel = dscen.convert(FEW, tmp_path / "panel.zarr")
    with pytest.raises(DscenError, match="would change the source"):
        run(tmp_path / "panel.zarr" / "saved", panel)


def hinge(strike):
    return lambda block: np.maximum(block - strike, 0)


class Payoff:
    def __init__(self, strike):
        self.strike = strike

    def __call__(self, block):
        return block - self.strike


def reading_a_global(strike):
    return eval("lambda block: block - STRIKE", {"STRIKE": strike})


def from_a_table(strike):
    table = pd.DataFrame({"strike": [strike], "name": ["call"]})
    return lambda block: np.maximum(block - table.to_numpy()[0, 0], 0)


def from_scenarios(strike):
    """Their timings differ from one call to the next, and must not count."""
    known = dscen.extract([[strike], [strike + 1]], method="covariance")
    return lambda block: np.maximum(block - known.points.min(), 0)


@pytest.mark.parametrize(
    "make",
    [
        hinge,
        Payoff,
        reading_a_global,
        from_a_table,
        from_scenarios,
        lambda strike: hinge(np.array([strike])),
        lambda strike: Payoff(strike).__call__,
        lambda strike: functools.partial(np.maximum, strike),
        lambda strike: np.array([strike]).__sub__,
        lambda strike: eval(f"lambda block: block - {strike}"),
    ],
)
def test_functions_differ_by_their_code_and_by_the_values_that_they_use(tmp_path, make):
    run(tmp_path, features=make(1.0))
    assert run(tmp_path, features=make(1.0)).stats["passes"] == 0
    with pytest.raises(DscenError, match="another `features` function"):
        run(tmp_path, features=make(2.0))


@pytest.mark.slow
def test_a_function_is_known_in_another_process(tmp_path):
    script = (
        "import sys, dscen; names = {'a', 'b', 'c'}\n"
        "job = {'features': lambda x: abs(x) * len(names), 'checkpoint': sys.argv[1]}\n"
        "print(dscen.extract([[-1.0], [2.0], [5.0]], tails=False, **job).stats['passes'])"
    )
    command = [sys.executable, "-c", script, tmp_path]
    passes = [
        int(subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}))
        for seed in "12"
    ]
    assert passes[0] > passes[1] == 0


def test_no_change_to_the_code_of_dscen_makes_a_function_another(tmp_path, monkeypatch):
    make = dscen.covariance_scenarios

    def features(block):
        return np.abs(block) * callable(make)

    run(tmp_path, features=features)
    monkeypatch.setattr(make, "__code__", (lambda: None).__code__)
    assert run(tmp_path, features=features).stats["passes"] == 0


def test_a_function_that_another_python_compiled_is_not_called_another(tmp_path):
    run(tmp_path, features=np.abs)
    edit_headers(tmp_path, python="cpython-30")
    assert "another version of Python" in run(tmp_path, features=np.fabs).stats["notes"][-1]
