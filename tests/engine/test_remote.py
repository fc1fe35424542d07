"""Real worker processes, with faults. Every result must be that of an undisturbed local run."""

import signal
import subprocess
import sys
import time
import warnings

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import zarr
from dask.utils import parse_timedelta

import dscen
from dscen import DscenError
from dscen.cluster import use_scheduler
from tests.awkward import PANELS
from tests.engine import faults
from tests.oracles import assert_exact_rows

pytestmark = pytest.mark.cluster

ROWS = np.random.default_rng(5).standard_t(5, (2_000_000, 3))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("remote") / "panel.zarr"
    zarr.create_array(path, data=ROWS, chunks=(40_000, 3))
    return path


@pytest.fixture(scope="module")
def undisturbed(store):
    with dask.config.set(scheduler="synchronous"):
        results = {name: dscen.extract(store, method=name) for name in ("omp", "omp-classic")}
    assert_exact_rows(results["omp"], ROWS, 1)
    return results


@pytest.fixture(scope="module")
def two_workers():
    with use_scheduler(workers=2) as client:
        yield client


@pytest.fixture
def client(two_workers, synchronous_scheduler):
    two_workers.wait_for_workers(2, timeout=60)
    with dask.config.set(scheduler="dask.distributed"):
        yield two_workers


def assert_same(scenarios, expected):
    assert np.array_equal(scenarios.rows, expected.rows)
    assert np.array_equal(scenarios.weights, expected.weights)
    assert scenarios.stats["n_rows"] == len(ROWS)


def test_all_that_a_local_cluster_starts_listens_on_loopback(client):
    processes = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
    # It was renamed in psutil 6.
    sockets_of = getattr(psutil.Process, "net_connections", None) or psutil.Process.connections
    sockets = [s for process in [psutil.Process(), *processes] for s in sockets_of(process)]
    hosts = [socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN]
    assert len(hosts) >= 6
    assert set(hosts) == {"127.0.0.1"}


@pytest.mark.usefixtures("deep_trees")
def test_a_cluster_gives_the_same_bits_with_a_large_function_and_keeps_nothing(client, store):
    zeros = np.zeros(2_000_000)

    def loss(block):
        return block[:, 0] + zeros[: len(block)]

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        found = dscen.evaluate(store, loss)
    with dask.config.set(scheduler="synchronous"):
        assert found.mean == dscen.evaluate(store, loss).mean
    assert found.mean == pytest.approx(ROWS[:, 0].mean(), rel=1e-9)
    deadline = time.monotonic() + 10
    while left := [key for keys in client.has_what().values() for key in keys]:
        assert time.monotonic() < deadline, left
        time.sleep(0.05)


def test_local_workers_keep_freed_memory(client):
    thresholds = client.run(lambda: psutil.Process().environ()["MALLOC_TRIM_THRESHOLD_"])
    assert set(thresholds.values()) == {str(2**26)}


def test_a_dask_array_gives_the_scenarios_of_its_store(client, store, undisturbed):
    assert_same(dscen.extract(da.from_zarr(store)), undisturbed["omp"])
    assert_same(dscen.extract(da.from_zarr(store).persist()), undisturbed["omp"])


@pytest.mark.slow
def test_extract_runs_inside_a_task(client, store, undisturbed):
    futures = client.map(dscen.extract, [store, store], pure=False)
    for future in futures:
        assert_same(future.result(timeout=60), undisturbed["omp"])


def test_a_workers_refusal_arrives_as_itself_and_is_not_retried(client, store, tmp_path):
    panel = faults.faulty_panel(store, "moments", faults.refuse, tmp_path, times=9)
    with pytest.raises(DscenError, match=r"^Chunk 7 is corrupt\.$"):
        dscen.extract(panel, progress=panel.source.watch)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_a_killed_client_is_resumed_within_the_moment_pass(client, store, undisturbed, tmp_path):
    script = (
        "import os, sys, dscen, distributed\n"
        "def progress(at):\n"
        "    if at.stage == 'moments' and at.done > at.total / 2: os.kill(os.getpid(), 9)\n"
        "with distributed.Client(sys.argv[1]):\n"
        "    dscen.extract(sys.argv[2], checkpoint=sys.argv[3], progress=progress)"
    )
    killed = subprocess.run(
        [sys.executable, "-c", script, client.scheduler.address, store, tmp_path]
    )
    assert killed.returncode == -signal.SIGKILL
    reports = []
    scenarios = dscen.extract(store, checkpoint=tmp_path, progress=reports.append)
    assert_same(scenarios, undisturbed["omp"])
    assert scenarios.stats["resumed"]
    assert 0 < next(at.done for at in reports if at.stage == "moments") < len(ROWS)


@pytest.mark.slow
def test_100000_chunks_make_no_large_graph(client, tmp_path):
    array = zarr.create_array(tmp_path / "tiny.zarr", shape=(400_000, 1), chunks=(4, 1), dtype="f8")
    array[-4:] = 1.0
    panel = dscen.open_panel(tmp_path / "tiny.zarr", absent_chunks="fill")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert dscen.moments(panel).sequence == pytest.approx([1, 1e-5, 1e-5], rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("dscen.version.__version__ = '0.0.1'", r"worker tcp://\S+ has dscen version 0\.0\.1"),
        ("sys.modules['dscen.version'] = None", r"worker tcp://\S+ does not have dscen"),
    ],
)
def test_a_worker_without_this_dscen_is_named(client, store, change, message):
    def run(code):
        client.run(exec, code, {}, workers=list(client.nthreads())[:1])

    run(f"import dscen, sys; sys.kept = dscen.version; {change}")
    try:
        with pytest.raises(DscenError, match=message):
            dscen.extract(store)
    finally:
        run("import sys; sys.modules['dscen.version'] = sys.kept")
        run("import dscen; dscen.version.__version__ = dscen.__version__")


@pytest.mark.parametrize(("method", "stage"), [("omp", "moments"), ("omp-classic", "sweep")])
@pytest.mark.slow
def test_a_killed_worker_changes_nothing(client, store, undisturbed, tmp_path, method, stage):
    before = set(client.nthreads())
    panel = faults.faulty_panel(store, stage, faults.die, tmp_path)
    scenarios = dscen.extract(panel, method=method, progress=panel.source.watch)
    assert_same(scenarios, undisturbed[method])
    assert len(before - set(client.nthreads())) == 1


@pytest.mark.slow
def test_the_default_rules_sweep_survives_a_killed_worker_and_a_stop(client, tmp_path):
    x = PANELS["rare inner level"]()
    store, marks = tmp_path / "rare.zarr", tmp_path / "marks"
    zarr.create_array(store, data=x, chunks=(1000, 2))
    marks.mkdir()
    with dask.config.set(scheduler="synchronous"):
        expected = dscen.extract(store, tails=False)
    before, panel = set(client.nthreads()), faults.faulty_panel(store, "sweep", faults.die, marks)

    def stop_after_the_death(at):
        panel.source.watch(at)
        if at.stage == "sweep" and 0 < at.done < at.total and before - set(client.nthreads()):
            raise KeyboardInterrupt

    job, reports = {"tails": False, "checkpoint": tmp_path / "state"}, []
    with pytest.raises(KeyboardInterrupt):
        dscen.extract(panel, progress=stop_after_the_death, **job)
    assert len(before - set(client.nthreads())) == 1
    found = dscen.extract(store, progress=reports.append, **job)
    assert 0 < next(at.done for at in reports if at.stage == "sweep") < len(x)
    assert_exact_rows(found, x, 1)
    assert np.array_equal(found.rows, expected.rows)
    assert np.array_equal(found.weights, expected.weights)


@pytest.mark.slow
def test_a_local_worker_is_replaced_however_long_that_takes(client):
    address, pid = client.run(lambda: psutil.Process().pid).popitem()
    assert parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout")) > 24 * 3600
    psutil.Process(pid).kill()
    deadline = time.monotonic() + 60
    while len(set(client.nthreads()) - {address}) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert [nanny.status.name for nanny in client.cluster.workers.values()] == ["running"] * 2


@pytest.mark.slow
def test_a_worker_added_midway_takes_over_and_changes_nothing(client, store, undisturbed):
    before = set(client.nthreads())

    def progress(at):
        if at.stage == "moments" and at.done and set(client.nthreads()) == before:
            client.cluster.scale(3)
            client.wait_for_workers(3, timeout=60)
            client.retire_workers(list(before))

    assert_same(dscen.extract(store, progress=progress), undisturbed["omp"])
    counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert [count > 0 for worker, count in counts.items() if worker not in before] == [True]
