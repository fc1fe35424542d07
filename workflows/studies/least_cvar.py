"""The portfolio of least CVaR, by the programme of Rockafellar and Uryasev."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.optimize import linprog


@dataclass(frozen=True)
class LeastCvar:
    """Weights sum to 1, and none is below `least`, if that is given."""

    level: float = 0.95
    least: float | None = 0.0

    def solve(self, returns: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        return self._optimum(returns, probabilities)[0]

    def solve_by_adding_rows(self, returns: np.ndarray) -> np.ndarray:
        """`solve` for equally likely rows, but with constraints only for rows that need one."""
        count, tail = len(returns), int((1 - self.level) * len(returns)) + 1
        spread = np.linspace(0, count - 1, min(count, 4 * returns.shape[1] + tail // 2)).astype(int)
        active = np.union1d(np.argsort(returns.mean(axis=1))[: 3 * tail // 2], spread)
        while True:
            portfolio, threshold = self._optimum(returns[active], np.full(len(active), 1 / count))
            losses = -returns @ portfolio
            losses[active] = -np.inf
            missed = np.argsort(-losses)[: min(tail // 2 + 1, np.sum(losses > threshold))]
            if not len(missed):
                return portfolio
            active = np.concatenate([active, missed])

    def _optimum(self, returns: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, float]:
        count, assets = returns.shape
        unit = np.abs(returns).mean()  # For the solver's tolerances.
        # Without any bound, a few rows can make the programme unbounded.
        bounds = [(-100 if self.least is None else self.least, None)] * assets
        result = linprog(
            np.concatenate([np.zeros(assets), [1], probabilities / (1 - self.level)]),
            A_ub=scipy.sparse.hstack(
                [-returns / unit, -np.ones((count, 1)), -scipy.sparse.eye_array(count)]
            ),
            b_ub=np.zeros(count),
            A_eq=[np.arange(assets + 1 + count) < assets],
            b_eq=[1.0],
            bounds=[*bounds, (None, None)] + [(0, None)] * count,
        )
        if not result.success:
            raise RuntimeError(f"HiGHS did not solve the programme: {result.message}")
        return result.x[:assets], unit * result.x[assets]
