"""The stresses and the supply in the order of time, which is what a seasonal store feels."""

from dataclasses import dataclass, replace

import numpy as np

from dscen.engine import Block, Partial
from dscen.engine.panel import even_bounds
from dscen.engine.statistic import Listing
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.scaling import Spread
from dscen.periods import tuning
from dscen.periods.timeline import Layout, Timeline
from dscen.sources.times.calendars import DAY

_MOST_INTERVALS = 2**15


@dataclass(frozen=True)
class Chronology:
    """Means over intervals of rows, which are the periods, or the days of a single period."""

    bounds: Integers
    directions: Floats
    """The stresses, and last the *supply*, such as wind and sun, which may be all zero."""
    means: Floats
    """(intervals, directions). One without a usable row has the panel's means."""

    def mapped(self, layout: Layout, paths: Floats) -> "Chronology":
        """Return the same of the series that the map lays out."""
        steps, values = layout.timeline.steps, paths @ self.directions.T
        totals = values * np.diff(layout.first_steps, append=steps)[..., None]
        if len(layout.timeline) > 1:
            means = totals.sum(axis=1)[layout.assignment] / steps
        else:
            ends = np.append(layout.first_steps[0], steps)
            sums = [np.interp(self.bounds, ends, np.append(0, t.cumsum())) for t in totals[0].T]
            means = (np.diff(sums) / np.diff(self.bounds)).T
        return Chronology(self.bounds, self.directions, means)

    def running_sums(self) -> Floats:
        """Sum each stress, less its mean, over the steps up to each bound."""
        sizes, stresses = np.diff(self.bounds)[:, None], self.means[:, :-1]
        excess = sizes * (stresses - (sizes * stresses).sum(axis=0) / sizes.sum())
        return np.vstack([np.zeros(stresses.shape[1]), excess.cumsum(axis=0)])

    def lulls(self, lengths: Integers) -> Floats:
        """Return the least mean supply over each of these numbers of intervals in a row."""
        sums = np.append(0, (np.diff(self.bounds) * self.means[:, -1]).cumsum())
        rows = self.bounds
        return np.array([((sums[n:] - sums[:-n]) / (rows[n:] - rows[:-n])).min() for n in lengths])


@dataclass(frozen=True)
class IntervalSums(Listing):
    """Counts the usable rows between each two bounds, and sums their values."""

    bounds: Integers

    def entries(self, rows: Block) -> Partial:
        intervals = np.searchsorted(self.bounds, rows.positions(), "right") - 1
        firsts = np.flatnonzero(np.diff(intervals, prepend=-1))
        values = np.column_stack([np.ones(len(intervals)), rows.values])
        return {"intervals": intervals[firsts], "sums": np.add.reduceat(values, firsts)}

    def sums(self, total: Partial) -> Floats:
        """Return a row for each interval, with its count first."""
        sums = np.zeros((len(self.bounds) - 1, total["sums"].shape[1]))
        np.add.at(sums, total["intervals"], total["sums"])
        return sums


@dataclass(frozen=True)
class IntervalMeans(IntervalSums):
    """Finishes as a `Chronology`."""

    directions: Floats

    @classmethod
    def of(cls, timeline: Timeline, stresses: Floats, spread: Spread) -> "IntervalMeans":
        """Follow these stresses, given the spread of the series and then of the stresses."""
        bounds, width = timeline.bounds, stresses.shape[1]
        if len(timeline) == 1:
            day = 1 if timeline.axis is None else DAY // timeline.axis.step
            bounds = even_bounds(int(bounds[-1]), max(day, int(bounds[-1]) // _MOST_INTERVALS, 1))
        means = spread.scaling.mean[:width]
        if len(stresses):
            supply = np.where((stresses[0] < 0) & (means > 0), -stresses[0], 0.0)
        else:
            comes_near_zero = np.abs(spread.least[:width]) < tuning.NEAR_ZERO * means
            supply = 1 / np.where(comes_near_zero, means, np.inf)
        return cls(bounds, np.vstack([stresses, supply / (supply @ means or 1.0)]))

    def entries(self, rows: Block) -> Partial:
        return super().entries(replace(rows, values=rows.values @ self.directions.T))

    def finish(self, total: Partial) -> Chronology:
        sums = self.sums(total)
        sums[sums[:, 0] == 0] = sums.sum(axis=0)
        return Chronology(self.bounds, self.directions, sums[:, 1:] / sums[:, :1])
