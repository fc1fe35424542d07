"""Every public function and command, on a small and a large input, beside a plainer job.

    python -m workflows.interface_benchmark [--rows 5e3 5e6] [--only extract convert]

The panel has seven skewed, dependent variables. A baseline does only the reading, writing or
arithmetic that the job cannot avoid, in NumPy, Dask or PyArrow. Each time is the least of the
repeats, so it leaves out imports and compilation, except that a command is a process of its own.
"""

import argparse
import subprocess
import sys
import timeit
import warnings
from collections.abc import Callable, Iterator
from contextlib import chdir
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import scipy.linalg
import scipy.optimize
from scipy.cluster.vq import kmeans2

import dscen
from dscen import stages
from workflows.cluster.runs import count, scratch_folder
from workflows.studies.least_cvar import LeastCvar

NAMES = list("abcdefg")
HOLDINGS = np.random.default_rng(1).dirichlet(np.ones(len(NAMES)), 600)


class Job(NamedTuple):
    name: str
    own: Callable[[], Any]
    baseline_name: str
    baseline: Callable[[], Any]


def made_up(rows: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.gamma(3, 1, (rows, 1)) * rng.laplace(0.2, 1, (rows, len(NAMES)))


def _layer(rows: np.ndarray) -> np.ndarray:
    return (rows[:, :3].sum(axis=1) - 10).clip(0, 50) + rows[:, 3]


def _stored() -> da.Array:
    return da.from_zarr("panel.zarr/panel")


def _second_moments() -> np.ndarray:
    rows = _stored()
    return rows.map_blocks(lambda x: x.T @ x, dtype=float).compute()


def _greatest_losses(holdings: np.ndarray) -> np.ndarray:
    def of_chunk(rows: np.ndarray) -> np.ndarray:
        blocks = np.array_split(rows, len(rows) // 512 + 1)
        return np.array([(block @ holdings.T).max(axis=0) for block in blocks])

    return _stored().map_blocks(of_chunk, dtype=float).compute()


def _tail_of_layer() -> np.ndarray:
    losses = _stored().map_blocks(_layer, drop_axis=1, dtype=float).compute()
    return np.partition(losses, int(0.95 * len(losses)))


def _write_zarr(rows: da.Array) -> None:
    rows.to_zarr("plain.zarr", overwrite=True)


def of_panels(x: np.ndarray) -> Iterator[Job]:
    table, store = pa.table(list(x.T), NAMES), "panel.zarr"
    pyarrow.csv.write_csv(table, "panel.csv")
    pyarrow.parquet.write_table(table, "panel.parquet")
    dscen.convert(table, store)
    frame, found = table.to_pandas(), dscen.extract(store)
    labelled = frame.assign(group=np.arange(len(x)) % 12)
    read_csv = "PyArrow reads it", partial(pyarrow.csv.read_csv, "panel.csv")
    read_parquet = "PyArrow reads it", partial(pyarrow.parquet.read_table, "panel.parquet")
    summed, multiplied = ("Dask's XᵀX", _second_moments), ("NumPy's XᵀX", lambda: x.T @ x)

    yield Job("open_panel, CSV", partial(dscen.open_panel, "panel.csv"), *read_csv)
    yield Job("plan", partial(dscen.plan, store), "Dask opens it", _stored)
    yield Job("moments", partial(dscen.moments, store), *summed)
    yield Job("extract", partial(dscen.extract, store), *summed)
    yield Job("extract, Parquet", partial(dscen.extract, "panel.parquet"), *read_parquet)
    yield Job("extract, DataFrame", partial(dscen.extract, frame), *multiplied)
    yield Job("extract, 12 groups", partial(dscen.extract, labelled, by="group"), *multiplied)
    yield Job("select_atoms", partial(stages.select_atoms, store), *summed)
    yield Job("sketch", partial(dscen.sketch, store), *summed)
    yield Job(
        "fetch",
        partial(found.fetch, store),
        "Dask takes the rows",
        lambda: _stored()[found.rows].compute(),
    )
    yield Job(
        "check",
        partial(dscen.check, found, store),
        "Dask values 600 portfolios",
        partial(_greatest_losses, HOLDINGS),
    )
    yield Job(
        "evaluate, holdings",
        partial(dscen.evaluate, store, HOLDINGS[:10]),
        "Dask values them",
        partial(_greatest_losses, HOLDINGS[:10]),
    )
    valued = "Dask values all rows", _tail_of_layer
    yield Job("evaluate, function", partial(dscen.evaluate, store, _layer), *valued)
    yield Job("evaluate, budget", partial(dscen.evaluate, store, _layer, budget=1000), *valued)

    programme = LeastCvar(0.95, 0.0)
    refine = partial(dscen.refine, store, lambda s: programme.solve(s.points, s.weights))
    yield Job(
        "refine, one round",
        partial(refine, n_scenarios=100, rounds=1),
        "Dask values 400 portfolios",
        partial(_greatest_losses, HOLDINGS[:400]),
    )

    chunks = _stored().chunksize
    yield Job(
        "convert, CSV",
        partial(dscen.convert, "panel.csv", "copy.zarr", overwrite=True),
        "PyArrow reads, Dask writes",
        lambda: (read_csv[1](), _write_zarr(da.from_array(x, chunks, name=False))),
    )
    yield Job(
        "generate",
        partial(dscen.generate, "drawn.zarr", rows=len(x), dim=len(NAMES)),
        "Dask draws and writes",
        lambda: _write_zarr(da.random.default_rng(0).normal(size=x.shape, chunks=chunks)),
    )
    yield Job(
        "gaussian_mixture",
        lambda: dscen.gaussian_mixture(len(NAMES)).sample(len(x)),
        "NumPy draws",
        lambda: np.random.default_rng(0).normal(size=x.shape),
    )


def of_results(x: np.ndarray) -> Iterator[Job]:
    parts = [dscen.sketch(part) for part in np.array_split(x, 4)]
    merged = dscen.merge(parts)
    many = dscen.Scenarios(points=merged.points, weights=merged.weights)
    table = pa.table(many.to_pandas())
    yield Job(
        "merge",
        partial(dscen.merge, parts),
        "pandas joins them",
        lambda: pd.concat([part.to_pandas() for part in parts]),
    )
    for kind, write, read in [
        ("csv", pyarrow.csv.write_csv, pyarrow.csv.read_csv),
        ("parquet", pyarrow.parquet.write_table, pyarrow.parquet.read_table),
    ]:
        own, plain = f"own.{kind}", f"plain.{kind}"
        many.save(own)
        write(table, plain)
        yield Job(f"save, {kind}", partial(many.save, own), "PyArrow", partial(write, table, plain))
        yield Job(f"load, {kind}", partial(dscen.load, own), "PyArrow", partial(read, plain))
    yield Job("cvar", partial(many.cvar, 0.95), "NumPy sorts", partial(np.argsort, many.points, 0))


def of_arrays(x: np.ndarray) -> Iterator[Job]:
    width = int(len(x) ** 0.45)
    root = np.random.default_rng(0).standard_normal((2 * width, width))
    matrix = root.T @ root
    factored = "SciPy's Cholesky", partial(scipy.linalg.cholesky, matrix)
    yield Job(
        "covariance_scenarios", partial(dscen.covariance_scenarios, root[0], matrix), *factored
    )
    yield Job("pivoted_cholesky", partial(stages.pivoted_cholesky, matrix), *factored)
    some = x[: len(x) // 10]
    yield Job(
        "vandermonde",
        partial(stages.vandermonde, some, 2),
        "NumPy's outer products",
        lambda: some[:, :, None] * some[:, None],
    )
    design = stages.vandermonde(x[:width], 2)
    yield Job(
        "simplex_weights",
        partial(stages.simplex_weights, design, design.mean(axis=0)),
        "SciPy's NNLS",
        partial(scipy.optimize.nnls, design.T, design.mean(axis=0)),
    )


def of_time(x: np.ndarray) -> Iterator[Job]:
    n_days = int(np.clip(len(x) // 240, 365, 20 * 365))
    time = pd.date_range("2001", periods=24 * n_days, freq="h", name="time")
    hours = pd.DataFrame(made_up(len(time)), time, NAMES).ewm(span=12).mean().abs()
    days, stress = hours.to_numpy().reshape(n_days, -1), {"a": 1, "b": -1}
    clustered = "SciPy's k-means", partial(kmeans2, days, 24, minit="points", seed=0)
    typical = partial(dscen.typical_periods, hours, 24, stress=stress)
    yield Job("typical_periods", typical, *clustered)
    yield Job("segments", partial(dscen.segments, hours, n_days, stress=stress), *clustered)
    if find_spec("pypsa"):
        network = import_module("pypsa").Network(snapshots=time)
        network.add("Bus", "bus")
        network.add("Load", NAMES, bus="bus", p_set=hours)
        network.add("Generator", "gas", bus="bus", p_nom_extendable=True, marginal_cost=1)
        copied, pypsa = ("PyPSA copies it", network.copy), import_module("dscen.pypsa")
        yield Job("pypsa.stress", partial(pypsa.stress, network), *copied)
        yield Job("pypsa.reduce", partial(pypsa.reduce, network, typical()), *copied)


def of_commands(x: np.ndarray) -> Iterator[Job]:
    def python(*words: str) -> None:
        subprocess.run([sys.executable, *words], check=True, capture_output=True)

    steps = pd.DataFrame(x[: max(len(x) // 50, 2400)], columns=NAMES)
    steps.to_csv("steps.csv", index=False)
    dscen.extract("panel.zarr").save("scenarios.csv")
    for half, name in zip(np.array_split(x, 2), ("one", "two"), strict=True):
        dscen.sketch(half).save(f"{name}.parquet")
    summed = "import dask.array as a; a.from_zarr('panel.zarr/panel').sum().compute()"
    by_dask = "Dask sums the store", partial(python, "-c", summed)
    for line in [
        "extract panel.zarr -o out.csv",
        "check scenarios.csv panel.zarr",
        "sketch panel.zarr -o sketch.parquet",
        "merge one.parquet two.parquet -o both.parquet",
        "plan panel.zarr",
        "convert panel.csv copy.zarr --overwrite",
        f"generate drawn.zarr --rows {len(x)} --dim {len(NAMES)}",
        "periods steps.csv -n 24 --period 24 -o days.csv",
        "segments steps.csv -n 400 -o segments.csv",
    ]:
        words = line.split()
        yield Job(f"dscen {words[0]}", partial(python, "-m", "dscen", *words), *by_dask)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", nargs="+", type=count, default=[5_000, 5_000_000])
    parser.add_argument("--only", nargs="+", default=[""], help="the jobs whose names start so")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scratch", help="a folder for the files")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", dscen.DscenWarning)

    def seconds(function: Callable[[], Any]) -> float:
        return min(timeit.repeat(function, number=1, repeat=options.repeats))

    for rows in options.rows:
        print(f"\n{rows:,} rows{'Seconds':>22}{'Baseline':>10}{'Ratio':>8}")
        with scratch_folder(options.scratch, 600 * rows) as folder, chdir(folder):
            x = made_up(rows)
            for jobs in (of_panels, of_results, of_arrays, of_time, of_commands):
                for job in (job for job in jobs(x) if job.name.startswith(tuple(options.only))):
                    own, plain = seconds(job.own), seconds(job.baseline)
                    figures = f"{own:9.3f}{plain:10.3f}{own / plain:8.1f}"
                    print(f"{job.name:25}{figures}  {job.baseline_name}", flush=True)


if __name__ == "__main__":
    main()
