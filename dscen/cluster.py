"""Choosing where dscen's passes run."""

import asyncio
import json
import logging
import os
import re
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
from dask.utils import parse_timedelta

from dscen.arguments import whole_number
from dscen.engine.running import require_ready
from dscen.engine.schedulers import ClusterError, machine_memory, worker_bytes
from dscen.errors import DscenError
from dscen.io import redact

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["use_scheduler"]

CONNECT_SECONDS = 10.0

_LOCAL = {"sync": "synchronous", "synchronous": "synchronous", "threads": "threads"}
_LOOPBACK = "127.0.0.1"
_CONNECT_SETTING = "distributed.comm.timeouts.connect"
_DASKS_DEFAULT = "30s"
_WORKERS_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
_KEPT_MEMORY = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**25}
"""Under Dask's own threshold, faulting in each chunk's pages can take longer than all its sums."""

_lock = threading.Lock()
_open_blocks: dict[object, Any] = {}
"""The scheduler of each `use_scheduler` block under way, in any thread."""
_changes = ExitStack()


@contextmanager
def use_scheduler(
    scheduler: str | None = None,
    *,
    workers: int | None = None,
    scheduler_file: str | os.PathLike[str] | None = None,
    memory_limit: str | int | None = None,
) -> Iterator["Client | None"]:
    """Run the block on a Dask scheduler, and give its client if it is a cluster's.

    Without arguments, Dask's configuration decides: its `scheduler-address`
    (DASK_SCHEDULER_ADDRESS) or `scheduler-file`, else this machine's cores.

    Args:
        scheduler: "sync" for one thread, "threads", or the address of a running scheduler.
        workers: Starts so many single-threaded processes, which listen on loopback only.
        scheduler_file: The file in which a running scheduler wrote its address.
        memory_limit: The memory of each of the `workers`, in bytes or as "2GiB". By default they
            share the machine's equally.

    Example:
        >>> import numpy as np
        >>> import dscen
        >>> from dscen.cluster import use_scheduler
        >>> panel = np.random.default_rng(0).normal(size=(1000, 2))
        >>> with use_scheduler("threads"):  # Or workers=4, or "tcp://HOST:8786".
        ...     scenarios = dscen.extract(panel, tails=False)
        >>> scenarios.exact
        True
    """
    if sum(choice is not None for choice in (scheduler, workers, scheduler_file)) > 1:
        raise DscenError("Give only one of --scheduler, --scheduler-file and --workers.")
    if memory_limit is not None and workers is None:
        raise DscenError(
            "--memory-limit applies to the workers that --workers starts. Add --workers N, or "
            "set the limit where your cluster's workers are started."
        )
    if scheduler is None and workers is None and scheduler_file is None:
        scheduler = dask.config.get("scheduler-address", None) or None
        scheduler_file = None if scheduler else dask.config.get("scheduler-file", None) or None
    if scheduler_file is not None:
        scheduler = _address_in(Path(scheduler_file))
    if scheduler is None and workers is None:
        yield None
    elif scheduler in _LOCAL:
        with _default_scheduler(_LOCAL[scheduler]):
            yield None
    else:
        start = _local_cluster(workers, memory_limit) if scheduler is None else _connect(scheduler)
        # Workers copy the configuration as they start, so the scheduler is set only after that. It
        # is set by name, since a nanny pickles the configuration when it replaces a worker.
        with (
            _default_scheduler(dask.config.get("scheduler", None)),
            start as client,
            _default_scheduler("dask.distributed"),
        ):
            require_ready(client.get)
            yield client


@contextmanager
def _default_scheduler(name: Any) -> Iterator[None]:
    """Set Dask's scheduler. Threads may end their blocks in any order, so the last restores."""
    block = object()
    with _lock:
        _open_blocks[block] = name
        _changes.enter_context(dask.config.set(scheduler=name))
    try:
        yield
    finally:
        with _lock:
            del _open_blocks[block]
            if _open_blocks:
                dask.config.set(scheduler=next(reversed(_open_blocks.values())))
            else:
                _changes.close()


@contextmanager
def _local_cluster(workers: Any, memory_limit: str | int | None) -> Iterator["Client"]:
    from distributed import Client, LocalCluster

    workers = whole_number("--workers", workers, 1)
    # Dask's own default gives each worker one core's share, however few workers there are.
    limit = machine_memory() // workers if memory_limit is None else worker_bytes(memory_limit)
    environment = dask.config.get(_WORKERS_ENVIRONMENT) | _KEPT_MEMORY
    # Dask would soon give up for good a worker that its nanny is slow to replace.
    settings = {_WORKERS_ENVIRONMENT: environment, "distributed.deploy.lost-worker-timeout": "999h"}
    with _lock:
        _changes.enter_context(dask.config.set(settings))
        # A nanny puts its workers' variables into this process's environment too.
        for name in {*environment, "PYTHONHASHSEED", "__DASK_PARENT_PID"} - os.environ.keys():
            _changes.callback(os.environ.pop, name, None)
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=limit,
        host=_LOOPBACK,
        # Even without a dashboard there are HTTP servers, by default on every interface.
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        yield client
        # A closing worker would log a traceback if a heartbeat were under way.
        client.run(logging.disable, on_error="ignore")


@contextmanager
def _connect(address: str) -> Iterator["Client"]:
    from distributed import Client

    if not address.rpartition(":")[2].isdigit():
        raise DscenError(
            f'The scheduler "{redact(address)}" is neither "sync", "threads" nor an address.\n'
            "An address has a port, as in tcp://HOST:8786 or tls://HOST:8786."
        )
    # The greeting runs in a thread, since the caller may be inside an event loop, as in a notebook.
    pool = ThreadPoolExecutor(1)
    try:
        greeting = pool.submit(asyncio.run, _greet(address, _connect_seconds()))
        pool.shutdown(wait=False)
        greeting.result()
        client = Client(address, timeout=_connect_seconds())
    except Exception as error:  # A wrong address or certificate can raise almost anything.
        cause = re.sub("^in <.*?>: ", "", redact(error.__cause__ or error)).rstrip(".")
        raise ClusterError(
            f"Cannot connect to the Dask scheduler at {redact(address)}: "
            f"{cause or 'it does not answer as a Dask scheduler'}.\n"
            "Check that it runs, that this machine can reach its port, and for tls:// the "
            "certificates under distributed.comm.tls in Dask's configuration."
        ) from None
    with client:
        yield client


async def _greet(address: str, seconds: float) -> None:
    """Connect once, since a client would wait for ever on a port that accepts and stays silent."""
    from distributed import Security, connect

    arguments = Security().get_connection_args("client")
    comm = await asyncio.wait_for(connect(address, seconds, **arguments), seconds + 1)
    await comm.close()


def _connect_seconds() -> float:
    """Return the timeout that the user configured, or one below Dask's default of 30 s."""
    configured = dask.config.get(_CONNECT_SETTING, _DASKS_DEFAULT)
    return CONNECT_SECONDS if configured == _DASKS_DEFAULT else float(parse_timedelta(configured))


def _address_in(file: Path) -> str:
    """Read a scheduler file. It may still be on its way, so wait, but not for ever as Dask does."""
    seconds = _connect_seconds()
    deadline = time.monotonic() + seconds
    while True:
        try:
            return str(json.loads(file.read_text())["address"])
        except OSError as error:
            cause = error.strerror
        except (ValueError, KeyError, TypeError):
            cause = "it holds no scheduler's address"
        if time.monotonic() > deadline:
            raise ClusterError(
                f"Cannot use the scheduler file {file} after {seconds:g} s: {cause}.\n"
                f"Start the scheduler with `dask scheduler --scheduler-file {file}`, on a disk "
                "that this machine shares."
            )
        time.sleep(0.1)
