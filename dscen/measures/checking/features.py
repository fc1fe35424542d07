"""Comparing the means of the user's features."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dscen.engine import Block, Prepared, Statistic
from dscen.engine.passes.profile import Tile
from dscen.engine.passes.summaries import ColumnSpread
from dscen.errors import DscenError, warn
from dscen.numerics.arrays import Floats
from dscen.numerics.moments.kernel import feature_scale, fit_features
from dscen.numerics.moments.monomials import EXACT, worst_gap
from dscen.numerics.scaling import Spread
from dscen.phrases import listing
from dscen.results.pairing import Pairing


@dataclass(frozen=True)
class FeatureComparison:
    """The features, and their values at the weighted scenarios."""

    function: Callable[[Floats], Floats]
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, features: Callable[[Floats], Floats], pairing: Pairing) -> "FeatureComparison":
        """Try the user's function on the scenarios, before any row of the panel is read."""
        if not callable(features):
            raise DscenError("`features` must be a function from (n, d) rows to (n, k) values.")
        if pairing.is_reordered:
            warn(
                f"`features` takes the variables in the source's order, "
                f"{listing(pairing.variables)}, which is not the order in which they were listed."
            )
        fitted = fit_features(features, pairing.points)
        plain = replace(fitted, centre=0 * fitted.centre, scale=np.ones_like(fitted.scale))
        return cls(plain, plain(pairing.points), pairing.scenarios.weights)

    def statistic(self) -> Statistic:
        """Make the statistic of tiles that finishes as the features' `Spread` on the panel."""
        return Prepared(partial(_features_of, self.function), ColumnSpread())

    def error(self, panel: Spread) -> float:
        """Return the largest error of a feature's mean, in its standard deviations."""
        mean = panel.scaling.mean
        # The spread of a feature that is constant but for rounding is no measure.
        scale = np.maximum(panel.deviation, 1e-9 * np.abs(mean))
        gaps = self.weights @ (self.values - mean)
        return float(np.max(np.abs(gaps) / np.where(scale > 0, scale, 1.0), initial=0.0))

    def is_exact(self, panel: Spread) -> bool:
        """Judge the means as an extraction does."""
        mean = panel.scaling.mean
        scaled = (self.values - mean) / feature_scale(mean, panel.deviation)
        return worst_gap(self.weights @ scaled, self.weights @ np.abs(scaled)) <= EXACT


def _features_of(function: Callable[[Floats], Floats], tile: Tile) -> Iterator[Block]:
    yield replace(tile.rows, values=function(tile.rows.values))
