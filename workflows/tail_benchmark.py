"""Moment and tail errors of dscen beside PyRecombine, k-means medoids and random samples.

    python -m workflows.tail_benchmark --returns RETURNS.csv --weather WEATHER.csv

Each figure is a median over the seeds, at order 1, as `dscen.check` measures it. PyRecombine has no
seed and no choice of count. Made-up heavy-tailed returns come last, and need no file.
"""

import argparse
import importlib.util
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2, vq

import dscen
from workflows.benchmarks.contenders import run_pyrecombine
from workflows.benchmarks.isolation import GIB, isolated

PEER_CELLS = 300_000_000
"""Rows times moments, of which PyRecombine holds about four copies."""


@dataclass(frozen=True)
class Case:
    name: str
    rows: np.ndarray
    count: int | None
    copies: int = 1
    """The panel is the rows this many times over, which has their distribution."""


def by_dscen(panel: np.ndarray, count: int | None, seed: int, **options: Any) -> tuple[Any, Any]:
    scenarios = dscen.extract(panel, n_scenarios=count, seed=seed, **options)
    return scenarios.points, scenarios.weights


def by_medoids(panel: np.ndarray, count: int, seed: int) -> tuple[Any, Any]:
    """The row nearest each k-means centre of the standardised rows, with its cluster's share."""
    rng = np.random.default_rng(seed)
    rows = panel[rng.permutation(len(panel))[:50_000]]
    z = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    centres, members = kmeans2(z, z[:count].copy(), iter=30, minit="matrix")
    shares = np.bincount(members, minlength=count) / len(z)
    return rows[vq(centres, z)[0]][shares > 0], shares[shares > 0]


def by_chance(panel: np.ndarray, count: int, seed: int) -> tuple[Any, Any]:
    chosen = np.random.default_rng(seed).choice(len(panel), count, replace=False)
    return panel[chosen], np.full(count, 1 / count)


def figures(case: Case, points: np.ndarray, weights: np.ndarray, seconds: float) -> list[float]:
    found = dscen.check(dscen.Scenarios(points=points, weights=weights), case.rows, order=1)
    errors = [found.moment_error, found.long_only.median, found.long_short.median]
    return [len(weights), *errors, found.effective_size, seconds]


def compare(case: Case, seeds: int, *, peer: bool) -> Iterator[tuple[str, np.ndarray]]:
    """For each method: rows, moment error, both tail errors, effective size and seconds."""
    panel = np.tile(case.rows, (case.copies, 1))
    n_moments = math.comb(panel.shape[1] + 2, 2)

    def median(method: Callable[..., tuple[Any, Any]], count: int | None) -> np.ndarray:
        taken = []
        for seed in range(seeds):
            started = time.perf_counter()
            points, weights = method(panel, count, seed)
            taken.append(figures(case, points, weights, time.perf_counter() - started))
        return np.median(taken, axis=0)

    yield "dscen", median(by_dscen, case.count)
    if case.count is None and case.copies == 1:
        yield "dscen, `tails=False`", median(partial(by_dscen, tails=False), None)
        yield 'dscen, `"omp-classic"`', median(partial(by_dscen, method="omp-classic"), None)
    if peer and len(panel) * n_moments <= PEER_CELLS and (case.count or n_moments) >= n_moments:
        run = isolated(run_pyrecombine, panel, 1, cap=14 * GIB)[0]
        yield "PyRecombine", np.array(figures(case, run.points, run.weights, run.seconds))
    yield "k-means medoids", median(by_medoids, case.count or n_moments)
    yield "random sample", median(by_chance, case.count or n_moments)


def heavy_tailed_returns(n_rows: int, n_assets: int) -> np.ndarray:
    """One market factor, and Student-t tails with 5 degrees of freedom."""
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((n_rows, 1)) + rng.standard_normal((n_rows, n_assets))
    return normal / np.sqrt(rng.chisquare(5, (n_rows, 1)) / 5)


def _read(path: str) -> np.ndarray:
    return pd.read_csv(path, index_col=0).to_numpy(float)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--returns", help="a CSV of daily returns, after a column of dates")
    parser.add_argument("--weather", help="a CSV of hourly weather and load, after the times")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--counts", help="only dscen on the first panel, at these counts: 26,50,100"
    )
    options = parser.parse_args(arguments)
    cases = []
    if options.returns:
        returns = _read(options.returns)
        cases += [Case("returns", returns, count) for count in (None, 100, 50)]
        cases += [Case("returns, repeated", returns, None, -(-2_500_000 // len(returns)))]
    if options.weather:
        cases += [Case("weather", _read(options.weather), 60)]
    cases += [Case("Student-t, d = 10", heavy_tailed_returns(200_000, 10), n) for n in (None, 300)]
    if options.counts:
        cases = [replace(cases[0], count=int(count)) for count in options.counts.split(",")]
    peer = importlib.util.find_spec("pyrecombine") is not None
    print("| Panel | `n_scenarios` | Method | Rows | Moment error | Long-only | Long-short", end="")
    print(" | Effective size | Seconds |\n" + "|---" * 9 + "|")
    for case in cases:
        for method, row in islice(
            compare(case, options.seeds, peer=peer), 1 if options.counts else None
        ):
            cells = "{:.0f} | {:.2g} | {:.1%} | {:.1%} | {:.0f} | {:.1f}".format(*row)
            print(f"| {case.name} | {case.count or 'none'} | {method} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
