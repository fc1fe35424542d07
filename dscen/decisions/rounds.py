"""The rounds of `refine`: solve, judge on the whole panel, fit again; and how they end."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from dscen.decisions.gaps import Judgement
from dscen.decisions.neighbours import Decision
from dscen.engine import Progress
from dscen.errors import DscenError, warn
from dscen.numerics.arrays import require_unmasked
from dscen.sources.vectors import is_named, read_vectors


@dataclass(frozen=True, eq=False, repr=False)
class Refinement:
    """The round that `refine` prefers, and how the rounds went."""

    scenarios: Any
    decision: Any
    """Exactly what `solve` returned for those scenarios."""
    claimed: float
    actual: float
    """The decision's risk on the scenarios, and on every row of the panel."""
    converged: bool
    history: pd.DataFrame
    """For each round: `claimed`, `actual` and `gap`."""
    _noun: str = "risk"

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        if math.isnan(self.claimed):
            return (
                f"Refinement: {state} after {len(self.history)} rounds; the cheapest decision "
                f"has a mean cost of {self.actual:.5g} on the whole series"
            )
        where = " on the sketch" if self.scenarios.stats.get("from_sketch") else ""
        return (
            f"Refinement: {state} after {len(self.history)} rounds; {len(self.scenarios):,} "
            f"scenarios claim a {self._noun} of {self.claimed:.5g}, "
            f"and it is {self.actual:.5g}{where}"
        )


class RoundError(DscenError):
    """A round failed. `partial` is the result of the rounds before it, or `None`."""

    partial: Refinement | None = None


@contextmanager
def rounds_kept(number: int, so_far: Callable[[], Refinement | None]) -> Iterator[None]:
    """Whatever ends this round, even Ctrl-C, carries the result so far as its `partial`."""
    try:
        yield
    except BaseException as error:
        # A failed disk or cluster keeps its kind.
        if isinstance(error, DscenError) and not isinstance(error, OSError):
            failure = RoundError(f"In round {number}: {error}")
            failure.partial = so_far()
            raise failure from error.__cause__ or error
        error.partial = partial = so_far()  # type: ignore[attr-defined]
        if partial is not None:
            error.add_note(
                "The rounds of `refine` so far are this exception's `partial`. If it was not "
                "caught, an interactive session has them as sys.last_value.partial."
            )
        raise


class Fitter(Protocol):
    """Makes each round's scenarios, and learns from the decisions taken on them."""

    n_atoms: int
    """How many the panel has to choose from."""

    def scenarios(self) -> Any:
        """The next round's."""

    def judge(self, decision: Decision, index: pd.Index | None) -> Judgement:
        """A decision on the latest scenarios. `index` is that of a Series."""


@dataclass(frozen=True)
class _Round:
    scenarios: Any
    decision: Any
    judged: Judgement
    gap: float


class _Record:
    """Keeps each round's figures, and the preferred round."""

    def __init__(self, tolerance: float, prefer: str, noun: str):
        self.tolerance, self._prefer, self.noun = tolerance, prefer, noun
        self._lines: list[tuple[float, float, float]] = []
        self.best: _Round | None = None
        self.is_settled = False
        self.unprobed = ""

    def add(self, scenarios: Any, decision: Any, judged: Judgement, *, is_whole: bool) -> None:
        """Add a round. `is_whole` tells that its scenarios are the panel, and so need no probes."""
        # One round alone cannot show that the decision has settled, unless it saw the whole panel.
        before = judged.actual if is_whole else math.inf
        if self._lines:
            before = self._lines[-1][1]
        new = _Round(scenarios, decision, judged, judged.gap(before, self.tolerance))
        self._lines.append((judged.claimed, judged.actual, new.gap))
        self.is_settled = new.gap <= self.tolerance
        self.unprobed = "" if is_whole else judged.unprobed
        if self.best is None or self._rank(new) <= self._rank(self.best):
            self.best = new

    def result(self) -> Refinement | None:
        if (best := self.best) is None:
            return None
        numbers = pd.RangeIndex(1, len(self._lines) + 1, name="round")
        history = pd.DataFrame(self._lines, numbers, ["claimed", "actual", "gap"])
        figures = best.judged.claimed, best.judged.actual
        converged = self.is_settled and not self.unprobed
        return Refinement(best.scenarios, best.decision, *figures, converged, history, self.noun)

    def _rank(self, one: _Round) -> float:
        return one.gap if self._prefer == "gap" else one.judged.actual


def run_rounds(
    fitter: Fitter,
    solve: Callable[[Any], Any],
    holdings: Sequence[str] | None,
    *,
    level: float | None,
    prefer: str,
    rounds: int,
    tolerance: float,
    progress: Callable[[Progress], None] | None,
) -> Refinement:
    """Solve, judge and fit until the gap is small. `holdings` names the variables that are held."""
    report, reader = progress or (lambda _: None), _DecisionReader(holdings)
    record = _Record(tolerance, prefer, "mean loss" if level is None else "risk")
    report(Progress("rounds", 0, rounds))
    for number in range(1, rounds + 1):
        with rounds_kept(number, record.result):
            scenarios = fitter.scenarios()
            decision = _solved(solve, scenarios)
            judged = fitter.judge(reader.read(decision), reader.index)
            record.add(scenarios, decision, judged, is_whole=len(scenarios) >= fitter.n_atoms)
            report(Progress("rounds", number, rounds))
        if record.is_settled:
            break
    result = record.result()
    assert result is not None
    if record.unprobed:
        warn(
            "`refine` cannot probe whether the scenarios hide a better decision, so it has not "
            f"converged: `loss` raises an error, or is not finite, {record.unprobed}. Let it take "
            "such decisions, even if `solve` may not return them."
        )
    if not record.is_settled:
        warn(_doubt(result, record, reader.n_free, fitter.n_atoms))
    return result


def called(name: str, function: Callable[[Any], Any], argument: Any) -> Any:
    """Call the user's function of this name, and name it if it fails."""
    try:
        return function(argument)
    except MemoryError:
        raise
    except Exception as error:
        raise DscenError(f"`{name}` raised {type(error).__name__}: {error}") from error


def _solved(solve: Callable[[Any], Any], scenarios: Any) -> Any:
    # A copy, since a solver may write its next answer into the same array.
    return called("solve", lambda given: copy.copy(solve(given)), scenarios)


class _DecisionReader:
    """Turns what `solve` returns into numbers, in the same order each round."""

    def __init__(self, holdings: Sequence[str] | None):
        self._holdings = holdings
        self._length = None if holdings is None else len(holdings)
        self.index: pd.Index | None = None
        self.n_free = 0
        """The last decision's entries that differ from each other, and so rest on no bound."""

    def read(self, decision: Any) -> Decision:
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
        numbers, self._length = values.astype(np.float64), len(values)
        self.n_free = len(np.unique(np.round(numbers / (np.abs(numbers).max() or 1), 5)))
        return numbers if values.dtype.kind == "f" else values.copy()

    def _in_first_order(self, decision: pd.Series) -> pd.Series:
        if self.index is None or self.index.equals(decision.index):
            self.index = decision.index
            return decision
        if not decision.index.is_unique or set(decision.index) != set(self.index):
            raise DscenError("`solve` returned a Series with other names than in the first round.")
        return decision.reindex(self.index)


def _doubt(result: Refinement, record: _Record, n_free: int, most: int) -> str:
    assert record.best is not None
    judged, count, actual = record.best.judged, len(result.scenarios), result.history["actual"]
    shortfall = judged.actual - judged.claimed
    size = f" by {abs(shortfall) / judged.scale:.1%} of the gap's scale" if judged.scale else ""
    sentences = [f"`refine` did not reach a gap of {record.tolerance:.2%} in {len(actual)} rounds."]
    if abs(shortfall) > judged.noise:
        sentences.append(
            f"The scenarios {'understate' if shortfall > 0 else 'overstate'} the decision's "
            f"{record.noun}{size}: they claim {judged.claimed:.5g}, and it is {judged.actual:.5g}."
        )
    if judged.probe_gap > record.tolerance:
        sentences.append("They misjudge decisions near it, and may hide a better one.")
    if actual.min() < judged.actual - record.tolerance * judged.scale - judged.noise:
        sentences.append(
            f"Round {actual.idxmin()} had a {record.noun} of only {actual.min():.5g}, and "
            'prefer="actual" would return it.'
        )
    # About five scenarios for each free entry were enough wherever that was measured.
    advised = min(max(2 * count, 5 * n_free), most)
    ways = f"n_scenarios={advised}, or more rounds" if advised > count else "more rounds"
    return " ".join([*sentences, f"Try {ways}."])
