"""What typical periods should share with all periods, as one run of the user's model shows it.

A decision is right where the cost's slopes are zero, and marginal prices give those slopes. A
plant earns the price times its series, a store the price's changes within a period, and a line
the differences between places. So beside the costs, the periods are to match all of these.
"""

from dataclasses import dataclass

import numpy as np

from dscen.decisions import tuning
from dscen.decisions.operating import Operation
from dscen.engine import Partial
from dscen.engine.statistic import Listing
from dscen.numerics.arrays import Floats, Integers
from dscen.periods.batches import Batch
from dscen.periods.survey import Survey
from dscen.periods.timeline import Timeline

_ROUNDING = 1e-9


def signed_roots(prices: Floats) -> Floats:
    """Soften the spikes, so that ordinary hours still count beside those of lost load."""
    return np.sign(prices) * np.sqrt(np.abs(prices))


def dearest_first(operation: Operation, timeline: Timeline, periods: Integers) -> Integers:
    """Return the order of these periods, by their mean cost."""
    return np.argsort(-_period_means(operation.costs[:, None], timeline)[periods, 0], kind="stable")


@dataclass(frozen=True)
class Earnings(Listing):
    """Finishes as each period's mean of price × series, with the shape (periods, forms, series)."""

    prices: Floats
    """(rows, forms): the mean over the places, of each of `_forms`."""
    sizes: Floats
    """Each series is divided by its size."""
    n_periods: int

    @classmethod
    def at(cls, prices: Floats, survey: Survey) -> "Earnings":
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


def run_vectors(operation: Operation, earnings: Floats, timeline: Timeline) -> Floats:
    """Give each period a centred vector, whose mean squared length is at most 1."""
    costs = _period_means(_in_units_of_one(operation.costs)[:, None], timeline)
    hinges = np.maximum(costs - np.quantile(costs, tuning.COST_LEVELS), 0)
    slopes = []
    for i, prices in enumerate(_forms(operation.prices)):
        means = _period_means(prices, timeline)
        in_time = np.abs(prices - np.repeat(means, np.diff(timeline.bounds), axis=0))
        in_space = np.abs(prices - prices.mean(axis=1, keepdims=True))
        slopes += [
            (tuning.SLOPE_PARTS["price"], means),
            (tuning.SLOPE_PARTS["stores"], _period_means(in_time, timeline)),
            (tuning.SLOPE_PARTS["lines"], _period_means(in_space, timeline)),
            (tuning.SLOPE_PARTS["plants"], earnings[:, i]),
        ]
    unit = tuning.SLOPE_SHARE / sum(part for part, _ in slopes)
    blocks = [(1 - tuning.SLOPE_SHARE, np.hstack([costs, hinges]))]
    blocks += [(unit * part, values) for part, values in slopes]
    return np.hstack([np.sqrt(share) * _standardised(values, timeline) for share, values in blocks])


def _forms(prices: Floats) -> tuple[Floats, Floats]:
    """Return the prices as they are, and their roots."""
    prices = _in_units_of_one(prices)
    return prices, signed_roots(np.where(np.abs(prices) > _ROUNDING, prices, 0.0))


def _in_units_of_one(values: Floats) -> Floats:
    return values / (np.abs(values).max() or 1.0)


def _period_means(values: Floats, timeline: Timeline) -> Floats:
    return np.add.reduceat(values, timeline.bounds[:-1]) / np.diff(timeline.bounds)[:, None]


def _standardised(values: Floats, timeline: Timeline) -> Floats:
    """Centre the columns that vary on their mean over all steps, and give them equal parts of 1."""
    values = values - np.average(values, axis=0, weights=np.diff(timeline.bounds))
    spreads = values.std(axis=0)
    varies = spreads > _ROUNDING
    return values[:, varies] / (spreads[varies] * np.sqrt(varies.sum()))
