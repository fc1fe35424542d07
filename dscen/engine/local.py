"""Running a pass on one of Dask's single-machine schedulers."""

from collections.abc import Callable
from typing import Any

import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.local import get_sync
from dask.task_spec import Task, TaskRef

from dscen.engine.relay import Relay
from dscen.engine.schedulers import current_capacity
from dscen.engine.tasks import Key, Pass, Subtotal, merge
from dscen.errors import DscenError
from dscen.storage.retries import TASK_WAITS, retried

_TOTAL = "dscen-total"


def run_locally(
    get: Callable[..., Any], work: Pass, done: Subtotal | None, report: Callable[[Subtotal], None]
) -> None:
    """Run the legs after `done`, and `report` the running total as it grows."""

    def advance(key: Any, total: Any, *_: Any) -> None:
        nonlocal done
        is_total = isinstance(key, tuple) and key[0] == work.key(_TOTAL, 0)[0]
        if is_total and (done is None or total.n_tasks > done.n_tasks):
            done = total
            report(total)

    def is_passing(error: BaseException) -> bool:
        # A task retries its own reads, but not those in a user's Dask graph.
        is_foreign = isinstance(work.source.part(0, 1), Delayed)
        return is_foreign and isinstance(error, OSError) and not isinstance(error, DscenError)

    def attempt() -> None:
        nonlocal work
        relay = Relay(current_capacity().threads)
        wrap = relay.add if get in (dask.threaded.get, get_sync) else None
        before, (tasks, key) = done, _graph(work, done, wrap)
        try:
            callbacks = [*Callback.active, (None, None, None, advance, None)]
            advance(key, get(tasks, [key], callbacks=callbacks)[0])
        except BaseException as error:
            work.abandon()
            work = Pass(work.source, work.reduction, work.spans)
            if done is before or not is_passing(error):  # Progress renews the retries.
                raise
        finally:
            relay.close()

    while work.legs_after(done):
        retried(attempt, is_passing, TASK_WAITS)


def _graph(work: Pass, total: Any, wrap: Callable[[Any], Any] | None) -> tuple[dict[Any, Any], Key]:
    """One graph holds the running totals too, so that no thread waits at the end of a leg."""
    graph = work.graph(work.legs_after(total), work.reduction, wrap)
    for number, leg in enumerate(graph.results):
        key = work.key(_TOTAL, number)
        graph.tasks[key] = Task(key, merge, work.reduction, total, TaskRef(leg))
        total = TaskRef(key)
    return dict(graph.with_inputs().cull({key})) if graph.inputs else graph.tasks, key
