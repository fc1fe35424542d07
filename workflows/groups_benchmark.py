"""The time and memory of an extraction by interleaved groups, beside one without groups."""

import argparse
import shutil
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT

import dscen
from workflows.benchmarks.isolation import GIB, isolated
from workflows.cluster.runs import Claims, count, scratch_folder

_ROWS_AT_ONCE = 2**19


class Times(NamedTuple):
    """Seconds on the clock and of the processors, for the reads and for what follows them."""

    reading: float
    reading_cpu: float
    solving: float
    solving_cpu: float
    passes: int
    exact_degree: int


def write(store: Path, n_rows: int, width: int, n_groups: int) -> None:
    """Write Student's t rows in random groups, each with its own means and scales."""
    rng = np.random.default_rng(0)
    means, scales = rng.normal(0, 3, (n_groups, width)), rng.lognormal(0, 0.5, (n_groups, width))
    names, parts = [f"x{j}" for j in range(width)], store.with_suffix(".parts")
    parts.mkdir()
    for start in range(0, n_rows, _ROWS_AT_ONCE):
        groups = rng.integers(n_groups, size=min(_ROWS_AT_ONCE, n_rows - start))
        spread = np.sqrt(8 / rng.chisquare(8, (len(groups), 1))) * scales[groups]
        values = means[groups] + spread * rng.standard_normal((len(groups), width))
        table = pd.DataFrame(values, columns=names).assign(group=groups)
        table.to_parquet(parts / f"{start:012}.parquet", use_dictionary=False)
    dscen.convert(parts, store, index="group", overwrite=True)
    shutil.rmtree(parts)


def measure(store: Path, n_scenarios: int, by: str | None, tails: bool) -> Times:
    """Time one extraction, after a small one has loaded the compiled code."""
    warm = pd.DataFrame(np.random.default_rng(0).random((300_000, 4))).assign(group=0)
    dscen.extract(warm, by=by, tails=False)
    panel = dscen.open_panel(store)
    marks = {"start": (time.perf_counter(), time.process_time())}

    def note(at: dscen.Progress) -> None:
        if at.stage == "moments":
            marks["read"] = time.perf_counter(), time.process_time()

    found = dscen.extract(panel, n_scenarios=n_scenarios, by=by, tails=tails, progress=note)
    ends = [marks["start"], marks["read"], (time.perf_counter(), time.process_time())]
    degree = found.stats["exact_degree_in_groups" if by else "exact_degree"]
    return Times(*np.diff(ends, axis=0).ravel().tolist(), found.stats["passes"], degree)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=count, default=10**8)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--groups", type=int, default=200)
    parser.add_argument("--each", type=int, default=100, help="scenarios for each group")
    parser.add_argument("--no-tails", dest="tails", action="store_false")
    parser.add_argument("--scratch", help="a folder for the store")
    options = parser.parse_args(arguments)
    with scratch_folder(options.scratch, 8 * options.rows * (options.dim + 1)) as folder:
        store, total = folder / "panel.zarr", options.each * options.groups
        write(store, options.rows, options.dim, options.groups)
        plain, _ = isolated(measure, store, options.each, None, options.tails, cap=8 * GIB)
        grouped, peak = isolated(measure, store, total, "group", options.tails, cap=8 * GIB)
    claims, cores = Claims(), grouped.solving_cpu / grouped.solving
    claims.check(
        grouped.reading <= 2 * plain.reading,
        f"the pass: {grouped.reading:.1f} s by groups, {plain.reading:.1f} s without "
        f"({grouped.reading_cpu:.1f} and {plain.reading_cpu:.1f} processor-seconds)",
    )
    claims.check(peak <= 1.5 * GIB, f"the process: {peak / GIB:.2f} GiB at its peak")
    claims.check(
        cores >= 0.7 * min(CPU_COUNT, options.groups),
        f"the groups: solved in {grouped.solving:.1f} s, on {cores:.1f} of {CPU_COUNT} cores",
    )
    print(f"exact up to degree {grouped.exact_degree} in every group; passes: {grouped.passes}")
    return claims.status


if __name__ == "__main__":
    sys.exit(main())
