"""Rows of a panel as the scenarios of each round."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dscen.decisions import tuning
from dscen.decisions.probes import (
    Decision,
    DecisionLosses,
    DecisionReader,
    Neighbours,
    around_holdings,
)
from dscen.decisions.risks import (
    AbsoluteDeviation,
    Aims,
    judgement,
    judgement_of_holdings,
    probe_risks,
    risks_and_scales,
)
from dscen.decisions.rounds import Judgement
from dscen.engine import Prepared, Runner, Statistic, Together
from dscen.engine.passes import scan_panel
from dscen.errors import silenced
from dscen.extraction import omp
from dscen.extraction.chooser import Choice
from dscen.extraction.costs import ScenarioCosts
from dscen.extraction.options import Options
from dscen.measures.loss_figures import measure_losses
from dscen.measures.losses import HoldingsLoss, Losses, row_wise
from dscen.numerics.arrays import Floats
from dscen.numerics.risk import weighted_cvar
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.numerics.tails.costs import Cost, CostSum, HingeCost
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.tails.search import largest_part
from dscen.numerics.threads import single_threaded_blas
from dscen.results.from_sketch import for_original_panel
from dscen.results.scenarios import Scenarios

_RESAMPLE_VALUES = 2**23


class RowFitter:
    """Starts from the scenarios of `extract`. One read judges a round and prepares the next."""

    def __init__(
        self,
        runner: Runner,
        options: Options,
        loss: Callable[[Any, Floats], Any] | None,
        level: float | None,
    ):
        self._runner, self._options, self._loss, self._level = runner, options, loss, level
        with single_threaded_blas():
            scan = scan_panel(runner, omp.scan_request(runner.panel.n_variables, options))
            chooser = omp.chooser_for(runner, options, scan)
            self._choice = chooser.pursue(chooser.orthonormal_bases())
        self._scan, self._chooser, self._costs = scan, chooser, ScenarioCosts(chooser, options)
        self._fewest_atoms = self._choice.atoms
        self.n_atoms = len(scan.sample) if scan.whole else scan.n_rows
        self.reader = DecisionReader(runner.panel.variables if loss is None else None)
        self._rng = Stream.PROBES.generator(options.seed)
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

    def scenarios(self) -> Scenarios:
        with single_threaded_blas():
            with self._runner.stage("weights"):
                if self._hinges:
                    self._choice = self._fitted_to_probes(self._choice)
                else:
                    self._choice = self._chooser.improve(self._choice, self._costs.usual)
            self._latest = omp.scenarios_of(self._runner, self._options, self._scan, self._choice)
        # Each round has the same warnings, so only the first gives them.
        with silenced("The sketch does not hold") if self._decisions else nullcontext():
            return for_original_panel(
                self._latest,
                self._runner.panel,
                kept_extremes=bool(self._options.keep_extremes),
            )

    def judge(self, answer: Any) -> Judgement:
        decision, index = self.reader.read(answer), self.reader.index
        latest, level = self._latest, self._level
        self._decisions.append(decision.astype(np.float64))
        function: Callable[[Floats], Floats] = HoldingsLoss(self._decisions[-1][None])
        if self._loss is not None:
            function = DecisionLosses(self._loss, decision[None], index)
        with single_threaded_blas():
            sample = row_wise(function, self._even_rows).T
            aims = self._next_aims(decision, index, function)
            actual, scale, hinges, tail = self._read(Losses(function, (0,)), sample, aims)
            claimed = weighted_cvar(function(latest.points), latest.weights, level or 0.0).item()
            probed = hinges.losses(latest.points)
            risks = probe_risks(hinges, aims.scales, probed, latest.weights, level)
            self._learn(hinges, tail, aims.tail_start)
        if self._neighbours is None:
            crumbs = _risk_of_crumbs(self._decisions[-1], self._scan.sample.values)
            risks = risks.beside(claimed, actual)
            return judgement_of_holdings(claimed, actual, scale, risks, crumbs)
        assert isinstance(hinges.losses, DecisionLosses)
        unprobed = self._neighbours.unprobed(hinges.losses, np.isfinite(risks.actual))
        return judgement(claimed, actual, scale, risks, unprobed)

    def _read(
        self, losses: Losses, sample: Floats, aims: Aims
    ) -> tuple[float, float, Hinges, Rows]:
        """Find the risk and its scale, the hinges with their means, and more rows of the tail."""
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
        found = measure_losses(
            runner, losses, levels, sample, scan.total_weight, Together(statistics)
        )
        risk, gathered = found.cvars.item(), found.alongside
        scale = gathered.get("deviation", risk - found.spread.scaling.mean.item())
        tail = gathered["aims"]["tail"].weighted(1.0)
        tail = tail.weighing(tail.weights / scan.total_weight)
        return risk, scale, gathered["aims"]["hinges"], tail

    def _learn(self, hinges: Hinges, tail: Rows, tail_start: float) -> None:
        # The probes of holdings pass through all earlier decisions, so they need no memory.
        earlier = [] if self._loss is None else self._hinges[: tuning.MEMORY - 1]
        self._hinges, self._tail_start = [hinges, *earlier], tail_start
        self._choice = self._choice.with_candidates(tail)
        if len(tail) and _is_thin(self._level, self._even_rows):
            # The fetched rows stand for the tail far better than the sample's few.
            is_body = self._centre_loss(self._placing.values)[:, 0] <= tail_start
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
        return Aims.on_sample(losses, shares, self._placing, self._level)

    def _move_centre(self) -> None:
        """Move towards the decision as far as the scenarios can be trusted, and at least a bit."""
        decision, sample, latest = self._decisions[-1], self._scan.sample, self._latest
        if len(self._decisions) == 1:  # Equal holdings of the decision's own size.
            self._centre = np.full(len(decision), decision.mean())
        steps = np.linspace(0, 1, 11)
        line = HoldingsLoss(self._centre + steps[:, None] * (decision - self._centre))
        actual, scales = risks_and_scales(line(sample.values), sample.weights, self._level)
        claimed = weighted_cvar(line(latest.points), latest.weights, self._level or 0.0)
        is_off = actual - claimed > tuning.TRUST * scales
        trusted = steps[max(int(np.append(is_off, True).argmax()) - 1, 0)]
        step = max(trusted, 1 / (len(self._decisions) + 0.5))
        self._centre = self._centre + step * (decision - self._centre)

    def _fitted_to_probes(self, choice: Choice) -> Choice:
        chooser = replace(self._chooser, most_rounds=tuning.SEARCH_ROUNDS)
        rank = choice.kernel.basis.rank + choice.kernel.terms.n_features
        if chooser.most_atoms(choice) > largest_part(rank):
            # So large a set is built in parts, each of which starts from the fewest atoms.
            choice = replace(choice, atoms=self._fewest_atoms)
        return chooser.improve(
            choice,
            self._cost_of,
            chances=self._chances(choice),
            evenness=tuning.UNEVENNESS_DISCOUNT,
            rng=Stream.CANDIDATES.generator(int(self._rng.integers(2**32))),
        )

    def _chances(self, choice: Choice) -> Floats:
        """Favour the candidates in the decision's tail, and those that matter to some probe."""
        chances, candidates = self._chooser.chances(choice), choice.candidates.values
        in_tail = self._centre_loss(candidates)[:, 0] > self._tail_start
        if chances[in_tail].any():
            odds = chances[in_tail].sum() / chances.sum()
            chances[in_tail] *= max(tuning.TAIL_PREFERENCE, tuning.TAIL_ODDS * (1 - odds) / odds)
        if self._loss is None:
            return chances
        sizes = np.square(np.nan_to_num(self._hinges[0].vectors(candidates))).sum(axis=1)
        sizes *= choice.candidates.weights * (chances > 0)
        return chances + tuning.UNUSUAL_SHARE * chances.sum() * sizes / (sizes.sum() or 1.0)

    def _cost_of(self, choice: Choice) -> Cost:
        """Price the errors in the probes' risks, and at a discount those that `extract` prices."""
        costs = [
            _probe_cost(hinges, tuning.FADING**age, choice.candidates.values)
            for age, hinges in enumerate(self._hinges)
        ]
        prices = self._costs.moment_prices(choice)
        if self._loss is None:
            prices[1] *= tuning.MEAN_DISCOUNT
            prices[2:] *= tuning.MOMENT_DISCOUNT
        else:
            prices *= tuning.DISCOUNT_BESIDE_FUNCTION
            costs.append(self._costs.of_tails(choice, tuning.DISCOUNT_BESIDE_FUNCTION))
        if prices.any():
            costs.append(self._costs.of_moments(choice, prices))
        return CostSum(costs)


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
