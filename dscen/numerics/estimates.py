"""A loss's distribution, estimated from a proxy on many rows and true values on a few.

Any mean over the rows is the proxy's mean plus the mean of its errors. The errors are known on rows
that were drawn with known chances, and each is divided by its chance. If the proxy was fitted
before that draw, the sum has no bias, however poor the proxy is; a poor one only adds variance.
This is the *difference estimator* of survey sampling.

All such means are those of one list of values with signed masses: each predicted value with its
row's probability, and for each drawn row its true value, added, and its prediction, taken away.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.risk import adding_up_to

_CONFIDENCE = 0.95
_N_NEAREST = 5
_ROUNDING = 1e-6
"""A proxy's distances are roots of differences, so even a perfect one has only half the digits."""


def inclusion_chances(scores: Floats, size: int) -> Floats:
    """Return chances that add up to `size`, in proportion to the scores but at most 1."""
    descending = np.sort(scores[scores > 0])[::-1]
    if len(descending) <= size:
        return (scores > 0).astype(float)
    rest = np.cumsum(descending[::-1])[::-1]
    n_certain = np.argmax(descending * (size - np.arange(len(rest))) <= rest)
    return np.minimum(scores / rest[n_certain] * (size - n_certain), 1.0)


def systematic_draw(chances: Floats, order: Integers, rng: np.random.Generator) -> Integers:
    """Draw each place with its chance, evenly spread along the order, and return them in it."""
    reached = np.floor(np.cumsum(chances[order]) + rng.uniform(1e-6, 1 - 1e-6))
    return order[np.diff(reached, prepend=0) > 0]


@dataclass(frozen=True)
class Sample:
    """One systematic draw, with the predictions of a proxy that had not seen it.

    Values have a column for each line of the loss, which is their sum.
    """

    pool: Floats
    """The predictions for all the rows from which it was drawn."""
    predicted: Floats
    valued: Floats
    """Both are for the drawn rows, in the order of the draw."""
    masses: Floats
    """The probability for which each drawn row stands."""
    chances: Floats
    """The chance that each had of being drawn from the whole panel."""

    def of_lines(self, columns: slice) -> "Sample":
        pool, predicted, valued = (x[:, columns] for x in (self.pool, self.predicted, self.valued))
        return Sample(pool, predicted, valued, self.masses, self.chances)


class Figure(NamedTuple):
    """An estimate and its 95 % interval, whose ends may be infinite."""

    value: float
    low: float
    high: float


class _Error(NamedTuple):
    """An estimate's variance, and the degrees of freedom with which that is known."""

    variance: float
    freedom: float

    @property
    def margin(self) -> float:
        return float(stdtrit(self.freedom, (1 + _CONFIDENCE) / 2) * np.sqrt(self.variance))


class Estimate:
    """The figures of one loss, from a mean of several samples' estimates.

    `shares` add up to 1, and must not depend on the values. The pool's rows have these
    `probabilities`. If they are a sample themselves, `variances` has each one's share of the
    variance of a mean, for a value of size 1.
    """

    def __init__(
        self, samples: Sequence[Sample], shares: Floats, probabilities: Floats, variances: Floats
    ):
        self._probabilities, self._variances = probabilities, variances
        self._pool = samples[-1].pool.sum(axis=1)
        self.valued = np.concatenate([sample.valued.sum(axis=1) for sample in samples])
        self.predicted = np.concatenate([sample.predicted.sum(axis=1) for sample in samples])
        masses = [share * sample.masses for share, sample in zip(shares, samples, strict=True)]
        chances = np.concatenate([sample.chances for sample in samples])
        self._leverages = np.concatenate(masses) * np.sqrt(1 - chances)

        lines = np.concatenate([part for s in samples for part in (s.pool, s.valued, s.predicted)])
        signed = [
            part
            for share, drawn in zip(shares, masses, strict=True)
            for part in (share * probabilities, drawn, -drawn)
        ]
        values = lines.sum(axis=1)
        order = np.argsort(-values, kind="stable")
        self._lines, self._values = lines[order], values[order]
        self._masses = np.concatenate(signed)[order]
        self._reached = np.cumsum(self._masses)
        # The mean excess over each value, summed from the top so that no digits cancel.
        steps = self._reached[:-1] * -np.diff(self._values)
        self._excesses = np.append(0.0, np.cumsum(steps))

    def mean(self) -> Figure:
        value = float(self._masses @ self._values)
        margin = self._margin(lambda losses: losses - value) + _ROUNDING * self.deviation()
        return Figure(value, value - margin, value + margin)

    def deviation(self) -> float:
        centred = self._values - self._masses @ self._values
        size = np.abs(centred).max() or 1.0
        return float(size * np.sqrt(max(self._masses @ (centred / size) ** 2, 0.0)))

    def quantile(self, level: float) -> Figure:
        """Turn the interval for the chance of exceeding the estimate into one for the loss.

        An end is open where the drawn rows cannot show that anything lies beyond it.
        """
        tail = 1 - level
        value = self.exceeded_by(tail)
        # At a value that many rows share, the two ends depend on different sides of the jump.
        below, above = (
            self.exceedance_margin(np.nextafter(value, -np.inf)),
            self.exceedance_margin(value),
        )
        # Few errors decide the margin at any one value, so those all over the interval count too.
        ends = np.linspace(self.exceeded_by(tail + below), self.exceeded_by(tail - above), 5)
        nearby = np.append(ends, value)
        below = self._typical_margin(np.nextafter(nearby, -np.inf))
        above = self._typical_margin(nearby)
        low = self.exceeded_by(tail + below) if tail + below < 1 else -np.inf
        high = self.exceeded_by(tail - above) if tail - above > 0 else np.inf
        rounding = _ROUNDING * self.deviation()
        return Figure(value, low - rounding, high + rounding)

    def cvar(self, level: float) -> Figure:
        tail, quantile = 1 - level, self.quantile(level)
        if level <= 0:
            return self.mean()
        if tail <= 0:
            return quantile
        start = quantile.value
        value = start + max(self._masses @ np.maximum(self._values - start, 0), 0.0) / tail
        # The tail may start at the interval's low end, and then holds more of the errors.
        lowest = max(quantile.low, self._values[-1])
        margin = self._margin(lambda losses: np.maximum(losses - lowest, 0)) / tail
        margin += _ROUNDING * self.deviation()
        return Figure(value, max(value - margin, quantile.low), max(value + margin, quantile.high))

    def contributions(self, level: float) -> Floats:
        """Return each line's mean over the tail of their sum. These add up to the CVaR."""
        tail, start = 1 - level, self.quantile(level).value
        # Rows near the quantile fill what the rows beyond it leave of the tail.
        near = np.argsort(np.where(self._masses > 0, np.abs(self._values - start), np.inf))[:200]
        at_edge = np.average(self._lines[near], axis=0, weights=self._masses[near].clip(min=0))
        beyond = self._values > start
        excess = self._masses[beyond] @ (self._lines[beyond] - at_edge)
        found = at_edge + (excess / tail if tail > 0 else 0.0)
        return adding_up_to(self.cvar(level).value, found)

    def exceedance(self, loss: float) -> float:
        """Return the chance of a loss above this one."""
        n_above = np.searchsorted(-self._values, -loss)
        return float(np.clip(self._reached[n_above - 1], 0, 1)) if n_above else 0.0

    def exceedance_margin(self, loss: float) -> float:
        """Return the half-width of the interval for that chance."""
        variance, freedom = self._error(lambda losses: (losses > loss).astype(float))
        # Seeing no error proves little: one more row, like those valued nearby, may have had one.
        nearest = np.argsort(np.abs(self.valued - loss), kind="stable")[:_N_NEAREST]
        return _Error(variance + np.mean(self._leverages[nearest] ** 2), freedom).margin

    def _typical_margin(self, losses: Floats) -> float:
        return float(np.sqrt(np.mean([self.exceedance_margin(loss) ** 2 for loss in losses])))

    def exceeded_by(self, tail: float) -> float:
        """Return the least loss that is exceeded with at most this chance.

        With signed masses, the chance need not fall steadily. The minimum of Rockafellar and
        Uryasev's function settles between several crossings.
        """
        # Where whole rows fill the tail exactly, rounding must not decide which of two it is.
        rises = np.clip(tail * (1 + 1e-9), 0, 1) * (self._values - self._values[0]) + self._excesses
        value = self._values[len(rises) - 1 - np.argmin(rises[::-1])]
        return float(value)

    def _margin(self, function: Callable[[Floats], Floats]) -> float:
        """Return the half-width of the interval for a function's mean, in any unit."""
        size = float(np.abs(function(self._values[[0, -1]])).max()) or 1.0
        return size * self._error(lambda losses: function(losses) / size).margin

    def _error(self, function: Callable[[Floats], Floats]) -> _Error:
        errors = self._leverages * (function(self.valued) - function(self.predicted))
        # A systematic draw follows any trend along its order, so only the differences between
        # neighbours vary from draw to draw.
        squares = np.diff(errors, prepend=0, append=0) ** 2 / 2
        of_pool = function(self._pool)
        variance = squares.sum() + self._variances @ (of_pool - self._probabilities @ of_pool) ** 2
        # Where a few errors make up the variance, it is itself uncertain (Satterthwaite).
        shares = squares / (variance or 1.0)
        return _Error(float(variance), max(1.5 / (shares @ shares + 1e-9), 4.0))
