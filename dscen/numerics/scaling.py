"""Standardising variables, and the summary of their spread that tells how."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dscen.numerics.arrays import Floats
from dscen.numerics.compiled import compiled, compiled_sum, inner
from dscen.numerics.lanes import WIDTH, each, load, store, where_above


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


def by_columns(rows: Floats) -> Floats:
    """Return (n, d) rows as a contiguous and writable (d, n) array. It need not be a copy."""
    if rows.flags.f_contiguous or not rows.flags.c_contiguous:
        return np.require(rows.T, requirements=["C", "W"])
    columns, rows = np.empty(rows.shape[::-1]), rows.view()
    rows.flags.writeable = False  # One compiled version serves all callers.
    _transpose(rows, columns)
    return columns


@compiled
def _transpose(rows: Floats, columns: Floats) -> None:
    """NumPy would read all the rows for each column. Here a few at a time stay in the cache."""
    for first in range(0, len(rows), 128):
        some = rows[first : first + 128]
        for j in range(len(columns)):
            column = columns[j, first:]
            for t in range(len(some)):
                column[t] = some[t, j]


@inner
def _range(columns: Floats, j: int, ends: Floats) -> tuple[float, float]:
    """Return a column's least and greatest value. `ends` is room for two lanes."""
    size, least, greatest = columns.shape[1], np.inf, -np.inf
    low, high = each(least), each(greatest)
    for first in range(0, size - WIDTH + 1, WIDTH):
        values = load(columns, j, first)
        low, high = where_above(low, values, values, low), where_above(values, high, values, high)
    store(ends, 0, 0, low)
    store(ends, 1, 0, high)
    for t in range(WIDTH):
        rest = columns[j, max(size - 1 - t, 0)]
        least, greatest = min(least, ends[0, t], rest), max(greatest, ends[1, t], rest)
    return least, greatest


@compiled_sum
def _summarise(columns: Floats, shares: Floats, summary: Floats) -> None:
    ends = np.empty((2, WIDTH))
    for j in range(len(columns)):
        values, mean = columns[j], 0.0
        least, greatest = _range(columns, j, ends)
        for t in range(len(values)):
            mean += shares[t] * values[t]
        anchor = min(max(mean, least), greatest)
        scale = 1 / max(greatest - least, 1e-300)
        first = second = 0.0
        for t in range(len(values)):
            centred = (values[t] - anchor) * scale
            first += shares[t] * centred
            second += shares[t] * centred * centred
        summary[0, j], summary[1, j], summary[2, j] = least, greatest, anchor
        summary[3, j] = first / scale
        summary[4, j] = np.sqrt(max(second - first * first, 0.0)) / scale
