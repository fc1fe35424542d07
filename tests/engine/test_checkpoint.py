import errno
import functools
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen import DscenError, DscenWarning
from dscen.engine import Runner, checkpoint
from dscen.engine.digest import digests
from dscen.engine.passes import scan
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.kernel import Features, Terms
from tests.engine.toys import Sums, covers_each_row_once, cut_panel, rough_values

pytestmark = pytest.mark.usefixtures("small_tasks")

VALUES = rough_values(37_500)
JOB = {"order": 1, "keep": (3, 4)}


def interrupt_at(rows):
    def progress(report):
        if report.done >= rows:
            raise KeyboardInterrupt

    return progress


def run(folder, reduction=None, *, panel=None, job=JOB, progress=None):
    runner = Runner(panel or cut_panel(VALUES), checkpoint=folder, job=job, progress=progress)
    return runner.read(reduction or Sums(), "sums"), runner.stats()


@pytest.mark.parametrize("rows", [8000, 24000, 37500])
@pytest.mark.parametrize("remote", [False, True])
def test_a_rerun_reads_only_the_rest_and_ends_with_the_same_bits(tmp_path, rows, remote):
    folder = f"memory://{tmp_path.name}/saved" if remote else tmp_path / "new" / "saved"
    with pytest.raises(KeyboardInterrupt):
        run(folder, progress=interrupt_at(rows))
    read, reports = [], []
    panel = cut_panel(VALUES, wrap=lambda arrays, first: read.append(first) or arrays)
    result, stats = run(folder, panel=panel, progress=reports.append)
    assert read == [0, *range(-(-rows // 1000), 38)]  # The first block is part of the identity.
    assert reports[0].done == rows
    assert result["total"] == run(None)[0]["total"]
    assert covers_each_row_once(result, len(VALUES))
    assert (stats["resumed"], stats["n_rows"], stats["passes"]) == (True, 37500, int(rows < 37500))


def test_a_first_run_is_not_resumed(tmp_path):
    assert run(tmp_path)[1]["resumed"] is False


def test_each_pass_is_saved_apart(tmp_path):
    def job():
        runner = Runner(cut_panel(VALUES), checkpoint=tmp_path)
        first = runner.read(Sums(), "sums", [0, 5])["total"]
        return first, runner.read(Sums(first), "sums")["total"], runner.stats()["passes"]

    first, again = job(), job()
    assert (first[2], again) == (2, (*first[:2], 0))


def test_flawed_rows_are_refused_on_a_rerun_too(tmp_path):
    panel = cut_panel(np.vstack([VALUES, [[np.nan]]]))
    for _ in range(2):
        with pytest.raises(DscenError, match="1 of 37,501 rows have missing"):
            run(tmp_path, panel=panel)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"job": {**JOB, "order": 2}}, "order was 1 and is now 2"),
        ({"job": {**JOB, "seed": 1}}, "seed was None and is now 1"),
        ({"panel": cut_panel(VALUES, missing="drop")}, "missing was 'error'"),
        ({"panel": cut_panel(VALUES[::-1])}, "other data"),
        ({"reduction": Sums(transform=np.abs)}, "another `features` function"),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_kept(tmp_path, change, message):
    run(tmp_path)
    before = (tmp_path / "pass-00000.npz").read_bytes()
    with pytest.raises(DscenError, match=message):
        run(tmp_path, **change)
    assert (tmp_path / "pass-00000.npz").read_bytes() == before


def test_a_pass_whose_inputs_differ_in_the_last_bit_is_done_again(tmp_path):
    run(tmp_path, Sums(np.ones(1)))
    other = Sums(np.nextafter(np.ones(1), 2))
    result, stats = run(tmp_path, other)
    assert "done again" in stats["notes"][0]
    assert (result["total"], stats["resumed"]) == (run(None, other)[0]["total"], False)


@pytest.mark.parametrize("damage", [lambda data: data[:-40], lambda data: b"", bytes.swapcase])
def test_a_damaged_checkpoint_is_refused(tmp_path, damage):
    run(tmp_path)
    file = tmp_path / "pass-00000.npz"
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(DscenError, match=r"pass-00000\.npz is damaged"):
        run(tmp_path)


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(checkpoint, "VERSION", 4)
        run(tmp_path)
    with pytest.raises(DscenError, match="format version 4"):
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
    rows = np.random.default_rng(3).standard_t(5, (140_000, 3)) + 40
    return pd.DataFrame(rows, columns=["a", "b", "c"]).assign(site=["north", "south"] * 70_000)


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


def test_a_checkpoint_holds_no_pickle(tmp_path):
    run(tmp_path)
    with np.load(tmp_path / "pass-00000.npz", allow_pickle=False) as archive:
        assert sorted(archive.files) == ["header.json", "total.ends", "total.total"]
        assert archive["total.ends"].shape == (38, 2)


def test_a_full_disk_keeps_the_last_checkpoint_and_the_job(tmp_path, monkeypatch):
    def no_room(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_disk(report):
        if report.done:
            disk.setattr(os, "fsync", no_room)

    with monkeypatch.context() as disk, pytest.warns(DscenWarning, match="No space left"):
        result, _ = run(tmp_path, progress=fill_disk)
    reports = []
    assert run(tmp_path, progress=reports.append)[0]["total"] == result["total"]
    assert reports[0].done == 8000
    assert [file.name for file in tmp_path.iterdir()] == ["pass-00000.npz"]


def test_a_folder_that_cannot_hold_a_checkpoint_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(DscenError, match="is a file"):
        run(tmp_path / "file")
    with pytest.raises(DscenError, match="Cannot write"):
        run(tmp_path / "file" / "below")
    panel = cut_panel(VALUES)
    panel = type(panel)(panel.source.described(locations=(str(tmp_path / "panel.zarr"),)))
    with pytest.raises(DscenError, match="would change the source"):
        run(tmp_path / "panel.zarr" / "saved", panel=panel)


def hinge(strike):
    return lambda block: np.maximum(block - strike, 0)


class Payoff:
    def __init__(self, strike):
        self.strike = strike

    def __call__(self, block):
        return block - self.strike


def reading_a_global(strike):
    return eval("lambda block: block - STRIKE", {"STRIKE": strike})


@pytest.mark.parametrize(
    "make",
    [
        hinge,
        Payoff,
        reading_a_global,
        lambda strike: hinge(np.array([strike])),
        lambda strike: Payoff(strike).__call__,
        lambda strike: hinge(pd.DataFrame({"strike": [strike], "name": ["call"]})),
        lambda strike: functools.partial(np.maximum, strike),
        lambda strike: np.array([strike]).dot,
        lambda strike: eval(f"lambda block: block - {strike}"),
    ],
)
def test_functions_differ_by_their_code_and_by_the_values_that_they_use(make):
    first, same, other = (digests(Sums(transform=make(strike))) for strike in (1.0, 1.0, 2.0))
    assert first == same
    assert (first[0] == other[0], first[1] == other[1]) == (True, False)


@pytest.mark.slow
def test_a_digest_is_the_same_in_another_process():
    script = (
        "import numpy as np; from dscen.engine.digest import digests\n"
        "names = {'a', 'b', 'c'}; print(digests([np.eye(2), lambda x: np.sum(x) in names]))"
    )
    outputs = {
        subprocess.check_output([sys.executable, "-c", script], env={"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(outputs) == 1


def test_an_option_that_is_not_saved_matches_only_at_its_default(tmp_path):
    def rerun(start):
        job, defaults = JOB | {"start": start}, {"start": False}
        runner = Runner(cut_panel(VALUES), checkpoint=tmp_path, job=job, job_defaults=defaults)
        runner.read(Sums(), "sums")
        return runner.stats()["resumed"]

    run(tmp_path)
    assert rerun(False)
    with pytest.raises(DscenError, match="start was False and is now True"):
        rerun(True)


def test_no_change_to_the_code_of_dscen_changes_a_digest(monkeypatch):
    make = dscen.covariance_scenarios
    features = Features(lambda block: block - make([0], [[1]]).points[0], np.zeros(1), np.ones(1))
    sweep = Sums(transform=Terms(Whitening.diagonal(np.zeros(1), np.ones(1)), 2, features))
    before = digests(sweep)
    for function in (make, Features.__call__, Terms.__call__):
        monkeypatch.setattr(function, "__code__", (lambda: None).__code__)
    assert digests(sweep) == before


def test_a_function_knows_scenarios_by_their_points_and_not_by_their_timings():
    def digest(point, seconds):
        known = dscen.Scenarios(points=[[point]], weights=[1.0], stats={"seconds": {"a": seconds}})
        return digests(lambda block: block - known.points)[1]

    assert digest(1.0, 0.1) == digest(1.0, 0.2) != digest(2.0, 0.1)


def test_a_function_that_another_python_compiled_is_not_called_another(tmp_path, monkeypatch):
    with monkeypatch.context() as older:
        older.setattr(sys.implementation, "cache_tag", "cpython-30")
        run(tmp_path, Sums(transform=np.abs))
    stats = run(tmp_path, Sums(transform=np.fabs))[1]
    assert not stats["resumed"]
    assert "another version of Python" in stats["notes"][0]
