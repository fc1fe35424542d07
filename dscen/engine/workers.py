"""Looking after a cluster's workers: that they are there, and can do dscen's work."""

import logging
import operator
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import cloudpickle
import dask
import numpy as np
from dask.task_spec import Task
from dask.utils import parse_timedelta
from distributed import Client, Worker, WorkerPlugin
from distributed.comm import CommClosedError

from dscen.engine.dask_internals import expects_workers, plain_task
from dscen.engine.schedulers import ClusterError
from dscen.errors import DscenError, warn
from dscen.io import redact
from dscen.version import call_on_build, this_build

WAIT_SETTING = "dscen.worker-timeout"
FIRST_WAIT, LATER_WAIT = 10.0, 600.0
"""Seconds to wait for a first worker, and for another once all have been lost."""


def require_workers(client: Client) -> None:
    """Refuse a cluster without workers, or with any that lack this build of dscen."""
    deadline = time.monotonic() + patience(FIRST_WAIT)
    # Where Dask does not tell whether workers will come, the later and longer wait applies.
    while not n_threads(client) and expects_workers(client.cluster) is False:
        if time.monotonic() > deadline:
            raise ClusterError(
                f"The Dask scheduler at {address_of(client)} has no workers, and none came in "
                f"{patience(FIRST_WAIT):g} s.\nStart some with `dask worker {address_of(client)}`"
                ", or wait longer by setting DASK_DSCEN__WORKER_TIMEOUT=10m."
            )
        time.sleep(0.1)
    require_same_dscen(client)


def require_same_dscen(client: Client, addresses: list[str] | None = None) -> None:
    """Refuse a scheduler, or any of these workers or of all, that has another build of dscen."""

    # It is nested, so that it is sent as code and runs where dscen is not installed.
    def installed_build() -> str:
        try:
            dscen = __import__("dscen")
        except ImportError:
            return ""
        try:
            return f"{dscen.__version__}+{dscen.version.source_digest()}"
        except AttributeError:  # Version 0.1.0 has no digest.
            return str(getattr(dscen, "__version__", ""))

    found = client.run(installed_build, workers=addresses, on_error="ignore")
    builds = {f"worker {address}": build for address, build in sorted(found.items())}
    # The scheduler needs dscen too, since it unpickles the graphs.
    builds[f"scheduler {address_of(client)}"] = client.run_on_scheduler(installed_build)
    wrong = [(who, build) for who, build in builds.items() if build != this_build()]
    if wrong:
        who, build = wrong[0]
        symptom = f"has dscen version {build}" if build else "does not have dscen installed"
        others = f" ({len(wrong) - 1} more in the cluster differ too)" if len(wrong) > 1 else ""
        raise DscenError(
            f"The Dask {who} {symptom}, but this client has version {this_build()}{others}.\n"
            "Install the same build of dscen for the scheduler and all workers, and restart them. "
            "What follows the + is a digest of the source."
        )


def guarded_task(
    key: Any, function: Callable[..., Any], *arguments: Any, reads: bool = False
) -> Task:
    """Make a task that fails on a worker with another build, which may join at any time.

    The function is unpickled inside the task, since a worker that cannot unpickle the task itself
    shuts down without telling why. Its arrays travel beside the pickle, so they are not copied.
    """
    buffers: list[pickle.PickleBuffer] = []
    guarded = partial(call_on_build, this_build(), function)
    pickled = cloudpickle.dumps(guarded, protocol=5, buffer_callback=buffers.append)
    arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
    unpickle = Task(None, partial(pickle.loads, pickled, buffers=arrays))
    return plain_task(key, operator.call, unpickle, *arguments, reads=reads)


@contextmanager
def other_builds_named(client: Client) -> Iterator[None]:
    """Where the work fails, name any worker whose build of dscen may be the cause."""
    try:
        yield
    except (CancelledError, CommClosedError, ClusterError):
        raise
    except Exception:
        with suppress(OSError, RuntimeError, CancelledError):  # The scheduler may be gone.
            if client.status == "running":
                require_same_dscen(client)
        raise


class WorkerWatch:
    """Notices when a running job has no workers left, or gains one with another build."""

    def __init__(self, client: Client):
        self._client = client
        self._last_seen = time.monotonic()
        self._warned = False
        self._checked: set[str] = set()  # A worker may also have joined between two passes.

    def check(self) -> None:
        """Raise an error if waiting longer would be in vain."""
        # A worker that cannot unpickle a task's inputs waits for them for ever.
        if unchecked := _addresses(self._client) - self._checked:
            require_same_dscen(self._client, sorted(unchecked))
            self._checked |= unchecked
        # A few workers' details are enough nearly always, and a thousand's are slow to send.
        states = self._states(5)
        states = states if "running" in states else self._states(-1)
        if "running" in states:
            self._last_seen, self._warned = time.monotonic(), False
            return
        absent = time.monotonic() - self._last_seen
        state = "only workers paused by a lack of memory" if "paused" in states else "no workers"
        symptom = f"The Dask scheduler at {address_of(self._client)} has had {state} for"
        if absent > patience(LATER_WAIT) and (states or not expects_workers(self._client.cluster)):
            raise ClusterError(
                f"{symptom} {absent:.0f} s.\nStart workers with the memory that `dscen plan` "
                "advises. With --checkpoint (checkpoint=), a rerun goes on where this one stopped."
            )
        if absent > 3 * FIRST_WAIT and not self._warned:
            self._warned = True
            warn(f"{symptom} {absent:.0f} s; waiting.")

    def _states(self, n_workers: int) -> set[str]:
        info: Any = self._client.scheduler_info(n_workers)
        return {worker["status"] for worker in info["workers"].values()}


class QuietClosing(WorkerPlugin):
    """Silences a closing worker, which would log a traceback if a heartbeat were under way."""

    def teardown(self, worker: Worker) -> None:
        logging.getLogger("distributed.worker").disabled = True


def patience(default: float) -> float:
    return float(parse_timedelta(dask.config.get(WAIT_SETTING, default)))


def n_threads(client: Client) -> int:
    threads: Any = client.nthreads()
    return sum(threads.values())


def _addresses(client: Client) -> set[str]:
    threads: Any = client.nthreads()
    return set(threads)


def address_of(client: Client) -> str:
    return redact(getattr(client.scheduler, "address", "an unknown address"))
