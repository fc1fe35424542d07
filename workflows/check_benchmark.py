"""`check` and `evaluate`: their time beside another version and plain NumPy, and their precision.

    python -m workflows.check_benchmark [--cases check,holdings] [--against OTHER_CHECKOUT]

Every measurement is a process of its own on all cores, with any store in the page cache, and the
versions take turns. NumPy gets panels in memory only, and partitions each loss's dense values.
The exit status is 1 if a sampled CVaR or quantile is further from sorting's than the manual allows.
"""

import argparse
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import zarr

from workflows.benchmarks.contenders import with_code
from workflows.benchmarks.isolation import GIB, isolated
from workflows.cluster.gauges import plain_read

LEVELS = (0.95, 0.99)
BOUNDS = np.array([[5e-4], [1e-5]])
"""The precision of a VaR, and that of a CVaR."""
N_SCENARIOS, N_GROUPS, N_PORTFOLIOS = 120, 50, 600
CAP = 8 * GIB


@dataclass(frozen=True)
class Case:
    function: str
    rows: int
    dim: int
    loss: int | str | None = None
    """A number of holdings, or "function"."""
    is_stored: bool = False
    has_groups: bool = False


CASES = {
    "check": Case("check", 20_000_000, 10, is_stored=True),
    "holdings": Case("evaluate", 20_000_000, 10, 100, is_stored=True),
    "memory": Case("evaluate", 3_000_000, 10, 10),
    "function": Case("evaluate", 3_000_000, 10, "function"),
    "check-function": Case("check", 1_000_000, 10, "function"),
    "check-by": Case("check", 1_000_000, 10, has_groups=True),
    "small": Case("evaluate", 2_500, 16, 10),
    "check-small": Case("check", 2_500, 16),
    "wide": Case("evaluate", 50_000, 500, 10),
    "check-wide": Case("check", 50_000, 500),
}


class Taken(NamedTuple):
    seconds: float
    processor_seconds: float
    error: float = 0.0
    """The largest error of the first loss's figures, as a share of its bound."""


def payoff(rows: np.ndarray) -> np.ndarray:
    return np.maximum(-rows[:, :5].min(axis=1), 0) + 0.1 * rows[:, 5] ** 2


def holdings(count: int, dim: int) -> np.ndarray:
    return np.random.default_rng(1).standard_normal((count, dim))


def rows_in_memory(case: Case) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.standard_t(4, (case.rows, 1)) + rng.standard_normal((case.rows, case.dim))


def dense_figures(losses: np.ndarray) -> np.ndarray:
    """Return the VaRs and CVaRs of (k, n) losses, with the shape (2, levels, k)."""
    size = losses.shape[1]
    ranks = [-(-size * round(100 * level) // 100) - 1 for level in LEVELS]
    ordered = np.partition(losses, ranks[0])[:, ranks[0] :]
    quantiles = np.sort(ordered)[:, np.subtract(ranks, ranks[0])].T
    excess = np.maximum(ordered - quantiles[..., None], 0).sum(axis=2) / size
    return np.array([quantiles, quantiles + excess / (1 - np.array(LEVELS))[:, None]])


def run_numpy(case: Case) -> Taken:
    """Time the VaRs and CVaRs alone, which is less than either function finds."""
    rows = rows_in_memory(case)
    started = time.perf_counter(), time.process_time()
    if case.loss == "function":
        dense_figures(payoff(rows)[None])
    if case.function == "check" or case.loss != "function":
        count = case.loss if isinstance(case.loss, int) else N_PORTFOLIOS
        for some in np.array_split(holdings(count, case.dim), -(-count * case.rows // 2**25)):
            dense_figures(-some @ rows.T)
    return Taken(time.perf_counter() - started[0], time.process_time() - started[1])


def run_dscen(case: Case, store: Path) -> Taken:
    import dscen

    rows: Any = zarr.open_array(store / "panel") if case.is_stored else rows_in_memory(case)
    some, options = rows[: 2**20 // case.dim], {}
    weights = np.full(N_SCENARIOS, 1 / N_SCENARIOS)
    scenarios = dscen.Scenarios(points=some[:N_SCENARIOS], weights=weights)
    if case.loss is not None:
        options["loss"] = holdings(case.loss, case.dim) if isinstance(case.loss, int) else payoff
    panel = store if case.is_stored else rows
    if case.has_groups:
        panel = pd.DataFrame(rows).add_prefix("x")
        panel["site"] = pd.Categorical([f"s{i % N_GROUPS}" for i in range(case.rows)])
        scenarios = replace(scenarios, rows=np.arange(N_SCENARIOS), variables=list(panel)[:-1])
        some, options["by"] = panel[: len(some)], "site"

    def call(source: Any) -> Any:
        if case.function == "check":
            return dscen.check(scenarios, source, **options)
        return dscen.evaluate(source, **options)

    call(some)  # This loads the compiled loops.
    started = time.perf_counter(), time.process_time()
    found = call(panel)
    seconds = time.perf_counter() - started[0], time.process_time() - started[1]
    return Taken(*seconds, first_error(case, found, rows))


def first_error(case: Case, found: Any, rows: Any) -> float:
    """Compare the first loss, or the first long-short portfolio, with a dense solve."""
    if case.function == "check":
        direction = found.long_short.directions[0] / found.panel.std
        claimed = np.array([[np.nan] * len(LEVELS), found.long_short.panel[0]])
        offset = found.panel.mean @ direction
    else:
        direction, offset = holdings(1, case.dim)[0], 0.0
        claimed = np.array([found.quantiles[:, 0], found.cvar[:, 0]])
    is_payoff = case.function == "evaluate" and case.loss == "function"
    blocks = (rows[first : first + 2**18] for first in range(0, case.rows, 2**18))
    losses = np.hstack([payoff(x) if is_payoff else offset - x @ direction for x in blocks])
    return float(np.nanmax(np.abs(claimed / dense_figures(losses[None])[..., 0] - 1) / BOUNDS))


def write_store(store: Path, case: Case) -> None:
    import dscen

    dscen.generate(store, rows=case.rows, dim=case.dim)


def race(case: Case, store: Path, against: Path | None, repeats: int) -> float:
    """Print each contender's medians, and return this version's largest error."""
    taken: dict[str, list[Taken]] = defaultdict(list)
    for _ in range(repeats):
        for name, code in ({"dscen": None} | ({"other": against} if against else {})).items():
            if case.is_stored:
                plain_read(store)
            taken[name].append(isolated(with_code, code, run_dscen, case, store, cap=CAP)[0])
        if not case.is_stored:
            taken["NumPy"].append(isolated(run_numpy, case, cap=CAP)[0])
    own = statistics.median(run.seconds for run in taken["dscen"])
    for name, runs in taken.items():
        seconds, processor_seconds, _ = np.median(runs, axis=0)
        print(
            f"  {name:6} {seconds:7.3f} s, {processor_seconds:7.3f} processor s, "
            f"{seconds / own:5.2f} x dscen's time"
        )
    return max(run.error for run in taken["dscen"])


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--against", type=Path, help="a checkout of another version of dscen")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every row count")
    parser.add_argument("--scratch", help="the folder for the store")
    options = parser.parse_args(arguments)
    chosen, errors = options.cases.split(","), []
    if unknown := set(chosen) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {list(CASES)}")
    against = options.against and options.against.resolve()
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        store = Path(folder) / "panel.zarr"
        for name in chosen:
            case = replace(CASES[name], rows=max(int(CASES[name].rows * options.scale), 1000))
            if case.is_stored and not store.exists():
                write_store(store, case)
            print(f"{name}: {case.function} on {case.rows:,} x {case.dim}", flush=True)
            errors.append(race(case, store, against, options.repeats))
            print(f"  the largest error is {errors[-1]:.2f} of its bound", flush=True)
    return int(not max(errors) <= 1)


if __name__ == "__main__":
    sys.exit(main())
