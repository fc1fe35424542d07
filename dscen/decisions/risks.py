"""The risks of a decision and of its probes, on the scenarios and on every row.

Errors in them are relative to a scale that no constant in a loss changes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dscen.decisions import tuning
from dscen.decisions.rounds import Judgement
from dscen.engine import Block, Partial, Prepared, Statistic, Sum, Together
from dscen.engine.passes.summaries import RandomRows, Scored
from dscen.measures.losses import slices
from dscen.numerics.arrays import Floats
from dscen.numerics.risk import weighted_quantile
from dscen.numerics.rows import Rows
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.tails.levels import upper_tails
from dscen.numerics.threads import share, sharing, strips

ROUNDING = 1e-13
"""Risks that differ by less than this share of their size are equal."""
_SOLVER_SLACK = 1e-4
"""A solver may miss its minimum by this share of the scale."""
_FAR_BELOW = 100
"""No row of the panel is taken to lose less than a sample's least, by so many times its range."""
_PROBES_AT_ONCE = 16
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

    share(measure, strips(losses.shape[1], _PROBES_AT_ONCE))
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


def judgement(claimed: float, actual: float, scale: float, probes: ProbeRisks) -> Judgement:
    """Judge a decision under a loss function. At a scale of 0, every probe must agree."""
    noise = ROUNDING * abs(actual)
    if scale <= noise:
        return Judgement(claimed, actual, 0.0, probes.disagreement(), noise=noise)
    is_beaten = bool(np.any(probes.claimed < probes.claimed[0] - _SOLVER_SLACK * scale))
    gain = probes.missed_gain(scale)
    return Judgement(claimed, actual, scale, gain, noise=noise, is_beaten=is_beaten)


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


@dataclass(frozen=True)
class Aims:
    """What the next scenarios aim at: hinges of the probes' losses, with their means on all rows.

    The first probe is the centre, which the others surround.
    """

    hinges: Hinges
    """Their scales make the error of a hinge's mean a relative error of the risk."""
    tail_start: float
    """Rows on which the centre loses more than this are in its tail."""
    scales: Floats
    """What an error in each probe's risk is relative to."""
    mean_scales: Floats | None = None
    """The same for their means, if the last row of hinges is there for those."""

    def _with_means(self, values: Floats, shares: Floats, weights: Floats) -> "Aims":
        """Add hinges so far below these (n, k) losses that each is the loss less a constant."""
        hinges, (means, scales) = self.hinges, risks_and_scales(values, weights, None)
        far_below = values.min(axis=0) - _FAR_BELOW * np.ptp(values, axis=0)
        prices = np.sqrt(tuning.MEAN_SHARE * shares) / _usable(scales, means)
        more = replace(
            hinges,
            tails=np.append(hinges.tails, 1.0),
            thresholds=np.vstack([hinges.thresholds, far_below]),
            means=np.vstack([hinges.means, means - far_below]),
            scales=np.vstack([hinges.scales, prices]),
        )
        return replace(self, hinges=more, mean_scales=scales)

    @classmethod
    def on_sample(
        cls,
        losses: Callable[[Floats], Floats],
        shares: Floats,
        rows: Rows,
        level: float | None,
        with_means: bool,
    ) -> "Aims":
        """Place the hinges on weighted rows. `shares` weigh the probes, which may be NaN."""
        values, weights = losses(rows.values), rows.weights / rows.weights.sum()
        with sharing():
            hinges = probe_hinges(losses, values, weights, level)
            risks, scales = risks_and_scales(values, weights, level)
        # No tail is thinner than one row.
        sizes = np.maximum(hinges.tails, weights.min())[:, None] * _usable(scales, risks)
        priced = replace(hinges, scales=np.sqrt(shares / len(hinges.tails)) / sizes)
        aims = cls(priced, _tail_start(values[:, 0], weights, level), scales)
        return aims._with_means(values, shares, weights) if with_means else aims

    def statistic(self, n_variables: int, n_tail_rows: int, key: int) -> Statistic:
        """Gather the "hinges" with their means over all rows, and a draw from the "tail"."""
        tail = Prepared(self._scored_by_tail, RandomRows(n_variables, n_tail_rows, key))
        both = Together({"hinges": _HingeMeans(self.hinges), "tail": tail})
        return Prepared(self._with_losses, both)

    def _with_losses(self, block: Block) -> Iterator[Scored]:
        for some in slices(block, 8 * self.hinges.thresholds.shape[1]):
            yield Scored(some, self.hinges.losses(some.values))

    def _scored_by_tail(self, rows: Scored) -> Iterator[Scored]:
        yield Scored(rows.block, (rows.scores[:, 0] > self.tail_start).astype(float))


def _usable(scales: Floats, risks: Floats) -> Floats:
    """Make the scales infinite that are mere rounding, so that their errors count for nothing."""
    return np.where(scales > 1e-12 * np.abs(risks), scales, np.inf)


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

    share(place, strips(values.shape[1], _PROBES_AT_ONCE))
    hinges = Hinges.at(losses, tails, thresholds, floor=-np.inf if level is None else 0.0)
    return replace(hinges, means=hinges.sums(values, weights))


def probe_risks(
    aims: Aims, losses: Floats, weights: Floats, level: float | None
) -> tuple[ProbeRisks, ProbeRisks | None]:
    """Set the probes' risks on the scenarios, where they have these losses, beside the panel's.

    Both come from the hinges, by the formula of Rockafellar and Uryasev at its best threshold.
    The probes' means follow, if the aims have those too.
    """
    hinges = aims.hinges
    sums = np.array([hinges.sums(losses, weights), hinges.means])
    claimed, actual = hinges.thresholds + sums / (1 - (level or 0))
    if aims.mean_scales is None:
        return ProbeRisks(claimed.min(axis=0), actual.min(axis=0), aims.scales), None
    risks = ProbeRisks(claimed[:-1].min(axis=0), actual[:-1].min(axis=0), aims.scales)
    claimed, actual = hinges.thresholds[-1] + sums[:, -1]
    return risks, ProbeRisks(claimed, actual, aims.mean_scales)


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


@dataclass(frozen=True)
class AbsoluteDeviation(Sum):
    """It takes blocks of one loss, and needs a guess of its mean.

    The result is exact unless rows lie between the guess and the mean, and then too small by the
    square of the guess's error.
    """

    guess: float

    def start(self) -> Partial:
        return {"sums": np.zeros(5)}

    def add(self, state: Partial, rows: Block) -> Partial:
        gaps = rows.values[:, 0] - self.guess
        terms = np.array([np.ones(len(gaps)), gaps, np.abs(gaps), gaps > 0, gaps < 0])
        state["sums"] += terms.sum(axis=1) if rows.weights is None else terms @ rows.weights
        return state

    def finish(self, total: Partial) -> float:
        _, shift, deviation, above, below = total["sums"] / total["sums"][0]
        # Moving from the guess to the mean brings the rows on that side nearer, and others further.
        nearer = above if shift > 0 else below
        return float(deviation + abs(shift) * (1 - 2 * nearer))
