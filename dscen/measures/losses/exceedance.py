"""How likely each loss is to exceed each of some thresholds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dscen.engine import Partial, Sum
from dscen.engine.passes.profile import Profile, Tile
from dscen.numerics.arrays import Floats

_N_STEPS = 100


class Curves(NamedTuple):
    """Ascending thresholds and the probabilities above them, each of the shape (losses, steps)."""

    thresholds: Floats
    probabilities: Floats


@dataclass(frozen=True)
class Exceedance(Sum):
    """The upper half of each column's distribution. It takes tiles, and finishes as `Curves`."""

    thresholds: Floats

    @classmethod
    def of(cls, profile: Profile) -> "Exceedance":
        """Step through the sample's upper quantiles, and evenly from its median to the maximum."""
        tails = np.geomspace(0.5, 0.5 / profile.sample.shape[1], _N_STEPS)
        likely = np.quantile(profile.sample, 1 - tails, axis=1, method="inverted_cdf")
        even = np.linspace(likely[0], profile.spread.greatest, _N_STEPS)
        # The curve then shows an atom at the median, as where most losses are 0.
        below = np.nextafter(likely[0], -np.inf)
        return cls(np.sort(np.vstack([below, likely, even]).T))

    def start(self) -> Partial:
        return {"masses": np.zeros(np.add(self.thresholds.shape, (0, 1)))}

    def add(self, state: Partial, rows: Tile) -> Partial:
        for masses, edges, values in zip(
            state["masses"], self.thresholds, rows.values, strict=True
        ):
            masses += np.bincount(np.searchsorted(edges, values), rows.weights, len(masses))
        return state

    def finish(self, total: Partial) -> Curves:
        above = np.cumsum(total["masses"][:, ::-1], axis=1)[:, ::-1]
        return Curves(self.thresholds, above[:, 1:] / above[:, :1])
