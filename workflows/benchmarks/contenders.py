"""What the speed benchmark times. Each function first warms up, so imports are not in its time."""

import importlib
import itertools
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

CORES = os.cpu_count() or 1
_SAMPLES_A_SECOND = 200


@dataclass(frozen=True)
class Run:
    seconds: float
    points: np.ndarray
    weights: np.ndarray
    stats: dict[str, Any] = field(default_factory=dict)


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    value = function()
    return time.perf_counter() - started, value


def _array(store: Path) -> Any:
    import zarr

    return zarr.open_array(store / "panel", mode="r")


def with_code(code: Path | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that imports dscen, from the folder of another version if one is given."""
    if code:
        for name in [name for name in sys.modules if name.partition(".")[0] == "dscen"]:
            del sys.modules[name]
        sys.path.insert(0, str(code))
        if not Path(importlib.import_module("dscen").__path__[0]).is_relative_to(code):
            raise ValueError(f"{code} does not hold the package dscen.")
    return function(*arguments)


def run_check(store: Path) -> float:
    import dscen

    scenarios = dscen.extract(store, tails=False)
    dscen.check(
        dscen.Scenarios(points=scenarios.points, weights=scenarios.weights), scenarios.points
    )
    return _timed(lambda: dscen.check(scenarios, store))[0]


def run_stream(store: Path) -> float:
    """`sketch` of blocks of 100,000 rows that are at hand, so that making them takes no time."""
    import dscen

    rows = _array(store)[:]
    blocks = np.split(rows, range(100_000, len(rows), 100_000))
    dscen.sketch(iter(blocks[:4]))
    return _timed(lambda: dscen.sketch(iter(blocks)))[0]


def run_generate(dest: Path, rows: int) -> float:
    import dscen

    return _timed_write(dest, lambda count: dscen.generate(dest, rows=count, dim=10), rows)


def run_convert(dest: Path, rows: int) -> float:
    """`convert` of a Parquet file with ten variables and two labels of text."""
    import pandas as pd

    import dscen

    rng, file = np.random.default_rng(0), dest.with_suffix(".parquet")
    table = pd.DataFrame(rng.standard_normal((rows, 10)).round(5)).add_prefix("x")
    for name, count in {"site": 500, "kind": 3}.items():
        table[name] = rng.choice([f"{name} {i}" for i in range(count)], rows)
    table.to_parquet(file)
    return _timed_write(
        dest, lambda count: dscen.convert(file if count == rows else table[:count], dest), rows
    )


def _timed_write(dest: Path, write: Callable[[int], Any], rows: int) -> float:
    """Write a few rows to warm up, and then all."""
    for count in (rows // 20 + 1, rows):
        seconds = _timed(partial(write, count))[0]
        shutil.rmtree(dest)
    return seconds


def run_from_web(url: str, warm_up: Path) -> float:
    import dscen

    dscen.extract(warm_up)
    dscen.open_panel(url)
    return _timed(lambda: dscen.extract(url))[0]


def run_dscen(store: Path, warm_up: Path, order: int, options: dict[str, Any]) -> Run:
    """From the store's path to the weights, on Dask's threads."""
    import dscen

    dscen.extract(warm_up, **options)
    seconds, found = _timed(lambda: dscen.extract(store, order, **options))
    return Run(seconds, found.points, found.weights, dict(found.stats))


def gil_share(store: Path, options: dict[str, Any]) -> float:
    """The share of an extraction's processor time for which py-spy finds the GIL held.

    py-spy samples by the clock, so the share is too high unless nothing else runs.
    """
    import dscen

    dscen.extract(store, **options)
    with tempfile.TemporaryDirectory() as folder:
        samples = Path(folder) / "samples.txt"
        program = shutil.which("py-spy", path=Path(sys.executable).parent) or "py-spy"
        flags = f"--gil --nonblocking --format raw --rate {_SAMPLES_A_SECOND} --pid {os.getpid()}"
        command = [program, "record", *flags.split(), "--output", str(samples)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as spy:
            assert spy.stdout is not None
            if "Sampling" not in spy.stdout.readline():
                raise RuntimeError("py-spy could not attach. It may need root.")
            started = time.process_time()
            dscen.extract(store, **options)
            seconds = time.process_time() - started
            spy.send_signal(signal.SIGINT)
            report = spy.communicate()[0]
    # A sample that fails was taken while the GIL's holder changed its stack, and counts too.
    counts = re.search(r"Samples: (\d+) Errors: (\d+)", report)
    assert counts is not None, report
    return sum(map(int, counts.groups())) / _SAMPLES_A_SECOND / seconds


def run_pyrecombine(rows: Path | np.ndarray, order: int) -> Run:
    """On rows that are already in memory."""
    import pyrecombine

    values = _array(rows)[:] if isinstance(rows, Path) else np.ascontiguousarray(rows)
    pyrecombine.recombine(values[:2000, :2].copy(), degree=2)
    seconds, (kept, weights) = _timed(lambda: pyrecombine.recombine(values, degree=2 * order))
    return Run(seconds, values[kept.astype(int)], weights / weights.sum())


def read_floor(store: Path) -> float:
    """The faster of two plain parallel reads: through Zarr, and straight from the chunk files."""
    from numcodecs import blosc

    array = _array(store)
    step = array.chunks[0]
    files = sorted((store / "panel").glob("c.*"))

    def through_zarr(first: int) -> None:
        array[first : first + step]

    def straight(share: int) -> None:
        out = np.empty(array.chunks, array.dtype)
        for file in files[share::CORES]:
            blosc.decompress(memoryview(file.read_bytes())[:-4], out)  # Less the checksum.

    with ThreadPoolExecutor(CORES) as pool:
        return min(
            _timed(lambda: list(pool.map(through_zarr, range(0, array.shape[0], step))))[0],
            _timed(lambda: list(pool.map(straight, range(CORES))))[0],
        )


def parquet_read(path: Path, n_before: int) -> float:
    """PyArrow's read of a whole file. Only a process's first must wait for fresh memory."""
    import pyarrow.parquet as pq

    pq.read_table(path, columns=[])
    for _ in range(n_before):
        pq.read_table(path)
    return _timed(lambda: pq.read_table(path))[0]


def product_rate() -> tuple[float, str]:
    """The best rate of a large float64 matrix product on all cores, and the BLAS that gave it."""
    from threadpoolctl import threadpool_info

    size = 2500
    matrix, out = np.random.default_rng(0).standard_normal((2, size, size))
    seconds = min(_timed(lambda: np.matmul(matrix, matrix, out=out))[0] for _ in range(4))
    kernels = {
        f"{info['internal_api']} {info['version']} ({info.get('architecture')})"
        for info in threadpool_info()
        if info["user_api"] == "blas"
    }
    return 2 * size**3 / seconds, ", ".join(sorted(kernels))


def moment_errors(store: Path, order: int, runs: list[Run]) -> list[float]:
    """Each run's moment error, by plain NumPy that shares nothing with either contender."""
    array = _array(store)
    count, width = array.shape

    def blocks() -> Iterator[np.ndarray]:
        step = array.chunks[0]
        return (array[first : first + step] for first in range(0, count, step))

    anchor = array[0]
    near = (block - anchor for block in blocks())
    sums = sum(np.array([block.sum(axis=0), (block**2).sum(axis=0)]) for block in near) / count
    mean, scale = anchor + sums[0], np.sqrt(sums[1] - sums[0] ** 2)
    factors = list(itertools.combinations_with_replacement(range(width + 1), order))
    pairs = itertools.product(enumerate(factors), repeat=2)
    distinct = {tuple(sorted(left + right)): (a, b) for (a, left), (b, right) in pairs}
    places = tuple(np.array(list(distinct.values())).T)

    def moments(rows: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        z = np.vstack([np.ones(len(rows)), ((rows - mean) / scale).T])
        lower = z[np.array(factors)].prod(axis=1)
        return ((lower * weights) @ lower.T)[places]

    wanted = sum(moments(block, 1 / count) for block in blocks())
    gaps = [moments(run.points, run.weights) - wanted for run in runs]
    return [float(np.linalg.norm(gap) / np.linalg.norm(wanted)) for gap in gaps]
