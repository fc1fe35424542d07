"""The worker processes that `--workers` starts."""

import logging
from typing import Any

from distributed import LocalCluster
from distributed.deploy.cluster import Cluster
from distributed.system import MEMORY_LIMIT

LOOPBACK = "127.0.0.1"


class _LastingCluster(LocalCluster):
    """Leaves the replacing of dead workers to their nannies.

    15 s after a worker's death, Dask's own closes the nanny for good if it has no worker just
    then, as after a slow start or a second death. The setting for that delay is the whole
    process's, where clusters of batch jobs need it.
    """

    def _update_worker_status(self, op: str, msg: Any) -> None:
        Cluster._update_worker_status(self, op, msg)


def start_cluster(workers: int, memory_limit: int | None) -> LocalCluster:
    """Single-threaded processes on loopback. Without a limit they share the machine's memory."""
    return _LastingCluster(
        n_workers=workers,
        threads_per_worker=1,
        # Dask's own default gives each worker one core's share, however few workers there are.
        memory_limit=MEMORY_LIMIT // workers if memory_limit is None else memory_limit,
        host=LOOPBACK,
        # Even without a dashboard there are HTTP servers, by default on every interface.
        dashboard_address=f"{LOOPBACK}:0",
        worker_dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
    )
