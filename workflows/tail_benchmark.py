"""Moment and tail errors of dscen beside its peers and random samples.

    python -m workflows.tail_benchmark --returns RETURNS.csv --weather WEATHER.csv
    python -m workflows.tail_benchmark --panel STOCKS.parquet --counts 50,100

Each figure is a median over the seeds, as `dscen.check` measures it. PyRecombine has no
seed and no choice of count. Without --panel, made-up heavy-tailed returns come last.
"""

import argparse
import importlib.util
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dscen
from workflows.benchmarks import reducers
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
    order: int = 1
    equal_weights: bool = False


def by_dscen(panel: np.ndarray, count: int | None, seed: int, **options: Any) -> tuple[Any, Any]:
    scenarios = dscen.extract(panel, n_scenarios=count, seed=seed, **options)
    return scenarios.points, scenarios.weights


def figures(case: Case, points: np.ndarray, weights: np.ndarray, seconds: float) -> list[float]:
    found = dscen.check(
        dscen.Scenarios(points=points, weights=weights), case.rows, order=case.order
    )
    errors = [found.moment_error, found.long_only.median, found.long_short.median]
    return [len(weights), *errors, found.effective_size, seconds]


def compare(
    case: Case, seeds: int, *, peer: bool, alone: bool = False
) -> Iterator[tuple[str, np.ndarray]]:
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

    ours = partial(by_dscen, order=case.order, equal_weights=case.equal_weights)
    yield "dscen", median(ours, case.count)
    if case.count is None and case.copies == 1:
        yield "dscen, `tails=False`", median(partial(by_dscen, tails=False), None)
        yield 'dscen, `"omp-classic"`', median(partial(by_dscen, method="omp-classic"), None)
    if alone:
        return
    is_exact = case.order == 1 and (case.count or n_moments) >= n_moments
    if peer and len(panel) * n_moments <= PEER_CELLS and is_exact:
        run = isolated(run_pyrecombine, panel, 1, cap=14 * GIB)[0]
        yield "PyRecombine", np.array(figures(case, run.points, run.weights, run.seconds))
    count = case.count or n_moments
    yield "k-means medoids", median(reducers.by_medoids, count)
    yield "forward selection", median(reducers.by_forward_selection, count)
    if peer:
        yield "kernel thinning", median(reducers.by_kernel_thinning, count)
    yield "random sample", median(reducers.by_chance, count)


def heavy_tailed_returns(n_rows: int, n_assets: int) -> np.ndarray:
    """One market factor, and Student-t tails with 5 degrees of freedom."""
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((n_rows, 1)) + rng.standard_normal((n_rows, n_assets))
    return normal / np.sqrt(rng.chisquare(5, (n_rows, 1)) / 5)


def _read(path: str) -> np.ndarray:
    table = pd.read_parquet(path) if path.endswith(".parquet") else pd.read_csv(path, index_col=0)
    return table.to_numpy(float)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--returns", help="a CSV of daily returns, after a column of dates")
    parser.add_argument("--weather", help="a CSV of hourly weather and load, after the times")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--panel", help="only this CSV or Parquet table, at --counts and --order")
    parser.add_argument("--counts", default="100", help="such as 26,100,none")
    parser.add_argument("--order", type=int, default=1)
    parser.add_argument("--equal-weights", action="store_true", help="for --panel")
    parser.add_argument("--alone", action="store_true", help="leave the other tools out")
    options = parser.parse_args(arguments)
    cases = []
    if options.returns:
        returns = _read(options.returns)
        cases += [Case("returns", returns, count) for count in (None, 100, 50)]
        cases += [Case("returns, repeated", returns, None, -(-2_500_000 // len(returns)))]
    if options.weather:
        cases += [Case("weather", _read(options.weather), 60)]
    cases += [Case("Student-t, d = 10", heavy_tailed_returns(200_000, 10), n) for n in (None, 300)]
    if options.panel:
        rows = _read(options.panel)
        counts = [None if word == "none" else int(word) for word in options.counts.split(",")]
        settings = {"order": options.order, "equal_weights": options.equal_weights}
        cases = [Case(Path(options.panel).stem, rows, n, **settings) for n in counts]
    peer = all(map(importlib.util.find_spec, ("pyrecombine", "goodpoints")))
    print("| Panel | `n_scenarios` | Method | Rows | Moment error | Long-only | Long-short", end="")
    print(" | Effective size | Seconds |\n" + "|---" * 9 + "|")
    for case in cases:
        for method, row in compare(case, options.seeds, peer=peer, alone=options.alone):
            cells = "{:.0f} | {:.2g} | {:.1%} | {:.1%} | {:.0f} | {:.1f}".format(*row)
            print(f"| {case.name} | {case.count or 'none'} | {method} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
