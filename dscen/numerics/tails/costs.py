"""What a set of weighted rows costs: the squared norm of the weighted sum of a vector per row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np

from dscen.arrays import Floats
from dscen.numerics import dense
from dscen.numerics.moments.accuracy import point_moments
from dscen.numerics.moments.monomials import halves, n_monomials, vandermonde
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling
from dscen.numerics.tails.hinges import Hinges

Gram: TypeAlias = Callable[[Floats], Floats]
"""From the values of candidates to the inner products of their vectors."""
_SLAB = 1024


class Cost(Protocol):
    def beside(self, fixed: Rows, mass: float) -> Gram:
        """With weights w that add up to `mass`, candidates and the fixed rows cost wᵀ·gram·w."""

    def unbiased(self, rows: Rows) -> "Cost":
        """The cost for later rounds, which may learn from how this set falls short."""


@dataclass(frozen=True)
class VectorCost:
    """Any vectors, each centred on its aim, in a new array with a row for each row."""

    vectors: Callable[[Floats], Floats]

    def beside(self, fixed: Rows, mass: float) -> Gram:
        parts = (fixed[first : first + _SLAB] for first in range(0, len(fixed), _SLAB))
        offset = sum(part.weights @ self.vectors(part.values) for part in parts) / mass

        def gram(values: Floats) -> Floats:
            vectors = self.vectors(values)
            vectors += offset
            return dense.inner_products(vectors)

        return gram

    def unbiased(self, rows: Rows) -> "VectorCost":
        return self


@dataclass(frozen=True)
class HingeCost:
    """The squared relative errors of many CVaRs."""

    scaling: Scaling
    hinges: Hinges

    def beside(self, fixed: Rows, mass: float) -> Gram:
        cost = VectorCost(lambda values: self.hinges(self.scaling.standardise(values)))
        return cost.beside(fixed, mass)

    def unbiased(self, rows: Rows) -> "HingeCost":
        points = self.scaling.standardise(rows.values)
        return replace(self, hinges=self.hinges.unbiased(points, rows.weights))


@dataclass(frozen=True)
class MomentCost:
    """The squared errors of the standardised moments, without forming any row's monomials."""

    scaling: Scaling
    moments: Floats
    prices: Floats
    """For each degree, from 0 to an even one."""

    def beside(self, fixed: Rows, mass: float) -> Gram:
        width, order = len(self.scaling.scale), len(self.prices) // 2
        aim = self.moments
        if len(fixed):
            aim = aim - point_moments(self.scaling.standardise(fixed.values), fixed.weights, order)
        counts = np.diff([0, *(n_monomials(width, degree) for degree in range(2 * order + 1))])
        priced = np.repeat(self.prices / mass, counts) * aim
        constant = priced @ aim / mass
        # The aim's product with a row's monomials is a quadratic form in those of half the degree.
        form = np.zeros((n_monomials(width, order),) * 2)
        form[halves(width, order)] = priced

        def gram(values: Floats) -> Floats:
            points = self.scaling.standardise(values)
            lower = vandermonde(points, order)
            along = np.einsum("ij,ij->i", lower @ form, lower) - constant / 2
            products = monomial_products(points, self.prices)
            products -= along
            products -= along[:, None]
            return products

        return gram

    def unbiased(self, rows: Rows) -> "MomentCost":
        return self


def monomial_products(points: Floats, prices: Floats) -> Floats:
    """Σ price(degree) · τ(x) · τ(y) over the distinct monomials τ, for each pair of points.

    Those of degree k add up to the complete symmetric polynomial hₖ of the products xᵢyᵢ, which
    Newton's identities give from the power sums pⱼ = Σ (xᵢyᵢ)ʲ: k·hₖ = Σ pⱼ·hₖ₋ⱼ.
    """
    powers = np.ones(points.shape)
    sums: list[Floats] = []
    complete: list[Floats] = []
    total = np.full((len(points), len(points)), prices[0])
    for degree in range(1, len(prices)):
        powers = powers * points
        sums.append(dense.inner_products(powers))
        term = sums[-1].copy()
        for power_sum, lower in zip(sums, reversed(complete), strict=False):
            term += power_sum * lower
        term /= degree
        complete.append(term)
        total += prices[degree] * term
    return total


@dataclass(frozen=True)
class CostSum:
    parts: Sequence[Cost]

    def beside(self, fixed: Rows, mass: float) -> Gram:
        first, *others = (part.beside(fixed, mass) for part in self.parts)
        return lambda values: sum((gram(values) for gram in others), first(values))

    def unbiased(self, rows: Rows) -> "CostSum":
        return CostSum([part.unbiased(rows) for part in self.parts])
