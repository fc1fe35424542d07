"""dscen from Zarr to weights, beside PyRecombine, the read floor and the arithmetic limit.

    python -m workflows.speed_benchmark [--parts peers,long,growth,classic] [--table FILE.csv]
    python -m workflows.speed_benchmark --parts long,check,stream,write,web --against OTHER_CHECKOUT

Every measurement is a process of its own on all cores, with the store in the page cache, and the
contenders take turns. It needs Linux, the `benchmark` extra, 12 GiB of memory and 8 GB of disk.
The part "stream" times `sketch` of an iterator, "write" `generate` and `convert`, "web" a store on
a local server with and without latency, "parquet" that format, and "wide" and "paper" wide panels.
"gil" needs the right to attach py-spy to a process.
The exit status is 1 if any result of dscen's default method is not exact.
"""

import argparse
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

import dscen
from workflows.benchmarks import contenders
from workflows.benchmarks.contenders import Run
from workflows.benchmarks.isolation import GIB, isolated
from workflows.cluster.gauges import plain_read
from workflows.cluster.object_server import BUCKET, serving

CASES = [
    (4, 1, 4_000_000),
    (10, 1, 4_000_000),
    (25, 1, 500_000),
    (50, 1, 131_072),
    (5, 2, 2_000_000),
    (10, 2, 131_072),
]
"""Variables, order and rows."""
FULL = {"tails": False}
SAMPLE = {"tails": False, "basis": "sample"}
PEER, FLOOR = "PyRecombine", "read floor"
FIRST_READ, THIRD_READ = "PyArrow's first read", "PyArrow's third read"
READS = (FLOOR, FIRST_READ, THIRD_READ)
OTHER = ", other"
CAP = 14 * GIB
LONG_ROWS = 100_000_000
GROUP_ROWS = 2**20
"""The length of PyArrow's own row groups."""


def spread(seconds: list[float]) -> str:
    return f"{statistics.median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f})"


@dataclass
class Result:
    """The medians for one contender."""

    seconds: float
    peak: float = 0.0
    moment_pass: float = 0.0


@dataclass
class Bench:
    folder: Path
    repeats: int
    scale: float
    against: Path | None = None
    """The folder of another version of dscen, which then takes turns with this one."""
    inexact: bool = False
    _stored: tuple[int, int] | None = None

    @property
    def versions(self) -> dict[str, Path | None]:
        """What is added to a contender's name, and the folder of its code."""
        return {"": None} | ({OTHER: self.against} if self.against else {})

    def store(self, dim: int, rows: int) -> Path:
        """Write a panel in place of the last one, unless that is the same."""
        path = self.folder / "panel.zarr"
        if self._stored != (dim, rows):
            shutil.rmtree(path, ignore_errors=True)
            dscen.generate(path, rows=rows, dim=dim)
            os.sync()  # Or the kernel would write it out during the first measurements.
            self._stored = dim, rows
        return path

    def turns(self) -> Iterator[tuple[str, Path | None]]:
        """Yield each of the `versions` in turn, as often as measurements are repeated."""
        for _ in range(self.repeats):
            yield from self.versions.items()

    def times(
        self, name: str, run: Callable[..., float], *arguments: Any
    ) -> dict[str, list[float]]:
        """Collect the seconds that `run` returns in each turn."""
        seconds = defaultdict(list)
        for mark, code in self.turns():
            plain_read(self.folder)
            taken = isolated(contenders.with_code, code, run, *arguments, cap=CAP)[0]
            seconds[name + mark].append(taken)
        return seconds

    def race(
        self,
        dim: int,
        order: int,
        rows: int,
        entrants: dict[str, Any],
        *,
        with_tails: bool = False,
        from_parquet: bool = False,
    ) -> dict[str, Result]:
        """Time the entrants in turns: `PEER`, one of `READS`, or any name with dscen's options."""
        rows = int(rows * self.scale)
        print(f"\nd = {dim}, order {order}, {rows:,} rows", flush=True)
        taken: dict[str, list[tuple[Any, int]]] = defaultdict(list)
        store = self.store(dim, rows)
        source = _as_parquet(store) if from_parquet else store
        for _ in range(self.repeats):
            for name, options in entrants.items():
                for mark, code in ({"": None} if options is None else self.versions).items():
                    taken[name + mark].append(self._measure(name, source, order, options, code))
        reads = {name: [took for took, _ in taken.pop(name)] for name in READS if name in taken}
        runs = [run for name in taken for run, _ in taken[name]]
        errors = iter(contenders.moment_errors(store, order, runs))
        tails = {name: _tail_errors(store, taken[name][0][0]) for name in taken if with_tails}
        results = {}
        for name, measured in taken.items():
            error = max(next(errors) for _ in measured)
            results[name] = self._report(name, measured, error)
            if with_tails:
                print(f"  {'':20} {tails[name]}")
            options = entrants.get(name)
            self.inexact |= options is not None and "method" not in options and not error <= 1e-10
        for name, seconds in reads.items():
            print(f"  {name:20} {spread(seconds)}")
            results[name] = Result(statistics.median(seconds))
        return results

    def _measure(
        self, name: str, store: Path, order: int, options: Any, code: Path | None
    ) -> tuple[Any, int]:
        plain_read(store)  # Some virtual machines drop cached files after a short time without use.
        if name == FLOOR:
            return isolated(contenders.read_floor, store, cap=CAP)
        if name in (FIRST_READ, THIRD_READ):
            return isolated(contenders.parquet_read, store, 2 if name == THIRD_READ else 0, cap=CAP)
        if name == PEER:
            return isolated(contenders.run_pyrecombine, store, order, cap=CAP)
        arguments = store, self.folder / "warm-up.zarr", order, options
        return isolated(contenders.with_code, code, contenders.run_dscen, *arguments, cap=CAP)

    @staticmethod
    def _report(name: str, measured: list[tuple[Run, int]], error: float) -> Result:
        runs = sorted((run for run, _ in measured), key=lambda run: run.seconds)
        seconds, middle = [run.seconds for run in runs], runs[len(runs) // 2]
        peak = statistics.median(peak for _, peak in measured)
        line = f"  {name:20} {spread(seconds)}, {peak / 2**20:,.0f} MiB, moment error {error:.0e}"
        if not middle.stats:
            print(line)
            return Result(statistics.median(seconds), peak)
        stages = middle.stats["seconds"].items()
        shares = ", ".join(f"{stage} {part / middle.seconds:.0%}" for stage, part in stages)
        print(f"{line}, {middle.stats['passes']} passes; {shares}")
        passes = [run.stats["seconds"]["moments"] for run in runs]
        return Result(statistics.median(seconds), peak, statistics.median(passes))


def _as_parquet(store: Path) -> Path:
    """Write a store's rows beside it, as PyArrow's defaults would have them."""
    array, path = zarr.open_array(store / "panel", mode="r"), store.with_suffix(".parquet")
    schema = pa.schema([(f"x{j}", pa.float64()) for j in range(array.shape[1])])
    with pq.ParquetWriter(path, schema) as writer:
        for first in range(0, array.shape[0], GROUP_ROWS):
            columns = np.asarray(array[first : first + GROUP_ROWS]).T
            writer.write_table(pa.table(list(columns), schema=schema))
    os.sync()
    return path


def _tail_errors(store: Path, run: Run) -> str:
    found = dscen.check(dscen.Scenarios(points=run.points, weights=run.weights), store)
    return (
        f"tail errors {found.long_only.median:.3%} long-only, {found.long_short.median:.3%} "
        f"long-short; effective size {found.effective_size:,.0f}"
    )


def peers(bench: Bench, cases: list[tuple[int, int, int]], *, with_peer: bool) -> None:
    for dim, order, rows in cases:
        entrants = {"full basis": FULL, "sample basis": SAMPLE, FLOOR: None}
        results = bench.race(dim, order, rows, entrants | ({PEER: None} if with_peer else {}))
        rate, kernel = isolated(contenders.product_rate, cap=CAP)[0]
        limit = 2 * math.comb(dim + 4 * order, dim) * int(rows * bench.scale) / rate
        share = limit / results["full basis"].moment_pass
        print(f"  arithmetic      {limit:.2f} s at {rate / 1e9:.0f} GFLOP/s with {kernel}")
        print(f"  => the moment pass runs at {share:.0%} of the arithmetic limit")
        for name in ("full basis", "sample basis") if with_peer else ():
            print(f"  => {name}: {results[PEER].seconds / results[name].seconds:.1f} x {PEER}")


def long_panel(bench: Bench) -> None:
    entrants = {"sample basis": SAMPLE, "default": {}}
    _print_over_reads(bench.race(10, 1, LONG_ROWS, entrants | {FLOOR: None}))


def from_parquet(bench: Bench) -> None:
    entrants = {"from Parquet": SAMPLE, FIRST_READ: None, THIRD_READ: None}
    _print_over_reads(bench.race(10, 1, 20_000_000, entrants, from_parquet=True))


def _print_over_reads(results: dict[str, Result]) -> None:
    reads = {name: results.pop(name).seconds for name in READS if name in results}
    for name, result in results.items():
        ratios = (f"{result.seconds / seconds:.2f} x {read}" for read, seconds in reads.items())
        print(f"  => {name}: {', '.join(ratios)}")


def under_the_gil(bench: Bench) -> None:
    rows, shares = int(LONG_ROWS * bench.scale), defaultdict(list)
    store = bench.store(10, rows)
    for mark, code in bench.turns():
        share = isolated(contenders.with_code, code, contenders.gil_share, store, SAMPLE, cap=CAP)
        shares[f"sample basis{mark}"].append(share[0])
    print(f"\nd = 10, {rows:,} rows, the share of the processor time under the GIL")
    for name, found in shares.items():
        print(f"  {name:20} {statistics.median(found):.1%} ({min(found):.1%} to {max(found):.1%})")


def checking(bench: Bench) -> None:
    store = bench.store(10, rows := int(10_000_000 * bench.scale))
    _print_times(f"d = 10, {rows:,} rows", bench.times("check", contenders.run_check, store))


def streaming(bench: Bench) -> None:
    store = bench.store(10, rows := int(20_000_000 * bench.scale))
    seconds = bench.times("sketch", contenders.run_stream, store)
    _print_times(f"d = 10, {rows:,} rows as a stream of blocks of 100,000", seconds)


def writing(bench: Bench) -> None:
    dest, rows = bench.folder / "written.zarr", int(10_000_000 * bench.scale)
    _print_times(
        f"d = 10, {rows:,} rows", bench.times("generate", contenders.run_generate, dest, rows)
    )
    seconds = bench.times("convert", contenders.run_convert, dest, rows // 5)
    _print_times(f"d = 10, {rows // 5:,} rows of Parquet with two labels of text", seconds)


def from_the_web(bench: Bench) -> None:
    store, seconds = bench.store(10, rows := int(20_000_000 * bench.scale)), {}
    for name, delay in {"no latency": 0, "100 ms": 0.1}.items():
        with serving(bench.folder, delay) as environment:
            url = f"{environment['AWS_ENDPOINT_URL']}/{BUCKET}/{store.name}"
            seconds |= bench.times(
                name, contenders.run_from_web, url, bench.folder / "warm-up.zarr"
            )
    _print_times(f"d = 10, {rows:,} rows over HTTP", seconds)
    for mark in bench.versions:
        quick, slow = (statistics.median(seconds[name + mark]) for name in ("no latency", "100 ms"))
        print(f"  => 100 ms{mark}: {slow / quick:.2f} x the time without latency")


def _print_times(title: str, seconds: dict[str, list[float]]) -> None:
    print(f"\n{title}")
    for name, taken in seconds.items():
        print(f"  {name:20} {spread(taken)}")


def growth(bench: Bench) -> None:
    entrants = {"default": {}, "no tails": FULL}
    small, large = (bench.race(10, 1, rows, entrants) for rows in (4_000_000, 40_000_000))
    for name in entrants:
        slower = large[name].seconds / small[name].seconds
        larger = large[name].peak / small[name].peak
        print(f"  => {name}: 10 x the rows take {slower:.1f} x the time, {larger:.2f} x the memory")


def start_up(table: Path, bench: Bench) -> None:
    """Whole processes: one that compiles, as the first after an install does, and the next."""
    command = ["-m", "dscen", "extract", str(table.resolve()), "-o", str(bench.folder / "out.csv")]
    seconds = defaultdict(list)
    for turn, (mark, code) in enumerate(bench.turns()):
        settings = os.environ | {"NUMBA_CACHE_DIR": str(bench.folder / f"cache {turn}{mark}")}
        for name in ("first command", "next command"):
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, *command], check=True, capture_output=True, cwd=code, env=settings
            )
            seconds[name + mark].append(time.perf_counter() - started)
    _print_times(table.name, seconds)


def _folder(name: str) -> Path:
    return Path(name).resolve()


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", default="peers,long,growth,classic")
    parser.add_argument("--case", action="append", help="variables,order,rows in place of the six")
    parser.add_argument("--table", type=Path, help="also time the command on this small table")
    parser.add_argument("--against", type=_folder, help="a checkout of another version of dscen")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every row count")
    parser.add_argument("--no-peer", action="store_true", help="leave PyRecombine out")
    parser.add_argument("--scratch", help="the folder for the stores")
    options = parser.parse_args(arguments)
    cases = [tuple(map(int, case.split(","))) for case in options.case or []] or CASES
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        bench = Bench(Path(folder), options.repeats, options.scale, options.against)
        dscen.generate(bench.folder / "warm-up.zarr", rows=30_000, dim=3)
        parts = {
            "peers": lambda: peers(bench, cases, with_peer=not options.no_peer),
            "long": lambda: long_panel(bench),
            "gil": lambda: under_the_gil(bench),
            "parquet": lambda: from_parquet(bench),
            "wide": lambda: bench.race(60, 1, 20_000, {"default": {}}, with_tails=True),
            "paper": lambda: bench.race(
                100, 1, 10_000, {"no tails": FULL, "default": {}}, with_tails=True
            ),
            "check": lambda: checking(bench),
            "stream": lambda: streaming(bench),
            "write": lambda: writing(bench),
            "web": lambda: from_the_web(bench),
            "growth": lambda: growth(bench),
            "classic": lambda: bench.race(10, 1, 10**6, {"omp-classic": {"method": "omp-classic"}}),
        }
        chosen = [name for name in options.parts.split(",") if name]
        if unknown := set(chosen) - set(parts):
            parser.error(f"unknown parts {sorted(unknown)}; choose from {list(parts)}")
        print(f"{contenders.CORES} cores; medians (least to most) of {bench.repeats} runs")
        for name in chosen:
            parts[name]()
        if options.table:
            start_up(options.table, bench)
    return int(bench.inexact)


if __name__ == "__main__":
    sys.exit(main())
