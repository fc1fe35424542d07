"""A row's *importance*, which grows with how far out it lies, and decides its chance of a draw."""

from dataclasses import dataclass

import numpy as np

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled_sum
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.whitening import importance
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Spread

_CLIP = 30.0
"""The limit in standard deviations. In the first rows, a rare indicator may not vary at all."""


@dataclass(frozen=True)
class ClippedScaling:
    """Roughly standardised variables, which measure the rows of a panel too wide to whiten.

    They serve only to draw the pool, so a poor fit never calls for another pass.
    """

    centre: Floats
    inverse_scale: Floats
    common_deviation: float
    """The standard deviation of the sum of the standardised variables."""

    @classmethod
    def fit(cls, rows: Rows) -> "ClippedScaling":
        with np.errstate(all="ignore"):
            columns, weights = rows.values.T.copy(), rows.weights / rows.weights.max()
            summary = np.zeros((5, len(columns)))
            summary[0], summary[1] = columns.min(axis=1), columns.max(axis=1)
            _summarise(columns, weights / weights.sum(), summary)
            spread = Spread(float(weights.sum()), *summary)
            sums = np.nan_to_num(spread.scaling.standardise(rows.values)).sum(axis=1)
            deviations = np.clip(np.nan_to_num(spread.deviation), 1e-300, 1e300)
            return cls(spread.anchor, 1 / deviations, max(float(sums.std()), 1.0))

    def measure(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the rows' squared lengths and their importance."""
        rows = np.ascontiguousarray(rows).view()
        rows.flags.writeable = False  # One compiled version serves all callers.
        sizes = _sizes(rows, self.centre.copy(), self.inverse_scale.copy(), self.common_deviation)
        return sizes[0], importance(sizes, len(self.centre))

    @property
    def rank(self) -> int:
        return len(self.centre)


@dataclass(frozen=True)
class Importance:
    """Called on rows, it tells how much a scan's sample over-draws rows of those values."""

    coordinates: Whitening | ClippedScaling
    far_tails: bool = False

    def __call__(self, rows: Floats) -> Floats:
        lengths, usual = self.coordinates.measure(rows)
        return far_importance(lengths, usual, self.coordinates.rank) if self.far_tails else usual


def far_importance(lengths: Floats, usual: Floats, rank: int | Integers) -> Floats:
    """Turn the usual importance 1 + r + u² into 1 + r² + u⁴/3, which reaches much further out.

    Here r is a row's squared length over the rank, and u its part along the common direction.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        radial = lengths / np.maximum(rank, 1)
        common = usual - radial
        common -= 1
        common *= common
        common /= 3
        radial *= radial
        radial += common
        radial += 1
    return radial


@compiled_sum
def _summarise(columns: Floats, shares: Floats, summary: Floats) -> None:
    """Add the anchors, shifts and deviations to a `Spread`'s ranges.

    `Spread.of` is faster, but rounds otherwise. A released checkpoint holds only a digest of its
    scaling, and so resumes only if that is the same to the last bit.
    """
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


@compiled_sum
def _weighted_sums(values: Floats, shares: Floats) -> tuple[float, float]:
    first = second = 0.0
    for t in range(len(values)):
        first += shares[t] * values[t]
        second += shares[t] * values[t] * values[t]
    return first, second


@compiled_sum
def _sizes(rows: Floats, centre: Floats, inverse_scale: Floats, common: float) -> Floats:
    """Return the rows' squared lengths, and their parts along the common direction."""
    sizes = np.empty((2, len(rows)))
    for i in range(len(rows)):
        length = along = 0.0
        for j in range(len(centre)):
            z = min(max((rows[i, j] - centre[j]) * inverse_scale[j], -_CLIP), _CLIP)
            length += z * z
            along += z
        sizes[0, i], sizes[1, i] = length, min(max(along / common, -_CLIP), _CLIP)
    return sizes
