"""A cluster whose machines run different code is refused, whatever their versions say."""

import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client

import dscen
from dscen.version import this_build
from tests.test_cluster import threads_cluster

PACKAGE = Path(dscen.__file__).parent


def copy_of_the_package(folder):
    shutil.copytree(PACKAGE, folder / "dscen", ignore=shutil.ignore_patterns("__pycache__"))
    return folder / "dscen"


def test_the_build_changes_with_the_source_alone(tmp_path):
    def build():
        code = "import dscen.version; print(dscen.version.this_build())"
        return subprocess.check_output(
            [sys.executable, "-c", code], cwd=tmp_path, text=True
        ).strip()

    copy = copy_of_the_package(tmp_path)
    module = copy / "engine/tasks.py"
    module.write_bytes(module.read_text("utf-8").replace("\n", "\r\n").encode())
    (copy / "engine/._tasks.py").write_text("What macOS leaves on other disks.")
    assert build() == this_build()
    module.write_bytes(module.read_bytes() + b"TREES = 65")
    assert build() != this_build()


def test_the_package_and_its_metadata_have_one_version():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["version"] == dscen.__version__


@pytest.mark.slow
@pytest.mark.cluster
@pytest.mark.parametrize("job", ["extract", "generate", "extract beside a good worker"])
@pytest.mark.parametrize("build", ["edited", "0.1.0"])
def test_a_worker_of_another_build_that_joins_late_is_named(tmp_path, build, job):
    if build == "edited":
        (copy_of_the_package(tmp_path) / "later.py").write_text("")
    else:  # Like a release, it lacks the modules that today's tasks name.
        (tmp_path / "dscen").mkdir()
        (tmp_path / "dscen/__init__.py").write_text('__version__ = "0.1.0"')
    code = (
        "import asyncio, sys, distributed\n"
        "async def work():\n"
        "    options = {'host': '127.0.0.1', 'dashboard_address': '127.0.0.1:0', 'nthreads': 1}\n"
        "    await (await distributed.Worker(sys.argv[1], **options)).finished()\n"
        "asyncio.run(work())"
    )

    def add_the_worker(at):
        if at.done and not late:
            command = [sys.executable, "-c", code, cluster.scheduler_address]
            late.append(subprocess.Popen(command, cwd=tmp_path))
            stack.callback(late[0].wait)
            stack.callback(late[0].kill)
            client.wait_for_workers(2, timeout=60)
            if job != "extract beside a good worker":
                cluster.sync(cluster.workers[0].close)

    late, rows = [], np.random.default_rng(0).standard_normal((2_000_000, 2))
    symptom = "does not have dscen 0.2" if build == "0.1.0" else r"has dscen version \S+\+\w+,"
    with (
        threads_cluster() as cluster,
        Client(cluster) as client,
        ExitStack() as stack,
        dask.config.set(scheduler="dask.distributed"),
        pytest.raises(dscen.DscenError, match=f"worker tcp://\\S+ {symptom}"),
    ):
        if job.startswith("extract"):
            dscen.extract(rows, progress=add_the_worker)
        else:
            dscen.generate(tmp_path / "a.zarr", rows=2 * 10**7, dim=1, progress=add_the_worker)
