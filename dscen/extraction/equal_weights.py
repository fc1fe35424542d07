"""Choosing rows that are equally likely, for tools that take no weights.

No weight is free to hold a mean, so the moments and the features are priced beside the tails.
"""

import bisect
from dataclasses import replace

import numpy as np

from dscen.engine.passes import Scan
from dscen.errors import DscenError
from dscen.extraction.bases import build_kernel, holdable_degrees
from dscen.extraction.chooser import Choice
from dscen.extraction.costs import ScenarioCosts
from dscen.extraction.options import require_count
from dscen.extraction.resources import Job
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import n_monomials
from dscen.numerics.rows import Rows, Selection
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import Cost, CostSum, VectorCost
from dscen.numerics.tails.search import (
    MOST_SWAPPED,
    EqualSearch,
    n_candidates,
    n_rounds,
    n_swap_rounds,
)
from dscen.phrases import percent

_MEAN_PRICE = 10.0
"""Of the mean squared error of the standardised means, and of the features' means."""
_MOMENT_PRICE = 2.0
"""Of the squared moment error. Both prices stand beside the squared tail error."""
_MOST_EXCESS, _MOST_SHIFT = 0.05, 0.1
"""Heavy rows may lose so much probability, and that may move a mean by so many deviations."""


class EqualCosts(ScenarioCosts):
    """The usual costs, but with prices that do not rise with the count."""

    def with_features(self, choice: Choice) -> Cost:
        """Add the squared errors of the features' means to the usual cost."""
        scan, usual = self.chooser.scan, self.usual(choice)
        features = scan.terms.features
        if features is None:
            return usual
        scale = np.sqrt(_MEAN_PRICE / max(scan.terms.n_features, 1))

        def errors(indices: Integers) -> Floats:
            return scale * (features(choice.candidates.values[indices]) - scan.feature_means)

        return CostSum([usual, VectorCost(errors)])

    def chances(self, choice: Choice) -> Floats:
        chances = self.chooser.chances(choice)
        if not self.loss_tails:
            return chances
        in_tails, share = self.loss_tails.tail_shares(choice.candidates), tuning.LOSS_CANDIDATES
        return (1 - share) * chances / chances.sum() + share * in_tails

    def moment_prices(self, choice: Choice) -> Floats:
        scan = self.chooser.scan
        prices, width = np.zeros(2 * scan.order + 1), len(scan.scaling.scale)
        prices[1] = _MEAN_PRICE / width
        for degree in range(2, len(prices), 2):
            moments = scan.standard_moments[: n_monomials(width, degree)]
            prices[1 : degree + 1] += _MOMENT_PRICE / float(moments @ moments)
        return prices


def choose_equally(costs: EqualCosts) -> Choice:
    """Choose exactly the chooser's count of rows, at distinct positions and with equal weights."""
    scan, count = costs.chooser.scan, costs.chooser.count
    assert count is not None
    require_count(replace(costs.options, n_scenarios=count), scan.n_rows, len(scan.kept))
    candidates, n_kept = _candidates(scan), len(scan.kept)
    if count > len(candidates):
        raise DscenError(
            f"With a `loss`, only {len(candidates):,} rows are candidates, which is too few for "
            f"{count:,} equally likely scenarios. Ask for fewer, or leave out `loss`."
        )
    rng = Stream.CANDIDATES.generator(costs.chooser.seed)
    drawn = n_kept + _proportional_draw(candidates.weights[n_kept:], count - n_kept, rng)
    choice = Choice(
        scan=scan,
        candidates=candidates,
        kept=Selection.of(np.arange(n_kept), 1 / count),
        atoms=Selection.of(drawn, 1 / count),
        kernel=build_kernel(scan, 0),
        ranks=_rank_bounds(scan),
        gap=np.inf,
    )
    if n_kept < count < len(candidates):
        cost, search = costs.with_features(choice), EqualSearch(costs.chances(choice), rng)
        choice = replace(choice, atoms=search.run(cost, choice.kept, choice.atoms))
    return choice


def refuse_heavy_rows(scan: Scan, count: int, owner: str = "the panel") -> None:
    """Refuse row weights that so many distinct, equally likely rows cannot stand for."""
    rows = scan.drawn[scan.drawn.weights > 1 / count]
    points = scan.scaling.standardise(rows.values)

    def is_too_many(count: int) -> bool:
        excess = np.maximum(rows.weights - 1 / count, 0.0)
        return bool(excess.sum() > _MOST_EXCESS or np.abs(excess @ points).max() > _MOST_SHIFT)

    if is_too_many(count):
        most = bisect.bisect_left(range(1, count), True, key=is_too_many)
        raise DscenError(
            f"A row has {percent(rows.weights.max())} of the probability of {owner}, but each of "
            f"{count:,} equally likely scenarios gets only 1/{count:,}, so their figures would be "
            f"wrong. Leave out `equal_weights` (--equal-weights), or give {owner} a count of at "
            f"most {most:,} with `n_scenarios` (-n)."
        )


def _candidates(scan: Scan) -> Rows:
    """List the kept rows and then the others. A value that is common may be needed many times."""
    rows = scan.kept + scan.drawn + scan.extremes
    return rows[np.sort(np.unique(rows.positions, return_index=True)[1])]


def _proportional_draw(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Draw distinct places, each nearly in proportion to its weight."""
    return np.argsort(-weights / (1 - rng.random(len(weights))), kind="stable")[:count]


def _rank_bounds(scan: Scan) -> dict[int, int]:
    n_distinct = len(scan.sample) if scan.whole else scan.n_rows
    return {
        degree: min(replace(scan.terms, degree=degree).n_monomials, n_distinct)
        for degree in holdable_degrees(2 * scan.order)
    }


def equal_job(job: Job, size: int) -> Job:
    """Put rounds of swaps in place of a job's moment matrix and its search for weights."""
    part = min(size, MOST_SWAPPED)
    n_weighed = min(part + n_candidates(part), job.n_rows)
    # Each round also sums the costs of the atoms that stay, which for large sets takes longest.
    work = n_swap_rounds(size) * (1 + size / (32 * n_weighed))
    return replace(
        job, n_moments=1, n_weighed=n_weighed, n_parts=round(work / n_rounds(n_weighed) + 0.5)
    )
