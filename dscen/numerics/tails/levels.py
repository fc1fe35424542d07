"""Where hinges go for given levels, and the far quantiles of weighted rows that place them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dscen.numerics.arrays import Floats
from dscen.numerics.tails import tuning

_ROWS_BEYOND_GUESS = 50
"""A first guess at where a tail begins comes from a few rows, with about so many in the tail."""
_JUST_OVER = 1 + 1e-9
"""1 − 0.9 is a little less than 0.1, and must not stop short of a row that ends there."""


@dataclass(frozen=True)
class TailSizes:
    """The probabilities beyond the hinges' thresholds, and how much each counts."""

    sizes: tuple[float, ...] = tuning.TAIL_SIZES
    emphasis: tuple[float, ...] = tuning.EMPHASIS

    @classmethod
    def around(cls, levels: Sequence[float]) -> "TailSizes":
        """Put a hinge at each level, and a lesser one beside it to keep its quantile in place."""
        if tuple(levels) == tuning.LEVELS:
            return cls()
        wanted = [(1 - level, 1.0) for level in levels]
        factor, emphasis = tuning.NEIGHBOUR
        wanted += [(min(factor * (1 - level), tuning.WIDEST_TAIL), emphasis) for level in levels]
        wanted.append(tuning.BODY)
        placed: dict[float, float] = {}
        for size, emphasis in wanted:
            if all(max(size / other, other / size) > tuning.LEAST_SPACING for other in placed):
                placed[size] = emphasis
        sizes = tuple(sorted(placed))
        return cls(sizes, tuple(placed[size] for size in sizes))


def upper_tails(losses: Floats, weights: Floats, tails: Floats) -> tuple[Floats, Floats]:
    """Return the VaRs and CVaRs of (k, n) losses, both (tails, k). The weights add up to 1.

    Only the largest losses are sorted, which is several times as fast as sorting all.
    """
    if np.ptp(weights) == 0:
        return _even_upper_tails(losses, tails)
    quantiles, cvars = np.empty((2, len(tails), len(losses)))
    n_guessing = min(_ROWS_BEYOND_GUESS / tails.max(), tuning.QUANTILE_ROWS)
    step = max(1, int(len(weights) / n_guessing))
    some_weights = weights[::step] / weights[::step].sum()
    for k, loss in enumerate(losses):
        ordered, reached = _from_the_top(loss[::step], some_weights)
        guess = ordered[min(np.searchsorted(reached, 1.5 * tails.max()), len(ordered) - 1)]
        top = np.flatnonzero(loss >= guess)
        if weights[top].sum() <= 1.001 * tails.max():
            top = np.arange(len(loss))
        ordered, reached = _from_the_top(loss[top], weights[top])
        places = np.searchsorted(reached, tails * _JUST_OVER).clip(max=len(top) - 1)
        quantiles[:, k] = ordered[places]
        excess = np.maximum(loss[top] - quantiles[:, k, None], 0) @ weights[top]
        cvars[:, k] = quantiles[:, k] + excess / tails
    return quantiles, cvars


def _even_upper_tails(losses: Floats, tails: Floats) -> tuple[Floats, Floats]:
    """Without weights only the values are sorted, which is far faster than sorting their places."""
    n_rows = losses.shape[1]
    places = np.maximum(n_rows - np.ceil(n_rows * tails * _JUST_OVER).astype(int), 0)
    top = np.sort(np.partition(losses, places.min(), axis=1)[:, places.min() :], axis=1)
    quantiles = top[:, places - places.min()].T
    excess = [np.maximum(top - quantile[:, None], 0).sum(axis=1) for quantile in quantiles]
    return quantiles, quantiles + np.array(excess) / (n_rows * tails[:, None])


def _from_the_top(loss: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the losses in descending order, and the probability of each with all before it."""
    order = np.argsort(-loss)
    return loss[order], np.cumsum(weights[order])
