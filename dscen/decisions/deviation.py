"""A loss's mean absolute deviation, from the same read that finds its mean."""

from dataclasses import dataclass

import numpy as np

from dscen.engine import Block, Partial, Sum


@dataclass(frozen=True)
class AbsoluteDeviation(Sum):
    """It takes blocks of one loss, and needs a guess of its mean.

    The result is exact unless rows lie between the guess and the mean, and then too small by the
    square of the guess's error.
    """

    guess: float

    def start(self) -> Partial:
        return {"sums": np.zeros(5)}

    def add(self, state: Partial, rows: Block) -> Partial:
        gaps = rows.values[:, 0] - self.guess
        terms = np.array([np.ones(len(gaps)), gaps, np.abs(gaps), gaps > 0, gaps < 0])
        state["sums"] += terms.sum(axis=1) if rows.weights is None else terms @ rows.weights
        return state

    def finish(self, total: Partial) -> float:
        _, shift, deviation, above, below = total["sums"] / total["sums"][0]
        # Moving from the guess to the mean brings the rows on that side nearer, and others further.
        nearer = above if shift > 0 else below
        return float(deviation + abs(shift) * (1 - 2 * nearer))
