"""Quantiles and conditional value at risk of discrete distributions.

Each function takes values of shape (m,) or (m, k), one distribution a column, with m non-negative
weights of any positive sum. The result has the shape of `levels`, then (k,) if there are columns.
"""

import numpy as np
from numpy.typing import ArrayLike

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.lanes import WIDTH, each, load, not_below

# Eight weights of 0.1 add up to just under 0.8, and must still reach that level.
_ROUNDING = 8 * np.finfo(np.float64).eps


def weighted_quantile(values: ArrayLike, weights: ArrayLike, levels: ArrayLike) -> Floats:
    """The smallest value x with P(X ≤ x) ≥ level, for levels from 0 to 1."""
    ascending, masses = _sorted_atoms(values, weights)
    reached = np.cumsum(masses, axis=1, dtype=np.longdouble)
    reached /= reached[:, -1:]
    columns = np.arange(len(ascending))
    quantiles = [
        ascending[:, -1]
        if level >= 1
        else ascending[columns, (reached < level * (1 - _ROUNDING)).sum(axis=1)]
        for level in np.ravel(levels)
    ]
    return np.reshape(quantiles, np.shape(levels) + np.shape(values)[1:])


def weighted_cvar(losses: ArrayLike, weights: ArrayLike, levels: ArrayLike) -> Floats:
    """The mean of the largest losses that hold probability 1 − level, for levels from 0 to 1.

    The atom at the quantile is split, as Rockafellar and Uryasev define it.
    """
    ascending, masses = _sorted_atoms(losses, weights)
    # Summing from the worst loss down keeps the digits of small tail probabilities.
    descending, masses = ascending[:, ::-1], masses[:, ::-1]
    worse = np.zeros_like(masses)
    np.cumsum(masses[:, :-1], axis=1, out=worse[:, 1:])
    means = [
        descending[:, 0]
        if tail <= 0
        else np.einsum("km,km->k", np.clip(tail - worse, 0, masses), descending) / tail
        for tail in 1 - np.ravel(levels)
    ]
    return np.reshape(means, np.shape(levels) + np.shape(losses)[1:])


def risk_scale(risk: ArrayLike, deviation: ArrayLike) -> Floats:
    """What an error in a risk is relative to: the risk, unless that is near 0 by chance."""
    return np.maximum(np.abs(risk), 0.1 * np.asarray(deviation))


def _sorted_atoms(values: ArrayLike, weights: ArrayLike) -> tuple[Floats, Floats]:
    """Values in ascending order and their probabilities, both (k, m), without weightless atoms."""
    masses = np.asarray(weights, dtype=np.float64)
    held = masses > 0
    columns = np.asarray(values, dtype=np.float64).reshape(len(masses), -1)[held]
    by_row = np.ascontiguousarray(columns.T)
    shares = masses[held] / masses.sum()
    if np.all(shares == shares[:1]):  # Sorting the values alone is several times as fast.
        return np.sort(by_row, axis=1), np.tile(shares, (len(by_row), 1))
    order = np.argsort(by_row, axis=1)
    return np.take_along_axis(by_row, order, axis=1), shares[order]


def adding_up_to(totals: ArrayLike, parts: Floats) -> Floats:
    """Share out, by the parts' sizes, the little by which each row of them misses its total."""
    sizes = np.abs(parts) + ~parts.any(axis=-1, keepdims=True)
    missing = np.asarray(totals)[..., None] - parts.sum(axis=-1, keepdims=True)
    return parts + missing * (sizes / sizes.sum(axis=-1, keepdims=True))


def keep_highest(values: Floats, positions: Integers, highest: Floats, places: Integers) -> None:
    """Enter (k, n) values into k descending lists of the `highest`, and their `places`.

    Of equal values, that at the lowest position comes first.
    """
    _keep_highest(np.require(values, requirements=["C", "W"]), positions, highest, places)


@compiled
def _keep_highest(values: Floats, positions: Integers, highest: Floats, places: Integers) -> None:
    size, last = len(positions), highest.shape[1] - 1
    for j in range(len(values)):
        for first in range(0, size, WIDTH):
            stop = min(first + WIDTH, size)
            if stop < size and not not_below(load(values, j, first), each(highest[j, last])):
                continue
            for t in range(first, stop):
                value, position, k = values[j, t], positions[t], last
                while k >= 0 and (value, -position) > (highest[j, k], -places[j, k]):
                    if k < last:
                        highest[j, k + 1], places[j, k + 1] = highest[j, k], places[j, k]
                    highest[j, k], places[j, k] = value, position
                    k -= 1
