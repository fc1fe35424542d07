"""Holding reduced time against its panel: the means, the duration curves and the seasons."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.engine import Partial, Statistic, Together
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.scaling import Scaling, Spread
from dscen.periods import tuning
from dscen.periods.chronology import Chronology, IntervalMeans, IntervalSums
from dscen.periods.durations import Durations, Histograms
from dscen.periods.timeline import Layout, Timeline
from dscen.phrases import shown


@dataclass(frozen=True)
class Reference:
    """A panel's duration curves, and its course in time, which older pickles lack."""

    curves: Durations
    chronology: Chronology | None

    def compare(
        self, layout: Layout, paths: Floats, shares: Floats, names: Sequence[str]
    ) -> tuple[dict[str, Any], list[str]]:
        """Return entries of `stats`, and notes. `names` has the series, and then the stresses."""
        assert self.chronology is not None
        width, spread = paths.shape[2], self.curves.histograms.spread
        own, mapped = (
            np.ptp(chronology.running_sums(), axis=0)
            for chronology in (self.chronology, self.chronology.mapped(layout, paths))
        )
        # Where a stress hardly has seasons, no store cares how well they are met.
        slight = tuning.SLIGHT_SWING * spread.deviation[width:] * spread.mass
        errors = (mapped - own) / np.where(slight > 0, np.maximum(own, slight), np.inf)
        notes = [
            f"Summed over time, the stress {shown(name, 60)} swings {abs(error):.0%} "
            f"{'more' if error > 0 else 'less'} here than in the panel, so a seasonal store "
            "would be sized wrongly. Ask for more steps, or run the decision on the whole series."
            for name, error in zip(names[width:], errors, strict=True)
            if abs(error) > tuning.FAR_SWING
        ]
        stats = {
            "duration_errors": self.curves.errors(paths.reshape(-1, width), shares.ravel()),
            "swing_errors": errors,
            "stresses": list(names[width:]),
        }
        return stats, [*self._lopsided_stresses(names), *notes]

    def _lopsided_stresses(self, names: Sequence[str]) -> list[str]:
        stresses, notes = self.curves.histograms.stresses, []
        width = stresses.shape[1]
        deviations = self.curves.histograms.spread.deviation[:width]
        for name, terms in zip(names[width:], np.abs(stresses) * deviations, strict=True):
            if 0 < terms.sum() - terms.max() < tuning.LOPSIDED * terms.max():
                notes.append(
                    f"The stress {shown(name, 60)} is nearly {shown(names[terms.argmax()], 60)} "
                    "alone. Its factors apply to the series' own units, so beside a load in GW, "
                    "multiply a capacity factor by a capacity in GW."
                )
        return notes


class _Gathered(Together):
    def finish(self, total: Partial) -> Any:
        return Reference(**super().finish(total))


def reference_of(timeline: Timeline, stresses: Floats, spread: Spread) -> Statistic:
    """Gather a `Reference` from blocks, given the spread of the series and then the stresses."""
    chronology = IntervalMeans.of(timeline, stresses, spread)
    return _Gathered({"curves": Histograms(stresses, spread), "chronology": chronology})


@dataclass(frozen=True)
class SegmentMeans(IntervalSums):
    """Finishes as the means of the segments, and the number of usable rows in each."""

    first_rows: Integers

    @classmethod
    def of(cls, layout: Layout, positions: Integers) -> "SegmentMeans":
        """Average the segments of the typical periods at these positions, over their own rows."""
        bounds = layout.timeline.bounds
        first_rows = bounds[positions, None] + layout.first_steps
        return cls(np.union1d(first_rows, bounds[[0, -1, *(positions + 1)]]), first_rows)

    def finish(self, total: Partial) -> tuple[Floats, Integers]:
        sums = self.sums(total)[np.searchsorted(self.bounds, self.first_rows)]
        return sums[..., 1:] / np.maximum(sums[..., :1], 1), sums[..., 0].astype(np.int64)


def step_shares(weights: Floats, durations: Integers) -> Floats:
    """Return each segment's probability, with the shape of `durations`."""
    return weights[:, None] * durations / durations.sum(axis=1, keepdims=True)


def mean_error(paths: Floats, shares: Floats, scaling: Scaling) -> float:
    """Return the worst error of a series' mean in standard deviations, beyond rounding."""
    gaps = np.abs(shares.ravel() @ scaling.standardise(paths.reshape(shares.size, -1)))
    # A mean that lies far from zero cannot be written more closely than this.
    rounding = 16 * np.finfo(float).eps * np.abs(scaling.mean) / scaling.scale
    return float(np.maximum(gaps - rounding, 0).max())
