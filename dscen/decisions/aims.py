"""What the next scenarios aim at: the risks of some probe decisions, over every row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dscen.decisions import tuning
from dscen.decisions.gaps import PROBES_AT_ONCE, ProbeRisks, risks_and_scales
from dscen.engine import Block, Partial, Prepared, Statistic, Sum, Together
from dscen.engine.passes.summaries import RandomRows, Scored
from dscen.measures.losses.reading import slices
from dscen.numerics.arrays import Floats
from dscen.numerics.risk import weighted_quantile
from dscen.numerics.rows import Rows
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.tails.levels import upper_tails
from dscen.numerics.threads import share, sharing, strips


@dataclass(frozen=True)
class Aims:
    """Hinges of the probes' losses. The first probe is the centre, which the others surround."""

    hinges: Hinges
    """Their scales make the error of a hinge's mean a relative error of the risk."""
    tail_start: float
    """Rows on which the centre loses more than this are in its tail."""
    scales: Floats
    """What an error in each probe's risk is relative to."""

    @classmethod
    def on_sample(
        cls, losses: Callable[[Floats], Floats], shares: Floats, rows: Rows, level: float | None
    ) -> "Aims":
        """Place the hinges on weighted rows. `shares` weigh the probes, which may be NaN."""
        values, weights = losses(rows.values), rows.weights / rows.weights.sum()
        with sharing():
            hinges = probe_hinges(losses, values, weights, level)
            risks, scales = risks_and_scales(values, weights, level)
        usable = scales > 1e-12 * np.abs(risks)
        # No tail is thinner than one row.
        sizes = np.maximum(hinges.tails, weights.min())[:, None] * np.where(usable, scales, np.inf)
        priced = replace(hinges, scales=np.sqrt(shares / len(hinges.tails)) / sizes)
        return cls(priced, _tail_start(values[:, 0], weights, level), scales)

    def statistic(self, n_variables: int, n_tail_rows: int, key: int) -> Statistic:
        """Gather the "hinges" with their means over all rows, and a draw from the "tail"."""
        tail = Prepared(self._scored_by_tail, RandomRows(n_variables, n_tail_rows, key))
        both = Together({"hinges": _HingeMeans(self.hinges), "tail": tail})
        return Prepared(self._with_losses, both)

    def _with_losses(self, block: Block) -> Iterator[Scored]:
        for part in slices(block, 8 * self.hinges.thresholds.shape[1]):
            yield Scored(part, self.hinges.losses(part.values))

    def _scored_by_tail(self, rows: Scored) -> Iterator[Scored]:
        yield Scored(rows.block, (rows.scores[:, 0] > self.tail_start).astype(float))


def _tail_start(losses: Floats, weights: Floats, level: float | None) -> float:
    """Find a value that the tail exceeds, even if it is thinner than a row or all at a cap."""
    tail = min(0.5, tuning.CANDIDATE_TAIL * (0.05 if level is None else 1 - level))
    count = min(tuning.FEWEST_CANDIDATES, len(losses) // 2)
    start = min(float(weighted_quantile(losses, weights, 1 - tail)), np.sort(losses)[-1 - count])
    below_cap = losses[losses < losses.max()]
    return min(start, below_cap.max()) if len(below_cap) else start


def probe_hinges(
    losses: Callable[[Floats], Floats], values: Floats, weights: Floats, level: float | None
) -> Hinges:
    """Place hinges around the level, with their means on (n, k) losses of these probabilities.

    For the mean, where the level is `None`, a hinge is the loss less a constant.
    """
    factors = np.ones(1) if level is None else np.array(tuning.TAIL_FACTORS)
    tails = np.minimum((1 - (level or 0)) * factors, 1)
    thresholds = np.empty((len(tails), values.shape[1]))

    def place(some: slice) -> None:
        by_probe = np.ascontiguousarray(values[:, some].T)
        means = by_probe[:, 0] + (by_probe - by_probe[:, :1]) @ weights
        if level is None:
            thresholds[:, some] = means
            return
        quantiles, greatest = upper_tails(by_probe, weights, tails)[0], by_probe.max(axis=1)
        lowered = greatest - np.outer(tuning.DEPTHS, greatest - means)
        thresholds[:, some] = np.where(quantiles < greatest, quantiles, lowered)

    share(place, strips(values.shape[1], PROBES_AT_ONCE))
    hinges = Hinges.at(losses, tails, thresholds, floor=-np.inf if level is None else 0.0)
    return replace(hinges, means=hinges.sums(values, weights))


def probe_risks(
    hinges: Hinges, scales: Floats, losses: Floats, weights: Floats, level: float | None
) -> ProbeRisks:
    """Set the probes' risks on the scenarios, where they have these losses, beside the panel's.

    Both come from the hinges, by the formula of Rockafellar and Uryasev at its best threshold.
    """
    claimed, actual = (
        np.min(hinges.thresholds + means / (1 - (level or 0)), axis=0)
        for means in (hinges.sums(losses, weights), hinges.means)
    )
    return ProbeRisks(claimed, actual, scales)


@dataclass(frozen=True)
class _HingeMeans(Sum):
    """It takes rows with their losses as scores, and finishes as the hinges with exact means."""

    hinges: Hinges

    def start(self) -> Partial:
        return {"sums": np.zeros(self.hinges.means.shape), "mass": np.zeros(())}

    def add(self, state: Partial, rows: Scored) -> Partial:
        block, losses = rows
        weights = np.ones(len(losses)) if block.weights is None else block.weights
        self.hinges.add_sums(losses, weights, state["sums"])
        state["mass"] += weights.sum()
        return state

    def finish(self, total: Partial) -> Hinges:
        return replace(self.hinges, means=total["sums"] / total["mass"])
