"""`typical_periods`: cut the panel, survey it, choose among its periods, and map the rest."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Never

import numpy as np

from dscen.engine import Progress, Runner
from dscen.engine.panel import Panel
from dscen.errors import DscenError, warn
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.numerics.threads import single_threaded_blas
from dscen.periods.assignment import Seasons, assign
from dscen.periods.hinges import segment_hinges
from dscen.periods.options import (
    Options,
    as_series,
    kept_position,
    read_options,
    refuse_unknown,
    require_room_for_map,
)
from dscen.periods.result import Periods, measured
from dscen.periods.segmentation import Cutter
from dscen.periods.selection import (
    NO_COUNT,
    Chosen,
    blame_irregular,
    find_targets,
    select,
    whole_counts,
)
from dscen.periods.survey import kept_periods, survey_panel
from dscen.periods.timeline import Layout, Timeline, cut, require_row_for_each_step
from dscen.phrases import counted, percent

_MANY_IRREGULAR, _NOTICEABLE_EXCESS = 0.25, 0.005


def typical_periods(
    panel: Any,
    n_periods: int,
    *,
    period: Any = "1D",
    n_segments: int | None = None,
    stress: Any = None,
    keep: Any = None,
    keep_extremes: bool | str | Sequence[str] = False,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    **unknown: Never,
) -> Periods:
    """Pick a few whole, real `Periods` of a time series.

    Given more periods than series, their weights give each series its mean. It needs 12 bytes for
    each pair of a real and a typical period, and refuses a job that would not fit. See
    docs/periods.md.

    Args:
        panel: A `Panel`, or anything that `open_panel` takes. Its rows are the steps, in order.
        n_periods: How many to return, counting the kept ones.
        period: A whole number of steps by the clock, such as "1D", "7D" or "12h"; or a number of
            rows.
        n_segments: Merge each period's steps into so many segments, of its own lengths.
        stress: A sum of the series whose high values cost money, as a vector or a dict such as
            `{"demand": 1, "wind": -1.5}`, in which tuples name the columns of a MultiIndex. Several
            are a list, or a dict by name.
        keep: Periods to keep, by a date within each (year first), or by position from 0.
        keep_extremes: True, or names of series: keep the periods of their minima and maxima. Of
            periods that tie, the one with that series' most extreme mean is kept.
        seed: Chooses the random candidates and directions.
        progress: Called with a `Progress` as the work advances.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import dscen
        >>> hours = pd.date_range("2030-01-01", periods=24 * 100, freq="h")
        >>> values = np.random.default_rng(0).random((len(hours), 2))
        >>> series = pd.DataFrame(values, hours, ["demand", "wind"])
        >>> days = dscen.typical_periods(series, 8, stress={"demand": 1, "wind": -1.5})
        >>> days.paths.shape, days.exact
        ((8, 24, 2), True)
    """
    refuse_unknown("typical_periods", unknown)
    panel = as_series(panel)
    options = read_options(panel, n_periods, period, stress, keep, keep_extremes, seed, n_segments)
    with single_threaded_blas():
        periods = PeriodReduction(panel, options, progress).choose()
    warn_of_missed_means(periods)
    return periods


def warn_of_missed_means(periods: Periods) -> None:
    if periods.stats["exact_guaranteed"] and not periods.exact:
        causes = (note for note in periods.stats["notes"] if note.startswith(NO_COUNT))
        advice = next(causes, "Ask for more (-n, n_periods).")
        warn(
            f"No {counted(len(periods), 'period')} were found that give every series its mean "
            "with weights of at least one period each. The means are off by up to "
            f"{periods.stats['mean_error']:.1e} standard deviations. {advice}"
        )


def _require_steps_for(n_segments: int | None, timeline: Timeline) -> None:
    if n_segments is not None and n_segments > timeline.steps:
        raise DscenError(
            f"`n_segments` (--n-segments) counts the segments of each period. It is "
            f"{n_segments:,}, but a period has only {counted(timeline.steps, 'step')}."
        )


def _cut_off_ends(timeline: Timeline) -> list[str]:
    """Note where periods that are cut off make a linked model noticeably too long."""
    lacking = np.maximum(timeline.steps - np.diff(timeline.bounds)[[0, -1]], 0).sum()
    excess = lacking / timeline.bounds[-1]
    if excess < _NOTICEABLE_EXCESS:
        return []
    return [
        f"The first or last period is cut off, by {counted(int(lacking), 'step')} in all. The map "
        f"counts it as whole, so a model that links periods through it runs {percent(excess)} too "
        "long. The weights and `expand` follow the true length."
    ]


def _segment_means(paths: Floats, first_steps: Integers) -> Floats:
    count, n_steps, width = paths.shape
    steps = paths.reshape(-1, width)
    firsts = (first_steps + n_steps * np.arange(count)[:, None]).ravel()
    means = np.add.reduceat(steps, firsts) / np.diff(firsts, append=len(steps))[:, None]
    # Rounding must not lift a constant capacity factor above its limit.
    return means.clip(steps.min(axis=0), steps.max(axis=0)).reshape(count, -1, width)


class PeriodReduction:
    """Reads the panel twice, and can then choose periods again and again, at one read each."""

    def __init__(self, panel: Panel, options: Options, progress: Callable[[Progress], None] | None):
        self.runner = runner = Runner(panel, progress=progress)
        self._options = options
        timeline = cut(runner, options.period)
        if options.period != 1:  # Whoever asks for periods of one row means its columns as series.
            require_row_for_each_step(panel, timeline)
        require_room_for_map(len(timeline), options.n_periods)
        _require_steps_for(options.n_segments, timeline)
        asked = [kept_position(wanted, timeline) for wanted in options.keep]
        self.survey = survey_panel(runner, timeline, options)
        self._warn_of_irregular()
        self._reasons = kept_periods(runner, self.survey, asked, options.n_periods)
        self._targets, pool = find_targets(runner, self.survey, options, list(self._reasons))
        self.candidates = self._targets.candidates(pool)
        self._seasons: Seasons | None = None
        self._rng = Stream.CANDIDATES.generator(options.seed)

    def admit(self, periods: Rows) -> None:
        """Let these regular periods, whose values are their paths, be chosen too."""
        known = self.candidates
        if not np.isin(periods.positions, known.positions).all():
            pool = Rows(known.positions, known.paths, np.ones(len(known.paths)))
            self.candidates = self._targets.candidates(pool + periods)

    def follow_seasons(self) -> None:
        """Read the panel once more, and from now on mend each map for a seasonal store."""
        survey, hinges = self.survey, self._cutter.hinges
        self._seasons = Seasons(self.runner, survey.timeline, hinges, survey.sample.values)

    def keep(self, position: int, reason: str) -> None:
        """Keep this candidate from now on, unless half of the count is taken by kept periods."""
        if position in self._reasons or 2 * len(self._reasons) < self._options.n_periods:
            self._reasons.setdefault(position, []).append(reason)

    def choose(self, gram: Floats | None = None, prices: Floats | None = None) -> Periods:
        """Choose by the candidates' own Gram matrix, or by that of other cost vectors.

        Segments also end where these marginal prices of the panel's rows change.
        """
        candidates, options = self.candidates, self._options
        gram = candidates.gram if gram is None else gram
        with self.runner.stage("selection"):
            choice = select(
                gram,
                candidates.means,
                np.flatnonzero(np.isin(candidates.positions, list(self._reasons))),
                options.n_periods,
                1 / len(self.survey.timeline),
                self._rng,
            )
            counts = whole_counts(choice, gram, candidates.means, len(self.survey.timeline))
        positions, paths = candidates.positions[choice.indices], candidates.paths[choice.indices]
        assignment = assign(self.runner, self.survey, options.stresses, positions, paths, counts)
        timeline, first_steps = self.survey.timeline, self._first_steps(positions, paths, prices)
        durations = np.diff(first_steps, append=timeline.steps)
        paths = _segment_means(paths, first_steps)
        if self._seasons is not None:
            steps = np.array(
                [np.repeat(*pair, axis=0) for pair in zip(paths, durations, strict=True)]
            )
            assignment = self._seasons.mended(assignment, positions, steps)
        layout, stats = Layout(timeline, assignment, first_steps), self._stats(choice)
        typical = (positions, choice.weights, paths, durations)
        return measured(self.runner, options, self._targets.reference, layout, typical, stats)

    def _first_steps(self, positions: Integers, paths: Floats, prices: Floats | None) -> Integers:
        """Return the step at which each segment of each of these periods starts."""
        count, timeline = self._options.n_segments, self.survey.timeline
        if count is None:
            return np.tile(np.arange(timeline.steps), (len(paths), 1))
        cutter = self._cutter
        losses = [cutter.hinges.losses(path) for path in paths]
        firsts = np.array([cutter.first_steps(own, count) for own in losses])
        if prices is None:
            return firsts
        prices = prices[timeline.rows_of(positions)]
        in_a_row = (firsts + timeline.steps * np.arange(len(paths))[:, None]).ravel()
        cutter = cutter.weighing_prices(np.vstack(losses), prices, in_a_row)
        both = zip(losses, np.split(prices, len(paths)), strict=True)
        return np.array([cutter.first_steps(own, count, own_prices) for own, own_prices in both])

    @cached_property
    def _cutter(self) -> Cutter:
        paths, options = self.survey.sample.values, self._options
        steps = paths.reshape(-1, paths.shape[2])
        return Cutter(segment_hinges(steps, self.survey.scaling, options.stresses, options.seed))

    def _stats(self, choice: Chosen) -> dict[str, Any]:
        timeline, candidates, notes = self.survey.timeline, self.candidates, []
        needed, count = self.runner.panel.n_variables + 1 + len(self._reasons), len(choice.indices)
        if count < self._options.n_periods:
            notes.append(f"The panel has only {counted(count, 'regular period')}.")
        if choice.gap > EXACT:
            if cause := blame_irregular(timeline, candidates.means, count):
                notes.append(cause)
            elif self._options.n_periods == count < needed:
                notes.append(f"Exact means take {needed} periods or more (-n, n_periods).")
        return {
            "notes": notes + _cut_off_ends(timeline),
            "exact_guaranteed": self._options.n_periods >= needed,
            "mean_error": choice.gap,
            "reasons": [
                self._reasons.get(int(i), []) for i in candidates.positions[choice.indices]
            ],
        }

    def _warn_of_irregular(self) -> None:
        timeline = self.survey.timeline
        irregular = np.flatnonzero(~timeline.regular)
        if len(irregular) > max(_MANY_IRREGULAR * len(timeline), 4):
            warn(
                f"{len(irregular):,} of {len(timeline):,} periods do not have {timeline.steps:,} "
                f"evenly spaced, usable rows; the first starts at "
                f"{timeline.start_of(irregular[0])}. None of them can be chosen. Fill the gaps, or "
                "resample the series."
            )
