"""`typical_periods`: cut the panel, survey it, choose among its periods, and map the rest."""

from collections.abc import Callable, Sequence
from typing import Any, Never

import numpy as np

from dscen.arrays import Floats
from dscen.engine import Progress, Runner
from dscen.errors import DscenError, warn
from dscen.numerics.blas import single_threaded_blas
from dscen.numerics.moments.accuracy import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.panel import Panel
from dscen.periods.assignment import assign
from dscen.periods.candidates import find_targets
from dscen.periods.keeping import asked_periods, kept_periods
from dscen.periods.options import Options, read_options, stress_name
from dscen.periods.result import Periods
from dscen.periods.selection import Chosen, select
from dscen.periods.series import as_series
from dscen.periods.survey import survey_panel
from dscen.periods.timeline import cut
from dscen.phrases import counted

_MANY_IRREGULAR = 0.25


def typical_periods(
    panel: Any,
    n_periods: int,
    *,
    period: Any = "1D",
    stress: Any = None,
    keep: Any = None,
    keep_extremes: bool | str | Sequence[str] = False,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    **unknown: Never,
) -> Periods:
    """A few whole, real periods of a time series, with weights that give each series its mean.

    It runs on the caller's Dask scheduler or client.

    Args:
        panel: A `Panel`, or anything that `open_panel` takes. Its rows are the steps, in order.
        n_periods: How many to return, counting the kept ones.
        period: A length of time, such as "1D" or "7D", by the clock of the panel's time label; or
            a number of rows.
        stress: A mix of the series whose high values cost money, such as the residual load
            `{"demand": 1, "wind": -1.5, "solar": -1.5}`; a dict, a vector, or a list of several.
            Their upper tails are favoured, and each one's peak period is kept.
        keep: Periods that must be among them, by a date within each, or by position from 0.
        keep_extremes: True, or names of series: keep the periods of their minima and maxima.
        seed: Chooses the random candidates and directions.
        progress: Called with a `Progress` as each pass advances.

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
    if unknown:
        raise DscenError(
            f"`typical_periods` has no argument `{next(iter(unknown))}`. Options on how to read "
            "the rows, such as `variables`, `index` and `missing`, belong to the panel: "
            "dscen.typical_periods(dscen.open_panel(source, ...), ...)."
        )
    panel = as_series(panel)
    options = read_options(panel, n_periods, period, stress, keep, keep_extremes, seed)
    with single_threaded_blas():
        periods = PeriodReduction(panel, options, progress).choose()
    warn_of_missed_means(periods)
    return periods


def warn_of_missed_means(periods: Periods) -> None:
    if periods.stats["exact_guaranteed"] and not periods.exact:
        warn(
            f"No {counted(len(periods), 'period')} were found that give every series its mean "
            "with weights of at least one period each. The means are off by up to "
            f"{periods.stats['mean_error']:.1e} standard deviations. Ask for more (-n, n_periods)."
        )


class PeriodReduction:
    """Reads the panel twice, and can then choose periods again and again, at one read each."""

    def __init__(self, panel: Panel, options: Options, progress: Callable[[Progress], None] | None):
        self.runner = runner = Runner(panel, progress=progress)
        self._options = options
        with runner.stage("times"):
            timeline = cut(panel, options.period, runner.notes, progress or (lambda _: None))
        asked = asked_periods(options, timeline)
        self.survey = survey_panel(runner, timeline, options)
        self._remark_on_irregular()
        self._reasons = kept_periods(runner, self.survey, asked, options.n_periods)
        self._targets, pool = find_targets(runner, self.survey, options, list(self._reasons))
        self.candidates = self._targets.candidates(pool)
        self._rng = Stream.CANDIDATES.generator(options.seed)

    def admit(self, periods: Rows) -> None:
        """Let these regular periods, whose values are their paths, be chosen too."""
        known = self.candidates
        if not np.isin(periods.positions, known.positions).all():
            pool = Rows(known.positions, known.paths, np.ones(len(known.paths)))
            self.candidates = self._targets.candidates(pool + periods)

    def choose(self, gram: Floats | None = None) -> Periods:
        """Choose by the candidates' own Gram matrix, or by that of other cost vectors."""
        candidates, options = self.candidates, self._options
        with self.runner.stage("selection"):
            choice = select(
                candidates.gram if gram is None else gram,
                candidates.means,
                np.flatnonzero(np.isin(candidates.positions, list(self._reasons))),
                options.n_periods,
                1 / len(self.survey.timeline),
                self._rng,
            )
        positions, paths = candidates.positions[choice.indices], candidates.paths[choice.indices]
        typical = (positions, paths, choice.weights)
        assignment = assign(self.runner, self.survey, options.stresses, *typical)
        return Periods(
            paths=paths,
            variables=self.runner.panel.variables,
            weights=choice.weights,
            positions=positions,
            assignment=assignment,
            exact=choice.gap <= EXACT,
            stats=self._stats(choice),
            _timeline=self.survey.timeline,
            _labels=self.runner.panel.source.labels(self.survey.timeline.rows_of(positions)),
            _durations=self._targets.durations,
            _sources=self.runner.panel.source.locations,
        )

    def _stats(self, choice: Chosen) -> dict[str, Any]:
        timeline, variables = self.survey.timeline, self.runner.panel.variables
        positions, paths = self.candidates.positions, self.candidates.paths[choice.indices]
        steps = paths.reshape(-1, len(variables))
        shares = np.repeat(choice.weights / timeline.steps, timeline.steps)
        errors = self._targets.durations.errors(steps, shares)
        needed, count = len(variables) + 1 + len(self._reasons), len(choice.indices)
        stats = self.runner.stats()
        if count < self._options.n_periods:
            stats["notes"].append(f"The panel has only {counted(count, 'regular period')}.")
        elif count < needed and choice.gap > EXACT:
            stats["notes"].append(f"Exact means take {needed} periods or more (-n, n_periods).")
        return stats | {
            "effective_size": 1 / np.sum(choice.weights**2),
            "exact_guaranteed": self._options.n_periods >= needed,
            "mean_error": choice.gap,
            "duration_errors": errors,
            "stresses": [stress_name(stress, variables) for stress in self._options.stresses],
            "reasons": [self._reasons.get(int(i), []) for i in positions[choice.indices]],
            "n_irregular": int(np.count_nonzero(~timeline.regular)),
            "time_labels": timeline.columns,
        }

    def _remark_on_irregular(self) -> None:
        timeline = self.survey.timeline
        irregular = np.flatnonzero(~timeline.regular)
        if len(irregular) > max(_MANY_IRREGULAR * len(timeline), 4):
            warn(
                f"{len(irregular):,} of {len(timeline):,} periods do not have {timeline.steps:,} "
                f"evenly spaced, usable rows; the first starts at {timeline.starts(irregular)[0]}. "
                "None of them can be chosen. Fill the gaps, or resample the series."
            )
