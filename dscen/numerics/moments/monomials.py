"""Monomials, their means, which are the moments, and how closely weighted points match those.

The order is the paper's: 1, x₁, …, x_d, x₁², x₁x₂, …, x_d², x₁³, … So the monomials up to a lower
degree always come before the others.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.threads import share, strips

EXACT = 1e-10
"""The largest `Mismatch.worst` of an exact match."""


def n_monomials(n_variables: int, degree: int) -> int:
    """How many monomials there are up to this degree."""
    return math.comb(n_variables + degree, degree)


class Recurrence(NamedTuple):
    """Monomial i is monomial `parent[i]` times `variable[i]`, its last variable (-1 for 1)."""

    parent: Integers
    variable: Integers


def _pairs_from(starts: Integers, stop: int) -> tuple[Integers, Integers]:
    """All pairs (i, j) with `starts[i] <= j < stop`, in order."""
    counts = stop - starts
    owner = np.repeat(np.arange(len(starts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts - starts)[owner]


@lru_cache(maxsize=16)
def recurrence(n_variables: int, degree: int) -> Recurrence:
    parents, variables = [np.array([0])], [np.array([-1])]
    first = 0
    for _ in range(degree):
        owner, variable = _pairs_from(np.maximum(variables[-1], 0), n_variables)
        parents.append(first + owner)
        first += len(variables[-1])
        variables.append(variable)
    return Recurrence(np.concatenate(parents), np.concatenate(variables))


def exponents(n_variables: int, degree: int) -> Integers:
    """The (m, d) powers of each variable in each monomial."""
    parent, variable = recurrence(n_variables, degree)
    powers = np.zeros((len(parent), n_variables), dtype=np.int64)
    for i in range(1, len(parent)):
        powers[i] = powers[parent[i]]
        powers[i, variable[i]] += 1
    return powers


def vandermonde(points: Floats, degree: int) -> Floats:
    """The (n, m) values of the monomials at the points."""
    parent, variable = recurrence(points.shape[1], degree)
    values = np.empty((len(points), len(parent)))
    points = np.require(points, np.float64, ["C", "W"])
    strips_of_rows = strips(len(points), 16 * max(1, 2**14 // len(parent)))
    share(lambda rows: _fill(points[rows], parent, variable, values[rows]), strips_of_rows)
    return values


@compiled
def _fill(points: Floats, parent: Integers, variable: Integers, values: Floats) -> None:
    for i in range(len(points)):
        values[i, 0] = 1.0
        for a in range(1, len(parent)):
            values[i, a] = values[i, np.uint64(parent[a])] * points[i, np.uint64(variable[a])]


class Partners(NamedTuple):
    """Which monomials up to degree h to multiply, to get each one up to degree 2h exactly once.

    Monomial a is multiplied by all from `start[a]` on: x₂ by x₂ and x₃, but not by x₁, as x₁ has
    already made x₁x₂. These products are, in order, the monomials from `offset[a]` on.
    """

    start: Integers
    offset: Integers


@lru_cache(maxsize=16)
def partners(n_variables: int, half: int) -> Partners:
    """Pair the monomials up to degree `half`, so that no two pairs have the same product."""
    # Write a monomial as 2h sorted factors, padded in front with ones, and cut it in the middle:
    # no variable of the right half comes before the last variable of the left half.
    variable = recurrence(n_variables, half).variable
    later = [math.comb(n_variables - j + half - 1, half) for j in range(n_variables)]
    counts = np.array([len(variable), *later])[variable + 1]
    return Partners(len(variable) - counts, np.cumsum(counts) - counts)


def halves(n_variables: int, half: int) -> tuple[Integers, Integers]:
    """For each monomial up to degree 2h, two up to degree h whose product it is."""
    start = partners(n_variables, half).start
    return _pairs_from(start, len(start))


def product_table(n_variables: int, degree: int) -> Integers:
    """The position of the product of monomials a and b, for all up to this degree."""
    parent, variable = recurrence(n_variables, degree)
    factors = np.zeros((len(parent), degree), dtype=np.int64)
    for a in range(1, len(parent)):
        factors[a, :-1] = factors[parent[a], 1:]
        factors[a, -1] = variable[a] + 1
    # Of the sorted factor lists that share a prefix, `after[k, j]` exceed j in place k.
    after = np.array(
        [
            [math.comb(n_variables - j + left - 1, left) for j in range(n_variables + 1)]
            for left in range(2 * degree, 0, -1)
        ],
        dtype=np.int64,
    )
    table = np.empty((len(parent), len(parent)), dtype=np.int32)
    _rank_products(factors, after, n_monomials(n_variables, 2 * degree) - 1, table)
    return table  # type: ignore[return-value]


@compiled
def _rank_products(factors: Integers, after: Integers, last: int, table: np.ndarray) -> None:
    count, degree = factors.shape
    for a in range(count):
        for b in range(a + 1):
            position, i, j = last, 0, 0
            for place in range(2 * degree):
                if j == degree or (i < degree and factors[a, i] <= factors[b, j]):
                    position -= after[place, factors[a, i]]
                    i += 1
                else:
                    position -= after[place, factors[b, j]]
                    j += 1
            table[a, b] = table[b, a] = position


def moment_matrix(sequence: Floats, n_variables: int, degree: int) -> Floats:
    """The means of all products of monomials up to `degree`, from the moments up to twice that."""
    return sequence[product_table(n_variables, degree)]


def substitute(sequence: Floats, matrix: Floats, shift: Floats, order: int) -> Floats:
    """The moments of `matrix @ u + shift` up to degree 2·order, from those of u."""
    n_new, n_old = matrix.shape
    products = product_table(n_old, order)
    parent, variable = recurrence(n_new, order)
    lower = n_monomials(n_old, order - 1)
    # Row a holds the new monomial a as a polynomial in u.
    polynomials = np.zeros((len(parent), len(products)))
    polynomials[0, 0] = 1.0
    places = products[:lower, : n_old + 1].ravel()
    affine = np.column_stack([shift, matrix])
    for a in range(1, len(parent)):
        terms = np.outer(polynomials[parent[a], :lower], affine[variable[a]])
        polynomials[a] = np.bincount(places, terms.ravel(), len(products))
    return (polynomials @ sequence[products] @ polynomials.T)[halves(n_new, order)]


def point_moments(points: Floats, weights: Floats, order: int) -> Floats:
    """The weighted moments up to degree 2·order, without forming that many columns."""
    lower = vandermonde(points, order)
    return ((lower.T * weights) @ lower)[halves(points.shape[1], order)]


@dataclass(frozen=True)
class Mismatch:
    """`error` is ‖Δŷ‖ / ‖ŷ‖. `worst` is the largest |Δŷ| / max(1, mean |monomial|)."""

    error: float
    worst: float
    exact_degree: int
    """Every moment up to this degree is exact."""

    @property
    def exact(self) -> bool:
        return self.worst <= EXACT


def worst_gap(gaps: Floats, sizes: Floats) -> float:
    """The largest gap, each judged by its own size, so that a huge mean hides no other's error."""
    return float(np.max(np.abs(gaps) / np.maximum(1.0, sizes), initial=0.0))


def mismatch(standardised: Floats, weights: Floats, sequence: Floats, order: int) -> Mismatch:
    """Compare standardised points with the panel's moments in the same variables."""
    gaps = point_moments(standardised, weights, order) - sequence
    sizes = point_moments(np.abs(standardised), weights, order)
    ends = [n_monomials(standardised.shape[1], degree) for degree in range(1, 2 * order + 1)]
    worst = [worst_gap(gaps[:end], sizes[:end]) for end in ends]
    error = float(np.linalg.norm(gaps) / np.linalg.norm(sequence))
    return Mismatch(error, worst[-1], sum(gap <= EXACT for gap in worst))
