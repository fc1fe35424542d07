"""Rows that span their whole space, by Gaussian elimination.

Pivoted QR finds any rank, but on a large matrix it takes ten times as long, and only one thread.
"""

from dataclasses import dataclass

import numpy as np

from dscen.numerics import dense
from dscen.numerics.arrays import Floats, Integers

_LEAST_WIDTH = 200
_CLEARLY_INDEPENDENT = 1e-6


@dataclass(frozen=True)
class Spanning:
    """In this order and divided by their lengths, the rows are L·U, and the first ones span all."""

    order: Integers
    lengths: Floats
    factors: Floats

    @classmethod
    def among(cls, rows: Floats, lengths: Floats, n_eligible: int) -> "Spanning | None":
        """From the first `n_eligible` rows. `None` if in doubt, or if they are too few to gain."""
        width = rows.shape[1]
        if not _LEAST_WIDTH <= width <= n_eligible:
            return None
        factors = rows / lengths[:, None]
        order = dense.eliminate(factors, n_eligible)
        if not np.abs(factors.diagonal()).min() > _CLEARLY_INDEPENDENT:
            return None
        found = cls(order, lengths[order], factors)
        # Pivots can hide a dependence. A row that the others nearly give takes a huge multiple.
        probes = np.random.default_rng(0).standard_normal((width, 4))
        return found if np.abs(found._unit_mix(probes)).max() < 1 / _CLEARLY_INDEPENDENT else None

    def mix(self, vector: Floats) -> Floats:
        """The multiples of the spanning rows that add up to the vector."""
        return self._unit_mix(vector[:, None].copy())[:, 0] / self.lengths[: len(vector)]

    def mixes(self) -> Floats:
        """Those for each of the other rows, as columns."""
        width = self.factors.shape[1]
        scaled = self.factors[width:] * self.lengths[width:, None]
        mixes = dense.solve(self.factors[:width].T, scaled.T, lower=False, unit=True)
        mixes /= self.lengths[:width, None]
        return mixes

    def _unit_mix(self, columns: Floats) -> Floats:
        square = self.factors[: len(columns)].T
        return dense.solve(square, dense.solve(square, columns, lower=True), lower=False, unit=True)
