"""Typical periods as the scenarios of each round."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Floats, Integers
from dscen.decisions import probes, tuning
from dscen.decisions.aims import probe_hinges
from dscen.decisions.rounds import Judgement
from dscen.engine import Partial, Prepared, Progress, Statistic, Together
from dscen.engine.statistic import Listing
from dscen.losses.reading import row_wise
from dscen.numerics.blas import single_threaded_blas
from dscen.numerics.risk import weighted_cvar
from dscen.numerics.streams import Stream
from dscen.panel import Panel
from dscen.passes.summaries import BestRows, Scored
from dscen.periods.batches import Batch, as_paths, read_periods
from dscen.periods.options import Options
from dscen.periods.result import Periods
from dscen.periods.typical import PeriodReduction

_TRIED_PERIODS = 8


@dataclass(frozen=True)
class _WithLosses:
    """Gives the regular periods of a batch their losses, one for each probe, as scores."""

    losses: Callable[[Floats], Floats]

    def __call__(self, batch: Batch) -> Iterator[Scored]:
        for block in batch.regular_periods():
            paths = block.values.reshape(len(block.values), batch.timeline.steps, -1)
            yield Scored(block, self.losses(paths))


@dataclass(frozen=True)
class _EveryLoss(Listing):
    def entries(self, rows: Scored) -> Partial:
        return {"losses": rows.scores}


def _scored_by_first_loss(rows: Scored) -> Iterator[Scored]:
    yield Scored(rows.block, rows.scores[:, 0])


def _period_losses(losses: Callable[[Floats], Floats], n_values: int) -> Statistic:
    """Gather "every" regular period's losses, and the periods "worst" for the first probe."""
    worst = BestRows(n_values, tuning.REFILL_PERIODS, distinct=False)
    both = Together({"every": _EveryLoss(), "worst": Prepared(_scored_by_first_loss, worst)})
    return Prepared(_WithLosses(losses), both)


class PeriodFitter:
    """Starts from `typical_periods`. A round reads the panel for the map, and to judge."""

    def __init__(
        self,
        panel: Panel,
        options: Options,
        loss: Callable[[Any, Floats], Any],
        level: float | None,
        progress: Callable[[Progress], None] | None,
    ):
        with single_threaded_blas():
            reduction = PeriodReduction(panel, options, progress)
        self._reduction, self._loss, self._level = reduction, loss, level
        self._regular = np.flatnonzero(reduction.survey.timeline.regular)
        self.n_atoms = len(self._regular)
        self._rng = Stream.PROBES.generator(options.seed)
        self._decisions: list[Floats] = []
        self._probed: list[Floats] = []
        """The regular periods' losses at each round's probes, the latest first."""

    def scenarios(self) -> Periods:
        with single_threaded_blas():
            self._latest = self._reduction.choose(self._gram() if self._probed else None)
        return self._latest

    def judge(self, decision: Floats, index: pd.Index | None, *, is_last: bool) -> Judgement:
        reduction, latest = self._reduction, self._latest
        self._decisions.append(decision)
        probed = decision[None] if is_last else probes.around_decision(self._decisions, self._rng)
        timeline, tried = reduction.survey.timeline, reduction.candidates.paths[:_TRIED_PERIODS]
        statistic = _period_losses(probes.DecisionLosses(self._loss, probed, index), tried[0].size)
        with single_threaded_blas():
            row_wise(probes.decision_loss(self._loss, decision, index), tried)
            found = read_periods(reduction.runner, timeline, statistic, "losses")
            reduction.admit(as_paths(found["worst"].rows, timeline.steps))
        losses = found["every"]["losses"]
        self._probed = [losses, *self._probed[: tuning.MEMORY - 1]]
        own, level = losses[:, 0], self._level or 0.0
        claimed = weighted_cvar(own[self._places(latest.positions)], latest.weights, level)
        actual = weighted_cvar(own, np.full(len(own), 1 / len(own)), level)
        return Judgement(claimed.item(), actual.item(), float(own.std()))

    def _gram(self) -> Floats:
        """Add to the ordinary cost a much larger one for missing the risks of the probes."""
        candidates = self._reduction.candidates
        places = self._places(candidates.positions)
        shares = tuning.FADING ** np.arange(len(self._probed))
        vectors = np.hstack(
            [
                np.sqrt(share / shares.sum()) * _vectors(losses, self._level)[places]
                for share, losses in zip(shares, self._probed, strict=True)
            ]
        )
        size = candidates.gram.diagonal().mean() or 1.0
        return tuning.ORDINARY_PERIODS * candidates.gram + size * (vectors @ vectors.T)

    def _places(self, positions: Integers) -> Integers:
        return np.searchsorted(self._regular, positions)


def _vectors(losses: Floats, level: float | None) -> Floats:
    """Give each period a centred vector, of mean squared length 1 unless the losses never vary.

    It holds each probe's risk, and its change from the decision's own, which steers the solver.
    """
    losses = losses[:, np.isfinite(losses).all(axis=0)]
    hinges = probe_hinges(np.asarray, np.sort(losses, axis=0), level)
    terms = hinges.vectors(losses).reshape(len(losses), *hinges.thresholds.shape)
    vectors = np.concatenate([terms, terms[..., 1:] - terms[..., :1]], axis=2)
    vectors = vectors.reshape(len(losses), -1)
    vectors -= vectors.mean(axis=0)
    spreads = vectors.std(axis=0)
    varies = spreads > 1e-12 * np.abs(losses[:, 0]).max()
    return vectors[:, varies] / (spreads[varies] * np.sqrt(varies.sum()))
