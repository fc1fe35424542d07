"""The Rockafellar-Uryasev programme: the highest mean return within a limit on CVaR."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

_INFEASIBLE = 2


def cvar(losses: np.ndarray, level: float) -> float:
    """Of equally likely losses, with the one at the quantile split."""
    tail = (1 - level) * len(losses)
    return float(np.clip(tail - np.arange(len(losses)), 0, 1) @ np.sort(losses)[::-1] / tail)


@dataclass(frozen=True)
class Programme:
    """Portfolio weights sum to 1, and none is below `-short`."""

    level: float
    limit: float
    short: float = 0.0

    def solve(self, returns: np.ndarray, probabilities: np.ndarray) -> np.ndarray | None:
        """The best portfolio on these scenarios, or `None` if none keeps the limit."""
        solution = self._optimum(probabilities @ returns, returns, probabilities)
        return None if solution is None else solution[0]

    def solve_by_adding_rows(self, returns: np.ndarray) -> np.ndarray | None:
        """`solve` for equally likely rows, but with constraints only for rows that need one."""
        count = len(returns)
        active = np.argsort(returns.mean(axis=1))[: int(1.3 * (1 - self.level) * count) + 1]
        while True:
            shares = np.full(len(active), 1 / count)
            solution = self._optimum(returns.mean(axis=0), returns[active], shares)
            if solution is None:
                return None
            portfolio, threshold = solution
            missed = np.setdiff1d(np.flatnonzero(-returns @ portfolio > threshold), active)
            if not len(missed):
                return portfolio
            active = np.concatenate([active, missed])

    def _optimum(
        self, mean: np.ndarray, returns: np.ndarray, probabilities: np.ndarray
    ) -> tuple[np.ndarray, float] | None:
        """The unknowns are the portfolio, a threshold, and each scenario's loss beyond it."""
        count, assets = returns.shape
        inequalities = scipy.sparse.block_array(
            [
                [-returns, -np.ones((count, 1)), -scipy.sparse.eye_array(count)],
                [None, np.ones((1, 1)), probabilities[None] / (1 - self.level)],
            ]
        )
        result = linprog(
            np.concatenate([-mean, np.zeros(1 + count)]),
            A_ub=inequalities,
            b_ub=np.append(np.zeros(count), self.limit),
            A_eq=[np.arange(assets + 1 + count) < assets],
            b_eq=[1.0],
            bounds=[(-self.short, None)] * assets + [(None, None)] + [(0, None)] * count,
            method="highs",
        )
        if result.status == _INFEASIBLE:
            return None
        if not result.success:
            raise RuntimeError(f"HiGHS did not solve the programme: {result.message}")
        return result.x[:assets], result.x[assets]
