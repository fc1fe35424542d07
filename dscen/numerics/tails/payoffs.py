"""Random books of options, which stand in for the losses that a user has not named."""

from dataclasses import dataclass

import numpy as np

from dscen.numerics.arrays import Floats
from dscen.numerics.scaling import Scaling
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning


@dataclass(frozen=True)
class OptionBooks:
    """Long-only mixes of payoffs in the standardised variables. It maps rows to their losses."""

    scaling: Scaling
    holdings: Floats
    """(kinds, variables, books). The first kind is linear, and the others have `tuning.STRIKES`."""

    @classmethod
    def draw(cls, scaling: Scaling, seed: int) -> "OptionBooks":
        """Draw books of each kind, of which half hold all variables and half only a few."""
        rng, width = Stream.OPTION_BOOKS.generator(seed), len(scaling.scale)
        shape = (1 + len(tuning.STRIKES), tuning.BOOKS_PER_PAYOFF // 2)
        even = rng.dirichlet(np.ones(width), shape)
        sparse = rng.dirichlet(np.full(width, min(1.0, tuning.BOOK_HOLDINGS / width)), shape)
        return cls(scaling, np.hstack([even, sparse]).transpose(0, 2, 1))

    def __len__(self) -> int:
        return self.holdings.shape[0] * self.holdings.shape[2]

    def __call__(self, rows: Floats) -> Floats:
        points = self.scaling.standardise(rows)
        losses = [-points @ self.holdings[0]]
        for (low, high), holdings in zip(tuning.STRIKES, self.holdings[1:], strict=True):
            losses.append(np.abs(points - points.clip(low, high)) @ holdings)
        return np.hstack(losses)
