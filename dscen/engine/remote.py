"""Running tasks on a Dask cluster, whose workers must be there and have this build of dscen."""

import logging
import operator
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from importlib import import_module
from typing import Any

import cloudpickle
import dask
import distributed
import numpy as np
from dask.task_spec import Task, TaskRef
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker, SpecCluster, Status, Worker, WorkerPlugin
from distributed.comm import CommClosedError
from distributed.deploy import Cluster

from dscen.engine.schedulers import TASKS_AHEAD, ClusterError, is_inside_task
from dscen.engine.tasks import Graph, Key, abandon, plain_task
from dscen.errors import DscenError, silenced, warn
from dscen.io import redact
from dscen.version import call_on_build, this_build

WAIT_SETTING = "dscen.worker-timeout"
FIRST_WAIT, LATER_WAIT = 10.0, 600.0
"""Seconds to wait for a first worker, and for another once all have been lost."""

_SETTLING_SECONDS = 3.0
_RERUN = "With --checkpoint (checkpoint=), a rerun goes on where this one stopped."


@contextmanager
def results_on(
    client: Client,
    token: str,
    shared: Any,
    add_tasks: Callable[[Graph, TaskRef], None],
    *,
    waits_for_tasks: bool = False,
) -> Iterator[Iterator[Any]]:
    """Give the results of one graph after another, of which only a few run ahead.

    `add_tasks` fills the next graph, or leaves it empty at the end. It gets `shared` by reference.
    """
    watch = _WorkerWatch(client)
    running: deque[tuple[Future, float]] = deque()
    """The results to come, each with the number of tasks that it takes."""

    def submit(reference: TaskRef) -> bool:
        """Start as many graphs as the workers of the moment have room for."""
        room = TASKS_AHEAD * max(sum(_threads_by_worker(client).values()), 1)
        # The first result is about to be taken, and so needs no room.
        while sum(n_tasks for _, n_tasks in list(running)[1:]) < room:
            add_tasks(graph := Graph(token, _guarded_task), reference)
            if not graph.results:
                return False
            priority = -graph.results[0][1]
            futures = client.get(graph.for_cluster(), graph.results, sync=False, priority=priority)
            # A tree of n tasks has n - 1 merges beside them.
            n_tasks = (len(graph.tasks) / len(futures) + 1) / 2
            running.extend((future, n_tasks) for future in futures)
        return True

    def results(reference: TaskRef) -> Iterator[Any]:
        has_more = True
        while (has_more := has_more and submit(reference)) or running:
            future = running[0][0]
            with suppress(TimeoutError):
                future.exception(timeout=1)
            if future.done():
                yield future.result()
                running.popleft()[0].release()  # The garbage collector may be late.
            else:
                watch.check()

    # Inside a task, give up that task's thread, which may be the cluster's only one.
    with _explained(client), distributed.worker_client() if is_inside_task() else nullcontext():
        sent = _send(client, token, shared)
        try:
            yield results(TaskRef(sent.key))
        finally:
            futures = [future for future, _ in running]
            if futures and waits_for_tasks and client.status == "running":
                # Releasing does not stop a task that has begun, and Dask would not tell its end.
                with suppress(Exception):
                    client.run(abandon, token, on_error="ignore")
                    distributed.wait(futures, timeout=_SETTLING_SECONDS)
            for future in (*futures, sent):
                future.release()


def _send(client: Client, token: str, shared: Any) -> Future:
    """Send it as a task's result, which Dask makes anew if it is lost, unlike scattered data."""
    graph = Graph(token, _guarded_task)
    key = graph.add("shared", 0, partial(operator.getitem, [shared], 0), reads=True)
    # This is what that warning advises: one copy, which all tasks share.
    with silenced("Sending large graph"):
        return client.get(graph.for_cluster(), key, sync=False, priority=1)


def _guarded_task(
    key: Key, function: Callable[..., Any], *arguments: Any, reads: bool = False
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
def _explained(client: Client) -> Iterator[None]:
    address = _address_of(client)
    try:
        yield
    except (CancelledError, CommClosedError) as error:
        raise ClusterError(
            f"The Dask scheduler at {address} went away or cancelled the work.\n{_RERUN}"
        ) from error
    except ClusterError:
        raise
    except Exception as error:
        with suppress(OSError, RuntimeError, CancelledError):  # The scheduler may be gone.
            if client.status == "running":
                _require_this_build(client)
        if isinstance(error, KilledWorker):
            raise ClusterError(
                f"{error.allowed_failures + 1} workers in a row died on the same task, most likely "
                "for lack of memory; their logs say more.\nGive each the memory that `dscen plan` "
                f"projects, or fewer threads. {_RERUN}"
            ) from error
        raise


def require_workers(client: Client) -> None:
    """Refuse a cluster without workers, or with any that lack this build of dscen."""
    if not _threads_by_worker(client) and not _expects_workers(client.cluster):
        try:
            client.wait_for_workers(1, timeout=_patience(FIRST_WAIT))
        except TimeoutError:
            raise ClusterError(
                f"The Dask scheduler at {_address_of(client)} has no workers, and none came in "
                f"{_patience(FIRST_WAIT):g} s.\nStart some with `dask worker {_address_of(client)}`"
                ", or wait longer by setting DASK_DSCEN__WORKER_TIMEOUT=10m."
            ) from None
    _require_this_build(client)


def _require_this_build(client: Client, addresses: list[str] | None = None) -> None:
    """Refuse a scheduler, or any of these workers or of all, that has another build of dscen."""

    # It is nested, so that it is sent as code and runs where dscen is not installed.
    def installed_build() -> str:
        try:
            return str(import_module("dscen.version").this_build())
        except ImportError:
            return ""

    found = client.run(installed_build, workers=addresses, on_error="ignore")
    builds = {f"worker {address}": build for address, build in sorted(found.items())}
    # The scheduler needs dscen too, since it unpickles the graphs.
    builds[f"scheduler {_address_of(client)}"] = client.run_on_scheduler(installed_build)
    if wrong := [(who, build) for who, build in builds.items() if build != this_build()]:
        who, build = wrong[0]
        symptom = f"has dscen version {build}" if build else "does not have dscen 0.2 or later"
        others = f" ({len(wrong) - 1} more in the cluster differ too)" if len(wrong) > 1 else ""
        raise DscenError(
            f"The Dask {who} {symptom}, but this client has version {this_build()}{others}.\n"
            "Install the same build of dscen for the scheduler and all workers, and restart them. "
            "What follows the + is a digest of the source."
        )


class _WorkerWatch:
    """Notices when a running job has no workers left, or gains one with another build."""

    def __init__(self, client: Client):
        self._client, self._last_seen, self._warned = client, time.monotonic(), False
        self._checked: set[str] = set()

    def check(self) -> None:
        """Raise an error if waiting longer would be in vain."""
        client = self._client
        # A worker that cannot unpickle a task's inputs waits for them for ever.
        if unchecked := _threads_by_worker(client).keys() - self._checked:
            _require_this_build(client, sorted(unchecked))
            self._checked |= unchecked
        # A few workers' details are enough nearly always, and a thousand's are slow to send.
        if "running" in self._states(5) or "running" in (states := self._states(-1)):
            self._last_seen, self._warned = time.monotonic(), False
            return
        absent = time.monotonic() - self._last_seen
        state = "only workers paused by a lack of memory" if "paused" in states else "no workers"
        symptom = f"The Dask scheduler at {_address_of(client)} has had {state} for {absent:.0f} s"
        if absent > _patience(LATER_WAIT) and (states or not _expects_workers(client.cluster)):
            raise ClusterError(
                f"{symptom}.\nStart workers with the memory that `dscen plan` advises. {_RERUN}"
            )
        if absent > 3 * FIRST_WAIT and not self._warned:
            self._warned = True
            warn(f"{symptom}; waiting.")

    def _states(self, n_workers: int) -> set[str]:
        info: Any = self._client.scheduler_info(n_workers)
        return {worker["status"] for worker in info["workers"].values()}


class QuietClosing(WorkerPlugin):
    """Silences a closing worker, which would log a traceback if a heartbeat were under way."""

    def teardown(self, worker: Worker) -> None:
        logging.getLogger("distributed.worker").disabled = True


def is_adapting(cluster: Any) -> bool:
    """Tell whether a cluster object starts workers when there is work."""
    # Dask has no public name for this. A scaler that was stopped stays, but has no callback.
    scaler = cluster._adaptive if isinstance(cluster, Cluster) else None
    return scaler is not None and scaler.periodic_callback is not None


def _expects_workers(cluster: Any) -> bool:
    """Tell whether workers are queued, starting or due once there is work."""
    if not isinstance(cluster, SpecCluster):
        return cluster is not None  # Another kind of cluster object does not tell.
    # A lost worker stays in the spec, but nothing starts it again.
    states = {worker.status for worker in list(cluster.workers.values())}
    is_starting = bool(cluster.worker_spec) and cluster._lock.locked()
    return is_starting or is_adapting(cluster) or bool(states - {Status.closed, Status.failed})


def _patience(default: float) -> float:
    return float(parse_timedelta(dask.config.get(WAIT_SETTING, default)))


def _threads_by_worker(client: Client) -> dict[str, int]:
    threads: Any = client.nthreads()
    return threads


def _address_of(client: Client) -> str:
    return redact(getattr(client.scheduler, "address", "an unknown address"))
