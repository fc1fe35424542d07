"""Running a pass on a Dask cluster.

The running total is kept on the client, so a lost worker costs only the legs under way.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import distributed
from dask.task_spec import TaskRef
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from dscen.engine import workers
from dscen.engine.dask_internals import is_adapting
from dscen.engine.schedulers import ClusterError
from dscen.engine.tasks import LegGraph, Pass, Subtotal, identity, merge
from dscen.errors import silenced
from dscen.io.retries import TASK_WAITS

TASKS_AHEAD = 3
"""With so many tasks for each thread none waits, and results do not pile up."""

_RERUN = "With --checkpoint (checkpoint=), a rerun goes on where this one stopped."


def run_remotely(
    client: Client, work: Pass, done: Subtotal | None, report: Callable[[Subtotal], None]
) -> None:
    """Run the legs after `done`, and `report` the running total as it grows."""
    waiting = deque(work.legs_after(done))
    running: deque[Future] = deque()
    with _explained(client), workers.other_builds_named(client), _own_thread_freed():
        statistic = _send_statistic(client, work)
        watch = workers.WorkerWatch(client)
        try:
            while waiting or running:
                running.extend(_submit(client, work, waiting, len(running)))
                if not _is_ready(running[0]):
                    watch.check()
                    continue
                done = merge(work.statistic, done, running[0].result())
                running.popleft().release()  # Not left to the garbage collector, which may be late.
                report(done)
        finally:
            for future in (*running, statistic):
                future.release()


def _own_thread_freed() -> AbstractContextManager[Any]:
    """Inside a task, give up the task's thread, which may be the cluster's only one."""
    try:
        distributed.get_worker()
    except ValueError:
        return nullcontext()
    return distributed.worker_client()


def _send_statistic(client: Client, work: Pass) -> Future:
    """Send it as a task's result, which Dask makes anew if it is lost, unlike scattered data."""
    key = work.key("dscen-statistic", 0)
    graph = LegGraph(
        {key: workers.guarded_task(key, partial(identity, work.statistic), reads=True)}
    )
    # This is what that warning advises: one copy, which all tasks share.
    with silenced("Sending large graph"):
        return client.get(graph.with_inputs(), key, sync=False, priority=1)


def _submit(client: Client, work: Pass, waiting: deque[int], n_running: int) -> list[Future]:
    """Start as many of the waiting legs as the workers of the moment have room for."""
    if not waiting:
        return []
    statistic = TaskRef(work.key("dscen-statistic", 0))
    n_tasks = TASKS_AHEAD * max(workers.n_threads(client), 1)
    room = 1 + math.ceil(n_tasks / work.leg_length) - n_running
    if is_adapting(client.cluster):
        room = len(waiting)  # Such a cluster grows only with the work that it can see.
    futures: list[Future] = []
    while waiting and len(futures) < room:
        leg = waiting.popleft()
        graph = work.graph([leg], statistic, workers.guarded_task)
        if graph.inputs:
            legs = [leg, *(waiting.popleft() for _ in range(len(waiting)))]
            return _submit_together(client, work, legs, statistic)
        futures += client.get(graph.with_inputs(), graph.results, sync=False, priority=-leg)
    return futures


def _submit_together(client: Client, work: Pass, legs: list[int], statistic: Any) -> list[Future]:
    """Submit legs as one graph: those of a user's Dask graph may share work."""
    graph = work.graph(legs, statistic, workers.guarded_task)
    return client.get(graph.with_inputs(), graph.results, sync=False, retries=len(TASK_WAITS))


def _is_ready(future: Future) -> bool:
    with suppress(TimeoutError):
        future.exception(timeout=1)
    return future.done()


@contextmanager
def _explained(client: Client) -> Iterator[None]:
    address = workers.address_of(client)
    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"{error.allowed_failures + 1} workers in a row died on the same task, most likely "
            "for lack of memory; their logs say more.\nGive each the memory that `dscen plan` "
            f"projects, or fewer threads. {_RERUN}"
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise ClusterError(
            f"The Dask scheduler at {address} went away or cancelled the work.\n{_RERUN}"
        ) from error
