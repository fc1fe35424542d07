"""Measurements that owe nothing to dscen. They need Linux."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

MIB = 2**20


def peak_memory() -> int:
    """This process's own; `ru_maxrss` would start at the peak of the process that started it."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])


def worker_peak(client: Any) -> int:
    return max(client.run(peak_memory).values())


def spilled_bytes(client: Any) -> int:
    def written(dask_worker: Any) -> int:
        return int(dask_worker.data.cumulative_metrics["disk-write", "bytes"])

    return sum(client.run(written).values())


def scheduling_seconds() -> float:
    """This process's time for one empty task and its merge, as client and scheduler."""
    count, started = 1024, time.process_time()
    da.ones(count, chunks=1).sum(split_every=2).compute()
    return (time.process_time() - started) / count


def plain_read(store: Path) -> tuple[float, int]:
    """The seconds that two threads take to read a store's files, and their bytes."""
    files = [file for file in [store, *store.rglob("*")] if file.is_file()]
    started = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        n_bytes = sum(pool.map(lambda file: len(file.read_bytes()), files))
    return time.perf_counter() - started, n_bytes


def second_moments(store: Path, centre: np.ndarray) -> np.ndarray:
    """The mean of uuᵀ for u = (1, row − centre), by a plain Dask computation."""

    def products(block: np.ndarray) -> np.ndarray:
        rows = _with_ones(block - centre)
        return (rows.T @ rows)[None]

    array = da.from_zarr(str(store), component="panel")
    side = array.shape[1] + 1
    shapes = {"chunks": (1, side, side), "new_axis": 2, "dtype": float}
    return array.map_blocks(products, **shapes).sum(axis=0).compute() / array.shape[0]


def worst_gap(points: np.ndarray, weights: np.ndarray, moments: np.ndarray) -> float:
    """The largest error of a standardised moment up to degree 2, for points about the centre."""
    mean = moments[0, 1:]
    covariance = moments[1:, 1:] - np.outer(mean, mean)
    scale = np.sqrt(np.diag(covariance))
    wanted = np.eye(len(moments))
    wanted[1:, 1:] = covariance / np.outer(scale, scale)
    atoms = _with_ones((points - mean) / scale)
    return float(np.abs((atoms.T * weights) @ atoms - wanted).max())


def _with_ones(rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(rows)), rows])
