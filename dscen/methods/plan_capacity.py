"""The threads and memory that a job has to run on."""

from dataclasses import dataclass
from typing import Any

import dask
from dask.local import get_sync
from dask.system import CPU_COUNT

from dscen.passes.schedulers import client_of, current_scheduler


@dataclass(frozen=True)
class Worker:
    threads: int
    memory: int
    """In bytes; 0 for no limit."""


@dataclass(frozen=True)
class Capacity:
    """The workers of a cluster, or `None` where tasks run in the client's own threads."""

    threads: int
    workers: tuple[Worker, ...] | None = None

    @property
    def threads_per_worker(self) -> int:
        if self.workers is None:
            return self.threads
        return max((worker.threads for worker in self.workers), default=1)


def current_capacity() -> Capacity:
    get = current_scheduler()
    client = client_of(get)
    if client is None:
        return Capacity(1 if get is get_sync else dask.config.get("num_workers", None) or CPU_COUNT)
    found: Any = client.scheduler_info(n_workers=-1)["workers"].values()
    workers = tuple(Worker(info["nthreads"], info["memory_limit"] or 0) for info in found)
    return Capacity(max(1, sum(worker.threads for worker in workers)), workers)


def machine_memory() -> int:
    """What this process may use, which a container or a batch system may hold down."""
    from distributed.system import memory_limit

    return memory_limit()
