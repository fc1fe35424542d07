"""Two-stage problems in which a row's loss is a linear programme, whose duals give its gradient.

Resources are bought first. Once the demands are known, activities turn them into products. The loss
is the resources' price, plus the activities' costs, plus a penalty for each unit that goes short.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from workflows.studies.linear_programme import LinearProgramme

_ROWS_AT_ONCE = 64
"""So many rows' programmes are solved as one, which spares the solver's overhead."""


@dataclass(frozen=True)
class TwoStage:
    prices: np.ndarray
    """For each resource."""
    resources: np.ndarray
    amounts: np.ndarray
    """Both are (activities, inputs): what a unit of each activity takes, and how much of it."""
    products: np.ndarray
    costs: np.ndarray
    """For each activity: what it makes, and what a unit costs."""
    penalties: np.ndarray
    """For each product."""

    def demands(self, n_rows: int) -> np.ndarray:
        """Draw skewed demands, which follow the economy and the fashion of each product's group."""
        rng, width = np.random.default_rng(0), len(self.penalties)
        sizes = rng.uniform(20, 80, width)
        economy, fashion = rng.gamma(25, 1 / 25, (n_rows, 1)), rng.gamma(12, 1 / 12, (n_rows, 4))
        own = rng.gamma(4, 1 / 4, (n_rows, width))
        return sizes * economy * fashion[:, np.arange(width) % 4] * own

    def solve(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the resources of least mean loss on these scenarios."""
        programme = LinearProgramme()
        bought = programme.variables(self.prices)
        levels = self._activities(programme, points, weights)
        programme.require([*self._uses(levels), (-1.0, bought)], "<=")
        return programme.minimise().values[bought]

    def loss_and_gradient(
        self, bought: np.ndarray, block: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        losses = self.prices @ bought + block @ self.penalties
        gradients = np.tile(self.prices, (len(block), 1))
        for first in range(0, len(block), _ROWS_AT_ONCE):
            some, programme = slice(first, first + _ROWS_AT_ONCE), LinearProgramme()
            levels = self._activities(programme, block[some], np.ones(len(block[some])))
            limits = programme.require(self._uses(levels), "<=", np.maximum(bought, 0))
            found = programme.minimise()
            losses[some] += found.values[levels] @ self._net_costs
            gradients[some] += found.duals[limits]
        return losses, gradients

    def loss(self, bought: np.ndarray, block: np.ndarray) -> np.ndarray:
        return self.loss_and_gradient(bought, block)[0]

    def least_loss(self, panel: np.ndarray) -> float:
        """Return the least mean loss. Over thousands of rows it is smooth enough for L-BFGS."""
        some = panel[:400]
        start = self.solve(some, np.full(len(some), 1 / len(some)))

        def mean(bought: np.ndarray) -> tuple[float, np.ndarray]:
            losses, gradients = self.loss_and_gradient(bought, panel)
            return losses.mean(), gradients.mean(axis=0)

        bounds, options = [(0, None)] * len(start), {"ftol": 1e-7, "maxfun": 30}
        return minimize(mean, start, jac=True, bounds=bounds, options=options).fun

    @property
    def _net_costs(self) -> np.ndarray:
        return self.costs - self.penalties[self.products]

    def _activities(self, programme: LinearProgramme, demands: np.ndarray, weights: np.ndarray):
        """Add each row's levels of the activities, which make no more than its demands."""
        levels = programme.variables(np.outer(weights, self._net_costs))
        makers = np.argsort(self.products, kind="stable").reshape(len(self.penalties), -1)
        programme.require([(1.0, levels[:, column]) for column in makers.T], "<=", demands)
        return levels

    def _uses(self, levels: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return terms that add up to each row's use of each resource."""
        table = np.zeros((len(self.prices), len(self.products)))
        np.add.at(table, (self.resources, np.arange(len(self.products))[:, None]), self.amounts)
        users = np.argsort(table == 0, axis=1, kind="stable")[:, : (table != 0).sum(axis=1).max()]
        factors = np.take_along_axis(table, users, axis=1)
        return [(factors[:, j], levels[:, users[:, j]]) for j in range(users.shape[1])]


def plants(n_products: int = 20, seed: int = 1) -> TwoStage:
    """Half as many plants as products make each at home or, more slowly and dearly, in another."""
    rng, n_plants = np.random.default_rng(seed), (n_products + 1) // 2
    home = np.arange(n_products) % n_plants
    where = np.append(home, (home + rng.integers(1, min(4, n_plants), n_products)) % n_plants)
    hours = np.append(np.ones(n_products), rng.uniform(1.0, 1.3, n_products))
    costs = np.append(np.zeros(n_products), rng.uniform(0.2, 1.0, n_products))
    prices, penalties = rng.uniform(1, 2, n_plants), rng.uniform(6, 14, n_products)
    products = np.tile(range(n_products), 2)
    return TwoStage(prices, where[:, None], hours[:, None], products, costs, penalties)


def kits() -> TwoStage:
    """Each of 16 kits is assembled to order from three of 14 components."""
    rng = np.random.default_rng(2)
    components = (np.arange(16)[:, None] + np.cumsum(rng.integers(1, 5, (16, 3)), axis=1)) % 14
    amounts, prices = rng.integers(1, 3, (16, 3)).astype(float), rng.uniform(0.5, 2, 14)
    penalties = rng.uniform(3, 6, 16) * (amounts * prices[components]).sum(axis=1)
    return TwoStage(prices, components, amounts, np.arange(16), np.zeros(16), penalties)


PROBLEMS = {"plants": plants, "kits": kits}
