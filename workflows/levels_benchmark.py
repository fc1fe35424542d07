"""Errors at far levels and on non-linear books, and how much VaR moves from day to day.

    python -m workflows.levels_benchmark [far] [books] [rolling]

Each figure is a median over the seeds, with 500 scenarios. --model names another module with the
functions `simulate(batch, rows)` and `books(x)`.
"""

import argparse
import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import numpy as np

import dscen
from workflows.benchmarks.reducers import by_strata

FAR_LEVELS, BOOK_LEVELS = (0.99, 0.999, 0.9999), (0.975, 0.995, 0.999)
Reducer = Callable[[np.ndarray, int, int], tuple[np.ndarray, np.ndarray]]
Line = tuple[str, np.ndarray]


def by_dscen(panel: np.ndarray, count: int, seed: int, **options: Any) -> tuple[Any, Any]:
    scenarios = dscen.extract(panel, n_scenarios=count, seed=seed, **options)
    return scenarios.points, scenarios.weights


@dataclass(frozen=True)
class Study:
    model: ModuleType
    batch_rows: int = 500_000
    n_batches: int = 20
    """In the long panel, and in the rolling window."""
    n_days: int = 20
    count: int = 500
    n_seeds: int = 3

    def far(self) -> Iterator[Line]:
        """Yield the CVaR errors at each far level, long-only and then long-short."""
        panel = np.vstack([self.model.simulate(b, self.batch_rows) for b in range(self.n_batches)])
        rng, width = np.random.default_rng(0), panel.shape[1]
        mixes = np.vstack([rng.dirichlet(np.ones(width), 50), rng.standard_normal((50, width))])
        actual = dscen.evaluate(panel, mixes, levels=FAR_LEVELS).cvar
        for name, reduce in self._methods(FAR_LEVELS).items():
            figures = []
            for seed in range(self.n_seeds):
                points, weights = reduce(panel, self.count, seed)
                errors = np.abs(_risks(points @ -mixes.T, weights, FAR_LEVELS)[1] / actual - 1)
                figures.append(np.median(np.split(errors, 2, axis=1), axis=2).ravel())
            yield name, np.median(figures, axis=0)

    def books(self) -> Iterator[Line]:
        """Yield the books' median and then worst errors: CVaR 97.5 %, VaR 99.5 % and 99.9 %."""
        panel, books = self.model.simulate(0, self.batch_rows), self.model.books
        actual = _risks(books(panel), np.full(len(panel), 1 / len(panel)), BOOK_LEVELS)
        with_loss = {"`levels` and `loss`": partial(by_dscen, levels=BOOK_LEVELS, loss=books)}
        for name, reduce in (self._methods(BOOK_LEVELS) | with_loss).items():
            figures = []
            for seed in range(self.n_seeds):
                points, weights = reduce(panel, self.count, seed)
                of_var, of_cvar = np.abs(_risks(books(points), weights, BOOK_LEVELS) / actual - 1)
                errors = np.array([of_cvar[0], of_var[1], of_var[2]])
                figures.append(np.append(np.median(errors, axis=1), errors.max(axis=1)))
            yield name, np.median(figures, axis=0)

    def rolling(self) -> Iterator[Line]:
        """Yield the books' daily move of VaR, the fewest rows that stay, and the last errors."""
        for name, carries in (("afresh", False), ("`start`", True)):
            figures = [self._rolled(seed, carries=carries) for seed in range(self.n_seeds)]
            yield name, np.median(figures, axis=0)

    def _rolled(self, seed: int, *, carries: bool) -> list[float]:
        extract = partial(dscen.extract, n_scenarios=self.count, levels=BOOK_LEVELS, seed=seed)
        days = [extract(self._windows[0])]
        for window in self._windows[1:]:
            days.append(extract(window, start=days[-1] if carries else None))
        quantiles = np.array(
            [_risks(self.model.books(day.points), day.weights, (0.995,))[0] for day in days]
        )
        n_staying = min(day.stats.get("n_carried", np.nan) for day in days[1:])
        found = dscen.check(days[-1], self._windows[-1])
        move = float(np.median(np.abs(quantiles[1:] / quantiles[:-1] - 1)))
        return [move, n_staying / self.count, found.long_only.median, found.long_short.median]

    @cached_property
    def _windows(self) -> list[dscen.Scenarios]:
        batches = range(self.n_batches + self.n_days)
        parts = [
            dscen.sketch(self.model.simulate(b, self.batch_rows), name=str(b)) for b in batches
        ]
        return [dscen.merge(parts[day : day + self.n_batches]) for day in range(self.n_days + 1)]

    def _methods(self, levels: tuple[float, ...]) -> dict[str, Reducer]:
        return {
            "stratified sample": by_strata,
            "default": by_dscen,
            "`levels`": partial(by_dscen, levels=levels),
        }


def _risks(losses: np.ndarray, weights: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """Return VaR and CVaR by a full sort, as (2, levels, losses)."""
    found = np.empty((2, len(levels), losses.shape[1]))
    tails = 1 - np.array(levels)
    for k, loss in enumerate(losses.T):
        order = np.argsort(-loss)
        quantiles = loss[order[np.searchsorted(np.cumsum(weights[order]), tails * (1 + 1e-9))]]
        found[:, :, k] = (
            quantiles,
            quantiles + np.maximum(loss - quantiles[:, None], 0) @ weights / tails,
        )
    return found


_HEADS = {
    "far": [f"{side} {level}" for side in ("Long-only", "Long-short") for level in FAR_LEVELS],
    "books": [
        f"{which} {risk}"
        for which in ("Median", "Worst")
        for risk in ("CVaR 0.975", "VaR 0.995", "VaR 0.999")
    ],
    "rolling": ["Daily move of VaR 0.995", "Fewest carried", "Long-only", "Long-short"],
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=list(_HEADS), help=", ".join(_HEADS))
    parser.add_argument("--model", default="workflows.studies.risk_books")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args(arguments)
    study = Study(importlib.import_module(options.model), n_seeds=options.seeds)
    for table in options.tables:
        print(f"\n| Method | {' | '.join(_HEADS[table])} |\n|---{'|---' * len(_HEADS[table])}|")
        for name, figures in getattr(study, table)():
            print(f"| {name} | {' | '.join(f'{100 * x:.1f}' for x in figures)} |", flush=True)


if __name__ == "__main__":
    main()
