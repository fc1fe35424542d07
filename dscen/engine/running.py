"""The one way in which tasks run on the caller's scheduler, for a pass or for a plain map."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

import cloudpickle
import dask.threaded
from dask.callbacks import Callback
from dask.task_spec import Task, TaskRef

from dscen.engine.schedulers import (
    IN_THIS_PROCESS,
    TASKS_AHEAD,
    client_of,
    current_scheduler,
    threads_of,
)
from dscen.engine.work import Tree, Work, abandon
from dscen.errors import DscenError

T = TypeVar("T")

_THREADS = 'Or run on threads: dask.config.set(scheduler="threads"), --scheduler threads.'


def require_ready(get: Any) -> None:
    """Refuse a cluster without workers, or with any that lack this build of dscen."""
    if client := client_of(get):
        # Imported late, since `distributed` takes longer to load than a small job to run.
        from dscen.engine.remote import require_workers

        require_workers(client)


def run(get: Any, work: Work, trees: Iterable[Tree], take: Callable[[Any], None]) -> None:
    """Compute the trees on the scheduler `get`, and `take` their results in order, in this thread.

    On any error the running tasks are stopped and awaited, so that none writes to a store while it
    is removed.
    """
    try:
        if client := client_of(get):
            from dscen.engine.remote import run_on_cluster

            run_on_cluster(client, work, trees, take)
        else:
            _run_here(get, work, trees, take)
    except Exception as error:
        if get not in IN_THIS_PROCESS and not isinstance(error, DscenError | MemoryError):
            _explain_unsent(work, error)
        raise


def run_tasks(function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """Yield `map(function, items)`, each call as a task on the caller's scheduler.

    Only a few items for each thread are taken at a time, and a `Delayed` one is computed first.

    >>> from dscen.engine import run_tasks
    >>> list(run_tasks(abs, [-2, 1, -3]))
    [2, 1, 3]
    """
    get, trees = current_scheduler(), ([item] for item in items)
    require_ready(get)
    while batch := list(islice(trees, TASKS_AHEAD * threads_of(get))):
        found: list[T] = []
        run(get, Work(function), batch, found.append)
        yield from found


def _run_here(get: Any, work: Work, trees: Iterable[Tree], take: Callable[[Any], None]) -> None:
    """Compute all trees in one graph, so that they share the work of a user's Dask collection.

    A chain of tasks lists the results in order. Each list is emptied as soon as it is made, so that
    no result is held for long. A scheduler that has no callbacks gives them all at the end.
    """
    graph, keys = work.graph(trees, work)
    tasks, chain = dict(graph.cull(set(keys))), [work.new_key("list") for _ in keys]
    for key, link, earlier in zip(keys, chain, [(), *map(TaskRef, chain[:-1])], strict=True):
        tasks[link] = Task(link, _appended, earlier, TaskRef(key))

    def after_task(key: Any, results: Any, *_: Any) -> None:
        while isinstance(key, tuple) and key[0] == chain[0][0] and results:
            take(results.pop(0))

    # The fourth of Dask's five callbacks is called after each task.
    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    options: dict[str, Any] = {"callbacks": callbacks}
    with ThreadPoolExecutor(threads_of(get)) as pool:
        if get is dask.threaded.get:  # Dask's own pool cannot be awaited.
            options["pool"] = pool
        try:
            after_task(chain[-1], get(tasks, [chain[-1]], **options)[0])
        except BaseException:
            abandon(work.token)
            raise


def _appended(earlier: Iterable[Any], result: Any) -> list[Any]:
    return [*earlier, result]


def _explain_unsent(work: Work, failure: Exception) -> None:
    """Raise a clearer error if the work failed because a user's function did not reach it."""
    if isinstance(failure, ModuleNotFoundError):
        raise DscenError(
            f"A worker lacks a module: {failure}. If it holds a function of yours, such as `loss` "
            f"or `features`, install it there or put its folder on their PYTHONPATH.\n{_THREADS}"
        ) from failure
    try:
        cloudpickle.loads(cloudpickle.dumps(work))
    except MemoryError:
        raise
    except Exception as error:
        raise DscenError(
            "A function of yours, such as `loss` or `features`, does not pickle, so it cannot be "
            f"sent to the workers: {error}.\nOpen locks, files, connections and solvers inside the "
            f"function, and let it refer only to plain data. {_THREADS}"
        ) from error
