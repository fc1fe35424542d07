"""What the next scenarios aim at: the risks of some probe decisions, over every row."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from dscen.arrays import Floats
from dscen.decisions import tuning
from dscen.engine import Block, Partial
from dscen.losses.reading import slices
from dscen.numerics.compiled import compiled
from dscen.numerics.risk import risk_scale
from dscen.passes import Ranking, Shortlist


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
class AimPass:
    """Sums the hinges, and draws candidates from the centre's tail."""

    aims: Aims
    tail: Ranking
    key: int
    name: str = "aims"

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        aims, tail = self.aims, Shortlist(self.tail)
        sums, mass, thresholds = np.zeros(aims.means.shape), np.zeros(()), aims.thresholds.copy()
        for part in (part for block in blocks for part in slices(block, 8 * len(sums.T))):
            losses = np.ascontiguousarray(aims.losses(part.values))
            weights = np.ones(len(losses)) if part.weights is None else part.weights.copy()
            _add_hinges(losses, weights, thresholds, aims.floor, sums)
            mass += weights.sum()
            tail.draw(part, (losses[:, 0] > aims.cut).astype(float), self.key)
        return tail.result() | {"hinges": sums, "mass": mass}

    def combine(self, left: Partial, right: Partial) -> Partial:
        sums = {key: left[key] + right[key] for key in ("hinges", "mass")}
        return self.tail.combine(left, right) | sums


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
