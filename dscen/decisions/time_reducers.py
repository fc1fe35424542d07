"""Segments and typical periods that learn from runs of the user's model on the whole series."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dscen.arguments import whole_number
from dscen.decisions import tuning
from dscen.decisions.operating import Operation, Reducer
from dscen.decisions.run_vectors import Earnings, dearest_first, run_vectors, signed_roots
from dscen.engine import Prepared, Progress, Together
from dscen.engine.panel import Panel
from dscen.engine.passes.summaries import WantedRows
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.numerics.threads import single_threaded_blas
from dscen.periods.batches import Batch, as_paths, read_periods
from dscen.periods.options import Options, read_options, read_segment_options
from dscen.periods.result import Periods
from dscen.periods.segmentation import SeriesReduction
from dscen.periods.typical import PeriodReduction


def time_reducer(
    panel: Panel,
    n_scenarios: Any,
    period: Any,
    n_segments: Any,
    stress: Any,
    keep: Any,
    keep_extremes: Any,
    seed: Any,
    progress: Callable[[Progress], None] | None,
) -> Reducer:
    """Read the arguments of `refine` as those of `typical_periods`, or else of `segments`."""
    if period is not None:
        count = whole_number("n_scenarios", n_scenarios, 1)
        options = read_options(panel, count, period, stress, keep, keep_extremes, seed, n_segments)
        return PeriodReducer(panel, options, progress)
    if n_segments is None or n_scenarios is not None or keep is not None or keep_extremes:
        raise DscenError(
            "With `operate`, pass `period` and `n_scenarios` for typical periods. For segments of "
            "the whole series, pass `n_segments`, and leave out `n_scenarios`, `keep` and "
            "`keep_extremes`."
        )
    return SegmentReducer(panel, read_segment_options(panel, n_segments, stress, seed), progress)


class SegmentReducer:
    """Cuts the whole series where the prices of any round so far change."""

    def __init__(self, panel: Panel, options: Options, progress: Callable[[Progress], None] | None):
        with single_threaded_blas():
            self._reduction = SeriesReduction(panel, options, progress)
        self._prices: Floats | None = None

    def periods(self) -> Periods:
        with single_threaded_blas():
            return self._reduction.choose(self._prices)

    def learn(self, operation: Operation) -> None:
        with single_threaded_blas():
            self._prices = _with_prices(self._prices, operation.prices)


class PeriodReducer:
    """Chooses periods on which each decision so far has the costs that it has on all."""

    def __init__(self, panel: Panel, options: Options, progress: Callable[[Progress], None] | None):
        with single_threaded_blas():
            self._reduction = PeriodReduction(panel, options, progress)
            self._reduction.follow_seasons()
        self._prices: Floats | None = None
        self._vectors: list[Floats] = []
        """For each round, a centred vector for each of the panel's periods."""

    def periods(self) -> Periods:
        with single_threaded_blas():
            return self._reduction.choose(self._gram() if self._vectors else None, self._prices)

    def learn(self, operation: Operation) -> None:
        reduction, timeline = self._reduction, self._reduction.survey.timeline
        regular = np.flatnonzero(timeline.regular)
        dearest = regular[dearest_first(operation, timeline, regular)][: tuning.REFILL_PERIODS]
        wanted = WantedRows(reduction.candidates.paths[0].size, np.sort(dearest))
        statistics = {
            "earnings": Earnings.at(operation.prices, reduction.survey),
            "dearest": Prepared(Batch.regular_periods, wanted),
        }
        with single_threaded_blas():
            found = read_periods(reduction.runner, timeline, Together(statistics), "earnings")
            reduction.admit(as_paths(found["dearest"], timeline.steps))
            self._vectors.append(run_vectors(operation, found["earnings"], timeline))
            self._prices = _with_prices(self._prices, operation.prices)
        reduction.keep(int(dearest[0]), f"dearest in round {len(self._vectors)}")

    def _gram(self) -> Floats:
        candidates = self._reduction.candidates
        vectors = np.hstack([own[candidates.positions] for own in self._vectors])
        size = tuning.RUN_SHARE * (candidates.gram.diagonal().mean() or 1.0) / len(self._vectors)
        return candidates.gram + size * (vectors @ vectors.T)


def _with_prices(earlier: Floats | None, prices: Floats) -> Floats:
    """Add the roots of a round's prices to those of the earlier rounds, in few columns."""
    roots = signed_roots(prices)
    roots -= roots.mean(axis=0)
    roots = roots if earlier is None else np.hstack([earlier, roots])
    if roots.shape[1] <= tuning.PRICE_COLUMNS:
        return roots
    return roots @ np.linalg.eigh(roots.T @ roots).eigenvectors[:, -tuning.PRICE_COLUMNS :]
