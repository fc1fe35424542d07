"""Each line's contribution to the CVaR of a total: its mean over the total's tail."""

from dataclasses import dataclass

import numpy as np

from dscen.engine import Block, Partial, Sum
from dscen.numerics.arrays import Floats
from dscen.numerics.risk import adding_up_to


@dataclass(frozen=True)
class Contributions(Sum):
    """It takes blocks whose values are the lines, and finishes with the shape (levels, lines).

    The rows at the quantile fill what those beyond it leave of the tail, each by the same share.
    """

    levels: Floats
    quantile_bounds: Floats
    """(levels, 2): the total's quantiles lie between these."""
    cvars: Floats
    """The total's, to which the contributions add up."""
    mass: float
    """The sum of the rows' weights."""

    def start(self) -> Partial:
        return {"masses": np.zeros((2, len(self.levels))), "sums": np.zeros((2, 1, 1))}

    def add(self, state: Partial, rows: Block) -> Partial:
        totals, (low, high) = rows.values.sum(axis=1), self.quantile_bounds.T[:, :, None]
        near = np.flatnonzero(totals >= low.min())
        weights = np.ones(len(near)) if rows.weights is None else rows.weights[near]
        is_beyond = totals[near] > high
        masses = np.array([is_beyond, (totals[near] >= low) & ~is_beyond]) * (weights / self.mass)
        return self.merge(state, {"masses": masses.sum(axis=2), "sums": masses @ rows.values[near]})

    def finish(self, total: Partial) -> Floats:
        (mass_beyond, mass_at), (sums_beyond, sums_at) = total["masses"][..., None], total["sums"]
        at_quantile, tails = sums_at / mass_at, 1 - self.levels[:, None]
        excess = (sums_beyond - mass_beyond * at_quantile) / np.where(tails > 0, tails, np.inf)
        return adding_up_to(self.cvars, at_quantile + excess)
