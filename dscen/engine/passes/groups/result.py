"""What the scan learns of each group, and the moments of all groups together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.engine.passes.scan_result import Scan
from dscen.numerics.arrays import Floats
from dscen.numerics.moments.monomials import Mismatch, halves, mismatch, substitute
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling, Spread


@dataclass(frozen=True)
class Group:
    """One group of a panel. Its scan's weights are probabilities within the group."""

    key: int
    value: Any
    """Its label's value, or a tuple of several; `None` for a missing one."""
    share: float
    scan: Scan


@dataclass(frozen=True)
class Pooled:
    """The moments of a whole panel, as a `Scan` has them."""

    order: int
    scaling: Scaling
    standard_moments: Floats
    total_weight: float

    def mismatch(self, atoms: Rows) -> Mismatch:
        """Measure how far these weighted rows are from the moments."""
        points = self.scaling.standardise(atoms.values)
        return mismatch(points, atoms.weights, self.standard_moments, self.order)


def pooled_moments(groups: Sequence[Group]) -> Pooled:
    """Restate each group's moments in the whole panel's standardised variables, and add them."""
    spreads = [_spread(group) for group in groups]
    whole = spreads[0]
    for spread in spreads[1:]:
        whole = whole.merged(spread)
    scale = np.where(whole.deviation > 0, whole.deviation, 1.0)
    order, moments = groups[0].scan.order, np.zeros(len(groups[0].scan.standard_moments))
    for group, own in zip(groups, spreads, strict=True):
        ratios = np.where(own.deviation > 0, group.scan.scaling.scale, 0.0) / scale
        shift = ((own.anchor - whole.anchor) + (own.shift - whole.shift)) / scale
        moments += group.share * _moved(group.scan.standard_moments, ratios, shift, order)
    total_weight = sum(group.scan.total_weight for group in groups)
    return Pooled(order, Scaling(whole.anchor, whole.shift, scale), moments, total_weight)


def _spread(group: Group) -> Spread:
    scaling, width = group.scan.scaling, len(group.scan.scaling.scale)
    squares = 1 + width + np.append(0, np.cumsum(np.arange(width, 1, -1)))
    deviation = scaling.scale * np.sqrt(np.maximum(group.scan.standard_moments[squares], 0.0))
    mean = scaling.mean
    return Spread(group.share, mean, mean, scaling.anchor, scaling.shift, deviation)


def _moved(moments: Floats, ratios: Floats, shift: Floats, order: int) -> Floats:
    """Return the moments of `ratios * z + shift`, given those of z, whose mean is 0."""
    if order > 1:
        return substitute(moments, np.diag(ratios), shift, order)
    # A wide panel could not afford the products of matrices.
    left, right = halves(len(ratios), 1)
    ratios, shift = np.append(0.0, ratios), np.append(1.0, shift)
    return ratios[left] * ratios[right] * moments + shift[left] * shift[right]
