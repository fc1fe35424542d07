"""What the next scenarios aim at: the risks of some probe decisions, over every row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dscen.arrays import Floats
from dscen.decisions import tuning
from dscen.engine import Block, Partial, Prepared, Statistic, Sum, Together
from dscen.losses.reading import slices
from dscen.numerics.risk import risk_scale
from dscen.numerics.tails.hinges import Hinges
from dscen.passes.summaries import RandomRows, Scored


@dataclass(frozen=True)
class Aims:
    """Hinges of the probes' losses. The first probe is the centre, which the others surround."""

    hinges: Hinges
    """Their scales make the error of a hinge's mean a relative error of the risk."""
    tail_start: float
    """Rows on which the centre loses more than this are in its tail."""

    @classmethod
    def on_sample(
        cls, losses: Callable[[Floats], Floats], shares: Floats, rows: Floats, level: float | None
    ) -> "Aims":
        """Place the hinges on equally likely rows. `shares` weigh the probes, which may be NaN."""
        ordered = np.sort(losses(rows).T, axis=1).T
        hinges = probe_hinges(losses, ordered, level)
        means = hinges.sums(ordered, np.full(len(rows), 1 / len(rows)))
        spread, tails = ordered.std(axis=0), hinges.tails[:, None]
        sizes = tails * risk_scale(hinges.thresholds + means / tails, spread)
        usable = (sizes > 0) & (spread > 1e-12 * np.abs(hinges.thresholds))
        scales = np.sqrt(shares / len(tails)) / np.where(usable, sizes, np.inf)
        tail = min(0.5, tuning.CANDIDATE_TAIL * (0.05 if level is None else 1 - level))
        tail_start = float(ordered[min(int((1 - tail) * len(rows)), len(rows) - 1), 0])
        return cls(replace(hinges, means=means, scales=scales), tail_start)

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


def probe_hinges(
    losses: Callable[[Floats], Floats], ordered: Floats, level: float | None
) -> Hinges:
    """Place hinges around the level, given equally likely losses that ascend in each column.

    For the mean, where the level is `None`, a hinge is the loss less a constant.
    """
    if level is None:
        return Hinges.at(losses, np.ones(1), ordered.mean(axis=0)[None], floor=-np.inf)
    tails = np.minimum((1 - level) * np.array(tuning.TAIL_FACTORS), 1)
    places = np.minimum((1 - tails) * len(ordered), len(ordered) - 1).astype(int)
    return Hinges.at(losses, tails, ordered[places])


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
