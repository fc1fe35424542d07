"""dscen as a guest in a web service or a notebook: called from several threads at once."""

import gc
import logging
import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import distributed  # noqa: F401  (It sets its own logger when it is loaded.)
import matplotlib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import dscen
from dscen.cluster import use_scheduler

pytestmark = pytest.mark.blas

FRAME = pd.DataFrame(
    np.random.default_rng(0).normal(size=(300, 2)),
    pd.date_range("2020", periods=300, name="day"),
    ["a", "b"],
)


def settings():
    """All that belongs to the process, and that dscen or its libraries might set."""
    return {
        "dask": {
            name: dask.config.get(name, None) for name in ("scheduler", "temporary-directory")
        },
        **{name: hash(value) for name, value in os.environ.items()},
        "blas": [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"],
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
        "logging": [logging.getLogger(name).level for name in ("", "distributed")],
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "random": np.random.get_state()[1].tolist(),  # noqa: NPY002
        "raised warnings": [entry for entry in warnings.filters if entry[0] == "error"],
    }


def test_blocks_that_overlap_leave_no_scheduler_behind():
    with dask.config.set(scheduler="processes"), ThreadPoolExecutor(1) as other:
        first, second = use_scheduler("sync"), use_scheduler("threads")
        other.submit(first.__enter__).result()
        with second:
            assert dask.base.get_scheduler() is dask.threaded.get
            other.submit(first.__exit__, None, None, None).result()
            assert dask.base.get_scheduler() is dask.threaded.get
        assert dask.config.get("scheduler") == "processes"


@pytest.mark.cluster
def test_a_local_cluster_leaves_no_setting_behind(monkeypatch):
    for name in ("OMP_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_"):
        monkeypatch.delenv(name, raising=False)
    before = settings()
    with use_scheduler(workers=1):
        pass
    assert settings() == before


OPEN_AT_ONCE = """
import sys, dscen
from concurrent.futures import ThreadPoolExecutor
sys.setswitchinterval(1e-5)
def read(_):
    return len(next(iter(dscen.open_panel(sys.argv[1]).source.blocks(0, 1))))
with ThreadPoolExecutor(6) as pool:
    print(read(0), set(pool.map(read, range(100))))
"""


@pytest.mark.slow
def test_netcdf_files_are_opened_in_several_threads_without_a_crash(tmp_path):
    FRAME.to_xarray().to_netcdf(tmp_path / "a.nc")
    command = [sys.executable, "-c", OPEN_AT_ONCE, tmp_path / "a.nc"]
    assert subprocess.check_output(command, text=True, timeout=100) == "300 {300}\n"


def test_a_forgotten_netcdf_file_is_not_closed_while_another_thread_is_in_the_library(tmp_path):
    from xarray.backends.file_manager import FILE_CACHE
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    FRAME.to_xarray().to_netcdf(tmp_path / "a.nc")
    panel = dscen.open_panel(tmp_path / "a.nc")
    list(panel.source.blocks(0, 1))
    [key] = [key for key in FILE_CACHE if str(tmp_path / "a.nc") in key[1]]
    first, last = NETCDF4_PYTHON_LOCK.locks
    with last:
        del panel
        gc.collect()
        assert FILE_CACHE[key].isopen()
    assert not first.locked()
    FILE_CACHE.pop(key).close()


@pytest.mark.slow
def test_whole_jobs_in_several_threads_agree_and_change_no_setting(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv")

    def job(number):
        folder = tmp_path / str(number)
        with use_scheduler(["sync", "threads"][number % 2]):
            panel = dscen.convert(tmp_path / "a.csv", folder / "panel.zarr")
            found = dscen.extract(panel, tails=False, checkpoint=folder / "saved")
            for name in 2 * ["out.csv", "out.parquet", "out.zarr"]:
                found.save(folder / name)
            dscen.check(found, panel, report=folder / "report.html")
        return dscen.load(folder / name).weights.tolist()

    alone, before = job(0), settings()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(job, [1, 2])) == 2 * [alone]
    assert settings() == before
