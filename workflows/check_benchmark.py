"""Time, memory and precision of `dscen.check` on a large heavy-tailed Zarr panel.

    python -m workflows.check_benchmark --rows 20000000 --dim 10

The precision is measured against sorting, for a few variables and portfolios. The exit status is 1
if a quantile or a CVaR is off by more than 0.1 %.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np

import dscen

BOUND = 1e-3
N_SORTED = 3


def quantile_error(panel, found) -> float:
    ranks = [-(-len(panel) * round(100 * level) // 100) - 1 for level in found.panel.levels]
    errors = [
        quantiles / np.sort(panel[:, j].compute())[ranks] - 1
        for j, quantiles in enumerate(found.panel.quantiles[:N_SORTED])
    ]
    return float(np.abs(errors).max())


def cvar_error(panel, found) -> float:
    mean, deviation = da.compute(panel.mean(axis=0), panel.std(axis=0))
    errors = []
    for tail in (found.long_only, found.long_short):
        for direction, cvars in zip(tail.directions[:N_SORTED], tail.panel, strict=False):
            losses = np.sort(((mean - panel) / deviation * direction).sum(axis=1).compute())
            for level, cvar in zip(tail.levels, cvars, strict=True):
                threshold = losses[int(level * len(losses))]
                exact = threshold + np.maximum(losses - threshold, 0).mean() / (1 - level)
                errors.append(cvar / exact - 1)
    return float(np.abs(errors).max())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--dim", type=int, default=10)
    arguments = parser.parse_args()
    shape, chunks = (arguments.rows, arguments.dim), (2**20 // arguments.dim, arguments.dim)
    with tempfile.TemporaryDirectory() as folder:
        store = str(Path(folder) / "panel.zarr")
        da.random.default_rng(0).standard_t(3, shape, chunks=chunks).to_zarr(store)
        panel = da.from_zarr(store)
        scenarios = dscen.extract(store, method="covariance")
        dscen.check(scenarios, scenarios.points)  # Compiles the kernels.
        started, cpu_started = time.perf_counter(), time.process_time()
        found = dscen.check(scenarios, store)
        seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        errors = quantile_error(panel, found), cvar_error(panel, found)
    gibibytes = peak / (2**30 if sys.platform == "darwin" else 2**20)
    print("| Panel | Reads | Seconds | CPU seconds | Peak memory | Worst quantile | Worst CVaR |")
    print("|---|---|---|---|---|---|---|")
    print(
        f"| {arguments.rows:,} × {arguments.dim} | {found.passes} | {seconds:.0f} | "
        f"{cpu_seconds:.0f} | {gibibytes:.1f} GiB | {errors[0]:.0e} | {errors[1]:.0e} |"
    )
    return int(max(errors) > BOUND)


if __name__ == "__main__":
    sys.exit(main())
