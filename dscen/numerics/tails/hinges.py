"""Hinges max(p·z − t, 0), whose means fix the CVaR in the direction p."""

from dataclasses import dataclass, replace

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.risk import weighted_cvar
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.threads import share, sharing, strips

TAIL_SIZES = np.array(tuning.TAIL_SIZES)
"""The probability beyond each threshold t."""


@dataclass(frozen=True)
class Directions:
    """Directions in the standardised variables, in groups of like ones."""

    vectors: Floats
    groups: Integers
    shares: Floats
    """The part of the cost that each carries."""


def tail_directions(n_variables: int, own: Floats | None, seed: int) -> Directions:
    """Losses and gains of long-only mixes, long-short mixes, the axes, and the user's own."""
    rng = Stream.TAIL_DIRECTIONS.generator(seed)
    even = rng.dirichlet(np.ones(n_variables), tuning.N_MIXES)
    even[0] = 1 / n_variables
    # Optimisers end at mixes of a few variables, which an even Dirichlet draw never visits.
    density = min(1.0, tuning.HOLDINGS / n_variables)
    sparse = rng.dirichlet(np.full(n_variables, density), tuning.N_MIXES)
    count = min(tuning.MOST_LONG_SHORT, tuning.LONG_SHORT_PER_VARIABLE * n_variables)
    long_short = rng.standard_normal((count, n_variables))
    chosen = np.sort(rng.permutation(n_variables)[: tuning.MOST_AXES])
    axes = (chosen[:, None] == np.arange(n_variables)).astype(float)
    kinds = [
        ("even", -even),
        ("sparse", -sparse),
        ("gains", np.vstack([even[: tuning.N_GAINS], sparse[: tuning.N_GAINS]])),
        ("long-short", long_short),
        ("axes", np.vstack([axes, -axes])),
        *([] if own is None else [("own", -own), ("own", own)]),
    ]
    boost = {"even": np.clip(n_variables, *tuning.EVEN_WIDTHS) / tuning.EVEN_WIDTHS[0]}
    groups = [(vectors, tuning.SHARES[kind] * boost.get(kind, 1)) for kind, vectors in kinds]
    counts = [len(vectors) for vectors, _ in groups]
    shares = np.repeat([share / len(vectors) for vectors, share in groups], counts)
    vectors = np.vstack([vectors for vectors, _ in groups])
    return Directions(vectors, np.repeat(np.arange(len(groups)), counts), shares / shares.sum())


def most_hinges(n_variables: int, n_own: int) -> int:
    random = 2 * (tuning.N_MIXES + tuning.N_GAINS) + tuning.MOST_LONG_SHORT
    return len(TAIL_SIZES) * (random + 2 * (min(n_variables, tuning.MOST_AXES) + n_own))


@dataclass(frozen=True)
class Hinges:
    """Each is centred on its aim, and scaled so that its mean is a relative error of CVaR.

    The arrays are (tail sizes, directions).
    """

    directions: Directions
    thresholds: Floats
    means: Floats
    """The panel's."""
    aims: Floats
    scales: Floats

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), *self.thresholds.shape))

        def fill(part: slice) -> None:
            losses = points[part] @ self.directions.vectors.T
            _fill(losses, self.thresholds, self.aims, self.scales, values[part])

        share(fill, strips(len(points), 256))
        return values.reshape(len(points), self.thresholds.size)

    def unbiased(self, points: Floats, weights: Floats) -> "Hinges":
        """Aim higher by as much as sets like this one fall short.

        CVaR is the minimum over t of t + mean hinge / tail size. A few points with the right hinge
        mean at the panel's t have their own minimum elsewhere, so they understate the risk.
        """
        losses, tails = points @ self.directions.vectors.T, TAIL_SIZES[:, None]
        reached = np.zeros_like(self.thresholds)
        _add_means(losses, weights, self.thresholds, reached, np.zeros(losses.shape[1]))
        shortfall = reached + tails * (
            self.thresholds - weighted_cvar(losses, weights, 1 - TAIL_SIZES)
        )
        relative = shortfall * self.scales
        for group in np.unique(self.directions.groups):
            members = self.directions.groups == group
            relative[:, members] = np.median(relative[:, members], axis=1)[:, None]
        raised = np.divide(relative, self.scales, np.zeros_like(relative), where=self.scales > 0)
        return replace(self, aims=self.means + raised)


def fit_hinges(points: Floats, weights: Floats, directions: Directions) -> Hinges:
    """Hinges for a weighted sample of standardised points."""
    weights, vectors, tails = weights / weights.sum(), directions.vectors, TAIL_SIZES[:, None]
    resample = Rows(np.arange(len(points)), points, weights).resampled(tuning.QUANTILE_ROWS)
    thresholds, means = np.empty((2, len(TAIL_SIZES), len(vectors)))
    variances = np.zeros(len(vectors))

    def fit(some: slice) -> None:
        found = _rough_quantiles(resample, vectors[some])
        sums, squares = np.zeros_like(found), np.zeros(found.shape[1])
        for rows in strips(len(points), 512):
            _add_means(points[rows] @ vectors[some].T, weights[rows], found, sums, squares)
        thresholds[:, some], means[:, some], variances[some] = found, sums, squares

    with sharing():
        share(fit, strips(len(vectors), 128))
    spreads = np.sqrt(variances)
    sizes = np.maximum(thresholds + means / tails, tuning.LEAST_CVAR * spreads)
    sizes[:, spreads <= 1e-7 * np.linalg.norm(vectors, axis=1)] = np.inf
    emphasis = np.array(tuning.EMPHASIS) / np.sum(tuning.EMPHASIS)
    scales = np.sqrt(np.outer(emphasis, directions.shares)) / (tails * sizes)
    return Hinges(directions, thresholds, means, means, scales)


def _rough_quantiles(resample: Floats, vectors: Floats) -> Floats:
    # An evenly weighted resample needs just a sort of values, which is far faster than of indices.
    losses = vectors @ resample.T
    losses.sort(axis=1)
    return losses[:, ((1 - TAIL_SIZES) * tuning.QUANTILE_ROWS).astype(int)].T.copy()


@compiled
def _add_means(
    losses: Floats, weights: Floats, thresholds: Floats, means: Floats, squares: Floats
) -> None:
    for i in range(len(losses)):
        weight = weights[i]
        for k in range(len(squares)):
            squares[k] += weight * losses[i, k] * losses[i, k]
        for level in range(len(thresholds)):
            for k in range(len(squares)):
                excess = losses[i, k] - thresholds[level, k]
                means[level, k] += weight * (0.0 if excess < 0.0 else excess)


@compiled
def _fill(losses: Floats, thresholds: Floats, aims: Floats, scales: Floats, values: Floats) -> None:
    for i in range(len(losses)):
        for level in range(len(thresholds)):
            for k in range(losses.shape[1]):
                excess = losses[i, k] - thresholds[level, k]
                excess = 0.0 if excess < 0.0 else excess
                values[i, level, k] = (excess - aims[level, k]) * scales[level, k]
