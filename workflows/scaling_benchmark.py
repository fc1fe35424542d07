"""How much faster two single-threaded workers extract than one."""

import argparse
import statistics
import sys
import time
from pathlib import Path

import numpy as np

import dscen
from dscen.cluster import use_scheduler
from workflows.cluster.runs import Claims, count, scratch_folder


def timed(store: Path, warm_up: Path, workers: int, repeats: int) -> tuple[float, dscen.Scenarios]:
    seconds = []
    with use_scheduler(workers=workers):
        dscen.extract(warm_up)
        for _ in range(repeats):
            started = time.perf_counter()
            scenarios = dscen.extract(store)
            seconds.append(time.perf_counter() - started)
    print(f"workers={workers}: {', '.join(f'{value:.2f}' for value in seconds)} s", flush=True)
    return statistics.median(seconds), scenarios


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=count, default=10**8)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scratch", help="a folder for the store")
    options = parser.parse_args(arguments)
    with scratch_folder(options.scratch, 4 * options.dim * options.rows) as folder:
        stores = folder / "panel.zarr", folder / "warm-up.zarr"
        for store, rows in zip(stores, (options.rows, min(options.rows, 10**6)), strict=True):
            dscen.generate(store, rows=rows, dim=options.dim, dtype="float32")
        (one, first), (two, second) = (timed(*stores, n, options.repeats) for n in (1, 2))
    claims = Claims()
    same = np.array_equal(first.rows, second.rows) and np.array_equal(first.weights, second.weights)
    claims.check(same, "both give the same scenarios, bit for bit")
    claims.check(one / two >= 1.7, f"two workers are {one / two:.2f} times as fast as one")
    return claims.status


if __name__ == "__main__":
    sys.exit(main())
