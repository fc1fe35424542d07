"""The Gaussian-mixture study of "Fast empirical scenarios": error, scenario count and CPU time."""

import argparse
import itertools
import math
import sys
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
import pandas as pd

import dscen
from workflows.studies.journal import (
    Journal,
    Record,
    add_shared_flags,
    on_scheduler,
    positive,
    run_command,
)
from workflows.studies.mixture_figures import plot_contours, plot_measure
from workflows.studies.trial import CAPPED, Stopping, require_installed, run_trial

KINDS = ("random-random", "random-equal", "unit-random", "unit-equal")
CLUSTERS = {
    2: (5, 10, 20),
    5: (5, 10, 20, 25),
    10: (10, 20, 25, 50),
    20: (20, 25, 50, 100),
    50: (50, 100, 150),
    100: (100, 150, 200),
}
"""The paper's dimensions and cluster counts. It says only that they rise together."""
LARGEST_DIM = {1: 100, 2: 20}
COUNTED_WEIGHT = 1e-8
KEY = ("order", "dim", "method", "number")


@dataclass(frozen=True)
class Effort:
    dims: tuple[int, ...]
    datasets: int
    """For each dimension, kind and cluster count."""
    time_limit: float
    budget: float
    """The CPU seconds after which a method gets no more data sets of one order and dimension."""


QUICK = Effort(dims=(2, 5, 10), datasets=1, time_limit=20, budget=3)
FULL = Effort(dims=tuple(CLUSTERS), datasets=100, time_limit=3600, budget=math.inf)


def dataset(dim: int, number: int, n_rows: int) -> tuple[np.ndarray, str, int]:
    """Kinds and cluster counts both change with the number, so a short run sees all of them."""
    turn, kind = divmod(number, len(KINDS))
    clusters = CLUSTERS[dim][(turn + kind) % len(CLUSTERS[dim])]
    seed = 1000 * number + dim
    mixture = dscen.gaussian_mixture(dim, clusters=clusters, kind=KINDS[kind], seed=seed)
    return mixture.sample(n_rows), KINDS[kind], clusters


def moment_matrix(points: np.ndarray, weights: np.ndarray, order: int) -> np.ndarray:
    padded = np.column_stack([np.ones(len(points)), points])
    factors = list(itertools.combinations_with_replacement(range(padded.shape[1]), order))
    monomials = padded[:, factors].prod(axis=2)
    return monomials.T @ (weights[:, None] * monomials)


def paper_error(rows: np.ndarray, points: np.ndarray, weights: np.ndarray, order: int) -> float:
    """‖M − VᵀΛV‖_F / ‖M‖_F."""
    matrix = moment_matrix(rows, np.ones(len(rows)), order) / len(rows)
    return np.linalg.norm(matrix - moment_matrix(points, weights, order)) / np.linalg.norm(matrix)


def measure(
    order: int, dim: int, method: str, number: int, *, n_rows: int, stopping: Stopping, limit: float
) -> Record:
    rows, kind, clusters = dataset(dim, number, n_rows)
    outcome = run_trial(method, rows, order, stopping, limit)
    record = dict(zip(KEY, (order, dim, method, number), strict=True))
    record |= {"kind": kind, "clusters": clusters, "error": math.nan, "scenarios": math.nan}
    if outcome.status == "done":
        record["error"] = paper_error(rows, outcome.points, outcome.weights, order)
        record["scenarios"] = int((outcome.weights >= COUNTED_WEIGHT).sum())
    return record | {"status": outcome.status, "reason": outcome.reason, "seconds": outcome.seconds}


def next_trials(journal: Journal, cell: tuple[int, int, str], effort: Effort) -> list[tuple]:
    """The next data sets for one order, dimension and method: as many as time is left for."""
    every = [(*cell, n) for n in range(effort.datasets * len(KINDS) * len(CLUSTERS[cell[1]]))]
    waiting = [key for key in every if not journal.settled(key, effort.time_limit)]
    known = [journal.records[key] for key in every if journal.settled(key, effort.time_limit)]
    if not known:
        return waiting[:1]
    # A method that has no answer for one data set of each kind, or runs out of time on the
    # first, is not feasible at this size.
    if all(record["status"] != "done" for record in known):
        out_of_time = any(record["status"] == "time limit" for record in known)
        return [] if out_of_time else waiting[: max(0, len(KINDS) - len(known))]
    spent = sum(record["seconds"] or 0 for record in known)
    affordable = (effort.budget / max(spent, 1e-6) - 1) * len(known)
    return waiting[: int(np.clip(affordable, 0, 16 * len(known)))]


def applies(method: str, dim: int, order: int, cap: int) -> bool:
    if method == CAPPED and math.comb(dim + 2 * order, dim) <= cap:
        return False  # The cap would change nothing.
    return dim <= LARGEST_DIM[order] and (method != "covariance" or order == 1)


def run_trials(journal: Journal, args: argparse.Namespace, effort: Effort) -> None:
    cells = [
        (order, dim, method)
        for dim, order, method in itertools.product(effort.dims, args.orders, args.methods)
        if applies(method, dim, order, args.cap)
    ]
    stopping = Stopping(args.cap, args.tol)
    task = partial(measure, n_rows=args.rows, stopping=stopping, limit=effort.time_limit)
    tried: set[tuple] = set()  # A trial that crashes is tried once in each run.
    while wave := [
        key for cell in cells for key in next_trials(journal, cell, effort) if key not in tried
    ]:
        print(f"{len(journal.records):,} trials recorded; running {len(wave):,}", file=sys.stderr)
        journal.run(task, wave)
        tried.update(wave)


def summarise(trials: pd.DataFrame) -> pd.DataFrame:
    """A row for each order, dimension and method. Scenario counts and seconds are medians."""
    cell = list(KEY[:3])
    finished = trials[trials["status"] == "done"].groupby(cell)
    figures = finished.agg(
        error_min=("error", "min"),
        error_median=("error", "median"),
        error_max=("error", "max"),
        scenarios=("scenarios", "median"),
        seconds=("seconds", "median"),
    )
    return trials.groupby(cell)["status"].value_counts().unstack(fill_value=0).join(figures)


def report(journal: Journal, args: argparse.Namespace) -> None:
    trials = journal.frame()
    if trials.empty:
        raise ValueError(f"{args.output} holds no trials. Order 2 goes up to dimension 20 only.")
    summary = summarise(trials)
    summary.to_csv(args.output / "summary.csv")
    print(summary.to_string(float_format="{:.4g}".format, na_rep="-"))
    for name in ("error", "scenarios", "seconds"):
        plot_measure(trials, name, args.output / f"mixture-{name}.png")
    plot_contours(args.rows, args.output / "mixture-contours.png")


def parse_arguments(argv: list[str] | None) -> tuple[argparse.Namespace, Effort]:
    parser = argparse.ArgumentParser(prog="python -m workflows.mixture_study", description=__doc__)
    add = parser.add_argument
    add("--full", action="store_true", help="the paper's setting; the default takes minutes")
    add("--dims", nargs="+", type=int, choices=CLUSTERS)
    add("--orders", nargs="+", type=int, choices=LARGEST_DIM, default=list(LARGEST_DIM))
    add("--rows", type=positive(int), default=10_000)
    add("--datasets", type=positive(int), help="for each dimension, kind and cluster count")
    add("--budget", type=positive(float), help="CPU seconds for a method's repeats at one size")
    add_shared_flags(parser, output="output/mixtures")
    args = parser.parse_args(argv)
    preset = asdict(FULL if args.full else QUICK)
    return args, Effort(**{name: getattr(args, name) or preset[name] for name in preset})


def study(args: argparse.Namespace, effort: Effort) -> Journal:
    settings = {"rows": args.rows, "cap": args.cap, "tol": args.tol}
    journal = Journal(args.output / "trials.jsonl", settings, KEY)
    if not args.report_only:
        require_installed(args.methods)
        with on_scheduler(args.scheduler):
            run_trials(journal, args, effort)
    report(journal, args)
    return journal


def main(argv: list[str] | None = None) -> int:
    return run_command(partial(study, *parse_arguments(argv)))


if __name__ == "__main__":
    sys.exit(main())
