"""The portfolio study of "Fast empirical scenarios": the best mean return within a CVaR limit."""

import argparse
import hashlib
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import dscen
from workflows.studies.cvar_programme import Programme, cvar
from workflows.studies.journal import (
    Journal,
    Record,
    add_shared_flags,
    on_scheduler,
    positive,
    run_command,
)
from workflows.studies.portfolio_figures import plot_return_and_risk
from workflows.studies.trial import CAPPED, METHODS, Stopping, require_installed, run_trial

LEVELS = (0.95, 0.975, 0.99)
TRADING_DAYS = 252
EQUAL, ALL_ROWS, PLAIN = "equal weights", "all rows", "all rows, plain"
REFINE = "refine"
_MISSING_CODES = [-99.99, -999]


@dataclass(frozen=True)
class Design:
    train: int
    order: int
    short: float
    stopping: Stopping


def read_days(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, index_col=0, skipinitialspace=True, na_values=_MISSING_CODES)
    table = table.apply(pd.to_numeric, errors="coerce")
    flawed = ~np.isfinite(table).all(axis=1) | table.index.duplicated()
    if table.empty or flawed.any():
        raise ValueError(
            f"{path} has no table, or a missing value, text or a repeated day"
            f"{f' at {table.index[flawed][0]}' if flawed.any() else ''}. Give a CSV file with "
            "one header line, the day in its first column and returns in the others."
        )
    return table


def excess_returns(returns_path: Path, factors_path: Path) -> np.ndarray:
    returns, factors = read_days(returns_path), read_days(factors_path)
    if "RF" not in factors:
        raise ValueError(f'{factors_path} has no column "RF". Name the file of factors second.')
    if len(absent := returns.index.difference(factors.index)):
        raise ValueError(
            f"{factors_path} lacks {len(absent):,} days of {returns_path}, the first being "
            f"{absent[0]}. Give files that cover the same days and write them alike."
        )
    return returns.sub(factors["RF"].loc[returns.index], axis=0).to_numpy(dtype=float)


def split_days(returns: np.ndarray, split: int, n_train: int) -> tuple[np.ndarray, np.ndarray]:
    shuffled = np.random.default_rng(split).permutation(len(returns))
    return returns[np.sort(shuffled[:n_train])], returns[shuffled[n_train:]]


def backtest(
    choose: Callable[[Programme], np.ndarray | None],
    programme: Programme,
    days: dict[str, np.ndarray],
) -> dict[str, float]:
    started = time.thread_time()
    portfolio = choose(programme)
    figures = {"solve_seconds": time.thread_time() - started}
    for name, returns in days.items():
        gains = np.full(len(returns), np.nan) if portfolio is None else returns @ portfolio
        figures |= {f"{name}_mean": gains.mean(), f"{name}_cvar": cvar(-gains, programme.level)}
    return {"level": programme.level, "limit": programme.limit, **figures}


def _refined(train: np.ndarray, seed: int, programme: Programme) -> np.ndarray | None:
    """With 150 scenarios. Its time counts as that of solving."""

    def solve(scenarios: dscen.Scenarios) -> np.ndarray:
        best = programme.solve(scenarios.points, scenarios.weights)
        return np.full(train.shape[1], 1 / train.shape[1]) if best is None else best

    with warnings.catch_warnings(action="ignore", category=dscen.DscenWarning):
        options = {"n_scenarios": 150, "level": programme.level, "seed": seed}
        return dscen.refine(train, solve, **options).decision


def measure(method: str, split: int, returns: np.ndarray, design: Design, limit: float) -> Record:
    train, test = split_days(returns, split, design.train)
    record = {"method": method, "split": split, "status": "done"}
    rules: dict[str, Callable[[Programme], np.ndarray | None]] = {
        EQUAL: lambda _: np.full(train.shape[1], 1 / train.shape[1]),
        ALL_ROWS: lambda programme: programme.solve_by_adding_rows(train),
        PLAIN: lambda programme: programme.solve(train, np.full(len(train), 1 / len(train))),
        REFINE: partial(_refined, train, split),
    }
    if method not in rules:
        outcome = run_trial(method, train, design.order, design.stopping, limit)
        record |= {"status": outcome.status, "reason": outcome.reason, "seconds": outcome.seconds}
        if outcome.status != "done":
            return record
        record["scenarios"] = len(outcome.weights)
        rules[method] = lambda programme: programme.solve(outcome.points, outcome.weights)
    programmes = [Programme(at, cvar(-train.mean(axis=1), at), design.short) for at in LEVELS]
    days = {"train": train, "test": test}
    return record | {"levels": [backtest(rules[method], each, days) for each in programmes]}


def portfolios(journal: Journal) -> pd.DataFrame:
    """A row for each method, split and level. Its returns are NaN if no portfolio was feasible."""
    blank = {"scenarios": np.nan, "seconds": np.nan}
    table = pd.DataFrame(
        blank | record | figures
        for _, record in sorted(journal.records.items())
        for figures in record.get("levels", [])
    )
    if table.empty or ALL_ROWS not in set(table["method"]):
        raise ValueError("The output folder holds no results. Run without --report-only first.")
    best = table[table["method"] == ALL_ROWS].set_index(["split", "level"])["train_mean"]
    best = table.join(best.rename("best"), on=["split", "level"])["best"]
    return table.drop(columns=["levels", "status", "reason"], errors="ignore").assign(
        return_lost=100 * (best - table["train_mean"]) / best.abs(),
        cvar_excess=100 * (table["train_cvar"] / table["limit"] - 1),
    )


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Medians over the splits that have a portfolio. Losses, excesses and returns are in %."""
    summary = table.groupby(["method", "level"]).agg(
        splits=("split", "size"),
        feasible=("train_mean", "count"),
        scenarios=("scenarios", "median"),
        return_lost=("return_lost", "median"),
        cvar_excess=("cvar_excess", "median"),
        cvar_excess_max=("cvar_excess", "max"),
        train_yearly=("train_mean", lambda daily: TRADING_DAYS * daily.median()),
        test_yearly=("test_mean", lambda daily: TRADING_DAYS * daily.median()),
        extract_seconds=("seconds", "median"),
        solve_seconds=("solve_seconds", "median"),
    )
    plain = summary["solve_seconds"].get(PLAIN, np.nan)
    return summary.assign(solve_seconds_saved=plain - summary["solve_seconds"])


def report(journal: Journal, output: Path) -> None:
    table = portfolios(journal)
    summary = summarise(table)
    table.to_csv(output / "portfolios.csv", index=False)
    summary.to_csv(output / "summary.csv")
    print(summary.to_string(float_format="{:.3f}".format, na_rep="-"))
    records = journal.frame()
    failures = records[records["status"] != "done"].value_counts(["method", "status"])
    for (method, status), count in failures.items():
        print(f"{method} has no scenarios for {count} splits: {status}")
    plot_return_and_risk(table, (EQUAL, ALL_ROWS, "omp", "omp-classic"), output / "portfolio.png")


def run_splits(
    journal: Journal, returns: np.ndarray, design: Design, args: argparse.Namespace
) -> None:
    require_installed(args.methods)
    limit, shared = args.time_limit or 600.0, dask.delayed(returns)
    counts = dict.fromkeys([EQUAL, ALL_ROWS, *args.methods], args.splits)
    counts[PLAIN] = min(args.splits, args.plain_splits)
    counts[REFINE] = min(args.splits, args.refine_splits)
    waiting = [
        (method, split, shared, design, limit)
        for method, count in counts.items()
        for split in range(count)
        if not journal.settled((method, split), limit)
    ]
    print(f"{len(journal.records):,} trials recorded; running {len(waiting):,}", file=sys.stderr)
    with on_scheduler(args.scheduler):
        journal.run(measure, waiting)


def study(args: argparse.Namespace) -> Journal:
    returns = excess_returns(args.returns, args.factors)
    if args.train >= len(returns):
        raise ValueError(f"{args.returns} has {len(returns):,} days. Give a smaller --train.")
    design = Design(args.train, args.order, args.short, Stopping(args.cap, args.tol))
    settings = asdict(design) | {"returns": hashlib.sha256(returns.tobytes()).hexdigest()[:16]}
    journal = Journal(args.output / "trials.jsonl", settings, ("method", "split"))
    if not args.report_only:
        run_splits(journal, returns, design, args)
    report(journal, args.output)
    return journal


def main(argv: list[str] | None = None) -> int:
    name = "python -m workflows.portfolio_study"
    parser = argparse.ArgumentParser(prog=name, description=__doc__)
    add = parser.add_argument
    add("returns", type=Path, help="CSV file: the day, then each asset's return in %%")
    add("factors", type=Path, help="CSV file: the day, and the risk-free return in %% as RF")
    add("--splits", type=positive(int), default=100)
    add("--train", type=positive(int), default=10_000, help="days drawn for training")
    add("--order", type=positive(int), default=1)
    add("--short", type=positive(float), default=0.0, help="largest short position in one asset")
    add("--plain-splits", type=positive(int), default=5, help="splits that time the plain solve")
    add("--refine-splits", type=int, default=20, help="splits that also try refine")
    methods = [method for method in METHODS if method not in ("lasserre", CAPPED)]
    add_shared_flags(parser, output="output/portfolio", methods=methods)
    return run_command(partial(study, parser.parse_args(argv)))


if __name__ == "__main__":
    sys.exit(main())
