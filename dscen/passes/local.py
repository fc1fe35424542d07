"""Running a pass on one of Dask's single-machine schedulers."""

import time
from collections.abc import Callable
from typing import Any

from dask.callbacks import Callback
from dask.task_spec import Task, TaskRef

from dscen.passes.tasks import READ_WAITS, Pass, Subtotal, is_worth_retrying, merge


def run_locally(
    get: Callable[..., Any], work: Pass, done: Subtotal | None, report: Callable[[Subtotal], None]
) -> None:
    """Run the legs after `done`, and `report` the running total as it grows."""
    _LocalPass(get, work, done, report).run()


class _LocalPass:
    """One graph holds the running totals too, so that no thread waits at the end of a leg."""

    def __init__(
        self,
        get: Callable[..., Any],
        work: Pass,
        done: Subtotal | None,
        report: Callable[[Subtotal], None],
    ):
        self._get, self._work, self._done, self._report = get, work, done, report
        self._waits = iter(READ_WAITS)
        self._may_retry = False

    def run(self) -> None:
        while self._work.legs_after(self._done):
            try:
                self._attempt()
            except BaseException as error:
                self._work.abandon()
                wait = next(self._waits, None)
                retry = self._may_retry and isinstance(error, OSError) and is_worth_retrying(error)
                if wait is None or not retry:
                    raise
                time.sleep(wait)
                work = self._work
                self._work = Pass(work.source, work.reduction, work.spans)

    def _attempt(self) -> None:
        work = self._work
        graph = work.graph(work.legs_after(self._done), work.reduction)
        # A task retries its own reads, but not those in a user's Dask graph.
        self._may_retry = bool(graph.inputs)
        total: Any = self._done
        for number, leg in enumerate(graph.results):
            key = work.key("dscen-total", number)
            graph.tasks[key] = Task(key, merge, work.reduction, total, TaskRef(leg))
            total = TaskRef(key)
        tasks = dict(graph.with_inputs().cull({key})) if graph.inputs else graph.tasks
        callbacks = [*Callback.active, (None, None, None, self._after_task, None)]
        self._advance(self._get(tasks, [key], callbacks=callbacks)[0])

    def _after_task(self, key: Any, result: Any, *_: Any) -> None:
        if isinstance(key, tuple) and key[0] == self._work.key("dscen-total", 0)[0]:
            self._advance(result)

    def _advance(self, total: Subtotal) -> None:
        if self._done is None or total.n_tasks > self._done.n_tasks:
            self._done, self._waits = total, iter(READ_WAITS)
            self._report(total)
