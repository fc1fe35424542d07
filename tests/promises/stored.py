"""Panels, results and checkpoints as a release stored them.

`python -m tests.promises.stored FILE.tar.xz` records them with the dscen that is installed. Names
of jobs after the file record only those checkpoints. An archive keeps the files' times, by which a
checkpoint knows its panel. Earlier releases run this file too, so it uses only public names.
"""

import contextlib
import datetime
import json
import pickle
import shutil
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import dask
import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import threadpoolctl
import xarray as xr
import zarr
from llvmlite.binding import get_host_cpu_name

import dscen
from dscen import cli, covariance_scenarios

ROWS = np.round(np.random.default_rng(0).standard_t(5, (420, 3)) * [1, 2, 50] + [0, 5, 100], 2)
LONG_ROWS = np.column_stack([np.arange(140_000.0) ** 2 % prime for prime in (11, 13, 17)])
"""Enough rows for several tasks from any source. They repeat, which keeps the archives small."""
FORMATS = ("csv", "parquet", "zarr")


def call_payoff(block):
    return np.maximum(block[:, :1] - 1, 0)


def payoff_by_dscen(block):
    return np.maximum(block[:, :1] - covariance_scenarios([0], [[1]]).points.max(), 0)


# The source, the options of `extract`, and the pass within which the job is cut off.
JOBS = {
    "default": ("tiny_chunks.zarr", {}, "moments"),
    "count": ("tiny_chunks.zarr", {"n_scenarios": 6}, "moments"),
    "kept": (
        "tiny_chunks.zarr",
        {"keep": [7], "keep_extremes": ["x1"], "basis": "sample"},
        "moments",
    ),
    "features": ("tiny_chunks.zarr", {"features": call_payoff, "tails": False}, "moments"),
    "classic": ("tiny_chunks.zarr", {"method": "omp-classic"}, "moments"),
    "covariance": ("tiny_chunks.zarr", {"method": "covariance"}, "moments"),
    "text": ("table.csv", {"order": 2}, None),
    "parquet": ("table.parquet", {}, None),
    "converted": ("converted.zarr", {}, None),
    "packed": ("packed.nc", {}, None),
    "packed store": ("packed.zarr", {}, None),
    "zipped": ("zipped.zarr.zip", {}, None),
    "npy": ("rows.npy", {}, None),
    "frame": ("a DataFrame", {}, None),
    "signed sweep": ("a rare level", {"tails": False}, None),
    "classic sweep": ("grid.zarr", {"method": "omp-classic"}, "sweep"),
    "wide": ("wide.zarr", {"n_scenarios": 5, "keep": [7], "features": call_payoff}, "moments"),
    "calls dscen": ("tiny_chunks.zarr", {"features": payoff_by_dscen, "tails": False}, "moments"),
    "finished store": ("tiny_chunks.zarr", {}, None),
    "cut text": ("long.csv", {"tails": False}, "moments"),
    "cut parquet": ("long.parquet", {"tails": False}, "moments"),
    "cut netcdf": ("long.nc", {"tails": False}, "moments"),
    "cut array": ("a long array", {"tails": False}, "moments"),
    "cut frame": ("a long DataFrame", {"tails": False}, "moments"),
    "array": ("an array", {}, None),
    "dask array": ("a Dask array", {}, "moments"),
    "xarray": ("a Dataset", {}, None),
    "some variables": ("tiny_chunks.zarr", {}, "moments"),
    "weights": ("tiny_chunks.zarr", {}, "moments"),
    "weights column": ("long.parquet", {"tails": False}, None),
    "marked store": ("tiny_chunks.zarr", {}, "moments"),
    "marked text": ("table.csv", {}, None),
    "groups": ("table.parquet", {"by": "day.year"}, None),
    "groups of a store": ("converted.zarr", {"by": "day.year", "n_scenarios": 40}, None),
    "cut groups": ("long.parquet", {"by": "site", "tails": False}, "moments"),
    "flat": ("a flat DataFrame", {"keep": [7], "tails": False}, "moments"),
    "flat groups": (
        "a flat DataFrame",
        {"by": "site", "keep": [7], "keep_extremes": ["a"], "features": call_payoff},
        "moments",
    ),
    "sketch": ("tiny_chunks.zarr", {"size": 50}, "moments"),
    "sketch of groups": ("table.csv", {"size": 80, "by": "day.year"}, None),
}
# The options of `open_panel`, for the jobs that have any.
OPENING = {
    "some variables": {"variables": ["x0", "x2"]},
    "weights": {"row_weights": 1.0 + np.arange(len(ROWS)) % 3},
    "weights column": {"row_weights": "c"},
    "marked store": {"na_values": [ROWS[5, 0]], "missing": "drop"},
    "marked text": {"na_values": [ROWS[5, 0]], "missing": "drop"},
}


def processor():
    """What decides how sums are rounded."""
    import scipy.linalg  # noqa: F401

    pools = threadpoolctl.threadpool_info()
    return [get_host_cpu_name(), *sorted({pool.get("architecture") or "" for pool in pools} - {""})]


def frame():
    days = pd.date_range("2020-01-01", periods=len(ROWS), name="day")
    return pd.DataFrame(ROWS, days, ["a", "b", "c"])


def long_frame():
    sites = np.array(["north", "south"])[np.arange(len(LONG_ROWS)) % 2]
    return pd.DataFrame(LONG_ROWS, columns=["a", "b", "c"]).assign(site=sites)


def rows_of(name):
    """The values of a source. Whole numbers keep the archives small."""
    if name == "a flat DataFrame":  # No whitening keeps its constant column.
        return LONG_ROWS * [1, 0, 1]
    if "long" in name:
        return LONG_ROWS
    if name == "wide.zarr":
        return np.random.default_rng(1).integers(-2, 4, (130, 154)).astype(float)
    if name == "grid.zarr":  # It has just more distinct rows than the classic rule's pool.
        return np.column_stack(np.divmod(np.arange(20_200.0), 143))
    if name == "a rare level":  # The pool misses the three zeros, so a sweep must find them.
        rng = np.random.default_rng(2)
        rows = np.column_stack([rng.integers(-200, 200, 200_000), rng.choice([-1.0, 1.0], 200_000)])
        rows[[11, 90_000, 170_000]] = 0
        return rows
    return ROWS


def source(folder, name):
    if name in ("a rare level", "an array", "a long array"):
        return rows_of(name)
    if name == "a Dask array":
        return da.from_zarr(str(folder / "tiny_chunks.zarr"))
    if name == "a Dataset":
        return xr.Dataset.from_dataframe(frame())
    if name == "a long DataFrame":
        return long_frame()
    if name == "a flat DataFrame":
        return long_frame().assign(b=0.0)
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


def run(folder, job, **changes):
    name, options, _ = JOBS[job]
    panel = dscen.open_panel(source(folder, name), **OPENING.get(job, {}))
    return (dscen.sketch if "size" in options else dscen.extract)(panel, **options | changes)


def _write_panels(folder):
    long_frame().to_csv(folder / "long.csv", index=False)
    long_frame().to_parquet(folder / "long.parquet", row_group_size=20_000)
    long_cube = xr.Dataset({"value": (("row", "variable"), LONG_ROWS)})
    long_cube.to_netcdf(folder / "long.nc", encoding={"value": {"chunksizes": (10_000, 3)}})
    zarr.create_array(folder / "wide.zarr", data=rows_of("wide.zarr"), chunks=(1, 154))
    zarr.create_array(folder / "grid.zarr", data=rows_of("grid.zarr"), chunks=(100, 2))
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


def _stop_within(stage):
    def progress(at):
        if at.stage == stage and 0 < at.done < at.total:
            raise KeyboardInterrupt

    return progress


def _other_results(folder):
    table = folder / "table.parquet"
    halves = [frame()[:200], frame()[200:]]
    return {
        "counted": dscen.extract(table, n_scenarios=30, loss=[1, 1, 0], levels=[0.9]),
        "equal": dscen.extract(table, n_scenarios=20, equal_weights=True),
        "grouped": dscen.extract(table, by="day.year"),
        "sketch": dscen.sketch(table, size=60),
        "grouped sketch": dscen.sketch(table, size=80, by="day.year"),
        "merged sketch": dscen.merge([dscen.sketch(half, size=40) for half in halves], size=60),
        "weeks": dscen.typical_periods(table, 6, period=7),
        "segments": dscen.segments(table, 30),
    }


def contents(result):
    """What a result holds, as JSON."""
    if isinstance(result, dscen.Periods):
        names = ("paths", "durations", "weights", "positions", "assignment")
    else:
        names = ("points", "weights", "rows")
    arrays = {name: np.asarray(getattr(result, name)).tolist() for name in names}
    held = arrays | {"variables": result.variables, "exact": result.exact, "stats": result.stats}
    return json.loads(json.dumps(held, default=str))


def _write_results(folder):
    """Save scenarios and typical periods, and return what they hold."""
    scenarios = dscen.extract(folder / "table.parquet")
    periods = dscen.typical_periods(folder / "table.parquet", 6, period=7)
    held = {}
    for kind, result in _other_results(folder).items():
        for suffix in FORMATS[1:] if "sketch" in kind else FORMATS:
            result.save(folder / f"{kind}.{suffix}")
        (folder / f"{kind}.pickle").write_bytes(pickle.dumps(result))
        held[kind] = contents(result)
    for suffix in FORMATS:
        scenarios.save(folder / f"scenarios.{suffix}")
        periods.save(folder / f"periods.{suffix}")
    assert save_periods_by_command(folder) == 0
    return {
        "held": held,
        "rows": scenarios.rows.tolist(),
        "weights": scenarios.weights.tolist(),
        "stats": scenarios.stats,
        "periods": {"positions": periods.positions.tolist(), "weights": periods.weights.tolist()},
    }


def save_periods_by_command(folder, *flags):
    outputs = ["-o", str(folder / "typical.csv"), "--assignment", str(folder / "map.csv")]
    return cli.main(
        ["periods", str(folder / "table.parquet"), "-n", "6", "--period", "7", *outputs, *flags]
    )


def record(archive, jobs):
    with tempfile.TemporaryDirectory() as work:
        made, folder = Path(work, "made"), Path(work, "stored")
        made.mkdir()
        _write_panels(made)
        # Through an archive first, which rounds the files' times as the last one will.
        shutil.make_archive(str(made), "tar", made)
        shutil.unpack_archive(f"{made}.tar", folder, filter="data")
        for job in jobs or JOBS:
            state, progress = folder / "checkpoints" / job, _stop_within(JOBS[job][2])
            with contextlib.suppress(KeyboardInterrupt):
                run(folder, job, checkpoint=state, progress=progress)
        facts = {"processor": processor(), "python": sys.version_info[:2]}
        if not jobs:
            facts |= _write_results(folder)
        (folder / "facts.json").write_text(json.dumps(facts))
        with tarfile.open(archive, "w:xz") as tar:
            for path in sorted(folder.iterdir()):
                if not jobs or path.name in {
                    "checkpoints",
                    "facts.json",
                    *(JOBS[j][0] for j in jobs),
                }:
                    tar.add(path, f"./{path.name}")


if __name__ == "__main__":
    from tests.promises import stored  # The digest of `features` holds its module's name.

    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
        stored.record(sys.argv[1], sys.argv[2:])
