"""What a weighted selection of candidates costs.

Each candidate has a vector, and the cost is the squared norm of their weighted sum. The search
needs only the vectors' inner products, which it asks for by the candidates' indices.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from dscen.numerics import dense
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.dense import shifted_inner_products
from dscen.numerics.moments.monomials import halves, n_monomials, point_moments, vandermonde
from dscen.numerics.risk import weighted_cvar
from dscen.numerics.rows import Selection
from dscen.numerics.scaling import Scaling
from dscen.numerics.solvers.tilting import Linear
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.threads import share, strips

Gram: TypeAlias = Callable[[Integers], Floats]
"""Gives the inner products of some candidates' vectors, in a new array."""
_SLAB, _MOMENT_SLAB = 1024, 8192
_LONGEST_VECTOR = 2048


class Cost(ABC):
    """A quadratic cost of the candidates' weights."""

    @abstractmethod
    def given(self, fixed: Selection, mass: float) -> Gram:
        """Fix some candidates. With others whose weights w sum to `mass`, they cost wᵀ·gram·w."""

    def products(self, indices: Integers) -> Linear:
        """Multiply by the inner products of these candidates, with none fixed and a mass of 1.

        The costs that large sets have do so without forming that matrix.
        """
        return self.given(Selection.of([], 0.0), 1.0)(indices).dot

    def unbiased(self, selection: Selection) -> "Cost":
        """Return the cost for later rounds, which may learn from how this set falls short."""
        return self

    def of(self, selection: Selection) -> float:
        """Return what a whole set costs."""
        gram = self.given(selection[:0], 1.0)(selection.indices)
        return float(selection.weights @ gram @ selection.weights)


@dataclass(frozen=True)
class VectorCost(Cost):
    """The cost of any vectors."""

    vectors: Callable[[Integers], Floats]
    """Gives a new array with a row for each of these candidates, centred on its aim."""

    def given(self, fixed: Selection, mass: float) -> Gram:
        parts = (fixed[first : first + _SLAB] for first in range(0, len(fixed), _SLAB))
        offset = sum(part.weights @ self.vectors(part.indices) for part in parts) / mass

        def gram(indices: Integers) -> Floats:
            vectors = self.vectors(indices)
            if len(fixed):
                vectors += offset
            return dense.inner_products(vectors)

        return gram

    def products(self, indices: Integers) -> Linear:
        slabs = strips(len(indices), _SLAB)
        vectors = np.vstack([_folded(self.vectors(indices[slab])) for slab in slabs])
        return lambda weights: vectors @ (weights @ vectors)


def _folded(vectors: Floats) -> Floats:
    """Shorten long vectors by adding up entries with random signs, which nearly keeps all norms."""
    length = vectors.shape[1]
    if length <= _LONGEST_VECTOR:
        return vectors
    signs, entries = np.random.default_rng(0).choice([-1.0, 1.0], length), np.arange(length)
    return vectors @ csr_array((signs, (entries, entries % _LONGEST_VECTOR)))


@dataclass(frozen=True)
class GramCost(Cost):
    """The cost of candidates that are few enough for all their inner products to be known."""

    gram: Floats

    def given(self, fixed: Selection, mass: float) -> Gram:
        shares = fixed.weights / mass
        along = shares @ self.gram[fixed.indices]
        along += along[fixed.indices] @ shares / 2

        def gram(indices: Integers) -> Floats:
            return self.gram[indices].take(indices, axis=1) + along[indices] + along[indices, None]

        return gram


@dataclass(frozen=True)
class HingeCost(Cost):
    """The squared relative errors of many CVaRs."""

    hinges: Hinges
    candidates: Floats
    """The rows that the hinges take, one for each candidate."""
    families: Integers | None = None
    """For each loss. Those of one family fall short by about as much. Without them, the cost
    does not learn from a shortfall."""
    shortfall: Floats | float = 0.0
    """By so much the set aims above the hinges' means."""

    def given(self, fixed: Selection, mass: float) -> Gram:
        # A loss that failed on some row has NaN for its mean, and counts for nothing.
        hinges = replace(self.hinges, means=self.hinges.means + self.shortfall)
        if hinges.floor != 0:  # Such hinges are not mostly zero.
            cost = VectorCost(lambda i: np.nan_to_num(hinges.vectors(self.candidates[i])))
            return cost.given(fixed, mass)
        sums = np.zeros(hinges.means.shape)
        for first in range(0, len(fixed), _SLAB):
            part = fixed[first : first + _SLAB]
            hinges.add_sums(hinges.losses(self.candidates[part.indices]), part.weights, sums)
        aims = hinges.means * (mass + fixed.weights.sum())
        shift = (sums - aims) * hinges.scales / mass
        is_usable = np.isfinite(shift)
        usable = replace(hinges, thresholds=np.where(is_usable, hinges.thresholds, np.inf))
        shift = np.where(is_usable, shift, 0.0).ravel()

        def gram(indices: Integers) -> Floats:
            return shifted_inner_products(usable.sparse_vectors(self.candidates[indices]), shift)

        return gram

    def products(self, indices: Integers) -> Linear:
        hinges, rows = self.hinges, self.candidates[indices]
        aims = ((hinges.means + self.shortfall) * hinges.scales).ravel()
        if hinges.floor != 0 or not np.isfinite(aims).all():
            return super().products(indices)
        slabs = strips(len(rows), _SLAB)
        vectors = share(lambda slab: hinges.sparse_vectors(rows[slab]), slabs)

        def times(weights: Floats) -> Floats:
            sums = share(lambda k: weights[slabs[k]] @ vectors[k], range(len(slabs)))
            errors = np.sum(sums, axis=0) - weights.sum() * aims
            return np.concatenate(share(lambda some: some @ errors, vectors)) - aims @ errors

        return times

    def unbiased(self, selection: Selection) -> "HingeCost":
        """Aim higher by as much as sets like this one fall short.

        CVaR is the minimum over t of t + mean hinge / tail size. A few points with the right hinge
        mean at the panel's t have their own minimum elsewhere, so they understate the risk.
        """
        if self.families is None:
            return self
        hinges, weights = self.hinges, selection.weights
        losses = hinges.losses(self.candidates[selection.indices])
        cvars = weighted_cvar(losses, weights, 1 - hinges.tails)
        shortfall = hinges.sums(losses, weights) + hinges.tails[:, None] * (
            hinges.thresholds - cvars
        )
        relative = shortfall * hinges.scales
        for family in np.unique(self.families):
            members = self.families == family
            relative[:, members] = np.median(relative[:, members], axis=1)[:, None]
        typical = np.zeros_like(relative)
        np.divide(relative, hinges.scales, out=typical, where=hinges.scales > 0)
        return replace(self, shortfall=typical)


@dataclass(frozen=True)
class MomentCost(Cost):
    """The squared errors of the standardised moments, without forming any row's monomials."""

    candidates: Floats
    scaling: Scaling
    moments: Floats
    prices: Floats
    """For each degree, from 0 to an even one."""

    def given(self, fixed: Selection, mass: float) -> Gram:
        width, order = len(self.scaling.scale), len(self.prices) // 2
        aim = self.moments
        for first in range(0, len(fixed), _MOMENT_SLAB):
            part = fixed[first : first + _MOMENT_SLAB]
            aim = aim - point_moments(self._points(part.indices), part.weights, order)
        priced = self._price_of_each() / mass * aim
        constant = priced @ aim / mass
        # The aim's product with a row's monomials is a quadratic form in those of half the degree.
        form = np.zeros((n_monomials(width, order),) * 2)
        form[halves(width, order)] = priced

        def gram(indices: Integers) -> Floats:
            points = self._points(indices)
            lower = vandermonde(points, order)
            along = np.einsum("ij,ij->i", lower @ form, lower) - constant / 2
            return monomial_products(points, self.prices, along)

        return gram

    def products(self, indices: Integers) -> Linear:
        width, order = len(self.scaling.scale), len(self.prices) // 2
        lower, pairs = vandermonde(self._points(indices), order), halves(width, order)
        # Single precision takes half the time, and these errors are far from its rounding.
        lower, prices = lower.astype(np.float32), self._price_of_each()
        form = np.zeros((lower.shape[1],) * 2, lower.dtype)

        def times(weights: Floats) -> Floats:
            sums = dense.product(lower.T * weights.astype(np.float32), lower)[pairs]
            form[pairs] = priced = prices * (sums - weights.sum() * self.moments)
            slopes: Floats = np.einsum("ij,ij->i", dense.product(lower, form), lower)
            return slopes - priced @ self.moments

        return times

    def _price_of_each(self) -> Floats:
        ends = [n_monomials(len(self.scaling.scale), degree) for degree in range(len(self.prices))]
        return np.repeat(self.prices, np.diff([0, *ends]))

    def _points(self, indices: Integers) -> Floats:
        return self.scaling.standardise(self.candidates[indices])


def monomial_products(points: Floats, prices: Floats, less: Floats) -> Floats:
    """Σ price(degree) · τ(x) · τ(y) over the distinct monomials τ, for each pair of points.

    Those of degree k add up to the complete symmetric polynomial hₖ of the products xᵢyᵢ, which
    Newton's identities give from the power sums pⱼ = Σ (xᵢyᵢ)ʲ: k·hₖ = Σ pⱼ·hₖ₋ⱼ. Each sum is
    lowered by both points' entries of `less`.
    """
    powers = [points]
    for _ in prices[2:]:
        powers.append(powers[-1] * points)
    total = np.empty((len(points), len(points)))

    def fill(rows: slice) -> None:
        strip = total[rows, : rows.stop]
        np.subtract((prices[0] - less[rows])[:, None], less[: rows.stop], out=strip)
        sums: list[Floats] = []
        complete: list[Floats] = []
        for degree, power in enumerate(powers[: len(prices) - 1], 1):
            sums.append(power[rows] @ power[: rows.stop].T)
            term = sums[-1]
            for power_sum, lower in zip(sums, reversed(complete), strict=False):
                term = power_sum * lower + term
            complete.append(term * (1 / degree) if degree > 1 else term)
            strip += prices[degree] * complete[-1]

    # Strips of the lower half stay in the cache through all of these steps.
    share(fill, strips(len(points), max(64, points.shape[1] // 4))[::-1])
    dense.mirror(total)
    return total


@dataclass(frozen=True)
class AnchorCost(Cost):
    """The squared distances of the weights from given ones. Both arrays cover all candidates."""

    aims: Floats
    prices: Floats

    @classmethod
    def around(cls, anchors: Selection, n_candidates: int, price: Floats | float) -> "AnchorCost":
        """Price the mean squared relative change, at one price or at one for each anchor."""
        aims, prices = np.zeros((2, n_candidates))
        aims[anchors.indices] = anchors.weights
        prices[anchors.indices] = price / (len(anchors) * np.maximum(anchors.weights, 1e-8) ** 2)
        return cls(aims, prices)

    def given(self, fixed: Selection, mass: float) -> Gram:
        shares = (self.aims - np.bincount(fixed.indices, fixed.weights, len(self.aims))) / mass
        along = self.prices * shares - self.prices @ shares**2 / 2

        def gram(indices: Integers) -> Floats:
            return np.diag(self.prices[indices]) - along[indices] - along[indices, None]

        return gram


@dataclass(frozen=True)
class CostSum(Cost):
    """Several costs of the same candidates, added up."""

    parts: Sequence[Cost]

    def given(self, fixed: Selection, mass: float) -> Gram:
        first, *others = (part.given(fixed, mass) for part in self.parts)

        def gram(indices: Integers) -> Floats:
            total = first(indices)
            for other in others:
                total += other(indices)
            return total

        return gram

    def products(self, indices: Integers) -> Linear:
        parts = [part.products(indices) for part in self.parts]
        return lambda weights: np.sum([times(weights) for times in parts], axis=0)

    def unbiased(self, selection: Selection) -> "CostSum":
        return CostSum([part.unbiased(selection) for part in self.parts])
