"""The rounds of `refine`: solve, judge on the whole panel, fit again; and how they end."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from dscen.arrays import Floats, require_unmasked
from dscen.engine import Progress
from dscen.errors import DscenError, warn
from dscen.numerics.risk import risk_scale
from dscen.panel.vectors import is_named, read_vectors


@dataclass(frozen=True, eq=False, repr=False)
class Refinement:
    """The round of `refine` with the least gap."""

    scenarios: Any
    decision: Any
    """Exactly what `solve` returned for those scenarios."""
    claimed: float
    actual: float
    """The decision's risk on the scenarios, and on every row of the panel."""
    converged: bool
    history: pd.DataFrame
    """For each round: `claimed`, `actual` and `gap`."""

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        where = " on the sketch" if self.scenarios.stats.get("from_sketch") else ""
        return (
            f"Refinement: {state} after {len(self.history)} rounds; {len(self.scenarios):,} "
            f"scenarios claim a risk of {self.claimed:.5g}, and it is {self.actual:.5g}{where}"
        )


class RoundError(DscenError):
    """A round failed. `partial` is the result of the rounds before it, or `None`."""

    partial: Refinement | None = None


@dataclass(frozen=True)
class Judgement:
    claimed: float
    actual: float
    deviation: float
    """That of the loss over the panel."""


class Fitter(Protocol):
    """Makes each round's scenarios, and learns from the decisions taken on them."""

    n_atoms: int
    """How many the panel has to choose from."""

    def scenarios(self) -> Any:
        """The next round's."""

    def judge(self, decision: Floats, index: pd.Index | None, *, is_last: bool) -> Judgement:
        """A decision on the latest scenarios. `index` is that of a Series."""


def run_rounds(
    fitter: Fitter,
    solve: Callable[[Any], Any],
    holdings: Sequence[str] | None,
    *,
    rounds: int,
    tolerance: float,
    progress: Callable[[Progress], None] | None,
) -> Refinement:
    """`holdings` names the variables, if decisions are holdings of them."""
    report, reader = progress or (lambda _: None), _DecisionReader(holdings)
    lines: list[tuple[float, float, float]] = []
    best: tuple[float, Any, Any, Judgement] | None = None

    def so_far() -> Refinement | None:
        if best is None:
            return None
        gap, scenarios, decision, judged = best
        numbers = pd.RangeIndex(1, len(lines) + 1, name="round")
        history = pd.DataFrame(lines, numbers, ["claimed", "actual", "gap"])
        return Refinement(
            scenarios, decision, judged.claimed, judged.actual, gap <= tolerance, history
        )

    report(Progress("rounds", 0, rounds))
    for number in range(1, rounds + 1):
        try:
            scenarios = fitter.scenarios()
            decision = _solved(solve, scenarios)
            judged = fitter.judge(reader.read(decision), reader.index, is_last=number == rounds)
        except DscenError as error:
            if isinstance(error, OSError):  # A failed disk or cluster keeps its kind.
                error.partial = so_far()  # type: ignore[attr-defined]
                raise
            failure = RoundError(f"In round {number}: {error}")
            failure.partial = so_far()
            raise failure from error.__cause__ or error
        # One round alone cannot show that the decision has settled, unless it saw the whole panel.
        if lines:
            before = lines[-1][1]
        elif len(scenarios) >= fitter.n_atoms:
            before = judged.actual
        else:
            before = math.inf
        change = max(abs(judged.claimed - judged.actual), abs(judged.actual - before))
        gap = _relative(change, float(risk_scale(judged.actual, judged.deviation)))
        lines.append((judged.claimed, judged.actual, gap))
        if best is None or gap <= best[0]:
            best = gap, scenarios, decision, judged
        report(Progress("rounds", number, rounds))
        if gap <= tolerance:
            break
    result = so_far()
    assert best is not None and result is not None
    if not result.converged:
        warn(_doubt(result, best[3], reader.n_free, tolerance, fitter.n_atoms))
    return result


def _relative(change: float, scale: float) -> float:
    if change == 0:
        return 0.0
    return change / scale if scale else math.inf


def _solved(solve: Callable[[Any], Any], scenarios: Any) -> Any:
    try:
        # A copy, since a solver may write its next answer into the same array.
        return copy.copy(solve(scenarios))
    except MemoryError:
        raise
    except Exception as error:
        raise DscenError(f"`solve` raised {type(error).__name__}: {error}") from error


class _DecisionReader:
    """Turns what `solve` returns into numbers, in the same order each round."""

    def __init__(self, holdings: Sequence[str] | None):
        self._holdings = holdings
        self._length = None if holdings is None else len(holdings)
        self.index: pd.Index | None = None
        self.n_free = 0
        """The last decision's entries that differ from each other, and so rest on no bound."""

    def read(self, decision: Any) -> Floats:
        if isinstance(decision, pd.Series) and self._holdings is None:
            decision = self._in_first_order(decision)
        elif isinstance(decision, pd.Series) and self._holdings and is_named(decision):
            decision = read_vectors(decision, self._holdings, "The decision", "a Series")[0]
        require_unmasked(decision, "what `solve` returned")
        try:
            values = np.asarray(decision)
        except ValueError:
            values = np.array(None)
        if values.ndim != 1 or not values.size or values.dtype.kind not in "biuf":
            raise DscenError(
                f"`solve` returned {decision!r:.80}, but a decision is a 1-D array or a Series of "
                "real numbers."
            )
        if len(values) != (self._length or len(values)):
            symptom = f"`solve` returned {len(values)} numbers, against"
            if self._holdings is None:
                raise DscenError(f"{symptom} the first round's {self._length}.")
            raise DscenError(
                f"{symptom} the panel's variables {self._length}. "
                "If a decision is not holdings, say what it loses with `loss`."
            )
        if not np.isfinite(values).all():
            raise DscenError(
                f"`solve` returned {values[~np.isfinite(values)][0]} in its decision. The problem "
                "may be infeasible or unbounded on these scenarios: check the solver's status."
            )
        values, self._length = values.astype(np.float64), len(values)
        self.n_free = len(np.unique(np.round(values / (np.abs(values).max() or 1), 5)))
        return values

    def _in_first_order(self, decision: pd.Series) -> pd.Series:
        if self.index is None or self.index.equals(decision.index):
            self.index = decision.index
            return decision
        if not decision.index.is_unique or set(decision.index) != set(self.index):
            raise DscenError("`solve` returned a Series with other names than in the first round.")
        return decision.reindex(self.index)


def _doubt(result: Refinement, judged: Judgement, n_free: int, tolerance: float, most: int) -> str:
    size = float(risk_scale(judged.actual, judged.deviation)) or 1.0
    shortfall, count = (judged.actual - judged.claimed) / size, len(result.scenarios)
    # About five scenarios for each free entry were enough wherever that was measured.
    advised = min(max(2 * count, 5 * n_free), most)
    ways = f"n_scenarios={advised}, or more rounds" if advised > count else "more rounds"
    return (
        f"`refine` did not reach a gap of {tolerance:.2%} in {len(result.history)} rounds. The "
        f"scenarios {'understate' if shortfall >= 0 else 'overstate'} the decision's risk by "
        f"{abs(shortfall):.1%}: they claim {judged.claimed:.5g}, and it is {judged.actual:.5g}. "
        f"Try {ways}."
    )
