"""The rounds of `refine(operate=...)`: reduce, solve, and run the decision on the whole series."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from dscen.decisions import tuning
from dscen.decisions.rounds import Refinement, called, rounds_kept
from dscen.engine import Progress
from dscen.errors import DscenError, warn
from dscen.numerics.arrays import Floats, require_unmasked
from dscen.periods.result import Periods


@dataclass(frozen=True)
class Operation:
    """What a run of the user's model on the whole series has shown."""

    costs: Floats
    """(rows,)"""
    prices: Floats
    """(rows, k)"""


class Reducer(Protocol):
    """Makes each round's reduced time, and learns from the runs."""

    def periods(self) -> Periods:
        """Return the next round's."""

    def learn(self, operation: Operation) -> None:
        """Take in the run of the decision on the latest periods."""


def run_operated_rounds(
    reducer: Reducer,
    solve: Callable[[Periods], Any],
    operate: Callable[[Any], Any],
    n_rows: int,
    *,
    rounds: int,
    tolerance: float,
    progress: Callable[[Progress], None] | None,
) -> Refinement:
    """Return the cheapest round, once several in a row have gained little or none are left."""
    report, record = progress or (lambda _: None), _Record(tolerance)
    report(Progress("rounds", 0, rounds))
    for number in range(1, rounds + 1):
        with rounds_kept(number, record.result):
            periods = reducer.periods()
            decision = called("solve", solve, periods)
            kept = _safe_from_reuse(decision)
            operation = _read_operation(called("operate", operate, decision), n_rows)
            record.add(periods, kept, float(operation.costs.mean()))
            report(Progress("rounds", number, rounds))
            if record.has_converged or number == rounds:
                break
            reducer.learn(operation)
    result = record.result()
    assert result is not None
    if not result.converged:
        warn(
            f"`refine` has not converged, which takes {tuning.IDLE_ROUNDS} rounds in a row that "
            f"lower the cost by less than {tolerance:.2%}. The cheapest was round "
            f"{result.history['actual'].idxmin()} of {rounds}, at {result.actual:.5g}. "
            "More rounds may find a cheaper decision."
        )
    return result


class _Record:
    """Keeps each round's cost, and the cheapest round."""

    def __init__(self, tolerance: float):
        self._tolerance = tolerance
        self._costs: list[float] = []
        self._gaps: list[float] = []
        """How far each round lowered the least cost so far, as a share of its own."""
        self._best: tuple[Periods, Any] | None = None

    def add(self, periods: Periods, decision: Any, cost: float) -> None:
        gain = min(self._costs, default=math.inf) - cost
        if gain > 0:
            self._best = periods, decision
            self._gaps.append(gain / abs(cost) if cost else math.inf)
        else:
            self._gaps.append(0.0)
        self._costs.append(cost)

    @property
    def has_converged(self) -> bool:
        latest = self._gaps[1:][-tuning.IDLE_ROUNDS :]
        return len(latest) == tuning.IDLE_ROUNDS and max(latest) <= self._tolerance

    def result(self) -> Refinement | None:
        if self._best is None:
            return None
        columns = {"claimed": math.nan, "actual": self._costs, "gap": self._gaps}
        history = pd.DataFrame(columns, pd.RangeIndex(1, len(self._costs) + 1, name="round"))
        return Refinement(*self._best, math.nan, min(self._costs), self.has_converged, history)


def _safe_from_reuse(decision: Any) -> Any:
    """Copy plain numbers, which a solver may overwrite. A whole model is kept as it is."""
    is_plain = isinstance(decision, np.ndarray | pd.Series | pd.DataFrame | dict | list)
    return copy.copy(decision) if is_plain else decision


def _read_operation(answer: Any, n_rows: int) -> Operation:
    is_pair = isinstance(answer, tuple | list) and len(answer) == 2 and np.iterable(answer[0])
    costs, prices = answer if is_pair else (answer, None)
    costs = _numbers(costs, "costs", n_rows)
    if costs.ndim != 1:
        raise DscenError(
            f"`operate` returned costs of shape {costs.shape}. Return one for each row, as "
            f"({n_rows},), or a tuple of those and the marginal prices, as ({n_rows}, k)."
        )
    if prices is not None:
        prices = _numbers(prices, "prices", n_rows).reshape(n_rows, -1)
    if prices is None or not prices.any():
        # An integer programme gives zeros for prices.
        # The costs at least show when dear plants run, and when load is shed.
        prices = (costs - costs.min())[:, None]
    return Operation(costs, prices)


def _numbers(given: Any, what: str, n_rows: int) -> Floats:
    require_unmasked(given, f"the {what} from `operate`")
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.array(None)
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
