"""What an object store's latency costs a job, and what listing many chunks costs a checkpoint.

The store is a server process on loopback, which waits before each reply.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

import dscen
from workflows.cluster.object_server import BUCKET, serving
from workflows.cluster.runs import Claims, count, scratch_folder

FORMS = ("chunks.zarr", "shards.zarr", "file.parquet", "folder")
GROUP_ROWS = 2**20
"""As pyarrow and pandas write them."""
N_FILES = 64


def write(path: Path, rows: int, dim: int) -> None:
    mixture, names = dscen.gaussian_mixture(dim), [f"x{i}" for i in range(dim)]

    def values(start: int, length: int) -> np.ndarray:
        return mixture.sample(min(length, rows - start), start=start, dtype="float32")

    def table(start: int, length: int) -> pa.Table:
        columns = list(np.ascontiguousarray(values(start, length).T))
        times = np.arange(start, start + len(columns[0])).astype("datetime64[ms]")
        return pa.table([times, *columns], ["time", *names])

    packing = {"use_dictionary": False, "column_encoding": {"time": "DELTA_BINARY_PACKED"}}
    if path.name == "chunks.zarr":
        dscen.generate(path, rows=rows, dim=dim, dtype="float32")
    elif path.name == "shards.zarr":
        sizes = {"chunks": (2**13, dim), "shards": (GROUP_ROWS, dim)}
        array = zarr.create_array(path, shape=(rows, dim), dtype="f4", compressors=None, **sizes)
        for start in range(0, rows, GROUP_ROWS):
            array[start : start + GROUP_ROWS] = values(start, GROUP_ROWS)
    elif path.name == "file.parquet":
        with pq.ParquetWriter(path, table(0, 1).schema, **packing) as writer:
            for start in range(0, rows, GROUP_ROWS):
                writer.write_table(table(start, GROUP_ROWS))
    else:
        path.mkdir()
        length = -(-rows // N_FILES)
        for start in range(0, rows, length):
            pq.write_table(table(start, length), path / f"{start}.parquet", **packing)


def time_extraction(url: str) -> dict:
    """From the URL to the scenarios, in a process that has loaded and compiled the code."""
    dscen.extract(url.replace(f"{BUCKET}/", f"{BUCKET}/warm-up/", 1))
    started = time.perf_counter()
    rows = dscen.extract(url).rows.tolist()
    return {"seconds": time.perf_counter() - started, "rows": rows}


def time_listing(url: str) -> dict:
    source = dscen.open_panel(url).source
    started = time.perf_counter()
    source.fingerprint()
    seconds = time.perf_counter() - started
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return {"seconds": seconds, "MiB": int(peak) / 1024}


def in_client(measure: str, name: str, environment: dict[str, str]) -> dict:
    command = [sys.executable, "-m", __spec__.name, "--client", measure, f"s3://{BUCKET}/{name}"]
    return json.loads(subprocess.check_output(command, env=environment))


def latency(options: argparse.Namespace, claims: Claims) -> None:
    for form in options.forms:
        with scratch_folder(options.scratch, 5 * options.dim * options.rows) as folder:
            write(folder / form, options.rows, options.dim)
            (folder / "warm-up").mkdir()
            write(folder / "warm-up" / form, min(options.rows, 200_000), options.dim)
            os.sync()
            seconds, chosen = [], set()
            for delay in (0, options.delay):
                with serving(folder, delay) as environment:
                    runs = [in_client("extraction", form, environment) for _ in range(options.runs)]
                seconds.append(statistics.median(run["seconds"] for run in runs))
                chosen |= {tuple(run["rows"]) for run in runs}
        quick, slow = seconds
        figures = (
            f"{form}: {quick:.1f} s, and {slow:.1f} s with the delay: {slow / quick:.2f} times"
        )
        claims.check(slow <= 1.5 * quick and len(chosen) == 1, figures)


def listing(options: argparse.Namespace, claims: Claims) -> None:
    found = []
    for n_chunks in options.chunks:
        with scratch_folder(options.scratch, 4096 * n_chunks) as folder:
            zarr.create_array(folder / "a.zarr", shape=(n_chunks, 2), chunks=(1, 2), dtype="f4")
            for number in range(n_chunks):
                (folder / f"a.zarr/c/{number}").mkdir(parents=True)
                (folder / f"a.zarr/c/{number}/0").touch()
            with serving(folder) as environment:
                found.append(run := in_client("listing", "a.zarr", environment))
        print(f"{n_chunks:,} chunks: {run['seconds']:.1f} s, {run['MiB']:.0f} MiB at most")
    growth = {name: found[1][name] / found[0][name] for name in found[0]}
    claims.check(growth["seconds"] < 1.5 * options.chunks[1] / options.chunks[0], "time is linear")
    claims.check(growth["MiB"] < 1.1, "memory is flat")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["latency", "listing"])
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--rows", type=count, default=4 * 10**7)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--delay", type=float, default=0.1)
    parser.add_argument("--runs", type=int, default=1, help="of which the median counts")
    parser.add_argument("--chunks", type=count, nargs=2, default=[20_000, 200_000])
    parser.add_argument("--scratch", help="a folder for the stores")
    parser.add_argument("--client", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.client:
        measure, url = options.client
        print(json.dumps({"extraction": time_extraction, "listing": time_listing}[measure](url)))
        return 0
    claims = Claims()
    for part in (latency, listing):
        if options.only in (None, part.__name__):
            part(options, claims)
    return claims.status


if __name__ == "__main__":
    sys.exit(main())
