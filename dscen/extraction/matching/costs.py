"""What `extract` spends its freedom on, once the means are held: tails, and the other moments."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dscen.engine.passes import Scan
from dscen.extraction.matching.bases import holdable_degrees
from dscen.extraction.matching.chooser import Choice, Chooser
from dscen.extraction.matching.loss_cost import KnownLosses, LossTails
from dscen.extraction.matching.method import MOST_MOMENTS, Options, is_wide
from dscen.measures.losses.reading import Losses
from dscen.numerics.arrays import Floats
from dscen.numerics.moments import n_monomials
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import Cost, CostSum, HingeCost, MomentCost
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.tails.levels import TailSizes
from dscen.numerics.tails.payoffs import OptionBooks
from dscen.numerics.tails.portfolios import Directions, fit_hinges, tail_directions


@dataclass(frozen=True)
class ScenarioCosts:
    """Makes the costs of a choice's candidates. The hinges are fitted once, on first use."""

    chooser: Chooser
    options: Options

    @property
    def evenness(self) -> float:
        """Scales the price of uneven weights."""
        return tuning.FAR_EVENNESS if self.options.has_far_tails else 1.0

    def has_aim(self, choice: Choice) -> bool:
        """Tell whether the usual cost prices anything at all."""
        options = self.options
        return options.tails or options.loss is not None or choice.degree < 2 * options.order

    def usual(self, choice: Choice) -> Cost:
        """Price the user's losses, the tails unless they are off, and the moments not held."""
        costs = []
        if self.loss_tails:
            costs.append(self.loss_tails.cost(choice.candidates, tuning.LOSS_PRICE))
        if self.options.has_option_books:
            costs.append(self._book_tails.cost(choice.candidates, tuning.BOOK_PRICE))
        if self.options.tails:
            costs.append(self.of_tails(choice))
        if choice.degree < 2 * self.options.order:
            costs.append(self.of_moments(choice, self.moment_prices(choice)))
        return CostSum(costs)

    def chances(self, choice: Choice) -> Floats:
        """Tell how likely each candidate is to be tried. The tails of a `loss` are favoured."""
        chances, pool = self.chooser.chances(choice), self.chooser.scan.pool
        if not self.loss_tails:
            return chances
        # Rows that sweeps added are not tried, so that the function sees a bounded number.
        first, share = len(choice.kept), tuning.LOSS_CANDIDATES
        of_pool = chances[first : first + len(pool)]
        mixed = (1 - share) * of_pool / of_pool.sum() + share * self.loss_tails.tail_shares(pool)
        return np.pad(mixed, (first, len(chances) - first - len(pool)))

    def of_tails(self, choice: Choice, price: float = 1.0) -> Cost:
        """Price the squared relative errors in the CVaRs of many portfolios."""
        hinges = replace(self._hinges, scales=self._hinges.scales * price**0.5)
        return HingeCost(hinges, choice.candidates.values, self._directions.families)

    def of_moments(self, choice: Choice, prices: Floats) -> Cost:
        """Price the squared errors of the standardised moments, by their degree."""
        scan = self.chooser.scan
        return MomentCost(choice.candidates.values, scan.scaling, scan.standard_moments, prices)

    def moment_prices(self, choice: Choice) -> Floats:
        """Give each degree that is not held a price.

        It rises without bound towards the count that holds those moments, so that the error has
        no cliff at that count.
        """
        scan = self.chooser.scan
        n_atoms = self.chooser.most_atoms(choice) - scan.terms.n_features
        prices, width = np.zeros(2 * scan.order + 1), len(scan.scaling.scale)
        for degree in holdable_degrees(2 * scan.order):
            if degree <= choice.degree:
                break
            moments = scan.standard_moments[: n_monomials(width, degree)]
            if degree == 1:
                base = tuning.MEAN_PRICE / width
            elif len(moments) > MOST_MOMENTS:
                base = tuning.WIDE_MOMENT_PRICE / float(moments @ moments)
            else:
                base = tuning.MOMENT_PRICE / float(moments @ moments)
            share_of_rank = n_atoms / max(choice.ranks[degree], n_atoms + 1)
            prices[1 : degree + 1] += base / (1 - share_of_rank) ** 2
        return prices

    @cached_property
    def levels(self) -> tuple[float, ...]:
        """The levels to aim at. One beyond the panel's rows is moved back to its worst row."""
        if not self.options.given_levels:
            return self.options.levels
        furthest = max(1 - float(self.chooser.scan.sample.weights.min()), 0.5)
        return tuple(sorted({min(level, furthest) for level in self.options.levels}))

    @cached_property
    def loss_tails(self) -> LossTails | None:
        """The tails of the user's losses in the sample, if there is a `loss`."""
        if self.options.loss is None:
            return None
        tails = 1 - np.array(self.levels)
        return LossTails.of(KnownLosses(self.options.loss), self.chooser.scan.sample, tails)

    @cached_property
    def _book_tails(self) -> LossTails:
        scan, tails = self.chooser.scan, 1 - np.array(self.levels)
        books = OptionBooks.draw(scan.scaling, self.options.seed)
        losses = KnownLosses(Losses(books, tuple(range(len(books)))))
        return LossTails.of(losses, scan.sample, tails, tuning.LEAST_BOOK_RISK)

    @cached_property
    def _directions(self) -> Directions:
        scale, own = self.chooser.scan.scaling.scale, self.options.directions
        own = None if own is None else own * scale
        return tail_directions(len(scale), own, self.options.seed, far=self.options.has_far_tails)

    @cached_property
    def _hinges(self) -> Hinges:
        scan, sizes = self.chooser.scan, TailSizes.around(self.levels)
        hinges = fit_hinges(scan.sample, scan.scaling, self._directions, sizes)
        if is_wide(len(scan.scaling.scale)) and not scan.whole:
            return _calibrated(hinges, self._directions.vectors, scan)
        return hinges


def _calibrated(hinges: Hinges, vectors: Floats, scan: Scan) -> Hinges:
    """Give each direction the panel's mean and variance, since a wide panel's sample is small."""
    points = scan.scaling.standardise(scan.sample.values)
    weights = scan.sample.weights / scan.sample.weights.sum()
    means, squares = vectors @ (weights @ points), np.zeros(len(vectors))
    for first in range(0, len(points), 1024):
        part = slice(first, first + 1024)
        squares += weights[part] @ (points[part] @ vectors.T - means) ** 2
    upper = np.zeros((points.shape[1],) * 2)
    upper[np.triu_indices(len(upper))] = scan.standard_moments[len(upper) + 1 :]
    exact = 2 * np.einsum("ij,ij->i", vectors @ upper, vectors) - vectors**2 @ upper.diagonal()
    # A larger gap comes from a rare event that the sample missed, which no scaling restores.
    ratios = np.sqrt(np.clip(exact / np.maximum(squares, 1e-300), 0.8, 1.25))
    thresholds = (hinges.thresholds - means) * ratios
    return replace(hinges, thresholds=thresholds, means=hinges.means * ratios)
