"""Panels, results and checkpoints as a release stored them.

`python -m tests.promises.stored FILE.tar.gz` records them with the dscen that is installed. An
archive keeps the files' times, by which a checkpoint knows its panel.
"""

import contextlib
import datetime
import json
import shutil
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import dask
import fsspec
import numpy as np
import pandas as pd
import threadpoolctl
import xarray as xr
import zarr
from llvmlite.binding import get_host_cpu_name

import dscen

ROWS = np.round(np.random.default_rng(0).standard_t(5, (420, 3)) * [1, 2, 50] + [0, 5, 100], 2)
FORMATS = ("csv", "parquet", "zarr")


def call_payoff(block):
    return np.maximum(block[:, :1] - 1, 0)


# The source, the options of `extract`, and whether the job is cut off within its whole pass.
JOBS = {
    "default": ("tiny_chunks.zarr", {}, True),
    "count": ("tiny_chunks.zarr", {"n_scenarios": 6}, True),
    "kept": ("tiny_chunks.zarr", {"keep": [7], "keep_extremes": ["x1"], "basis": "sample"}, True),
    "features": ("tiny_chunks.zarr", {"features": call_payoff, "tails": False}, True),
    "classic": ("tiny_chunks.zarr", {"method": "omp-classic"}, True),
    "covariance": ("tiny_chunks.zarr", {"method": "covariance"}, True),
    "text": ("table.csv", {"order": 2}, False),
    "parquet": ("table.parquet", {}, False),
    "converted": ("converted.zarr", {}, False),
    "packed": ("packed.nc", {}, False),
    "packed store": ("packed.zarr", {}, False),
    "zipped": ("zipped.zarr.zip", {}, False),
    "npy": ("rows.npy", {}, False),
    "frame": ("a DataFrame", {}, False),
}


def processor():
    """What decides how sums are rounded."""
    import scipy.linalg  # noqa: F401

    pools = threadpoolctl.threadpool_info()
    return [get_host_cpu_name(), *sorted({pool.get("architecture") or "" for pool in pools} - {""})]


def frame():
    days = pd.date_range("2020-01-01", periods=len(ROWS), name="day")
    return pd.DataFrame(ROWS, days, ["a", "b", "c"])


def source(folder, name):
    if name == "a DataFrame":
        return frame()
    if not name.endswith(".parquet"):
        return folder / name
    # A checkpoint knows Parquet files by their URLs too, so this one needs a fixed one.
    memory = fsspec.filesystem("memory")
    memory.pipe(f"/stored/{name}", (folder / name).read_bytes())
    file = memory.store[f"/stored/{name}"]
    file.created = file.modified = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
    return f"memory://stored/{name}"


def _write_panels(folder):
    zarr.create_array(folder / "tiny_chunks.zarr", data=ROWS, chunks=(3, 3))
    zarr.create_array(folder / "zipped.zarr", data=ROWS, chunks=(200, 3))
    shutil.make_archive(str(folder / "zipped.zarr"), "zip", folder / "zipped.zarr")
    shutil.rmtree(folder / "zipped.zarr")
    frame().to_csv(folder / "table.csv")
    frame().to_parquet(folder / "table.parquet")
    np.save(folder / "rows.npy", ROWS)
    packing = {"dtype": "i4", "scale_factor": 0.01, "_FillValue": -999_999}
    dataset, encoding = xr.Dataset.from_dataframe(frame()), dict.fromkeys("abc", packing)
    dataset.to_netcdf(folder / "packed.nc", encoding=encoding)
    dataset.to_zarr(folder / "packed.zarr", encoding=encoding)
    dscen.convert(folder / "table.csv", folder / "converted.zarr")


def _stop_midway(at):
    if at.stage == "moments" and 0 < at.done < at.total:
        raise KeyboardInterrupt


def record(archive):
    with tempfile.TemporaryDirectory() as work:
        made, folder = Path(work, "made"), Path(work, "stored")
        made.mkdir()
        _write_panels(made)
        # Through an archive first, which rounds the files' times as the last one will.
        shutil.make_archive(str(made), "tar", made)
        shutil.unpack_archive(f"{made}.tar", folder, filter="data")
        for job, (name, options, is_cut) in JOBS.items():
            state, progress = folder / "checkpoints" / job, _stop_midway if is_cut else None
            with contextlib.suppress(KeyboardInterrupt):
                dscen.extract(source(folder, name), checkpoint=state, progress=progress, **options)
        scenarios = dscen.extract(folder / "table.parquet")
        for suffix in FORMATS:
            scenarios.save(folder / f"scenarios.{suffix}")
        facts = {
            "processor": processor(),
            "python": sys.version_info[:2],
            "rows": scenarios.rows.tolist(),
            "weights": scenarios.weights.tolist(),
            "stats": scenarios.stats,
        }
        (folder / "facts.json").write_text(json.dumps(facts))
        with tarfile.open(archive, "w:gz") as tar:
            tar.add(folder, ".")


if __name__ == "__main__":
    from tests.promises import stored  # The digest of `features` holds its module's name.

    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
        stored.record(sys.argv[1])
