"""For `generate`, until it uses `run_tasks`."""

from typing import Any

from dscen.engine import remote

guarded_task, other_builds_named = remote._guarded_task, remote._explained
require_workers = remote.require_workers


def n_threads(client: Any) -> int:
    return sum(client.nthreads().values())
