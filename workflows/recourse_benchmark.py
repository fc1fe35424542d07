"""The regret of two-stage decisions on 40 scenarios, beside the programmes that each way solved.

    python -m workflows.recourse_benchmark
    python -m workflows.recourse_benchmark --problems kits --budget 4000

Regret is how far a decision's mean loss on all rows lies above the least possible. A programme is
one row's second stage; those inside the problem on the scenarios are not counted.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import dscen
from workflows.benchmarks import reducers
from workflows.studies.recourse import PROBLEMS, TwoStage

Way = Callable[[int], tuple[np.ndarray, int]]
"""From a seed to a decision, and the programmes that were solved for it."""


def ways(
    problem: TwoStage, panel: np.ndarray, count: int, budget: int
) -> Iterator[tuple[str, Way]]:
    def reduced(reducer: Callable, count: int, seed: int) -> tuple[np.ndarray, int]:
        return problem.solve(*reducer(panel, count, seed)), 0

    def solve(scenarios: dscen.Scenarios) -> np.ndarray:
        return problem.solve(scenarios.points, scenarios.weights)

    def refined(seed: int, gradient: bool, **options) -> tuple[np.ndarray, int]:
        loss = problem.loss_and_gradient if gradient else problem.loss
        options |= {"n_scenarios": count, "budget": budget, "gradient": gradient, "seed": seed}
        found = dscen.refine(panel, solve, loss=loss, **options)
        return found.decision, found.n_valued

    yield "random", partial(reduced, reducers.by_chance, count)
    yield "random, ten times as many", partial(reduced, reducers.by_chance, 10 * count)
    yield "k-means", partial(reduced, reducers.by_medoids, count)
    yield "forward selection", partial(reduced, reducers.by_forward_selection, count)
    yield "extract", lambda seed: (solve(dscen.extract(panel, n_scenarios=count, seed=seed)), 0)
    yield "refine", partial(refined, gradient=False, level=None)
    yield "refine with gradients", partial(refined, gradient=True, level=None)
    yield "refine with gradients, level 0.95", partial(refined, gradient=True)


def compare(problem: TwoStage, options: argparse.Namespace) -> pd.DataFrame:
    """Return each way's medians over the seeds."""
    panel, lines = problem.demands(options.rows), {}
    least = problem.least_loss(panel)
    for name, way in ways(problem, panel, options.count, options.budget):
        decisions, programmes = zip(*map(way, range(options.seeds)), strict=True)
        losses = [problem.loss(decision, panel).mean() for decision in decisions]
        lines[name] = 100 * (np.median(losses) / least - 1), round(np.median(programmes))
    return pd.DataFrame.from_dict(lines, "index", columns=["regret, %", "programmes"])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--budget", type=int, default=8000)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore", category=dscen.DscenWarning):
        for name in options.problems:
            table = compare(PROBLEMS[name](), options)
            print(f"{name}\n{table.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
