import itertools

import numpy as np
import pytest

from dscen.numerics.rows import Selection
from dscen.numerics.scaling import Scaling
from dscen.numerics.solvers.pursuit import Pursuit
from dscen.numerics.tails.costs import HingeCost
from dscen.numerics.tails.levels import TailSizes
from dscen.numerics.tails.portfolios import fit_hinges, tail_directions
from dscen.numerics.tails.search import HeldMeans, TailSearch, cheap_subset
from tests import oracles
from tests.numerics.planted import kernel_and_pool

X = np.random.default_rng(0).standard_t(5, (3000, 3))
X = (X - X.mean(axis=0)) / X.std(axis=0)
MOMENTS = oracles.monomials(X, 2).mean(axis=0)
UNSCALED = Scaling(np.zeros(3), np.zeros(3), np.ones(3))


def gap(atoms):
    return np.abs(atoms.weights @ oracles.monomials(X[atoms.indices], 2) - MOMENTS).max()


def run(kernel, pool, target, gap, start, size):
    def drift(atoms):
        return kernel.evaluate(target - atoms.weights @ kernel.terms(pool.values[atoms.indices]))

    held = HeldMeans(lambda indices: kernel(pool.values[indices]), drift, gap, kernel.basis.rank)
    directions = tail_directions(3, None, 0)
    hinges = fit_hinges(pool, UNSCALED, directions, TailSizes())
    searcher = TailSearch(held, pool.weights, np.random.default_rng(0))
    cost = HingeCost(hinges, pool.values, directions.families)
    return searcher.run(cost, start[:0], start, size), searcher


def search(size, gap=gap):
    kernel, pool = kernel_and_pool(X, 2)
    atoms = Pursuit(kernel, MOMENTS).run(pool, lambda _: False)
    start = Selection(atoms.positions, atoms.weights)
    return start, *run(kernel, pool, MOMENTS, gap, start, size)


@pytest.mark.parametrize("size", [10, 40])
def test_the_search_cuts_the_tail_errors_and_holds_the_moments(size):
    start, found, searcher = search(size)
    assert len(found) <= size
    assert found.weights.min() > 0
    assert gap(found) < 1e-11
    before, after = (sum(oracles.tail_errors(X, X[a.indices], a.weights)) for a in (start, found))
    assert after < before
    assert searcher.rounds["better"]
    assert searcher.notes() == []


@pytest.mark.tails
def test_a_search_whose_rounds_all_lose_exactness_keeps_the_start_and_says_so():
    start, found, searcher = search(40, gap=lambda _: 1.0)
    assert np.array_equal(found.indices, start.indices)
    assert "None of the 12 rounds" in searcher.notes()[0]
    assert "12 lost exactness" in searcher.notes()[0]


def test_a_start_with_fewer_atoms_than_held_means_is_still_improved():
    x = np.vstack([X, -X])  # Any row and its opposite have the mean.

    def mean_gap(atoms):
        return np.abs(atoms.weights @ x[atoms.indices]).max()

    start = Selection.of([0, len(X)], 0.5)
    found, _ = run(*kernel_and_pool(x, 1), np.eye(4)[0], mean_gap, start, 40)
    assert mean_gap(found) < 1e-11
    assert max(oracles.tail_errors(x, x[found.indices], found.weights)) < 0.05


def test_no_single_swap_gains_and_the_subset_is_mostly_the_best_of_all():
    n_best = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        vectors = rng.normal(size=(12, 6))
        costs = {
            frozenset(subset): np.square(vectors[list(subset)].sum(axis=0)).sum()
            for subset in itertools.combinations(range(12), 4)
        }
        found = frozenset(cheap_subset(vectors @ vectors.T, 4, rng).tolist())
        assert costs[found] <= min(cost for other, cost in costs.items() if len(other & found) == 3)
        n_best += costs[found] == min(costs.values())
    assert n_best >= 15
