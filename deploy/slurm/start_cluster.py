"""Under srun, make the second task a Dask scheduler and every later task a worker.

Usage: python start_cluster.py INTERFACE SCHEDULER_FILE
"""

import os
import sys

from dask_jobqueue.slurm import SLURMRunner


def main(interface: str, scheduler_file: str) -> None:
    # The first task is on the batch script's node, where the client needs its memory.
    if os.environ["SLURM_PROCID"] == "0":
        return
    for name in ("SLURM_PROCID", "SLURM_NTASKS"):
        os.environ[name] = str(int(os.environ[name]) - 1)
    threads = int(os.environ.get("SLURM_CPUS_PER_TASK", "1"))
    mebibytes = int(os.environ.get("SLURM_MEM_PER_CPU", "0")) * threads
    # Without an address, Dask's HTTP servers would listen on every interface.
    network = {"interface": interface, "dashboard_address": "127.0.0.1:0"}
    SLURMRunner(
        scheduler_file=scheduler_file.replace("{", "{{").replace("}", "}}"),
        client=False,
        scheduler_options={**network, "port": 0},
        # A nanny replaces a worker that dies or outgrows its memory.
        worker_class="distributed.Nanny",
        worker_options={
            **network,
            "nthreads": threads,
            "memory_limit": mebibytes * 2**20 or "auto",
        },
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
