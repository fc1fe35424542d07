"""The cost of errors in the VaR and CVaR of the user's own losses."""

from dataclasses import dataclass, replace

import numpy as np

from dscen.measures.losses.reading import Losses
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.rows import Rows
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import Cost, VectorCost
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.tails.levels import upper_tails
from dscen.numerics.threads import strips

_ROWS_AT_ONCE = 8192


class KnownLosses:
    """Gives the losses of rows. The user's function may be slow, so it sees each row only once."""

    def __init__(self, losses: Losses):
        self._function = losses.function
        self._positions = np.empty(0, np.int64)
        self._values = np.empty((0, len(losses.names)))

    def __call__(self, rows: Rows) -> Floats:
        positions, firsts = np.unique(rows.positions, return_index=True)
        new = rows[firsts[~np.isin(positions, self._positions)]]
        if len(new):
            found = [self._function(new.values[part]) for part in strips(len(new), _ROWS_AT_ONCE)]
            positions = np.append(self._positions, new.positions)
            order = np.argsort(positions)
            self._positions = positions[order]
            self._values = np.vstack([self._values, *found])[order]
        return self._values[np.searchsorted(self._positions, rows.positions)]


@dataclass(frozen=True)
class LossTails:
    """The tails of some losses in a weighted sample. Each table has the shape (levels, losses)."""

    losses: KnownLosses
    tails: Floats
    quantiles: Floats
    cvars: Floats
    sizes: Floats
    """What errors are relative to: the CVaR less the mean, and infinity for a constant loss."""
    hinges: Hinges
    """They take losses, and lie at each of `tuning.LOSS_FACTORS` times each tail."""

    @classmethod
    def of(
        cls, losses: KnownLosses, sample: Rows, tails: Floats, least_size: float = 0.0
    ) -> "LossTails":
        """Measure the tails. Errors are never relative to less than `least_size`."""
        values, weights = losses(sample), sample.weights / sample.weights.sum()
        around = np.outer(tails, tuning.LOSS_FACTORS).ravel()
        thresholds, cvars = upper_tails(np.ascontiguousarray(values.T), weights, around)
        at_levels = slice(tuning.LOSS_FACTORS.index(1.0), None, len(tuning.LOSS_FACTORS))
        quantiles, cvars = thresholds[at_levels], cvars[at_levels]
        sizes = np.maximum(cvars - weights @ values, least_size)
        is_constant = sizes <= 1e-12 * np.abs(cvars)
        # A hinge at a loss's greatest value, such as its cap, would be 0 on every row.
        highest = values.max(axis=0) - tuning.BELOW_CAP * sizes.max(axis=0)
        hinges = Hinges.at(np.asarray, around, np.minimum(thresholds, highest))
        hinges = replace(hinges, means=hinges.sums(values, weights))
        return cls(losses, tails, quantiles, cvars, np.where(is_constant, np.inf, sizes), hinges)

    def cost(self, candidates: Rows, price: float) -> Cost:
        """Price each CVaR's squared error, and those of the quantiles around each VaR.

        The error in a hinge's mean, over its tail, is that of the CVaR. The error in the difference
        of two hinges, over that of their tails, is the mean error of the quantiles between them.
        """
        factors = np.array(tuning.LOSS_FACTORS)
        bands = np.diff(np.eye(len(factors)), axis=0) / np.diff(factors)[:, None]
        mixes = np.vstack([factors == 1.0, np.sqrt(tuning.BAND_PRICE) * bands])
        scales = np.sqrt(price / self.sizes.size) / (self.tails[:, None] * self.sizes)

        def vectors(indices: Integers) -> Floats:
            hinges = self.hinges.vectors(self.losses(candidates[indices]))
            hinges = hinges.reshape(len(indices), len(self.tails), len(factors), -1)
            return (mixes @ hinges * scales[:, None]).reshape(len(indices), -1)

        return VectorCost(vectors)

    def tail_shares(self, rows: Rows) -> Floats:
        """Tell what part of a tail each row is, on average over the losses and levels."""
        values, shares = self.losses(rows), np.zeros(len(rows))
        widest = self.hinges.thresholds[len(tuning.LOSS_FACTORS) - 1 :: len(tuning.LOSS_FACTORS)]
        for thresholds in widest:
            is_beyond = values > thresholds
            masses = rows.weights @ is_beyond
            shares += is_beyond @ (1 / np.where(masses > 0, masses, np.inf))
        return rows.weights * shares / widest.size
