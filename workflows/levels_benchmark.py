"""Errors at far levels and on non-linear books, and how much VaR moves from day to day.

    python -m workflows.levels_benchmark [far] [books] [rolling]

Each figure is a median over the seeds, with 500 scenarios. --model names another module with the
functions `simulate(batch, rows)` and `books(x)`. --sketches names a folder that keeps the rolling
window's sketches for the next run; empty it when the model, `sketch` or `merge` changes.
"""

import argparse
import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

import dscen
from workflows.benchmarks.reducers import by_strata

FAR_LEVELS, BOOK_LEVELS = (0.99, 0.999, 0.9999), (0.975, 0.995, 0.999)
N_FRESH_DAYS = 3
"""Fresh extractions do not depend on earlier days, so the last few days tell how they move."""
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
    """The seeds are those of the extractions. All of them read the same panels and sketches."""
    folder: Path | None = None
    """Keeps the sketches."""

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
                errors = _book_errors(books(points), weights, actual)
                figures.append(np.append(np.median(errors, axis=1), errors.max(axis=1)))
            yield name, np.median(figures, axis=0)

    def rolling(self) -> Iterator[Line]:
        """Yield the books' daily move of VaR, the fewest rows that stay, and the last errors.

        The last line is the median of each seed's ratio between the two ways.
        """
        seeds, last = range(self.n_seeds), self._windows[-1]
        actual = _risks(self.model.books(last.points), last.weights, BOOK_LEVELS)
        fresh = np.array([self._figures(self._afresh(seed), actual) for seed in seeds])
        yield "afresh", np.median(fresh, axis=0)
        carried = np.array([self._figures(self._carried(seed), actual) for seed in seeds])
        yield "`start`", np.median(carried, axis=0)
        yield "`start`, in % of afresh", np.median(carried / fresh, axis=0)

    def _afresh(self, seed: int) -> list[dscen.Scenarios]:
        return [self._extract(window, seed) for window in self._windows[-N_FRESH_DAYS:]]

    def _carried(self, seed: int) -> list[dscen.Scenarios]:
        days = [self._extract(self._windows[0], seed)]
        for window in self._windows[1:]:
            days.append(self._extract(window, seed, start=days[-1]))
        return days

    def _extract(self, window: dscen.Scenarios, seed: int, **options: Any) -> dscen.Scenarios:
        return dscen.extract(
            window, n_scenarios=self.count, levels=BOOK_LEVELS, seed=seed, **options
        )

    def _figures(self, days: list[dscen.Scenarios], actual: np.ndarray) -> list[float]:
        books, last = self.model.books, days[-1]
        quantiles = np.array([_risks(books(day.points), day.weights, (0.995,))[0] for day in days])
        moves = np.abs(quantiles[1:] / quantiles[:-1] - 1)
        staying = min(day.stats.get("n_carried", np.nan) for day in days[1:]) / self.count
        found = dscen.check(last, self._windows[-1])
        linear = [found.long_only.median, found.long_short.median]
        of_books = np.median(_book_errors(books(last.points), last.weights, actual), axis=1)
        return [float(np.median(moves)), float(moves.mean()), staying, *linear, *of_books]

    @cached_property
    def _windows(self) -> list[dscen.Scenarios]:
        @cache
        def part(batch: int) -> dscen.Scenarios:
            return dscen.sketch(self.model.simulate(batch, self.batch_rows), name=str(batch))

        def window(batches: range) -> dscen.Scenarios:
            if self.folder is None:
                return dscen.merge(map(part, batches))
            folder = self.folder / f"{self.model.__name__}-{self.batch_rows}"
            path = folder / f"batches-{batches[0]}-to-{batches[-1]}.parquet"
            if not path.exists():
                folder.mkdir(parents=True, exist_ok=True)
                dscen.merge(map(part, batches)).save(path)
            return dscen.load(path)

        return [window(range(day, day + self.n_batches)) for day in range(self.n_days + 1)]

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


def _book_errors(losses: np.ndarray, weights: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Return each book's relative errors in the `_BOOK_RISKS`, as (3, books)."""
    of_var, of_cvar = np.abs(_risks(losses, weights, BOOK_LEVELS) / actual - 1)
    return np.array([of_cvar[0], of_var[1], of_var[2]])


_BOOK_RISKS = ("CVaR 0.975", "VaR 0.995", "VaR 0.999")
_HEADS = {
    "far": [f"{side} {level}" for side in ("Long-only", "Long-short") for level in FAR_LEVELS],
    "books": [f"{which} {risk}" for which in ("Median", "Worst") for risk in _BOOK_RISKS],
    "rolling": [
        "Median daily move of VaR 0.995",
        "Mean daily move",
        "Fewest carried",
        "Long-only",
        "Long-short",
        *(f"Books' {risk}" for risk in _BOOK_RISKS),
    ],
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=list(_HEADS), help=", ".join(_HEADS))
    parser.add_argument("--model", default="workflows.studies.risk_books")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rows", type=int, default=Study.batch_rows, help="in each batch")
    parser.add_argument("--sketches", type=Path, metavar="FOLDER")
    options = parser.parse_args(arguments)
    model = importlib.import_module(options.model)
    study = Study(model, options.rows, n_seeds=options.seeds, folder=options.sketches)
    for table in options.tables:
        print(f"\n| Method | {' | '.join(_HEADS[table])} |\n|---{'|---' * len(_HEADS[table])}|")
        for name, figures in getattr(study, table)():
            cells = ("" if np.isnan(x) else f"{100 * x:.2f}" for x in figures)
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
