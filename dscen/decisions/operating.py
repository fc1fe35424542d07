"""`refine(operate=...)`: segments and periods that learn from a model's runs on all rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.decisions import tuning
from dscen.decisions.calls import as_array, called, is_pair
from dscen.decisions.rounds import Judgement
from dscen.engine import Partial, Prepared, Progress, Together
from dscen.engine.panel import Panel
from dscen.engine.passes.summaries import WantedRows
from dscen.engine.statistic import Listing
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, require_unmasked
from dscen.numerics.threads import single_threaded_blas
from dscen.periods.batches import Batch, as_paths, read_periods
from dscen.periods.options import Options
from dscen.periods.result import Periods
from dscen.periods.segmentation import SeriesReduction
from dscen.periods.survey import Survey
from dscen.periods.timeline import Timeline
from dscen.periods.typical import PeriodReduction

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Operation:
    """What a run of the user's model on the whole series has shown."""

    costs: Floats
    """(rows,)"""
    prices: Floats
    """(rows, k)"""


class SegmentReducer:
    """Cuts the whole series where the prices of any round so far change."""

    def __init__(self, panel: Panel, options: Options, progress: Callable[[Progress], None] | None):
        with single_threaded_blas():
            self._reduction = SeriesReduction(panel, options, progress)
        self._prices: Floats | None = None

    def periods(self) -> Periods:
        return self._reduction.choose(self._prices)

    def learn(self, operation: Operation) -> None:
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
        return self._reduction.choose(self._gram() if self._vectors else None, self._prices)

    def learn(self, operation: Operation) -> None:
        reduction, timeline = self._reduction, self._reduction.survey.timeline
        regular = np.flatnonzero(timeline.regular)
        costs = _period_means(operation.costs[:, None], timeline)[regular, 0]
        dearest = regular[np.argsort(-costs, kind="stable")[: tuning.REFILL_PERIODS]]
        wanted = WantedRows(reduction.candidates.paths[0].size, np.sort(dearest))
        statistics = {
            "earnings": _Earnings.at(operation.prices, reduction.survey),
            "dearest": Prepared(Batch.regular_periods, wanted),
        }
        found = read_periods(reduction.runner, timeline, Together(statistics), "earnings")
        reduction.admit(as_paths(found["dearest"], timeline.steps))
        self._vectors.append(_operation_vectors(operation, found["earnings"], timeline))
        self._prices = _with_prices(self._prices, operation.prices)
        reduction.keep(int(dearest[0]), f"dearest in round {len(self._vectors)}")

    def _gram(self) -> Floats:
        candidates = self._reduction.candidates
        vectors = np.hstack([own[candidates.positions] for own in self._vectors])
        size = tuning.RUN_SHARE * (candidates.gram.diagonal().mean() or 1.0) / len(self._vectors)
        return candidates.gram + size * (vectors @ vectors.T)


def _with_prices(earlier: Floats | None, prices: Floats) -> Floats:
    """Add the roots of a round's prices to those of the earlier rounds, in few columns."""
    roots = _signed_roots(prices)
    roots -= roots.mean(axis=0)
    roots = roots if earlier is None else np.hstack([earlier, roots])
    if roots.shape[1] <= tuning.PRICE_COLUMNS:
        return roots
    return roots @ np.linalg.eigh(roots.T @ roots).eigenvectors[:, -tuning.PRICE_COLUMNS :]


class OperatedFitter:
    """Judges a decision by a run of the user's model, from which the next round's time learns."""

    n_valued = 0

    def __init__(
        self, reducer: SegmentReducer | PeriodReducer, operate: Callable[[Any], Any], n_rows: int
    ):
        self._reducer, self._operate, self._n_rows = reducer, operate, n_rows
        self._operation: Operation | None = None

    def scenarios(self) -> Periods:
        with single_threaded_blas():
            # Learning reads the panel, so it waits until there is another round.
            if self._operation is not None:
                self._reducer.learn(self._operation)
            return self._reducer.periods()

    def judge(self, answer: Any) -> Judgement:
        self._operation = _read_operation(called("operate", self._operate, answer), self._n_rows)
        return Judgement(claimed=math.nan, actual=float(self._operation.costs.mean()))


def _read_operation(answer: Any, n_rows: int) -> Operation:
    costs, prices = answer if is_pair(answer) else (answer, None)
    costs = _numbers(costs, "costs", n_rows)
    if costs.ndim != 1:
        raise DscenError(
            f"`operate` returned costs of shape {costs.shape}. Return one for each row, as "
            f"({n_rows},), or a tuple of those and the marginal prices, as ({n_rows}, k)."
        )
    if prices is not None:
        prices = _numbers(prices, "prices", n_rows).reshape(n_rows, -1)
    if prices is None or not prices.any():
        # The prices of an integer programme are all zero. The costs at least show when dear plants
        # run, and when load is shed.
        prices = (costs - costs.min())[:, None]
    return Operation(costs, prices)


def _numbers(given: Any, what: str, n_rows: int) -> Floats:
    require_unmasked(given, f"the {what} from `operate`")
    values = as_array(given)
    if values.dtype.kind not in "biuf" or values.shape[:1] != (n_rows,) or values.ndim > 2:
        found = f"shape {values.shape}" if values.ndim else f"{given!r:.80}"
        raise DscenError(
            f"`operate` must give real {what} for each of the panel's {n_rows:,} rows, in their "
            f"order; got {found}, of type {values.dtype}."
        )
    flawed = np.argwhere(~np.isfinite(values))
    if len(flawed):
        raise DscenError(
            f"`operate` returned {values[tuple(flawed[0])]} among the {what} of row "
            f"{flawed[0, 0]:,}. If the decision cannot meet the demand, let the model shed load "
            "at a high price."
        )
    return values.astype(np.float64)


def _signed_roots(prices: Floats) -> Floats:
    """Soften the spikes, so that ordinary hours still count beside those of lost load."""
    return np.sign(prices) * np.sqrt(np.abs(prices))


@dataclass(frozen=True)
class _Earnings(Listing):
    """Finishes as each period's mean of price × series, with the shape (periods, forms, series)."""

    prices: Floats
    """(rows, forms): the mean over the places, of each of `_forms`."""
    sizes: Floats
    """Each series is divided by its size."""
    n_periods: int

    @classmethod
    def at(cls, prices: Floats, survey: Survey) -> "_Earnings":
        means = np.column_stack([form.mean(axis=1) for form in _forms(prices)])
        return cls(means, np.abs(survey.scaling.mean) + survey.scaling.scale, len(survey.timeline))

    def entries(self, rows: Batch) -> Partial:
        products = self.prices[rows.positions, :, None] * (rows.values / self.sizes)[:, None]
        means = np.add.reduceat(products, rows.bounds[:-1]) / rows.sizes[:, None, None]
        return {"numbers": rows.numbers, "means": means}

    def finish(self, total: Partial) -> Floats:
        means = np.tile(total["means"].mean(axis=0), (self.n_periods, 1, 1))
        means[total["numbers"]] = total["means"]
        return means


def _operation_vectors(operation: Operation, earnings: Floats, timeline: Timeline) -> Floats:
    """Give each period a centred vector, whose mean squared length is at most 1.

    A decision is right where the cost's slopes are zero, and marginal prices give those slopes. A
    plant earns the price times its series, a store the price's changes within a period, and a line
    the differences between places. So beside the costs, the periods are to match all of these.
    """
    costs = _period_means(_in_units_of_one(operation.costs)[:, None], timeline)
    hinges = np.maximum(costs - np.quantile(costs, tuning.COST_LEVELS), 0)
    slopes = []
    for i, prices in enumerate(_forms(operation.prices)):
        means = _period_means(prices, timeline)
        in_time = np.abs(prices - np.repeat(means, np.diff(timeline.bounds), axis=0))
        in_space = np.abs(prices - prices.mean(axis=1, keepdims=True))
        slopes += [
            (tuning.SLOPE_WEIGHTS["price"], means),
            (tuning.SLOPE_WEIGHTS["stores"], _period_means(in_time, timeline)),
            (tuning.SLOPE_WEIGHTS["lines"], _period_means(in_space, timeline)),
            (tuning.SLOPE_WEIGHTS["plants"], earnings[:, i]),
        ]
    unit = tuning.SLOPE_SHARE / sum(weight for weight, _ in slopes)
    blocks = [(1 - tuning.SLOPE_SHARE, np.hstack([costs, hinges]))]
    blocks += [(unit * weight, values) for weight, values in slopes]
    return np.hstack([np.sqrt(share) * _standardised(values, timeline) for share, values in blocks])


def _forms(prices: Floats) -> tuple[Floats, Floats]:
    """Return the prices as they are, and their roots."""
    prices = _in_units_of_one(prices)
    return prices, _signed_roots(np.where(np.abs(prices) > _ROUNDING, prices, 0.0))


def _in_units_of_one(values: Floats) -> Floats:
    return values / (np.abs(values).max() or 1.0)


def _period_means(values: Floats, timeline: Timeline) -> Floats:
    return np.add.reduceat(values, timeline.bounds[:-1]) / np.diff(timeline.bounds)[:, None]


def _standardised(values: Floats, timeline: Timeline) -> Floats:
    """Centre the columns that vary on their mean over all steps, and give them equal shares."""
    values = values - np.average(values, axis=0, weights=np.diff(timeline.bounds))
    spreads = values.std(axis=0)
    varies = spreads > _ROUNDING
    return values[:, varies] / (spreads[varies] * np.sqrt(varies.sum()))
