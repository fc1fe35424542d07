"""Duration curves: the values of a series or a stress, sorted from the highest down."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dscen.engine import Block, Partial, Prepared, Statistic, Sum
from dscen.engine.passes.summaries import ColumnSpread
from dscen.numerics.arrays import Floats
from dscen.numerics.scaling import Scaling, Spread
from dscen.periods.batches import Batch

_BINS = 2048


def spread_with_stresses(stresses: Floats) -> Statistic:
    """Gather the `Spread` of each series and then of each stress, from blocks or from batches."""
    return Prepared(partial(_with_stresses, stresses), ColumnSpread())


def series_scaling(spread: Spread, n_series: int) -> Scaling:
    """Return the scaling of the series alone, from the spread of series and stresses."""
    return Spread.from_array(spread.to_array()[:, :n_series]).scaling


def within_range(paths: Floats, spread: Spread) -> Floats:
    """Keep rounding from lifting the mean of a constant capacity factor above its limit."""
    width = paths.shape[2]
    return paths.clip(spread.least[:width], spread.greatest[:width])


def _with_stresses(stresses: Floats, rows: Block | Batch) -> Iterator[Block]:
    yield Block(np.hstack([rows.values, rows.values @ stresses.T]), None, 0)


@dataclass(frozen=True)
class Histograms(Sum):
    """Bins each series and then each stress over its range. It finishes as `Durations`."""

    stresses: Floats
    spread: Spread

    def start(self) -> Partial:
        return {"masses": np.zeros((len(self.spread.least), _BINS))}

    def add(self, state: Partial, rows: Block) -> Partial:
        state["masses"] += self.masses(rows.values)
        return state

    def finish(self, total: Partial) -> "Durations":
        return Durations(self, total["masses"])

    def masses(self, steps: Floats, weights: Floats | None = None) -> Floats:
        least, width = self.spread.least, self.spread.greatest - self.spread.least
        columns = np.hstack([steps, steps @ self.stresses.T])
        places = (columns - least) / np.where(width > 0, width, 1.0) * _BINS
        cells = places.clip(0, _BINS - 1).astype(np.int64) + _BINS * np.arange(len(least))
        each = None if weights is None else np.repeat(weights, len(least))
        return np.bincount(cells.ravel(), each, _BINS * len(least)).reshape(-1, _BINS).astype(float)


@dataclass(frozen=True)
class Durations:
    """A panel's curves, to 1 / 2,048 of each one's range."""

    histograms: Histograms
    masses: Floats

    def curve(self, column: int) -> tuple[Floats, Floats]:
        """Return shares of the time, and the values that are exceeded for so long."""
        spread, masses = self.histograms.spread, self.masses[column, ::-1]
        edges = np.linspace(spread.greatest[column], spread.least[column], _BINS + 1)
        return np.append(0, masses.cumsum()) / masses.sum(), edges

    def errors(self, steps: Floats, weights: Floats) -> Floats:
        """Return each curve's mean distance from that of weighted steps, over its range."""
        gaps = self.histograms.masses(steps, weights) - self.masses / self.masses[0].sum()
        return np.abs(gaps.cumsum(axis=1)).mean(axis=1)
