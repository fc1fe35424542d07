"""Running tasks on the caller's scheduler: those of a pass, or a plain map."""

import secrets
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import cloudpickle
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.task_spec import TaskRef

from dscen.engine.schedulers import (
    TASKS_AHEAD,
    client_of,
    current_capacity,
    current_scheduler,
    threads_of,
)
from dscen.engine.tasks import Graph, Pass, Subtotal, abandon, merge
from dscen.errors import DscenError

T = TypeVar("T")

_IN_THIS_PROCESS = (dask.threaded.get, dask.get)
_THREADS = 'Or run on threads: dask.config.set(scheduler="threads"), --scheduler threads.'


@contextmanager
def run_tasks(
    function: Callable[[Any], T], items: Iterable[Any], *, in_this_process: bool = False
) -> Iterator[Iterator[T]]:
    """Give `map(function, items)`, each call as a task on the caller's scheduler.

    Only a few items for each thread are taken ahead, and a `Delayed` one is computed first. The
    function is sent to a cluster once. Leaving the block stops the tasks and waits for those that
    run, so that none writes to a store while it is removed. With `in_this_process`, threads stand
    in for a scheduler that would run the tasks elsewhere.

    >>> with run_tasks(abs, [-2, 1, -3]) as results:
    ...     list(results)
    [2, 1, 3]
    """
    get, token, numbered = current_scheduler(), secrets.token_hex(16), enumerate(items)
    if in_this_process and get not in _IN_THIS_PROCESS:
        get = dask.threaded.get

    def add_calls(graph: Graph, shared: Any, count: int = 1) -> None:
        for number, item in islice(numbered, count):
            graph.results.append(graph.add_item("task", number, _call, item, shared))

    if client := client_of(get):
        # Imported late, since `distributed` takes longer to load than a small job to run.
        from dscen.engine.remote import require_workers, results_on

        require_workers(client)
        with results_on(client, token, function, add_calls, waits_for_tasks=True) as results:
            yield results
        return
    n_threads = threads_of(get)

    def results_here(get: Callable[..., Any]) -> Iterator[T]:
        while True:
            add_calls(graph := Graph(token), function, TASKS_AHEAD * n_threads)
            if not graph.results:
                return
            yield from get(graph.for_this_machine(), graph.results)

    with ThreadPoolExecutor(n_threads) as pool:
        try:
            yield results_here(partial(get, pool=pool) if get is dask.threaded.get else get)
        except BaseException:
            abandon(token)
            raise


def _call(item: Any, function: Callable[[Any], T]) -> T:
    return function(item)


def run_pass(
    get: Callable[..., Any], work: Pass, done: Subtotal | None, report: Callable[[Subtotal], None]
) -> None:
    """Read the rows after `done`, and `report` the running total as it grows."""
    run = _run_on_cluster if client_of(get) else _run_here
    try:
        run(get, work, done, report)
    except Exception as error:
        if get not in _IN_THIS_PROCESS and not isinstance(error, DscenError | MemoryError):
            _explain_unsent(work, error)
        raise


def _run_on_cluster(
    get: Callable[..., Any], work: Pass, done: Subtotal | None, report: Callable[[Subtotal], None]
) -> None:
    """Keep the running total on the client, so that a lost worker costs only the trees it had."""
    from dscen.engine.remote import is_adapting, results_on

    client, trees = client_of(get), iter(work.trees_after(done.n_rows if done else 0))
    assert client is not None
    # An adaptive cluster grows only with the work that it sees.
    takes_all = is_adapting(client.cluster)

    def add_trees(graph: Graph, statistic: TaskRef) -> None:
        for tasks in trees:
            graph.results.append(work.add_tree(graph, tasks, statistic))
            # The trees that read a user's Dask graph may share work, so they go together.
            if not (takes_all or graph.inputs):
                return

    with results_on(client, secrets.token_hex(16), work.statistic, add_trees) as subtotals:
        for subtotal in subtotals:
            done = merge(work.statistic, done, subtotal)
            report(done)


def _run_here(
    get: Callable[..., Any], work: Pass, done: Subtotal | None, report: Callable[[Subtotal], None]
) -> None:
    """Put the trees and their running totals in one graph, so that no thread waits for a tree."""
    graph, n_reported = Graph(secrets.token_hex(16)), done.n_rows if done else 0
    early = _EarlyReads(current_capacity().threads if get in _IN_THIS_PROCESS else 0)
    total: Any = done
    keys = []
    for number, tasks in enumerate(work.trees_after(n_reported)):
        tree = TaskRef(work.add_tree(graph, tasks, work.statistic, early.add))
        keys.append(graph.add("total", number, merge, work.statistic, total, tree))
        total = TaskRef(keys[-1])
    graph.results, total_keys = keys[-1:], set(keys)

    def after_task(key: Any, result: Any, *_: Any) -> None:
        nonlocal n_reported
        if key in total_keys and result.n_rows > n_reported:
            n_reported = result.n_rows
            report(result)

    try:
        # The fourth of Dask's five callbacks is called after each task. A scheduler may have none.
        callbacks = [*Callback.active, (None, None, None, after_task, None)]
        after_task(keys[-1], get(graph.for_this_machine(), graph.results, callbacks=callbacks)[0])
    except BaseException:
        abandon(graph.token)
        raise


class _EarlyReads:
    """Starts a task's requests while an earlier task runs, for at most `most` tasks at a time.

    The readers of distant storage send their first requests when their iterator is made. So making
    it early hides the wait at the start of each task, and does nothing to any other source.
    """

    def __init__(self, most: int):
        self._most, self._lock = most, threading.Lock()
        self._waiting: dict[int, Iterable[Any]] = {}
        self._started: dict[int, Iterable[Any]] = {}

    def add(self, blocks: Any) -> Any:
        """Take the blocks of the next task, and return what it should read in their place."""
        if not self._most or isinstance(blocks, Delayed):
            return blocks
        number = len(self._waiting)
        self._waiting[number] = blocks
        return _EarlyRead(self, number)

    def begin(self, number: int) -> Iterator[Any]:
        with self._lock:
            own = (self._started if number in self._started else self._waiting).pop(number)
        own = iter(own)
        with self._lock:
            later = next((other for other in self._waiting if other > number), None)
            if later is not None and len(self._started) < self._most:
                with suppress(Exception):  # It fails again in its own turn, and is reported then.
                    self._started[later] = iter(self._waiting[later])
                    del self._waiting[later]
        return own


@dataclass(frozen=True, repr=False)
class _EarlyRead:
    reads: _EarlyReads
    number: int

    def __iter__(self) -> Iterator[Any]:
        return self.reads.begin(self.number)


def _explain_unsent(work: Pass, failure: Exception) -> None:
    """Raise a clearer error if a pass failed because a user's function did not reach its tasks."""
    if isinstance(failure, ModuleNotFoundError):
        raise DscenError(
            f"A worker lacks a module: {failure}. If it holds a function of yours, such as `loss` "
            f"or `features`, install it there or put its folder on their PYTHONPATH.\n{_THREADS}"
        ) from failure
    try:
        cloudpickle.loads(cloudpickle.dumps(work.statistic))
    except MemoryError:
        raise
    except Exception as error:
        raise DscenError(
            "A function of yours, such as `loss` or `features`, does not pickle, so it cannot be "
            f"sent to the workers: {error}.\nOpen locks, files, connections and solvers inside the "
            f"function, and let it refer only to plain data. {_THREADS}"
        ) from error
