"""What `extract` spends its freedom on, once the means are held: tails, and the other moments."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dscen.engine.passes import MOST_MOMENTS, is_wide
from dscen.extraction.bases import holdable_degrees
from dscen.extraction.chooser import Choice, Chooser
from dscen.extraction.options import Options
from dscen.measures.losses import Losses
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import n_monomials
from dscen.numerics.rows import Rows
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import Cost, CostSum, HingeCost, MomentCost, VectorCost
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.tails.levels import TailSizes, upper_tails
from dscen.numerics.tails.portfolios import Directions, OptionBooks, fit_hinges, tail_directions
from dscen.numerics.threads import strips

_ROWS_AT_ONCE = 8192
_N_NEAREST = 30


class KnownLosses:
    """Gives the losses of rows. The user's function may be slow, so it sees each row only once."""

    def __init__(self, losses: Losses):
        self.has_lines = losses.lines is not None
        self._function = losses.columns.function
        self._positions = pd.Index([], dtype=np.int64)
        self._values = np.empty((0, len(losses.columns.names)))

    def __call__(self, rows: Rows) -> Floats:
        columns = self.columns(rows)
        return columns.sum(axis=1, keepdims=True) if self.has_lines else columns

    def columns(self, rows: Rows) -> Floats:
        """Return the rows' losses or, of a total that is allocated, its lines."""
        positions, firsts = np.unique(rows.positions, return_index=True)
        new = rows[firsts[~np.isin(positions, self._positions)]]
        if len(new):
            found = (self._function(new.values[part]) for part in strips(len(new), _ROWS_AT_ONCE))
            self._values = np.vstack([self._values, *found])
            self._positions = self._positions.append(pd.Index(new.positions))
        return self._values[self._positions.get_indexer(pd.Index(rows.positions))]


@dataclass(frozen=True)
class LossTails:
    """The tails of some losses in a weighted sample. Each table has the shape (levels, losses)."""

    losses: KnownLosses
    tails: Floats
    quantiles: Floats
    cvars: Floats
    sizes: Floats
    """What errors are relative to: the CVaR less the mean, and infinity for a constant loss."""
    hinges: Hinges
    """They take losses, and lie at each of `tuning.LOSS_FACTORS` times each tail."""

    @classmethod
    def of(
        cls, losses: KnownLosses, sample: Rows, tails: Floats, least_size: float = 0.0
    ) -> "LossTails":
        """Measure the tails. Errors are never relative to less than `least_size`."""
        values, weights = losses(sample), sample.weights / sample.weights.sum()
        around = np.outer(tails, tuning.LOSS_FACTORS).ravel()
        found = [
            upper_tails(values[:, some].T.copy(), weights, around)
            for some in strips(values.shape[1], 64)
        ]
        thresholds, cvars = np.concatenate(found, axis=2)
        at_levels = slice(tuning.LOSS_FACTORS.index(1.0), None, len(tuning.LOSS_FACTORS))
        quantiles, cvars = thresholds[at_levels], cvars[at_levels]
        sizes = np.maximum(cvars - weights @ values, least_size)
        is_constant = sizes <= 1e-12 * np.abs(cvars)
        # A hinge at a loss's greatest value, such as its cap, would be 0 on every row.
        highest = values.max(axis=0) - tuning.BELOW_CAP * sizes.max(axis=0)
        hinges = Hinges.at(np.asarray, around, np.minimum(thresholds, highest))
        hinges = replace(hinges, means=hinges.sums(values, weights))
        return cls(losses, tails, quantiles, cvars, np.where(is_constant, np.inf, sizes), hinges)

    def cost(self, candidates: Rows, price: float) -> Cost:
        """Price each CVaR's squared error, and those of the quantiles around each VaR.

        The error in a hinge's mean, over its tail, is that of the CVaR. The error in the difference
        of two hinges, over that of their tails, is the mean error of the quantiles between them.
        """
        factors = np.array(tuning.LOSS_FACTORS)
        bands = np.diff(np.eye(len(factors)), axis=0) / np.diff(factors)[:, None]
        mixes = np.vstack([factors == 1.0, np.sqrt(tuning.BAND_PRICE) * bands])
        scales = np.sqrt(price / self.sizes.size) / (self.tails[:, None] * self.sizes)

        def vectors(indices: Integers) -> Floats:
            found = self.hinges.vectors(self.losses(candidates[indices]))
            hinges = found.reshape(len(indices), len(self.tails), len(factors), -1)
            for some in strips(len(indices), 64):  # In place, as there may be very many hinges.
                hinges[some] = mixes @ hinges[some] * scales[:, None]
            return found

        return VectorCost(vectors)

    def tail_shares(self, rows: Rows) -> Floats:
        """Tell what part of a tail each row is, on average over the losses and levels."""
        values, shares = self.losses(rows), np.zeros(len(rows))
        widest = self.hinges.thresholds[len(tuning.LOSS_FACTORS) - 1 :: len(tuning.LOSS_FACTORS)]
        for thresholds in widest:
            is_beyond = values > thresholds
            masses = np.einsum("i,ij->j", rows.weights, is_beyond)
            shares += np.einsum("ij,j->i", is_beyond, 1 / np.where(masses > 0, masses, np.inf))
        return rows.weights * shares / widest.size


class Allocation:
    """The lines' contributions to the CVaR of their total, in a weighted sample.

    A line contributes its typical value at the quantile, plus its mean excess over that value in
    the tail. So scenarios have the right contributions if they have the tail's probability, and
    those mean excesses. Every table here has a row for each level.
    """

    def __init__(self, total: LossTails, sample: Rows):
        self._total = total
        lines, weights = total.losses.columns(sample), sample.weights / sample.weights.sum()
        gaps, tails = lines.sum(axis=1) - total.quantiles, total.tails[:, None]
        nearest = np.argsort(np.abs(gaps), axis=1)[:, :_N_NEAREST]
        self._typical = np.array([np.average(lines[i], 0, weights[i]) for i in nearest])
        # The rows at the quantile fill what those beyond it leave of the tail.
        left = total.tails - (gaps > 0) @ weights
        self._edge_shares = left / np.maximum((gaps == 0) @ weights, 1e-300)

        parts = strips(len(lines), _ROWS_AT_ONCE)
        self._means = np.sum([np.tensordot(weights[p], self._terms(lines[p]), 1) for p in parts], 0)
        sizes = np.abs(self._typical + self._means[:, 1:] / tails).sum(axis=1, keepdims=True)
        # The sum of k errors is about k times their root mean square.
        of_lines = np.sqrt(lines.shape[1]) / np.where(sizes > 0, sizes, np.inf)
        self._scales = np.full(self._means.shape, tuning.TAIL_MASS_SCALE)
        self._scales[:, 1:] = of_lines
        self._scales /= tails * np.sqrt(len(tails))

    def cost(self, candidates: Rows, price: float) -> Cost:
        """Price the squared allocation error, on average over the levels."""

        def vectors(indices: Integers) -> Floats:
            errors = self._terms(self._total.losses.columns(candidates[indices])) - self._means
            return (errors * (np.sqrt(price) * self._scales)).reshape(len(indices), -1)

        return VectorCost(vectors)

    def _terms(self, lines: Floats) -> Floats:
        """For each row and level: its share in the tail, and that times its lines' excesses."""
        gaps = (lines.sum(axis=1) - self._total.quantiles).T
        shares = np.where(gaps == 0, self._edge_shares, gaps > 0)[:, :, None]
        return np.concatenate([shares, shares * (lines[:, None] - self._typical)], axis=2)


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
        if self._allocation:
            costs.append(self._allocation.cost(choice.candidates, tuning.ALLOCATION_PRICE))
        if self.options.has_option_books:
            costs.append(self._book_tails.cost(choice.candidates, tuning.BOOK_PRICE))
        if self.options.tails:
            costs.append(self.of_tails(choice))
        if choice.degree < 2 * self.options.order:
            costs.append(self.of_moments(choice, self.moment_prices(choice)))
        return CostSum(costs)

    def chances(self, choice: Choice) -> Floats:
        """Tell how likely each candidate is to be tried. The tails of a `loss` are favoured."""
        chances, pool = self.chooser.chances(choice), choice.scan.pool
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
    def _allocation(self) -> Allocation | None:
        if not (self.loss_tails and self.loss_tails.losses.has_lines):
            return None
        return Allocation(self.loss_tails, self.chooser.scan.sample)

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
        # A wide panel's sample is small, so each direction gets the variance of all rows.
        is_small = is_wide(len(scan.scaling.scale)) and not scan.whole
        moments = scan.standard_moments if is_small else None
        return fit_hinges(scan.sample, scan.scaling, self._directions, sizes, moments)
