"""The *probes* of a decision: others near it, whose risks the scenarios must have too.

An optimiser goes where the scenarios are too kind. Fitting them at its earlier answers alone only
moves it to the next hole, so the probes cover a neighbourhood. Under a loss function they are few:
copies of the decision, and its idle entries raised from 0. Holdings are cheap, and get hundreds.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from dscen.decisions import tuning
from dscen.decisions.calls import Decision, DecisionLosses
from dscen.errors import DscenError
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.phrases import listing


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
        largest = _largest(self._decisions)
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


def untried_probes(decisions: list[Decision], rng: np.random.Generator) -> list[Decision]:
    """Return probes of the last decision for a budget, which can spare no valuations to try them.

    The first raises the entries that are idle in all these decisions, if any are.
    """
    decision, is_real = decisions[-1], decisions[-1].dtype.kind == "f"
    raised = decision.astype(np.float64)
    size = (tuning.JITTER * np.abs(raised).max() or 1.0) if is_real else 1.0
    raised[np.all([_is_idle(one) for one in decisions], axis=0)] = size
    probes = (
        _typed(one, decision) for one in (raised, *_copies(decision, _largest(decisions), rng))
    )
    return [probe for probe in probes if not np.array_equal(probe, decision)]


def _largest(decisions: list[Decision]) -> Floats:
    """An entry of 0 takes its size and its sign from the rounds in which it was not."""
    earlier = np.array(decisions, dtype=np.float64)
    return np.take_along_axis(earlier, np.abs(earlier).argmax(axis=0)[None], 0)[0]


def _typed(values: Floats, decision: Decision) -> Decision:
    kind = decision.dtype
    if kind == np.bool_:
        return values > 0
    if kind.kind in "iu":
        values = values.clip(max(np.iinfo(kind).min, -(2**53)), min(np.iinfo(kind).max, 2**53))
    return values.astype(kind)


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
        for probe in (_typed(one, self._decision) for one in (values, balanced)):
            is_new = not np.array_equal(probe, self._decision)
            if is_new and self._tried(probe, self._rows[: tuning.TRIED_ROWS]) is not None:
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


def around_holdings(
    centre: Floats, decisions: list[Floats], rows: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return holdings, the centre first, and their shares of the cost.

    The `rows` are equally likely ones of the panel.
    """
    centred = rows - rows.mean(axis=0)

    def lengths(holdings: Floats) -> Floats:
        losses = centred @ holdings.T
        return np.sqrt(np.einsum("ij,ij->j", losses, losses) / len(losses))

    steps = _random_changes(centre, decisions[-tuning.RECENT :], centred, rng)
    radius = tuning.RADIUS if len(decisions) > 1 else tuning.FIRST_RADIUS
    size = lengths(centre[None])[0] or lengths(np.array([np.ones(len(centre)), *decisions])).max()
    reach = radius * size * np.sqrt(rng.random(len(steps))) / np.maximum(lengths(steps), 1e-300)
    near = centre + steps * reach[:, None]
    lines = [centre + step * (end - centre) for end in decisions for step in tuning.LINE_STEPS]
    line_shares = np.full(len(lines) + 1, tuning.LINE_SHARE / (len(lines) + 1))
    shares = np.append(line_shares, np.full(len(near), (1 - tuning.LINE_SHARE) / len(near)))
    return np.vstack([centre, *lines, near]), shares


def _random_changes(
    centre: Floats, recent: list[Floats], centred: Floats, rng: np.random.Generator
) -> Floats:
    """Change any of the free holdings, and away from the bound for a few of the others.

    Among hundreds of assets most rest on a bound, and no count could cover all their changes.
    """
    count, width = tuning.N_NEIGHBOURS, len(centre)
    resting = np.zeros(width, dtype=bool)
    if recent:
        resting = np.all([_on_bound(decision) for decision in recent], axis=0)
    free, steps = np.flatnonzero(~resting), np.zeros((count, width))
    if not len(free):
        return rng.standard_normal((count, width))
    # Evenly in the metric of the covariance, so that spreads between like assets count too.
    scale = centred[:, free].std(axis=0)
    standard = centred[:, free] / np.where(scale > 0, scale, np.inf)
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    roots = np.sqrt(np.where(variances > 1e-9 * variances[-1], variances, np.inf))
    draws = rng.standard_normal((count, len(free))) / roots / np.sqrt(len(free))
    steps[:, free] = draws @ axes.T / np.where(scale > 0, scale, np.inf)
    if resting.any():
        others, deviations = np.flatnonzero(resting), centred.std(axis=0)
        deviations[deviations == 0] = np.inf
        is_funded = abs(centre.sum()) > 0.1 * np.abs(centre).sum()
        for step in steps[count // 4 :]:
            joining = rng.choice(others, min(len(others), int(rng.integers(1, 4))), replace=False)
            amounts = rng.random(len(joining)) / deviations[joining]
            step *= rng.random()
            step[joining] += amounts
            if is_funded:  # Paid for by selling the rest.
                step -= amounts.sum() * centre / centre.sum()
    return steps


def _on_bound(decision: Floats) -> Flags:
    """Tell which entries rest on a lower bound: several that share the least value."""
    least = decision <= decision.min() + 1e-5 * np.abs(decision).max()
    return least & (least.sum() > 1)
