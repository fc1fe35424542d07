"""Peak memory against the projection of `dscen.plan`, for narrow, wide and badly chunked panels."""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

import dscen
from dscen.cluster import use_scheduler
from workflows.benchmarks.isolation import GIB, isolated
from workflows.cluster import gauges
from workflows.cluster.gauges import MIB
from workflows.cluster.runs import Claims, scratch_folder


@dataclass(frozen=True)
class Case:
    shape: tuple[int, int]
    chunks: tuple[int, int]
    options: dict[str, Any] = field(default_factory=dict)
    through_dask: bool = False


CASES = {
    "narrow": Case((20_000_000, 2), (250_000, 2)),
    "wide": Case((200_000, 50), (10_000, 50)),
    "wider": Case((100_000, 70), (5_000, 70), {"tails": False}),
    "classic": Case((1_000_000, 10), (50_000, 10), {"method": "omp-classic"}),
    "huge-chunks": Case((20_000_000, 4), (10_000_000, 4)),
    "column-chunks": Case((4_000_000, 10), (4_000_000, 1)),
    "tiny-chunks": Case((1_000_000, 2), (10, 2)),
    "dask-array": Case((20_000_000, 4), (500_000, 4), through_dask=True),
}


def write(store: Path, case: Case) -> None:
    values = np.random.default_rng(0).standard_normal(case.shape)
    if case.chunks[0] >= 1000:
        zarr.create_array(store, data=values, chunks=case.chunks)
        return
    # Zarr takes minutes to write 100,000 chunks, and uncompressed they are just their bytes.
    plain = {"dtype": "<f8", "compressors": None, "zarr_format": 2}
    zarr.create_array(store, shape=case.shape, chunks=case.chunks, **plain)
    for number, chunk in enumerate(values.astype("<f8").reshape(-1, *case.chunks)):
        (store / f"{number}.0").write_bytes(chunk.tobytes())


def measure(store: Path, case: Case, workers: int | None) -> tuple[dscen.Plan, int, float]:
    """The plan, the workers' highest peak, and the seconds."""
    warnings.filterwarnings("error", "Sending large graph")
    with use_scheduler(workers=workers) as client:
        panel = dscen.open_panel(da.from_zarr(store) if case.through_dask else store)
        started = time.perf_counter()
        dscen.extract(panel, **case.options)
        seconds = time.perf_counter() - started
        worker = gauges.worker_peak(client) if client else 0
        return dscen.plan(panel, **case.options), worker, seconds


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="default: all")
    parser.add_argument("--threads", action="store_true", help="use threads, not two workers")
    parser.add_argument("--scratch", help="a folder for the stores")
    options = parser.parse_args(arguments)
    claims = Claims()
    for name in options.case or CASES:
        case = CASES[name]
        with scratch_folder(options.scratch, 1e9) as folder:
            store = folder / "panel.zarr"
            write(store, case)
            workers = None if options.threads else 2
            (plan, worker, seconds), client = isolated(measure, store, case, workers, cap=8 * GIB)
        claims.check(
            worker <= plan.worker_memory and client <= plan.client_memory,
            f"{name}: worker {worker // MIB} of {plan.worker_memory // MIB} MiB, client "
            f"{client // MIB} of {plan.client_memory // MIB} MiB; {seconds:.1f} s against "
            f"{plan.seconds:.1f} s",
        )
    return claims.status


if __name__ == "__main__":
    sys.exit(main())
