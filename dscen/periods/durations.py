"""Duration curves: the values of a series or a stress, sorted from the highest down."""

from dataclasses import dataclass

import numpy as np

from dscen.arrays import Floats
from dscen.engine import Partial
from dscen.numerics.scaling import Spread
from dscen.periods.batches import Batch, Summed

_BINS = 2048


@dataclass(frozen=True)
class Histograms(Summed):
    """Of each series and then each stress, between its least and its greatest value."""

    stresses: Floats
    spread: Spread

    def of(self, batch: Batch) -> Partial:
        return {"masses": self.masses(batch.values)}

    def columns(self, steps: Floats) -> Floats:
        return np.hstack([steps, steps @ self.stresses.T])

    def masses(self, steps: Floats, weights: Floats | None = None) -> Floats:
        least, reach = self.spread.least, self.spread.greatest - self.spread.least
        places = (self.columns(steps) - least) / np.where(reach > 0, reach, 1.0) * _BINS
        cells = places.clip(0, _BINS - 1).astype(np.int64) + _BINS * np.arange(len(least))
        each = None if weights is None else np.repeat(weights, len(least))
        return np.bincount(cells.ravel(), each, _BINS * len(least)).reshape(-1, _BINS).astype(float)


@dataclass(frozen=True)
class Durations:
    """A panel's curves, to 1 / 2,048 of each one's range."""

    histograms: Histograms
    masses: Floats

    def curve(self, column: int) -> tuple[Floats, Floats]:
        """Shares of the time, and the values that are exceeded for so long."""
        spread, masses = self.histograms.spread, self.masses[column, ::-1]
        edges = np.linspace(spread.greatest[column], spread.least[column], _BINS + 1)
        return np.append(0, masses.cumsum()) / masses.sum(), edges

    def errors(self, steps: Floats, weights: Floats) -> Floats:
        """The mean distance from each curve to that of weighted steps, as a share of its range."""
        gaps = self.histograms.masses(steps, weights) - self.masses / self.masses[0].sum()
        return np.abs(gaps.cumsum(axis=1)).mean(axis=1)
