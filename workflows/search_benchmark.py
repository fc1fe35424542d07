"""The time and tail errors of the work after the pass, from small counts to large ones.

    python -m workflows.search_benchmark [--cases small,counts] [--against OTHER_CHECKOUT]
    python -m workflows.search_benchmark --cases counts --panel RETURNS.csv
    python -m workflows.search_benchmark --cases refine --panel RETURNS.parquet

Each measurement is a process of its own on all cores, after a run that loads the compiled loops.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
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


def yearly_losses(n_rows: int, width: int) -> np.ndarray:
    """Draw a reinsurer's years. Each contract is a layer on one of eight perils, and mostly 0."""
    rng, perils = np.random.default_rng(0), np.arange(width) % 8
    events = rng.pareto(1.5, (n_rows, 8)) * (rng.random((n_rows, 8)) < 0.3)
    damage = events[:, perils] * rng.lognormal(0, 0.5, (n_rows, width))
    attachments = np.geomspace(1, 20, width)
    return np.clip(damage - attachments, 0, attachments * rng.uniform(1, 5, width))


def call_payoffs(rows: np.ndarray) -> np.ndarray:
    return np.maximum(rows[:, :10] - 1, 0)


def read_panel(path: Path) -> np.ndarray:
    table = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    return table.select_dtypes("float").to_numpy(float)


@dataclass(frozen=True)
class Case:
    make: Callable[[int, int], np.ndarray]
    n_rows: int
    width: int
    count: int | None
    n_seeds: int = 1
    extra: str = ""
    """Either "features", or a "start" from the same panel with 1 % of other rows."""
    path: Path | None = None
    """A table whose rows take the place of the made-up ones."""

    def __str__(self) -> str:
        made = f"{self.make.__name__}, {self.n_rows:,} × {self.width}"
        extra = f", with {self.extra}" if self.extra else ""
        return f"{self.path.name if self.path else made}, n_scenarios={self.count}{extra}"


CASES = {
    "small": [Case(student, 2500, 16, 120, 15), Case(student, 10_000, 10, None, 5)],
    "counts": [Case(student, 25_000, 25, count, 3) for count in (1000, 1100, 3000, 5999, 6000)],
    "large": [Case(student, 200_000, 20, 10_000, 1, extra) for extra in ("", "features", "start")],
    "years": [Case(yearly_losses, 200_000, 200, 10_000)],
    "one-hot": [Case(one_hot, 100_000, 100, 101)],
    "losses": [Case(single_losses, 200_000, 150, 150), Case(single_losses, 200_000, 150, 151)],
}


def _risks(losses: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """Return the VaRs and the CVaRs of some losses, with code that no version of dscen shares."""
    tails = 1 - np.array(levels)
    quantiles = np.quantile(losses, levels, weights=weights, method="inverted_cdf")
    return np.array(
        [quantiles, quantiles + np.maximum(losses - quantiles[:, None], 0) @ weights / tails]
    )


def portfolio_cvars(
    panel: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> dict[str, np.ndarray]:
    """Give the CVaRs at 95 and 99 % of 100 random portfolios of each kind."""
    rng, width = np.random.default_rng(1), panel.shape[1]
    standardised = (points - panel.mean(axis=0)) / panel.std(axis=0)
    kinds = {
        "long-only": rng.dirichlet(np.ones(width), 100),
        "long-short": rng.standard_normal((100, width)),
    }
    return {
        kind: np.ravel([_risks(-standardised @ one, weights, [0.95, 0.99])[1] for one in holdings])
        for kind, holdings in kinds.items()
    }


def contract_losses(
    panel: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> dict[str, np.ndarray]:
    """Give each contract's 25-, 50- and 100-year losses."""
    quantiles = np.array([_risks(column, weights, [0.96, 0.98, 0.99])[0] for column in points.T])
    return dict(zip(("at 25 years", "at 50 years", "at 100 years"), quantiles.T, strict=True))


FIGURES = {student: portfolio_cvars, yearly_losses: contract_losses}


def _with_times(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, dict]:
    wall, processor = time.perf_counter(), time.process_time()
    value = function(*arguments, **options)
    return value, {"s": time.perf_counter() - wall, "CPU s": time.process_time() - processor}


def time_extract(case: Case) -> list[dict[str, float]]:
    import dscen  # Imported here, since it may come from another checkout.

    warnings.simplefilter("ignore", dscen.DscenWarning)
    dscen.extract(student(150_000, 8))
    dscen.extract(student(5000, 8), n_scenarios=1500)
    panel = read_panel(case.path) if case.path else case.make(case.n_rows, case.width)
    options: dict[str, Any] = {"n_scenarios": case.count}
    if case.extra == "features":
        options["features"] = call_payoffs
    elif case.extra == "start":
        n_new = len(panel) // 100
        options["start"], panel = dscen.extract(panel[:-n_new], **options), panel[n_new:]
    figures = partial(FIGURES.get(case.make, lambda *_: {}), panel)
    truths, lines = figures(panel, np.full(len(panel), 1 / len(panel))), []
    for seed in range(case.n_seeds):
        found, line = _with_times(dscen.extract, panel, seed=seed, **options)
        plain = _with_times(dscen.extract, panel, n_scenarios=case.count, seed=seed, tails=False)
        line["s without tails"] = plain[1]["s"]
        line |= {"planned s": dscen.plan(panel, **options).seconds, "scenarios": len(found)}
        if "start" in options:
            line["carried"] = found.stats["n_carried"]
        line["moment error"] = found.moment_error
        for name, values in figures(found.points, found.weights).items():
            truth = truths[name]
            line[f"% {name}"] = 100 * np.median(np.abs(values[truth > 0] / truth[truth > 0] - 1))
        lines.append(line)
    return lines


def time_refine(path: Path) -> list[dict[str, float]]:
    """Time a round of `refine` with 150 scenarios, less the time of the user's optimiser."""
    import dscen

    warnings.simplefilter("ignore", dscen.DscenWarning)
    returns, programme = read_panel(path), LeastCvar(0.95, 0.0)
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
            lines[name] += isolated(with_code, code, measure, given, cap=8 * GIB)[0]
    print(title)
    for name, taken in lines.items():
        medians = {unit: statistics.median(line[unit] for line in taken) for unit in taken[0]}
        figures = ", ".join(
            f"{value:.{5 if value >= 1000 else 3}g} {unit}" for unit, value in medians.items()
        )
        print(f"  {name:6} {figures}", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", default=",".join(CASES), help=f"of {[*CASES, 'refine']}")
    parser.add_argument(
        "--panel", type=Path, help="a CSV or Parquet file, in place of made-up rows"
    )
    parser.add_argument("--against", type=lambda name: Path(name).resolve(), help="a checkout")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    for name in options.cases.split(","):
        if name == "refine" and options.panel:
            compare("A round of refine", time_refine, options.panel, options)
        elif name in CASES:
            for case in CASES[name]:
                given = replace(case, path=options.panel)
                compare(str(given), time_extract, given, options)
        else:
            parser.error(f"choose cases from {list(CASES)}, or refine with --panel")


if __name__ == "__main__":
    main()
