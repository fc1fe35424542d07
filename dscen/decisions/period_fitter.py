"""Typical periods as the scenarios of each round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Floats, Integers
from dscen.decisions import probes, tuning
from dscen.decisions.rounds import Judgement
from dscen.engine import Partial, Progress
from dscen.losses.reading import row_wise
from dscen.numerics.blas import single_threaded_blas
from dscen.numerics.risk import weighted_cvar
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.panel import Panel
from dscen.periods.batches import Batch, measure
from dscen.periods.options import Options
from dscen.periods.result import Periods
from dscen.periods.typical import Chooser

_TRIED_PERIODS = 8


@dataclass(frozen=True)
class _PeriodLosses:
    """The losses of every regular period, and the paths of those worst for the first decision."""

    losses: Callable[[Floats], Floats]

    def of(self, batch: Batch) -> Partial:
        if not batch.regular.any():
            return {}
        positions, paths = batch.numbers[batch.regular], batch.paths(batch.regular)
        losses = self.losses(paths)
        worst = {"worst": positions, "worst_paths": paths, "worst_losses": losses[:, 0]}
        return {"positions": positions, "losses": losses} | worst

    def merge(self, parts: Sequence[Partial]) -> Partial:
        total = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        top = np.lexsort((total["worst"], -total["worst_losses"]))[: tuning.REFILL_PERIODS]
        return total | {key: total[key][top] for key in total if key.startswith("worst")}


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
            chooser = Chooser(panel, options, progress)
        self._chooser, self._loss, self._level = chooser, loss, level
        self._regular = np.flatnonzero(chooser.survey.timeline.regular)
        self.n_atoms = len(self._regular)
        self._rng = Stream.PROBES.generator(options.seed)
        self._decisions: list[Floats] = []
        self._probed: list[Floats] = []
        """The regular periods' losses at each round's probes, the latest first."""

    def scenarios(self) -> Periods:
        with single_threaded_blas():
            self._latest = self._chooser.choose(self._gram() if self._probed else None)
        return self._latest

    def judge(self, decision: Floats, index: pd.Index | None, *, is_last: bool) -> Judgement:
        chooser, latest = self._chooser, self._latest
        self._decisions.append(decision)
        probed = decision[None] if is_last else probes.around_decision(self._decisions, self._rng)
        wanted = _PeriodLosses(probes.DecisionLosses(self._loss, probed, index))
        with single_threaded_blas():
            tried = chooser.candidates.paths[:_TRIED_PERIODS]
            row_wise(probes.decision_loss(self._loss, decision, index), tried)
            found = measure(chooser.runner, chooser.survey.timeline, "losses", it=wanted)["it"]
            chooser.admit(Rows(found["worst"], found["worst_paths"], found["worst_losses"]))
        losses = found["losses"][np.argsort(found["positions"])]
        self._probed = [losses, *self._probed[: tuning.MEMORY - 1]]
        own, level = losses[:, 0], self._level or 0.0
        claimed = weighted_cvar(own[self._places(latest.positions)], latest.weights, level)
        actual = weighted_cvar(own, np.full(len(own), 1 / len(own)), level)
        return Judgement(claimed.item(), actual.item(), float(own.std()))

    def _gram(self) -> Floats:
        """The ordinary cost, beside a much larger one for missing the risks of the probes."""
        candidates = self._chooser.candidates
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
    """For each period, centred, and of mean squared length 1 unless the losses never vary.

    Beside each probe's risk they hold its change from the decision's own, which steers the solver.
    """
    terms = losses[:, None, np.isfinite(losses).all(axis=0)]
    if level is not None:
        tails = np.minimum((1 - level) * np.array(tuning.TAIL_FACTORS), 1)
        terms = np.maximum(terms - np.quantile(terms[:, 0], 1 - tails, axis=0), 0.0)
    vectors = np.concatenate([terms, terms[..., 1:] - terms[..., :1]], axis=2)
    vectors = vectors.reshape(len(losses), -1)
    vectors -= vectors.mean(axis=0)
    spreads = vectors.std(axis=0)
    varies = spreads > 1e-12 * np.abs(losses[:, 0]).max()
    return vectors[:, varies] / (spreads[varies] * np.sqrt(varies.sum()))
