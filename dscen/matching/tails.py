"""Spending the freedom that the held means leave: on the tails, and on the other moments."""

from dataclasses import replace
from functools import partial

import numpy as np

from dscen.arrays import Floats
from dscen.matching.counts import degrees
from dscen.matching.method import MOST_MOMENTS, Options, is_wide
from dscen.matching.selection import Selection
from dscen.numerics.moments import n_monomials
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import Cost, HingeCost, MomentCost
from dscen.numerics.tails.hinges import Hinges, fit_hinges, tail_directions
from dscen.numerics.tails.search import Held, TailSearch
from dscen.passes import Scan


def held_means(scan: Scan, selection: Selection) -> Held:
    terms = selection.kernel.terms
    return Held.by_kernel(selection.kernel, scan.means_of(terms), partial(scan.gap, terms.degree))


def tail_search(scan: Scan, selection: Selection, seed: int) -> TailSearch:
    # As likely as a row is in the panel, with far rows over-drawn.
    appeal = scan.importance(selection.pool.values) * selection.pool.weights
    rng = Stream.CANDIDATES.generator(seed)
    return TailSearch(held_means(scan, selection), selection.pool, appeal, rng)


def tail_cost(scan: Scan, options: Options, price: float = 1.0) -> Cost:
    own = None if options.directions is None else options.directions * scan.scaling.scale
    directions = tail_directions(len(scan.scaling.scale), own, options.seed)
    points = scan.scaling.standardise(scan.sample.values)
    hinges = fit_hinges(points, scan.sample.weights, directions)
    if is_wide(len(scan.scaling.scale)) and not scan.whole:
        hinges = _calibrated(hinges, scan, points)
    return HingeCost(scan.scaling, replace(hinges, scales=hinges.scales * price**0.5))


def _calibrated(hinges: Hinges, scan: Scan, points: Floats) -> Hinges:
    """Give each direction the panel's mean and variance: a wide panel's sample is small."""
    vectors, weights = hinges.directions.vectors, scan.sample.weights / scan.sample.weights.sum()
    means, squares = vectors @ (weights @ points), np.zeros(len(vectors))
    for first in range(0, len(points), 1024):
        part = slice(first, first + 1024)
        squares += weights[part] @ (points[part] @ vectors.T - means) ** 2
    upper = np.zeros((points.shape[1],) * 2)
    upper[np.triu_indices(len(upper))] = scan.standard_moments[len(upper) + 1 :]
    exact = 2 * np.einsum("ij,ij->i", vectors @ upper, vectors) - vectors**2 @ upper.diagonal()
    # A larger gap comes from a rare event that the sample missed, which no scaling restores.
    ratios = np.sqrt(np.clip(exact / np.maximum(squares, 1e-300), 0.8, 1.25))
    thresholds, scaled = (hinges.thresholds - means) * ratios, hinges.means * ratios
    return replace(hinges, thresholds=thresholds, means=scaled, aims=scaled)


def moment_prices(scan: Scan, held_degree: int, ranks: dict[int, int], room: int) -> Floats:
    """For each degree. A price rises without bound towards the count that holds its moments, so
    there is no cliff at that count."""
    prices, width = np.zeros(2 * scan.order + 1), len(scan.scaling.scale)
    for degree in (degree for degree in degrees(scan.order) if degree > held_degree):
        moments = scan.standard_moments[: n_monomials(width, degree)]
        base = tuning.WIDE_MOMENT_PRICE if len(moments) > MOST_MOMENTS else tuning.MOMENT_PRICE
        base = tuning.MEAN_PRICE / width if degree == 1 else base / float(moments @ moments)
        prices[1 : degree + 1] += base / (1 - room / max(ranks[degree], room + 1)) ** 2
    return prices


def moment_cost(scan: Scan, prices: Floats) -> Cost:
    return MomentCost(scan.scaling, scan.standard_moments, prices)
