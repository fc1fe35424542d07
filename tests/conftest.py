import gc
import http.client
import os
import secrets
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import dask
import pytest
from hypothesis import settings

from dscen.numerics.threads import single_threaded_blas
from tests import sparing

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# PyPSA reads this on import. Without it, loading a file asks the web for a newer version.
os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"

# It ends when its standard input does, so it never outlives the tests.
S3_SERVER = """
import sys
from moto.server import ThreadedMotoServer
server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
server.start()
print(server.get_host_and_port()[1], flush=True)
sys.stdin.read()
"""


SLOW_FIXTURES = {"real_file", "stock_returns", "s3_port"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Studies of real panels are slow, and so are tests that start workers or a server."""
    for item in items:
        if SLOW_FIXTURES.intersection(item.fixturenames) or item.get_closest_marker("cluster"):
            item.add_marker("slow")


def pytest_configure():
    """Collect garbage less often, since imports make many objects and hardly any garbage."""
    gc.set_threshold(20_000, 10, 10)


def pytest_collection_finish():
    """Spare each later collection of garbage the objects of all the imported libraries."""
    gc.freeze()


@pytest.fixture(autouse=True)
def one_blas_thread(request):
    """Idle BLAS threads spin, and take the processor from the other pytest workers."""
    is_left_alone = any(request.node.get_closest_marker(name) for name in ("blas", "slow"))
    with nullcontext() if is_left_alone else single_threaded_blas():
        yield


@pytest.fixture(autouse=True)
def synchronous_scheduler():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(autouse=True)
def short_tail_search(request, monkeypatch):
    """Only tests of how good the search is need all its rounds."""
    if not any(request.node.get_closest_marker(name) for name in ("tails", "slow")):
        sparing.shorten_search(monkeypatch)


@pytest.fixture
def narrow_search(monkeypatch):
    """For tests that run the search for tails, but never judge the tails."""
    sparing.narrow_search(monkeypatch)


@pytest.fixture
def blank_figures(monkeypatch):
    """For tests that read only a report's text."""
    sparing.blank_figures(monkeypatch)


@pytest.fixture(scope="session")
def real_file():
    """Finds a real panel by name. Their licences keep them out of the repository."""

    def find(name):
        folder = os.environ.get("DSCEN_TEST_DATA")
        if not folder or not Path(folder, name).exists():
            pytest.skip(f"the real panel {name} is not in the folder that DSCEN_TEST_DATA names")
        return Path(folder, name)

    return find


@pytest.fixture(scope="session")
def stock_returns():
    """Daily returns of 20 stocks, 1990 to 2022, from the prices that skfolio ships."""
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().dropna()


@pytest.fixture(scope="session")
def s3_port():
    """That of an S3 server process on loopback."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    environment = os.environ | {"AWS_EC2_METADATA_DISABLED": "true"}
    with subprocess.Popen([sys.executable, "-c", S3_SERVER], env=environment, **pipes) as server:
        try:
            yield int(server.stdout.readline())
        finally:
            server.kill()


@pytest.fixture
def s3_bucket(s3_port, monkeypatch):
    """The URL of a new bucket. The environment leads there, for child processes too."""
    import fsspec.config
    import s3fs

    from workflows.cluster import object_server

    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    for name, value in object_server.environment("127.0.0.1", s3_port).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(fsspec.config.conf, "s3", {})
    s3fs.S3FileSystem.clear_instance_cache()
    bucket = f"bucket-{secrets.token_hex(4)}"
    connection = http.client.HTTPConnection("127.0.0.1", s3_port)
    connection.request("PUT", f"/{bucket}")
    assert connection.getresponse().status == 200
    connection.close()
    yield f"s3://{bucket}"
    # Nothing closes those of Zarr's stores, and they would warn of that in some later test.
    for fs in list(s3fs.S3FileSystem._cache.values()):
        if fs.asynchronous and fs._s3 is not None:
            from zarr.core.sync import sync

            sync(fs._s3.close())
    s3fs.S3FileSystem.clear_instance_cache()


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold the time of their making, and parallel workers must agree on every name."""
    return argname if isinstance(val, bytes) else None
