"""Rounds that fit rows to the risks of probes, which a pass measures on the whole panel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dscen.decisions import tuning
from dscen.decisions.calls import CountedLoss, Decision, DecisionLosses, DecisionReader
from dscen.decisions.probes import Neighbours, around_holdings
from dscen.decisions.reductions import RowReduction, with_unusual_rows
from dscen.decisions.risks import (
    AbsoluteDeviation,
    Aims,
    judgement,
    judgement_of_holdings,
    probe_risks,
    risks_and_scales,
)
from dscen.decisions.rounds import Judgement
from dscen.engine import Prepared, Statistic, Together
from dscen.engine.passes.profile import Sample
from dscen.measures.loss_figures import LossFigures, loss_figures
from dscen.measures.losses import HoldingsLoss, Losses, row_wise
from dscen.measures.narrowing import measure, once, together
from dscen.numerics.arrays import Floats
from dscen.numerics.risk import weighted_cvar
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.numerics.tails.costs import Cost, CostSum, HingeCost
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.threads import single_threaded_blas
from dscen.results.scenarios import Scenarios

_RESAMPLE_VALUES = 2**23


class RowFitter:
    """Starts from the scenarios of `extract`. One read judges a round and prepares the next."""

    def __init__(
        self, reduction: RowReduction, loss: CountedLoss | None, level: float | None, seed: int
    ):
        self._reduction, self._loss, self._level = reduction, loss, level
        runner, scan = self._runner, self._scan = reduction.runner, reduction.scan
        self.n_atoms = reduction.n_atoms
        self.reader = DecisionReader(runner.panel.variables if loss is None else None)
        self._rng = Stream.PROBES.generator(seed)
        self._even_rows = _equally_likely(scan.sample, level)
        self._placing = _placing_rows(scan.sample, self._even_rows, level)
        """The weighted rows on which hinges are placed."""
        self._neighbours = None if loss is None else Neighbours(loss, self._rng)
        self._decisions: list[Floats] = []
        self._hinges: list[Hinges] = []
        """Those of the recent rounds' probes, the latest first."""
        self._centre = np.zeros(runner.panel.n_variables)
        self._centre_loss: Callable[[Floats], Floats] = HoldingsLoss(self._centre[None])
        self._tail_start = np.inf

    @property
    def n_valued(self) -> int:
        return self._loss.n_valued if self._loss else 0

    @single_threaded_blas()
    def scenarios(self) -> Scenarios:
        if not self._hinges:
            return self._reduction.first()
        candidates = self._reduction.choice.candidates.values
        costs = [
            _probe_cost(hinges, tuning.FADING**age, candidates)
            for age, hinges in enumerate(self._hinges)
        ]
        rng = Stream.CANDIDATES.generator(int(self._rng.integers(2**32)))
        return self._reduction.improved(
            CostSum(costs), self._chances(), tuning.SEARCH_ROUNDS, rng, self._loss is None
        )

    @single_threaded_blas()
    def judge(self, answer: Any) -> Judgement:
        decision, index = self.reader.read(answer), self.reader.index
        chosen, level = self._reduction.chosen, self._level
        self._decisions.append(decision.astype(np.float64))
        function: Callable[[Floats], Floats] = HoldingsLoss(self._decisions[-1][None])
        if self._loss is not None:
            function = DecisionLosses(self._loss, decision[None], index)
        sample = row_wise(function, self._even_rows).T
        aims = self._next_aims(decision, index, function)
        found, alongside = self._read(Losses(function, (0,)), sample, aims)
        aims = replace(aims, hinges=alongside["aims"]["hinges"])
        self._learn(aims, alongside["aims"]["tail"].weighted(1.0))

        actual, mean = found.cvars.item(), found.spread.scaling.mean.item()
        scale, own = alongside.get("deviation", actual - mean), function(chosen.values)
        claimed = weighted_cvar(own, chosen.weights, level or 0.0).item()
        probes = aims.hinges.losses
        risks, means = probe_risks(aims, probes(chosen.values), chosen.weights, level)
        if self._neighbours is None:
            crumbs = _risk_of_crumbs(self._decisions[-1], self._scan.sample.values)
            risks = risks.beside(claimed, actual)
            judged = judgement_of_holdings(claimed, actual, scale, risks, crumbs)
        else:
            assert isinstance(probes, DecisionLosses)
            unprobed = self._neighbours.unprobed(probes, np.isfinite(risks.actual))
            judged = replace(judgement(claimed, actual, scale, risks), unprobed=unprobed)
        if means is not None:
            of_mean = judgement((chosen.weights @ own).item(), mean, means.scales[0].item(), means)
            judged = replace(judged, of_mean=of_mean)
        return replace(judged, precision=found.cvar_errors.item())

    def _read(self, losses: Losses, sample: Floats, aims: Aims) -> tuple[LossFigures, Any]:
        """Find the risk, and alongside it the "aims" and, for the mean loss, its "deviation"."""
        runner, scan = self._runner, self._scan
        n_tail_rows, key = 0 if scan.whole else tuning.REFILL_ROWS, int(self._rng.integers(2**63))
        statistics: dict[str, Statistic] = {
            "aims": aims.statistic(runner.panel.n_variables, n_tail_rows, key)
        }
        if self._level is None:
            guess = np.average(
                losses.function(scan.sample.values)[:, 0], weights=scan.sample.weights
            )
            statistics["deviation"] = Prepared(losses.of_block, AbsoluteDeviation(float(guess)))
        levels = np.array([self._level or 0.0])
        n_valued, n_passes = self.n_valued, runner.stats()["passes"]
        figures = loss_figures(losses, levels, Sample(sample, scan.total_weight))
        found = measure(runner, together({"own": figures, "others": once(Together(statistics))}))
        if self._loss is not None:
            # Every pass values the decision. The first also values the probes, and the deviation.
            n_calls = runner.stats()["passes"] - n_passes + len(aims.scales) + (self._level is None)
            self._loss.n_valued = n_valued + n_calls * runner.tally.used
        return found["own"], found["others"]

    def _learn(self, aims: Aims, tail: Rows) -> None:
        # The probes of holdings pass through all earlier decisions, so they need no memory.
        earlier = [] if self._loss is None else self._hinges[: tuning.MEMORY - 1]
        self._hinges, self._tail_start = [aims.hinges, *earlier], aims.tail_start
        tail = tail.weighing(tail.weights / self._scan.total_weight)
        self._reduction.choice = self._reduction.choice.with_candidates(tail)
        if len(tail) and _is_thin(self._level, self._even_rows):
            # The fetched rows stand for the tail far better than the sample's few.
            is_body = self._centre_loss(self._placing.values)[:, 0] <= aims.tail_start
            self._placing = self._placing[is_body] + tail

    def _next_aims(
        self, decision: Decision, index: pd.Index | None, function: Callable[[Floats], Floats]
    ) -> Aims:
        losses: Callable[[Floats], Floats]
        if self._neighbours is None:
            self._move_centre()
            holdings, shares = around_holdings(
                self._centre, self._decisions, self._even_rows, self._rng
            )
            losses, self._centre_loss = HoldingsLoss(holdings), HoldingsLoss(holdings[:1])
        else:
            losses = self._neighbours.around(decision, index, self._even_rows)
            self._centre_loss = function
            shares = np.full(len(losses.decisions), 1 / len(losses.decisions))
        with_means = self._loss is not None and self._level is not None
        return Aims.on_sample(losses, shares, self._placing, self._level, with_means)

    def _move_centre(self) -> None:
        """Move towards the decision as far as the scenarios can be trusted, and at least a bit."""
        decision, sample, latest = self._decisions[-1], self._scan.sample, self._reduction.chosen
        if len(self._decisions) == 1:  # Equal holdings of the decision's own size.
            self._centre = np.full(len(decision), decision.mean())
        steps = np.linspace(0, 1, 11)
        line = HoldingsLoss(self._centre + steps[:, None] * (decision - self._centre))
        actual, scales = risks_and_scales(line(sample.values), sample.weights, self._level)
        claimed = weighted_cvar(line(latest.values), latest.weights, self._level or 0.0)
        is_off = actual - claimed > tuning.TRUST * scales
        trusted = steps[max(int(np.append(is_off, True).argmax()) - 1, 0)]
        step = max(trusted, 1 / (len(self._decisions) + 0.5))
        self._centre = self._centre + step * (decision - self._centre)

    def _chances(self) -> Floats:
        """Favour the candidates in the decision's tail, and those that matter to some probe."""
        choice = self._reduction.choice
        chances, candidates = self._reduction.chooser.chances(choice), choice.candidates.values
        in_tail = self._centre_loss(candidates)[:, 0] > self._tail_start
        if chances[in_tail].any():
            odds = chances[in_tail].sum() / chances.sum()
            chances[in_tail] *= max(tuning.TAIL_PREFERENCE, tuning.TAIL_ODDS * (1 - odds) / odds)
        if self._loss is None:
            return chances
        vectors = np.nan_to_num(self._hinges[0].vectors(candidates))
        return with_unusual_rows(chances, choice.candidates.weights, vectors)


def _probe_cost(hinges: Hinges, price: float, candidates: Floats) -> Cost:
    return HingeCost(replace(hinges, scales=hinges.scales * price**0.5), candidates)


def _risk_of_crumbs(holdings: Floats, rows: Floats) -> float:
    """Bound the risk of what a solver leaves in other assets when it means to hold only cash."""
    sizes, ranges = np.abs(holdings), np.ptp(rows, axis=0)
    is_cash = not ranges[sizes > tuning.CRUMB * sizes.max()].any()
    return float(sizes @ ranges) if is_cash else 0.0


def _is_thin(level: float | None, even_rows: Floats) -> bool:
    """Tell whether too few of the equally likely rows lie in the tail to place hinges."""
    return (1 - (level or 0)) * len(even_rows) < tuning.FEWEST_TAIL_ROWS


def _placing_rows(sample: Rows, even_rows: Floats, level: float | None) -> Rows:
    if _is_thin(level, even_rows):
        return sample
    count = len(even_rows)
    return Rows(np.arange(count), even_rows, np.full(count, 1 / count))


def _equally_likely(sample: Rows, level: float | None) -> Floats:
    """Resample weighted rows to equally likely ones, with enough of them in the tail."""
    size = np.clip(tuning.TAIL_ROWS / (1 - (level or 0)), *tuning.RESAMPLE_RANGE)
    size = int(min(size, max(_RESAMPLE_VALUES // sample.values.shape[1], 1024)))
    if len(sample) <= 2 * size and np.ptp(sample.weights) == 0:
        return sample.values
    return sample.resampled(size)
