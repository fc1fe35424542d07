"""Typical periods as the scenarios of each round."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.decisions import tuning
from dscen.decisions.probes import DecisionLosses, DecisionReader, Neighbours
from dscen.decisions.risks import judgement, probe_hinges, probe_risks, risks_and_scales
from dscen.decisions.rounds import Judgement
from dscen.engine import Partial, Prepared, Progress, Statistic, Together
from dscen.engine.panel import Panel
from dscen.engine.passes.summaries import BestRows, Scored
from dscen.engine.statistic import Listing
from dscen.measures.losses import row_wise
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.risk import weighted_cvar
from dscen.numerics.streams import Stream
from dscen.numerics.threads import single_threaded_blas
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
        self.n_atoms, self.reader = len(self._regular), DecisionReader(None)
        self._neighbours = Neighbours(loss, Stream.PROBES.generator(options.seed))
        self._probed: list[Floats] = []
        """The regular periods' losses at each round's probes, the latest first."""

    def scenarios(self) -> Periods:
        with single_threaded_blas():
            self._latest = self._reduction.choose(self._gram() if self._probed else None)
        return self._latest

    def judge(self, answer: Any) -> Judgement:
        decision, index = self.reader.read(answer), self.reader.index
        reduction, latest, level = self._reduction, self._latest, self._level
        timeline, paths = reduction.survey.timeline, reduction.candidates.paths
        with single_threaded_blas():
            row_wise(DecisionLosses(self._loss, decision[None], index), paths[:_TRIED_PERIODS])
            probes = self._neighbours.around(decision, index, paths)
            statistic = _period_losses(probes, paths[0].size)
            found = read_periods(reduction.runner, timeline, statistic, "losses")
            reduction.admit(as_paths(found["worst"].rows, timeline.steps))
        losses = found["every"]["losses"]
        self._probed = [losses, *self._probed[: tuning.MEMORY - 1]]
        chosen, even = losses[self._places(latest.positions)], _even(losses)
        risks, scales = risks_and_scales(losses, even, level)
        hinges = probe_hinges(np.asarray, losses, even, level)
        return judgement(
            weighted_cvar(chosen[:, 0], latest.weights, level or 0.0).item(),
            risks[0].item(),
            scales[0].item(),
            probe_risks(hinges, scales, chosen, latest.weights, level),
            self._neighbours.unprobed(probes, np.isfinite(losses).all(axis=0)),
        )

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


def _even(losses: Floats) -> Floats:
    return np.full(len(losses), 1 / len(losses))


def _vectors(losses: Floats, level: float | None) -> Floats:
    """Give each period a centred vector, of mean squared length 1 unless the losses never vary.

    It holds each probe's risk, and its change from the decision's own, which steers the solver.
    """
    losses = losses[:, np.isfinite(losses).all(axis=0)]
    hinges = probe_hinges(np.asarray, losses, _even(losses), level)
    terms = hinges.vectors(losses).reshape(len(losses), *hinges.thresholds.shape)
    vectors = np.concatenate([terms, terms[..., 1:] - terms[..., :1]], axis=2)
    vectors = vectors.reshape(len(losses), -1)
    vectors -= vectors.mean(axis=0)
    spreads = vectors.std(axis=0)
    varies = spreads > 1e-12 * np.abs(losses[:, 0]).max()
    return vectors[:, varies] / (spreads[varies] * np.sqrt(varies.sum()))
