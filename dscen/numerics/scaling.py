"""Standardising variables, and the summary of their spread that tells how."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dscen.numerics.arrays import Floats
from dscen.numerics.compiled import compiled_sum


@dataclass(frozen=True)
class Scaling:
    """To the variables z of the accuracy measures: centred, of variance 1, and 0 where constant."""

    anchor: Floats
    shift: Floats
    """The mean less the anchor. Their sum would round away the digits of a large offset."""
    scale: Floats

    @property
    def mean(self) -> Floats:
        return self.anchor + self.shift

    def standardise(self, rows: Floats) -> Floats:
        """For (n, d) rows. Those of a transposed array stay transposed."""
        centred = rows - self.anchor
        centred -= self.shift
        centred /= self.scale
        return centred

    coordinates = standardise

    @property
    def rank(self) -> int:
        return len(self.scale)


@dataclass(frozen=True)
class Spread:
    """A summary of weighted rows. No square is formed in the rows' units, so none overflows."""

    mass: float
    least: Floats
    greatest: Floats
    anchor: Floats
    shift: Floats
    deviation: Floats

    @classmethod
    def of(cls, columns: Floats, weights: Floats) -> "Spread":
        """The summary of (d, n) values."""
        mass = float(weights.sum())
        summary = np.empty((5, len(columns)))
        summary[0], summary[1] = columns.min(axis=1), columns.max(axis=1)
        _summarise(np.require(columns, np.float64, ["C", "W"]), weights / mass, summary)
        return cls(mass, *summary)

    @classmethod
    def from_array(cls, array: Floats) -> "Spread":
        return cls(float(array[0, 0]), *array[1:])

    def to_array(self) -> Floats:
        mass = np.full(len(self.least), self.mass)
        return np.array([mass, self.least, self.greatest, self.anchor, self.shift, self.deviation])

    @cached_property
    def scaling(self) -> Scaling:
        """A constant is scaled by its size, so that straying from it counts in any unit."""
        sizes = [self.deviation, np.abs(self.anchor)]
        return Scaling(self.anchor, self.shift, np.select([s > 0 for s in sizes], sizes, 1.0))

    def merged(self, other: "Spread") -> "Spread":
        heavy, light = (self, other) if self.mass >= other.mass else (other, self)
        mass = heavy.mass + light.mass
        kept, added = heavy.mass / mass, light.mass / mass
        gap = (light.anchor - heavy.anchor) + (light.shift - heavy.shift)
        move = heavy.shift + added * gap
        anchor = heavy.anchor + move
        within = np.hypot(np.sqrt(kept) * heavy.deviation, np.sqrt(added) * light.deviation)
        return Spread(
            mass,
            np.minimum(heavy.least, light.least),
            np.maximum(heavy.greatest, light.greatest),
            anchor,
            move - (anchor - heavy.anchor),
            np.hypot(within, np.sqrt(kept * added) * gap),
        )


@compiled_sum
def _weighted_sums(values: Floats, shares: Floats) -> tuple[float, float]:
    first = second = 0.0
    for t in range(len(values)):
        first += shares[t] * values[t]
        second += shares[t] * values[t] * values[t]
    return first, second


@compiled_sum
def _summarise(columns: Floats, shares: Floats, summary: Floats) -> None:
    centred = np.empty(len(shares))
    for j in range(len(columns)):
        values, least, greatest = columns[j], summary[0, j], summary[1, j]
        anchor = min(max(_weighted_sums(values, shares)[0], least), greatest)
        reach = greatest - least if greatest > least else 1.0
        for t in range(len(values)):
            centred[t] = (values[t] - anchor) / reach
        first, second = _weighted_sums(centred, shares)
        summary[2, j] = anchor
        summary[3, j] = first * reach
        summary[4, j] = np.sqrt(max(second - first * first, 0.0)) * reach
