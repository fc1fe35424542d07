"""The probes of a loss function: copies of a decision, and its idle entries raised from 0."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.decisions import tuning
from dscen.errors import DscenError
from dscen.measures.losses.reading import CheckedLoss
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.phrases import listing

Decision: TypeAlias = NDArray[Any]
"""Its entries are float64, or the whole numbers or booleans that `solve` returned."""
_TRIED_ROWS = 8


@dataclass(frozen=True)
class DecisionLosses:
    """The user's loss at some decisions. Only the first is sure to be one that it can take."""

    loss: Callable[[Any, Floats], Any]
    decisions: Decision
    index: pd.Index | None
    """That of the Series that `solve` returned, if it was one."""

    def __call__(self, rows: Floats) -> Floats:
        values = np.full((len(rows), len(self.decisions)), np.nan)
        for j, entries in enumerate(self.decisions):
            try:
                values[:, j] = self.at(entries, rows)
            except DscenError:
                if j == 0:
                    raise
        return values

    def at(self, entries: Decision, rows: Floats) -> Floats:
        """Return the (n,) losses of any one decision."""
        decision = entries.copy() if self.index is None else pd.Series(entries.copy(), self.index)
        return CheckedLoss(partial(self.loss, decision), 1)(rows)[:, 0]


class Neighbours:
    """Makes each round's probes, and remembers which entries have been tried away from 0."""

    def __init__(self, loss: Callable[[Any, Floats], Any], rng: np.random.Generator):
        self._loss, self._rng = loss, rng
        self._decisions: list[Decision] = []
        self._is_tried: Flags | bool = False

    def around(self, decision: Decision, index: pd.Index | None, rows: Floats) -> DecisionLosses:
        """Return the loss at a decision and then at its probes, which are tried on these rows."""
        self._decisions.append(decision)
        trial = _Trial(DecisionLosses(self._loss, decision[None], index), rows)
        # An entry of 0 takes its size and its sign from the rounds in which it was not.
        earlier = np.array(self._decisions, dtype=np.float64)
        largest = np.take_along_axis(earlier, np.abs(earlier).argmax(axis=0)[None], 0)[0]
        probes = [trial.accepted(copy) for copy in _copies(decision, largest, self._rng)]
        idle = np.flatnonzero(_is_idle(decision))
        for first in range(min(len(idle), tuning.MOST_RAISED)):
            probes.append(trial.raised(idle[first :: tuning.MOST_RAISED], largest))
        taken = [probe for probe in probes if probe is not None]
        return DecisionLosses(self._loss, np.array([decision, *taken]), index)

    def unprobed(self, probes: DecisionLosses, is_finite: Flags) -> str:
        """Say what could not be probed, given at which probes every row had a finite loss."""
        decision, *_ = served = probes.decisions[is_finite]
        self._is_tried |= ~_is_idle(decision) | (served != decision).any(axis=0)
        untried = np.flatnonzero(np.logical_not(self._is_tried))
        if len(untried):
            names = untried if probes.index is None else probes.index[untried]
            return f"when it moves these entries of the decision away from 0: {listing(names)}"
        return "" if len(served) > 1 else "at every other decision that it tried"


def _is_idle(decision: Decision) -> Flags:
    """Tell which entries are 0, or so near it that a solver may have meant 0."""
    if decision.dtype.kind != "f":
        return decision == 0
    return np.abs(decision) <= tuning.IDLE * np.abs(decision).max()


def _copies(decision: Decision, largest: Floats, rng: np.random.Generator) -> Floats:
    """Move each entry a little, but never across zero. Whole numbers move by whole steps."""
    last = decision.astype(np.float64)
    moves = tuning.JITTER * rng.standard_normal((tuning.N_COPIES, len(last)))
    copies = np.where(last == 0, np.abs(moves) * largest, last * np.exp(moves))
    if decision.dtype.kind == "f":
        return copies
    copies = np.floor(copies + rng.random(copies.shape))
    # Small numbers would hardly ever move, so each copy takes one step for sure.
    if len(held := np.flatnonzero(last)):
        entries = np.resize(rng.permutation(held), len(copies))
        steps = -1 if decision.dtype.kind == "b" else rng.choice([-1, 1], len(copies))
        copies[np.arange(len(copies)), entries] = last[entries] + steps
    return copies


class _Trial:
    """Finds decisions near one that the user's loss takes, by calling it on some rows."""

    def __init__(self, own: DecisionLosses, rows: Floats):
        self._own, self._rows, self._decision = own, rows, own.decisions[0]
        self._losses = own.at(self._decision, rows)

    def accepted(self, values: Floats) -> Decision | None:
        """Return a probe in the decision's type; if the loss refuses it, one of the same sum."""
        balanced, last = values.copy(), self._decision.astype(np.float64)
        balanced[np.abs(last).argmax()] += last.sum() - values.sum()
        for probe in map(self._typed, (values, balanced)):
            is_new = not np.array_equal(probe, self._decision)
            if is_new and self._tried(probe, self._rows[:_TRIED_ROWS]) is not None:
                return probe
        return None

    def raised(self, entries: Integers, largest: Floats) -> Decision | None:
        """Move idle entries just so far from 0 that the loss changes clearly from row to row.

        Nothing tells their units, so ever larger steps are tried. Where none changes the loss so
        much, as when a plant's sales are limited, the least that does half as well as any is taken.
        """
        enough = max(tuning.CLEAR_CHANGE * self._losses.std(), 1e-6 * np.abs(self._losses).max())
        signs = np.where(largest[entries] < 0, -1.0, 1.0)
        for directions in (signs, -signs):
            found = []
            for probe, spread in self._steps(entries, directions):
                if spread > enough:
                    return probe
                found.append((probe, spread))
            if found:
                most = max(spread for _, spread in found)
                return next(probe for probe, spread in found if spread >= most / 2)
        return None

    def _steps(self, entries: Integers, directions: Floats) -> Iterator[tuple[Decision, float]]:
        """Yield the probes that the loss takes, with the spread of the change that each makes."""
        last = self._decision.astype(np.float64)
        steps = (np.abs(last).max() or 1.0) * np.array(tuning.RAISES)
        if self._decision.dtype.kind != "f":
            steps = np.ones(1) if self._decision.dtype.kind == "b" else np.unique(np.ceil(steps))
        for step in steps:
            values = last.copy()
            values[entries] += step * directions
            probe = self.accepted(values)
            if probe is not None and (losses := self._tried(probe, self._rows)) is not None:
                spread = float(np.std(losses - self._losses))
                yield probe, spread if spread > 1e-12 * np.abs(losses).max() else 0.0

    def _tried(self, probe: Decision, rows: Floats) -> Floats | None:
        try:
            with np.errstate(all="ignore"):
                losses = self._own.at(probe, rows)
        except DscenError:
            return None
        # Its square must not overflow either.
        return losses if np.abs(losses).max() < 1e150 else None

    def _typed(self, values: Floats) -> Decision:
        kind = self._decision.dtype
        if kind == np.bool_:
            return values > 0
        if kind.kind in "iu":
            values = values.clip(max(np.iinfo(kind).min, -(2**53)), min(np.iinfo(kind).max, 2**53))
        return values.astype(kind)
