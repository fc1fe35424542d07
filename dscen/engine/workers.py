"""Checking that a cluster can do dscen's work."""

import time
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, SpecCluster, Status

from dscen.engine.schedulers import ClusterError
from dscen.errors import DscenError, warn
from dscen.storage import redact
from dscen.version import __version__

WAIT_SETTING = "dscen.worker-timeout"
FIRST_WAIT, LATER_WAIT = 10.0, 600.0
"""Seconds to wait for a first worker, and for another once all have been lost."""


def require_workers(client: Client) -> None:
    """Refuse a cluster without workers, or with any that lack this version of dscen."""
    deadline = time.monotonic() + patience(FIRST_WAIT)
    while not n_threads(client) and not _starts_workers(client):
        if time.monotonic() > deadline:
            raise ClusterError(
                f"The Dask scheduler at {address_of(client)} has no workers, and none came in "
                f"{patience(FIRST_WAIT):g} s.\nStart some with `dask worker {address_of(client)}`"
                ", or wait longer by setting DASK_DSCEN__WORKER_TIMEOUT=10m."
            )
        time.sleep(0.1)
    require_same_dscen(client)


def require_same_dscen(client: Client) -> None:
    # Nested, so that it is sent as code and runs where dscen is not installed.
    def installed_version() -> str:
        try:
            return str(__import__("dscen").__version__)
        except (ImportError, AttributeError):
            return ""

    found = client.run(installed_version, on_error="ignore")
    versions = {f"worker {address}": version for address, version in sorted(found.items())}
    # The scheduler needs dscen too, since it unpickles the tasks.
    versions[f"scheduler {address_of(client)}"] = client.run_on_scheduler(installed_version)
    wrong = [(who, version) for who, version in versions.items() if version != __version__]
    if wrong:
        who, version = wrong[0]
        symptom = f"has dscen version {version}" if version else "does not have dscen installed"
        others = f" ({len(wrong) - 1} more in the cluster differ too)" if wrong[1:] else ""
        raise DscenError(
            f"The Dask {who} {symptom}, but this client has version {__version__}{others}.\n"
            "Install the same version of dscen for the scheduler and all workers, and restart them."
        )


class WorkerWatch:
    """Notices when a running job has been left without workers."""

    def __init__(self, client: Client):
        self._client = client
        self._last_seen = time.monotonic()
        self._warned = False

    def look(self) -> None:
        # A few workers' details are enough nearly always, and a thousand's are slow to send.
        states = self._states(5)
        states = states if "running" in states else self._states(-1)
        if "running" in states:
            self._last_seen, self._warned = time.monotonic(), False
            return
        absent = time.monotonic() - self._last_seen
        state = "only workers paused by a lack of memory" if "paused" in states else "no workers"
        symptom = f"The Dask scheduler at {address_of(self._client)} has had {state} for"
        if absent > patience(LATER_WAIT) and (states or not _starts_workers(self._client)):
            raise ClusterError(
                f"{symptom} {absent:.0f} s.\nStart workers with the memory that `dscen plan` "
                "advises. With --checkpoint (checkpoint=), a rerun goes on where this one stopped."
            )
        if absent > 3 * FIRST_WAIT and not self._warned:
            self._warned = True
            warn(f"{symptom} {absent:.0f} s; waiting.")

    def _states(self, n_workers: int) -> set[str]:
        info: Any = self._client.scheduler_info(n_workers)
        return {worker["status"] for worker in info["workers"].values()}


def patience(default: float) -> float:
    return float(parse_timedelta(dask.config.get(WAIT_SETTING, default)))


def n_threads(client: Client) -> int:
    threads: Any = client.nthreads()
    return sum(threads.values())


def address_of(client: Client) -> str:
    return redact(getattr(client.scheduler, "address", "an unknown address"))


def _starts_workers(client: Client) -> bool:
    """Whether workers are on their way, as from a batch queue, or will come once there is work."""
    cluster = client.cluster
    if getattr(cluster, "_adaptive", None):
        return True
    if not isinstance(cluster, SpecCluster) or not cluster.worker_spec:
        return False
    # A lost worker stays in the spec, but nothing starts it again. The lock is held during starts.
    return cluster._lock.locked() or any(
        worker.status not in (Status.closed, Status.failed)
        for worker in list(cluster.workers.values())
    )
