"""Running tasks on a Dask cluster, whose workers must be there and have this build of dscen."""

import operator
import pickle
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import nullcontext, suppress
from functools import partial
from importlib import import_module
from typing import Any

import cloudpickle
import dask
import distributed
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker, SpecCluster, Status
from distributed.comm import CommClosedError

from dscen.engine.schedulers import TASKS_AHEAD, ClusterError, is_inside_task, threads_of
from dscen.engine.work import Tree, Work, abandon
from dscen.errors import DscenError, silenced
from dscen.io import redact
from dscen.version import call_on_build, this_build

FIRST_WAIT, LATER_WAIT = 10.0, 600.0
"""Seconds to wait for a first worker, and for another once all have been lost."""

_SETTLING_SECONDS = 3.0
_RERUN = "With --checkpoint (checkpoint=), a rerun goes on where this one stopped."


def run_on_cluster(
    client: Client, work: Work, trees: Iterable[Tree], take: Callable[[Any], None]
) -> None:
    """Do `running.run` on a cluster, and explain the ways in which that fails."""
    try:
        # Inside a task, give up that task's thread, which may be the cluster's only one.
        with distributed.worker_client() if is_inside_task() else nullcontext():
            _run_few_ahead(client, work, trees, take)
    except (CancelledError, CommClosedError) as error:
        raise ClusterError(
            f"The Dask scheduler at {_address_of(client)} went away or cancelled the work.\n"
            f"{_RERUN}"
        ) from error
    except Exception as error:
        with suppress(OSError, RuntimeError, CancelledError):  # The scheduler may be gone.
            _require_this_build(client)
        if isinstance(error, KilledWorker):
            raise ClusterError(
                f"{error.allowed_failures + 1} workers in a row died on the same task, most likely "
                "for lack of memory; their logs say more.\nGive each the memory that `dscen plan` "
                f"projects, or fewer threads. {_RERUN}"
            ) from error
        raise


def _run_few_ahead(
    client: Client, work: Work, trees: Iterable[Tree], take: Callable[[Any], None]
) -> None:
    """Take each result to the client, so that a lost worker costs only the trees that it had."""
    trees, shared, checked = iter(trees), _send(client, work), set[str]()
    running: deque[Future] = deque()

    def take_first() -> None:
        while not running[0].done():
            with suppress(TimeoutError):
                running[0].exception(timeout=1)
                break
            _await_worker(client, LATER_WAIT)
            # A worker of another build that cannot unpickle a task's inputs waits for ever.
            if (workers := set(client.nthreads())) - checked:
                _require_this_build(client)
                checked.update(workers)
        take(running[0].result())
        running.popleft().release()  # The garbage collector may be late.

    try:
        for tree in trees:
            # An adaptive cluster grows only with the work that it sees, and the trees that read a
            # user's Dask graph may share work. So there all go together.
            is_together = _is_adapting(client.cluster) or isinstance(tree[0], Delayed)
            batch = [tree, *trees] if is_together else [tree]
            graph, keys = work.graph(batch, TaskRef(shared.key), _guarded_task)
            running.extend(client.get(graph, keys, sync=False, priority=-keys[0][1]))
            while (len(running) - 1) * len(tree) >= TASKS_AHEAD * threads_of(client.get):
                take_first()
        while running:
            take_first()
    finally:
        if running and client.status == "running":
            # Releasing does not stop a task that has begun, and Dask would not tell its end.
            with suppress(Exception):
                client.run(abandon, work.token, on_error="ignore")
                distributed.wait(list(running), timeout=_SETTLING_SECONDS)
        for future in (*running, shared):
            future.release()


def _send(client: Client, work: Work) -> Future:
    """Send it as a task's result, which Dask makes anew if it is lost, unlike scattered data."""
    key = work.new_key("work")
    tasks: Any = {key: _guarded_task(key, partial(operator.getitem, [work], 0))}
    # This is what that warning advises: one copy, which all tasks share.
    with silenced("Sending large graph"):
        return client.get(HighLevelGraph.from_collections(key[0], tasks), key, sync=False)


def _guarded_task(key: Any, function: Callable[..., Any], *arguments: Any, **options: Any) -> Task:
    """Make a task that fails on a worker with another build, which may join at any time.

    The function is unpickled inside the task, since a worker that cannot unpickle the task itself
    shuts down without telling why.
    """
    pickled = cloudpickle.dumps(partial(call_on_build, this_build(), function))
    return Task(key, operator.call, Task(None, pickle.loads, pickled), *arguments, **options)


def require_workers(client: Client) -> None:
    """Refuse a cluster without workers, or with any that lack this build of dscen."""
    if not client.nthreads() and not _expects_workers(client.cluster):
        _await_worker(client, FIRST_WAIT)
    _require_this_build(client)


def _await_worker(client: Client, default_seconds: float) -> None:
    """Return once a worker runs. After the timeout, raise an error unless more are expected."""
    seconds = parse_timedelta(dask.config.get("dscen.worker-timeout", default_seconds))
    try:
        client.wait_for_workers(1, timeout=max(seconds, 0.01))  # To Dask, 0 means no limit.
    except TimeoutError:
        are_paused, address = bool(client.nthreads()), _address_of(client)
        if are_paused or not _expects_workers(client.cluster):
            state = "only workers paused by a lack of memory" if are_paused else "no workers"
            raise ClusterError(
                f"The Dask scheduler at {address} has had {state} for {seconds:g} s.\nStart some "
                f"with `dask worker {address}` and the memory that `dscen plan` advises, or wait "
                f"longer by setting DASK_DSCEN__WORKER_TIMEOUT=1h. {_RERUN}"
            ) from None


def _require_this_build(client: Client) -> None:
    """Refuse a scheduler or any worker that has another build of dscen."""

    # It is nested, so that it is sent as code and runs where dscen is not installed.
    def installed_build() -> str:
        try:
            return str(import_module("dscen.version").this_build())
        except ImportError:
            return ""

    found = client.run(installed_build, on_error="ignore")
    builds = {f"worker {address}": build for address, build in sorted(found.items())}
    # The scheduler needs dscen too, since it unpickles the graphs.
    builds[f"scheduler {_address_of(client)}"] = client.run_on_scheduler(installed_build)
    for who, build in builds.items():
        if build != this_build():
            symptom = f"has dscen version {build}" if build else "does not have dscen 0.2 or later"
            raise DscenError(
                f"The Dask {who} {symptom}, but this client has version {this_build()}.\n"
                "Install the same build of dscen for the scheduler and all workers, and restart "
                "them. What follows the + is a digest of the source."
            )


def _is_adapting(cluster: Any) -> bool:
    """Tell whether a cluster object starts workers when there is work."""
    # Dask has no public name for this. A scaler that was stopped stays, but has no callback.
    scaler = getattr(cluster, "_adaptive", None)
    return scaler is not None and scaler.periodic_callback is not None


def _expects_workers(cluster: Any) -> bool:
    """Tell whether workers are queued, starting or due once there is work."""
    if not isinstance(cluster, SpecCluster):
        return cluster is not None  # Another kind of cluster object does not tell.
    # A lost worker stays in the spec, but nothing starts it again.
    states = {worker.status for worker in list(cluster.workers.values())}
    is_starting = bool(cluster.worker_spec) and cluster._lock.locked()
    return is_starting or _is_adapting(cluster) or bool(states - {Status.closed, Status.failed})


def _address_of(client: Client) -> str:
    return redact(getattr(client.scheduler, "address", "an unknown address"))
