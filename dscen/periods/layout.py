"""Which segment of which typical period stands for each row, and the means of the segments."""

from dataclasses import dataclass

import numpy as np

from dscen.engine import Block, Partial
from dscen.engine.statistic import Listing
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.scaling import Scaling
from dscen.periods.timeline import Timeline


@dataclass(frozen=True)
class Layout:
    """Segments are numbered through all the typical periods, in the order of `to_pandas`."""

    timeline: Timeline
    assignment: Integers
    first_steps: Integers
    """(periods, segments): the step of its period at which each segment starts."""

    def segment_of(self, rows: Integers) -> Integers:
        """Return the segment that stands for each of these rows of the panel."""
        timeline = self.timeline
        offsets = timeline.steps * np.arange(len(self.first_steps))
        steps = offsets[self.assignment[timeline.period_of(rows)]] + timeline.step_of(rows)
        return np.searchsorted((offsets[:, None] + self.first_steps).ravel(), steps, "right") - 1


@dataclass(frozen=True)
class SegmentMeans(Listing):
    """Finishes as the means of the segments, and the number of usable rows in each."""

    layout: Layout
    positions: Integers
    """The typical periods, whose own rows are the only ones that count."""

    def entries(self, rows: Block) -> Partial:
        present = rows.positions()
        is_own = np.isin(self.layout.timeline.period_of(present), self.positions)
        segments = self.layout.segment_of(present[is_own])
        firsts = np.flatnonzero(np.diff(segments, prepend=-1))
        return {
            "segments": segments[firsts],
            "sizes": np.diff(firsts, append=len(segments)),
            "sums": np.add.reduceat(rows.values[is_own], firsts),
        }

    def finish(self, total: Partial) -> tuple[Floats, Integers]:
        shape = self.layout.first_steps.shape
        sizes = np.zeros(self.layout.first_steps.size, np.int64)
        sums = np.zeros((len(sizes), total["sums"].shape[1]))
        np.add.at(sizes, total["segments"], total["sizes"])
        np.add.at(sums, total["segments"], total["sums"])
        means = sums / np.maximum(sizes, 1)[:, None]
        return means.reshape(*shape, -1), sizes.reshape(shape)


def step_shares(weights: Floats, durations: Integers) -> Floats:
    """Return each segment's probability, with the shape of `durations`."""
    return weights[:, None] * durations / durations.sum(axis=1, keepdims=True)


def mean_error(paths: Floats, shares: Floats, scaling: Scaling) -> float:
    """Return the worst error of a series' mean in standard deviations, beyond rounding."""
    gaps = np.abs(shares.ravel() @ scaling.standardise(paths.reshape(shares.size, -1)))
    # A mean that lies far from zero cannot be written more closely than this.
    rounding = 16 * np.finfo(float).eps * np.abs(scaling.mean) / scaling.scale
    return float(np.maximum(gaps - rounding, 0).max())
