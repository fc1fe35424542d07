"""What only a process of its own can show."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
import xarray as xr

import dscen

DSCEN = [sys.executable, "-m", "dscen"]
WITH_WORKERS = [pytest.mark.cluster, pytest.mark.slow]
LONG_JOB = ["generate", "g.zarr", "--rows", "1e8", "--dim", "2", "--clusters", "20000"]


def imported_by(words, folder=None):
    command = [sys.executable, "-X", "importtime", "-m", "dscen", *words]
    log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in log.splitlines()}


def test_help_loads_nothing_heavy():
    modules = imported_by(["extract", "--help"])
    assert "argparse" in modules
    assert not modules & {"numpy", "pandas", "dask"}


@pytest.mark.slow
def test_an_ascii_locale_changes_nothing(tmp_path, table):
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    words = ["extract", "data.csv", "-o", "out.csv", "--variables", '"Größe, €"'.encode()]
    words += ["--method", "covariance"]
    printed = subprocess.check_output(DSCEN + words, cwd=tmp_path, env=os.environ | ascii_only)
    assert rb"Gr\xf6\xdfe" in printed
    assert dscen.load(tmp_path / "out.csv").variables == ("Größe, €",)


@contextmanager
def started(command, folder):
    """A process that leads its own group, as one started from a shell does."""
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, cwd=folder, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def are_gone(processes):
    deadline = time.monotonic() + 10
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            while process.status() != psutil.STATUS_ZOMBIE:
                if time.monotonic() > deadline:
                    return False
                time.sleep(0.05)
    return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("send", "number", "where"),
    [
        (os.kill, signal.SIGTERM, ["--scheduler", "sync"]),
        pytest.param(os.kill, signal.SIGTERM, ["--workers", "1"], marks=WITH_WORKERS),
        pytest.param(os.killpg, signal.SIGINT, ["--workers", "1"], marks=WITH_WORKERS),
    ],
)
def test_a_signal_leaves_no_process_and_no_file(tmp_path, send, number, where):
    with started(DSCEN + LONG_JOB + where, tmp_path) as process:
        assert "generate: 0 of" in process.stderr.readline()
        children = psutil.Process(process.pid).children(recursive=True)
        send(process.pid, number)
        assert process.wait(timeout=20) in (-number, 128 + number)
        assert are_gone(children)
        assert process.stderr.read() == f"Stopped by {number.name}.\n"
    assert bool(children) == ("--workers" in where)
    assert not list(tmp_path.iterdir())


@pytest.mark.cluster
@pytest.mark.slow
def test_workers_that_are_stopped_while_they_write_leave_no_file(tmp_path):
    with started([*DSCEN, *LONG_JOB, "--workers", "1"], tmp_path) as process:
        while not list(tmp_path.glob(".*.partial/**/c.*")):
            assert process.poll() is None
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(timeout=20) == -signal.SIGINT
        lines = process.stderr.read().splitlines()
    assert [line for line in lines if " generate: " not in line] == ["Stopped by SIGINT."]
    assert not list(tmp_path.iterdir())


COMPLAINING = """
import logging, signal, sys
from dscen.cli import signals
log = logging.getLogger("tornado.application")
try:
    with signals.stopping_on_signals():
        try:
            log.error("before the signal")
            signal.raise_signal(signal.SIGINT)
        finally:
            log.error("about the interrupted call")
except signals.Stopped:
    print("stopped", file=sys.stderr)
"""


def test_libraries_do_not_complain_of_being_interrupted(tmp_path):
    with started([sys.executable, "-c", COMPLAINING], tmp_path) as process:
        assert process.stderr.read() == "before the signal\nstopped\n"


STUCK = """
import hashlib, sys, dscen, dscen.cli
def stuck(*_, **__):
    print("stuck", file=sys.__stderr__)
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
dscen.generate = stuck
dscen.cli.main(sys.argv[1:])
"""


@pytest.mark.slow
@pytest.mark.cluster
def test_a_call_that_cannot_be_interrupted_is_ended_by_force_with_the_workers(tmp_path):
    with started([sys.executable, "-c", STUCK, *LONG_JOB, "--workers", "1"], tmp_path) as process:
        assert process.stderr.readline() == "stuck\n"
        children = psutil.Process(process.pid).children(recursive=True)
        time.sleep(0.3)
        process.terminate()
        assert process.wait(timeout=20) == 128 + signal.SIGTERM
        assert children
        assert are_gone(children)


@pytest.mark.cluster
@pytest.mark.slow
def test_workers_generate_the_same_rows(tmp_path):
    words = ["generate", "g.zarr", "--rows", "3e5", "--dim", "10", "--workers", "2"]
    subprocess.run([*DSCEN, *words, "--memory-limit", "1GiB"], cwd=tmp_path, check=True)
    stored = xr.open_zarr(tmp_path / "g.zarr", chunks=None)["panel"]
    np.testing.assert_array_equal(stored, dscen.gaussian_mixture(10).sample(300_000))
