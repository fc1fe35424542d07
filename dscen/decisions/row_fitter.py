"""Rows of a panel as the scenarios of each round."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Floats, Integers
from dscen.decisions import probes, tuning
from dscen.decisions.aims import Aims
from dscen.decisions.rounds import Judgement
from dscen.engine import Runner
from dscen.losses.measuring import measure_losses
from dscen.losses.reading import HoldingsLoss, Losses, row_wise
from dscen.matching import Options
from dscen.matching.chooser import Choice
from dscen.matching.costs import ScenarioCosts
from dscen.methods import omp
from dscen.numerics.blas import single_threaded_blas
from dscen.numerics.risk import risk_scale, weighted_cvar
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.numerics.tails.costs import Cost, CostSum, VectorCost
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.tails.search import largest_part
from dscen.passes import scan_panel
from dscen.errors import silenced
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
        self._rng = Stream.PROBES.generator(options.seed)
        self._even_rows = _equally_likely(scan.sample, level)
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
        # Each round has the same doubts, so only the first voices them.
        with silenced("The sketch does not hold") if self._decisions else nullcontext():
            return for_original_panel(
                self._latest,
                self._runner.panel.source.sketched,
                kept_extremes=bool(self._options.keep_extremes),
            )

    def judge(self, decision: Floats, index: pd.Index | None, *, is_last: bool) -> Judgement:
        runner, scan, latest = self._runner, self._scan, self._latest
        self._decisions.append(decision)
        function = probes.decision_loss(self._loss, decision, index)
        levels, next_aims = np.array([self._level or 0.0]), None
        with single_threaded_blas():
            sample = row_wise(function, self._even_rows).T
            if not is_last:
                aims = self._next_aims(index)
                n_tail_rows = 0 if scan.whole else tuning.REFILL_ROWS
                key = int(self._rng.integers(2**63))
                next_aims = aims.statistic(runner.panel.n_variables, n_tail_rows, key)
                self._tail_start = aims.tail_start
            found = measure_losses(
                runner, Losses(function, (0,)), levels, sample, scan.total_weight, next_aims
            )
            claimed = weighted_cvar(function(latest.points), latest.weights, levels)
        if next_aims is not None:
            self._learn(found.alongside["hinges"], found.alongside["tail"].weighted(1.0))
        return Judgement(claimed.item(), found.cvars.item(), found.spread.deviation.item())

    def _learn(self, hinges: Hinges, tail: Rows) -> None:
        # The probes of holdings pass through all earlier decisions, so they need no memory.
        earlier = [] if self._loss is None else self._hinges[: tuning.MEMORY - 1]
        self._hinges = [hinges, *earlier]
        shares = tail.weights / self._scan.total_weight
        self._choice = self._choice.with_candidates(tail.weighing(shares))

    def _next_aims(self, index: pd.Index | None) -> Aims:
        losses: Callable[[Floats], Floats]
        if self._loss is None:
            self._move_centre()
            holdings, shares = probes.around_holdings(
                self._centre, self._decisions, self._even_rows, self._rng
            )
            losses, self._centre_loss = HoldingsLoss(holdings), HoldingsLoss(holdings[:1])
        else:
            copies = probes.around_decision(self._decisions, self._rng)
            losses = probes.DecisionLosses(self._loss, copies, index)
            self._centre_loss = probes.decision_loss(self._loss, copies[0], index)
            shares = np.full(len(copies), 1 / len(copies))
        return Aims.on_sample(losses, shares, self._even_rows, self._level)

    def _move_centre(self) -> None:
        """Move towards the decision as far as the scenarios can be trusted, and at least a bit."""
        decision, sample, latest = self._decisions[-1], self._scan.sample, self._latest
        if len(self._decisions) == 1:  # Equal holdings of the decision's own size.
            self._centre = np.full(len(decision), decision.mean())
        steps = np.linspace(0, 1, 11)
        line = HoldingsLoss(self._centre + steps[:, None] * (decision - self._centre))
        losses, level = line(sample.values), self._level or 0.0
        actual = weighted_cvar(losses, sample.weights, level)
        claimed = weighted_cvar(line(latest.points), latest.weights, level)
        is_off = actual - claimed > tuning.TRUST * risk_scale(actual, losses.std(axis=0))
        trusted = steps[max(int(np.append(is_off, True).argmax()) - 1, 0)]
        step = max(trusted, 1 / (len(self._decisions) + 0.5))
        self._centre = self._centre + step * (decision - self._centre)

    def _fitted_to_probes(self, choice: Choice) -> Choice:
        chooser = self._chooser
        rank = choice.kernel.basis.rank + choice.kernel.terms.n_features
        if chooser.most_atoms(choice) > largest_part(rank):
            # So large a set is built in parts, each of which starts from the fewest atoms.
            choice = replace(choice, atoms=self._fewest_atoms)
        in_tail = self._centre_loss(choice.candidates.values)[:, 0] > self._tail_start
        return chooser.improve(
            choice,
            self._cost_of,
            chances=chooser.chances(choice) * np.where(in_tail, tuning.TAIL_PREFERENCE, 1),
            evenness=tuning.UNEVENNESS_DISCOUNT,
            rng=Stream.CANDIDATES.generator(int(self._rng.integers(2**32))),
        )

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
    priced = replace(hinges, scales=hinges.scales * price**0.5)

    def vectors(indices: Integers) -> Floats:
        # A probe at which the user's loss fails counts for nothing.
        return np.nan_to_num(priced.vectors(candidates[indices]), copy=False)

    return VectorCost(vectors)


def _equally_likely(sample: Rows, level: float | None) -> Floats:
    """Resample weighted rows to equally likely ones, with enough of them in the tail."""
    size = np.clip(tuning.TAIL_ROWS / (1 - (level or 0)), *tuning.RESAMPLE_RANGE)
    size = int(min(size, max(_RESAMPLE_VALUES // sample.values.shape[1], 1024)))
    if len(sample) <= 2 * size and np.ptp(sample.weights) == 0:
        return sample.values
    return sample.resampled(size)
