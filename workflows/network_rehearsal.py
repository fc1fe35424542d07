"""A job across a network, with one of two workers cut off in the middle of a pass.

The client, a scheduler, two workers and an S3 server each get a network namespace, joined by a
bridge that leads nowhere else. It needs Linux, root, iproute2 and util-linux. All of it runs inside
namespaces for processes and mounts too, so whatever way it ends, nothing is left.
"""

import argparse
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import dask
import distributed  # noqa: F401  (or undoing a setting of its would remove all its defaults)
import numpy as np

import dscen
from dscen.cluster import use_scheduler
from workflows.cluster import object_server
from workflows.cluster.runs import Claims, count, scratch_folder

HOSTS = ("client", "store", "scheduler", "kept", "cut")
ADDRESSES = {host: f"10.77.0.{number}" for number, host in enumerate(HOSTS, 1)}
STORE_PORT = 9000
SCHEDULER = f"tcp://{ADDRESSES['scheduler']}:8786"
ISOLATED = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]


def ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


def on(host: str, *command: object) -> list[str]:
    return ["nsenter", f"--net=/run/netns/{host}", *map(str, command)]


def build_network() -> None:
    """This process is the client, and its namespace holds the bridge."""
    subprocess.run(["mount", "-t", "tmpfs", "none", "/run"], check=True)
    ip("link set lo up")
    ip("link add name switch up type bridge")
    ip(f"address add {ADDRESSES['client']}/24 dev switch")
    for host in HOSTS[1:]:
        ip(f"netns add {host}")
        ip(f"link add name to-{host} type veth peer name eth0 netns {host}")
        ip(f"link set to-{host} master switch up")
        for words in (
            "link set lo up",
            f"address add {ADDRESSES[host]}/24 dev eth0",
            "link set eth0 up",
        ):
            subprocess.run(on(host, "ip", *words.split()), check=True)


def start_hosts(folder: Path, stack: ExitStack) -> None:
    def start(host: str, *words: object) -> subprocess.Popen:
        log = stack.enter_context((folder / f"{host}.log").open("w"))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
        process = stack.enter_context(subprocess.Popen(on(host, sys.executable, *words), **pipes))
        stack.callback(process.kill)
        return process

    address = ["--host", ADDRESSES["store"], "--port", STORE_PORT, "--delay", 0.05]
    start("store", object_server.__file__, folder / "bucket", *address).stdout.readline()
    network = ["--interface", "eth0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start("scheduler", "-m", "dask", "scheduler", *network)
    for host in ("kept", "cut"):
        alone = ["--name", host, "--nthreads", 1, "--no-nanny", "--local-directory", folder]
        start(host, "-m", "dask", "worker", SCHEDULER, *network, *alone)


def rehearse(folder: Path, rows: int) -> int:
    dscen.generate(folder / "bucket/panel.zarr", rows=rows, dim=10, dtype="float32")
    unbroken = dscen.extract(folder / "bucket/panel.zarr")
    claims, cut = Claims(), {}
    with ExitStack() as stack:
        start_hosts(folder, stack)
        with dask.config.set({"distributed.comm.timeouts.connect": "60s"}):  # It is still starting.
            client = stack.enter_context(use_scheduler(SCHEDULER))
        client.wait_for_workers(2, timeout=60)

        def cut_off(at: dscen.Progress) -> None:
            if not cut and at.stage == "moments" and at.total / 4 <= at.done < at.total:
                # No packet gets through from now on, and so none says that the worker is gone.
                ip("link set to-cut nomaster")
                tasks = [t for w, t in client.processing().items() if ADDRESSES["cut"] in w]
                cut.update(
                    at=time.monotonic(), share=at.done / at.total, tasks=sum(map(len, tasks))
                )

        found = dscen.extract(f"s3://{object_server.BUCKET}/panel.zarr", progress=cut_off)
        left = [worker["name"] for worker in client.scheduler_info()["workers"].values()]
    if not cut:
        raise SystemExit("The pass had too few tasks to be cut in the middle. Raise --rows.")
    claims.check(
        left == ["kept"],
        f"a worker was cut off at {cut['share']:.0%} of the pass, with {cut['tasks']} tasks, and "
        f"the job ended {time.monotonic() - cut['at']:.0f} s later without it",
    )
    same = [np.array_equal(getattr(found, n), getattr(unbroken, n)) for n in ("rows", "weights")]
    claims.check(all(same), "the scenarios are those of an unbroken local run, bit for bit")
    return claims.status


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=count, default=4 * 10**6)
    parser.add_argument("--scratch", help="a folder for the store")
    parser.add_argument("--seconds", type=float, default=600, help="after which all is ended")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.inside:
        if os.getpid() != 1:
            parser.error("--inside is only for the process that this one starts")
        build_network()
        return rehearse(options.inside, options.rows)
    settings = {"DASK_DSCEN__WORKER_TIMEOUT": "60s"} | object_server.without_cloud_settings(
        os.environ
    )
    settings |= object_server.environment(ADDRESSES["store"], STORE_PORT)
    with scratch_folder(options.scratch, 40 * options.rows) as folder:
        own = ["-m", __spec__.name, "--rows", str(options.rows), "--inside", str(folder)]
        try:
            command = [*ISOLATED, sys.executable, *own]
            status = subprocess.run(command, env=settings, timeout=options.seconds).returncode
        except subprocess.TimeoutExpired:
            print(f"FAILED the job did not end within {options.seconds:g} s")
            status = 1
        for log in sorted(folder.glob("*.log")) if status else ():
            print(f"--- {log.name}", *log.read_text().splitlines()[-15:], sep="\n")
    return status


if __name__ == "__main__":
    sys.exit(main())
