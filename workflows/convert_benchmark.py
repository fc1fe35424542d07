"""Time and memory of `dscen.convert` on a large CSV file, against PyArrow's streaming read.

    python -m workflows.convert_benchmark --gigabytes 2

Each measurement is a process of its own, imports included, with the file in the page cache. The
exit status is 1 if a bound is missed.
"""

import argparse
import os
import shutil
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

MOST_MEMORY = 2**30
MOST_OVER_PYARROW = 2.0
MOST_OVER_TENTH = 11.0

WRITE = """
import sys, numpy as np, pyarrow as pa, pyarrow.csv
path, size = sys.argv[1], float(sys.argv[2])
rng, first, rows = np.random.default_rng(0), 0, 10_000
with open(path, "wb") as file:
    while file.tell() < size:
        times = np.datetime64("2000-01-01T00:00:00") + np.arange(first, first + rows)
        columns = {f"x{i}": rng.standard_normal(rows).round(6) for i in range(10)}
        options = pyarrow.csv.WriteOptions(include_header=first == 0)
        pyarrow.csv.write_csv(pa.table({"time": times, **columns}), file, options)
        first += rows
"""
PYARROW = """
import sys, pyarrow.csv
print(sum(batch.num_rows for batch in pyarrow.csv.open_csv(sys.argv[1])), end="")
"""
CONVERT = """
import sys, dscen
print(dscen.convert(sys.argv[1], sys.argv[2]).n_rows, end="")
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    output: str


def run(program: str, *arguments: object) -> Cost:
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        child = os.posix_spawn(
            sys.executable,
            [sys.executable, "-c", program, *map(str, arguments)],
            os.environ,
            file_actions=[(os.POSIX_SPAWN_DUP2, output.fileno(), 1)],
        )
        _, status, usage = os.wait4(child, 0)
        seconds = time.perf_counter() - started
        if status:
            raise SystemExit(f"A measured process failed with status {status}.")
        output.seek(0)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Cost(seconds, usage.ru_utime + usage.ru_stime, peak, output.read())


def typical(costs: list[Cost]) -> Cost:
    """The median times, and the largest peak."""
    return Cost(
        statistics.median(cost.seconds for cost in costs),
        statistics.median(cost.cpu_seconds for cost in costs),
        max(cost.peak_bytes for cost in costs),
        costs[0].output,
    )


def measure(folder: Path, size: float, repeats: int) -> tuple[Cost, Cost]:
    """The costs of PyArrow's read and of the conversion."""
    table, store = folder / "table.csv", folder / "table.zarr"
    run(WRITE, table, size)
    reads, conversions = [], []
    for _ in range(repeats):
        reads.append(run(PYARROW, table))
        conversions.append(run(CONVERT, table, store))
        shutil.rmtree(store)
    if reads[0].output != conversions[0].output:
        raise SystemExit(f"PyArrow read {reads[0].output} rows, dscen {conversions[0].output}.")
    return typical(reads), typical(conversions)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=2.0, help="The size of the file.")
    parser.add_argument("--repeats", type=int, default=3, help="Runs of each measurement.")
    parser.add_argument("--folder", help="Where to work. It needs three times the file's size.")
    arguments = parser.parse_args()
    size = arguments.gigabytes * 1e9
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        _, tenth = measure(Path(folder), size / 10, arguments.repeats)
        read, whole = measure(Path(folder), size, arguments.repeats)

    print(f"{arguments.gigabytes:g} GB, {int(whole.output):,} rows, {os.cpu_count()} cores\n")
    print("| | Seconds | CPU seconds | Peak MiB |\n|---|---|---|---|")
    costs = {"PyArrow's streaming read": read, "`convert`": whole, "`convert`, a tenth": tenth}
    for name, cost in costs.items():
        print(f"| {name} | {cost.seconds:.1f} | {cost.cpu_seconds:.1f} | {cost.peak_bytes >> 20} |")
    bounds = [
        ("Peak memory in GiB", whole.peak_bytes / 2**30, MOST_MEMORY / 2**30),
        ("Time over PyArrow's", whole.seconds / read.seconds, MOST_OVER_PYARROW),
        ("Time over that of a tenth", whole.seconds / tenth.seconds, MOST_OVER_TENTH),
    ]
    print()
    for name, found, most in bounds:
        print(f"{name}: {found:.2f}, at most {most:g}: {'holds' if found <= most else 'MISSED'}")
    return int(any(found > most for _, found, most in bounds))


if __name__ == "__main__":
    sys.exit(main())
