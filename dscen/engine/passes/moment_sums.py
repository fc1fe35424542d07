"""The weighted sums of a narrow panel's monomials, and those of the user's features."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dscen.engine import Block, Partial, Statistic, Sum
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.numerics.moments import MomentSums, Whitening
from dscen.numerics.moments.kernel import Features


class WhitenedSums(NamedTuple):
    """The totals of a `MomentSums`, which describes them. `sequence[0]` is the total weight."""

    sequence: Floats
    squares: Floats
    max_distances: Floats


@dataclass(frozen=True)
class WhitenedMoments(Statistic):
    """The sums of the whitened rows' monomials up to degree 2·half, as `WhitenedSums`."""

    whitening: Whitening
    half: int

    def start(self) -> MomentSums:
        return MomentSums(self.whitening, self.half)

    def add(self, state: MomentSums, rows: Block) -> MomentSums:
        state.add(rows.values, rows.weights)
        return state

    def pack(self, state: MomentSums) -> Partial:
        return WhitenedSums(state.sequence, state.squares, state.max_distances)._asdict()

    def merge(self, left: Partial, right: Partial) -> Partial:
        return {
            "sequence": left["sequence"] + right["sequence"],
            "squares": left["squares"] + right["squares"],
            "max_distances": np.maximum(left["max_distances"], right["max_distances"]),
        }

    def finish(self, total: Partial) -> WhitenedSums:
        return WhitenedSums(**total)


@dataclass(frozen=True)
class FeatureSums(Sum):
    """The weighted sums of the features and of their squares, as the two rows of an array."""

    features: Features | None

    def start(self) -> Partial:
        return {"sums": np.zeros((2, len(self.features.centre) if self.features else 0))}

    def add(self, state: Partial, rows: Block) -> Partial:
        if self.features:
            values = self.features(rows.values).T.copy()
            weighted = values if rows.weights is None else values * rows.weights
            state["sums"] += [weighted.sum(axis=1), (weighted * values).sum(axis=1)]
        return state

    def finish(self, total: Partial) -> Floats:
        return total["sums"]

    def standardised(self, sums: Floats, total_weight: float) -> tuple[Features | None, Floats]:
        """Return the features scaled to a variance of 1, and their means."""
        if not np.isfinite(sums).all():
            raise DscenError("The features' squares overflow floating point. Rescale them.")
        means, squares = sums / total_weight
        return self.features.rescaled(means, squares) if self.features else (None, means)
