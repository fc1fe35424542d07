"""What the next scenarios aim at: the risks of some probe decisions, over every row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dscen.arrays import Floats
from dscen.decisions import tuning
from dscen.engine import Block, Partial, Statistic
from dscen.losses.reading import slices
from dscen.numerics.compiled import compiled
from dscen.numerics.risk import risk_scale
from dscen.numerics.rows import Rows
from dscen.passes.summaries import RandomRows, Scored


@dataclass(frozen=True)
class Aims:
    """Hinges of the probes' losses. For the mean, a hinge is the loss less a constant.

    The arrays are (thresholds, probes). The first probe is the centre.
    """

    losses: Callable[[Floats], Floats]
    thresholds: Floats
    floor: float
    """Of a hinge: 0, or for the mean none."""
    means: Floats
    scales: Floats
    """They make the error of a hinge's mean a relative error of the risk."""
    cut: float
    """Rows on which the centre loses more are in its tail."""

    @classmethod
    def on_sample(
        cls, losses: Callable[[Floats], Floats], shares: Floats, rows: Floats, level: float | None
    ) -> "Aims":
        """From equally likely rows. `shares` weigh the probes. A probe may fail, with NaN."""
        ordered = np.sort(losses(rows).T, axis=1).T
        if level is None:
            tails, floor, thresholds = np.ones(1), -np.inf, ordered.mean(axis=0)[None]
        else:
            tails, floor = np.minimum((1 - level) * np.array(tuning.TAIL_FACTORS), 1), 0.0
            thresholds = ordered[np.minimum((1 - tails) * len(rows), len(rows) - 1).astype(int)]
        means = np.array([np.maximum(ordered - t, floor).mean(axis=0) for t in thresholds])
        spread = ordered.std(axis=0)
        sizes = tails[:, None] * risk_scale(thresholds + means / tails[:, None], spread)
        usable = (sizes > 0) & (spread > 1e-12 * np.abs(thresholds))
        scales = np.sqrt(shares / len(tails)) / np.where(usable, sizes, np.inf)
        tail = min(0.5, tuning.CANDIDATE_TAIL * (0.05 if level is None else 1 - level))
        cut = float(ordered[min(int((1 - tail) * len(rows)), len(rows) - 1), 0])
        return cls(losses, np.ascontiguousarray(thresholds), floor, means, scales, cut)

    def __call__(self, rows: Floats) -> Floats:
        """A vector for each row, whose weighted sum is zero where the aims are met."""
        hinges = np.maximum(self.losses(rows)[:, None] - self.thresholds, self.floor)
        hinges -= self.means
        hinges *= self.scales
        return np.nan_to_num(hinges, copy=False).reshape(len(rows), self.scales.size)

    def over_all_rows(self, partial: Partial) -> "Aims":
        return replace(self, means=partial["hinges"] / partial["mass"])


@dataclass(frozen=True)
class AimPass(Statistic):
    """Sums the hinges, and draws candidates from the centre's tail."""

    aims: Aims
    tail: RandomRows

    def start(self) -> dict[str, Any]:
        sums = {"hinges": np.zeros(self.aims.means.shape), "mass": np.zeros(())}
        return {"sums": sums, "tail": self.tail.start()}

    def add(self, state: dict[str, Any], rows: Block) -> dict[str, Any]:
        aims, sums, thresholds = self.aims, state["sums"], self.aims.thresholds.copy()
        for part in slices(rows, 8 * aims.means.shape[1]):
            losses = np.ascontiguousarray(aims.losses(part.values))
            weights = np.ones(len(losses)) if part.weights is None else part.weights.copy()
            _add_hinges(losses, weights, thresholds, aims.floor, sums["hinges"])
            sums["mass"] += weights.sum()
            in_tail = (losses[:, 0] > aims.cut).astype(float)
            state["tail"] = self.tail.add(state["tail"], Scored(part, in_tail))
        return state

    def pack(self, state: dict[str, Any]) -> Partial:
        return self.tail.pack(state["tail"]) | state["sums"]

    def merge(self, left: Partial, right: Partial) -> Partial:
        sums = {key: left[key] + right[key] for key in ("hinges", "mass")}
        return self.tail.merge(left, right) | sums

    def finish(self, total: Partial) -> tuple[Aims, Rows]:
        return self.aims.over_all_rows(total), self.tail.finish(total).weighted(1.0)


@compiled
def _add_hinges(
    losses: Floats, weights: Floats, thresholds: Floats, floor: float, sums: Floats
) -> None:
    for i in range(len(losses)):
        loss, weight = losses[i], weights[i]
        for level in range(len(thresholds)):
            threshold, total = thresholds[level], sums[level]
            for k in range(len(loss)):
                excess = loss[k] - threshold[k]
                total[k] += weight * (floor if excess < floor else excess)  # NaN stays NaN.
