"""What the scan learns of a panel or of its groups, and how closely weighted rows match that."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dscen.engine.passes.importance import Importance
from dscen.numerics.arrays import Flags, Floats
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.kernel import Terms
from dscen.numerics.moments.monomials import (
    Mismatch,
    halves,
    mismatch,
    n_monomials,
    substitute,
    worst_gap,
)
from dscen.numerics.rows import Rows, places_of
from dscen.numerics.scaling import Scaling, Spread


@dataclass(frozen=True)
class Scan:
    """All that later stages know of the panel. Rows' weights are probabilities."""

    order: int
    terms: Terms
    sequence: Floats
    """The moments in the terms' coordinates."""
    feature_means: Floats
    scaling: Scaling
    standard_moments: Floats
    """The moments of the standardised variables."""
    sample: Rows = field(repr=False)
    """Distinct random rows, weighted to estimate any mean without bias."""
    extremes: Rows = field(repr=False)
    kept: Rows
    total_weight: float
    n_rows: int
    """The number of usable rows."""
    whole: bool
    """Whether the sample is the whole panel."""
    importance: Importance
    sample_chances: Floats | None = field(default=None, repr=False)
    """Each sampled row's chance of being drawn, if the sample was to reach the far tails."""
    repeats: Rows | None = field(default=None, repr=False)
    """The sample before its rows of equal values were merged, if it had any."""
    common: Rows | None = None
    """The common rows with their exact shares, the greatest first, if there are any."""
    fixed: Rows | None = None
    """Those of them that are kept at their whole shares, and so are no candidates."""

    @property
    def drawn(self) -> Rows:
        """The random rows at their own positions, among which values may repeat."""
        return self.sample if self.repeats is None else self.repeats

    @property
    def target(self) -> Floats:
        return self.means_of(self.terms)

    @cached_property
    def pool(self) -> Rows:
        """The distinct candidate rows."""
        pool = self.sample
        if len(self.extremes) and not self.whole:
            pool = (pool + self.extremes).merged()
        return pool if self.fixed is None else pool[~self.is_fixed(pool.values)]

    @cached_property
    def others(self) -> Rows:
        """The sample less the kept rows' shares. If it is whole, the two add up to the panel."""
        rest = (self.sample + self.kept.weighing(-self.kept.weights)).merged()[: len(self.sample)]
        return rest[(rest.weights > 1e-14 * self.sample.weights) & ~self.is_fixed(rest.values)]

    @property
    def whitening(self) -> Whitening:
        """The whitening of a narrow panel. The scan of a wide one has none."""
        assert isinstance(self.terms.whitening, Whitening)
        return self.terms.whitening

    @property
    def n_common(self) -> int:
        """The number of common rows that are not among the kept ones."""
        if self.common is None:
            return 0
        return int(np.count_nonzero(places_of(self.common.values, self.kept.values) < 0))

    def with_common(self, common: Rows | None) -> "Scan":
        """Record the common rows, and make them sure draws of the sample, at their exact shares."""
        if common is None or not len(common):
            return self
        common = common[np.argsort(-common.weights, kind="stable")]
        if self.whole:
            return replace(self, common=common)
        is_other = places_of(self.sample.values, common.values) < 0
        others, chances = self.sample[is_other], self.sample_chances
        if chances is not None:
            chances = np.append(np.ones(len(common)), chances[is_other])
        return replace(
            self, common=common, sample=common + others, sample_chances=chances, repeats=self.drawn
        )

    def keeping_common(self, most: float) -> "Scan":
        """Keep the common rows at their whole shares, with at most so many more kept rows."""
        if self.common is None:
            return self
        places = places_of(self.common.values, self.kept.values)
        has_room = (places >= 0) | (np.cumsum(places < 0) <= most)
        fixed, places = self.common[has_room], places[has_room]
        # A kept row with the values of a common one takes the weight of its unkept equals.
        weights = self.kept.weights.copy()
        for place, share in zip(places[places >= 0], fixed.weights[places >= 0], strict=True):
            is_equal = (self.kept.values == self.kept.values[place]).all(axis=1)
            weights[place] += share - weights[is_equal].sum()
        return replace(self, kept=self.kept.weighing(weights) + fixed[places < 0], fixed=fixed)

    def is_fixed(self, values: Floats) -> Flags:
        """Tell which of these rows equal a common row that is kept at its whole share."""
        if self.fixed is None:
            return np.zeros(len(values), dtype=bool)
        return places_of(values, self.fixed.values) >= 0

    def fits_in(self, count: int) -> bool:
        """Tell whether so many scenarios can be the panel itself."""
        return self.whole and len(np.union1d(self.others.positions, self.kept.positions)) <= count

    def means_of(self, terms: Terms) -> Floats:
        """Return the panel's means of these terms, whose degree may be lower than the scan's."""
        return np.append(self.sequence[: terms.n_monomials], self.feature_means)

    def mismatch(self, atoms: Rows) -> Mismatch:
        """Measure how far these weighted rows are from the moments and the features' means."""
        points, weights = self.scaling.standardise(atoms.values), atoms.weights
        found = mismatch(points, weights, self.standard_moments, self.order)
        return replace(found, worst=max(found.worst, self.feature_gap(atoms)))

    def gap(self, degree: int, atoms: Rows) -> float:
        """Return the worst error in the moments up to this degree, which is 0, 1 or even."""
        points, weights = self.scaling.standardise(atoms.values), atoms.weights
        if degree > 1:
            moments = self.standard_moments[: n_monomials(points.shape[1], degree)]
            gap = mismatch(points, weights, moments, degree // 2).worst
        else:
            gap = degree * worst_gap(weights @ points, weights @ np.abs(points))
        return max(gap, abs(weights.sum() - 1), self.feature_gap(atoms))

    def feature_gap(self, atoms: Rows) -> float:
        """Return the worst error in the features' means, or 0 without features."""
        if not self.terms.features:
            return 0.0
        values = self.terms.features(atoms.values)
        gaps = atoms.weights @ values - self.feature_means
        return worst_gap(gaps, atoms.weights @ np.abs(values))


@dataclass(frozen=True)
class Group:
    """One group of a panel. Its scan's weights are probabilities within the group."""

    key: int
    value: Any
    """Its label's value, or a tuple of several; `None` for a missing one."""
    share: float
    scan: Scan


def pooled_mismatch(groups: Sequence[Group], atoms: Rows) -> Mismatch:
    """Measure the rows against the whole panel, in whose units the groups' moments are added up."""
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
    points = Scaling(whole.anchor, whole.shift, scale).standardise(atoms.values)
    return mismatch(points, atoms.weights, moments, order)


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
