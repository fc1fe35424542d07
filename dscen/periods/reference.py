"""What is kept of a panel to hold reduced time against it, and what that comparison shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.engine import Statistic, Together
from dscen.engine.statistic import Partial
from dscen.numerics.arrays import Floats
from dscen.numerics.scaling import Spread
from dscen.periods import tuning
from dscen.periods.chronology import Chronology, SpanMeans
from dscen.periods.durations import Durations, Histograms
from dscen.periods.layout import Layout
from dscen.periods.timeline import Timeline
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
        for name, parts in zip(names[width:], np.abs(stresses) * deviations, strict=True):
            if 0 < parts.sum() - parts.max() < tuning.LOPSIDED * parts.max():
                notes.append(
                    f"The stress {shown(name, 60)} is nearly {shown(names[parts.argmax()], 60)} "
                    "alone. Its factors apply to the series' own units, so beside a load in GW, "
                    "multiply a capacity factor by a capacity in GW."
                )
        return notes


class _Gathered(Together):
    def finish(self, total: Partial) -> Any:
        return Reference(**super().finish(total))


def reference_of(timeline: Timeline, stresses: Floats, spread: Spread) -> Statistic:
    """Gather a `Reference` from blocks, given the spread of the series and then the stresses."""
    chronology = SpanMeans.of(timeline, stresses, spread)
    return _Gathered({"curves": Histograms(stresses, spread), "chronology": chronology})
