"""From how many rows a reduction makes skfolio's portfolio of least CVaR cheaper to find.

    python -m workflows.skfolio_benchmark --rows 2000,10000,30000

The returns are made up, with heavy tails, and a holding may fall to -0.5. Regret is the excess of
the 95 % CVaR on all rows over the least one. Seconds are the processor's, after a warm-up.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from skfolio import RiskMeasure
from skfolio.measures import cvar
from skfolio.optimization import MeanRisk
from skfolio.prior import BasePrior, ReturnDistribution

import dscen
from workflows.tail_benchmark import heavy_tailed_returns


class GivenPrior(BasePrior):
    def __init__(self, scenarios: dscen.Scenarios) -> None:
        self.scenarios = scenarios

    def fit(self, returns: np.ndarray, y: None = None) -> "GivenPrior":
        given = self.scenarios
        self.return_distribution_ = ReturnDistribution(
            given.mean(), given.covariance(), given.points.copy(), given.weights.copy()
        )
        return self


def on_rows(returns: np.ndarray, prior: BasePrior | None = None) -> np.ndarray:
    model = MeanRisk(risk_measure=RiskMeasure.CVAR, min_weights=-0.5, prior_estimator=prior)
    return model.fit(returns).weights_


def on_scenarios(scenarios: dscen.Scenarios) -> np.ndarray:
    return on_rows(scenarios.points, GivenPrior(scenarios))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", default="2000,10000,30000")
    parser.add_argument("--assets", type=int, default=20)
    parser.add_argument("--count", type=int, default=200)
    options = parser.parse_args(arguments)
    ways: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "all rows": on_rows,
        "`refine`": lambda x: dscen.refine(x, on_scenarios, n_scenarios=options.count).decision,
        "`extract`": lambda x: on_scenarios(dscen.extract(x, n_scenarios=options.count)),
    }
    for solve in ways.values():
        solve(0.01 * heavy_tailed_returns(2 * options.count, options.assets))
    print("| Rows | Way | Seconds | Regret |\n|---|---|---|---|")
    for n_rows in map(int, options.rows.split(",")):
        returns, risks = 0.01 * heavy_tailed_returns(n_rows, options.assets), []
        for name, solve in ways.items():
            started = time.process_time()
            holdings = solve(returns)
            seconds = time.process_time() - started
            risks.append(cvar(returns @ holdings))
            regret = risks[-1] / risks[0] - 1
            print(f"| {n_rows:,} | {name} | {seconds:.1f} | {regret:.2%} |", flush=True)


if __name__ == "__main__":
    main()
