"""The regret of decisions on the scenarios of `extract` and of `refine`, at the level 95 %.

    python -m workflows.refine_benchmark real RETURNS.parquet --least -0.1 --count 400
    python -m workflows.refine_benchmark long --rows 1e7
    python -m workflows.refine_benchmark race --rows 1e5

`long` and `race` draw a centred Student-t(5) in 50 variables, and take 400 scenarios.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from scipy.optimize import linprog

import dscen
from dscen.cluster import use_scheduler
from workflows.benchmarks.isolation import GIB, isolated
from workflows.cluster.runs import count, scratch_folder
from workflows.studies.cvar_programme import Programme, cvar
from workflows.studies.least_cvar import LeastCvar

LEVEL, WIDTH, COUNT = 0.95, 50, 400
_CHUNK = 16_384


def _solver(programme: Any) -> Callable[[dscen.Scenarios], np.ndarray]:
    return lambda scenarios: programme.solve(scenarios.points, scenarios.weights)


def real(options: argparse.Namespace) -> None:
    path = options.returns
    table = pd.read_parquet(path) if path.endswith(".parquet") else pd.read_csv(path, index_col=0)
    x = table.to_numpy(float)[-options.last :]
    limit = cvar(-x.mean(axis=1), LEVEL)
    programme: Any = LeastCvar(LEVEL, options.least)
    programme = Programme(LEVEL, limit, -options.least) if options.within_limit else programme
    best, solve, lines = programme.solve_by_adding_rows(x), _solver(programme), []
    prefer = "gap" if options.within_limit else "actual"
    for seed in range(options.seeds):
        plain = dscen.extract(x, n_scenarios=options.count, seed=seed)
        refined = dscen.refine(x, solve, n_scenarios=options.count, seed=seed, prefer=prefer)
        for name, scenarios in {"extract": plain, "refine": refined.scenarios}.items():
            holdings = solve(scenarios)
            actual, claimed = (
                cvar(-x @ holdings, LEVEL),
                scenarios.cvar(LEVEL, -scenarios.points @ holdings),
            )
            figures = {"regret": actual / cvar(-x @ best, LEVEL) - 1}
            if options.within_limit:
                lost = 1 - x.mean(axis=0) @ holdings / (x.mean(axis=0) @ best)
                figures = {"over the limit": actual / limit - 1, "return lost": lost}
            lines.append({"by": name, **figures, "understated": 1 - claimed / actual})
        print(f"seed {seed}: {refined}", flush=True)
    print((100 * pd.DataFrame(lines).groupby("by").agg(["median", "max"])).round(2))


def _root() -> np.ndarray:
    """Of the covariance: three factors, and unlike noise."""
    rng = np.random.default_rng(0)
    loadings = np.vstack([rng.uniform(0.5, 1.5, WIDTH), 0.4 * rng.standard_normal((2, WIDTH))])
    return np.linalg.cholesky(loadings.T @ loadings + np.diag(rng.uniform(0.3, 1.5, WIDTH))).T


def _draw(n_rows: int, rng: np.random.Generator) -> np.ndarray:
    normal = rng.standard_normal((n_rows, WIDTH)) @ _root()
    return normal / np.sqrt(rng.chisquare(5, (n_rows, 1)) / 5)


def write(store: Path, n_rows: int) -> None:
    rng, codec = np.random.default_rng(1), zarr.codecs.BloscCodec(cname="lz4")
    array = zarr.create_array(
        store, shape=(n_rows, WIDTH), chunks=(_CHUNK, WIDTH), dtype="f8", compressors=codec
    )
    for first in range(0, n_rows, _CHUNK):
        array[first : first + _CHUNK] = _draw(min(_CHUNK, n_rows - first), rng)


def refine_store(store: Path, seed: int, workers: int | None) -> tuple[Any, float, float]:
    """The result, the reads of the panel for each round, and the seconds."""
    reports: list[dscen.Progress] = []
    warnings.simplefilter("ignore", dscen.DscenWarning)
    with use_scheduler(workers=workers):
        started, solve = time.perf_counter(), _solver(LeastCvar(LEVEL, None))
        found = dscen.refine(
            store, solve, n_scenarios=COUNT, seed=seed, progress=reports.append, prefer="actual"
        )
    rows = sum(at.done for at in reports if at.stage != "rounds" and at.done == at.total)
    reads = rows / found.scenarios.stats["n_rows"] / len(found.history)
    return found, reads, time.perf_counter() - started


def long(options: argparse.Namespace) -> None:
    with scratch_folder(options.scratch, 8 * WIDTH * options.rows) as folder:
        write(store := folder / "panel.zarr", options.rows)
        # Every portfolio's loss has the same shape, so the least variance has the least CVaR.
        least_variance = np.linalg.solve(_root().T @ _root(), np.ones(WIDTH))
        best = dscen.evaluate(
            store, least_variance / least_variance.sum(), levels=LEVEL
        ).cvar.item()
        decisions = []
        for seed, workers in [*((seed, None) for seed in range(options.seeds)), (0, 2)]:
            (found, reads, seconds), peak = isolated(
                refine_store, store, seed, workers, cap=8 * GIB
            )
            decisions.append(found.decision)
            print(
                f"seed {seed}, workers {workers}: regret {found.actual / best - 1:.2%}, "
                f"understated {1 - found.claimed / found.actual:.2%}; {len(found.history)} rounds "
                f"of {reads:.2f} reads; {seconds:.0f} s; {peak / GIB:.2f} GiB",
                flush=True,
            )
        print("The same on a cluster:", np.array_equal(decisions[0], decisions[-1]))


def _by_the_dual(x: np.ndarray) -> np.ndarray:
    """Without bounds on the weights, the dual has constraints for assets, and none for rows."""
    equalities = np.block([[x.T, np.ones((WIDTH, 1))], [np.ones(len(x)), 0]])
    bounds = [(0, 1 / (1 - LEVEL))] * len(x) + [(None, None)]
    aims = np.append(np.zeros(WIDTH), len(x))
    found = linprog(np.append(np.zeros(len(x)), -1), A_eq=equalities, b_eq=aims, bounds=bounds)
    return found.eqlin.marginals[:-1] / found.eqlin.marginals[:-1].sum()


def race(options: argparse.Namespace) -> None:
    x, programme = _draw(options.rows, np.random.default_rng(1)), LeastCvar(LEVEL, None)
    refine = partial(dscen.refine, solve=_solver(programme), n_scenarios=COUNT)
    refine(x[:2000], rounds=2)  # Compiles.
    ways = {
        "refine": lambda: refine(x).decision,
        "dual": lambda: _by_the_dual(x),
        "adding": lambda: programme.solve_by_adding_rows(x),
        "plain": lambda: programme.solve(x, np.full(len(x), 1 / len(x))),
    }
    for name in options.ways:
        started = time.perf_counter()
        holdings, seconds = ways[name](), time.perf_counter() - started
        print(f"{name}: CVaR {cvar(-x @ holdings, LEVEL):.6f} in {seconds:.1f} s", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("part", choices=("real", "long", "race"))
    add("returns", nargs="?", help="for real: a CSV or Parquet table of returns")
    add("--least", type=float, default=0.0, help="the least weight")
    add("--count", type=int, default=150)
    add("--last", type=int, default=0, help="only the last so many rows")
    add("--within-limit", action="store_true", help="the most return within equal weights' CVaR")
    add("--seeds", type=int, default=3)
    add("--rows", type=count, default=100_000)
    add("--ways", nargs="+", default=["refine", "dual", "adding", "plain"], help="for race")
    add("--scratch", help="a folder for the store")
    options = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore", category=dscen.DscenWarning):
        {"real": real, "long": long, "race": race}[options.part](options)


if __name__ == "__main__":
    main()
