"""Time, memory and accuracy of a count on wide panels: five factors, with Student-t(5) tails."""

import argparse
import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from threadpoolctl import threadpool_limits

import dscen
from workflows.benchmarks.isolation import GIB, isolated
from workflows.cluster.runs import Claims, scratch_folder

CASES = {
    "150": (100_000, 150, 500),
    "500-short": (100_000, 500, 1000),
    "500": (1_000_000, 500, 1000),
    "5000": (50_000, 5000, 500),
}
"""Rows, variables and the count."""


def write(store: Path, n_rows: int, width: int) -> None:
    rng, step = np.random.default_rng(0), max(256, 2**21 // width)
    loadings = 0.3 * rng.standard_normal((5, width))
    loadings[0] = rng.uniform(0.5, 0.8, width)
    codec = zarr.codecs.BloscCodec(cname="lz4")
    array = zarr.create_array(
        store, shape=(n_rows, width), chunks=(step, width), dtype="f8", compressors=codec
    )
    for first in range(0, n_rows, step):
        n = min(step, n_rows - first)
        normal = rng.standard_normal((n, 5)) @ loadings + 0.7 * rng.standard_normal((n, width))
        array[first : first + n] = normal / np.sqrt(rng.chisquare(5, (n, 1)) / 5)


def extract(store: Path, count: int, seed: int) -> tuple[dscen.Scenarios, dscen.Plan, float]:
    warm_up = np.random.default_rng(0).standard_normal((300, min(160, zarr.open(store).shape[1])))
    dscen.extract(warm_up, n_scenarios=200)
    started = time.perf_counter()
    scenarios = dscen.extract(store, n_scenarios=count, seed=seed)
    return scenarios, dscen.plan(store, n_scenarios=count), time.perf_counter() - started


def plain_product(store: Path) -> float:
    """Dask's XᵀX, with a task for each core."""
    x, started = da.from_zarr(store), time.perf_counter()
    with threadpool_limits(1):
        (x.T @ x).compute()
    return time.perf_counter() - started


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="default: all")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--check", action="store_true", help="also measure the tail errors")
    parser.add_argument("--scratch", help="a folder for the stores")
    options, claims = parser.parse_args(arguments), Claims()
    for name in options.case or CASES:
        n_rows, width, count = CASES[name]
        with scratch_folder(options.scratch, 8 * n_rows * width) as folder:
            write(store := folder / "panel.zarr", n_rows, width)
            if name == "500":
                print(f"plain XᵀX: {isolated(plain_product, store, cap=12 * GIB)[0]:.1f} s")
            for seed in range(options.seeds):
                (found, plan, seconds), peak = isolated(extract, store, count, seed, cap=12 * GIB)
                read = found.stats["seconds"]["moments"]
                claim = (
                    f"{n_rows:,} × {width:,}, {count:,} scenarios: {seconds:.1f} s, of which the "
                    f"pass {read:.1f} s (planned: {plan.seconds:.0f} s); {peak / GIB:.2f} of "
                    f"{plan.client_memory / GIB:.2f} GiB; moment error {found.moment_error:.3f}, "
                    f"exact to degree {found.stats['exact_degree']}"
                )
                if options.check:
                    checked = dscen.check(found, store)
                    claim += (
                        f"; tails {checked.long_only.median:.2%}, {checked.long_short.median:.2%}"
                    )
                claims.check(peak <= plan.client_memory, claim)
    return claims.status


if __name__ == "__main__":
    sys.exit(main())
