"""A billion rows on two workers of 1 GiB, and from its measurements a projection to 100 billion."""

import argparse
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

import dscen
from dscen.cluster import use_scheduler
from workflows.cluster import gauges
from workflows.cluster.gauges import MIB
from workflows.cluster.runs import Claims, count, scratch_folder

WIDTH, WORKERS = 4, 2
PROJECTED_ROWS, PROJECTED_CORES = 10**11, 1000
FULL_TASKS_FROM = 2 * 10**8
"""A shorter panel is cut into shorter tasks, from which nothing can be projected."""
ASSUMED_STORAGE = 12.5e9
"""Bytes a second that the projected cluster's storage delivers: 100 Gbit/s."""


@dataclass(frozen=True)
class Run:
    scenarios: dscen.Scenarios
    seconds: float
    opening_seconds: float
    coordination_seconds: float
    """Processor time of this process, which is client and scheduler, during the moment pass."""
    n_tasks: int
    read_seconds: float
    n_bytes: int

    @property
    def n_rows(self) -> int:
        return self.scenarios.stats["n_rows"]

    @property
    def pass_seconds(self) -> float:
        return self.scenarios.stats["seconds"]["moments"]


def measure(store: Path, method: str = "omp", most: int | None = None) -> Run:
    clocks = []

    def progress(at: dscen.Progress) -> None:
        if at.stage == "moments":
            clocks.append(time.process_time())

    read_seconds, n_bytes = gauges.plain_read(store) if method == "omp" else (0.0, 0)
    started = time.perf_counter()
    panel = dscen.open_panel(store)
    opening = time.perf_counter() - started
    scenarios = dscen.extract(panel, method=method, n_scenarios=most, progress=progress)
    seconds = time.perf_counter() - started
    n_tasks = dscen.plan(panel).n_tasks
    return Run(scenarios, seconds, opening, clocks[-1] - clocks[0], n_tasks, read_seconds, n_bytes)


def show(run: Run) -> None:
    result = run.scenarios
    disk = f"; a plain read of its {run.n_bytes / 1e9:.1f} GB takes {run.read_seconds:.1f} s"
    print(
        f"{result.method}, {run.n_rows:,} rows: {run.seconds:.1f} s, "
        f"{1e9 * run.seconds / run.n_rows:.1f} ns a row, {result.stats['passes']} passes, "
        f"{len(result)} scenarios, moment error {result.moment_error:.1e}"
        + (disk if run.n_bytes else ""),
        flush=True,
    )


def check_time(claims: Claims, short: Run, long: Run) -> None:
    disk = max(0.0, long.read_seconds / long.n_rows - short.read_seconds / short.n_rows)
    per_row = short.seconds / short.n_rows
    raw, net = (long.seconds / long.n_rows / per_row), (long.seconds / long.n_rows - disk) / per_row
    claim = f"time per row is {raw:.2f} times that of a tenth of the rows"
    claims.check(net <= 1.3, f"{claim}, and {net:.2f} apart from the disk's slowdown")


def check_memory(claims: Claims, client: Any, addresses: set[str]) -> None:
    worker, own, spilled = (
        gauges.worker_peak(client),
        gauges.peak_memory(),
        gauges.spilled_bytes(client),
    )
    claims.check(set(client.nthreads()) == addresses, "no worker was restarted")
    claims.check(worker < 1024 * MIB, f"workers peaked at {worker / MIB:.0f} MiB")
    claims.check(own < 1024 * MIB, f"the client and scheduler peaked at {own / MIB:.0f} MiB")
    claims.check(spilled == 0, f"{spilled} bytes were spilled")


def check_results(claims: Claims, store: Path, runs: list[Run]) -> None:
    array = zarr.open_array(store / "panel", mode="r")
    centre = array[:1000].mean(axis=0, dtype=float)
    moments = gauges.second_moments(store, centre)
    for result in (run.scenarios for run in runs):
        stored = np.array_equal(array.oindex[result.rows.copy()], result.points)
        stored &= result.stats["n_rows"] == array.shape[0]
        claims.check(stored, f"{result.method} counted every row, and its points are stored rows")
        gap = gauges.worst_gap(result.points - centre, result.weights, moments)
        # The paper's rule does not promise an exact match, so it is held to what it reports.
        norm = np.sqrt(moments.size)
        bound = 1e-10 if result.method == "omp" else 1e-10 + norm * result.moment_error
        claims.check(
            gap <= bound, f"by plain Dask, {result.method}'s worst moment is off by {gap:.1e}"
        )


def project(run: Run, per_task: float) -> None:
    factor = PROJECTED_ROWS / run.n_rows
    n_bytes = factor * run.n_bytes
    limits = {
        "the cores": factor * run.pass_seconds * WORKERS / PROJECTED_CORES,
        # The client adds up no more legs than it did here; only the tasks multiply.
        "the client and scheduler": run.coordination_seconds + factor * run.n_tasks * per_task,
        "storage at 100 Gbit/s": n_bytes / ASSUMED_STORAGE,
    }
    serial = run.seconds - run.pass_seconds - run.opening_seconds
    print(
        f"\nMeasured: {run.n_tasks} tasks, each with {WORKERS * run.pass_seconds / run.n_tasks:.2f}"
        f" s on a worker and {1e3 * per_task:.1f} ms on the scheduler; the pass "
        f"cost the client and scheduler {run.coordination_seconds:.1f} s.\n"
        f"Projection, not a measurement: {PROJECTED_ROWS:,} rows on {PROJECTED_CORES:,} cores are "
        f"{factor * run.n_tasks:,.0f} tasks and {n_bytes / 1e12:.2f} TB a pass."
    )
    for name, seconds in limits.items():
        print(f"  limit set by {name}: {seconds:,.1f} s")
    print(
        f"  before and after: {factor * run.opening_seconds:,.1f} s to open, {serial:.1f} s else\n"
        f"  First limit: {max(limits, key=limits.__getitem__)}. To keep the cores busy, storage "
        f"must deliver {n_bytes / limits['the cores'] / 1e9:,.0f} GB/s."
    )


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=count, default=10**9)
    parser.add_argument("--pivots", type=int, help="stop omp-classic after so many; 0 skips it")
    parser.add_argument("--scratch", help="a folder on a disk with 18 bytes free for each row")
    options = parser.parse_args(arguments)
    claims, sizes = Claims(), (min(options.rows // 10, 10**6), options.rows // 10, options.rows)
    with (
        scratch_folder(options.scratch, 4 * WIDTH * sum(sizes)) as folder,
        use_scheduler(workers=WORKERS, memory_limit="1GiB") as client,
    ):
        addresses, runs = set(client.nthreads()), []
        for number, rows in enumerate(sizes):
            store = folder / f"{number}.zarr"
            dscen.generate(store, rows=rows, dim=WIDTH, dtype="float32")
            runs.append(measure(store))
            if number:  # The first only loads the code into the workers.
                show(runs[-1])
        if options.pivots != 0:
            runs.append(measure(store, "omp-classic", options.pivots))
            show(runs[-1])
        check_time(claims, runs[1], runs[2])
        check_memory(claims, client, addresses)
        check_results(claims, store, runs[2:])
        per_task = gauges.scheduling_seconds()
    if options.rows >= FULL_TASKS_FROM:
        project(runs[2], per_task)
    return claims.status


if __name__ == "__main__":
    sys.exit(main())
