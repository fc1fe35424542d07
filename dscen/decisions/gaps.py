"""How far a round of `refine` is from converging, on a scale that no constant in a loss changes."""

import math
from dataclasses import dataclass

import numpy as np

from dscen.numerics.arrays import Floats
from dscen.numerics.tails.levels import upper_tails
from dscen.numerics.threads import share, strips

ROUNDING = 1e-13
"""Risks that differ by less than this share of their size are equal."""
PROBES_AT_ONCE = 16
"""The losses of so many stay in the cache while they are sorted."""


def risks_and_scales(losses: Floats, weights: Floats, level: float | None) -> tuple[Floats, Floats]:
    """Return the risks of (n, k) losses, and what errors in them are relative to.

    That is the CVaR less the mean, or where the level is `None` the mean absolute deviation.
    """
    shares = weights / weights.sum()
    risks, scales = np.empty((2, losses.shape[1]))

    def measure(some: slice) -> None:
        centred = np.subtract(losses[:, some].T, losses[0, some, None], order="C")
        offsets = centred @ shares
        centred -= offsets[:, None]
        risks[some] = losses[0, some] + offsets
        if level is None:
            scales[some] = np.abs(centred) @ shares
        else:
            scales[some] = upper_tails(centred, shares, np.array([1 - level]))[1][0]
            risks[some] += scales[some]

    share(measure, strips(losses.shape[1], PROBES_AT_ONCE))
    return risks, scales


@dataclass(frozen=True)
class ProbeRisks:
    """Some probes' risks on the scenarios and on the panel. The first probe is the decision."""

    claimed: Floats
    actual: Floats
    scales: Floats

    def beside(self, claimed: float, actual: float) -> "ProbeRisks":
        """Put a decision first, where the probes surround another centre."""
        members = zip((claimed, actual, 0.0), (self.claimed, self.actual, self.scales), strict=True)
        return ProbeRisks(*(np.append(first, rest) for first, rest in members))

    def missed_gain(self, scale: float) -> float:
        """Return the most that a probe gains on the panel, among those that the scenarios reject.

        It is relative to `scale`, or if that is 0 to the probe's own. A probe that gains on the
        scenarios too shows no fault of theirs: `solve` must have had its reasons against it.
        """
        gains, is_rejected = self.actual[0] - self.actual, self.claimed >= self.claimed[0]
        return self._largest(np.where(is_rejected, gains, 0.0), scale or self.scales)

    def disagreement(self) -> float:
        """Return the largest error in a probe's risk, relative to its own scale."""
        return self._largest(np.abs(self.claimed - self.actual), self.scales)

    def _largest(self, gaps: Floats, scales: Floats | float) -> float:
        # A probe at which the loss failed has NaN, and so no gap that counts.
        counts = gaps > 10 * ROUNDING * np.abs(self.actual)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.max(np.where(counts, gaps / np.maximum(scales, 0.0), 0.0)))


@dataclass(frozen=True)
class Judgement:
    """A decision's risk on the scenarios and on the panel, and what its probes have shown."""

    claimed: float
    actual: float
    scale: float
    probe_gap: float
    """How far the probes speak against the scenarios."""
    unprobed: str = ""
    """What could not be probed, as the end of a sentence."""
    noise: float = 0.0
    """Differences up to this size mean nothing."""

    def gap(self, before: float, tolerance: float) -> float:
        """Return the round's gap, given the actual risk of the round before."""
        change = max(abs(self.claimed - self.actual), abs(self.actual - before))
        gap = 0.0
        if change > self.noise:
            gap = change / self.scale if self.scale else math.inf
        return max(gap, self.probe_gap) if self.probe_gap > tolerance else gap


def judgement(
    claimed: float, actual: float, scale: float, probes: ProbeRisks, unprobed: str
) -> Judgement:
    """Judge a decision under a loss function. At a scale of 0, every probe must agree."""
    noise = ROUNDING * abs(actual)
    if scale <= noise:
        return Judgement(claimed, actual, 0.0, probes.disagreement(), unprobed, noise)
    return Judgement(claimed, actual, scale, probes.missed_gain(scale), unprobed, noise)


def judgement_of_holdings(
    claimed: float, actual: float, scale: float, probes: ProbeRisks, crumbs: float
) -> Judgement:
    """Judge holdings, of which a risk up to `crumbs` is only the solver's imprecision.

    Their probes are too many for all to agree, so at a scale of 0 none may hide a gain.
    """
    noise = ROUNDING * abs(actual) + crumbs
    if scale <= noise:
        return Judgement(claimed, actual, 0.0, probes.missed_gain(0.0), noise=noise)
    return Judgement(claimed, actual, scale, 0.0, noise=noise)
