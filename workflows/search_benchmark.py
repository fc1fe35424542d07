"""The time of the work after the pass: small panels, a large count, and panels with few choices.

    python -m workflows.search_benchmark [--cases small,large] [--against OTHER_CHECKOUT]
    python -m workflows.search_benchmark --cases refine --returns RETURNS.parquet

Each measurement is a process of its own on all cores, after a run that loads the compiled loops.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from workflows.benchmarks.contenders import with_code
from workflows.benchmarks.isolation import GIB, isolated
from workflows.studies.least_cvar import LeastCvar


def student(n_rows: int, width: int) -> np.ndarray:
    """Draw returns with one market factor and five degrees of freedom."""
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((n_rows, width)) + rng.standard_normal((n_rows, 1))
    return normal / np.sqrt(rng.chisquare(5, (n_rows, 1)) / 5)


def one_hot(n_rows: int, width: int) -> np.ndarray:
    return np.eye(width)[np.random.default_rng(0).integers(width, size=n_rows)]


def single_losses(n_rows: int, width: int) -> np.ndarray:
    """Make a panel that is all zero, but for one loss in each column."""
    rng, panel = np.random.default_rng(0), np.zeros((n_rows, width))
    panel[rng.choice(n_rows, width, replace=False), np.arange(width)] = rng.lognormal(size=width)
    return panel


@dataclass(frozen=True)
class Case:
    make: Callable[[int, int], np.ndarray]
    n_rows: int
    width: int
    count: int | None
    n_seeds: int = 1


CASES = {
    "small": [Case(student, 2000, 20, 150, 5), Case(student, 10_000, 10, None, 5)],
    "large": [Case(student, 200_000, 20, 10_000)],
    "one-hot": [Case(one_hot, 100_000, 100, 101)],
    "losses": [Case(single_losses, 200_000, 150, 150), Case(single_losses, 200_000, 150, 151)],
}


def _with_times(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, dict]:
    wall, processor = time.perf_counter(), time.process_time()
    value = function(*arguments, **options)
    return value, {"s": time.perf_counter() - wall, "CPU s": time.process_time() - processor}


def time_extract(case: Case) -> list[dict[str, float]]:
    import dscen  # Imported here, since it may come from another checkout.

    warnings.simplefilter("ignore", dscen.DscenWarning)
    dscen.extract(student(150_000, 8))
    panel, lines = case.make(case.n_rows, case.width), []
    planned = dscen.plan(panel, n_scenarios=case.count).seconds
    for seed in range(case.n_seeds):
        found, line = _with_times(dscen.extract, panel, n_scenarios=case.count, seed=seed)
        plain = _with_times(dscen.extract, panel, n_scenarios=case.count, seed=seed, tails=False)[1]
        line["s without tails"] = plain["s"]
        line |= {"planned s": planned, "moment error": found.moment_error}
        if case.make is student:
            checked = dscen.check(found, panel)
            line["long-only %"] = 100 * checked.long_only.median
            line["long-short %"] = 100 * checked.long_short.median
        lines.append(line)
    return lines


def time_refine(path: Path) -> list[dict[str, float]]:
    """Time a round of `refine` with 150 scenarios, less the time of the user's optimiser."""
    import dscen

    warnings.simplefilter("ignore", dscen.DscenWarning)
    returns, programme = pd.read_parquet(path).to_numpy(float), LeastCvar(0.95, 0.0)
    solving: list[dict[str, float]] = []

    def solve(scenarios: Any) -> np.ndarray:
        holdings, times = _with_times(programme.solve, scenarios.points, scenarios.weights)
        solving.append(times)
        return holdings

    dscen.refine(returns, solve, n_scenarios=150, rounds=2)
    lines = []
    for seed in range(3):
        solving.clear()
        times = _with_times(dscen.refine, returns, solve, n_scenarios=150, seed=seed)[1]
        own = {unit: total - sum(one[unit] for one in solving) for unit, total in times.items()}
        lines.append({unit: total / len(solving) for unit, total in own.items()})
    return lines


def compare(title: str, measure: Callable[[Any], Any], given: Any, options: Any) -> None:
    """Let the versions take turns, and print each one's medians."""
    versions = {"this": None} | ({"other": options.against} if options.against else {})
    lines: dict[str, list[dict[str, float]]] = {name: [] for name in versions}
    for _ in range(options.repeats):
        for name, code in versions.items():
            lines[name] += isolated(with_code, code, measure, given, cap=12 * GIB)[0]
    print(title)
    for name, taken in lines.items():
        medians = {unit: statistics.median(line[unit] for line in taken) for unit in taken[0]}
        figures = ", ".join(f"{value:.3g} {unit}" for unit, value in medians.items())
        print(f"  {name:6} {figures}", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", default=",".join(CASES), help=f"of {[*CASES, 'refine']}")
    parser.add_argument("--returns", type=Path, help="a Parquet file of returns, for refine")
    parser.add_argument("--against", type=lambda name: Path(name).resolve(), help="a checkout")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    for name in options.cases.split(","):
        if name == "refine" and options.returns:
            compare("A round of refine", time_refine, options.returns, options)
        elif name in CASES:
            for case in CASES[name]:
                shape = f"{case.n_rows:,} × {case.width}"
                title = f"{case.make.__name__}, {shape}, n_scenarios={case.count}"
                compare(title, time_extract, case, options)
        else:
            parser.error(f"choose cases from {list(CASES)}, or refine with --returns")


if __name__ == "__main__":
    main()
