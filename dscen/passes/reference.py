"""What scenarios are checked against: a panel's moments, quantiles and CVaRs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dscen.arrays import Flags, Floats
from dscen.errors import DscenError
from dscen.numerics.brackets import Brackets, Reading
from dscen.numerics.monomials import halves
from dscen.passes.gauges import BracketGauge, Gauge, ProductGauge, read_gauges, total_weight
from dscen.passes.runner import Partial, Runner
from dscen.passes.survey import Survey

QUANTILE_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
TAIL_LEVELS = (0.95, 0.99)

_QUANTILE_PRECISION = 5e-4
_CVAR_PRECISION = 1e-5
# Each read shrinks a bracket at least 64-fold, so this many cross the whole range of floats.
_MOST_READS = 360


@dataclass(frozen=True)
class Reference:
    sequence: Floats
    """The moments of the standardised variables."""
    quantiles: Floats
    """(d, quantile levels)"""
    cvars: Floats
    """(k, tail levels)"""
    extra: Floats | None
    """The total of the extra gauge, if there was one."""


def measure_panel(
    runner: Runner, survey: Survey, order: int, losses: Floats, extra: Gauge | None
) -> Reference:
    """Read the panel until every quantile, and the CVaR of each of `losses @ z`, is settled."""
    n_variables, total, used = len(survey.columns), total_weight(survey), runner.tally.used
    searches = {"quantiles": _QuantileSearch(survey), "cvars": _CvarSearch(survey, losses)}
    riders: dict[str, Gauge] = {"products": ProductGauge(n_variables, order)}
    riders |= {} if extra is None else {"extra": extra}
    kept: Partial = {}
    for attempt in range(_MOST_READS):
        gauges = {key: search.gauge() for key, search in searches.items() if len(search.brackets)}
        if not gauges:
            return Reference(
                kept["products"][halves(n_variables, order)] / total,
                searches["quantiles"].answers.reshape(n_variables, -1),
                searches["cvars"].answers.reshape(len(losses), -1),
                kept.get("extra"),
            )
        totals = read_gauges(runner, survey, gauges | riders, "refine" if attempt else "measure")
        kept = totals | kept
        if runner.tally.used != used or not _is_standard(kept["products"] / total, survey):
            break
        for key in gauges:
            searches[key].advance(totals[key], total)
        riders = {}
    raise DscenError(
        "The panel gave other values each time that it was read. Wait until nothing writes to "
        "it; if it is computed from random numbers, fix their seed."
    )


def _is_standard(products: Floats, survey: Survey) -> bool:
    """Whether the second read found the means and variances of the first."""
    linear = np.arange(1, len(survey.columns) + 1)
    gaps = [products[0, linear], products[linear, linear] - (survey.spread.deviation > 0)]
    return bool(np.abs(gaps).max() < 1e-6)


class _Search(ABC):
    """The answers found so far, and the brackets of those that are still open."""

    def __init__(self, brackets: Brackets):
        self.brackets = brackets
        self.answers = np.empty(len(brackets))
        self._open = np.arange(len(brackets))

    @abstractmethod
    def gauge(self) -> Gauge:
        """What the next read must count."""

    @abstractmethod
    def _judge(self, reading: Reading) -> tuple[Floats, Flags]:
        """The best answers now, and which are precise enough."""

    def advance(self, bins: Floats, total: float) -> None:
        reading = self._counted().read(bins, total)
        self.answers[self._open], precise = self._judge(reading)
        unsettled = ~(reading.found & precise)
        self.brackets = self.brackets.narrowed(reading)[unsettled]
        self._open = self._open[unsettled]

    def _counted(self) -> Brackets:
        return self.brackets


class _QuantileSearch(_Search):
    def __init__(self, survey: Survey):
        spread, levels = survey.spread, np.array(QUANTILE_LEVELS)
        super().__init__(Brackets.around(survey.sample, levels, spread.least, spread.greatest))
        # Beside an offset of 1e9, a share of the value itself would say nothing.
        low, high = np.quantile(survey.sample, [0.05, 0.95], axis=1, method="inverted_cdf")
        self._spread = np.minimum(spread.deviation, high - low)

    def gauge(self) -> Gauge:
        return BracketGauge(self.brackets, budget=2**18)

    def _judge(self, reading: Reading) -> tuple[Floats, Flags]:
        size = np.minimum(np.abs(reading.low), np.abs(reading.high))
        size = np.minimum(size, self._spread[self.brackets.series])
        return reading.quantile, reading.high - reading.low <= _QUANTILE_PRECISION * size


class _CvarSearch(_Search):
    def __init__(self, survey: Survey, losses: Floats):
        spread = survey.spread
        ends = spread.standardised(np.column_stack([spread.least, spread.greatest]))
        reach = 2 * np.abs(losses) @ np.abs(ends).max(axis=1)
        sample = losses @ spread.standardised(survey.sample)
        super().__init__(Brackets.around(sample, np.array(TAIL_LEVELS), -reach, reach))
        self._losses = losses
        # A loss is rounded differently in another product, or on another kind of processor.
        self._noise = 1e-13 * np.abs(losses).sum(axis=1)

    def gauge(self) -> Gauge:
        return BracketGauge(self._counted(), budget=2**16, projections=self._losses)

    def _counted(self) -> Brackets:
        size = np.maximum(1.0, np.minimum(np.abs(self.brackets.low), np.abs(self.brackets.high)))
        return self.brackets.widened(self._noise[self.brackets.series] * size)

    def _judge(self, reading: Reading) -> tuple[Floats, Flags]:
        allowed = _CVAR_PRECISION * np.abs(reading.cvar) + self._noise[self.brackets.series]
        return reading.cvar, reading.cvar_doubt <= allowed
