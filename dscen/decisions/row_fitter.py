"""Rows of a panel as the scenarios of each round."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Floats
from dscen.decisions import probes, tuning
from dscen.decisions.aims import AimPass, Aims
from dscen.decisions.rounds import Judgement
from dscen.engine import Runner
from dscen.losses.measuring import measure_losses
from dscen.losses.reading import HoldingsLoss, Losses, row_wise
from dscen.matching import Options
from dscen.matching.counts import find_reach, hold_most
from dscen.matching.tails import moment_cost, moment_prices, tail_cost, tail_search
from dscen.methods import omp
from dscen.numerics.blas import single_threaded_blas
from dscen.numerics.moments.accuracy import EXACT
from dscen.numerics.risk import risk_scale, weighted_cvar
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.numerics.tails.costs import Cost, CostSum, VectorCost
from dscen.numerics.tails.search import largest_part
from dscen.passes.summaries import RandomRows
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
            scan = self._scan = omp.scan_for(runner, options)
            self._room = int(omp.room_for(runner.panel, options, scan))
            self._reach = find_reach(scan, self._room, runner.tally.used)
            self._selection = hold_most(runner, scan, self._reach, self._room, options.seed)
        self.n_atoms = len(scan.sample) if scan.whole else runner.tally.used
        self._rng = Stream.PROBES.generator(options.seed)
        self._even = _resample(scan.sample, level)
        self._notes = list(runner.notes)
        self._atoms, self._tail = self._selection.atoms, scan.kept[:0]
        self._decisions: list[Floats] = []
        self._aims: list[Aims] = []
        """The latest first."""
        self._centre = np.zeros(runner.panel.n_variables)
        self._centre_loss: Callable[[Floats], Floats] = HoldingsLoss(self._centre[None])

    def scenarios(self) -> Scenarios:
        runner, scan, selection = self._runner, self._scan, self._selection
        runner.notes = list(self._notes)
        with single_threaded_blas():
            with runner.stage("weights"):
                if not self._aims:
                    self._atoms = omp.keep_tails(
                        runner, self._options, scan, selection, self._reach
                    )
                elif selection.gap <= EXACT and len(self._atoms) + len(scan.kept) < self.n_atoms:
                    self._atoms = self._fitted()
            degree = selection.kernel.terms.degree
            self._latest = omp.finished(
                runner, self._options, scan, self._atoms, degree, self._reach
            )
        return self._latest

    def judge(self, decision: Floats, index: pd.Index | None, *, is_last: bool) -> Judgement:
        runner, scan, latest = self._runner, self._scan, self._latest
        self._decisions.append(decision)
        function = probes.decision_loss(self._loss, decision, index)
        with single_threaded_blas():
            sample = row_wise(function, self._even).T
            aims, aim_pass = None if is_last else self._next_aims(index), None
            if aims is not None:
                size = 0 if scan.whole else tuning.REFILL_ROWS
                tail = RandomRows(runner.panel.n_variables, size, int(self._rng.integers(2**63)))
                aim_pass = AimPass(aims, tail)
            levels = np.array([self._level or 0.0])
            found = measure_losses(
                runner, Losses(function, (0,)), levels, sample, scan.total_weight, aim_pass
            )
            claimed = weighted_cvar(function(latest.points), latest.weights, levels)
        if found.alongside is not None:
            aims, drawn = found.alongside
            earlier = [] if self._loss is None else self._aims[: tuning.MEMORY - 1]
            self._aims = [aims, *earlier]
            self._tail = drawn.weighing(drawn.weights / scan.total_weight)
        return Judgement(claimed.item(), found.cvars.item(), found.spread.deviation.item())

    def _next_aims(self, index: pd.Index | None) -> Aims:
        losses: Callable[[Floats], Floats]
        if self._loss is None:
            self._move_centre()
            holdings, shares = probes.around_holdings(
                self._centre, self._decisions, self._even, self._rng
            )
            losses, self._centre_loss = HoldingsLoss(holdings), HoldingsLoss(holdings[:1])
        else:
            copies = probes.around_decision(self._decisions, self._rng)
            losses = probes.DecisionLosses(self._loss, copies, index)
            self._centre_loss = probes.decision_loss(self._loss, copies[0], index)
            shares = np.full(len(copies), 1 / len(copies))
        return Aims.on_sample(losses, shares, self._even, self._level)

    def _move_centre(self) -> None:
        """Towards the decision, as far as the scenarios can be trusted, and at least a little."""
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

    @cached_property
    def _ordinary_costs(self) -> list[Cost]:
        scan, degree = self._scan, self._selection.kernel.terms.degree
        prices = moment_prices(scan, degree, self._reach.ranks, self._room)
        if self._loss is not None:
            costs = [tail_cost(scan, self._options, tuning.FUNCTION_PRICE)]
            prices *= tuning.FUNCTION_PRICE
        else:
            costs = []
            prices[1] *= tuning.MEAN_PRICE
            prices[2:] *= tuning.MOMENT_PRICE
        return costs + [moment_cost(scan, prices)] * bool(prices.any())

    def _fitted(self) -> Rows:
        scan, selection, latest = self._scan, self._selection, self._aims[0]
        costs: list[Cost] = [
            VectorCost(replace(aims, scales=aims.scales * tuning.FADING ** (age / 2)))
            for age, aims in enumerate(self._aims)
        ]
        pool = (selection.pool + self._tail).merged()
        seed = int(self._rng.integers(2**32))
        search = tail_search(scan, replace(selection, pool=pool), seed)
        in_tail = self._centre_loss(pool.values)[:, 0] > latest.cut
        appeal = search.appeal * np.where(in_tail, tuning.TAIL_APPEAL, 1)
        search = replace(search, appeal=appeal, evenness=tuning.EVENNESS)
        start = self._atoms if self._room <= largest_part(search.held.rank) else selection.atoms
        return search.run(CostSum([*costs, *self._ordinary_costs]), scan.kept, start, self._room)


def _resample(sample: Rows, level: float | None) -> Floats:
    """Equally likely rows in place of weighted ones."""
    size = np.clip(tuning.TAIL_ROWS / (1 - (level or 0)), *tuning.RESAMPLE_RANGE)
    size = int(min(size, max(_RESAMPLE_VALUES // sample.values.shape[1], 1024)))
    if len(sample) <= 2 * size and np.ptp(sample.weights) == 0:
        return sample.values
    return sample.resampled(size)
