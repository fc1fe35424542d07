"""Periods as candidates of the chooser: their means are held, and each weighs at least a period."""

from dataclasses import dataclass

import numpy as np

from dscen.engine.passes import Scan
from dscen.engine.passes.importance import Importance
from dscen.extraction.chooser import Choice, Chooser
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.kernel import Terms
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling
from dscen.numerics.tails.costs import GramCost
from dscen.periods import tuning
from dscen.periods.transport import whole_shares

_WHOLE = 1e-9
"""A count so near a whole number is that number."""


@dataclass(frozen=True)
class Chosen:
    """The typical periods, by their ascending indices among the candidates."""

    indices: Integers
    weights: Floats
    gap: float
    """The worst error of a series' mean, in its standard deviations."""


def select(
    gram: Floats, means: Floats, kept: Integers, count: int, least: float, rng: np.random.Generator
) -> Chosen:
    """Choose `count` candidates, the kept among them, whose weights w ≥ least make wᵀ·gram·w small.

    The weighted `means` are zero where such a set is found, and else as near as their price says.
    """
    count = min(count, len(gram))
    periods = Rows(np.arange(len(means)), means, np.full(len(means), least))
    others = periods[np.setdiff1d(periods.positions, kept)]
    scan = _as_scan(others if len(others) else periods, periods[kept])
    # Rounds are cheap here, since all inner products are known.
    chooser = Chooser(scan, count, seed=0, ends_early=False)
    exact = chooser.pursue(chooser.orthonormal_bases())
    has_choice = len(kept) < count < len(gram)

    def search(start: Choice, costs: Floats) -> Integers:
        if not has_choice:
            return _filled(kept, costs, count)
        order = start.candidates.positions
        cost, lengths = GramCost(costs[order].take(order, axis=1)), costs.diagonal()[order]
        chances = np.sqrt(lengths + lengths[len(kept) :].mean() + 1e-300)
        chances[: len(kept)] = 0.0
        attempts = tuning.RESTARTS if count <= tuning.FEW_PERIODS else 1
        found = chooser.improve(start, lambda _: cost, chances=chances, attempts=attempts, rng=rng)
        return _filled(found.rows.positions, costs, count)

    def weigh(indices: Integers, costs: Floats, held_degree: int) -> Chosen:
        own = costs[np.ix_(indices, indices)]
        weights = chooser.weights_above(least, means[indices], own, held_degree)
        gap = max(np.abs(weights @ means[indices]).max(), abs(weights.sum() - 1))
        return Chosen(indices, weights, float(gap))

    if has_choice and exact.degree == 1 and exact.gap <= EXACT:
        # An exact set may need a weight below the least one. More even sets are tried then.
        for ridge in tuning.ADDED_RIDGES:
            # Prices that differ a little lead each try to another set.
            prices = ridge * rng.uniform(0.5, 1.5, len(gram)) * gram.diagonal().mean() / count
            even = gram + np.diag(prices)
            chosen = weigh(search(exact, even), gram, held_degree=1)
            if chosen.gap <= EXACT:
                return chosen
    priced = _with_means(gram, means, tuning.INEXACT_MEAN_PRICE)
    loose = chooser.pursue(chooser.orthonormal_bases(highest_degree=0))
    indices = search(loose, priced)
    # The means can be exact by luck, as when the candidates repeat.
    chosen = weigh(indices, gram, held_degree=1)
    return chosen if chosen.gap <= EXACT else weigh(indices, priced, held_degree=0)


def whole_counts(chosen: Chosen, gram: Floats, means: Floats, total: int) -> Integers:
    """Round each weight up or down to whole periods, so that the errors cancel in the means.

    It starts from the nearest whole numbers, and moves one period at a time while that gains.
    """
    own = chosen.indices
    if len(own) == total:
        return np.ones(total, np.int64)
    costs = _with_means(gram[np.ix_(own, own)], means[own], tuning.ROUNDED_MEAN_PRICE)
    exact = np.maximum(chosen.weights * total, 1)
    counts = 1 + whole_shares(exact - 1, total - len(own))
    for _ in range(tuning.MOST_MOVES):
        errors = counts - exact
        givers, takers = np.flatnonzero(errors > _WHOLE), np.flatnonzero(errors < -_WHOLE)
        slopes, lengths = 2 * costs @ errors, costs.diagonal()
        changes = (lengths - slopes)[givers, None] + (lengths + slopes)[takers]
        changes -= 2 * costs[np.ix_(givers, takers)]
        if changes.min(initial=0) >= -_WHOLE * lengths.mean():
            break
        giver, taker = np.unravel_index(changes.argmin(), changes.shape)
        counts[givers[giver]] -= 1
        counts[takers[taker]] += 1
    return counts


def _with_means(gram: Floats, means: Floats, price: float) -> Floats:
    """Add the cost of errors in the means, which count `price` times as much as the hinges'."""
    priced = means @ means.T
    priced *= price * gram.diagonal().mean() / (priced.diagonal().mean() or 1.0)
    priced += gram
    return priced


def _as_scan(pool: Rows, kept: Rows) -> Scan:
    """Describe the periods as rows whose values are their means, which should average to zero."""
    width = pool.values.shape[1]
    unchanged = Whitening.diagonal(np.zeros(width), np.ones(width))
    moments = np.append(1.0, np.zeros(width))
    return Scan(
        order=1,
        terms=Terms(unchanged, degree=1),
        sequence=moments,
        feature_means=np.empty(0),
        scaling=Scaling(np.zeros(width), np.zeros(width), np.ones(width)),
        standard_moments=moments,
        sample=pool,
        extremes=pool[:0],
        first=pool[:1],
        kept=kept,
        total_weight=1.0,
        n_rows=len(pool) + len(kept),
        whole=False,
        importance=Importance(unchanged),
    )


def _filled(indices: Integers, gram: Floats, count: int) -> Integers:
    """Where more periods would not lower the cost, let the most ordinary ones fill the count."""
    indices = np.unique(indices)
    ordinary = np.argsort(gram.diagonal(), kind="stable")
    spare = ordinary[~np.isin(ordinary, indices)]
    return np.union1d(indices, spare[: count - len(indices)])
