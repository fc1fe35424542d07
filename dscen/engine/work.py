"""What the tasks of one job do, as Dask tasks that can be abandoned."""

import itertools
import secrets
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dscen.version import source_digest

# The source is digested while it is being loaded, since it may be replaced on disk later.
source_digest()

Tree: TypeAlias = Sequence[Any]
"""The items of consecutive tasks, whose results are merged two by two into one."""

_numbers = itertools.count()
_abandoned: set[str] = set()
_running_token = ContextVar("running_token", default="")


@dataclass(frozen=True)
class Work:
    """Each task calls `function` on one item. Only trees of several items need `merge`."""

    function: Callable[[Any], Any]
    merge: Callable[[Any, Any], Any] | None = None
    token: str = field(default_factory=partial(secrets.token_hex, 16))
    """It names the tasks. It is random, since hashing the data would outlast a small pass."""

    def new_key(self, kind: str) -> tuple[str, int]:
        return f"dscen-{kind}-{self.token}", next(_numbers)

    def graph(
        self, trees: Iterable[Tree], shared: Any, make_task: Callable[..., Task] = Task
    ) -> tuple[HighLevelGraph, list[Any]]:
        """Return the graph of these trees and their results' keys. A `Delayed` item is computed.

        `shared` stands for this work in the tasks: it is itself, or refers to a cluster's copy.
        """
        tasks: dict[Any, Task] = {}
        inputs: list[Any] = []

        def add(items: Tree) -> Any:
            if half := len(items) // 2:
                sides = TaskRef(add(items[:half])), TaskRef(add(items[half:]))
                key = self.new_key("merge")
                tasks[key] = make_task(key, _merge, *sides, shared)
            elif isinstance(item := items[0], Delayed):
                inputs.append(item)
                key = self.new_key("task")
                tasks[key] = make_task(key, _call, TaskRef(item.key), shared)
            else:
                # Or Dask would send all tasks to the worker that holds their one shared input.
                key = self.new_key("task")
                tasks[key] = make_task(key, partial(_call, item), shared, _data_producer=True)
            return key

        keys = [add(tree) for tree in trees]
        # Dask would hash a plain mapping, data and all.
        return HighLevelGraph.from_collections(secrets.token_hex(16), tasks, inputs), keys


def abandon(token: str) -> None:
    """Ask this process's tasks with that token to stop, since a thread cannot be interrupted."""
    _abandoned.add(token)


def stop_if_abandoned() -> None:
    """End the running task if nobody waits for it any more. A long task calls it between steps."""
    if _running_token.get() in _abandoned:
        raise InterruptedError("The work was abandoned.")


@cache
def _reuse_freed_memory() -> None:
    """Allocate and free 31 MiB, which are never touched.

    glibc keeps up to twice the largest allocation that it has seen freed. Until then it gives a
    block's memory back after each one, and mapping it anew takes a third of a task's time.
    """
    np.empty(31 * 2**20, np.uint8)


def _call(item: Any, work: Work) -> Any:
    _reuse_freed_memory()
    earlier = _running_token.set(work.token)
    try:
        stop_if_abandoned()
        return work.function(item)
    except InterruptedError:
        if work.token not in _abandoned:
            raise
        return None  # Nobody reads it, and a worker would log an error.
    finally:
        _running_token.reset(earlier)


def _merge(left: Any, right: Any, work: Work) -> Any:
    return work.merge(left, right) if work.merge and work.token not in _abandoned else None
