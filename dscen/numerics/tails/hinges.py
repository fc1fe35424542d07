"""Hinges max(loss − t, 0). The mean of one fixes the CVaR of its loss at the quantile t."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, inner
from dscen.numerics.scaling import Scaling
from dscen.numerics.threads import share, strips

_UNSCALED = np.empty((0, 0))


@dataclass(frozen=True)
class Projection:
    """Losses that are linear in the standardised variables."""

    scaling: Scaling
    directions: Floats
    """(losses, variables)"""

    def __call__(self, rows: Floats) -> Floats:
        return self.scaling.standardise(rows) @ self.directions.T


@dataclass(frozen=True)
class Hinges:
    """Hinges of several losses at several thresholds. Each table is (thresholds, losses)."""

    losses: Callable[[Floats], Floats]
    """Gives the (n, k) losses of n rows. Where the rows are losses already, it is `np.asarray`."""
    tails: Floats
    """The probability beyond each threshold."""
    thresholds: Floats
    means: Floats
    """What the hinges' weighted means should be."""
    scales: Floats
    """What an error in each mean is multiplied by."""
    floor: float = 0.0
    """A hinge's least value. With minus infinity, the hinge is the loss less a constant."""

    @classmethod
    def at(
        cls,
        losses: Callable[[Floats], Floats],
        tails: Floats,
        thresholds: Floats,
        floor: float = 0.0,
    ) -> "Hinges":
        """Make hinges that are neither centred nor scaled yet."""
        shape = thresholds.shape
        thresholds = np.ascontiguousarray(thresholds)
        return cls(losses, tails, thresholds, np.zeros(shape), np.ones(shape), floor)

    def vectors(self, rows: Floats) -> Floats:
        """Return each row's centred and scaled hinges, whose weighted sum is a set's error."""
        values = np.zeros((len(rows), *self.thresholds.shape))

        def fill(part: slice) -> None:
            losses = self.losses(rows[part])
            self._fill(losses, np.ones(len(losses)), np.arange(len(losses) + 1), values[part])

        # The user's own function may not be safe among threads.
        if isinstance(self.losses, Projection):
            share(fill, strips(len(rows), 256))
        else:
            fill(slice(None))
        return values.reshape(len(rows), self.thresholds.size)

    def sparse_vectors(self, rows: Floats) -> csr_array:
        """Return each row's scaled hinges without centring them, so that most are 0."""
        losses, thresholds, scales = map(
            _writable, (self.losses(rows), self.thresholds, self.scales)
        )
        starts = np.zeros(len(rows) + 1, np.int32)
        _count_beyond(losses, thresholds, starts)
        columns, values = np.empty(starts[-1] + 1, np.int32), np.empty(starts[-1] + 1)
        lowest, far = np.fmin.reduce(thresholds), np.empty(thresholds.shape[1], np.uint64)
        _list_beyond(losses, thresholds, scales, lowest, far, columns, values)
        return csr_array((values[:-1], columns[:-1], starts), shape=(len(rows), thresholds.size))

    def mean_vectors(self, rows: Floats, bounds: Integers) -> Floats:
        """Return the mean of `vectors` over each block of rows from one bound to the next."""
        lengths = np.diff(bounds)
        values = np.zeros((len(lengths), *self.thresholds.shape))
        self._fill(self.losses(rows), np.repeat(1 / lengths, lengths), bounds, values)
        return values.reshape(len(lengths), self.thresholds.size)

    def add_sums(self, losses: Floats, weights: Floats, sums: Floats) -> None:
        """Add the weighted hinges of these losses to a table, without centring or scaling."""
        bounds = np.array([0, len(losses)])
        losses, weights, thresholds = map(_writable, (losses, weights, self.thresholds))
        _add_hinges(
            losses, weights, thresholds, _UNSCALED, _UNSCALED, bounds, self.floor, sums[None]
        )

    def sums(self, losses: Floats, weights: Floats) -> Floats:
        """Return the table that `add_sums` makes from zeros."""
        sums = np.zeros(self.thresholds.shape)
        self.add_sums(losses, weights, sums)
        return sums

    def _fill(self, losses: Floats, weights: Floats, bounds: Integers, values: Floats) -> None:
        thresholds, means, scales = map(_writable, (self.thresholds, self.means, self.scales))
        losses, bounds = _writable(losses), np.array(bounds, np.int64)
        _add_hinges(losses, weights, thresholds, means, scales, bounds, self.floor, values)


def _writable(array: Floats) -> Floats:
    """Arrays that came over the network are read-only, and Numba would compile anew for those."""
    return np.require(array, np.float64, ["C", "W"])


@compiled
def _count_beyond(losses: Floats, thresholds: Floats, starts: np.ndarray) -> None:
    count = 0
    for row in range(len(losses)):
        for level in range(len(thresholds)):
            for k in range(losses.shape[1]):
                count += losses[row, k] > thresholds[level, k]
        starts[row + 1] = count


@compiled
def _list_beyond(
    losses: Floats,
    thresholds: Floats,
    scales: Floats,
    lowest: Floats,
    far: np.ndarray,
    columns: np.ndarray,
    values: Floats,
) -> None:
    """List the positive hinges. Each is written and then kept or not, as a branch would be slow.

    Few losses of a row exceed even their `lowest` threshold, so those are first listed in `far`.
    """
    place, n_losses = np.uint64(0), losses.shape[1]
    for row in range(len(losses)):
        n_far = np.uint64(0)
        for k in range(n_losses):
            far[n_far] = k
            n_far += np.uint64(losses[row, k] > lowest[k])
        for level in range(len(thresholds)):
            for k in far[:n_far]:
                excess = losses[row, k] - thresholds[level, k]
                columns[place] = np.uint64(level * n_losses) + k
                values[place] = excess * scales[level, k]
                place += np.uint64(losses[row, k] > thresholds[level, k])


@inner
def _hinge(loss: float, threshold: float, floor: float) -> float:
    """Unlike `max`, this keeps a loss of NaN as NaN."""
    excess = loss - threshold
    return floor if excess < floor else excess


@compiled
def _add_hinges(
    losses: Floats,
    weights: Floats,
    thresholds: Floats,
    means: Floats,
    scales: Floats,
    bounds: Integers,
    floor: float,
    sums: Floats,
) -> None:
    """Add each block's weighted hinges to its table. With scales, also centre and scale it."""
    n_levels, n_losses = thresholds.shape
    for block in range(len(bounds) - 1):
        first, stop = bounds[block], bounds[block + 1]
        rest = stop - (stop - first) % 4
        # Taking four rows at once spares most loads and stores of the sums.
        for row in range(first, rest, 4):
            a, b, c, d = weights[row], weights[row + 1], weights[row + 2], weights[row + 3]
            for level in range(n_levels):
                for k in range(n_losses):
                    threshold, total = thresholds[level, k], sums[block, level, k]
                    total += a * _hinge(losses[row, k], threshold, floor)
                    total += b * _hinge(losses[row + 1, k], threshold, floor)
                    total += c * _hinge(losses[row + 2, k], threshold, floor)
                    total += d * _hinge(losses[row + 3, k], threshold, floor)
                    sums[block, level, k] = total
        for row in range(rest, stop):
            weight = weights[row]
            for level in range(n_levels):
                for k in range(n_losses):
                    hinge = _hinge(losses[row, k], thresholds[level, k], floor)
                    sums[block, level, k] += weight * hinge
        for level in range(len(scales)):
            for k in range(n_losses):
                sums[block, level, k] = (sums[block, level, k] - means[level, k]) * scales[level, k]
