"""Three pieces of the manual's advice, each measured on made-up panels.

    python -m workflows.advice_benchmark [view] [paths] [width]

"view" applies a view before or after the reduction. "paths" extracts long paths from all their
columns, or from a few summaries. "width" sets `extract` beside k-means and forward selection, for
an expected cost in few and in many variables. Figures are in %, and medians over the seeds.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import softmax

import dscen
from workflows.benchmarks import reducers
from workflows.studies.recourse import plants

Figures = dict[tuple[str, str], float]
"""One seed's figure for each line and column of a table."""


def _viewed(values: np.ndarray, weights: np.ndarray, mean: float) -> np.ndarray:
    """Return the weights nearest to these in relative entropy, under which `mean` is the mean."""

    def tilted(slope: float) -> np.ndarray:
        return softmax(np.log(weights) + slope * values)

    return tilted(brentq(lambda slope: tilted(slope) @ values - mean, -50, 50))


def view(seed: int, rows: int) -> Figures:
    """The first of ten assets loses one deviation on average. Give the tail errors under that."""
    rng = np.random.default_rng(seed)
    returns = rng.standard_normal((rows, 1)) * rng.uniform(0.3, 1.2, 10)
    returns += rng.standard_t(8, (rows, 10)).clip(-5, 5)
    stated = -returns[:, 0].std()
    panel = dscen.open_panel(returns, row_weights=_viewed(returns[:, 0], np.ones(rows), stated))
    plain = dscen.extract(returns, n_scenarios=100, seed=seed)
    afterwards = _viewed(plain.points[:, 0], plain.weights, stated)
    ways = {
        "before": dscen.extract(panel, n_scenarios=100, seed=seed),
        "after": dscen.Scenarios(points=plain.points, weights=afterwards),
    }
    checks = {name: dscen.check(scenarios, panel) for name, scenarios in ways.items()}
    return {
        (name, side): getattr(found, side).median
        for name, found in checks.items()
        for side in ("long_only", "long_short")
    }


def paths(seed: int, rows: int) -> Figures:
    """Give the errors in a savings plan's guarantee at 99.5 %, from 300 paths of 240 months."""
    rng = np.random.default_rng(seed)
    rate = 0.02 + 0.002 * rng.standard_normal((rows, 240)).cumsum(axis=1)
    equity = np.exp((rate / 12 + 0.001 + 0.05 * rng.standard_normal(rate.shape)).cumsum(axis=1))
    discount = np.exp(-rate.sum(axis=1) / 12)
    saved = equity[:, -1] * (1 / equity).mean(axis=1)
    guarantee = discount * np.maximum(1 - saved, 0)
    every = dscen.Scenarios(points=guarantee[:, None], weights=np.full(rows, 1 / rows))

    summaries = np.c_[np.log(equity[:, [59, 119, 179, 239]]), rate.mean(axis=1)]
    whole, figures = np.hstack([rate, equity]), {}
    for name, panel, levels in [
        ("all 480 columns", whole, None),
        ("all 480 columns, level named", whole, 0.995),
        ("5 summaries", summaries, None),
        ("5 summaries, level named", summaries, 0.995),
    ]:
        chosen = dscen.extract(panel, n_scenarios=300, levels=levels, seed=seed)
        for measure in ("quantile", "cvar"):
            found = getattr(chosen, measure)(0.995, guarantee[chosen.rows])
            figures[name, measure] = abs(found / getattr(every, measure)(0.995).item() - 1)
    return figures


def _by_extract(panel: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    scenarios = dscen.extract(panel, n_scenarios=count, seed=seed)
    return scenarios.points, scenarios.weights


def width(seed: int, rows: int, widths: Sequence[int] = (3, 5, 20, 40)) -> Figures:
    """Give the regrets of 40 scenarios, where plants are built before the demands are known."""
    ways = {
        "extract": _by_extract,
        "k-means": reducers.by_medoids,
        "forward selection": reducers.by_forward_selection,
    }
    figures = {}
    for n_products in widths:
        problem = plants(n_products, seed)
        panel = problem.demands(rows // 10)
        least = problem.least_loss(panel)
        for name, reducer in ways.items():
            decision = problem.solve(*reducer(panel, 40, seed))
            figures[name, f"d = {n_products}"] = problem.loss(decision, panel).mean() / least - 1
    return figures


def medians(study: Callable[[int], Figures], seeds: int) -> pd.DataFrame:
    figures = pd.DataFrame([pd.Series(study(seed)) for seed in range(seeds)])
    return 100 * figures.median().unstack(sort=False)


def main(arguments: list[str] | None = None) -> None:
    studies = {"view": view, "paths": paths, "width": width}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--rows", type=int, default=20_000, help="width takes a tenth of them")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args(arguments)
    for name in options.parts:
        table = medians(partial(studies[name], rows=options.rows), options.seeds)
        print(f"{name}\n{table.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
