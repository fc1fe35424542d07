"""The random portfolios and books of options whose tails a set of scenarios should keep."""

from dataclasses import dataclass

import numpy as np

from dscen.numerics import steps
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.tails.hinges import Hinges, Projection
from dscen.numerics.tails.levels import TailSizes, upper_tails
from dscen.numerics.threads import share, sharing, strips


@dataclass(frozen=True)
class Directions:
    """Directions in the standardised variables, in families of like ones."""

    vectors: Floats
    families: Integers
    shares: Floats
    """The part of the cost that each carries."""


def tail_directions(
    n_variables: int, own: Floats | None, seed: int, *, far: bool = False
) -> Directions:
    """Draw losses and gains of long-only mixes, long-short mixes and axes; add the user's own.

    For `far` levels there are more long-short ones.
    """
    rng = Stream.TAIL_DIRECTIONS.generator(seed)
    even = rng.dirichlet(np.ones(n_variables), tuning.N_MIXES)
    even[0] = 1 / n_variables
    # Optimisers end at mixes of a few variables, which an even Dirichlet draw never visits.
    density = min(1.0, tuning.HOLDINGS / n_variables)
    sparse = rng.dirichlet(np.full(n_variables, density), tuning.N_MIXES)
    count = min(tuning.MOST_LONG_SHORT, tuning.LONG_SHORT_PER_VARIABLE * n_variables)
    times, boost = (tuning.MORE_LONG_SHORT, tuning.LONG_SHORT_BOOST) if far else (1, 1.0)
    long_short = rng.standard_normal((times * count, n_variables))
    chosen = np.sort(rng.permutation(n_variables)[: tuning.MOST_AXES])
    axes = (chosen[:, None] == np.arange(n_variables)).astype(float)
    even_boost = np.clip(n_variables, *tuning.EVEN_WIDTHS) / tuning.EVEN_WIDTHS[0]
    gains = np.vstack([even[: tuning.N_GAINS], sparse[: tuning.N_GAINS]])
    families = [
        (-even, tuning.SHARES["even"] * even_boost),
        (-sparse, tuning.SHARES["sparse"]),
        (gains, tuning.SHARES["gains"]),
        (long_short, tuning.SHARES["long-short"] * boost),
        (np.vstack([axes, -axes]), tuning.SHARES["axes"]),
    ]
    if own is not None:
        families += [(-own, tuning.SHARES["own"]), (own, tuning.SHARES["own"])]
    counts = [len(vectors) for vectors, _ in families]
    shares = np.repeat([share / len(vectors) for vectors, share in families], counts)
    vectors = np.vstack([vectors for vectors, _ in families])
    return Directions(vectors, np.repeat(np.arange(len(families)), counts), shares / shares.sum())


def most_hinges(n_variables: int, n_own: int, tail_sizes: TailSizes, *, far: bool = False) -> int:
    """Bound the number of hinges from above."""
    long_short = tuning.MOST_LONG_SHORT * (tuning.MORE_LONG_SHORT if far else 1)
    random = 2 * (tuning.N_MIXES + tuning.N_GAINS) + long_short
    return len(tail_sizes.sizes) * (random + 2 * (min(n_variables, tuning.MOST_AXES) + n_own))


def fit_hinges(
    sample: Rows,
    scaling: Scaling,
    directions: Directions,
    tail_sizes: TailSizes,
    moments: Floats | None = None,
) -> Hinges:
    """Place hinges on a weighted sample, scaled so that their errors are relative ones of CVaR.

    Given the panel's standardised `moments`, each direction is moved to their mean and variance.
    """
    points, weights = scaling.standardise(sample.values), sample.weights / sample.weights.sum()
    vectors, tails = directions.vectors, np.array(tail_sizes.sizes)
    resample = points
    if len(points) > tuning.QUANTILE_ROWS or np.ptp(weights) > 0:
        resample = Rows(sample.positions, points, weights).resampled(tuning.QUANTILE_ROWS)
    thresholds, means = np.empty((2, len(tails), len(vectors)))
    variances = np.zeros(len(vectors))
    is_far = tails < tuning.LEAST_ROUGH_TAIL

    def fit(some: slice) -> None:
        quantiles = _rough_quantiles(resample, vectors[some], tails)
        if is_far.any():
            quantiles[is_far] = portfolio_tails(points, weights, vectors[some], tails[is_far])[0]
        hinges = Hinges.at(np.asarray, tails, quantiles)
        sums = np.zeros(hinges.thresholds.shape)
        for rows in strips(len(points), 512):
            losses = points[rows] @ vectors[some].T
            hinges.add_sums(losses, weights[rows], sums)
            variances[some] += weights[rows] @ np.square(losses, out=losses)
        thresholds[:, some], means[:, some] = hinges.thresholds, sums

    steps.tell(0, 1, next_work=len(points) * len(vectors) * (points.shape[1] + 30))
    with sharing():
        share(fit, strips(len(vectors), 128))
    spreads = np.sqrt(variances)
    cvars = np.maximum(thresholds + means / tails[:, None], tuning.LEAST_CVAR * spreads)
    cvars[:, spreads <= 1e-7 * np.linalg.norm(vectors, axis=1)] = np.inf
    emphasis = np.array(tail_sizes.emphasis) / np.sum(tail_sizes.emphasis)
    scales = np.sqrt(np.outer(emphasis, directions.shares)) / (tails[:, None] * cvars)
    if moments is not None:
        centres = vectors @ (weights @ points)
        ratios = _variances(moments, vectors) / np.maximum(variances - centres**2, 1e-300)
        # A larger gap comes from a rare event that the sample missed, which no scaling restores.
        stretches = np.sqrt(np.clip(ratios, 0.8, 1.25))
        thresholds, means = (thresholds - centres) * stretches, means * stretches
    return Hinges(Projection(scaling, vectors), tails, thresholds, means, scales)


def _variances(moments: Floats, vectors: Floats) -> Floats:
    """Return the variance along each vector, from the moments up to degree 2 around the mean."""
    upper = np.zeros((vectors.shape[1],) * 2)
    upper[np.triu_indices(len(upper))] = moments[len(upper) + 1 :]
    return 2 * np.einsum("ij,ij->i", vectors @ upper, vectors) - vectors**2 @ upper.diagonal()


def portfolio_tails(points: Floats, weights: Floats, vectors: Floats, tails: Floats) -> Floats:
    """Return the VaRs and then the CVaRs of the losses along some vectors: (2, tails, vectors)."""
    found = [
        upper_tails(vectors[some] @ points.T, weights, tails) for some in strips(len(vectors), 16)
    ]
    return np.concatenate(found, axis=2)


def _rough_quantiles(resample: Floats, vectors: Floats, tails: Floats) -> Floats:
    # An evenly weighted resample needs just a sort of values, which is far faster than of indices.
    losses, places = vectors @ resample.T, ((1 - tails) * len(resample)).astype(int)
    losses.partition(places.min(), axis=1)
    losses[:, places.min() :].sort(axis=1)
    return losses[:, places].T


@dataclass(frozen=True)
class OptionBooks:
    """Long-only mixes of payoffs in the standardised variables. It maps rows to their losses."""

    scaling: Scaling
    holdings: Floats
    """(kinds, variables, books). The first kind is linear, and the others have `tuning.STRIKES`."""

    @classmethod
    def draw(cls, scaling: Scaling, seed: int) -> "OptionBooks":
        """Draw books of each kind, of which half hold all variables and half only a few."""
        rng, width = Stream.OPTION_BOOKS.generator(seed), len(scaling.scale)
        shape = (1 + len(tuning.STRIKES), tuning.BOOKS_PER_PAYOFF // 2)
        even = rng.dirichlet(np.ones(width), shape)
        sparse = rng.dirichlet(np.full(width, min(1.0, tuning.BOOK_HOLDINGS / width)), shape)
        return cls(scaling, np.hstack([even, sparse]).transpose(0, 2, 1))

    def __len__(self) -> int:
        return self.holdings.shape[0] * self.holdings.shape[2]

    def __call__(self, rows: Floats) -> Floats:
        points = self.scaling.standardise(rows)
        losses = [-points @ self.holdings[0]]
        for (low, high), holdings in zip(tuning.STRIKES, self.holdings[1:], strict=True):
            losses.append(np.abs(points - points.clip(low, high)) @ holdings)
        return np.hstack(losses)
