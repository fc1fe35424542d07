"""VaR and CVaR from a budget of valuations: `evaluate` beside the usual ways to spend it.

    python -m workflows.budget_benchmark [--seeds 20] [--budget 1000] [--rows 1000000]

Errors are root mean squares over the seeds, in % of the figure on all rows. "held" is the share of
the intervals for the mean, VaR and CVaR that hold the truth. The seconds leave out the loss's own.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

import dscen
from workflows.studies import life_office, risk_books

Loss = Callable[[np.ndarray], np.ndarray]
Weighted = tuple[np.ndarray, np.ndarray]
"""The (m, k) lines of some rows, and those rows' probabilities."""


@dataclass(frozen=True)
class Case:
    name: str
    panel: np.ndarray
    lines: Loss
    """It gives (n, k) lines, whose total is measured."""
    level: float = 0.995

    @cached_property
    def truth(self) -> np.ndarray:
        return risks(*equally_likely(self.lines(self.panel)), self.level)


def cases(rows: int) -> Iterator[Case]:
    yield Case("insurer, by line", life_office.simulate(rows), life_office.lines)
    moves = risk_books.simulate(0, rows)
    deviations = risk_books.books(moves).std(axis=0)

    def of_books(holdings: np.ndarray) -> Loss:
        return lambda x: risk_books.books(x) @ holdings[:, None]

    yield Case("16 books", moves, of_books(1 / deviations))
    for name, book in {"puts": 0, "layers": 8, "second worst": 12}.items():
        yield Case(name, moves, of_books(np.eye(16)[book]))
    yield Case("noise", moves, lambda x: -np.log(1e5 * np.sin(1e4 * x[:, :1]) % 1 + 1e-12))


def risks(lines: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """Return the total's mean, VaR and CVaR, and then the lines' contributions, by sorting."""
    totals = lines.sum(axis=1)
    order = np.argsort(-totals)
    worse = np.cumsum(weights[order]) - weights[order]
    in_tail = np.clip(1 - level - worse, 0, weights[order]) / (1 - level)
    quantile = totals[order[np.searchsorted(worse, 1 - level + 1e-12) - 1]]
    return np.r_[weights @ totals, quantile, in_tail @ totals[order], in_tail @ lines[order]]


def equally_likely(lines: np.ndarray) -> Weighted:
    return lines, np.full(len(lines), 1 / len(lines))


def by_sample(case: Case, budget: int, seed: int) -> Weighted:
    chosen = np.random.default_rng(seed).choice(len(case.panel), budget, replace=False)
    return equally_likely(case.lines(case.panel[chosen]))


def by_extract(case: Case, budget: int, seed: int) -> Weighted:
    scenarios = dscen.extract(case.panel, n_scenarios=budget, levels=case.level, seed=seed)
    return case.lines(scenarios.points), scenarios.weights


def by_least_squares(case: Case, budget: int, seed: int) -> Weighted:
    """Fit each line by a quadratic with cubes of single variables, and run that on all rows.

    Half of the rows are drawn from far out, as insurers widen their fitting range, and the ridge is
    the one of least leave-one-out error.
    """
    rng, z = np.random.default_rng(seed), case.panel / case.panel.std(axis=0)
    far = np.minimum((z**2).mean(axis=1), 30) ** 2
    chances = (1 / len(z) + far / far.sum()) / 2
    chosen = rng.choice(len(z), budget, replace=False, p=chances)
    first, second = np.transpose(list(combinations_with_replacement(range(z.shape[1]), 2)))

    def terms(rows: np.ndarray) -> np.ndarray:
        # The factors let the ridge bear on the higher terms first.
        products = rows[:, first] * rows[:, second]
        return np.c_[np.full(len(rows), 100.0), 10 * rows, products, 0.1 * rows**3]

    values = case.lines(case.panel[chosen])
    left, sizes, right = np.linalg.svd(terms(z[chosen]), full_matrices=False)

    def left_out_error(ridge: float) -> float:
        hat = (left * (sizes**2 / (sizes**2 + ridge))) @ left.T
        return np.abs((values - hat @ values).sum(axis=1) / (1 - hat.diagonal())).mean()

    ridge = min(10.0 ** np.arange(-2, 6), key=left_out_error)
    slopes = right.T @ ((sizes / (sizes**2 + ridge))[:, None] * (left.T @ values))
    blocks = np.array_split(z, max(len(z) // 2000, 1))
    return equally_likely(np.vstack([terms(block) @ slopes for block in blocks]))


PEERS = {"sample": by_sample, "extract": by_extract, "least squares": by_least_squares}


def errors(found: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Summarise the seeds' figures, each as `risks` gives them."""
    var, cvar = 100 * np.sqrt(((found[:, 1:3] / truth[1:3] - 1) ** 2).mean(axis=0))
    summary = {"VaR": var, "CVaR": cvar}
    if len(truth) > 4:
        each = np.abs(found[:, 3:] - truth[3:]).sum(axis=1) / np.abs(truth[3:]).sum()
        summary["allocation"] = 100 * np.sqrt((each**2).mean())
    return summary


def of_evaluate(case: Case, budget: int, seeds: Sequence[int]) -> dict[str, float]:
    found, intervals, seconds = [], [], []

    def untimed_loss(rows: np.ndarray) -> np.ndarray:
        started = time.perf_counter()
        lines = case.lines(rows)
        seconds[-1] -= time.perf_counter() - started
        return lines

    for seed in seeds:
        seconds.append(-time.perf_counter())
        run = dscen.evaluate(
            case.panel, untimed_loss, levels=case.level, allocate=True, budget=budget, seed=seed
        )
        seconds[-1] += time.perf_counter()
        found.append(np.r_[run.mean, run.quantiles[0], run.cvar[0], run.contributions.iloc[0]])
        intervals.append(
            [run.mean_interval[0], run.quantile_interval[0, 0], run.cvar_interval[0, 0]]
        )
    (low, high), truth = np.moveaxis(intervals, 2, 0), case.truth[:3]
    widths = 50 * np.median(high - low, axis=0) / np.abs(truth)
    return errors(np.array(found), case.truth) | {
        "± VaR": widths[1],
        "± CVaR": widths[2],
        "held": 100 * np.mean((low <= truth) & (truth <= high)),
        "seconds": np.median(seconds),
    }


def compare(case: Case, budget: int, n_seeds: int, n_peer_seeds: int) -> pd.DataFrame:
    table = {"evaluate": of_evaluate(case, budget, range(n_seeds))}
    for name, peer in PEERS.items() if n_peer_seeds else ():
        found = [risks(*peer(case, budget, seed), case.level) for seed in range(n_peer_seeds)]
        table[name] = errors(np.array(found), case.truth)
    return pd.DataFrame.from_dict(table, orient="index")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-seeds", type=int, help="For the other ways. Default: --seeds.")
    parser.add_argument("--budget", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=1_000_000)
    options = parser.parse_args(arguments)
    n_peer_seeds = options.seeds if options.peer_seeds is None else options.peer_seeds
    for case in cases(options.rows):
        table = compare(case, options.budget, options.seeds, n_peer_seeds)
        text = table.to_string(float_format="{:.2f}".format, na_rep="")
        print(f"{case.name}\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
