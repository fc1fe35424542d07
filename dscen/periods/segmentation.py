"""`segments`: the whole series, in order, as one period of fewer and longer steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Never

import numpy as np

from dscen.engine import Block, Partial, Progress, Runner, Together
from dscen.engine.panel import Panel
from dscen.engine.passes.summaries import WantedRows
from dscen.engine.statistic import Listing
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.scaling import Spread
from dscen.numerics.streams import Stream
from dscen.numerics.threads import single_threaded_blas
from dscen.periods import tuning
from dscen.periods.cutting import Cutter
from dscen.periods.durations import series_scaling, spread_with_stresses
from dscen.periods.hinges import segment_hinges
from dscen.periods.layout import Layout, SegmentMeans, mean_error, step_shares
from dscen.periods.limits import require_room_for_segments
from dscen.periods.options import Options, read_segment_options, refuse_unknown
from dscen.periods.reference import reference_of
from dscen.periods.result import Periods
from dscen.periods.series import as_series
from dscen.periods.timeline import Timeline, cut, require_row_for_each_step
from dscen.phrases import counted


def segments(
    panel: Any,
    n_segments: int,
    *,
    stress: Any = None,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    **unknown: Never,
) -> Periods:
    """Merge the steps of a whole time series into segments, which keep each series' mean.

    Segments are short where averaging would hide cost, and long elsewhere. The result has one
    period, so stores of any size can be followed through it.

    Args:
        panel: A `Panel`, or anything that `open_panel` takes. Its rows are the steps, in order.
        n_segments: How many to return.
        stress: As for `typical_periods`. Segments are shortest around its peaks.
        seed: Chooses the directions around the stress.
        progress: Called with a `Progress` as each pass advances.

    Examples:
        >>> import dscen
        >>> found = dscen.segments([[1.0], [1.0], [1.0], [5.0], [2.0], [2.0]], 3, stress=[1])
        >>> found.durations, found.paths[0, :, 0]
        (array([[3, 1, 2]]), array([1., 5., 2.]))
    """
    refuse_unknown("segments", unknown)
    panel = as_series(panel)
    options = read_segment_options(panel, n_segments, stress, seed)
    with single_threaded_blas():
        return SeriesReduction(panel, options, progress).choose()


@dataclass(frozen=True)
class _Losses(Listing):
    """Lists each step's position, and its losses."""

    losses: Callable[[Floats], Floats]

    def entries(self, rows: Block) -> Partial:
        return {"positions": rows.positions(), "losses": self.losses(rows.values).astype("f4")}

    def finish(self, total: Partial) -> tuple[Integers, Floats]:
        order = np.argsort(total["positions"], kind="stable")
        return total["positions"][order], total["losses"][order]


class SeriesReduction:
    """Reads the panel twice, and can then cut it again and again, at one read each."""

    def __init__(self, panel: Panel, options: Options, progress: Callable[[Progress], None] | None):
        self._runner = runner = Runner(panel, progress=progress)
        self._options = options
        require_room_for_segments(panel.n_rows)
        with runner.stage("times"):
            self._timeline = cut(panel, panel.n_rows, runner.notes, progress or (lambda _: None))
        require_row_for_each_step(panel, self._timeline)
        runner.notes += _uneven_times(self._timeline)
        with runner.stage("survey"):
            self._spread, sample = self._survey()
        self._scaling = series_scaling(self._spread, panel.n_variables)
        self._hinges = segment_hinges(sample, self._scaling, options.stresses, options.seed)
        statistics = {
            "losses": _Losses(self._hinges.losses),
            "reference": reference_of(self._timeline, options.stresses, self._spread),
        }
        with runner.stage("targets"):
            found = runner.read(Together(statistics), "targets")
        (self._rows, self._losses), self._reference = found["losses"], found["reference"]

    def choose(self, prices: Floats | None = None) -> Periods:
        """Cut by the hinges, and also where these marginal prices of the panel's rows change."""
        runner, only = self._runner, np.zeros(1, np.int64)
        with runner.stage("selection"):
            layout = Layout(self._timeline, only, self._first_rows(prices)[None])
        with runner.stage("means"):
            paths, durations = runner.read(SegmentMeans(layout, only), "means")
        width, spread = paths.shape[2], self._spread
        paths = paths.clip(spread.least[:width], spread.greatest[:width])  # Against rounding.
        shares = step_shares(np.ones(1), durations)
        names = [*runner.panel.variables, *self._options.stress_names]
        compared, notes = self._reference.compare(layout, paths, shares, names)
        stats, gap = runner.stats(), mean_error(paths, shares, self._scaling)
        if durations.size != self._options.n_segments:
            notes.append(f"The panel has only {counted(durations.size, 'usable row')}.")
        stats |= compared | {
            "notes": [*stats["notes"], *notes],
            "effective_size": 1.0,
            "exact_guaranteed": True,
            "mean_error": gap,
            "reasons": [[]],
            "n_irregular": 0,
            "time_labels": self._timeline.columns,
        }
        return Periods(
            paths=paths,
            durations=durations,
            variables=runner.panel.variables,
            weights=np.ones(1),
            positions=only,
            assignment=only,
            exact=gap <= EXACT,
            stats=stats,
            _timeline=self._timeline,
            _first_steps=layout.first_steps,
            _labels=runner.panel.source.labels(layout.first_steps[0]),
            _reference=self._reference,
            _sources=runner.panel.source.locations,
        )

    def _survey(self) -> tuple[Spread, Floats]:
        """Return the spread of the series and the stresses, and a sample of steps."""
        panel, rng = self._runner.panel, Stream.PERIOD_POOL.generator(self._options.seed)
        size = min(panel.n_rows, tuning.SAMPLE_STEPS)
        wanted = np.sort(rng.choice(panel.n_rows, size, replace=False))
        statistics = {
            "spread": spread_with_stresses(self._options.stresses),
            "sample": WantedRows(panel.n_variables, wanted),
        }
        found = self._runner.read(Together(statistics), "survey")
        if not len(found["sample"]):
            raise DscenError("Nearly every row has a missing value. Fill the gaps first.")
        return found["spread"], found["sample"].values

    def _first_rows(self, prices: Floats | None) -> Integers:
        assert self._options.n_segments is not None
        cutter, count = Cutter(self._hinges), min(self._options.n_segments, len(self._rows))
        firsts = cutter.first_steps(self._losses, count)
        if prices is not None:
            prices = prices[self._rows]
            cutter = cutter.weighing_prices(self._losses, prices, firsts)
            firsts = cutter.first_steps(self._losses, count, prices)
        # Dropped rows belong to the segment before them, or at the very start to the first.
        return np.append(0, self._rows[firsts[1:]])


def _uneven_times(timeline: Timeline) -> list[str]:
    """Note where the times skip, since a duration counts rows and not hours."""
    axis = timeline.axis
    if axis is None:
        return []
    instants = axis.walls if axis.offsets is None else axis.walls - axis.offsets
    rows = axis.breaks[1:][np.diff(instants) != np.diff(axis.breaks) * axis.step]
    if not len(rows):
        return []
    return [
        f"The times are not evenly spaced in {counted(len(rows), 'place')}, first before "
        f"{axis.labels(rows[:1])[0]}. Every row still counts as one step."
    ]
