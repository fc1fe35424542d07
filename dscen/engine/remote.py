"""Running a pass on a Dask cluster.

The running total is kept on the client, so a lost worker costs only the legs under way.
"""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import distributed
from dask.task_spec import DataNode, TaskRef
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError
from distributed.worker import thread_state

from dscen.engine import workers
from dscen.engine.schedulers import ClusterError
from dscen.engine.tasks import LegGraph, Pass, Subtotal, merge
from dscen.errors import silenced
from dscen.storage.retries import TASK_WAITS

TASKS_AHEAD = 3
"""For each thread: enough that none waits, and few enough that results do not pile up."""

_RERUN = "With --checkpoint (checkpoint=), a rerun goes on where this one stopped."


def run_remotely(
    client: Client, work: Pass, done: Subtotal | None, report: Callable[[Subtotal], None]
) -> None:
    """Run the legs after `done`, and `report` the running total as it grows."""
    waiting = deque(work.legs_after(done))
    running: deque[Future] = deque()
    # Called from a task, this must give up its thread, which may be the cluster's only one.
    in_task = getattr(thread_state, "key", None)
    with _explained(client), distributed.worker_client() if in_task else nullcontext():
        reduction = _send_reduction(client, work)
        watch = workers.WorkerWatch(client)
        try:
            while waiting or running:
                running.extend(_submit(client, work, waiting, len(running)))
                if not _is_ready(running[0]):
                    watch.look()
                    continue
                done = merge(work.reduction, done, running[0].result())
                running.popleft().release()  # Not left to the garbage collector, which may be late.
                report(done)
        finally:
            for future in (*running, reduction):
                future.release()


def _send_reduction(client: Client, work: Pass) -> Future:
    """As a task's result, which Dask makes anew if it is lost; scattered data would be gone."""
    key = work.key("dscen-reduction", 0)
    graph = LegGraph({key: DataNode(key, work.reduction)})
    # This is what that warning advises: one copy, which all tasks share.
    with silenced("Sending large graph"):
        return client.get(graph.with_inputs(), key, sync=False, priority=1)


def _submit(client: Client, work: Pass, waiting: deque[int], n_running: int) -> list[Future]:
    """Start as many of the waiting legs as the workers of the moment have room for."""
    if not waiting:
        return []
    reduction = TaskRef(work.key("dscen-reduction", 0))
    room = 1 + -(-TASKS_AHEAD * max(workers.n_threads(client), 1) // work.leg_length) - n_running
    if client.cluster is not None and getattr(client.cluster, "_adaptive", None):
        room = len(waiting)  # It grows only with the work that it can see.
    futures: list[Future] = []
    while waiting and len(futures) < room:
        leg = waiting.popleft()
        graph = work.graph([leg], reduction)
        if graph.inputs:
            legs = [leg, *(waiting.popleft() for _ in range(len(waiting)))]
            return _submit_together(client, work, legs, reduction)
        futures += client.get(graph.with_inputs(), graph.results, sync=False, priority=-leg)
    return futures


def _submit_together(client: Client, work: Pass, legs: list[int], reduction: Any) -> list[Future]:
    """The legs of a user's Dask graph may share work, which separate graphs would repeat."""
    graph = work.graph(legs, reduction)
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
        workers.require_same_dscen(client)
        raise ClusterError(
            f"{error.allowed_failures + 1} workers in a row died on the same task, most likely "
            "for lack of memory; their logs say more.\nGive each the memory that `dscen plan` "
            f"projects, or fewer threads. {_RERUN}"
        ) from error
    except ImportError:
        workers.require_same_dscen(client)
        raise
    except (CancelledError, CommClosedError) as error:
        raise ClusterError(
            f"The Dask scheduler at {address} went away or cancelled the work.\n{_RERUN}"
        ) from error
