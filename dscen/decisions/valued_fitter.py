"""Rounds that value each row at most once for a decision, and keep what `loss` gave.

That serves gradients, a budget, and typical periods. The same rows are valued in every round, so
the differences between decisions have far less noise than their risks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dscen.decisions import tuning
from dscen.decisions.budget import Spending, estimate_afresh
from dscen.decisions.calls import (
    CountedLoss,
    Decision,
    DecisionLosses,
    DecisionReader,
    LossAndGradient,
)
from dscen.decisions.probes import Neighbours, untried_probes
from dscen.decisions.reductions import Reduction
from dscen.decisions.risks import ROUNDING, ProbeRisks, judgement, probe_hinges, risks_and_scales
from dscen.decisions.rounds import Judgement
from dscen.measures.losses import row_wise
from dscen.numerics.arrays import Floats
from dscen.numerics.estimates import Figure
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.numerics.threads import single_threaded_blas


@dataclass(frozen=True)
class _Entry:
    """What one round has learned of the valued rows."""

    losses: Floats
    """(n, p): at the decision, and then at its probes."""
    gradients: Floats
    """(n, k), or their leading components. Without gradients it has no columns."""


class ValuedFitter:
    """Fits the next scenarios to the recent decisions' losses, and to their gradients or probes."""

    def __init__(
        self,
        reduction: Reduction,
        loss: CountedLoss,
        level: float | None,
        spending: Spending | None,
        seed: int,
    ):
        self._reduction, self._loss, self._level = reduction, loss, level
        self._levels = [level] if level is None else [level, None]
        self._spending, self._seed = spending, seed
        self._n_rows = spending.n_rows if spending else None
        self._n_allowed = spending.n_decisions if spending else math.inf
        self._n_rounds, self._rng = 0, Stream.PROBES.generator(seed)
        self._tried: list[Decision] = []
        """All that `loss` has been run with on the valued rows, unless there are neighbours."""
        self.n_atoms, self.reader = reduction.n_atoms, DecisionReader(None)
        self._neighbours = None
        if not loss.has_gradient and spending is None:
            self._neighbours = Neighbours(loss, self._rng)
        self._rows: Rows
        """Those that are valued, which are known once the first scenarios are."""
        self._entries: list[_Entry] = []
        """The latest comes first."""

    @property
    def n_valued(self) -> int:
        return self._loss.n_valued

    @single_threaded_blas()
    def scenarios(self) -> Any:
        if self._entries:
            return self._reduction.fitted(self._rows, self._vectors())
        scenarios = self._reduction.first()
        self._rows = self._reduction.to_value(self._n_rows)
        return scenarios

    def judge(self, answer: Any) -> Judgement:
        self._n_rounds += 1
        probes = self._with_probes(self.reader.read(answer))
        values, every, weights = self._value(probes)
        losses, gradients = np.split(values, [len(probes.decisions)], axis=1)
        is_finite = np.isfinite(losses.sum(axis=0))
        with single_threaded_blas():
            most = max(tuning.LEAST_COMPONENTS, len(self._reduction.chosen))
            entry = _Entry(losses[:, is_finite], _leading(gradients, self._rows.weights, most))
            self._entries = [entry, *self._entries[: tuning.KEPT_ROUNDS - 1]]
            judged, *of_mean = (self._judgement(every, weights, level) for level in self._levels)
        return replace(
            judged,
            unprobed=self._neighbours.unprobed(probes, is_finite) if self._neighbours else "",
            of_mean=of_mean[0] if of_mean else None,
            afresh=None if self._n_rows is None else partial(self._afresh, probes, every.copy()),
            is_last=len(self._tried) >= self._n_allowed,
        )

    def _with_probes(self, decision: Decision) -> DecisionLosses:
        own = DecisionLosses(self._loss, decision[None], self.reader.index)
        if self._neighbours:
            some = self._reduction.pool.rows.values
            row_wise(own, some[: tuning.TRIED_ROWS])
            return self._neighbours.around(decision, own.index, some)
        if self._spending and not self._loss.has_gradient:
            # The rounds to come keep their shares, and the last has no use for probes.
            n_later = self._spending.n_rounds - self._n_rounds
            n_spare = self._spending.n_decisions - len(self._tried) - 1 - n_later
            n_probes = -(-max(n_spare, 0) // n_later) if n_later > 0 else 0
            probes = untried_probes([*self._tried, decision], self._rng)[:n_probes]
            own = replace(own, decisions=np.array([decision, *probes]))
        self._tried += list(own.decisions)
        return own

    def _function(self, probes: DecisionLosses) -> Callable[[Floats], Floats]:
        return LossAndGradient(probes) if self._loss.has_gradient else probes

    def _value(self, probes: DecisionLosses) -> tuple[Floats, Floats, Floats]:
        """Return the valued rows' columns, then the losses and weights that stand for the panel."""
        if self._n_rows is not None:
            values = self._function(probes)(self._rows.values)
            return values, values[:, 0], self._rows.weights
        before = self._loss.n_valued
        found = self._reduction.read(self._function(probes), self._rows.positions)
        self._loss.n_valued = before + len(probes.decisions) * len(found["losses"])
        return found["scores"], found["losses"], found["weights"]

    def _afresh(self, probes: DecisionLosses, losses: Floats) -> Figure:
        assert self._spending is not None
        return estimate_afresh(
            self._function(replace(probes, decisions=probes.decisions[:1])),
            self._rows.values,
            losses,
            self._reduction.pool,
            self._level,
            self._spending.n_fresh,
            Stream.VALUATIONS.generator(self._seed),
        )

    def _compared(self, age: int) -> Floats:
        """Return a round's losses. Without neighbours, the earlier decisions serve the latest."""
        if self._neighbours or age > 0:
            return self._entries[age].losses
        return np.hstack([entry.losses for entry in self._entries])

    def _judgement(self, every: Floats, weights: Floats, level: float | None) -> Judgement:
        """Judge the latest decision, which has these losses on all that was valued."""
        chosen, losses = self._reduction.chosen, self._compared(0)
        places = np.searchsorted(self._rows.positions, chosen.positions)
        actual, scale = risks_and_scales(every[:, None], weights, level)
        if scale <= ROUNDING * abs(actual):
            # The loss is the same on every row, so only its gradient can show a fault.
            losses = np.hstack([losses, losses[:, :1] + self._entries[0].gradients])
        claimed = risks_and_scales(losses[places], chosen.weights, level)[0]
        probes = ProbeRisks(claimed, *risks_and_scales(losses, self._rows.weights, level))
        return judgement(claimed[0].item(), actual.item(), scale.item(), probes)

    def _vectors(self) -> Floats:
        """Give each valued row a centred vector, whose mean squared length is at most 1."""
        weights, blocks = self._rows.weights, []
        for age, entry in enumerate(self._entries):
            losses = self._compared(age)
            for level in self._levels:
                share = tuning.FADING**age * (tuning.MEAN_SHARE if level is None else 1)
                risks, slopes = _risk_terms(losses, entry.gradients, weights, level)
                blocks.append((share, _standardised(risks, weights)))
                blocks.append((share * tuning.GRADIENT_SHARE, _standardised(slopes, weights)))
        total = sum(share for share, block in blocks if block.size) or 1.0
        return np.hstack([np.sqrt(share / total) * block for share, block in blocks])


def _risk_terms(
    losses: Floats, gradients: Floats, weights: Floats, level: float | None
) -> tuple[Floats, Floats]:
    """Return the columns whose means fix the risks, and those that fix the first one's gradient.

    Beside each probe's risk stands its change from the decision's own, which steers the solver.
    """
    hinges = probe_hinges(np.asarray, losses, weights, level)
    terms = hinges.vectors(losses).reshape(len(losses), *hinges.thresholds.shape)
    changes = terms[..., 1:] - terms[..., :1]
    changes[np.abs(changes) <= 1e-12 * np.abs(losses[:, 0]).max()] = 0.0
    risks = np.concatenate([terms, changes], axis=2).reshape(len(losses), -1)
    if level is None:
        return risks, gradients
    # A CVaR's gradient is the mean gradient in the tail, whose edge is softened between the hinges.
    in_tail = (losses[:, :1] > hinges.thresholds[:, 0]).mean(axis=1)
    typical = (weights * in_tail) @ gradients / (weights @ in_tail or 1.0)
    slopes = in_tail[:, None] * (gradients - typical)
    slopes[np.abs(slopes) <= 1e-12 * np.abs(typical)] = 0.0
    return risks, slopes


def _leading(gradients: Floats, weights: Floats, most: int) -> Floats:
    """Keep a long gradient as principal components: the scenarios could match no more of it."""
    if gradients.shape[1] <= most:
        return gradients
    standard = _standardised(gradients, weights)
    sizes, axes = np.linalg.eigh((standard.T * weights) @ standard)
    return standard @ axes[:, sizes > 1e-9][:, -most:]


def _standardised(columns: Floats, weights: Floats) -> Floats:
    """Centre the columns that vary by more than rounding, and give them equal shares."""
    centred = columns - weights @ columns
    spreads = np.sqrt(weights @ centred**2)
    varies = spreads > 1e-12 * np.abs(columns).max(axis=0)
    return centred[:, varies] / (spreads[varies] * np.sqrt(varies.sum()))
