"""The loop of `refine`: fit scenarios, solve, and judge on the whole panel; and when it ends.

A `Fitter` makes the scenarios and judges the decisions. A `Criterion` says how far a round is from
converging, and which round is returned.
"""

import copy
import math
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from dscen.decisions import tuning
from dscen.decisions.calls import DecisionReader, called
from dscen.engine import Progress
from dscen.errors import DscenError, warn
from dscen.numerics.estimates import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Refinement:
    """The round that `refine` prefers, and how the rounds went.

    Attributes:
        scenarios, decision: That round's `Scenarios` or `Periods`, and exactly what `solve`
            returned for them, since a blend might break your constraints.
        claimed, actual: The decision's risk on the scenarios, and on every row. With `operate`,
            `claimed` is NaN.
        actual_interval: Under a budget, `actual` is an estimate with this 95 % interval, which is
            infinite in the `partial` of a failure. Else these are the bounds of its precision.
        converged, history: Whether the last round met the tolerance, and each round's `claimed`,
            `actual` and `gap`.
        n_valued: The rows that `loss` got, each counted for every decision that it was run with.
    """

    scenarios: Any
    decision: Any
    claimed: float
    actual: float
    converged: bool
    history: pd.DataFrame
    actual_interval: tuple[float, float]
    n_valued: int
    _noun: str = "risk"
    _is_estimate: bool = False

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        if math.isnan(self.claimed):
            return (
                f"Refinement: {state} after {len(self.history)} rounds; the cheapest decision "
                f"has a {self._noun} of {self.actual:.5g} on the whole series"
            )
        where = " on the sketch" if self.scenarios.stats.get("from_sketch") else ""
        low, high = self.actual_interval
        if self._is_estimate:
            where = f" (95 % interval {low:.5g} to {high:.5g}){where}"
        if self.n_valued:
            where += f"; `loss` valued {self.n_valued:,} rows"
        return (
            f"Refinement: {state} after {len(self.history)} rounds; {len(self.scenarios):,} "
            f"scenarios claim a {self._noun} of {self.claimed:.5g}, "
            f"and it is {self.actual:.5g}{where}"
        )


class RoundError(DscenError):
    """A round failed. `partial` is the result of the rounds before it, or `None`."""

    partial: Refinement | None = None


@dataclass(frozen=True)
class Judgement:
    """A decision's risk on the scenarios and on the panel, and what its probes have shown."""

    claimed: float
    actual: float
    scale: float = 0.0
    """What a difference between risks is relative to."""
    probe_gap: float = 0.0
    """How far the probes speak against the scenarios."""
    unprobed: str = ""
    """What could not be probed, as the end of a sentence."""
    noise: float = 0.0
    """Differences up to this size mean nothing."""
    is_beaten: bool = False
    """Whether a probe has less risk on the scenarios, so that `solve` may not minimise this one."""
    precision: float = 0.0
    """How far a search for the quantile may have left `actual` off."""
    of_mean: "Judgement | None" = None
    """Beside the CVaR of a loss function, the same for its mean: `solve` may minimise either."""
    afresh: Callable[[], Figure] | None = None
    """If `actual` is from a sample, this estimates it from rows that no round has seen."""
    is_last: bool = False
    """Whether the budget allows no further round."""

    @property
    def risks(self) -> list["Judgement"]:
        return [self, self.of_mean] if self.of_mean else [self]

    def relative(self, other: float) -> float:
        """Return how far another figure is from `actual`, relative to the scale."""
        if abs(other - self.actual) <= self.noise:
            return 0.0
        return abs(other - self.actual) / self.scale if self.scale else math.inf


@dataclass(frozen=True, eq=False)
class Round:
    """The figures of one round."""

    judged: Judgement
    gap: float
    n_scenarios: int


class Fitter(Protocol):
    """Makes each round's scenarios, and learns from the decisions taken on them."""

    @property
    def n_valued(self) -> int:
        """The rows that `loss` has got so far."""

    def scenarios(self) -> Any:
        """Return the next round's."""

    def judge(self, answer: Any) -> Judgement:
        """Measure what `solve` returned for the latest scenarios on the whole panel."""


class Criterion(Protocol):
    """Says when the rounds end, and which of them is the result."""

    @property
    def noun(self) -> str:
        """What `actual` is called in messages."""

    def gap(self, judged: Judgement, n_scenarios: int, earlier: list[Round]) -> float:
        """Return how far a round is from converging."""

    def prefers_last(self, rounds: list[Round], best: Round) -> bool:
        """Tell whether the last round replaces the best one before it."""

    def is_met(self, rounds: list[Round]) -> bool:
        """Tell whether the rounds may end."""

    def warnings(self, rounds: list[Round], best: Round) -> list[str]:
        """Say why these rounds have not converged. They have if there is nothing to say."""


def run_rounds(
    fitter: Fitter,
    solve: Callable[[Any], Any],
    criterion: Criterion,
    most_rounds: int,
    progress: Callable[[Progress], None] | None,
) -> Refinement:
    """Fit, solve and judge until the criterion is met, or no round is left."""
    report, record = progress or (lambda _: None), _Record(criterion, fitter)
    report(Progress("rounds", 0, most_rounds))
    for number in range(1, most_rounds + 1):
        with _earlier_rounds_kept(f"In round {number}", record):
            scenarios = fitter.scenarios()
            decision = called("solve", solve, scenarios)
            record.add(scenarios, _safe_from_reuse(decision), fitter.judge(decision))
            report(Progress("rounds", number, most_rounds))
        if criterion.is_met(record.rounds) or record.rounds[-1].judged.is_last:
            break
    with _earlier_rounds_kept("After the last round", record):
        estimate = record.best.judged.afresh() if record.best.judged.afresh else None
    for warning in record.warnings():
        warn(warning)
    return record.result(estimate)


def _safe_from_reuse(decision: Any) -> Any:
    """Copy plain numbers, which a solver may overwrite. A whole model is kept as it is."""
    is_plain = isinstance(decision, dict | MutableSequence) or hasattr(type(decision), "__array__")
    return copy.copy(decision) if is_plain else decision


class _Record:
    """Keeps every round's figures, and the scenarios and the decision of the best."""

    def __init__(self, criterion: Criterion, fitter: Fitter):
        self._criterion, self._fitter = criterion, fitter
        self.rounds: list[Round] = []

    def add(self, scenarios: Any, decision: Any, judged: Judgement) -> None:
        gap = self._criterion.gap(judged, len(scenarios), self.rounds)
        self.rounds.append(Round(judged, gap, len(scenarios)))
        if len(self.rounds) == 1 or self._criterion.prefers_last(self.rounds, self.best):
            self.best: Round = self.rounds[-1]
            self._scenarios, self._decision = scenarios, decision

    def warnings(self) -> list[str]:
        return self._criterion.warnings(self.rounds, self.best)

    def result(self, estimate: Figure | None = None) -> Refinement:
        history = pd.DataFrame(
            [(one.judged.claimed, one.judged.actual, one.gap) for one in self.rounds],
            pd.RangeIndex(1, len(self.rounds) + 1, name="round"),
            ["claimed", "actual", "gap"],
        )
        judged = self.best.judged
        # A sample that has chosen the round cannot also bound its risk.
        margin = math.inf if judged.afresh else judged.noise + judged.precision
        actual = estimate or Figure(judged.actual, judged.actual - margin, judged.actual + margin)
        return Refinement(
            scenarios=self._scenarios,
            decision=self._decision,
            claimed=judged.claimed,
            actual=float(actual.value),
            converged=not self.warnings(),
            history=history,
            actual_interval=(float(actual.low), float(actual.high)),
            n_valued=self._fitter.n_valued,
            _noun=self._criterion.noun,
            _is_estimate=judged.afresh is not None,
        )


@contextmanager
def _earlier_rounds_kept(when: str, record: _Record) -> Iterator[None]:
    """Whatever ends this round, even Ctrl-C, carries the result so far as its `partial`."""
    try:
        yield
    except BaseException as error:
        partial = record.result() if record.rounds else None
        # A failed disk or cluster keeps its kind.
        if isinstance(error, DscenError) and not isinstance(error, OSError):
            failure = RoundError(f"{when}: {error}")
            failure.partial = partial
            raise failure from error.__cause__ or error
        error.partial = partial  # type: ignore[attr-defined]
        if partial is not None:
            error.add_note(
                "The rounds of `refine` so far are this exception's `partial`. If it was not "
                "caught, an interactive session has them as sys.last_value.partial."
            )
        raise


@dataclass(frozen=True)
class SmallGap:
    """The rounds end once the claimed risk is near the actual one, and that near the last one."""

    tolerance: float
    prefer: str
    noun: str
    n_atoms: int
    """How many scenarios the panel has to choose from. All of them together need no probes."""
    reader: DecisionReader
    further: str = "more rounds"
    """What to try, beside more scenarios."""
    patience: int = 1
    """The rounds end early only after so many small gaps in a row, or one of 0."""

    def gap(self, judged: Judgement, n_scenarios: int, earlier: list[Round]) -> float:
        before = earlier[-1].judged.risks if earlier else []
        return self._gap(judged.risks, before, n_scenarios)

    def prefers_last(self, rounds: list[Round], best: Round) -> bool:
        if self.prefer == "actual":
            return rounds[-1].judged.actual <= best.judged.actual
        by_risk = zip(*(one.judged.risks for one in rounds), strict=True)
        unbeaten = [risks for risks in by_risk if not any(risk.is_beaten for risk in risks)]
        if len(unbeaten) != 1:
            return rounds[-1].gap <= best.gap
        # `solve` minimises this risk, so errors in the other say little of its decisions.
        (risks,) = unbeaten
        last, rival = (
            self._gap(risks[i : i + 1], risks[i - 1 : i] if i else [], rounds[i].n_scenarios)
            for i in (len(rounds) - 1, rounds.index(best))
        )
        return last <= rival

    def _gap(self, risks: Sequence[Judgement], before: Sequence[Judgement], count: int) -> float:
        # One round alone cannot show that the decision has settled, unless it saw the whole panel.
        change = 0.0 if count >= self.n_atoms else math.inf
        if before:
            change = self._change(risks, before)
        errors = [risk.relative(risk.claimed) for risk in risks]
        probed = [risk.probe_gap for risk in risks if risk.probe_gap > self.tolerance]
        return max(change, *errors, *probed)

    @staticmethod
    def _change(risks: Sequence[Judgement], before: Sequence[Judgement]) -> float:
        # Only the risk that `solve` minimises is flat near the best decision, and so settles.
        return min(now.relative(then.actual) for now, then in zip(risks, before, strict=True))

    def is_met(self, rounds: list[Round]) -> bool:
        gaps = [one.gap for one in rounds[-self.patience :]]
        return gaps[-1] == 0 or max(gaps) <= self.tolerance

    def warnings(self, rounds: list[Round], best: Round) -> list[str]:
        last, found = rounds[-1], []
        if last.judged.unprobed and last.n_scenarios < self.n_atoms:
            found.append(
                "`refine` cannot probe whether the scenarios hide a better decision, so it has not "
                f"converged: `loss` raises an error, or is not finite, {last.judged.unprobed}. Let "
                "it take such decisions, even if `solve` may not return them."
            )
        if last.gap > self.tolerance:
            found.append(self._gap_in_words(rounds, best))
        return found

    def _gap_in_words(self, rounds: list[Round], best: Round) -> str:
        judged, actual = best.judged, [one.judged.actual for one in rounds]
        said = [f"`refine` did not reach a gap of {self.tolerance:.2%} in {len(rounds)} rounds."]
        latest = [one.judged.risks for one in reversed(rounds[-2:])]
        if len(latest) == 2 and self._change(*latest) > self.tolerance:
            said.append(
                f"The decision's {self.noun} still moved from {actual[-2]:.5g} to {actual[-1]:.5g} "
                "in the last round."
            )
        worst = max(judged.risks, key=lambda risk: risk.relative(risk.claimed))
        if (error := worst.relative(worst.claimed)) > self.tolerance:
            verb = "understate" if worst.actual > worst.claimed else "overstate"
            noun = self.noun if worst is judged else "mean loss"
            size = f" by {error:.1%} of the gap's scale" if worst.scale else ""
            said.append(
                f"The scenarios {verb} the decision's {noun}{size}: they claim "
                f"{worst.claimed:.5g}, and it is {worst.actual:.5g}"
                f"{' on the valued rows' if judged.afresh else ''}."
            )
        if any(risk.probe_gap > self.tolerance for risk in judged.risks):
            said.append("They misjudge decisions near it, and may hide a better one.")
        if min(actual) < judged.actual - self.tolerance * judged.scale - judged.noise:
            said.append(
                f"Round {1 + actual.index(min(actual))} had a {self.noun} of only "
                f'{min(actual):.5g}, and prefer="actual" would return it.'
            )
        # About five scenarios for each free entry were enough wherever that was measured.
        advised = min(max(2 * best.n_scenarios, 5 * self.reader.n_free), self.n_atoms)
        more = f"n_scenarios={advised}, or " if advised > best.n_scenarios else ""
        return " ".join([*said, f"Try {more}{self.further}."])


@dataclass(frozen=True)
class NoMoreGain:
    """The rounds end once several in a row have hardly lowered the cost. The cheapest is best."""

    tolerance: float
    noun: str = "mean cost"

    def gap(self, judged: Judgement, n_scenarios: int, earlier: list[Round]) -> float:
        """Return how far the round lowers the least cost so far, as a share of its own."""
        gain = min((one.judged.actual for one in earlier), default=math.inf) - judged.actual
        if gain <= 0:
            return 0.0
        return gain / abs(judged.actual) if judged.actual else math.inf

    def prefers_last(self, rounds: list[Round], best: Round) -> bool:
        return rounds[-1].judged.actual < best.judged.actual

    def is_met(self, rounds: list[Round]) -> bool:
        latest = [one.gap for one in rounds[1:][-tuning.IDLE_ROUNDS :]]
        return len(latest) == tuning.IDLE_ROUNDS and max(latest) <= self.tolerance

    def warnings(self, rounds: list[Round], best: Round) -> list[str]:
        if self.is_met(rounds):
            return []
        return [
            f"`refine` has not converged, which takes {tuning.IDLE_ROUNDS} rounds in a row that "
            f"lower the cost by less than {self.tolerance:.2%}. The cheapest was round "
            f"{1 + rounds.index(best)} of {len(rounds)}, at {best.judged.actual:.5g}. "
            "More rounds may find a cheaper decision."
        ]
