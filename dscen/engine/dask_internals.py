"""All that dscen takes from Dask's private parts, each with a fallback for when it has gone.

`distributed` is imported late, because it takes longer to load than a small job takes to run.
"""

import inspect
from collections.abc import Callable
from typing import Any

import psutil
from dask.task_spec import Task

CAN_MARK_READS = "_data_producer" in inspect.signature(Task.__init__).parameters


def plain_task(
    key: Any, function: Callable[..., Any], *arguments: Any, reads: bool = False
) -> Task:
    """Make a task. Unless told that it `reads` data, Dask sends it to whoever holds its inputs."""
    if CAN_MARK_READS:
        return Task(key, function, *arguments, _data_producer=reads)
    return Task(key, function, *arguments)


def machine_memory() -> int:
    """Return the bytes that this process may use, which a container or a batch job may limit."""
    try:
        from distributed.system import memory_limit
    except ImportError:
        return int(psutil.virtual_memory().total)
    return memory_limit()


def is_adapting(cluster: Any) -> bool | None:
    """Tell whether a cluster object starts workers when there is work, or `None` if unknown."""
    if cluster is None:
        return False
    try:
        # An adaptive scaler that was stopped stays in place, but has no callback any more.
        return cluster._adaptive is not None and cluster._adaptive.periodic_callback is not None
    except AttributeError:
        return None


def expects_workers(cluster: Any) -> bool | None:
    """Tell whether workers are queued, starting or due once there is work, or `None` if unknown."""
    from distributed import SpecCluster, Status

    adapts = is_adapting(cluster)
    if adapts or not isinstance(cluster, SpecCluster) or not cluster.worker_spec:
        return adapts
    # A lost worker stays in the spec, but nothing starts it again.
    states = [worker.status for worker in list(cluster.workers.values())]
    if any(state not in (Status.closed, Status.failed) for state in states):
        return True
    lock = getattr(cluster, "_lock", None)  # It is held while workers start.
    if lock is None:
        return None
    return True if lock.locked() else adapts


def local_cluster_class() -> Any:
    """Return a `LocalCluster` that leaves the replacing of dead workers to their nannies.

    15 s after a worker's death, Dask's own closes the nanny for good if it has no worker just
    then, as after a slow start or a second death. The setting for that delay applies to the whole
    process, where clusters of batch jobs need it.
    """
    from distributed import LocalCluster
    from distributed.deploy import Cluster

    if not hasattr(Cluster, "_update_worker_status"):
        return LocalCluster

    class LastingCluster(LocalCluster):
        _update_worker_status = Cluster._update_worker_status

    return LastingCluster
