import asyncio
import logging
import socket
import time

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, Security, Worker

import dscen
from dscen import DscenError
from dscen.cluster import use_scheduler

ROWS = np.random.default_rng(0).standard_normal((200, 2))


def threads_cluster(n_workers=1, protocol="tcp://", **options):
    """A scheduler and workers that talk over loopback, but share this process."""
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=False,
        protocol=protocol,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
        **options,
    )


def ran_on(cluster):
    before = cluster.scheduler.n_tasks
    return dscen.extract(ROWS, tails=False).exact and cluster.scheduler.n_tasks > before


@pytest.fixture
def impatient():
    with dask.config.set({"distributed.comm.timeouts.connect": "1s", "dscen.worker-timeout": 0.2}):
        yield


def test_local_schedulers_are_chosen_by_name():
    with use_scheduler("threads") as client:
        assert (client, dask.base.get_scheduler()) == (None, dask.threaded.get)
    assert dask.base.get_scheduler() is dask.get


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheduler": "sync", "workers": 2}, "only one of"),
        ({"memory_limit": "1GiB"}, "Add --workers"),
        ({"workers": 0}, "1 or more"),
        ({"workers": 1, "memory_limit": "2"}, "with its unit"),
        ({"workers": 1, "memory_limit": "plenty"}, "with its unit"),
        ({"scheduler": "thread"}, "nor an address"),
    ],
)
def test_wrong_choices_are_refused(options, message):
    with pytest.raises(DscenError, match=message), use_scheduler(**options):
        pass


@pytest.mark.parametrize("text", [None, "", "[]"])
def test_a_scheduler_file_that_never_comes_is_named(tmp_path, impatient, text):
    file = tmp_path / "scheduler.json"
    if text is not None:
        file.write_text(text)
    with (
        pytest.raises(ConnectionError, match=r"scheduler\.json"),
        use_scheduler(scheduler_file=file),
    ):
        pass


@pytest.mark.parametrize("listens", [False, True])
def test_an_unreachable_scheduler_is_named(impatient, listens):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with (
            pytest.raises(ConnectionError, match=f"Cannot connect .* {address}"),
            use_scheduler(address),
        ):
            pass


@pytest.mark.cluster
def test_a_scheduler_is_found_by_address_by_file_and_by_configuration(tmp_path):
    file = tmp_path / "scheduler.json"
    with threads_cluster(scheduler_kwargs={"scheduler_file": str(file)}) as cluster:
        with use_scheduler(cluster.scheduler_address):
            assert ran_on(cluster)
        with use_scheduler(scheduler_file=file):
            assert ran_on(cluster)
        with dask.config.set(scheduler_address=cluster.scheduler_address), use_scheduler():
            assert ran_on(cluster)
        assert not ran_on(cluster)


@pytest.mark.cluster
def test_tls_comes_from_dasks_configuration(tmp_path, impatient):
    pytest.importorskip("cryptography")
    security = Security.temporary()
    settings = {"distributed.comm.timeouts.connect": "10s"}
    for name in ("ca_file", "client_cert", "client_key"):
        (tmp_path / name).write_text(getattr(security, f"tls_{name}"))
        settings[f"distributed.comm.tls.{name.replace('t_', 't.')}"] = str(tmp_path / name)
    with threads_cluster(protocol="tls://", security=security) as cluster:
        with pytest.raises(DscenError, match="certificates"):
            use_scheduler(cluster.scheduler_address).__enter__()
        with dask.config.set(settings), use_scheduler(cluster.scheduler_address):
            assert ran_on(cluster)


@pytest.mark.cluster
def test_a_scheduler_without_workers_is_refused(impatient):
    with threads_cluster(0) as cluster, Client(cluster):
        with (
            dask.config.set(scheduler="dask.distributed"),
            pytest.raises(DscenError, match="has had no workers"),
        ):
            dscen.extract(ROWS)
        with pytest.raises(ConnectionError, match="has had no workers"):
            use_scheduler(cluster.scheduler_address).__enter__()


@pytest.mark.cluster
def test_an_adaptive_cluster_may_start_without_workers(impatient):
    with threads_cluster(0) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=50)
        with dask.config.set(scheduler="dask.distributed"):
            assert ran_on(cluster)


@pytest.mark.cluster
@pytest.mark.slow
def test_losing_every_worker_for_good_is_no_bad_input(impatient):

    def lose(at):
        if at.stage == "moments" and at.done == 0:
            cluster.scale(0)
            cluster.sync(cluster._correct_state)

    with (
        threads_cluster() as cluster,
        use_scheduler(cluster.scheduler_address),
        pytest.raises(ConnectionError, match="no workers for"),
    ):
        dscen.extract(ROWS, progress=lose)


@pytest.mark.cluster
@pytest.mark.parametrize("patience", ["0s", "1h"])
@pytest.mark.slow
def test_workers_that_their_cluster_will_not_start_again_are_not_awaited(impatient, patience):

    def lose(at):
        if at.stage == "moments" and at.done == 0:
            for worker in list(cluster.workers.values()):
                cluster.sync(worker.close)

    settings = {"distributed.deploy.lost-worker-timeout": patience, "scheduler": "dask.distributed"}
    with (
        threads_cluster() as cluster,
        Client(cluster),
        dask.config.set(settings),
        pytest.raises(ConnectionError, match="no workers for"),
    ):
        dscen.extract(ROWS, progress=lose)


@pytest.mark.cluster
def test_an_adaptive_cluster_that_was_stopped_is_not_awaited(impatient):
    with threads_cluster(0) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1).stop()
        with (
            dask.config.set(scheduler="dask.distributed"),
            pytest.raises(ConnectionError, match="has had no workers"),
        ):
            dscen.extract(ROWS)


class SlowWorker(Worker):
    async def start_unsafe(self):
        await asyncio.sleep(2)
        return await super().start_unsafe()


@pytest.mark.cluster
@pytest.mark.slow
def test_a_requested_worker_is_awaited_beyond_the_timeout():
    settings = {"dscen.worker-timeout": "500ms", "scheduler": "dask.distributed"}
    with threads_cluster(0, worker_class=SlowWorker) as cluster, Client(cluster):
        cluster.scale(1)
        with dask.config.set(settings):
            assert ran_on(cluster)


@pytest.mark.cluster
@pytest.mark.slow
def test_workers_that_stay_paused_for_lack_of_memory_end_the_job(impatient):
    tight = {"distributed.worker.memory.pause": 0.001}
    with dask.config.set(tight), threads_cluster(memory_limit="8GiB") as cluster:
        while cluster.scheduler.running:
            time.sleep(0.05)
        with use_scheduler(cluster.scheduler_address), pytest.raises(OSError, match="paused"):
            dscen.extract(ROWS)


@pytest.mark.cluster
def test_a_job_too_large_for_the_workers_is_refused_before_it_starts():
    wide = np.zeros((3, 150))
    with (
        threads_cluster(memory_limit="256MiB") as cluster,
        use_scheduler(cluster.scheduler_address),
    ):
        assert not dscen.plan(wide).fits
        with pytest.raises(DscenError, match=r"cannot fit.* a worker has 256"):
            dscen.extract(wide)
        assert cluster.scheduler.n_tasks == 0


@pytest.mark.cluster
def test_local_workers_log_errors_until_they_close(capfd):
    def complain(dask_worker):
        log, close = logging.getLogger("distributed.worker"), dask_worker.rpc.close

        async def close_noisily():
            log.error("a heartbeat was cut off")
            await close()

        dask_worker.rpc.close = close_noisily
        log.error("a true failure")

    with use_scheduler(workers=1) as client:
        client.run(complain)
    logged = capfd.readouterr().err
    assert "a true failure" in logged
    assert "heartbeat" not in logged
