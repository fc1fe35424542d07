"""The caller's Dask scheduler, and the threads and memory that it has."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.base
import dask.threaded
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from dscen.errors import DscenError

if TYPE_CHECKING:
    from distributed import Client

IN_THIS_PROCESS = (dask.threaded.get, dask.get)
TASKS_AHEAD = 3
"""With so many tasks for each thread none waits, and results do not pile up."""


class ClusterError(DscenError, ConnectionError):
    """The cluster failed, or never came, though the job was sound."""


def current_scheduler() -> Callable[..., Any]:
    """Return the `get` function that `dask.compute` would use, with threads as the default."""
    setting = dask.config.get("scheduler", None)
    # Dask would import `distributed`, which is slow, just to see that it has no client.
    if "distributed" not in sys.modules:
        if not setting:
            return dask.threaded.get
        if isinstance(setting, str) and setting.lower() in dask.base.named_schedulers:
            return dask.base.named_schedulers[setting.lower()]
    return dask.base.get_scheduler() or dask.threaded.get


def is_inside_task() -> bool:
    """Tell whether this thread runs a task for a worker, and so must not wait for others."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def client_of(get: Callable[..., Any]) -> "Client | None":
    """Return the client behind a `get` function, if it is a cluster's."""
    owner = getattr(get, "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


@dataclass(frozen=True)
class Worker:
    threads: int
    memory: int
    """The limit in bytes, or 0 if there is none."""


@dataclass(frozen=True)
class Capacity:
    """What a scheduler has. `workers` is `None` where tasks run in the client's own threads."""

    threads: int
    workers: tuple[Worker, ...] | None = None

    @property
    def threads_per_worker(self) -> int:
        if self.workers is None:
            return self.threads
        return max((worker.threads for worker in self.workers), default=1)


def threads_of(get: Callable[..., Any]) -> int:
    """Return how many tasks a scheduler runs at once, which counts as one if it has no worker."""
    if client := client_of(get):
        threads: Any = client.nthreads()
        return max(1, sum(threads.values()))
    return 1 if get is dask.get else dask.config.get("num_workers", None) or CPU_COUNT


def current_capacity() -> Capacity:
    get = current_scheduler()
    client = client_of(get)
    if client is None:
        return Capacity(threads_of(get))
    found: Any = client.scheduler_info(n_workers=-1)["workers"].values()
    workers = tuple(Worker(info["nthreads"], info["memory_limit"] or 0) for info in found)
    return Capacity(threads_of(get), workers)


def machine_memory() -> int:
    """Return the bytes that this process may use, which a container or a batch job may limit."""
    from distributed.system import memory_limit

    return memory_limit()


def memory_here() -> int:
    """Return the machine's memory, or what a cap such as `ulimit -v` leaves this process."""
    process, limits = psutil.Process(), [machine_memory()]
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, mapped in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                # Address space that libraries have reserved counts against the cap.
                limits.append(max(cap - max(mapped - used.rss, 0), 0))
    return min(limits)


def worker_bytes(memory_limit: str | int) -> int:
    """Return the size that --memory-limit names."""
    try:
        size = parse_bytes(memory_limit)
    except (TypeError, ValueError, OverflowError):
        size = 0
    if size < 2**28:
        raise DscenError(
            f"--memory-limit {memory_limit} is not a size that a worker can run in.\n"
            "Give 256MiB or more with its unit, such as 2GiB."
        )
    return size
