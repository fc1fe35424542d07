"""Running a pass on one of Dask's single-machine schedulers."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef

from dscen.engine.dask_internals import plain_task
from dscen.engine.schedulers import current_capacity, shares_memory
from dscen.engine.tasks import Key, Pass, Subtotal, abandon, merge
from dscen.errors import DscenError
from dscen.io.retries import TASK_WAITS, retried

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

    def is_transient(error: BaseException) -> bool:
        # A task retries its own reads, but not those in a user's Dask graph.
        is_foreign = isinstance(work.source.part(0, 1), Delayed)
        return is_foreign and isinstance(error, OSError) and not isinstance(error, DscenError)

    def attempt() -> None:
        nonlocal work
        prefetcher = _Prefetcher(current_capacity().threads)
        wrap = prefetcher.add if shares_memory(get) else None
        before = done
        tasks, key = _graph(work, done, wrap)
        try:
            # The fourth of Dask's five callbacks is called after each task.
            callbacks = [*Callback.active, (None, None, None, advance, None)]
            advance(key, get(tasks, [key], callbacks=callbacks)[0])
        except BaseException as error:
            abandon(work.token)
            work = Pass(work.source, work.statistic, work.name, work.spans)
            if done is before or not is_transient(error):  # Progress renews the retries.
                raise
        finally:
            prefetcher.close()

    while work.legs_after(done):
        retried(attempt, is_transient, TASK_WAITS)


def _graph(work: Pass, total: Any, wrap: Callable[[Any], Any] | None) -> tuple[dict[Any, Any], Key]:
    """Put the legs and their running totals in one graph, so that no thread waits for a leg."""
    graph = work.graph(work.legs_after(total), work.statistic, plain_task, wrap)
    for number, leg in enumerate(graph.results):
        key = work.key(_TOTAL, number)
        graph.tasks[key] = Task(key, merge, work.statistic, total, TaskRef(leg))
        total = TaskRef(key)
    return dict(graph.with_inputs().cull({key})) if graph.inputs else graph.tasks, key


class _Prefetcher:
    """Starts a task's requests while the task before it runs, for at most `most_early` tasks.

    The readers of distant storage send their first requests when a part's iterator is made. So
    making it early hides the wait at the start of each task, and does nothing to any other source.
    """

    def __init__(self, most_early: int):
        self._most_early = most_early
        self._lock = threading.Lock()
        self._parts: list[Iterable[Any]] = []
        self._begun: set[int] = set()
        self._early: dict[int, Iterator[Any] | None] = {}

    def add(self, part: Iterable[Any]) -> Iterable[Any]:
        """Take the pass's next part, and return what its task should read in its place."""
        if isinstance(part, Iterator):  # It can be read only once.
            return part
        self._parts.append(part)
        return _PrefetchedPart(self, len(self._parts) - 1)

    def begin(self, number: int) -> Iterator[Any]:
        """Return this part's iterator, and start the next part that nobody has started."""
        with self._lock:
            self._begun.add(number)
            own = self._early.pop(number, None)
            following = self._reserve_part_after(number)
        if own is None:
            own = iter(self._parts[number])
        if following is not None:
            self._start_early(following)
        return own

    def close(self) -> None:
        with self._lock:
            self._most_early = 0
            self._early.clear()

    def _reserve_part_after(self, number: int) -> int | None:
        if len(self._early) >= self._most_early:
            return None
        for later in range(number + 1, len(self._parts)):
            if later not in self._begun and later not in self._early:
                self._early[later] = None
                return later
        return None

    def _start_early(self, number: int) -> None:
        # A failure will come again in that part's turn, where it is retried or reported.
        with suppress(Exception):
            started = iter(self._parts[number])
            with self._lock:
                if number in self._early:
                    self._early[number] = started


@dataclass(frozen=True, repr=False)
class _PrefetchedPart:
    prefetcher: _Prefetcher
    number: int

    def __iter__(self) -> Iterator[Any]:
        return self.prefetcher.begin(self.number)
