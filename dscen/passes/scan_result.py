"""What the scan learns of a panel, and how closely weighted rows match that."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dscen.arrays import Floats
from dscen.numerics.moments.accuracy import Mismatch, mismatch, worst_gap
from dscen.numerics.moments.kernel import Terms
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling


@dataclass(frozen=True)
class Scan:
    """All that later stages know of the panel. Rows' weights are probabilities."""

    order: int
    terms: Terms
    sequence: Floats
    """The moments in the whitening."""
    target: Floats
    """The means of the terms."""
    scaling: Scaling
    standard_moments: Floats
    """The moments of the standardised variables."""
    sample: Rows = field(repr=False)
    """Distinct random rows, weighted to estimate any mean without bias."""
    extremes: Rows = field(repr=False)
    first: Rows
    kept: Rows
    total_weight: float
    whole: bool
    """Whether the sample is the whole panel."""

    @cached_property
    def pool(self) -> Rows:
        """The distinct candidate rows."""
        return self.sample if self.whole else (self.sample + self.extremes).merged()

    @cached_property
    def others(self) -> Rows:
        """The sample less the kept rows' shares. If it is whole, the two add up to the panel."""
        rest = (self.sample + self.kept.weighing(-self.kept.weights)).merged()[: len(self.sample)]
        return rest[rest.weights > 1e-14 * self.sample.weights]

    def means_of(self, terms: Terms) -> Floats:
        """The panel's means of these terms, whose degree may be lower than the scan's."""
        return np.append(self.target[: terms.n_monomials], self.target[self.terms.n_monomials :])

    def mismatch(self, atoms: Rows) -> Mismatch:
        """How far these weighted rows are from the moments and the features' means."""
        points, weights = self.scaling.standardise(atoms.values), atoms.weights
        found = mismatch(points, weights, self.standard_moments, self.order)
        return replace(found, worst=max(found.worst, self._feature_gap(atoms)))

    def mean_gap(self, atoms: Rows) -> float:
        """Like `mismatch(atoms).worst`, for the mean and the features alone."""
        points, weights = self.scaling.standardise(atoms.values), atoms.weights
        gap = worst_gap(weights @ points, weights @ np.abs(points))
        return max(gap, abs(weights.sum() - 1), self._feature_gap(atoms))

    def _feature_gap(self, atoms: Rows) -> float:
        if not self.terms.features:
            return 0.0
        values = self.terms.features(atoms.values)
        gaps = atoms.weights @ values - self.target[self.terms.n_monomials :]
        return worst_gap(gaps, atoms.weights @ np.abs(values))
